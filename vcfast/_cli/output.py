"""The files that `vcfast fit` writes. All are made before any earlier one is replaced."""

import io
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from vcfast._cli import report
from vcfast._cli.tables import Compared, Settings, tables_of
from vcfast._result.fit import Fit
from vcfast._support.atomic import replacing
from vcfast._support.errors import InputError, warn
from vcfast._support.extras import MissingExtra
from vcfast._support.limits import MAX_SAVED_TIMES

# A folder with a saved fit in it has these from the same run, even if it has no report.
BASIC_NAMES = (
    "curves.csv", "smooths.csv", "constants.csv", "tests.csv", "summary.txt", "curves.png",
    "fit.vcfast", "forecasts.csv",
)  # fmt: skip
NAMES = (
    *BASIC_NAMES, "report.html", "means.csv", "differences.csv", "ratios.csv", "mean-tests.csv",
    "summaries.csv", "periods.csv", "peaks.csv", "predictions.csv", "means.png",
)  # fmt: skip
DOTS_PER_INCH = 120


def check_folder(folder: Path, source: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, and {str(folder)!r} is a file.")
    if folder.resolve().is_relative_to(source.resolve()):
        raise InputError("--out must lie outside the data.")
    for path in (folder / name for name in NAMES):
        if path.is_dir() or (path.exists() and source.exists() and path.samefile(source)):
            what = "a folder" if path.is_dir() else "the data"
            raise InputError(f"Writing {str(path)!r} would replace {what}. Choose another --out.")


def files_of(
    fit: Fit, compared: Compared | None, settings: Settings, new_rows: dict[str, pd.DataFrame]
) -> dict[str, bytes]:
    tables, summary, times = tables_of(fit, compared, settings), fit.summary(), settings.times
    files = {name: _as_csv(_as_text(table)) for name, table in tables.items()}
    files["summary.txt"] = f"{summary}\n".encode()
    files |= (pictures := _pictures(fit, compared, settings))
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "fit.vcfast")
        fit.save(saved, times if times and len(times) <= MAX_SAVED_TIMES else ())
        files[saved.name] = saved.read_bytes()
    files |= {name: _as_csv(table) for name, table in new_rows.items()}
    page = report.page(fit, compared, settings, summary, tables, pictures, list(files))
    return files | {"report.html": page.encode()}


def write_all(folder: Path, files: dict[str, bytes]) -> None:
    earlier = set(BASIC_NAMES) if (folder / "fit.vcfast").exists() else set()
    earlier |= report.files_listed(folder / "report.html").intersection(NAMES)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name, content in files.items():
            file = stack.enter_context(replacing(folder / name))
            file.write(content)
            file.flush()  # a full disk shows here, before anything is replaced
    for name in earlier.difference(files):
        (folder / name).unlink(missing_ok=True)  # or it would pass for part of this result


def _pictures(fit: Fit, compared: Compared | None, settings: Settings) -> dict[str, bytes]:
    if not (compared or fit.terms or fit.smooths):
        return {}
    try:
        from vcfast._result.figures import plt
    except MissingExtra as error:
        warn(str(error))
        return {}
    plt.switch_backend("agg")
    figures, pictures, (_, level, se, _) = {}, {}, settings
    if compared:
        figures["means.png"] = compared.means.plot(level=level, se=se, reference=compared.reference)
    if fit.terms or fit.smooths:
        figures["curves.png"] = fit.plot(level=level, se=se)
    for name, figure in figures.items():
        figure.savefig(picture := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
        plt.close(figure)
        pictures[name] = picture.getvalue()
    return pictures


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run a name that starts like a formula."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    labels = [str(name) for name in table if table[name].dtype.kind not in "fiubmM"]
    table = table.assign(**{name: table[name].map(guarded) for name in labels})
    return table.set_axis(list(map(guarded, table)), axis=1)


def _as_csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()
