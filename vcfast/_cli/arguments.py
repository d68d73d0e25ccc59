"""The command's flags, and the options of the library that they stand for."""

import argparse
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from vcfast._estimators.contract import Method
from vcfast._estimators.gee.estimation import ESTIMATORS
from vcfast._estimators.registry import METHODS
from vcfast._families import FAMILIES
from vcfast._families.base import Family
from vcfast._files.request import Request, folded
from vcfast._formula.parse import formula_columns
from vcfast._support.errors import InputError

METHOD_SETTINGS = {
    "knots": "for splines: a count, or times such as 0.5,1,2",
    "penalty": "for smoothing splines: a number, 'cv' or 'reml'",
    "gap_penalty": "for smoothing splines: 0 lets the curves swing between visits",
    "cv": "for splines: 'subject', or a number of folds",
    "degree": "for regression splines and local fits",
    "bandwidth": "for local fits",
    "kernel": "for local fits",
    "bins": "for step splines",
}
ROLES = "subject", "time", "sample_weight", "offset", "cluster", "strata", "domain"
LAYOUT_FLAGS = "decimal", "day_first", "delimiter", "encoding", "header_row", "sheet"


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    for add in (add_roles, add_model, add_results, add_reading):
        add(parser)


def add_roles(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="CSV, TSV, Parquet, Feather, Excel, Stata, SAS or SPSS")
    add("formula", help="such as 'y ~ arm + const(age)'")
    add("--subject", required=True, metavar="COLUMN")
    add("--time", required=True, metavar="COLUMN")
    add("--out", required=True, type=Path, metavar="FOLDER")
    add("--threads", type=int, metavar="N", help="default: all")


def add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--method", choices=METHODS, default="smoothing", help="default: %(default)s")
    for name, about in METHOD_SETTINGS.items():
        add(f"--{name.replace('_', '-')}", type=_setting, help=about)
    add("--family", choices=FAMILIES, default="gaussian", help="default: %(default)s")
    add("--link", help="such as probit")
    add("--trials", metavar="COLUMN", help="for binomial counts; or one number")
    add("--correlation", choices=["independence", *ESTIMATORS], default="independence")
    add("--weights", choices=["auto", "subject", "observation"], default="auto")
    add("--sample-weight", metavar="COLUMN")
    add("--offset", metavar="COLUMN")
    add("--theta", type=float, help="for the negative binomial; default: estimated")
    add("--cluster", metavar="COLUMN", help="the independent units, if not the subjects")
    add("--strata", metavar="COLUMN")
    add("--domain", metavar="COLUMN", help="1 or true for the rows to fit")
    add("--period", type=value_of, help="of cyclic time: a number, or for dates such as 24h")
    add("--missing", choices=["drop", "raise"], default="drop", help="for incomplete rows")


