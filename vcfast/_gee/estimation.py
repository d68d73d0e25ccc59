"""Estimating a working correlation from Pearson residuals.

Exchangeable, ar1 and unstructured correlations are fitted by least squares to the products of all
pairs of a subject's residuals, over the dispersion, as in geepack. That estimates the noise of the
serial structure badly, and too little noise does harm, so it is fitted by normal likelihood. All
take time linear in the rows.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
from vcfast._gee.surface import CovarianceSurface
from vcfast._input.batch import Batch, select_subjects
from vcfast._input.cohort import Cohort
from vcfast._spline.surface import estimate_surface
from vcfast._types import Floats

# The estimated serial structure keeps this share of noise, and so stays invertible.
LEAST_NOISE = 1e-3
# It is fitted to about this many rows at most, which pin down its three parameters well enough.
MOST_SERIAL_ROWS = 100_000
BLOCK_SUBJECTS = 2**14


class _Sample(NamedTuple):
    """The first few subjects in the canonical order."""

    rows: Rows
    keys: NDArray[np.uint64]

    @classmethod
    def of(cls, count: int, batch: Batch) -> "_Sample":
        weights = Column(batch.sampling_weights)
        rows = batch.rows._replace(weight=weights, divide_by_visits=False)
        first = batch.canonical_order[:count]
        return cls(select_subjects(rows, first), batch.sort_keys()[:, first])

    def merged(self, other: "_Sample", count: int) -> "_Sample":
        def joined(own: Column, more: Column) -> Column:
            return own if own.values is None else Column(np.r_[own.values, more.values])

        a, b, keys = self.rows, other.rows, np.hstack([self.keys, other.keys])
        rows = Rows(
            np.r_[a.starts, a.starts[-1] + b.starts[1:]], joined(a.time, b.time),
            joined(a.weight, b.weight), False, (joined(*a.columns, *b.columns),),
        )  # fmt: skip
        first = np.lexsort(keys)[:count]
        return _Sample(select_subjects(rows, first), keys[:, first])


def _squares(batch: Batch) -> Floats:
    """The weighted sum of squares, and the sum of the weights."""
    values, weights = batch.response, batch.sampling_weights
    if weights is None:
        return np.array([values @ values, batch.n_rows])
    return np.array([(weights * values) @ values, weights.sum()])


def _dispersion(residuals: Cohort, squares: Floats) -> float:
    if residuals.n_rows == residuals.n_subjects:
        raise InputError("No subject has two rows, so no correlation can be estimated.")
    if not squares[0] > 0:
        raise CorrelationError("The fit is perfect, so no correlation can be estimated.")
    return float(squares[0] / squares[1])


def _root_weights(batch: Batch) -> Floats | None:
    return None if batch.sampling_weights is None else np.sqrt(batch.sampling_weights)


def _batch_pair_sums(decays: Sequence[float], batch: Batch) -> tuple[Floats, Floats]:
    rows, roots = batch.rows, Column(_root_weights(batch))
    columns = rows.starts, rows.time, roots, rows.columns[0]
    sums = [kernels.sum_pairs(*columns, decay, batch.threads) for decay in decays]
    return np.array(sums), _squares(batch)


def _pair_sums(residuals: Cohort, decays: Sequence[float]) -> list[PairSums]:
    """At each decay, with the products over the dispersion."""
    sums, squares = residuals.reduce(partial(_batch_pair_sums, decays))
    sums[:, :2] /= _dispersion(residuals, squares)
    return [PairSums(*row) for row in sums.tolist()]


def exchangeable(cohort: Cohort, previous: Any) -> WorkingCorrelation:
    (sums,) = _pair_sums(cohort, [0.0])
    require_exchangeable(sums.zc / sums.c, cohort, "The estimated")
    return Exchangeable(sums.zc / sums.c)


def ar1(cohort: Cohort, previous: AR1 | None) -> WorkingCorrelation:
    known: dict[float, tuple[float, float]] = {}

    def misfits(decays: Sequence[float]) -> list[tuple[float, float]]:
        if new := [decay for decay in decays if decay not in known]:
            for decay, sums in zip(new, _pair_sums(cohort, new), strict=True):
                known[decay] = sums.cc - 2 * sums.zc, sums.dzc - sums.dcc
        return [known[decay] for decay in decays]

    require_distinct_times(cohort, "ar1")
    slowest = 1e-4 / np.ptp(cohort.time_range)
    start = -math.log(previous.rho) / previous.lag if previous and previous.rho else None
    decay = _best_decay(misfits, slowest, _fastest_decay(cohort), start)
    if decay <= slowest:
        raise CorrelationError(
            "The estimated ar1 correlation is 1 or more, which is not positive definite. Use "
            "correlation='exchangeable' or 'serial'."
        )
    lag = 1.0 if 1e-4 < decay < 100 else 10.0 ** round(-math.log10(decay))
    return AR1(math.exp(-decay * lag), lag)


def serial(cohort: Cohort, previous: Serial | None) -> WorkingCorrelation:
    from scipy.optimize import minimize

    dispersion = _dispersion(cohort, cohort.reduce(_squares))
    count = max(cohort.n_subjects * MOST_SERIAL_ROWS // cohort.n_rows, 100)
    rows = cohort.reduce(partial(_Sample.of, count), partial(_Sample.merged, count=count)).rows
    if rows.weight.values is not None:
        rows = rows._replace(weight=Column(rows.weight.values / rows.weight.values.mean()))
    total = float(rows.starts[-1])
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
        return math.log(squares / total / dispersion) + log_variances / total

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
    misfits: Callable[[Sequence[float]], list[tuple[float, float]]],
    slowest: float,
    fastest: float,
    near: float | None,
) -> float:
    """Minimise a misfit that also returns a multiple of its slope, if possible `near` a decay."""
    from scipy.optimize import brentq

    def root_between(low: float, high: float) -> float | None:
        (_, falling), (_, rising) = misfits([low, high])
        if not falling < 0 < rising:
            return None
        return float(
            brentq(lambda decay: misfits([decay])[0][1], low, high, xtol=1e-13 * low, rtol=1e-12)
        )

    if near and (root := root_between(max(near / 1.2, slowest), min(near * 1.2, fastest))):
        return root
    grid = np.geomspace(slowest, fastest, 2 + int(1.5 * math.log(fastest / slowest))).tolist()
    best = int(np.argmin([value for value, _ in misfits(grid)]))
    return root_between(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]) or grid[best]


def _visit_products(times: Floats, batch: Batch) -> tuple[Floats, Floats, Floats]:
    roots, residuals = _root_weights(batch), batch.response
    products, pairs = np.zeros((2, len(times), len(times)))
    for first in range(0, batch.n_subjects, BLOCK_SUBJECTS):
        starts = batch.rows.starts[first : first + BLOCK_SUBJECTS + 1]
        rows = slice(starts[0], starts[-1])
        cells = (
            np.repeat(np.arange(len(starts) - 1), np.diff(starts)),
            np.searchsorted(times, batch.times[rows]),
        )
        present, values = np.zeros((2, len(starts) - 1, len(times)))
        present[cells] = 1 if roots is None else roots[rows]
        values[cells] = present[cells] * residuals[rows]
        products += values.T @ values
        pairs += present.T @ present
    return products, pairs, _squares(batch)


def unstructured(cohort: Cohort, previous: Any) -> WorkingCorrelation:
    times = visit_times(cohort)
    products, pairs, squares = cohort.reduce(partial(_visit_products, times))
    dispersion = _dispersion(cohort, squares)
    if not pairs.all():
        never = cohort.timescale.decode(times[np.argwhere(pairs == 0)[0]])
        raise CorrelationError(
            f"No subject has rows at both of the times {listed(never)}, so an unstructured "
            "correlation cannot be estimated. Use correlation='serial'."
        )
    matrix = products / pairs / dispersion
    np.fill_diagonal(matrix, 1)
    if (least := least_eigenvalue(matrix)) < LEAST_EIGENVALUE:
        raise CorrelationError(
            f"The estimated unstructured correlation is not positive definite (least eigenvalue "
            f"{least:.3g}). Use correlation='serial', which has fewer parameters."
        )
    return Unstructured(matrix, cohort.timescale.decode(times))


def surface(cohort: Cohort, previous: Any) -> WorkingCorrelation:
    return CovarianceSurface._of(estimate_surface(cohort).project(), cohort)


# Each takes a cohort of Pearson residuals, and its own estimate from the step before.
ESTIMATORS: dict[str, Callable[[Cohort, Any], WorkingCorrelation]] = {
    "exchangeable": exchangeable,
    "ar1": ar1,
    "serial": serial,
    "unstructured": unstructured,
    "surface": surface,
}
