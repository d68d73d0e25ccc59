"""One curve's marginal likelihood along its penalty, and the choices that are read from it."""

import math
from typing import NamedTuple

import numpy as np

from vcfast._core import Marginals, Penalties, kernels
from vcfast._support.types import Floats

STEP = kernels.PROFILE_STEP  # of the grid of log strengths
# Times the noise's variance. Beyond a few curves it rises, or one of them would show it by chance.
CLEAR_SIGNAL, FEW_CURVES = 5, 4
# The likelihood is often nearly flat toward weaker penalties. The bias in the confidence limits
# is that of the roughest curves whose log likelihood is within this much of the maximum.
# That holds for a straight line. A curve with many bends has a sharper likelihood, and the
# allowance halves at this many degrees of freedom beyond the line.
PLAUSIBLE, HALVING_FREEDOM = 0.35, 2.0


class Profile(NamedTuple):
    """One curve's log likelihood and what goes with it, on a falling grid of log strengths."""

    logs: Floats
    slopes: Floats
    dispersions: Floats
    information: Floats  # in each direction that has a penalty of one, falling
    squares: Floats  # of the score in each
    peak: float  # the log strength of the maximum, which is infinite for the straight line
    ceiling: float  # the greatest log strength that spares the level and trend

    @classmethod
    def each(cls, penalties: Penalties, found: Marginals) -> list["Profile"]:
        """For each searched curve."""
        is_bend = penalties.roughness[penalties.row_starts[1:] - 1] > 0
        ends = np.bincount(penalties.curve_of[is_bend] + 1)[1:].cumsum().tolist()
        return [
            cls(
                penalties.lower[curve] + STEP * np.arange(count)[::-1],
                found.slopes[curve, :count],
                found.dispersions[curve, :count],
                found.information[first:end],
                found.squares[first:end],
                float(found.peaks[curve]),
                float(found.ceilings[curve]),
            )
            for curve, (count, first, end) in enumerate(
                zip(found.n_points, [0, *ends], ends, strict=False)
            )
        ]

    @property
    def values(self) -> Floats:
        """Relative to the straight line."""
        return np.r_[0, np.cumsum(self.slopes[1:] + self.slopes[:-1]) * -STEP / 2]

    @property
    def best(self) -> float:
        return min(self.peak, self.ceiling)

    @property
    def weakest_plausible(self) -> float:
        values, bends = self.values, self.freedom(math.exp(self.best))
        at = int(np.argmax(values))
        falls = np.maximum.accumulate(values[at] - values[at:])
        allowed = PLAUSIBLE / (1 + (bends / HALVING_FREEDOM) ** 2)
        return min(float(np.interp(allowed, falls, self.logs[at:])), self.best)

    def is_cramped(self, n_curves: int) -> bool:
        """Whether even the fastest waves that the knots allow carry clear signal."""
        fastest = slice(-max(len(self.squares) // 4, 3), None)
        noise = self.dispersions[-1] * self.information[fastest].sum()
        clear = CLEAR_SIGNAL + 2 * math.log(max(n_curves / FEW_CURVES, 1))
        return bool(self.squares[fastest].sum() > clear * noise > 0)

    def freedom(self, strength: float) -> float:
        return float((self.information / (self.information + strength)).sum())
