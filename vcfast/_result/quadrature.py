"""Nodes and weights for the integral of a fitted curve."""

import numpy as np

from vcfast._estimators.contract import Estimate, HasParts
from vcfast._estimators.spline.space import HasCoefficients
from vcfast._support.types import Floats

NODES = 3  # on each span, which is exact up to degree five
SPANS_WITHOUT_KNOTS = 100
SPANS_IF_CURVED = 24
MOST_SPANS_FOR_VARIANCE = 400


Rule = tuple[Floats, Floats]  # times, and the weights of a curve's values there


def averaging_rules(
    estimate: Estimate, start: float, end: float, is_curved: bool, period: float | None
) -> tuple[Rule, Rule]:
    """One for the value, and one with few enough times for the variance."""
    first, last = (0.0, period) if period else (start, end)
    edges = _edges(estimate, first, last, is_curved)
    rules = []
    for own in (edges, _coarsened(edges)):
        if period:
            own = np.union1d(own, [start % period, end % period])
        times, weights = _gauss_legendre(own)
        if period:  # how often each phase recurs in the range
            weights = weights * (
                np.floor((end - times) / period) - np.floor((start - times) / period)
            )
        rules.append((times[weights > 0], weights[weights > 0] / (end - start)))
    return rules[0], rules[1]


def _edges(estimate: Estimate, start: float, end: float, is_curved: bool) -> Floats:
    """Between these a spline is a polynomial. Other curves get short spans."""
    knots = _knots(estimate)
    count = SPANS_WITHOUT_KNOTS if knots is None else SPANS_IF_CURVED if is_curved else 1
    inner = () if knots is None else knots[(knots > start) & (knots < end)]
    return np.unique(np.r_[np.linspace(start, end, count + 1), inner])


def _coarsened(edges: Floats) -> Floats:
    """Few enough for the covariance of all their nodes to be formed."""
    kept = np.linspace(0, len(edges) - 1, MOST_SPANS_FOR_VARIANCE + 1).round().astype(np.int64)
    return edges[np.unique(kept)]


def _gauss_legendre(edges: Floats) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    widths = np.diff(edges)[:, None]
    times = edges[:-1, None] + widths * (nodes + 1) / 2
    return times.ravel(), (widths * weights).ravel() / 2


def _knots(estimate: Estimate) -> Floats | None:
    if isinstance(estimate, HasParts):
        each = [knots for part in estimate.parts if (knots := _knots(part)) is not None]
        return np.concatenate(each) if each else None
    if isinstance(estimate, HasCoefficients):
        return np.concatenate([basis.knots for basis in estimate.spline[0].bases])
    return None
