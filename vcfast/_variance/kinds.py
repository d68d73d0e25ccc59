"""Covariances from bread and scores. A kind of robust standard error is one entry here."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vcfast._support.types import Floats


class Scores(NamedTuple):
    """An estimator's bread for some points, and its scores by independent unit.

    A unit's influence on the points is its score times the bread. `total(f)` adds up f of the
    scores, which it passes as [unit][parameter] for a block of units at a time.
    """

    bread: Floats | None  # [parameter][point]; None if the scores are the influences already
    total: Callable[[Callable[[Floats], Any]], Any]
    n_units: int
    meat: Floats | None = None  # the sum of the scores' outer products, if it is at hand


class RobustKind(NamedTuple):
    """`covariance(scores, full)` gives the whole matrix if `full`, and else its diagonal."""

    covariance: Callable[[Scores, bool], Floats]
    # Whether each unit's score is taken at the fit without it. Such kinds get t quantiles.
    is_deleted: bool


def crossed(left: Floats, right: Floats, full: bool) -> Floats:
    """left'right, or its diagonal."""
    return left.T @ right if full else np.einsum("ij,ij->j", left, right)


def sandwich(scores: Scores, full: bool) -> Floats:
    if scores.bread is None or scores.meat is None:
        return scores.total(partial(_squared_influences, scores.bread, full))
    return crossed(scores.bread, scores.meat @ scores.bread, full)


def _squared_influences(bread: Floats | None, full: bool, scores: Floats) -> Floats:
    influences = scores if bread is None else scores @ bread
    return crossed(influences, influences, full)


ROBUST_KINDS: dict[Any, RobustKind] = {
    "jackknife": RobustKind(sandwich, is_deleted=True),
    "sandwich": RobustKind(sandwich, is_deleted=False),
}


class Approximate(str):
    """A kind whose standard errors may be out by 0.1%, where an estimator gains time by that. To
    any other estimator it is the kind of that name."""

    __slots__ = ()


DEFAULT_KIND = Approximate("jackknife")


def is_deleted(kind: Hashable) -> bool:
    return kind in ROBUST_KINDS and ROBUST_KINDS[kind].is_deleted
