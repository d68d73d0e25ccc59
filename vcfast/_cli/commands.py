"""What each command does."""

import shlex
from argparse import Namespace
from pathlib import Path

import pandas as pd

from vcfast._api import fitting, simulate
from vcfast._cli import arguments, output, tables
from vcfast._files import baseline_rows
from vcfast._files.read import read_file
from vcfast._files.request import position_of
from vcfast._means.levels import TRUTH
from vcfast._result.fit import Fit
from vcfast._support.errors import InputError, warn


def fit(options: Namespace) -> None:
    method, family = arguments.method_of(options), arguments.family_of(options)
    output.check_folder(options.out, options.file)
    at = arguments.fixed_values(options)
    if options.forecast and (options.correlation, options.family) != ("mixed", "gaussian"):
        raise InputError("--forecast needs --correlation mixed, and the Gaussian family.")
    to_forecast = options.forecast and _new_rows(options, options.forecast, with_subject=True)
    to_predict = options.predict and _new_rows(options, options.predict, with_subject=False)
    passed = (*arguments.ROLES, "period", "correlation", "weights", "missing", "threads")
    result = fitting.fit(
        options.formula, read_data(options), method=method, family=family,
        **{name: getattr(options, name) for name in passed},
    )  # fmt: skip
    means = None if options.means is None else _means(result, options, at)
    settings = tables.Settings(options.times, options.level, options.se, options.summaries)
    new = {}
    if to_forecast is not None:
        new["forecasts.csv"] = tables.forecasts(result, to_forecast, options.subject, options.level)
    if to_predict is not None:
        predicted = result.predict(to_predict, options.level, se=options.se)
        new["predictions.csv"] = pd.concat([to_predict, predicted], axis=1)
    files = output.files_of(result, means, settings, new)
    output.write_all(options.out, files)
    print(files["summary.txt"].decode())
    print(f"Wrote {', '.join(files)} in {options.out}.")


def _new_rows(options: Namespace, path: Path, with_subject: bool) -> pd.DataFrame:
    output.check_folder(options.out, path)
    table = read_file(path, arguments.new_rows_request_of(options, with_subject))
    if clashes := {"estimate", "lower", "upper", *["se"] * (not with_subject)} & {*table.columns}:
        raise InputError(f"The results have their own column {min(clashes)!r}. Rename yours.")
    return table


def _means(result: Fit, options: Namespace, texts: dict[str, list[str]]) -> tables.Compared:
    at = {}
    for name, values in texts.items():
        labels = result._contents.predictor.factor_levels(name)
        parsed = [text if text in labels else _covariate_value(text) for text in values]
        at[name] = parsed if len(parsed) > 1 else parsed[0]
    means = result.means([*filter(None, options.means)], at, options.scale or "response")
    reference = 0 if options.reference is None else means._levels.position(options.reference)
    return tables.Compared(means, means.levels[reference])


def _covariate_value(text: str) -> object:
    return TRUTH.get(text.lower(), arguments.value_of(text))


def read_data(options: Namespace) -> pd.DataFrame | Path:
    request = arguments.request_of(options)
    if options.batches or options.file.is_dir():
        if arguments.has_reading_flags(options):
            raise InputError(
                "Parquet read in batches is taken as it is. Drop the flags for reading."
            )
        return options.file
    table = read_file(options.file, request)
    for name in (table.columns[position_of(given, table.columns)] for given in options.fill):
        table[name] = baseline_rows.filled(table, options.subject, name)
    covariates = table.columns.difference(
        [*request.measures, *filter(None, [options.cluster, options.strata])]
    )
    for name in baseline_rows.given_once(table, options.subject, covariates):
        warn(
            f"Each subject has {name!r} on one row only, so the other rows are incomplete. If it "
            f"holds for them too, as a baseline value does, add --fill {shlex.quote(name)}."
        )
    return table


def demo(options: Namespace) -> None:
    if options.out.suffix.lower() not in {"", ".png", ".pdf", ".svg", ".jpg"}:
        raise InputError("--out must be a PNG, PDF, SVG or JPG file.")
    study = simulate.cohort(options.subjects)
    result = fitting.fit("y ~ x1 + x2 + x3", study.data, subject="id", time="t")
    print(result.summary())
    figure = result.plot()
    truth = study.truth(result.coef().index)
    for axes, term in zip(figure.axes, result.terms, strict=True):
        axes.plot(truth.index, truth[term], "k--", linewidth=1)
    figure.savefig(options.out, dpi=output.DOTS_PER_INCH)
    print(f"\nWrote {options.out}. The dashed lines are the true curves.")
