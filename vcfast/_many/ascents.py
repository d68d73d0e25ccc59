"""Maximising several outcomes' marginal likelihoods over the strengths of their penalties."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vcfast._core import Penalties, _screening, kernels
from vcfast._estimators.spline.marginal_profile import STEP, Profile
from vcfast._estimators.spline.sums import Equations
from vcfast._support.types import Floats, Indices, Mask

# A vector of outcomes takes as long however few of its lanes are used.
FEWEST_IN_LANES = 3


class Summits(NamedTuple):
    """screening.h describes them."""

    strengths: Floats
    n_points: Indices
    dispersions: Floats
    information: Floats
    squares: Floats
    is_regular: Mask


class Ascents(NamedTuple):
    """The `equations` are in coordinates, and have every penalty that is not searched."""

    equations: Equations
    gram: Floats  # without any penalty, for independent rows
    firsts: Indices
    lower: Floats
    n_contrasts: float
    n_units: float
    lines: tuple[Floats, Mask] | None  # with the outcomes that must spare them

    def run(self, starts: Floats, meats: Floats | None) -> Summits:
        if len(starts) < FEWEST_IN_LANES:
            each = (self._alone(at, start, meats) for at, start in enumerate(starts))
            return Summits._make(map(np.array, zip(*each, strict=True)))
        robust = None if meats is None else (meats, self.gram, self.n_units)
        given = self.equations, self.firsts, self.lower, starts, self.n_contrasts
        return Summits(*_screening.ascend(*given, robust, self.lines))

    def _alone(self, at: int, start: Floats, meats: Floats | None) -> tuple[object, ...]:
        (grams, rhs, squares), size, n_bends = self.equations, len(self.gram), self.firsts[-1]
        curve_of = np.full(size, -1, np.int32)
        curve_of[:n_bends] = np.repeat(np.arange(len(start)), np.diff(self.firsts))
        is_lower = np.tri(size, dtype=bool)
        penalties = Penalties(
            np.arange(size + 1).cumsum(), grams[at % len(grams)][is_lower], rhs[at], squares[at],
            self.gram[is_lower], np.diag(1.0 * (curve_of >= 0))[is_lower], curve_of, self.lower,
        )  # fmt: skip
        found = kernels.maximize_marginal(
            penalties,
            start,
            self.n_contrasts,
            1,
            meat=None if meats is None else meats[at],
            n_units=self.n_units,
            lines=self.lines[0] if self.lines and self.lines[1][at] else None,
        )
        if found is None:
            nothing = np.zeros((len(start), _screening.PROFILE_POINTS)), *np.zeros((2, n_bends))
            return start, np.ones(len(start), np.int64), *nothing, False
        of_bends = found.information[:n_bends], found.squares[:n_bends]
        return found.strengths, found.n_points, found.dispersions, *of_bends, True

    def cramped(self, summits: Summits) -> Mask:
        """Which curves need more knots, as [outcome][curve], by the rule of a single fit."""
        found = np.zeros(summits.strengths.shape, bool)
        for curve, (first, end) in enumerate(pairwise(self.firsts)):
            order = first + np.argsort(-summits.information[:, first:end])
            information = np.take_along_axis(summits.information, order, 1)
            squares = np.take_along_axis(summits.squares, order, 1)
            logs = self.lower[curve] + STEP * np.arange(_screening.PROFILE_POINTS)[::-1]
            for at, count in enumerate(summits.n_points[:, curve].tolist()):
                # The slopes, the peak and the ceiling have served, and were not kept.
                found[at, curve] = Profile(
                    logs[-count:], logs[:0], summits.dispersions[at, curve, :count],
                    information[at], squares[at], np.nan, np.nan,
                ).is_cramped(len(self.lower))  # fmt: skip
        return found
