"""Where in time a curve has data."""

from typing import NamedTuple

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._data.timeline import histogram_edges
from vcfast._support.types import Floats, Mask

MOST_VISITS = 60
# A stretch without rows stands out if it is this share of the range, and this many times the usual
# distance between the visits of a schedule.
LEAST_EMPTY_SHARE, LEAST_EMPTY_STEPS = 0.06, 2.5


class Support(NamedTuple):
    times: Floats  # the visits of a schedule, or else the middles of narrow bins that hold rows
    weights: Floats  # of each, as a share of the greatest
    empty: Floats  # [stretch][start, end]

    @classmethod
    def of(cls, axis: Cohort, terms: list[int]) -> "Support | None":
        """Of the rows that inform all of these terms, as far as the rows are known."""
        if not axis.store.has_rows:
            return None
        axis.verify()
        edges, squares = histogram_edges(*axis.time_range), axis.column_sums.squares_by_time
        weights = squares[:, -1]
        for term in set(terms).intersection(axis.terms.functions):
            weights = weights * (squares[:, term] > 0)
        if (times := axis.distinct_times(MOST_VISITS)) is None:
            times = (edges[1:] + edges[:-1]) / 2
        else:
            weights = weights[np.searchsorted(edges[1:-1], times, side="right")]
        return cls.at(times, weights, axis)

    @classmethod
    def at(cls, times: Floats, weights: Floats, axis: Cohort) -> "Support":
        start, end = axis.shown_range or axis.time_range
        kept = (weights > 0) & (times >= start) & (times <= end)
        stops = np.r_[start, times[kept], end]
        between = np.diff(axis.gaps).ravel()
        is_scheduled = between.sum() > (end - start) / 2
        usual = LEAST_EMPTY_STEPS * np.median(between) if is_scheduled else 0.0
        least = np.full(len(stops) - 1, max(usual, LEAST_EMPTY_SHARE * (end - start)))
        least[[0, -1]] = LEAST_EMPTY_SHARE * (end - start)  # nothing holds the curve out there
        # Far strays make the bins too wide to show where the other rows are.
        finest = 2 * np.diff(histogram_edges(*axis.time_range)).max()
        long = np.flatnonzero(np.diff(stops) > np.maximum(least, finest))
        empty = np.column_stack([stops[long], stops[long + 1]])
        return cls(times[kept], weights[kept] / (weights.max() or 1), empty)

    def lacks(self, times: Floats) -> Mask:
        return np.searchsorted(self.empty.ravel(), times) % 2 == 1
