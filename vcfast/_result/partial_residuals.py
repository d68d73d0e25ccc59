"""Each row's own evidence on a curve, to be drawn around it."""

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Estimand
from vcfast._estimators.estimate import RowEstimate
from vcfast._families.base import Family
from vcfast._families.links import to_means
from vcfast._support.types import Floats

MOST_POINTS = 3000
ROWS_PER_TERM, MOST_BINS = 30, 20


class PartialResiduals:
    """A curve's value, plus what a row would add to it in a regression of the working residuals on
    the covariates at similar times. So they average out to that unsmoothed regression, as scaled
    Schoenfeld residuals do. For a lone intercept or a smooth they are the usual partial residuals.
    """

    def __init__(self, cohort: Cohort, estimate: RowEstimate, family: Family) -> None:
        self._cohort, self._estimate = cohort, estimate
        self._batch = batch = cohort.memory("A plot of partial residuals").batch
        residuals = estimate.residuals() / cohort.units.response_scale
        means = batch.observed - residuals
        slopes = to_means(family.link, family._link.forward(means))[1]
        prior = 1 if batch.prior_weights is None else batch.prior_weights
        with np.errstate(divide="ignore", invalid="ignore"):
            self._working, self._weights = (
                residuals / slopes,
                prior * slopes**2 / family._variance(means),
            )
        self._known = np.flatnonzero(np.isfinite(self._working) & np.isfinite(self._weights))
        self._shown = self._known[:: -(-len(self._known) // MOST_POINTS)]

    def of(self, term: int) -> tuple[Floats, Floats]:
        """The times, or a smooth's own variable, and the heights."""
        cohort, units = self._cohort, self._cohort.units
        times = cohort.along(term).times[self._shown]
        curve = self._estimate.values(Estimand(units.mixing[[term]], times)) + units.offset[term]
        if not cohort.terms.smooth[term]:
            return times, curve + self._changes(term)[self._shown]
        by = self._batch.values(self._batch.rows.columns[term]) / units.covariate_scales[term]
        added, informs = self._working * by / np.mean(by[by != 0] ** 2), by[self._shown] != 0
        return times[informs], (curve + added[self._shown])[informs]

    def _changes(self, term: int) -> Floats:
        batch, curves, units = self._batch, self._cohort.terms.curves, self._cohort.units
        columns = [batch.values(batch.rows.columns[index]) for index in curves]
        weights, changes = units.mixing[term, curves] * units.response_scale, np.zeros(batch.n_rows)
        count = np.clip(len(self._known) // (ROWS_PER_TERM * len(curves)), 1, MOST_BINS)
        times = batch.times[self._known]
        bins = np.searchsorted(np.quantile(times, np.arange(1, count) / count), times)
        for rows in (self._known[bins == number] for number in np.unique(bins)):
            x = np.column_stack([column[rows] for column in columns])
            weighted = x * self._weights[rows, None]
            direction = np.linalg.pinv(weighted.T @ x / len(rows), hermitian=True) @ weights
            changes[rows] = weighted @ direction * self._working[rows]
        return changes
