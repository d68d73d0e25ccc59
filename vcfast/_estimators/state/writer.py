"""Tabulating an estimate, so that it can answer without the rows."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._data.timeline import TimeCounts
from vcfast._estimators.contract import GRID_POINTS, Estimand
from vcfast._estimators.shapes import MOST_TOGETHER
from vcfast._estimators.state.tables import Document, Grid, Quartics, packed
from vcfast._support.errors import IdentificationError, InputError
from vcfast._support.types import Floats
from vcfast._variance.kinds import ROBUST_KINDS, is_deleted

if TYPE_CHECKING:
    from vcfast._estimators.estimate import RowEstimate

MOST_MOMENTS = 2**22
# The tables have this many steps for each of the default grid's.
CURVE_STEPS, ERROR_STEPS, ERROR_STEPS_FOR_MANY = 100, 10, 4
MANY_SUBJECTS = 5000
# The times of a schedule are tabulated too, but none that could single out a subject.
MOST_VISIT_TIMES, LEAST_VISITS = 1000, 10
BLOCK_DOUBLES = 2**21


class TableWriter:
    """Joins values on fine grids by straight lines, which suits any estimate.

    `times` are to be answered exactly, beside the default grid, and so are the derivatives up to
    `degree`.
    """

    _own_kinds: tuple[str, ...] = ()  # of standard error, saved beside the robust ones

    def __init__(
        self, estimate: "RowEstimate", cohort: Cohort, times: Floats, degree: int = 0
    ) -> None:
        self._estimate = estimate
        self._cohort = cohort
        self._times = times
        self._degree = degree

    def document(self, gives_limits: bool) -> Document:
        """An estimate whose curves give no limits needs no degrees of freedom for them."""
        estimate = self._estimate
        document: Document = {
            "error_kinds": estimate.error_kinds, "edf": estimate.edf, "cv_score": None,
            "can_leave_out": True, "lone": estimate.lone and estimate.lone.document(),
            "moments": [], "tabulated_errors": {}, **self._curves(),
        }  # fmt: skip
        cohort = self._cohort
        is_simple = not (cohort.clustering or cohort.strata or cohort.period)
        for kind in (*ROBUST_KINDS, *(k for k in self._own_kinds if is_simple or k == "model")):
            try:
                self._add_errors(document, kind)
            except InputError as error:  # the loaded fit then lacks this kind
                if kind in ROBUST_KINDS and not isinstance(error, IdentificationError):
                    raise
                document["can_leave_out"] &= not is_deleted(kind)
        if document["can_leave_out"]:
            document["moments"] = self._all_moments(gives_limits)
        with suppress(IdentificationError):
            document["cv_score"] = estimate.cv_score()
        return document

    def _curves(self) -> Document:
        grid = self._polyline(self._cohort, CURVE_STEPS)
        terms = np.eye(len(self._cohort.terms.names))
        curves = [
            self._estimate.values(Estimand(terms, grid.edges, order)).reshape(len(terms), -1).T
            for order in range(self._degree + 1)
        ]
        return {"grid": grid._asdict(), "curves": np.array(curves)}

    def _add_errors(self, document: Document, kind: str) -> None:
        document["tabulated_errors"][kind] = [self._errors(own, kind) for own in self._groups()]

    def _influence_derivatives(self) -> range:
        return range(1)

    def _groups(self) -> list[list[int]]:
        terms, units = self._cohort.terms, self._cohort.units
        in_time = [term for term in range(len(terms.names)) if not terms.smooth[term]]
        n_nodes = len(self._grid(in_time, 0, 4).times)
        if len(in_time) <= MOST_TOGETHER and n_nodes * len(in_time) ** 4 <= 4 * MOST_MOMENTS:
            return [in_time, *([term] for term in terms.smooths)]
        return [np.flatnonzero(row).tolist() for row in units.mixing]

    def _grid(self, terms: list[int], derivative: int, power: int) -> Grid:
        """For a sum over subjects of this power of their influences on the terms."""
        axis = self._cohort.along(terms[0])
        if all(self._cohort.terms.constant[term] for term in terms):
            return Grid(np.array(axis.time_range), 1)
        return self._curve_grid(terms, derivative, power)

    def _curve_grid(self, terms: list[int], derivative: int, power: int) -> Grid:
        many = self._cohort.n_subjects > MANY_SUBJECTS
        steps = ERROR_STEPS_FOR_MANY if many else ERROR_STEPS
        return self._polyline(self._cohort.along(terms[0]), steps)

    def _polyline(self, axis: Cohort, steps: int) -> Grid:
        default = np.linspace(*axis.time_range, GRID_POINTS)
        between = default[:-1, None] + np.diff(default)[:, None] * np.arange(steps) / steps
        visits = np.empty(0)
        if steps > 1 and axis.distinct_times(MOST_VISIT_TIMES) is not None:
            times, counts = axis.reduce(TimeCounts.of, TimeCounts.merged)
            visits = times[counts >= LEAST_VISITS]
        asked = self._times if axis.time_range == self._cohort.time_range else ()
        return Grid(np.unique(np.r_[default, between.ravel(), asked, visits]))

    def _errors(self, terms: list[int], kind: str) -> Document:
        weights = np.eye(len(self._cohort.terms.names))[terms]
        grid, coarse = self._grid(terms, 0, 2), self._polyline(self._cohort.along(terms[0]), 1)
        variances = self._estimate.variance(Estimand(weights, grid.times), kind)
        covariance = np.nan_to_num(self._estimate.covariance(Estimand(weights, coarse.edges), kind))
        scales = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
        return {
            "terms": terms, "grid": grid._asdict(), "coarse": coarse._asdict(),
            "variances": variances.reshape(len(terms), -1).T,
            "correlations": packed(covariance / np.outer(scales, scales)),
        }  # fmt: skip

    def _all_moments(self, gives_limits: bool) -> list[Document]:
        if not gives_limits:
            rows = self._cohort.units.mixing[self._cohort.terms.constants]
            return [self._moments(np.flatnonzero(row).tolist(), 0) for row in rows]
        orders = self._influence_derivatives()
        return [self._moments(terms, order) for terms in self._groups() for order in orders]

    def _moments(self, terms: list[int], derivative: int) -> Document:
        weights = np.eye(len(self._cohort.terms.names))[terms]
        grid = self._grid(terms, derivative, 4)
        step, parts = max(BLOCK_DOUBLES // (1000 * len(terms) ** 2), 2), []
        for times in np.array_split(grid.times, max(len(grid.times) // step, 1)):
            influences = self._estimate.influences(Estimand(weights, times, derivative))
            changes = influences.changes.reshape(len(terms), len(times), -1).swapaxes(0, 1)
            parts.append(Quartics.of(changes, influences.counts))
        sums = Quartics(*map(np.concatenate, zip(*parts, strict=True))).document()
        return {"terms": terms, "derivative": derivative, "grid": grid._asdict(), **sums}
