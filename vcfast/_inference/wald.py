"""A Wald test on smooth shapes, for curves that are not sums of a model's terms."""

import numpy as np

from vcfast._estimators.shapes import SHAPES, harmonics
from vcfast._inference.derived import freedom_of_sums
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS, SUBTESTS, Statistics, cauchy_combination

N_TIMES = 24
# A test on more shapes must leave its F statistic this many degrees of freedom.
LEAST_DENOMINATOR = 4
# A direction with under this share of the greatest variance is one that the fit cannot take.
LEAST_VARIANCE = 1e-8


def tested_times(start: float, end: float) -> Floats:
    return start + (end - start) * (np.arange(N_TIMES) + 0.5) / N_TIMES


def wald_statistics(
    values: Floats, uncertainty: Uncertainty, null: str, is_cyclic: bool
) -> Statistics:
    """From some curves at the tested times, as [curve][time]. It combines the same sets of shapes
    as the score test, each by Hotelling's test."""
    from scipy.special import fdtrc

    covariance = uncertainty.covariance()
    variances = np.diag(covariance).reshape(values.shape)
    known = np.isfinite(values + variances).all(axis=0) & (variances > 0).any(axis=0)
    if not known.any():
        return Statistics(np.full(1, np.nan), 0, np.nan)
    precisions = np.where(known, 1 / np.where(known, variances.mean(axis=0), 1), 0)
    loadings = _loadings(precisions, is_cyclic)
    mix = np.kron(np.eye(len(values)), loadings).astype(np.float64)
    projections = np.nan_to_num(values.ravel()) @ mix
    of_points = np.nan_to_num(covariance)
    covariance = mix.T @ of_points @ mix
    floor = LEAST_VARIANCE * np.diag(covariance).max()
    each = np.where(np.tile(known, len(values)), uncertainty.degrees_of_freedom(), np.inf)
    freedom = min(float(freedom_of_sums(mix.T, of_points, each).min()), 1e9)

    shapes = np.tile(np.arange(loadings.shape[1]), len(values))
    shapes = ((shapes + 1) // 2 if is_cyclic else shapes) - NULLS.index(null)
    found: list[tuple[Floats, float]] = []
    df, denominator = 0, np.nan
    for first, last, weight in SUBTESTS:
        taken = np.flatnonzero((shapes >= first) & (shapes < (last or SHAPES)))
        sizes, directions = np.linalg.eigh(covariance[np.ix_(taken, taken)])
        rank = int((kept := sizes > floor).sum())
        if rank == 0 or (found and freedom - rank + 1 < LEAST_DENOMINATOR):
            continue
        df, denominator = rank, max(freedom - rank + 1, 1)
        squares = np.square(projections[taken] @ directions[:, kept]) @ (1 / sizes[kept])
        statistic = squares / df * denominator / freedom
        found.append((np.array([float(fdtrc(df, denominator, statistic))]), weight))
    if not found:
        return Statistics(np.full(1, np.nan), 0, np.nan)
    pvalues, weights = map(list, zip(*found, strict=True))
    return Statistics(cauchy_combination(pvalues, weights), df, denominator)


def _loadings(precisions: Floats, is_cyclic: bool) -> Floats:
    """A constant, a line and slow waves, as [time][shape], with each time weighted by how well
    the curves are known there. No time counts for more than a few typical ones."""
    roots = np.sqrt(np.minimum(precisions, 3 * np.median(precisions[precisions > 0])))[:, None]
    fractions = tested_times(0, 1)
    waves = np.cos(np.pi * np.outer(fractions, np.arange(2, SHAPES)))
    others = harmonics(fractions) if is_cyclic else np.column_stack([fractions, waves])
    shapes = np.column_stack([np.ones(N_TIMES), others])[:, : np.count_nonzero(roots)]
    return roots * np.linalg.qr(roots * shapes)[0]