def add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--level", type=float, default=0.95, help="default: %(default)s")
    add("--se", metavar="KIND", help="such as sandwich or bootstrap; default: jackknife")
    add("--forecast", type=Path, metavar="FILE", help="rows to forecast, with --correlation mixed")
    add("--times", type=_values, help="such as 0,0.5,1; default: 100 even steps")
    add("--predict", type=Path, metavar="FILE", help="rows whose means to predict, with limits")
    add(
        "--summaries", type=_values, nargs="?", const=[], metavar="FROM,TO",
        help="averages, areas, changes, periods and peaks, over all times or as in =-2,12",
    )  # fmt: skip
    add = parser.add_argument_group("means, with their differences and summaries").add_argument
    add("--means", action="append", nargs="?", metavar="COLUMN", help="by level; may be repeated")
    add(
        "--at", action="append", default=[], metavar="COLUMN=VALUES",
        help="fix a covariate, such as age=50 or age=40,60; may be repeated",
    )  # fmt: skip
    add("--scale", choices=["response", "link"], help="default: response")
    add(
        "--reference", metavar="LEVEL", help="that the others are compared with; default: the first"
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file leaves it open").add_argument
    add("--text", action="append", default=[], metavar="COLUMN", help="labels; may be repeated")
    add("--numeric", action="append", default=[], metavar="COLUMN", help="plain numbers")
    add(
        "--na", action="append", default=[], metavar="[COLUMN=]CODE",
        help="missing in that column, or in all; may be repeated",
    )  # fmt: skip
    add(
        "--fill", action="append", default=[], metavar="COLUMN",
        help="copy each subject's one value to all of the subject's rows",
    )  # fmt: skip
    add("--decimal", choices=[".", ","], metavar="MARK")
    add("--day-first", action="store_const", const=True, help="03/04 is in April")
    add("--month-first", action="store_const", const=False, dest="day_first")
    add("--delimiter")
    add("--encoding")
    add("--header-row", type=int, metavar="N", help="counted from 1")
    add("--sheet", metavar="NAME")
    add("--batches", action="store_true", help="read Parquet in parts, as is done for a folder")


def value_of(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def _values(text: str) -> list[Any]:
    return [value_of(part) for part in text.split(",") if part.strip()]


def _setting(text: str) -> Any:
    return _values(text) if "," in text else value_of(text)


def _given_settings(kind: type, values: dict[str, Any], flag: str) -> dict[str, Any]:
    given = {name: value for name, value in values.items() if value is not None}
    if unknown := given.keys() - {field.name for field in fields(kind)}:
        raise InputError(f"--{min(unknown).replace('_', '-')} does not apply to {flag}.")
    return given


def method_of(options: argparse.Namespace) -> Method:
    kind, values = METHODS[options.method], {n: getattr(options, n) for n in METHOD_SETTINGS}
    if (options.correlation, options.method) == ("mixed", "smoothing") and options.penalty is None:
        values["penalty"] = "reml" if options.cv is None else "cv"
    return kind(**_given_settings(kind, values, f"--method {options.method}"))


def family_of(options: argparse.Namespace) -> Family:
    kind = FAMILIES[options.family]
    values = {"link": options.link, "trials": options.trials and value_of(options.trials)}
    values["theta"] = options.theta
    return kind(**_given_settings(kind, values, f"--family {options.family}"))


def request_of(options: argparse.Namespace) -> Request:
    trials = options.trials if isinstance(value_of(options.trials or "1"), str) else None
    roles: tuple[Any, ...] = (
        options.subject,
        options.time,
        options.sample_weight,
        options.offset,
        trials,
    )
    roles += (options.domain,)
    covariates = formula_columns(options.formula)
    labels = [name for name in (options.cluster, options.strata) if name and name not in covariates]
    columns = dict.fromkeys([*filter(None, roles), *labels, *covariates])
    response = formula_columns(f"{options.formula.partition('~')[0]} ~ 1")
    shared, by_column = _missing_codes(options.na)
    return Request(
        columns=tuple(columns),
        text=(options.subject, *labels, *options.text),
        numeric=tuple(options.numeric),
        missing=shared,
        missing_by_column=by_column,
        measures=(*filter(None, roles), *response),
        time=options.time,
        **{name: getattr(options, name) for name in LAYOUT_FLAGS},
    )


def fixed_values(options: argparse.Namespace) -> dict[str, list[str]]:
    """What --at gives each column, as it was written."""
    for flag in options.at:
        if "=" not in flag:
            raise InputError(f"--at needs a column and its values, such as age=50, not {flag!r}.")
    if options.means is None and (options.at or options.scale or options.reference):
        raise InputError("--at, --scale and --reference apply to means. Add --means.")
    if options.summaries and len(options.summaries) != 2:
        raise InputError("--summaries takes a first and a last time, such as 0,12.")
    pairs = (flag.partition("=")[::2] for flag in options.at)
    return {name.strip(): [part.strip() for part in text.split(",")] for name, text in pairs}


def new_rows_request_of(options: argparse.Namespace, with_subject: bool) -> Request:
    """Rows to predict or forecast are read as the data are, but have no response or weights."""
    roles = options.subject * with_subject, options.time, options.offset
    covariates = formula_columns(f"`{options.time}` ~ {options.formula.partition('~')[2]}")
    request, columns = (
        request_of(options),
        tuple(dict.fromkeys([*filter(None, roles), *covariates])),
    )
    wanted = set(map(folded, columns))
    by_role: dict[str, Any] = {
        role: tuple(name for name in getattr(request, role) if folded(name) in wanted)
        for role in ("text", "numeric", "measures")
    }
    codes = {name: own for name, own in request.missing_by_column.items() if folded(name) in wanted}
    return replace(request, columns=columns, missing_by_column=codes, **by_role)


def has_reading_flags(options: argparse.Namespace) -> bool:
    repeated = options.text, options.numeric, options.na, options.fill
    return any(repeated) or any(getattr(options, name) is not None for name in LAYOUT_FLAGS)


def _missing_codes(flags: list[str]) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]]]:
    """The codes for every column, and those of each. A code such as <=5 names no column."""
    shared: tuple[str, ...] = ()
    by_column: dict[str, tuple[str, ...]] = {}
    for flag in flags:
        if found := re.fullmatch(r"(.*?\w.*?)(?<![<>])=(.+)", flag):
            by_column[found[1]] = (*by_column.get(found[1], ()), found[2])
        else:
            shared += (flag,)
    return shared, by_column
