"""What each command does."""

from argparse import Namespace
from dataclasses import astuple
from pathlib import Path

import pandas as pd

from vcfast import _api, _simulate
from vcfast._cli import arguments, output
from vcfast._errors import InputError


def fit(options: Namespace) -> None:
    method, family = arguments.method_of(options), arguments.family_of(options)
    output.check_folder(options.out, options.file)
    roles = "subject", "time", "sample_weight", "offset"
    passed = (*roles, "correlation", "weights", "missing", "threads")
    result = _api.fit(
        options.formula, _data(options), method=method, family=family,
        **{name: getattr(options, name) for name in passed},
    )  # fmt: skip
    files = output.files_of(result, options.times, options.level, options.se)
    output.write_all(options.out, files)
    print(files["summary.txt"].decode())
    print(f"Wrote {', '.join(files)} in {options.out}.")


def _data(options: Namespace) -> pd.DataFrame | Path:
    request = arguments.request_of(options)
    if not (options.batches or options.file.is_dir()):
        return request.read(options.file)
    if options.text or any(setting not in {None, ()} for setting in astuple(request)[3:]):
        raise InputError("Parquet read in batches is taken as it is. Drop the flags for reading.")
    return options.file


def demo(options: Namespace) -> None:
    if options.out.suffix.lower() not in {"", ".png", ".pdf", ".svg", ".jpg"}:
        raise InputError("--out must be a PNG, PDF, SVG or JPG file.")
    study = _simulate.cohort(options.subjects)
    result = _api.fit("y ~ x1 + x2 + x3", study.data, subject="id", time="t")
    print(result.summary())
    figure = result.plot()
    truth = study.truth(result.coef().index)
    for axes, term in zip(figure.axes, result.terms, strict=True):
        axes.plot(truth.index, truth[term], "k--", linewidth=1)
    figure.savefig(options.out, dpi=output.DOTS_PER_INCH)
    print(f"\nWrote {options.out}. The dashed lines are the true curves.")
