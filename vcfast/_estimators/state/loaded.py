"""A loaded estimate, which answers from the tables that were saved."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._data.store import ABSENT
from vcfast._estimators.contract import Estimand, Kind
from vcfast._estimators.lone import lone_message, terms_rest_on
from vcfast._estimators.state.tables import Document, ErrorTable, Grid, MomentTable, array_of
from vcfast._support.errors import CorrelationError, IdentificationError, InputError, warn
from vcfast._support.types import Floats, Mask
from vcfast._variance.kinds import is_deleted

BLOCK_TIMES = 128

_Table = TypeVar("_Table", MomentTable, ErrorTable)


def _table_for(tables: Iterable[_Table], estimand: Estimand) -> _Table:
    used, found = set(np.flatnonzero(estimand.weights.any(axis=0)).tolist()), False
    for table in tables:
        inside = (estimand.times >= table.grid.edges[0]) & (estimand.times <= table.grid.edges[-1])
        found |= used <= set(table.terms)
        if used <= set(table.terms) and table.derivative == estimand.derivative and inside.all():
            return table
    what = "derivative or extrapolation" if found else "combination of terms"
    raise ABSENT.refusal(f"The uncertainty of this {what}")


class LoadedEstimate:
    def __init__(self, document: Document, cohort: Cohort) -> None:
        n_terms = len(cohort.terms.names)
        self._range = cohort.time_range
        self.error_kinds = tuple(map(str, document["error_kinds"]))
        self.edf = array_of(document["edf"], n_terms)
        self._score = document["cv_score"]
        self._can_leave_out = bool(document["can_leave_out"])
        self._moments = [MomentTable.read(table) for table in document["moments"]]
        self._errors = {
            kind: [ErrorTable.read(table) for table in tables]
            for kind, tables in document["tabulated_errors"].items()
        }
        n_parameters = self._read_curves(document, n_terms)
        self.lone_note = self._lone_directions = None
        if lone := document.get("lone"):
            self._lone_directions = array_of(lone["directions"], n_parameters, None)
            self.lone_note = lone_message(
                [cohort.terms.names[term] for term in lone["terms"]], (), cohort.unit
            )

    def _read_curves(self, state: Document, n_terms: int) -> int:
        """Returns how many parameters a lone subject's directions have."""
        self._grid = Grid(Grid.read(state["grid"]).edges)
        self._curves = array_of(state["curves"], None, len(self._grid.edges), n_terms)
        return n_terms

    def values(self, estimand: Estimand) -> Floats:
        degree, inside = len(self._curves) - 1, np.clip(estimand.times, *self._range)
        if estimand.derivative > degree:
            raise InputError(
                f"A local polynomial of degree {degree} does not estimate derivative "
                f"{estimand.derivative}."
            )
        curves = self._grid.at(self._curves[estimand.derivative], inside)
        beyond = estimand.times - inside
        if beyond.any() and estimand.derivative == 0 < degree:
            curves += beyond[:, None] * self._grid.at(self._curves[1], inside)
        curves[(beyond != 0) & (estimand.derivative > 1)] = 0
        if (by_time := estimand.by_time) is not None:
            return np.where(by_time != 0, by_time * curves, 0).sum(axis=1)
        sums = [curves[:, row != 0] @ row[row != 0] for row in estimand.weights]
        return np.concatenate(sums or [[]])

    def variance(self, estimand: Estimand, kind: Kind) -> Floats:
        curves = (estimand._replace(weights=row[None]) for row in estimand.weights)
        parts = (part for curve in curves for part in curve.in_blocks(BLOCK_TIMES))
        variance = np.concatenate([[], *(np.diag(self.covariance(part, kind)) for part in parts)])
        if kind == "covariance" and variance.min() < -1e-9 * variance.max():
            raise CorrelationError("The covariance surface gives a negative variance here.")
        return np.maximum(variance, 0)

    def covariance(self, estimand: Estimand, kind: Kind) -> Floats:
        if is_deleted(kind):
            self._require_leaving_out()
        covariance = self._covariance(estimand, kind)
        if is_deleted(kind) and self._lone_directions is not None:
            undefined = self._rests_on(self._lone_directions, estimand)
            covariance[undefined] = covariance[:, undefined] = np.nan
        return covariance

    def _covariance(self, estimand: Estimand, kind: Kind) -> Floats:
        if kind not in self._errors:
            name = f" {kind!r}" if isinstance(kind, str) else " from a given surface"
            raise ABSENT.refusal(f"The standard error{name}")
        if estimand.on_coefficients is not None:
            raise ABSENT.refusal("The uncertainty of a smooth() term together with the curves")
        return _table_for(self._errors[kind], estimand).covariance(estimand)

    def _rests_on(self, directions: Floats, estimand: Estimand) -> Mask:
        return terms_rest_on(directions, estimand)

    def concentrations(self, estimand: Estimand) -> Floats:
        self._require_leaving_out()
        if estimand.by_time is not None:
            return _table_for(self._moments, estimand).concentrations_of(estimand)
        found = []
        for weights in estimand.weights:
            table = _table_for(self._moments, estimand._replace(weights=weights[None]))
            found.append(table.concentrations(weights, estimand.times))
        return np.concatenate(found)

    def cv_score(self) -> float:
        if self._score is None:
            raise _essential()
        if np.isnan(self._score):
            warn("The CV score is NaN, since some windows are empty or singular.")
        return float(self._score)

    def _require_leaving_out(self) -> None:
        if not self._can_leave_out:
            raise _essential()


def _essential() -> IdentificationError:
    return IdentificationError(
        "Some subject alone determines part of the fit, so leaving out a subject, as "
        "cross-validation and the jackknife do, is undefined."
    )
