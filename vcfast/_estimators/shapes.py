"""The smooth shapes on which tests project the curves, and which terms are projected together."""

from typing import NamedTuple

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._support.types import Floats

GRID_POINTS = 40
SHAPES = 6
# Up to this many terms are projected together, once, for all their tests and contrasts.
MOST_TOGETHER = 8


class Shapes(NamedTuple):
    times: Floats
    loadings: Floats  # [time][shape]: a curve's values times these are its projections

    @classmethod
    def of(cls, axis: Cohort, constant: bool = False) -> "Shapes":
        """A constant, a line and slow waves in the ranks of the times, orthonormal over the data.

        So they follow the visits, and a stray one has no more weight than any other.
        """
        if constant:
            return cls(axis.middle_time, np.ones((1, 1)))
        axis = axis.without_strays
        if (times := axis.distinct_times(GRID_POINTS)) is not None:
            weights = axis.weights_at(times)
        else:
            # The offset keeps a quantile from falling exactly between two equal clusters.
            times = axis.spread_times((np.arange(GRID_POINTS) + 0.4987) / GRID_POINTS, evenness=0)
            weights = np.ones(GRID_POINTS)
        weights = weights / weights.sum()
        ranks, roots = np.cumsum(weights) - weights / 2, np.sqrt(weights)[:, None]
        line = (times - times[0]) / (times[-1] - times[0] or 1)
        waves = np.cos(np.pi * np.outer(ranks, np.arange(2, SHAPES)))
        others = harmonics(times / axis.period) if axis.period else np.column_stack([line, waves])
        basis, triangle = np.linalg.qr(roots * np.column_stack([np.ones(len(times)), others]))
        return cls(times, roots * basis * np.where(np.diag(triangle) < 0, -1, 1))


def harmonics(fractions: Floats) -> Floats:
    """The shapes of a cyclic curve after the constant: two pairs of a cosine and a sine."""
    angles = 2 * np.pi * fractions
    return np.column_stack([wave(k * angles) for k in (1, 2) for wave in (np.cos, np.sin)])


def is_cyclic(cohort: Cohort, weights: Floats) -> bool:
    """Whether these sums of terms are projected on harmonics."""
    return bool(cohort.period and cohort.along(int(np.argmax(weights.any(axis=0)))).period)


def term_groups(cohort: Cohort) -> list[list[int]]:
    """The terms that are projected together."""
    terms = cohort.terms
    in_time = [term for term in range(len(terms.names)) if not terms.smooth[term]]
    groups = [in_time] if len(in_time) <= MOST_TOGETHER else [[term] for term in in_time]
    return groups + [[term] for term in terms.smooths]


def group_of(cohort: Cohort, terms: list[int]) -> list[int]:
    return next((group for group in term_groups(cohort) if {*terms} <= {*group}), terms)


def lone_peers(cohort: Cohort, terms: list[int]) -> list[int]:
    """Where terms are too many to project together: for one of them, all that have its shapes."""
    kinds = list(zip(cohort.terms.smooth, cohort.terms.constant, strict=True))
    if len(terms) > 1 or cohort.terms.smooth[terms[0]] or terms not in term_groups(cohort):
        return []
    peers = [term for term, kind in enumerate(kinds) if kind == kinds[terms[0]]]
    return peers if len(peers) > 1 else []
