"""Predictions for new rows."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._data.store import add
from vcfast._estimators.contract import Estimand
from vcfast._estimators.spline.space import HasCoefficients
from vcfast._families.links import to_means
from vcfast._formula.parse import read_variables
from vcfast._formula.predictor import Predictor
from vcfast._formula.terms import Terms
from vcfast._inference import limits, rubin
from vcfast._inference.derived import Linearised, SkewedMeans
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.uncertainty import Uncertainty
from vcfast._result.query import answerable_times
from vcfast._saved.document import Contents
from vcfast._support.errors import InputError, warn
from vcfast._support.types import Floats, Indices, Mask
from vcfast._tables.screen import Scanner, missing_rows, refuse_rows, take_rows
from vcfast._tables.table import Table
from vcfast._tables.values import as_numbers

BLOCK_ROWS, BLOCK_LIMITS = 2**16, 2**13


class NewRows:
    """A table's rows as the fitted model sees them. An incomplete row has a time of NaN."""

    def __init__(
        self, predictor: Predictor, cohort: Cohort, data: Any, time: Any, offset: Any
    ) -> None:
        self.table = table = predictor.table(data)
        self._encoder, self._n_terms = predictor.encoder, len(cohort.terms.column_names)
        self._variables = read_variables(predictor.encoder.variables, table)
        times = cohort.timescale.encode(role_column(table, "time", time, predictor.time_column))
        self.offsets = np.zeros(len(times))
        if predictor.has_offset or offset is not None:
            self.offsets = as_numbers(role_column(table, "offset", offset, predictor.offset_column))
        roles = (cohort.timescale.name, times), ("offset", self.offsets)
        scanner = Scanner(cohort.threads)
        missing = missing_rows([*self._variables.items(), *roles], table.index, scanner)
        self.times = times if missing is None else np.where(missing, np.nan, times)

    @property
    def complete(self) -> Mask:
        return ~np.isnan(self.times)

    def design(self, rows: Indices) -> Floats:
        """The covariates of some complete rows, as [column][row]."""
        if len(rows) == 0:
            return np.empty((self._n_terms, 0))
        block = {name: take_rows(values, rows) for name, values in self._variables.items()}
        covariates = self._encoder.encode(block, len(rows))
        design = np.array([np.ones(len(rows)) if x is None else x for x in covariates])
        refuse_rows(
            ~np.isfinite(design).all(axis=0), self.table.index[rows], "A term is not finite",
            "Check the formula's transforms on these rows.",
        )  # fmt: skip
        return design


def with_multipliers(terms: Terms, design: Floats) -> Floats:
    """From the encoded columns, each term's covariate. A smooth's is what it is multiplied by."""
    covariates = design[: len(terms.names)].copy()
    covariates[terms.smooths] = 1
    covariates[list(terms.modulated)] = design[len(terms.names) :]
    return covariates


def predictions(
    members: Sequence[Contents],
    roles: tuple[Any, Any, Any],
    as_means: bool,
    extrapolate: bool,
    level: float | None,
    se: ErrorKind,
) -> pd.Series | pd.DataFrame:
    """From one fit, or several pooled on the link scale. `roles` are the data, time and offset."""
    each = [
        _Predictions(one, NewRows(one.predictor, one.cohort, *roles), extrapolate)
        for one in members
    ]
    first, family = each[0], members[0].family
    kept = np.flatnonzero(np.logical_and.reduce([one.answerable for one in each]))
    table = np.full((1 if level is None else 4, len(first.answerable)), np.nan)
    step = BLOCK_ROWS if level is None else BLOCK_LIMITS
    for rows in (kept[start : start + step] for start in range(0, len(kept), step)):
        table[0, rows] = np.mean([one.at(rows, False).values for one in each], axis=0)
        if level is not None:
            table[1, rows] = _pooled(each, rows, False, se)[1].standard_errors()
            centre, uncertainty = _pooled(each, rows, True, se)
            uncertainty = SkewedMeans.among(
                uncertainty, np.full(len(rows), family._has_skewed_means)
            )
            table[2:, rows] = limits.pointwise(centre, uncertainty, level, False)
    if (undefined := np.isnan(table[:, kept]).any(axis=0)).any():
        note = None if level is None else members[0].fitted.estimate.lone_note
        warn(
            note or members[0].cohort.undefined_at(first.times[kept], undefined, "Predictions are")
        )
    if level is None:
        means = family._means(table[0]) if as_means else table[0]
        return pd.Series(means, index=first.index, name="predicted")
    # Limits about a refit are stretched, where they must be, to reach the fitted value.
    table[2:] = np.minimum(table[2], table[0]), np.maximum(table[3], table[0])
    if as_means:
        table[1] *= np.abs(to_means(family.link, table[0])[1])
        if family._link.is_falling:
            table[2:] = table[3].copy(), np.maximum(table[2], 0)
        table[0], table[2:] = family._means(table[0]), to_means(family.link, table[2:])[0]
    return pd.DataFrame(table.T, first.index, ["estimate", "se", "lower", "upper"])


