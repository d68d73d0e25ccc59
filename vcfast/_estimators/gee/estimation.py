"""Estimating a working correlation from Pearson residuals.

Exchangeable, ar1 and unstructured correlations are fitted by least squares to the products of all
pairs of a subject's residuals, over the dispersion, as in geepack. Nothing keeps such an estimate
positive definite, so each has a repair. Least squares also estimates the noise of the serial
structure badly, and too little noise does harm, so that is fitted by normal likelihood. All take
time linear in the rows.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vcfast._core import Column, Rows, kernels
from vcfast._core.structures import PairSums
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._estimators.gee.correlation import (
    AR1,
    Exchangeable,
    Serial,
    Unstructured,
    WorkingCorrelation,
    is_exchangeable,
    require_distinct_times,
    visit_times,
)
from vcfast._estimators.gee.likelihood import MOST_ROWS, Likelihood
from vcfast._estimators.gee.residuals import (
    fastest_decay,
    find_dispersion,
    first_subjects,
    root_weights,
    sum_squares,
)
from vcfast._estimators.gee.surface import CovarianceSurface
from vcfast._estimators.gee.unstructured import VisitMoments
from vcfast._estimators.mixed.estimation import MOST_CHOSEN, MixedEstimator, cautious_size
from vcfast._estimators.mixed.model import Mixed
from vcfast._estimators.spline.surface import estimate_surface
from vcfast._support.types import Floats

UNSETTLED = "The estimated working correlation did not settle, so it was held at its last value."
NO_PAIRS = "No subject has two rows, so the working correlation is independence."
SECANT_STEP, MOST_SECANTS = 1e-4, 6

_Misfits = Callable[[Sequence[float]], list[tuple[float, float]]]


class Estimated(NamedTuple):
    """A repaired estimate is final. Iterating it would let it absorb the curves' own misfit."""

    correlation: WorkingCorrelation
    repair: str | None = None  # the note that tells of it


def _batch_pair_sums(decays: Sequence[float], batch: Batch) -> tuple[Floats, Floats]:
    rows, roots = batch.rows, Column(root_weights(batch))
    columns = rows.starts, rows.time, roots, rows.columns[0]
    sums = [kernels.sum_pairs(*columns, decay, batch.threads) for decay in decays]
    return np.array(sums), sum_squares(batch)


def _pair_sums(residuals: Cohort, decays: Sequence[float]) -> list[PairSums]:
    """At each decay, with the products over the dispersion."""
    sums, squares = residuals.reduce(partial(_batch_pair_sums, decays))
    sums[:, :2] /= find_dispersion(residuals, squares)
    return [PairSums(*row) for row in sums.tolist()]


def exchangeable(cohort: Cohort, previous: Any) -> Estimated:
    (sums,) = _pair_sums(cohort, [0.0])
    alpha = sums.zc / sums.c
    if is_exchangeable(alpha, cohort):
        return Estimated(Exchangeable(alpha))
    return Estimated(
        Likelihood(cohort).exchangeable(),
        f"The moment estimate of the exchangeable correlation, {alpha:.4g}, was not positive "
        "definite, so it was estimated by normal likelihood instead.",
    )


