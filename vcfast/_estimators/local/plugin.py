"""The limiting variances for sparse and for dense visits (Chen and Yao 2017, 2.10, 2.11 and 3.3).

Each keeps one of the two parts of the true variance, and so tends to be too small; "combined" adds
them. All ignore the ends of the range. The functions in them are kernel averages at the fit's own
bandwidth.
"""

from collections.abc import Callable

import numpy as np

from vcfast._core import Records
from vcfast._estimators.contract import Estimand
from vcfast._estimators.local.records import SUBJECT, TIME, WEIGHT, covariates_of
from vcfast._support.errors import InputError
from vcfast._support.types import Floats, Indices

KINDS = ("sparse", "dense", "combined")
_SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "epanechnikov": lambda u: 1 - u**2,
    "biweight": lambda u: (1 - u**2) ** 2,
    "triweight": lambda u: (1 - u**2) ** 3,
    "tricube": lambda u: (1 - np.abs(u) ** 3) ** 3,
    "triangular": lambda u: 1 - np.abs(u),
    "uniform": np.ones_like,
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "gaussian4": lambda u: 2 * np.exp(-(u**2) / 2) - np.exp(-(u**2) / 4) / np.sqrt(2),
}
_GAUSSIAN_REACH = 12.0


def variance(
    kind: str,
    residuals: Records,
    kernel: str,
    degree: int,
    estimand: Estimand,
    bandwidths: Floats,
) -> Floats:
    """The response of the records `residuals` is the residual. The estimand weighs the curves."""
    if kernel == "gaussian4" and degree:
        raise InputError(f"se={kind!r} with the kernel 'gaussian4' needs degree=0.")
    records = residuals.by_time
    weights, subjects = records[:, WEIGHT], records[:, SUBJECT].astype(np.int64)
    if kind == "combined":
        sparse = variance("sparse", residuals, kernel, degree, estimand, bandwidths)
        dense = variance("dense", residuals, kernel, degree, estimand, bandwidths)
        between_rows = 1 - weights @ weights / np.square(np.bincount(subjects, weights)).sum()
        return sparse + between_rows * np.nan_to_num(dense)
    # An average of squares must not go negative, as the fourth-order kernel's could.
    pilot = "gaussian" if kernel == "gaussian4" else kernel
    reach = _GAUSSIAN_REACH if pilot == "gaussian" else 1.0
    times, covariates = np.ascontiguousarray(records[:, TIME]), covariates_of(residuals)
    if kind == "sparse":
        roughness = _moments(pilot, 0)[0] * _roughness(kernel, degree)
        factor = roughness * (weights @ weights) / weights.sum()
    else:
        factor = np.square(np.bincount(subjects, weights)).sum() / weights.sum() ** 2

    variances = np.full((len(estimand.weights), len(estimand.times)), np.nan)
    for index, (time, bandwidth) in enumerate(zip(estimand.times, bandwidths, strict=True)):
        rows, offsets = _near(times, time, reach * bandwidth, residuals.period)
        if bandwidth == 0 or len(offsets) == 0:
            continue
        distances = np.clip(offsets / bandwidth, -reach, reach)
        near = weights[rows] * _SHAPES[pilot](distances)
        x, errors = covariates[rows], records[rows, -1]
        asked = estimand.weights if estimand.by_time is None else estimand.by_time[index, None]
        directions = np.linalg.pinv(x.T @ (near[:, None] * x), hermitian=True) @ asked.T
        with np.errstate(divide="ignore", invalid="ignore"):
            if kind == "sparse":
                total_variance = near @ errors**2 / near.sum()
                variances[:, index] = total_variance * np.diag(asked @ directions)
            else:
                scores = (near * errors)[:, None] * (x @ directions) * near.sum()
                pairs = [_sum_over_pairs(column, subjects[rows]) for column in (near, *scores.T)]
                variances[:, index] = np.divide(pairs[1:], pairs[0])
    return factor * np.where(variances >= 0, variances, np.nan).ravel()


def _near(
    times: Floats, time: float, reach: float, period: float
) -> tuple[Indices | slice, Floats]:
    """The rows within reach, and how far each is after the time. On a cycle, the shorter way."""
    if period and (time - reach < times[0] or time + reach > times[-1]):
        offsets = times - time
        offsets -= period * np.round(offsets / period)
        within = np.flatnonzero(np.abs(offsets) <= reach)
        return within, offsets[within]
    rows = slice(
        np.searchsorted(times, time - reach), np.searchsorted(times, time + reach, "right")
    )
    return rows, times[rows] - time


def _sum_over_pairs(values: Floats, subjects: Indices) -> float:
    """The sum of products over ordered pairs of distinct rows of one subject."""
    return float(np.square(np.bincount(subjects, values)).sum() - values @ values)


def _moments(kernel: str, most: int, power: int = 1) -> Floats:
    """The integrals of the kernel to `power`, times u to each of 0, ..., `most`."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    reach = _GAUSSIAN_REACH if kernel.startswith("gaussian") else 1.0
    u, orders = reach * (nodes + 1) / 2, np.arange(most + 1)
    integrals = reach * weights * _SHAPES[kernel](u) ** power @ u[:, None] ** orders
    return (orders % 2 == 0) * integrals


def _roughness(kernel: str, degree: int) -> float:
    """The integral of the square of the fit's equivalent kernel."""
    hankel = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
    first_row = np.linalg.inv(_moments(kernel, 2 * degree)[hankel])[0]
    return float(first_row @ _moments(kernel, 2 * degree, 2)[hankel] @ first_row)
