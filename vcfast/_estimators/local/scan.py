"""Estimating the cross-validation scores of many windows from a sample of the rows.

A broken line through a fit's values at some knots has nearly the fit's residuals, and its sum of
squares over all the rows follows from moments that are found once. The sample is then needed only
for the small difference between that sum and the score, and so has little noise.
"""

from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._estimators.local.estimate import LocalEstimate
from vcfast._estimators.local.smoother import Smoother
from vcfast._estimators.local.window import Windows
from vcfast._support.types import Floats

RUN = 8  # adjacent rows share most of their work
MOST_SPANS = 1024
MOST_MOMENTS = 2**22
LEAST_SPANS_PER_BANDWIDTH = 4
# Moments lose a sum of squares that is under this share of the response's own.
LEAST_UNEXPLAINED = 1e-8


class Scanned(NamedTuple):
    loss: float
    shares: Floats  # of the loss, that each run of the sample adds; they show its noise


class Scan:
    def __init__(self, smoother: Smoother, n_scanned: int) -> None:
        cohort, order = smoother.cohort, smoother.order
        n_rows, columns = cohort.n_rows, cohort.rows.columns
        runs = np.linspace(0, n_rows - RUN, max(n_scanned // RUN, 2)).astype(np.int64)
        self._rows = (runs[:, None] + np.arange(RUN)).ravel()
        self._weights = smoother.weights[self._rows] * n_rows / len(self._rows)
        self._values = kernels.gather(columns, order.by_time[self._rows], cohort.threads).T

        self._times = order.times
        fitting = MOST_MOMENTS // int(np.prod(kernels.moment_shape(1, len(columns), 1)))
        n_spans = min(MOST_SPANS, fitting, n_rows // RUN)
        self._knots = np.unique(order.times[np.linspace(0, n_rows - 1, n_spans + 1).astype(int)])
        moments = kernels.accumulate(cohort.rows, self._knots, 1, cohort.threads)[0, ..., :3]
        self._pairs = np.triu_indices(len(columns))
        self._moments = moments.T * np.where(np.equal(*self._pairs), 1, 2)[:, None]

    def score(self, estimate: LocalEstimate) -> Scanned:
        """The loss is NaN if a window is singular."""
        squares = estimate.scored_residuals(self._rows) ** 2
        # What multiplies each column, the response last, to give the broken line's residuals.
        factors = np.vstack([-estimate.all_curves(self._knots), np.ones(len(self._knots))])
        first, second = (factors[columns] for columns in self._pairs)
        products = (
            first[:, :-1] * second[:, :-1],
            first[:, :-1] * second[:, 1:] + first[:, 1:] * second[:, :-1],
            first[:, 1:] * second[:, 1:],
        )
        known = float(np.sum(products * self._moments))
        at_rows = [np.interp(self._times[self._rows], self._knots, one) for one in factors]
        excess = self._weights * (squares - (at_rows * self._values).sum(axis=0) ** 2)
        # The difference can also swamp the sum, where a few knots have wild values.
        if known < LEAST_UNEXPLAINED * self._moments[:, -1].sum() or excess.sum() < -known / 2:
            known, excess = 0.0, self._weights * squares
        loss = known + float(excess.sum())
        return Scanned(loss, excess.reshape(-1, RUN).sum(axis=1) / (loss or 1))

    def noise(self, shares: Floats) -> float:
        """The standard error of the rows times the log of a loss, or of a ratio of two."""
        unsampled = max(1 - len(self._rows) / len(self._times), 0)
        return len(self._times) * float(np.sqrt(unsampled * len(shares) * shares.var()))

    def follows(self, windows: Windows) -> bool:
        """Whether every window holds many rows, so that no few that the sample lacks can count."""
        least = LEAST_SPANS_PER_BANDWIDTH * np.diff(self._knots)
        return all((one.bandwidths(self._times, self._knots[1:]) > least).all() for one in windows)
