"""Coordinates in which each curve's penalty is its strength times the identity.

Within a curve they also make the design's products diagonal (Demmler and Reinsch's basis). Any
outcome's penalised equations are then well conditioned once their diagonal is scaled, and the
directions that its search needs are not far from the axes.
"""

import numpy as np

from vcfast._core import _screening
from vcfast._estimators.spline.penalty import STRAIGHT, PenalizedProblem
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError
from vcfast._support.types import Floats, Indices, Mask


class Coordinates:
    """The bends of the `free` curves come first, then those of the others, and then the rest."""

    def __init__(self, problem: PenalizedProblem, free: Mask) -> None:
        self._problem = problem
        design, none = problem.design, np.zeros(len(free))
        order = design.unknown_of  # here each unknown takes its coefficient's place
        gram = design.square(problem.total.grams[0])[np.ix_(order, order)]
        roughness = problem.penalty_matrix(none + 1, none)
        curves = np.argsort(~free, kind="stable")
        terms = np.array(problem.curves)[curves]
        counts = np.diff(design.offsets)[terms] - 2
        ends = np.r_[0, np.cumsum(counts)]

        self._basis = basis = np.zeros((design.size, design.size))
        for count in set(counts.tolist()):
            own = design.offsets[terms[counts == count], None, None] + np.arange(count + 2)[:, None]
            blocks, columns = (own, own.swapaxes(1, 2)), ends[:-1][counts == count, None, None]
            basis[own, columns + np.arange(count)] = _bends(gram[blocks], roughness[blocks])
        basis[np.flatnonzero(roughness.diagonal() == 0), np.arange(ends[-1], design.size)] = 1

        self.firsts = ends[: free.sum() + 1]  # of each free curve's bends, and their end
        self._curve_of = np.repeat(curves, counts)
        self.unknowns = basis[np.argsort(order)]  # [unknown][coordinate]
        self.coefficients = design.coefficients(self.unknowns)  # [coefficient][coordinate]
        self.gram: Floats = basis.T @ gram @ basis  # for independent rows

    @cached_property
    def of_unknowns(self) -> Floats:
        """As [coordinate][unknown]."""
        return np.asarray(np.linalg.inv(self.unknowns))

    def diagonals(self, strengths: Floats) -> Floats:
        """The penalties, from [outcome][curve] to [outcome][coordinate]."""
        diagonals = np.zeros((len(strengths), len(self.gram)))
        diagonals[:, : len(self._curve_of)] = np.minimum(strengths, STRAIGHT)[:, self._curve_of]
        return diagonals

    def unpinned(self, strengths: Floats) -> Indices:
        """All the coordinates but the bends of straight curves."""
        return np.flatnonzero(self.diagonals(strengths[None])[0] < STRAIGHT)

    def gap_penalty(self, sizes: Floats) -> Floats:
        return self._basis.T @ self._problem.penalty_matrix(0 * sizes, sizes) @ self._basis


def _bends(grams: Floats, roughness: Floats) -> Floats:
    """For curves whose first and last unknowns are their lines. They are orthogonal to those."""
    count, size, _ = grams.shape
    line, bends = slice(None, None, size - 1), np.empty((count, size, size - 2))
    roots, is_regular = _screening.inverse_roots(
        roughness[:, 1:-1, 1:-1].copy(), np.zeros((count, size - 2))
    )
    if not is_regular.all():
        raise IdentificationError("Some knots are too close for their penalty to be factored.")
    bends[:, 1:-1] = roots.swapaxes(1, 2)
    bends[:, line] = -np.linalg.solve(grams[:, line, line], grams[:, line, 1:-1] @ bends[:, 1:-1])
    return np.asarray(bends @ np.linalg.eigh(bends.swapaxes(1, 2) @ grams @ bends)[1][..., ::-1])
