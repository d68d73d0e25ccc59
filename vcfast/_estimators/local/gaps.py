"""Keeping a local fit from extrapolating into the gaps between visits.

Cross-validation scores only the observed times, so it may choose a window too narrow to reach
across a gap. Inside that gap the window sees one side only, and a slope fitted to a few rows there
runs wild. Between scheduled visits the curve then follows the chord from one visit to the next. In
a hole among otherwise dense visits it is undefined, apart from a margin at each side.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vcfast._estimators.local.smoother import Smoother
from vcfast._estimators.local.window import EQUIVALENT_BANDWIDTH, Window
from vcfast._support.types import Floats, Indices, Mask

# Visits count as scheduled if gaps fill more than this share of the range of times.
SCHEDULED_SHARE = 0.5
# A window spans a gap if it is this much longer. Less leaves the far side next to no weight.
LEAST_REACH = 1.2
# Rows that spread over less than this share of the gap beside them are one visit.
ONE_VISIT = 0.3
# A curve runs this share of a window into a hole.
HOLE_MARGIN = 0.25
# The stretch without rows at the seam of cyclic time is a gap from this share of the period.
LEAST_SEAM = 0.01


class UnspannedGaps(NamedTuple):
    """Both arrays are [gap][start, end], in order of time."""

    ranges: Floats = np.empty((0, 2))
    anchors: Floats | None = None  # the times that each chord runs through, if there are chords
    cycle: tuple[float, float] | None = None  # the start and the period of cyclic time

    @classmethod
    def of(cls, smoother: Smoother, windows: Sequence[Window]) -> "UnspannedGaps":
        cohort, times, period = smoother.cohort, smoother.order.times, smoother.order.period
        after = np.searchsorted(times, cohort.gaps.mean(axis=1))
        if period:
            after = after[(after > 0) & (after < len(times))]
            after = np.r_[0, after] if np.ptp(times) < (1 - LEAST_SEAM) * period else after
        if len(after) == 0:
            return cls()
        ends = np.column_stack([times[after - 1], times[after]])
        widths = np.min([window.bandwidths(times, ends.ravel()) for window in windows], axis=0)
        reach = widths.reshape(-1, 2).min(axis=1) / EQUIVALENT_BANDWIDTH[smoother.kernel]
        ends[after == 0, 0] -= period
        night = np.diff(ends).max() if period else 0  # one long gap in a cycle is no schedule
        rest = np.ptp(cohort.time_range) - night
        is_scheduled = np.diff(ends).sum() - night > SCHEDULED_SHARE * rest
        if period:  # a gap or a visit at the seam is whole in the middle one of three cycles
            after = np.concatenate([after + cycle * len(times) for cycle in range(3)])
            times = np.concatenate([times - period, times, times + period])
            after, reach = after[after > 0], np.tile(reach, 3)[after > 0]
            ends = np.column_stack([times[after - 1], times[after]])
        lengths = np.diff(ends)[:, 0]
        if not is_scheduled:
            holes = ends + HOLE_MARGIN * np.outer(reach, [1, -1])
            return cls(holes[(reach < lengths) & (smoother.degree > 0)])
        # A polynomial of higher degree needs more visits in its window.
        unspanned = reach < lengths * max(LEAST_REACH * smoother.degree, 0.5)
        cycle = (cohort.time_range[0], period) if period else None
        return cls(*_chords(times, after[unspanned]), cycle) if unspanned.any() else cls()

    def contain(self, times: Floats) -> Mask:
        flat = self.ranges.ravel()
        return (np.searchsorted(flat, times) % 2 == 1) & ~np.isin(times, flat)

    def curves(
        self, find: Callable[[Floats, int], Floats], times: Floats, derivative: int
    ) -> Floats:
        """`find` gives something linear in the curves, as [..., time], for some derivative."""
        curves, inside = find(times, derivative), self.contain(times)
        if not inside.any():
            return curves
        if self.anchors is None:
            return np.where(inside, np.nan, curves)
        gap_of = np.searchsorted(self.ranges[:, 1], times[inside])
        gaps, which = np.unique(gap_of, return_inverse=True)
        anchors = self.anchors[gaps].ravel()
        if self.cycle:
            origin, period = self.cycle
            anchors -= period * np.floor((anchors - origin) / period)
        at_anchors = find(anchors, 0)
        first, last = at_anchors[..., 2 * which], at_anchors[..., 2 * which + 1]
        start, end = self.anchors[gaps[which]].T
        slopes = (last - first) / (end - start)
        chords = first + slopes * (times[inside] - start)
        curves[..., inside] = chords if derivative == 0 else slopes * (derivative == 1)
        return curves


def _chords(times: Floats, after: Indices) -> tuple[Floats, Floats]:
    """The ranges and anchors for the gaps before these rows. A chord starts from the mean time of
    a lone visit, where the slope within that visit has no effect."""
    anchors = np.column_stack([times[after - 1], times[after]])
    lengths, ranges = np.r_[np.inf, np.diff(anchors)[:, 0], np.inf], anchors.copy()
    for run, rows in enumerate(np.split(times, after)):
        if np.ptp(rows) < ONE_VISIT * lengths[run : run + 2].min():
            sides = slice(max(2 * run - 1, 0), 2 * run + 1)
            anchors.ravel()[sides] = ranges.ravel()[sides] = rows.mean()
            if run in (0, len(after)):  # the chord runs on to the end of the times
                ranges.ravel()[sides] = np.inf if run else -np.inf
    return ranges, anchors
