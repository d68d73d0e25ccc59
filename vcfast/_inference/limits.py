"""Pointwise intervals and simultaneous bands."""

from functools import lru_cache

import numpy as np

from vcfast._core import kernels
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.errors import InputError, is_real
from vcfast._support.types import Floats

DRAWS = 10_000
LEAST_TAIL_DRAWS = 10
BLOCK_DRAWS = 200
USUAL_RANK, SPARE_PROBES = 36, 4
FEW_FREEDOMS = 8  # with more, a t quantile is too near the normal one to need a ceiling


def check_level(level: float) -> float:
    if not (is_real(level) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return float(level)


def pointwise(centre: Floats, uncertainty: Uncertainty, level: float, textbook: bool) -> Floats:
    """The lower and upper limits, as two rows."""
    from scipy.special import ndtri

    tail = (1 - level) / 2
    if (replicates := uncertainty.percentiles) is not None:
        if (needed := round(0.5 / tail)) > len(replicates):
            raise InputError(
                f"Percentile limits this far out need at least {needed:,} "
                "replicates. Ask for more, or set percentile=False."
            )
        defined = ~np.isnan(replicates).all(axis=0)
        limits = np.full((2, len(centre)), np.nan)
        limits[:, defined] = np.nanquantile(replicates[:, defined], [tail, 1 - tail], axis=0)
        return limits
    return around(centre, -ndtri(tail), uncertainty, textbook)


def simultaneous(
    centre: Floats, uncertainty: Uncertainty, level: float, textbook: bool, seed: int, threads: int
) -> Floats:
    """Limits that hold at all points of the estimand at once: the sup-t band."""
    covariance = uncertainty.covariance()
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    varies = errors > 0  # and is defined
    if not varies.any():
        return centre + np.outer([-1, 1], errors)
    if (replicates := uncertainty.percentiles) is not None:
        distances = np.abs((replicates - centre)[:, varies] / errors[varies])
        suprema = np.nanmax(distances[~np.isnan(distances).all(axis=1)], axis=1)
    else:
        correlation = covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
        suprema = _gaussian_suprema(correlation, seed, threads)
        if (1 - level) * DRAWS < LEAST_TAIL_DRAWS - 1e-6:
            highest = 1 - LEAST_TAIL_DRAWS / DRAWS
            raise InputError(f"A simulated band needs a level of at most {highest}.")
    from scipy.special import ndtri

    critical = max(float(np.quantile(suprema, level)), ndtri((1 + level) / 2))
    return around(centre, critical, uncertainty, textbook, errors)


def around(
    centre: Floats,
    critical: float,
    uncertainty: Uncertainty,
    textbook: bool,
    errors: Floats | None = None,
) -> Floats:
    """Limits at a normal critical value, or at the t quantiles with the same tail."""
    from scipy.special import ndtr, stdtrit

    errors = uncertainty.standard_errors() if errors is None else errors
    freedom = uncertainty.degrees_of_freedom(textbook)
    multiple = critical if np.isinf(freedom).all() else -stdtrit(freedom, ndtr(-critical))
    widths = multiple * errors
    if (freedom < FEW_FREEDOMS).any() and (ceilings := uncertainty.ceilings()) is not None:
        capped = np.minimum(widths, critical * np.maximum(errors, ceilings))
        widths = np.where(freedom < FEW_FREEDOMS, capped, widths)
    return centre + np.outer([-1, 1], widths) if textbook else uncertainty.limits(centre, widths)


def _gaussian_suprema(correlation: Floats, seed: int, threads: int) -> Floats:
    draws = _normal_draws(len(correlation), seed)
    values, vectors = _eigenpairs(correlation, draws[0, :, :USUAL_RANK])
    kept = values > 1e-9 * values[-1]
    # Eigenvectors can flip or turn at a rounding error; the symmetric square root cannot.
    left = np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))
    right = np.ascontiguousarray(vectors[:, kept].T)
    return kernels.find_suprema(left, right, draws, threads)


def _eigenpairs(matrix: Floats, probes: Floats) -> tuple[Floats, Floats]:
    """Some of those of zero may be left out. A spline's matrix has a low rank, so that its products
    with a few random `probes` span it."""
    if len(matrix) > 2 * probes.shape[1]:
        span = np.linalg.qr(matrix @ probes)[0]
        values, vectors = np.linalg.eigh(span.T @ matrix @ span)
        if (np.abs(values) < 1e-13 * values[-1]).sum() > SPARE_PROBES:
            return values, span @ vectors
    return np.linalg.eigh(matrix)


@lru_cache(maxsize=1)
def _normal_draws(size: int, seed: int) -> Floats:
    return np.random.default_rng(seed).standard_normal((DRAWS // BLOCK_DRAWS, size, BLOCK_DRAWS))


def t_pvalues(values: Floats, errors: Floats, freedom: Floats) -> Floats:
    """For the null that each value is zero, in agreement with `pointwise`."""
    from scipy.special import stdtr

    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit has errors of zero
        return 2 * stdtr(freedom, -np.abs(values / errors))