def ar1(cohort: Cohort, previous: AR1 | None) -> Estimated:
    known: dict[float, tuple[float, float]] = {}

    def misfits(decays: Sequence[float]) -> list[tuple[float, float]]:
        if new := [decay for decay in decays if decay not in known]:
            for decay, sums in zip(new, _pair_sums(cohort, new), strict=True):
                known[decay] = _misfit(sums)
        return [known[decay] for decay in decays]

    require_distinct_times(cohort, "ar1")
    slowest = 1e-4 / np.ptp(cohort.time_range)
    start = -math.log(previous.rho) / previous.lag if previous and previous.rho else None
    fastest, is_large = fastest_decay(cohort), cohort.n_rows > 2 * MOST_ROWS
    if is_large and start is None:
        sample = first_subjects(cohort, max(cohort.n_subjects * MOST_ROWS // cohort.n_rows, 100))
        on_sample = partial(_sample_misfits, sample, cohort.threads)
        start = _best_decay(on_sample, slowest, fastest, None, 1e-3)
    decay = _by_secants(misfits, slowest, fastest, start) if is_large and start else None
    decay = decay or _best_decay(misfits, slowest, fastest, start, 1e-5 if is_large else 1e-12)
    if decay > slowest:
        return Estimated(_ar1_with(decay))
    return Estimated(
        _ar1_with(Likelihood(cohort).ar1_decay(slowest)),
        "The least-squares estimate of the ar1 correlation reached 1, so it was estimated by "
        "normal likelihood instead.",
    )


def _misfit(sums: PairSums, dispersion: float = 1.0) -> tuple[float, float]:
    return sums.cc - 2 * sums.zc / dispersion, sums.dzc / dispersion - sums.dcc


def _sample_misfits(
    sample: Rows, threads: int, decays: Sequence[float]
) -> list[tuple[float, float]]:
    values, weights = sample.columns[0], sample.weight.values
    dispersion = float(np.average(np.square(np.asarray(values.values)), weights=weights)) or 1.0
    columns = sample.time, Column(None if weights is None else np.sqrt(weights)), values
    sums = (kernels.sum_pairs(sample.starts, *columns, decay, threads) for decay in decays)
    return [_misfit(one, dispersion) for one in sums]


def _ar1_with(decay: float) -> AR1:
    lag = 1.0 if 1e-4 < decay < 100 else 10.0 ** round(-math.log10(decay))
    return AR1(math.exp(-decay * lag), lag)


def _by_secants(misfits: _Misfits, slowest: float, fastest: float, near: float) -> float | None:
    """The minimum in fewer passes than a bracket takes, if it is close to this decay."""
    decays = [near * (1 + SECANT_STEP), near]
    for _ in range(MOST_SECANTS):
        (_, earlier), (_, slope) = misfits(decays[-2:])
        if not (bend := (slope - earlier) / (decays[-1] - decays[-2])) > 0:
            return None
        decays.append(decays[-1] - slope / bend)
        if not max(near / 1.2, slowest) < decays[-1] < min(near * 1.2, fastest):
            return None
        # The error is about the product of the distances to the two decays before.
        if abs((decays[-1] - decays[-2]) * (decays[-1] - decays[-3])) < 3e-6 * near**2:
            return decays[-1]
    return None


def _best_decay(
    misfits: _Misfits, slowest: float, fastest: float, near: float | None, tolerance: float
) -> float:
    """Minimise a misfit that also returns a multiple of its slope, if possible `near` a decay."""
    from scipy.optimize import brentq

    def root_between(low: float, high: float) -> float | None:
        (_, falling), (_, rising) = misfits([low, high])
        if not falling < 0 < rising:
            return None
        return float(
            brentq(
                lambda decay: misfits([decay])[0][1], low, high, xtol=1e-13 * low, rtol=tolerance
            )
        )

    if near and (root := root_between(max(near / 1.2, slowest), min(near * 1.2, fastest))):
        return root
    grid = np.geomspace(slowest, fastest, 2 + int(1.5 * math.log(fastest / slowest))).tolist()
    best = int(np.argmin([value for value, _ in misfits(grid)]))
    return root_between(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]) or grid[best]


def serial(cohort: Cohort, previous: Serial | None) -> Estimated:
    return Estimated(Likelihood(cohort).serial(previous))


def unstructured(cohort: Cohort, previous: Any) -> Estimated:
    times = visit_times(cohort)
    moments, labels = VisitMoments(cohort, times), cohort.timescale.decode(times)
    if (matrix := moments.mean_products()) is not None:
        return Estimated(Unstructured(matrix, labels))
    return Estimated(
        Unstructured(moments.shrunk(), labels),
        "The moment estimate of the unstructured correlation was incomplete or not safely positive "
        "definite, so each pair of times has its own correlation, shrunk towards a serial one.",
    )


def surface(cohort: Cohort, previous: Any) -> Estimated:
    return Estimated(CovarianceSurface._of(estimate_surface(cohort).project(), cohort))


def mixed(cohort: Cohort, previous: Mixed | None, size: int | None = None) -> Estimated:
    """The size is chosen once, so that it cannot flip from step to step."""
    if cohort.n_rows == cohort.n_subjects:
        return Estimated(Mixed(covariance=[[0.0]], noise=1.0), NO_PAIRS)
    estimator = MixedEstimator(cohort, size, min(cautious_size(cohort.n_subjects), MOST_CHOSEN))
    found = estimator.from_sample(cohort, previous)
    return Estimated(found.model, None if found.converged else UNSETTLED)


def estimated(structure: str | WorkingCorrelation, residuals: Cohort, previous: Any) -> Estimated:
    if isinstance(structure, Mixed):
        return mixed(residuals, previous, structure.size)
    return ESTIMATORS[str(structure)](residuals, previous)


# Each takes a cohort of Pearson residuals, and its own estimate from the step before.
ESTIMATORS: dict[str, Callable[[Cohort, Any], Estimated]] = {
    "exchangeable": exchangeable,
    "ar1": ar1,
    "serial": serial,
    "unstructured": unstructured,
    "surface": surface,
    "mixed": mixed,
}
