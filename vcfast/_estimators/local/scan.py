"""Estimating the cross-validation scores of many windows from a sample of the rows.

A broken line through a fit's values at some knots has nearly the fit's residuals, and its sum of
squares over all the rows follows from moments that are found once. The sample is then needed only
for the small difference between that sum and the score, and so has little noise.
"""

import math
from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._estimators.local.estimate import LocalEstimate
from vcfast._estimators.local.smoother import Smoother
from vcfast._estimators.local.window import Windows
from vcfast._support.types import Floats

# Adjacent rows share most of their work, so the sample is in runs, and in at least so many.
RUN_LENGTHS, LEAST_RUNS = (8, 32), 256
MOST_SPANS = 512
MOST_MOMENTS = 2**22
LEAST_SPANS_PER_BANDWIDTH = 4
# Moments lose a sum of squares that is under this share of the response's own.
LEAST_UNEXPLAINED = 1e-8


class Scanned(NamedTuple):
    loss: float
    shares: Floats  # of the loss, that each run of the sample adds; they show its noise


class BrokenLines:
    """The moments of the rows between knots at quantiles of the times."""

    def __init__(self, smoother: Smoother) -> None:
        cohort, self._times = smoother.cohort, smoother.order.times
        n_rows, n_columns = cohort.n_rows, len(cohort.rows.columns)
        fitting = MOST_MOMENTS // int(np.prod(kernels.moment_shape(1, n_columns, 1)))
        ranks = np.linspace(0, n_rows - 1, min(MOST_SPANS, fitting) + 1).astype(np.int64)
        self.knots = np.unique(self._times[ranks])
        moments = kernels.accumulate(cohort.rows, self.knots, 1, cohort.threads)[0, ..., :3]
        self._pairs = np.triu_indices(n_columns)
        self._moments = moments.T * np.where(np.equal(*self._pairs), 1, 2)[:, None]
        self.least_squares = LEAST_UNEXPLAINED * self._moments[:, -1].sum()

    def sum_of_squares(self, factors: Floats) -> float:
        """Of the columns times broken lines with these values, as [column][knot]."""
        first, second = (factors[columns] for columns in self._pairs)
        products = (
            first[:, :-1] * second[:, :-1],
            first[:, :-1] * second[:, 1:] + first[:, 1:] * second[:, :-1],
            first[:, 1:] * second[:, 1:],
        )
        return float(np.sum(products * self._moments))

    def follow(self, windows: Windows) -> bool:
        """Whether every window holds many rows, so that no few that a sample lacks can count."""
        least = LEAST_SPANS_PER_BANDWIDTH * np.diff(self.knots)
        return all((one.bandwidths(self._times, self.knots[1:]) > least).all() for one in windows)


class Scan:
    def __init__(self, smoother: Smoother, lines: BrokenLines, n_scanned: int) -> None:
        cohort, order = smoother.cohort, smoother.order
        self.lines, self._n_rows = lines, cohort.n_rows
        self._run = run = RUN_LENGTHS[n_scanned >= LEAST_RUNS * RUN_LENGTHS[1]]
        starts = np.linspace(0, cohort.n_rows - run, max(n_scanned // run, 2)).astype(np.int64)
        self._rows = rows = (starts[:, None] + np.arange(run)).ravel()
        self._times = order.times[rows]
        self._weights = smoother.weights[rows] * cohort.n_rows / len(rows)
        self._values = kernels.gather(cohort.rows.columns, order.by_time[rows], cohort.threads).T

    def score(self, estimate: LocalEstimate) -> Scanned:
        """The loss is infinite if a window is singular."""
        squares = estimate.scored_residuals(self._rows) ** 2
        knots = self.lines.knots
        # What multiplies each column, the response last, to give the broken lines' residuals.
        factors = np.vstack([-estimate.all_curves(knots), np.ones(len(knots))])
        known = self.lines.sum_of_squares(factors)
        at_rows = [np.interp(self._times, knots, one) for one in factors]
        excess = self._weights * (squares - (at_rows * self._values).sum(axis=0) ** 2)
        # The difference can also swamp the sum, where a few knots have wild values.
        if known < self.lines.least_squares or excess.sum() < -known / 2:
            known, excess = 0.0, self._weights * squares
        loss = known + float(excess.sum())
        shares = excess.reshape(-1, self._run).sum(axis=1) / (loss or 1)
        return Scanned(math.inf if math.isnan(loss) else loss, shares)

    def noise(self, shares: Floats) -> float:
        """The standard error of the rows times the log of a loss, or of a ratio of two."""
        unsampled = max(1 - len(self._rows) / self._n_rows, 0)
        return self._n_rows * math.sqrt(unsampled * len(shares) * shares.var())
