"""Estimating a working correlation from Pearson residuals.

Exchangeable, ar1 and unstructured correlations are fitted by least squares to the products of all
pairs of a subject's residuals, over the dispersion, as in geepack. That estimates the noise of the
serial structure badly, and too little noise does harm, so it is fitted by normal likelihood. All
take time linear in the rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vcfast._blas import serial_blas
from vcfast._core import Column, Correlation, Rows, kernels
from vcfast._core.structures import PairSums
from vcfast._errors import CorrelationError, InputError, listed
from vcfast._gee.correlation import (
    AR1,
    LEAST_EIGENVALUE,
    Exchangeable,
    Serial,
    Unstructured,
    WorkingCorrelation,
    least_eigenvalue,
    require_distinct_times,
    require_exchangeable,
    visit_times,
)
from vcfast._input.cohort import Cohort
from vcfast._types import Floats

# The estimated serial structure keeps this share of noise, and so stays invertible.
LEAST_NOISE = 1e-3
# It is fitted to about this many rows at most, which pin down its three parameters well enough.
MOST_SERIAL_ROWS = 100_000
BLOCK_SUBJECTS = 2**14


class Residuals(NamedTuple):
    cohort: Cohort
    values: Floats
    root_weights: Column
    dispersion: float

    @classmethod
    def of(cls, cohort: Cohort, values: Floats, weights: Floats | None) -> "Residuals":
        if cohort.n_rows == cohort.n_subjects:
            raise InputError("No subject has two rows, so no correlation can be estimated.")
        dispersion = float(np.average(values**2, weights=weights))
        if not dispersion > 0:
            raise CorrelationError("The fit is perfect, so no correlation can be estimated.")
        return cls(
            cohort, values, Column(None if weights is None else np.sqrt(weights)), dispersion
        )

    def pair_sums(self, decay: float) -> PairSums:
        rows, values = self.cohort.rows, Column(self.values, 0.0, self.dispersion**-0.5)
        return kernels.sum_pairs(
            rows.starts, rows.time, self.root_weights, values, decay, self.cohort.threads
        )


def exchangeable(residuals: Residuals, previous: Any) -> WorkingCorrelation:
    sums = residuals.pair_sums(0.0)
    require_exchangeable(sums.zc / sums.c, residuals.cohort, "The estimated")
    return Exchangeable(sums.zc / sums.c)


def ar1(residuals: Residuals, previous: AR1 | None) -> WorkingCorrelation:
    def misfit(decay: float) -> tuple[float, float]:
        sums = residuals.pair_sums(decay)
        return sums.cc - 2 * sums.zc, sums.dzc - sums.dcc

    cohort = residuals.cohort
    require_distinct_times(cohort, "ar1")
    slowest = 1e-4 / np.ptp(cohort.time_range)
    start = -math.log(previous.rho) / previous.lag if previous and previous.rho else None
    decay = _best_decay(misfit, slowest, _fastest_decay(cohort), start)
    if decay <= slowest:
        raise CorrelationError(
            "The estimated ar1 correlation is 1 or more, which is not positive definite. Use "
            "correlation='exchangeable' or 'serial'."
        )
    lag = 1.0 if 1e-4 < decay < 100 else 10.0 ** round(-math.log10(decay))
    return AR1(math.exp(-decay * lag), lag)


def serial(residuals: Residuals, previous: Serial | None) -> WorkingCorrelation:
    from scipy.optimize import minimize

    cohort, roots = residuals.cohort, residuals.root_weights.values
    weight = Column(None if roots is None else roots**2 / np.mean(roots**2))
    rows = Rows(cohort.rows.starts, cohort.rows.time, weight, False, (Column(residuals.values),))
    if cohort.n_rows > MOST_SERIAL_ROWS:
        count = max(cohort.n_subjects * MOST_SERIAL_ROWS // cohort.n_rows, 100)
        rows = cohort.working(rows, 0.0).select(cohort.canonical_order[:count])
    total = float(rows.starts[-1] if rows.weight.values is None else rows.weight.values.sum())
    span = np.ptp(cohort.time_range)

    def correlation(point: Floats) -> Correlation:
        """From the log of the noise, the intercept's part of the rest, and the log of the decay."""
        noise, part = math.exp(point[0]), float(point[1])
        return Correlation(
            noise, (1 - noise) * part, (1 - noise) * (1 - part), math.exp(point[2]) / span
        )

    def misfit(point: Floats) -> float:
        log_variances, squares = kernels.sum_innovations(
            rows._replace(correlation=correlation(point))
        )
        return math.log(squares / total / residuals.dispersion) + log_variances / total

    bounds = np.array(
        [[math.log(LEAST_NOISE), 0], [0, 1], np.log([0.1, _fastest_decay(cohort) * span])]
    )
    if previous is None:
        start = min(
            (np.array([-1, 0.4, decay]) for decay in np.linspace(bounds[2, 0], bounds[2, 1], 8)),
            key=misfit,
        )
    else:
        shared = previous.intercept + previous.serial
        noise, part = previous.noise / (previous.noise + shared), previous.intercept / (shared or 1)
        start = np.array([math.log(noise), part, math.log(previous.decay * span)])
    descend: Callable[..., Any] = serial_blas(minimize)
    options = {"ftol": 1e-14, "gtol": 1e-7}
    best = descend(
        misfit,
        start.clip(*bounds.T),
        method="L-BFGS-B",
        jac="3-point",
        bounds=bounds,
        options=options,
    )
    noise, intercept, share, decay, *_ = correlation(best.x)
    squares = kernels.sum_innovations(rows._replace(correlation=correlation(best.x)))[1]
    variance = squares / total / cohort.units.response_scale**2
    return Serial(
        noise=variance * noise,
        intercept=variance * intercept,
        serial=variance * share,
        decay=float(decay),
    )


