"""The maximum of a curve, and limits for its time and its height."""

from collections.abc import Callable

import numpy as np

from vcfast._inference import limits
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.errors import InputError
from vcfast._support.types import Floats

N_TIMES = 100
N_ZOOMS, ZOOMED_TIMES = 3, 24
DRAWS = 4000


def maximum(curve: Callable[[Floats], Floats], times: Floats) -> tuple[float, float]:
    """Its time and height, from ever finer grids. A flat top gives its middle."""
    for _ in range(N_ZOOMS + 1):
        values = curve(times)
        tied = np.flatnonzero(values == np.nanmax(values))
        best = int(tied[len(tied) // 2])
        found = float(times[best]), float(values[best])
        if len(tied) > 1:
            break
        around = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
        times = np.union1d(np.linspace(*around, ZOOMED_TIMES), times[best])
    return found


def limits_of(
    centre: Floats, uncertainty: Uncertainty, times: Floats, level: float, threads: int
) -> tuple[Floats, Floats]:
    """The limits of the time, and those of the height.

    The true maximum is at least the highest point of the band's lower edge, and at most the
    pointwise upper limit at its own time. The time's limits are quantiles over simulated curves.
    """
    from scipy.special import ndtri

    if uncertainty.percentiles is not None:
        raise InputError("peak does not support percentile=True.")
    covariance = uncertainty.covariance()
    known = np.isfinite(centre + np.diag(covariance))
    if not known.any():
        return np.full(2, np.nan), np.full(2, np.nan)
    lower = limits.simultaneous(centre, uncertainty, level, False, 0, threads)[0]
    upper = limits.pointwise(centre, uncertainty, level, False)[1]
    heights = np.array([lower[known].max(), upper[known].max()])

    covariance, tail = covariance[np.ix_(known, known)], (1 - level) / 2
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    stretch = np.median((upper - centre)[known] / errors) / -ndtri(tail)  # from t quantiles
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((DRAWS, len(root)))
    curves = centre[known] + stretch * draws @ root
    # Of equal heights, as on a step, the first bounds the time from below and the last from above.
    is_top = curves >= curves.max(axis=1, keepdims=True) - 1e-6 * errors.max()
    firsts, lasts = times[known][is_top.argmax(1)], times[known][::-1][is_top[:, ::-1].argmax(1)]
    step = (times[1] - times[0]) / 2
    when = np.array([np.quantile(firsts, tail) - step, np.quantile(lasts, 1 - tail) + step])
    return when.clip(times[0], times[-1]), heights
