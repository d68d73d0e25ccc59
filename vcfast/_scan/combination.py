"""One p-value from the tests of single shapes and the test of all the shapes together.

The statistic is the least of the p-values, each over its weight. The shapes' scores are
independent and normal under the null, so its distribution is an integral in one or two
dimensions. Cauchy's rule would be right only in the tail, and inflation is read at the median.
"""

from functools import cache

import numpy as np

from vcfast._support.types import Floats

NODES = 40
LEAST_PVALUE = 1e-300


def combined(pvalues: list[Floats], weights: tuple[float, ...], df: int) -> Floats:
    """The last test is on all `df` shapes, and each one before it is on a shape of its own."""
    if len(pvalues) == 1:
        return np.maximum(pvalues[0], LEAST_PVALUE)
    least = np.min([own / weight for own, weight in zip(pvalues, weights, strict=True)], axis=0)
    least = np.maximum(least, LEAST_PVALUE)
    logs, ratios = _table(weights, df)
    return np.clip(least * np.interp(np.log(least), logs, ratios), LEAST_PVALUE, 1)


@cache
def _table(weights: tuple[float, ...], df: int) -> tuple[Floats, Floats]:
    """Logs of the statistic, and its p-value there as a multiple of itself."""
    logs = -np.log(max(weights)) - np.linspace(1, 0, 120) ** 4 * 690
    return logs, np.array([_chance(np.exp(log), weights, df) / np.exp(log) for log in logs])


def _chance(statistic: float, weights: tuple[float, ...], df: int) -> float:
    """That a single shape's test rejects, or else that none does but the test of all."""
    from scipy.special import chdtrc, chdtri

    *singles, whole = np.minimum(statistic * np.array(weights), 1 - 1e-15)
    nodes, widths = _quadrature()
    squares, masses = np.zeros(1), np.ones(1)
    for limit in np.sqrt(chdtri(1, singles)):
        own = np.square(limit * nodes)
        squares = np.add.outer(squares, own).ravel()
        masses = np.outer(masses, limit * widths * np.exp(-own / 2) * (2 / np.pi) ** 0.5).ravel()
    left, rest = chdtri(df, whole) - squares, df - len(singles)
    beyond = chdtrc(rest, np.maximum(left, 0)) if rest else left < 0
    return float(masses @ beyond - np.expm1(np.log1p(-np.array(singles)).sum()))


@cache
def _quadrature() -> tuple[Floats, Floats]:
    nodes, widths = np.polynomial.legendre.leggauss(NODES)
    return (nodes + 1) / 2, widths / 2