def _fastest_decay(cohort: Cohort) -> float:
    """One that leaves nothing over a tenth of the average gap between visits."""
    return float(200 * cohort.n_rows / cohort.n_subjects / np.ptp(cohort.time_range))


def _best_decay(
    misfit: Callable[[float], tuple[float, float]],
    slowest: float,
    fastest: float,
    near: float | None,
) -> float:
    """Minimise a misfit that also returns a multiple of its slope, if possible `near` a decay."""
    from scipy.optimize import brentq

    def root_between(low: float, high: float) -> float | None:
        if not misfit(low)[1] < 0 < misfit(high)[1]:
            return None
        return float(
            brentq(lambda decay: misfit(decay)[1], low, high, xtol=1e-13 * low, rtol=1e-12)
        )

    if near and (root := root_between(max(near / 1.2, slowest), min(near * 1.2, fastest))):
        return root
    grid = np.geomspace(slowest, fastest, 2 + int(1.5 * math.log(fastest / slowest))).tolist()
    best = int(np.argmin([misfit(decay)[0] for decay in grid]))
    return root_between(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]) or grid[best]


def unstructured(residuals: Residuals, previous: Any) -> WorkingCorrelation:
    cohort, roots = residuals.cohort, residuals.root_weights.values
    times = visit_times(cohort)
    products, pairs = np.zeros((2, len(times), len(times)))
    for first in range(0, cohort.n_subjects, BLOCK_SUBJECTS):
        starts = cohort.rows.starts[first : first + BLOCK_SUBJECTS + 1]
        rows = slice(starts[0], starts[-1])
        cells = (
            np.repeat(np.arange(len(starts) - 1), np.diff(starts)),
            np.searchsorted(times, cohort.times[rows]),
        )
        present, values = np.zeros((2, len(starts) - 1, len(times)))
        present[cells] = 1 if roots is None else roots[rows]
        values[cells] = present[cells] * residuals.values[rows]
        products += values.T @ values
        pairs += present.T @ present
    if not pairs.all():
        never = cohort.timescale.decode(times[np.argwhere(pairs == 0)[0]])
        raise CorrelationError(
            f"No subject has rows at both of the times {listed(never)}, so an unstructured "
            "correlation cannot be estimated. Use correlation='serial'."
        )
    matrix = products / pairs / residuals.dispersion
    np.fill_diagonal(matrix, 1)
    if (least := least_eigenvalue(matrix)) < LEAST_EIGENVALUE:
        raise CorrelationError(
            f"The estimated unstructured correlation is not positive definite (least eigenvalue "
            f"{least:.3g}). Use correlation='serial', which has fewer parameters."
        )
    return Unstructured(matrix, cohort.timescale.decode(times))


ESTIMATORS: dict[str, Callable[[Residuals, Any], WorkingCorrelation]] = {
    "exchangeable": exchangeable,
    "ar1": ar1,
    "serial": serial,
    "unstructured": unstructured,
}
