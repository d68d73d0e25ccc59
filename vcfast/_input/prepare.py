"""From the caller's columns to a cohort: screen, evaluate the formula, standardise, group."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._core import Column, Rows
from vcfast._errors import InputError
from vcfast._input.cohort import Borrowed, Cohort, reorder
from vcfast._input.grouping import group_rows
from vcfast._input.screen import Scanner, missing_rows, refuse_rows, take_rows
from vcfast._input.table import Table
from vcfast._input.terms import Encoder, Formula, Variables
from vcfast._input.timescale import TimeScale
from vcfast._input.units import check_magnitude, standardize
from vcfast._input.values import as_numbers
from vcfast._types import Floats, Indices


@dataclass(frozen=True)
class Options:
    """The checked options that shape a cohort."""

    divide_by_visits: bool
    refuse_missing: bool
    threads: int
    progress: bool | None


class Roles(NamedTuple):
    """The columns that the formula does not name."""

    subject: pd.Series
    time: pd.Series
    sample_weight: pd.Series | None
    offset: pd.Series | None


def prepare(
    table: Table, formula: Formula, variables: Variables, roles: Roles, options: Options
) -> tuple[Cohort, Encoder]:
    scanner = Scanner(options.threads)
    timescale = TimeScale.of(roles.time)
    time = timescale.encode(roles.time)
    weight, offset = (None if role is None else as_numbers(role) for role in roles[2:])
    named = [
        (str(role.name), values)
        for role, values in zip(roles, (roles.subject, time, weight, offset), strict=True)
        if role is not None
    ]
    kept, n_dropped = _usable_rows([*variables.items(), *named], weight, table, scanner, options)
    subject, time = take_rows(roles.subject, kept), take_rows(time, kept)
    weight, offset = (
        None if values is None else take_rows(values, kept) for values in (weight, offset)
    )
    index = table.index if kept is None else table.index[kept]
    model = formula.evaluate({n: take_rows(v, kept) for n, v in variables.items()}, len(index))

    response = model.response if offset is None else model.response - offset
    names = (timescale.name, "sample_weight", *model.terms.names, model.response_name)
    arrays = [time, weight, *model.covariates, response]
    scanner.scan(values for values in arrays if values is not None)
    summaries = [None if values is None else scanner[values] for values in arrays]
    for name, values in zip(names, arrays, strict=True):
        if values is not None and not scanner[values].finite:
            refuse_rows(
                ~np.isfinite(values), index, f"{name!r} is not finite",
                "Change the transform, or drop those rows.",
            )  # fmt: skip
    ranges = [(1.0, 1.0) if s is None else (s.least, s.greatest) for s in summaries]
    check_magnitude("sample_weight", ranges[1][1])
    columns, units = standardize(model.terms, model.response_name, arrays[2:], summaries[2:])

    order, starts, subjects = group_rows(subject)
    _require_variation(subjects, timescale, *ranges[0])
    rows = Rows(starts, Column(time), Column(weight), options.divide_by_visits, columns)
    observed = model.response
    borrowed = Borrowed((), (), ())
    if order is not None:
        rows = reorder(rows, order, options.threads)
        observed = np.asarray(rows.columns[-1].values) if offset is None else observed[order]
        kept = order if kept is None else kept[order]
    elif kept is None:
        in_place = [*zip(names, arrays, strict=True), (model.response_name, observed)]
        borrowed = _borrow(in_place, scanner, table.handed_out)

    cohort = Cohort(
        rows=rows,
        terms=model.terms,
        units=units,
        timescale=timescale,
        time_range=ranges[0],
        subjects=subjects,
        response_name=model.response_name,
        observed=observed,
        ranges=tuple(ranges[1:]),
        index=table.index,
        source_rows=kept,
        n_dropped=n_dropped,
        borrowed=borrowed,
        threads=options.threads,
        progress=options.progress,
    )
    return cohort, model.encoder


def _usable_rows(
    columns: list[tuple[str, Any]],
    weight: Floats | None,
    table: Table,
    scanner: Scanner,
    options: Options,
) -> tuple[Indices | None, int]:
    """The rows to keep, or None for all, and how many were dropped for missing values."""
    if len(table.index) == 0:
        raise InputError("The data have no rows.")
    weightless = None
    if weight is not None and scanner[weight].least <= 0:
        refuse_rows(weight < 0, table.index, "sample_weight is negative", "Use zero or more.")
        weightless = weight == 0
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


def _require_variation(subjects: pd.Index, timescale: TimeScale, start: float, end: float) -> None:
    if len(subjects) < 2:
        raise InputError(
            f"{subjects.name!r} has one subject in the rows used. Errors come from the variation "
            "between subjects, so at least two are needed."
        )
    if start == end:
        raise InputError(
            f"{timescale.name!r} has one distinct value in the rows used. A curve needs at "
            "least two times."
        )
    check_magnitude(timescale.name, end - start)


def _borrow(
    named: list[tuple[str, Floats | None]], scanner: Scanner, owners: list[pd.Series]
) -> Borrowed:
    shared = {id(values): (name, values) for name, values in named if values is not None}
    names, arrays = zip(*shared.values(), strict=True)
    return Borrowed(names, arrays, tuple(scanner[a].checksum for a in arrays), tuple(owners))