class _Block(NamedTuple):
    estimand: Estimand
    known: Floats  # what the offsets and the caller's units add
    values: Floats


class _Predictions:
    """One fit's linear predictors."""

    def __init__(self, contents: Contents, new: NewRows, extrapolate: bool) -> None:
        self.contents, self._new, self.index = contents, new, new.table.index
        cohort, self.times = contents.cohort, new.times.copy()
        self.answerable, self.times[self.answerable] = answerable_times(
            cohort, new.times, extrapolate
        )
        self._arguments = np.full((len(cohort.terms.smooths), len(self.times)), np.nan)
        kept = np.flatnonzero(self.answerable) if cohort.terms.smooths else np.empty(0, np.int64)
        for rows in (kept[start : start + BLOCK_ROWS] for start in range(0, len(kept), BLOCK_ROWS)):
            self._arguments[:, rows] = new.design(rows)[cohort.terms.smooths]
        for term, values in zip(cohort.terms.smooths, self._arguments, strict=True):
            inside, values[inside] = answerable_times(cohort.along(term), values, extrapolate)
            self.answerable &= inside

    def at(self, rows: Indices, undersmoothed: bool, with_functionals: bool = False) -> _Block:
        cohort, fitted = self.contents.cohort, self.contents.fitted
        estimate, units = fitted.centre if undersmoothed else fitted.estimate, cohort.units
        design = with_multipliers(cohort.terms, self._new.design(rows))
        multipliers, design[cohort.terms.smooths] = design[cohort.terms.smooths], 0
        known = units.offset @ design + self._new.offsets[rows]
        estimand = Estimand.varying(design.T @ units.mixing, self.times[rows])
        values = estimate.values(estimand) + known
        for term, arguments, by in zip(
            cohort.terms.smooths, self._arguments, multipliers, strict=True
        ):
            smooth = Estimand.varying(np.outer(by, units.mixing[term]), arguments[rows])
            values += estimate.values(smooth)
            if with_functionals:
                assert isinstance(estimate, HasCoefficients)
                added = add(estimand.on_coefficients, estimate.spline[0].functionals(smooth).T)
                estimand = estimand._replace(on_coefficients=added)
        return _Block(estimand, known, values)


def _pooled(
    each: list[_Predictions], rows: Indices, undersmoothed: bool, se: ErrorKind
) -> tuple[Floats, Uncertainty]:
    blocks, found = [one.at(rows, undersmoothed, True) for one in each], []
    for one, block in zip(each, blocks, strict=True):
        inference, cohort = one.contents.inference, one.contents.cohort
        linear = inference.uncertainty(undersmoothed, cohort, block.estimand, se)
        found.append(Linearised(linear, block.known.copy))
    values = [block.values for block in blocks]
    return np.mean(values, axis=0), rubin.pooled(found, values)


def role_column(table: Table, role: str, given: Any, fitted_column: Hashable | None) -> pd.Series:
    if given is None and fitted_column is None:
        raise InputError(f"The fit was given its {role} as values, so pass {role}= here too.")
    return table.column_or_values(fitted_column if given is None else given, role)
