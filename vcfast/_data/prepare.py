"""From the caller's columns to a cohort: screen, evaluate the formula, group, standardise.

A table in memory goes through these steps once. Data in batches go through them batch by batch,
with the `ColumnRanges` of all batches in place of each one's own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._core import Column, ColumnSummary, Rows, kernels
from vcfast._data.batch import Batch
from vcfast._data.clusters import (
    LABELS,
    Clustering,
    Sampled,
    count_by_stratum,
    find_units,
    outside_domain,
    require_labels,
    sampled_units,
    strata_of,
)
from vcfast._data.cohort import Cohort
from vcfast._data.grouping import group_rows
from vcfast._data.response import coded_response, response_arrays
from vcfast._data.store import Borrowed, Memory, Store
from vcfast._data.timescale import TimeScale
from vcfast._data.units import FAR_FROM_ZERO, ColumnRanges, Key, is_far
from vcfast._families.base import Family
from vcfast._formula.terms import Encoder, Formula, ModelColumns, Variables
from vcfast._support.errors import InputError, is_integer
from vcfast._support.types import Floats, Indices
from vcfast._tables.screen import Scanner, missing_rows, refuse_rows, take_rows
from vcfast._tables.table import Table
from vcfast._tables.values import as_numbers
from vcfast._variance.strata import Strata


@dataclass(frozen=True)
class Options:
    """The checked options that shape a cohort."""

    family: Family
    divide_by_visits: bool
    in_time_order: bool
    refuse_missing: bool
    threads: int
    progress: bool | None
    period: float | pd.Timedelta | None = None


class Screened(NamedTuple):
    """The usable rows of a table."""

    variables: Variables
    roles: dict[str, Any]  # the subject, the time as numbers, and so on
    names: dict[str, str]  # of the roles' columns
    labels: pd.Index
    kept: Indices | None  # None for all
    n_dropped: int
    scanner: Scanner
    timescale: TimeScale
    left_out: pd.MultiIndex | None  # the strata and units of the other rows, if there are strata


class Grouped(NamedTuple):
    """The model's arrays, by role or by term, with each subject's rows adjacent."""

    arrays: dict[Key, Floats]
    summaries: dict[Key, ColumnSummary]
    labels: dict[Key, str]
    starts: Indices
    subjects: pd.Index
    source_rows: Indices | None
    n_dropped: int
    model: ModelColumns
    response_labels: tuple[str, ...]
    variables: Variables  # the formula's inputs: each is one of the arrays, or a copy
    sampled: Sampled
    left_out: pd.MultiIndex | None

    def column_ranges(self) -> ColumnRanges:
        ranges = {key: summary[:2] for key, summary in self.summaries.items()}
        # What is far from zero in all batches together is at least half as far in each.
        far = [key for key in ranges if is_far(*ranges[key], FAR_FROM_ZERO / 2)]
        sums = {key: float(self.arrays[key].sum()) for key in far}
        members, strata = self.sampled[1:]
        return ColumnRanges(
            self.model.terms, self.labels, str(self.subjects.name), int(self.starts[-1]),
            len(self.subjects), self.n_dropped, ranges, sums, self.response_labels,
            len(members.labels) if members else 0, self.subjects[0],
            None if strata is None else count_by_stratum(self.sampled, self.left_out),
        )  # fmt: skip

    def batch(self, column_ranges: ColumnRanges, options: Options, number: int = 0) -> Batch:
        arrays, terms = self.arrays, column_ranges.terms
        scalings, _ = column_ranges.standardized(options.family._is_linear)
        arguments = [Column(arrays[t] if smooth else None) for t, smooth in enumerate(terms.smooth)]
        own = weight, divide = Column(arrays.get("sample_weight")), options.divide_by_visits
        members, strata = self.sampled[1:]
        if members and divide:
            visits = np.diff(members.starts)
            shares = np.repeat(1 / visits, visits)
            weight, divide = (
                Column(shares if own[0].values is None else shares * own[0].values),
                False,
            )
        rows = Rows(
            self.starts,
            Column(arrays["time"]),
            weight,
            divide,
            tuple(scaling.column(arrays) for scaling in scalings),
            tuple(arguments) if terms.smooths else (),
        )
        measurements = tuple(scaling.column(arrays) for scaling in column_ranges.unit_scalings())
        return Batch(
            rows, self.subjects, arrays["observed"], arrays.get("offset"), arrays.get("trials"),
            measurements, options.threads, self.variables, number, members=members,
            member_weights=own if members else (Column(), False), clock=arrays.get("clock"),
            strata=None if strata is None else _strata(column_ranges)[1].get_indexer(strata),
        )  # fmt: skip


def _strata(column_ranges: ColumnRanges) -> tuple[Strata, pd.Index]:
    assert column_ranges.strata is not None
    unit = "cluster" if column_ranges.n_members else "subject"
    return strata_of(column_ranges.strata, column_ranges.labels["strata"], unit)


def role_columns(table: Table, roles: Mapping[str, Any], family: Family) -> dict[str, pd.Series]:
    """The subject, the time and any of the other roles that were given."""
    trials = family._trials
    if is_integer(trials) and trials not in table.names:
        trials = np.full(len(table.index), trials)
    return {
        role: table.column_or_values(given, role)
        for role, given in {**roles, "trials": trials}.items()
        if given is not None or role in {"subject", "time"}
    }


def prepare(
    table: Table, formula: Formula, variables: Variables, roles: Mapping[str, Any], options: Options
) -> tuple[Cohort, Encoder]:
    grouped, timescale = group_table(table, formula, variables, roles, options)
    borrowed = Borrowed()
    if grouped.source_rows is None:
        keys = {id(values): key for key, values in grouped.arrays.items()}.values()
        borrowed = Borrowed(
            tuple(grouped.labels[key] for key in keys),
            tuple(grouped.arrays[key] for key in keys),
            tuple(grouped.summaries[key].checksum for key in keys),
            tuple(table.handed_out),
        )
    cohort = cohort_in_memory(grouped, timescale, table.index, options, borrowed)
    return cohort, grouped.model.encoder


def group_table(
    table: Table, formula: Formula, variables: Variables, roles: Mapping[str, Any], options: Options
) -> tuple[Grouped, TimeScale]:
    columns = role_columns(table, roles, options.family)
    if len(table.index) == 0:
        raise no_usable_rows({}, 0)
    timescale = TimeScale.of(columns["time"], options.period)
    screened = screen(table, variables, columns, timescale, options)
    if len(screened.labels) == 0:
        if "domain" in columns and not (columns["domain"] == 1).any():
            raise empty_domain(str(columns["domain"].name))
        raise no_usable_rows(count_missing(table), len(table.index))
    return group(screened, formula, options), timescale


def cohort_in_memory(
    grouped: Grouped, timescale: TimeScale, index: pd.Index, options: Options, borrowed: Borrowed
) -> Cohort:
    column_ranges = grouped.column_ranges()
    column_ranges.require_variation()
    batch = grouped.batch(column_ranges, options)
    memory = Memory(batch, index, grouped.source_rows, borrowed)
    return cohort_of(memory, column_ranges, timescale, options)


def cohort_of(
    store: Store, column_ranges: ColumnRanges, timescale: TimeScale, options: Options
) -> Cohort:
    ranges, labels, period = column_ranges.ranges, column_ranges.labels, timescale.period
    divide, weighted, clustering = options.divide_by_visits, "sample_weight" in ranges, None
    if column_ranges.n_members:
        clustering = Clustering(labels["cluster"], column_ranges.n_members, divide, weighted)
        divide, weighted = False, weighted or divide
    cohort = Cohort(
        store=store,
        terms=column_ranges.terms,
        units=column_ranges.standardized(options.family._is_linear)[1],
        timescale=timescale,
        time_range=(0.0, period) if period else ranges["time"],
        argument_ranges={term: column_ranges.ranges[term] for term in column_ranges.terms.smooths},
        response_name=column_ranges.labels["response"],
        n_rows=column_ranges.n_rows,
        n_subjects=column_ranges.n_subjects,
        n_dropped=column_ranges.n_dropped,
        divide_by_visits=divide,
        weighted=weighted,
        threads=options.threads,
        progress=options.progress,
        response_labels=column_ranges.response_labels,
        clustering=clustering,
        strata=None if column_ranges.strata is None else _strata(column_ranges)[0],
        domain=labels.get("domain"),
        clock_range=ranges.get("clock"),
        lags_matter=options.in_time_order,
    )
    return _with_free_levels(cohort) if cohort.terms.modulated else cohort


def _with_free_levels(cohort: Cohort) -> Cohort:
    """A function that multiplies x is centred only if other terms already give x a coefficient."""
    terms, gram = cohort.terms, cohort.products
    known, free = [term for term, smooth in enumerate(terms.smooth) if not smooth], []
    for term in terms.modulated:
        crossed = gram[known, term]
        explained = crossed @ np.linalg.lstsq(gram[np.ix_(known, known)], crossed)[0]
        if explained < (1 - 1e-8) * gram[term, term]:
            known.append(term)
            free.append(term)
    return replace(cohort, terms=replace(terms, uncentred=tuple(free)))


def screen(
    table: Table,
    variables: Variables,
    roles: dict[str, pd.Series],
    timescale: TimeScale,
    options: Options,
) -> Screened:
    scanner = Scanner(options.threads)
    given: dict[str, Any] = {"subject": roles["subject"], "time": timescale.encode(roles["time"])}
    numeric = roles.keys() - {*given, *LABELS, "domain"}
    given |= {role: as_numbers(series) for role, series in roles.items() if role in numeric}
    names = {role: str(series.name) for role, series in roles.items()}

    weightless = None
    for role in ("sample_weight", "trials"):
        if role in given and scanner[weight := given[role]].least <= 0:
            refuse_rows(weight < 0, table.index, f"{role} is negative", "Use zero or more.")
            weightless = weight == 0 if weightless is None else weightless | (weight == 0)
    columns = [*variables.items(), *((names[role], values) for role, values in given.items())]
    ignored = weightless
    if "domain" in roles:
        outside, unknown = outside_domain(roles["domain"])
        ignored = outside if ignored is None else ignored | outside
        columns.append((names["domain"], np.where(unknown, np.nan, 0)))
    missing = missing_rows(columns, table.index, scanner, options.refuse_missing, ignored)
    unused = [mask for mask in (missing, ignored) if mask is not None and mask.any()]
    kept, left_out = None, None
    if unused:
        kept = np.flatnonzero(~(others := np.logical_or.reduce(unused)))
        if "strata" in roles:  # they were sampled, unless their weight is zero
            left_out = sampled_units(roles, others if weightless is None else others & ~weightless)
    given |= {role: roles[role] for role in LABELS if role in roles}
    given = {role: take_rows(values, kept) for role, values in given.items()}
    require_labels(given, labels := table.index if kept is None else table.index[kept])
    return Screened(
        {name: take_rows(values, kept) for name, values in variables.items()},
        given,
        names,
        labels,
        kept,
        0 if missing is None else int(missing.sum()),
        scanner,
        timescale,
        left_out,
    )


def empty_domain(name: str) -> InputError:
    return InputError(f"The domain {name!r} is empty: no row has True. Widen it, or drop domain=.")


def count_missing(table: Table) -> dict[str, int]:
    return {str(series.name): int(series.isna().sum()) for series in table.handed_out}


def no_usable_rows(n_missing: Mapping[str, int], n_rows: int) -> InputError:
    if n_rows == 0:
        return InputError("The data have no rows.")
    name = max(n_missing, key=lambda name: n_missing[name], default="")
    worst = f" {name!r} is missing in {n_missing.get(name, 0):,} of {n_rows:,} rows."
    return InputError(
        "No row has both a positive weight and a value in every column used."
        + (worst if n_missing.get(name) else "")
    )


def group(screened: Screened, formula: Formula, options: Options) -> Grouped:
    model = formula.evaluate(screened.variables, len(screened.labels))
    subject, scanner, kept = screened.roles["subject"], screened.scanner, screened.kept
    response, levels = coded_response(model.response, model.response_name, options.family)
    arrays = _model_arrays(model, response, screened, options.family)
    names = screened.names | dict.fromkeys(("observed", "response"), model.response_name)
    names["clock"] = names["time"]
    summaries = {key: scanner[values] for key, values in arrays.items()}
    labels = {
        key: model.terms.column_names[key] if isinstance(key, int) else names[key] for key in arrays
    }
    labels |= {role: names[role] for role in (*LABELS, "domain") if role in names}

    times = arrays.get("clock", arrays["time"]) if options.in_time_order else None
    sampled = find_units(group_rows(subject, times, options.threads), screened.roles)
    order, starts, subjects = sampled.units
    moved = {id(values): values for values in arrays.values()}
    if order is not None:
        moved = {
            key: kernels.gather([Column(values)], order, options.threads)[:, 0]
            for key, values in moved.items()
        }
        arrays = {key: moved[id(values)] for key, values in arrays.items()}
        kept = order if kept is None else kept[order]
    variables: dict[str, Any] = {name: screened.variables[name] for name in model.encoder.variables}
    for name, values in variables.items():
        if id(values) in moved:
            variables[name] = moved[id(values)]
        else:
            variables[name] = values.copy() if order is None else values.take(order)
    return Grouped(
        arrays, summaries, labels, starts, subjects, kept, screened.n_dropped, model, levels,
        variables, sampled, screened.left_out,
    )  # fmt: skip


def _model_arrays(
    model: ModelColumns, response: Floats, screened: Screened, family: Family
) -> dict[Any, Floats]:
    """Every array of the model, by role or by term: time first and the response last."""
    scanner, index = screened.scanner, screened.labels
    given = {
        role: values for role, values in screened.roles.items() if role not in {"subject", *LABELS}
    }
    if screened.timescale.period:
        given |= {"time": screened.timescale.phases(given["time"]), "clock": given["time"]}
    made = {term: values for term, values in enumerate(model.covariates) if values is not None}
    scanner.scan([*made.values(), response])
    names = [*(model.terms.column_names[term] for term in made), model.response_name]
    for name, values in zip(names, [*made.values(), response], strict=True):
        if not scanner[values].finite:
            remedy = "Change the transform, or drop those rows."
            refuse_rows(~np.isfinite(values), index, f"{name!r} is not finite", remedy)

    responses = response_arrays(response, model.response_name, given, index, family)
    return {**given, **made, **responses}
