"""One pass over the rows, from which the normal equations of many designs follow."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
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


@dataclass(frozen=True, eq=False)
class Moments:
    """They serve every design whose knots are among the edges and whose degree is no higher."""

    edges: Floats
    degree: int
    sums: Floats  # [set][span][pair of columns][moment]
    threads: int

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        edges: Floats,
        degree: int,
        folds: int | None = None,
        multiplicities: Counts | None = None,
    ) -> "Moments":
        """Accumulate all subjects, each fold, or each row of subject counts."""
        n_sets = (folds or 1) if multiplicities is None else len(multiplicities)
        check_array(
            n_sets * set_size(cohort, edges, degree), "moments", "Use fewer knots, terms or folds."
        )
        fold = cohort.folds(folds) if folds else None
        sums = kernels.accumulate(
            cohort.rows, edges, degree, cohort.threads, n_sets, fold, multiplicities
        )
        return cls(edges, degree, sums, cohort.threads)

    def equations(self, design: SplineDesign) -> Equations:
        check_array(len(self.sums) * design.n_entries, "equations", "Use fewer knots or folds.")
        return Equations(
            *kernels.assemble(design, self.edges, self.degree, self.sums, self.threads)
        )


def set_size(cohort: Cohort, edges: Floats, degree: int) -> int:
    return math.prod(kernels.moment_shape(len(edges) - 1, len(cohort.rows.columns), degree))
