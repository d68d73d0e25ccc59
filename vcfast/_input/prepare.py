"""From the caller's columns to a cohort: screen, evaluate the formula, group, standardise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcfast._core import Column, ColumnSummary, Rows, kernels
from vcfast._errors import InputError
from vcfast._family import Family
from vcfast._input.cohort import Borrowed, Cohort
from vcfast._input.grouping import group_rows
from vcfast._input.screen import Scanner, missing_rows, refuse_rows, take_rows
from vcfast._input.table import Table
from vcfast._input.terms import Encoder, Formula, ModelColumns, Variables
from vcfast._input.timescale import TimeScale
from vcfast._input.units import check_magnitude, standardize
from vcfast._input.values import as_numbers
from vcfast._types import Floats, Indices


@dataclass(frozen=True)
class Options:
    """The checked options that shape a cohort."""

    family: Family
    divide_by_visits: bool
    in_time_order: bool
    refuse_missing: bool
    threads: int
    progress: bool | None


def prepare(
    table: Table,
    formula: Formula,
    variables: Variables,
    roles: dict[str, pd.Series],
    options: Options,
) -> tuple[Cohort, Encoder]:
    """`roles` holds the subject, the time and any of sample_weight, offset and trials."""
    scanner, timescale = Scanner(options.threads), TimeScale.of(roles["time"])
    given: dict[str, Any] = {"subject": roles["subject"], "time": timescale.encode(roles["time"])}
    given |= {role: as_numbers(series) for role, series in roles.items() if role not in given}
    named = [(str(roles[role].name), values) for role, values in given.items()]
    weights = {
        role: values for role, values in given.items() if role in {"sample_weight", "trials"}
    }
    kept, n_dropped = _usable_rows([*variables.items(), *named], weights, table, scanner, options)

    index = table.index if kept is None else table.index[kept]
    model = formula.evaluate({n: take_rows(v, kept) for n, v in variables.items()}, len(index))
    given = {role: take_rows(values, kept) for role, values in given.items()}
    subject = given.pop("subject")
    arrays = _model_arrays(model, given, index, scanner, options.family)
    names = {role: str(series.name) for role, series in roles.items()}
    names |= {"observed": model.response_name, "response": model.response_name}
    summaries = {key: scanner[values] for key, values in arrays.items()}
    labels = {key: model.terms.names[key] if isinstance(key, int) else names[key] for key in arrays}

    order, starts, subjects = group_rows(subject, arrays["time"] if options.in_time_order else None)
    _require_variation(subjects, model, labels, summaries)
    borrowed = Borrowed((), (), ())
    if order is not None:
        distinct = {id(values): [Column(values)] for values in arrays.values()}
        moved = {
            key: kernels.gather(one, order, options.threads)[:, 0] for key, one in distinct.items()
        }
        arrays = {key: moved[id(values)] for key, values in arrays.items()}
        kept = order if kept is None else kept[order]
    elif kept is None:
        keys = {id(values): key for key, values in arrays.items()}.values()
        borrowed = Borrowed(
            tuple(labels[key] for key in keys),
            tuple(arrays[key] for key in keys),
            tuple(summaries[key].checksum for key in keys),
            tuple(table.handed_out),
        )

    terms = model.terms
    roles_in_order = [
        *(None if smooth else term for term, smooth in enumerate(terms.smooth)),
        "response",
    ]
    columns, units = standardize(
        terms,
        model.response_name,
        [arrays.get(key) for key in roles_in_order],
        [summaries.get(key) for key in roles_in_order],
        options.family._is_linear,
    )
    arguments = tuple(
        Column(arrays[t] if smooth else None) for t, smooth in enumerate(terms.smooth)
    )
    rows = Rows(
        starts,
        Column(arrays["time"]),
        Column(arrays.get("sample_weight")),
        options.divide_by_visits,
        columns,
        arguments if terms.smooths else (),
    )
    cohort = Cohort(
        rows=rows,
        terms=terms,
        units=units,
        timescale=timescale,
        time_range=summaries["time"][:2],
        subjects=subjects,
        response_name=model.response_name,
        observed=arrays["observed"],
        offset=arrays.get("offset"),
        trials=arrays.get("trials"),
        measurements=tuple(
            Column(arrays[key], least, 1 / (greatest - least))
            for key, (least, greatest, *_) in summaries.items()
            if greatest > least and key != "observed"
        ),
        index=table.index,
        source_rows=kept,
        n_dropped=n_dropped,
        borrowed=borrowed,
        threads=options.threads,
        progress=options.progress,
    )
    return cohort, model.encoder


def _model_arrays(
    model: ModelColumns, given: dict[str, Floats], index: pd.Index, scanner: Scanner, family: Family
) -> dict[Any, Floats]:
    """Every array of the model, by role or by term: time first and the response last."""
    made = {term: values for term, values in enumerate(model.covariates) if values is not None}
    scanner.scan([*made.values(), model.response])
    names = [*(model.terms.names[term] for term in made), model.response_name]
    for name, values in zip(names, [*made.values(), model.response], strict=True):
        if not scanner[values].finite:
            remedy = "Change the transform, or drop those rows."
            refuse_rows(~np.isfinite(values), index, f"{name!r} is not finite", remedy)

    observed = model.response / given["trials"] if "trials" in given else model.response
    if not family._is_linear:
        outside, allowed = family._outside_range(model.response, given.get("trials"))
        problem = (
            f"The response {model.response_name!r} is outside the {family._name} family's range"
        )
        refuse_rows(outside, index, problem, f"It must be {allowed}.")
    response = observed - given["offset"] if "offset" in given and family._is_linear else observed
    return {**given, **made, "observed": observed, "response": response}


def _usable_rows(
    columns: list[tuple[str, Any]],
    weights: dict[str, Floats],
    table: Table,
    scanner: Scanner,
    options: Options,
) -> tuple[Indices | None, int]:
    """The rows to keep, or None for all, and how many were dropped for missing values."""
    if len(table.index) == 0:
        raise InputError("The data have no rows.")
    weightless = None
    for role, weight in weights.items():
        if scanner[weight].least <= 0:
            refuse_rows(weight < 0, table.index, f"{role} is negative", "Use zero or more.")
            weightless = weight == 0 if weightless is None else weightless | (weight == 0)
    missing = missing_rows(columns, table.index, scanner, options.refuse_missing, weightless)
    unused = [mask for mask in (missing, weightless) if mask is not None]
    if not unused:
        return None, 0
    kept = np.flatnonzero(~np.logical_or.reduce(unused))
    if len(kept) == 0:
        name, values = max(columns, key=lambda column: pd.isna(column[1]).sum())
        raise InputError(
            "No row has both a positive weight and a value in every column used. "
            f"{name!r} is missing in {pd.isna(values).sum():,} of {len(values):,} rows."
        )
    return kept, 0 if missing is None else int(missing.sum())


def _require_variation(
    subjects: pd.Index,
    model: ModelColumns,
    labels: dict[Any, str],
    summaries: dict[Any, ColumnSummary],
) -> None:
    if len(subjects) < 2:
        raise InputError(
            f"{subjects.name!r} has one subject in the rows used. Errors come from the variation "
            "between subjects, so at least two are needed."
        )
    for key in ("time", *model.terms.smooths):
        if summaries[key].least == summaries[key].greatest:
            raise InputError(
                f"{labels[key]!r} has one distinct value in the rows used. A curve needs two."
            )
        check_magnitude(labels[key], summaries[key].greatest - summaries[key].least)
    if "sample_weight" in summaries:
        check_magnitude("sample_weight", summaries["sample_weight"].greatest)
