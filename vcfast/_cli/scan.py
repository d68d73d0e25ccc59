"""`vcfast scan`."""

import argparse
import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from vcfast._api.scanning import open_markers, scan_of, scanner_of
from vcfast._cli import arguments, commands, output
from vcfast._cli.journal import JOURNAL, STATE, Journal, as_csv
from vcfast._result.plan import Plan
from vcfast._scan.files import stamp_of
from vcfast._scan.markers import Markers
from vcfast._scan.result import Scan
from vcfast._support.atomic import replacing
from vcfast._support.errors import InputError, warn
from vcfast._support.extras import MissingExtra, needs_extra

RESULTS = ("tests.csv", "summary.txt", "scan.png")
# These say where things are and how the work is done. None of them changes a result.
INCIDENTAL = {"file", "markers", "out", "threads", "scheduler", "restart", "progress", "command"}
ROWS_AT_ONCE = 100_000


def add_flags(parser: argparse.ArgumentParser) -> None:
    arguments.add_roles(parser)
    add = parser.add_argument
    add("markers", type=Path, help="a PLINK .bed or .pgen file, or Parquet with a row a subject")
    add("--missing-dosage", type=float, metavar="CODE", help="in Parquet markers, such as -9")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster on which to test the markers")
    add("--restart", action="store_true", help="discard any scan in the folder, and start again")
    add("--progress", action="store_const", const=True, help="default: only on a terminal")
    arguments.add_model(parser)
    arguments.add_reading(parser)


def run(options: argparse.Namespace) -> None:
    method, family = arguments.method_of(options), arguments.family_of(options)
    plan = Plan(
        method, options.weights, family, options.correlation, options.missing, options.threads,
        options.progress, options.period,
    )  # fmt: skip
    if options.batches or options.file.is_dir():
        raise InputError("A scan needs the visits in one file, which it reads whole.")
    markers = open_markers(options.markers, options.subject)
    _check_folder(options.out, (options.file, *markers.files))
    with Journal(options.out, _inputs(options, markers), options.restart) as journal:
        if journal.is_finished:
            print(f"This scan is already complete in {options.out}.")
            return
        roles = {role: getattr(options, role) for role in arguments.ROLES}
        data = commands.read_data(options)
        scanner = scanner_of(options.formula, data, markers, roles, plan, options.missing_dosage)
        blocks = journal.start(scanner, RESULTS)
        if journal.n_markers:
            print(f"Resuming after {journal.n_markers:,} of {len(markers.about):,} markers.")
        with _client(options.scheduler) as client:
            for tests in scanner.blocks(client, journal.n_markers):
                journal.append(tests)
                blocks.append(tests)
        scan = scan_of(scanner, blocks)
        written = _write_results(options.out, scan)
        journal.finish()
    print(scan.summary())
    print(f"\nWrote {', '.join(written)} in {options.out}.")


def _check_folder(folder: Path, sources: tuple[Path, ...]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, and {str(folder)!r} is a file.")
    for path in (folder / name for name in (*RESULTS, JOURNAL, STATE)):
        if path.is_dir() or (path.exists() and any(map(path.samefile, sources))):
            what = "a folder" if path.is_dir() else "the data"
            raise InputError(f"Writing {str(path)!r} would replace {what}. Choose another --out.")
    if (folder / "fit.vcfast").exists():
        raise InputError(f"{str(folder)!r} holds the results of a fit. Choose another --out.")


def _inputs(options: argparse.Namespace, markers: Markers) -> dict[str, str]:
    """What must be the same for a scan to resume. The markers' values are too many to read twice,
    so their file is known by its size and the time at which it was written."""
    values, *companions = markers.files
    flags = {name: value for name, value in vars(options).items() if name not in INCIDENTAL}
    return {
        "the version of vcfast": version("vcfast"),
        "the file of visits": _digest(options.file),
        "the file of markers": " ".join([*map(str, stamp_of(values)), *map(_digest, companions)]),
        "the formula": flags.pop("formula"),
        **{f"--{name.replace('_', '-')}": repr(value) for name, value in flags.items()},
    }


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    with needs_extra("A Dask cluster", "cluster"):
        from distributed import Client
    with Client(address, set_as_default=False) as client:
        yield client


def _write_results(folder: Path, scan: Scan) -> list[str]:
    table = scan.tests()
    picture = _picture(scan) if table["pvalue"].notna().any() else None
    with replacing(folder / "tests.csv") as file:
        for first in range(0, len(table), ROWS_AT_ONCE):
            file.write(as_csv(table.iloc[first : first + ROWS_AT_ONCE], with_header=first == 0))
    files = {"summary.txt": f"{scan.summary()}\n".encode(), "scan.png": picture}
    for name, content in files.items():
        if content:
            with replacing(folder / name) as file:
                file.write(content)
    return ["tests.csv", *(name for name, content in files.items() if content)]


def _picture(scan: Scan) -> bytes | None:
    try:
        from vcfast._result.figures import plt
    except MissingExtra as error:
        warn(str(error))
        return None
    plt.switch_backend("agg")
    figure, picture = scan.plot(), io.BytesIO()
    figure.savefig(picture, format="png", dpi=output.DOTS_PER_INCH)
    plt.close(figure)
    return picture.getvalue()
