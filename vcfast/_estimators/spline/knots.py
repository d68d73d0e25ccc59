"""Where the knots go."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.spline.basis import Basis
from vcfast._support.errors import InputError, choose, is_integer, whole_number
from vcfast._support.limits import MAX_KNOTS, check_limit
from vcfast._support.types import Floats

# A step's knot moves this share of the range to the left, so that a time on the knot falls to
# its right however the two were rounded.
_STEP_NUDGE = 1e-10
# Times closer than this share of the range share a knot. The penalty between closer knots would
# swamp the data in double precision, and they change no curve visibly.
_LEAST_GAP = 2e-5

Knots: TypeAlias = str | int | Sequence[Any]


def check_knots(knots: Any, words: tuple[str, ...]) -> Any:
    """One of `words`, a count, or a tuple of positions."""
    if isinstance(knots, str):
        return choose("knots", knots, words)
    if np.ndim(knots) == 0:
        return whole_number("A count of knots", knots, 0, MAX_KNOTS)
    check_limit(len(knots), MAX_KNOTS, "knots", "Use fewer.")
    return tuple(knots)


class KnotPlacer:
    def __init__(self, cohort: Cohort, placement: str = "uniform") -> None:
        self._cohort = cohort
        self._placement = placement

    @classmethod
    def by_term(cls, cohort: Cohort, placement: str = "uniform") -> dict[int, "KnotPlacer"]:
        """The curves share one placer, and each smooth has its own."""
        axes = {term: cohort.along(term) for term in cohort.terms.functions}
        placers = {axis: cls(axis, placement) for axis in axes.values()}
        return {term: placers[axis] for term, axis in axes.items()}

    def basis(self, knots: Any, degree: int) -> Basis:
        """The basis for a count of interior knots, or for their positions."""
        start, end = self._cohort.time_range
        if not is_integer(knots):
            return self._checked(np.sort(self._cohort.timescale.encode(list(knots))), degree)
        fractions = np.arange(1, knots + 1) / (knots + 1)
        if self._placement == "uniform":
            interior = start + (end - start) * fractions
            if degree % 2 and (phases := self._phases_between(knots + 1)) is not None:
                interior = phases[:-1]
        else:
            counts = self._cohort.time_counts
            interior = counts.quantiles(fractions)
            if (np.diff(np.r_[start, interior, end]) <= 0).any():
                interior = counts._replace(counts=np.ones_like(counts.counts)).quantiles(fractions)
        return self._checked(interior - (degree == 0) * _STEP_NUDGE * (end - start), degree)

    def _phases_between(self, n_spans: int) -> Floats | None:
        """The phases of a cycle, if there is one near the middle of each of an even number of equal
        spans. A spline of odd degree could not alternate between them, as from 6 to 18 o'clock."""
        period = self._cohort.period
        phases = self._cohort.distinct_times(n_spans) if period and n_spans % 2 == 0 else None
        if not period or phases is None or len(phases) < n_spans:
            return None
        places = (phases - self._cohort.time_range[0]) / period * n_spans - np.arange(n_spans)
        return phases if np.abs(places - 0.5).max() < 0.1 else None

    def following_data(self, count: int) -> Basis:
        """A cubic basis with knots between evenly spaced and at quantiles of the times."""
        if self._cohort.distinct_times(count + 2) is not None:
            return self.at_all_times()
        return self._checked(
            self._cohort.spread_times(np.arange(1, count + 1) / (count + 1), 0.5), 3
        )

    def at_all_times(self) -> Basis:
        times = self._cohort.distinct_times(MAX_KNOTS + 2)
        if times is None:
            raise InputError(
                f"There are more distinct times than the limit of {MAX_KNOTS:,} knots. Use "
                "knots='auto', or round the times."
            )
        times = np.union1d(times, self._cohort.time_range)  # a period's ends need have no rows
        gap = _LEAST_GAP * (times[-1] - times[0])
        kept = [times[0]]
        for time in times[1:-1].tolist():
            if kept[-1] + gap < time < times[-1] - gap:
                kept.append(time)
        return self._checked(np.array(kept[1:]), 3)

    def _checked(self, interior: Floats, degree: int) -> Basis:
        start, end = self._cohort.time_range
        if not ((interior > start) & (interior < end)).all():
            raise InputError(
                "Knot positions must lie strictly inside the range of times, "
                f"{self._cohort.timescale.describe(start, end)}. For a count of knots per term, "
                "pass a dict keyed by term."
            )
        if (interior[degree + 1 :] == interior[: max(len(interior) - degree - 1, 0)]).any():
            raise InputError(
                f"With degree {degree}, no knot may repeat more than {degree + 1} times."
            )
        return Basis.over((start, end), degree, interior)
