"""Normal equations from the rows: through moments where they are banded, or else directly."""

import copy
import math
from typing import NamedTuple

import numpy as np

from vcfast._core import Rows, kernels
from vcfast._input.cohort import Cohort
from vcfast._limits import check_array
from vcfast._spline.design import SplineDesign
from vcfast._types import Counts, Floats


class Equations(NamedTuple):
    """U'WU, U'Wy and y'Wy in the design's unknowns, for each of some sets of subjects."""

    grams: Floats
    rhs: Floats
    squares: Floats

    def total(self) -> "Equations":
        return Equations(*(sums.sum(axis=0, keepdims=True) for sums in self))

    def complements(self) -> "Equations":
        """For each set, the sums of all the others. Subtracting would blur their exact zeros."""
        others = []
        for sums in self:
            rest = np.zeros_like(sums)
            np.cumsum(sums[:-1], axis=0, out=rest[1:])
            rest[:-1] += np.cumsum(sums[:0:-1], axis=0)[::-1]
            others.append(rest)
        return Equations(*others)


class RowSums:
    """The equations of any design whose knots in time are among the `edges`, up to `degree`: for
    all subjects, for each fold, or for each row of subject counts.

    Banded ones all follow from one pass over the rows. Exchangeable correlation adds a light pass
    for each design, and anything else a full one.
    """

    def __init__(
        self,
        cohort: Cohort,
        edges: Floats,
        degree: int,
        folds: int | None = None,
        multiplicities: Counts | None = None,
    ) -> None:
        self.n_sets = (folds or 1) if multiplicities is None else len(multiplicities)
        self._cohort = cohort
        self._mesh = edges, degree
        self._sets = self.n_sets, cohort.folds(folds) if folds else None, multiplicities
        self._moments = None
        if _uses_moments(cohort.rows):
            size = self.n_sets * set_size(cohort, edges, degree)
            check_array(size, "moments", "Use fewer knots, terms or folds.")
            self._moments = kernels.accumulate(
                cohort.rows, edges, degree, cohort.threads, *self._sets
            )

    def of(self, cohort: Cohort) -> "RowSums":
        """For the same rows, with other parameters in the same kind of working correlation."""
        if self._moments is None or not _uses_moments(cohort.rows):
            return RowSums(cohort, *self._mesh)
        other = copy.copy(self)
        other._cohort = cohort
        return other

    def equations(self, design: SplineDesign, independent: bool = False) -> Equations:
        """With `independent`, without the working correlation, as a loss is measured."""
        check_array(self.n_sets * design.n_entries, "equations", "Use fewer knots or folds.")
        rows, threads = self._cohort.rows, self._cohort.threads
        rows = rows._replace(correlation=None) if independent else rows
        if self._moments is None:
            return Equations(
                *kernels.cross_products(rows, design, design.edges, threads, *self._sets)
            )
        plain = Equations(*kernels.assemble(design, *self._mesh, self._moments, threads))
        if rows.correlation is None:
            return plain
        between = kernels.cross_products(
            rows, design, design.edges, threads, *self._sets, only_between=True
        )
        return Equations(
            *(a / rows.correlation.noise + b for a, b in zip(plain, between, strict=True))
        )

    def split(self, design: SplineDesign, equations: Equations) -> tuple[Equations, Equations]:
        """From the folds' `equations`, those that score each fold and those that fit without it."""
        correlated = self._cohort.rows.correlation is not None
        return self.equations(design, True) if correlated else equations, equations.complements()


def _uses_moments(rows: Rows) -> bool:
    model = rows.correlation
    return not rows.arguments and (model is None or (model.table is None and not model.serial))


def set_size(cohort: Cohort, edges: Floats, degree: int) -> int:
    return math.prod(kernels.moment_shape(len(edges) - 1, len(cohort.rows.columns), degree))
