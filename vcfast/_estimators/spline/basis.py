"""B-spline bases."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from vcfast._core import kernels
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Indices


@dataclass(frozen=True, eq=False)
class Basis:
    degree: int
    knots: Floats  # each end is repeated degree + 1 times

    @classmethod
    def over(cls, ends: tuple[float, float], degree: int, interior: ArrayLike = ()) -> "Basis":
        parts = [ends[0]] * (degree + 1), np.asarray(interior), [ends[1]] * (degree + 1)
        return cls(degree, np.concatenate(parts, dtype=np.float64))

    @staticmethod
    @lru_cache(maxsize=16)
    def polynomial(ends: tuple[float, float], degree: int) -> "Basis":
        """Without interior knots. Terms that share one basis also share the work on it."""
        return Basis.over(ends, degree)

    def extended(self, ends: tuple[float, float]) -> "Basis":
        """The basis over a wider range, in which each end that moves becomes a knot."""
        inner = self.knots[self.degree : self.size + 1]
        return Basis.over(ends, self.degree, inner[(inner > ends[0]) & (inner < ends[1])])

    @cached_property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @property
    def interior(self) -> Floats:
        return self.knots[self.degree + 1 : self.size]

    def evaluate(self, times: Floats, derivative: int = 0) -> tuple[Indices, Floats]:
        """The indices and values of the functions that are non-zero at each time.

        Beyond the ends each function continues along its tangent.
        """
        inside = np.minimum(np.maximum(times, self.knots[0]), self.knots[-1])
        first, values = kernels.evaluate_basis(self, inside, derivative)
        beyond = times - inside
        if derivative == 0 and beyond.any():
            values += beyond[:, None] * kernels.evaluate_basis(self, inside, 1)[1]
        elif derivative > 1:
            values[beyond != 0] = 0
        return first[:, None] + np.arange(self.degree + 1), values

    def combine(self, times: Floats, coefficients: Floats, derivative: int = 0) -> Floats:
        """The splines with [coefficient, ...] at some times, as [time, ...]."""
        indices, values = self.evaluate(times, derivative)
        return np.einsum("tk,tk...->t...", values, coefficients[indices])

    def matrix(self, times: Floats, derivative: int = 0) -> Floats:
        indices, values = self.evaluate(times, derivative)
        dense = np.zeros((len(times), self.size))
        dense[np.arange(len(times))[:, None], indices] = values
        return dense

    def greville_fractions(self) -> Floats:
        """The coefficients of the line that rises from 0 to 1 between the ends."""
        fractions = (self.knots[1:-1] - self.knots[0]) / (self.knots[-1] - self.knots[0])
        return np.convolve(fractions, np.ones(self.degree), "valid") / self.degree

    @cached_property
    def line_weights(self) -> Floats:
        """The inner coefficients of a line, from its first and last, as [coefficient][2]."""
        rising = self.greville_fractions()[1:-1]
        return np.column_stack([1 - rising, rising])
