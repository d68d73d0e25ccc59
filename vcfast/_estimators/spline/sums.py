"""Normal equations from the rows: through moments where they are banded, or else directly."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.folds import FoldAssignment
from vcfast._data.leverage import pseudo_inverse
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.nesting import narrowed, nesting_blocks
from vcfast._support.cached import cached_property
from vcfast._support.limits import check_array
from vcfast._support.types import Counts, Floats

# With fewer rows a pass over them is quicker than deriving one design's sums from another's.
LEAST_SHARED_ROWS = 50_000


class Equations(NamedTuple):
    """U'WU, U'Wy and y'Wy in the design's unknowns, for each of some sets of subjects."""

    grams: Floats
    rhs: Floats
    squares: Floats

    def total(self) -> "Equations":
        if len(self.rhs) == 1:
            return self
        return Equations(*(sums.sum(axis=0, keepdims=True) for sums in self))

    def complements(self) -> "Equations":
        """For each set, the sums of all the others. Subtracting would blur their exact zeros."""
        others = []
        for sums in self:
            rest, later = np.zeros_like(sums), np.zeros_like(sums[0])
            for k in range(1, len(sums)):  # several times as quick as cumsum across the sets
                rest[k] = rest[k - 1] + sums[k - 1]
            for k in range(len(sums) - 1, 0, -1):
                later += sums[k]
                rest[k - 1] += later
            others.append(rest)
        return Equations(*others)


class _Sets(NamedTuple):
    n_sets: int
    fold_assignment: FoldAssignment | None
    multiplicities: Counts | None

    def of(self, batch: Batch) -> tuple[int, Counts | None, Counts | None]:
        folds = (
            None if self.fold_assignment is None else self.fold_assignment.folds(batch, self.n_sets)
        )
        return self.n_sets, folds, self.multiplicities


def _moments(edges: Floats, degree: int, sets: _Sets, batch: Batch) -> Floats:
    return kernels.accumulate(batch.rows, edges, degree, batch.threads, *sets.of(batch))


def _products(
    design: SplineDesign, sets: _Sets, independent: bool, only_between: bool, batch: Batch
) -> Equations:
    rows = batch.rows._replace(correlation=None) if independent else batch.rows
    return Equations(
        *kernels.cross_products(
            rows, design, design.edges, batch.threads, *sets.of(batch), only_between
        )
    )


class RowSums:
    """The equations of any design whose knots in time are among the `edges`, up to `degree`: for
    all subjects, for each fold, or for each row of subject counts.

    Banded ones all follow from one pass over the rows. Exchangeable correlation and mixed models
    add a light pass for each design, and anything else a full one.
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
        self._sets = _Sets(self.n_sets, cohort.fold_assignment if folds else None, multiplicities)
        self._widest: tuple[SplineDesign, Equations] | None = None
        self._of_constants: dict[bool, Equations] = {}
        if _uses_moments(cohort):
            self._moments  # noqa: B018  (so that too many are refused at once)

    @cached_property
    def _moments(self) -> Floats:
        cohort, (edges, degree), sets = self._cohort, self._mesh, self._sets
        size = self.n_sets * set_size(cohort, edges, degree)
        check_array(size, "moments", "Use fewer knots, terms or folds.")
        kept = (
            {} if cohort.kept_sums is None or sets.multiplicities is not None else cohort.kept_sums
        )
        if (key := (edges.tobytes(), degree, self.n_sets)) not in kept:
            kept[key] = cohort.reduce(partial(_moments, edges, degree, sets))
        return kept[key]

    def share_pass(self, bases: Mapping[int, Basis]) -> None:
        """Under a working correlation, let one pass serve every design that these bases span."""
        cohort = self._cohort
        is_plain = not (cohort.argument_ranges or cohort.period)  # so that designs nest
        if cohort.correlation and cohort.n_rows >= LEAST_SHARED_ROWS and is_plain:
            design = SplineDesign.for_curves(cohort, bases, split=list(bases))
            self._widest = design, self.equations(design)

    def _from_widest(self, design: SplineDesign, only_total: bool = False) -> Equations | None:
        if self._widest is None:
            return None
        wide, equations = self._widest
        equations = equations.total() if only_total else equations
        if design.size == wide.size and design.bases == wide.bases:
            return equations if np.array_equal(design.link_weight, wide.link_weight) else None
        if (blocks := nesting_blocks(design, wide)) is None:
            return None
        return Equations(*narrowed(wide, blocks, *equations[:2]), equations.squares)

    def equations(self, design: SplineDesign, independent: bool = False) -> Equations:
        """With `independent`, without the working correlation, as a loss is measured."""
        check_array(self.n_sets * design.n_entries, "equations", "Use fewer knots or folds.")
        cohort = self._cohort
        if not independent and (derived := self._from_widest(design)):
            return derived
        if cohort.argument_ranges or not (independent or _uses_moments(cohort)):
            return cohort.reduce(partial(_products, design, self._sets, independent, False))
        plain = Equations(*kernels.assemble(design, *self._mesh, self._moments, cohort.threads))
        if independent or cohort.correlation is None:
            return plain
        between = cohort.reduce(partial(_products, design, self._sets, False, True))
        noise = cohort.correlation.noise
        return Equations(*(a / noise + b for a, b in zip(plain, between, strict=True)))

    def total(self, design: SplineDesign, independent: bool = False) -> Equations:
        """Those of all the sets together."""
        if not independent and (derived := self._from_widest(design, only_total=True)):
            return derived
        if self.n_sets == 1 or not self.are_moments(independent):
            return self.equations(design, independent).total()
        return Equations(*kernels.assemble(design, *self._mesh, self._total_moments, 1))

    def are_moments(self, independent: bool = False) -> bool:
        """Whether equations follow from the moments alone."""
        cohort = self._cohort
        return not cohort.argument_ranges and (independent or cohort.correlation is None)

    @cached_property
    def _total_moments(self) -> Floats:
        return self._moments.sum(axis=0, keepdims=True)

    def of_constants(self, independent: bool = False) -> tuple[SplineDesign, Equations]:
        """The model in which every term is constant, and its total equations."""
        cohort, independent = self._cohort, independent or self._cohort.correlation is None
        design = cohort.remembered(
            ("constants", cohort.banded), partial(SplineDesign.for_curves, cohort, {})
        )
        if independent not in self._of_constants:
            self._of_constants[independent] = self.total(design, independent)
        return design, self._of_constants[independent]

    def split(self, design: SplineDesign, equations: Equations) -> tuple[Equations, Equations]:
        """From the folds' `equations`, those that score each fold and those that fit without it."""
        correlated = self._cohort.correlation is not None
        return self.equations(design, True) if correlated else equations, equations.complements()


def _uses_moments(cohort: Cohort) -> bool:
    model = cohort.correlation
    return not cohort.argument_ranges and (model is None or model.is_low_rank)


def set_size(cohort: Cohort, edges: Floats, degree: int) -> int:
    return math.prod(kernels.moment_shape(len(edges) - 1, len(cohort.terms.names) + 1, degree))


def cross_products(sums: RowSums, independent: bool = False) -> Floats:
    """The weighted sums of products of the covariates. A smooth's covariate is one."""
    constants, total = sums.of_constants(independent)
    return constants.square(constants.centred(total.grams)[0])


def row_information(cohort: Cohort, sums: RowSums) -> Floats:
    """What an average row tells about each term's coefficient: its weight times the square of
    the part of the covariate that the other covariates do not explain.

    An intercept or a smooth counts the whole weight, since it moves every row alike.
    """
    products = cross_products(sums, independent=True)
    information = 1 / np.diag(pseudo_inverse(products))
    moves_all = (cohort.units.intercept != 0) | np.array(cohort.terms.smooth)
    information[moves_all] = np.diag(products)[np.argmax(cohort.units.intercept != 0)]
    for term in cohort.terms.modulated:
        information[term] = cohort.products[term, term]
    return information / cohort.n_rows
