"""Solved normal equations, and the passes over the rows that use them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._core import Deletion, Detail, kernels
from vcfast._data.cohort import Cohort
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.subject_pass import ScoreSums, SubjectPass
from vcfast._estimators.spline.sums import Equations, RowSums
from vcfast._estimators.spline.unit_sums import deleted_sums
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Mask
from vcfast._variance.representatives import MOST_UNSAMPLED
from vcfast._variance.strata import Squares

# The least eigenvalue of a unit-diagonal Gram matrix that still leaves five good digits.
LEAST_MARGIN = 1e-11
# A basis function this much weaker than the strongest barely touches the data.
VANISHING_DIAGONAL = 1e-9
# Beyond this many coefficients no dense square matrix is formed.
MOST_DENSE = 1200
# With more entries a row than this, the whole inverse is quicker to find than its band alone.
WIDE_BAND = 10


class Factors(NamedTuple):
    """Cholesky factors of one design's equations, for each of some sets of subjects."""

    design: SplineDesign
    entries: Floats
    margins: Floats
    regular: Mask
    threads: int

    @classmethod
    def of(
        cls, design: SplineDesign, grams: Floats, penalty: Floats | None, threads: int
    ) -> "Factors":
        """A penalty may make the matrix as ill conditioned as it likes without harm, so whether
        the data identify the unpenalised part is for the caller to check."""
        grams = design.centred(grams)
        if penalty is None:
            entries, margins = kernels.factor(design.row_starts, grams, VANISHING_DIAGONAL, threads)
            return cls(design, entries, margins, margins > LEAST_MARGIN, threads)
        entries, margins = kernels.factor(design.row_starts, grams + penalty, 0.0, threads)
        return cls(design, entries, margins, margins > 0, threads)

    def solve(self, vectors: Floats) -> Floats:
        """Solve [set][unknown], or [set][unknown][vector]."""
        stacked = vectors.reshape(*vectors.shape[:2], -1)
        solved = kernels.solve(self.design.row_starts, self.entries, stacked, self.threads)
        return solved.reshape(vectors.shape)

    def solve_by_coefficient(self, vectors: Floats) -> Floats:
        """For one set, from right-hand sides [coefficient][vector] to [unknown][vector]."""
        return self.solve(self.design.to_unknowns(vectors)[None])[0]


class SplineSystem:
    """The fit of one design to all subjects. Nothing but `regular` means much unless it is true."""

    def __init__(
        self, cohort: Cohort, design: SplineDesign, total: Equations, penalty: Floats | None = None
    ) -> None:
        self.cohort = cohort
        self.design = design
        self.total = total
        self.penalty = penalty
        self.factors = Factors.of(design, total.grams, penalty, cohort.threads)
        self.regular = bool(self.factors.regular[0])
        self.is_dense = design.size <= MOST_DENSE
        self.known_deleted_loss: float | None = None  # if a search has already found it
        self.by_unit: Equations | None = None  # the same, of each unit's own equations

    @classmethod
    def of(
        cls, cohort: Cohort, design: SplineDesign, penalty: Floats | None = None
    ) -> "SplineSystem":
        return cls(
            cohort, design, RowSums(cohort, design.edges, design.degree).equations(design), penalty
        )

    def roughness(self, unknowns: Floats) -> float:
        if self.penalty is None:
            return 0.0
        return float(
            unknowns
            @ kernels.multiply(self.design.row_starts, self.penalty[None], unknowns[None])[0]
        )

    @cached_property
    def unknowns(self) -> Floats:
        return self.factors.solve(self.total.rhs)[0]

    @cached_property
    def coefficients(self) -> Floats:
        return self.design.coefficients(self.unknowns)

    def solve(self, vectors: Floats) -> Floats:
        return self.factors.solve_by_coefficient(vectors)

    def times_gram(self, unknowns: Floats) -> Floats:
        """U'WU times [unknown][vector]."""
        return kernels.multiply_block(self.design.row_starts, self.total.grams[0], unknowns)

    @property
    def inverse(self) -> Floats:
        """The inverse of the penalised equations, as [coefficient][coefficient]."""
        return self._inverses[0]

    @cached_property
    def _inverses(self) -> tuple[Floats, Floats]:
        return kernels.invert(self.design, self.factors.entries[0], self.cohort.threads)

    @cached_property
    def absorption(self) -> Floats:
        """2A⁻¹ - A⁻¹ U'WU A⁻¹, by which the fit takes variance from a subject's score. That is
        A⁻¹ + A⁻¹SA⁻¹, where S is what A adds to U'WU, and has few entries."""
        design, grams = self.design, self.total.grams
        added = (design.centred(grams) - grams)[0] + (0 if self.penalty is None else self.penalty)
        solved = self.solve(np.eye(design.size))
        solved += self.factors.solve(
            kernels.multiply_block(design.row_starts, added, solved)[None]
        )[0]
        return design.coefficients(solved)

    @cached_property
    def inverse_within(self) -> Floats:
        design = self.design
        if self.is_dense and design.n_entries > WIDE_BAND * design.size:
            return self._inverses[1]
        return kernels.invert_within(self.design.row_starts, self.factors.entries[0])

    @cached_property
    def edf(self) -> Floats:
        """Each term's share of the trace of the hat matrix."""
        design = self.design
        if self.penalty is None:
            return design.freedoms.astype(np.float64)
        products = self.inverse_within * self.total.grams
        row_sums = kernels.multiply(design.row_starts, products, np.ones((1, design.size)))[0]
        return design.sum_by_term(row_sums)

    @cached_property
    def deletion(self) -> Deletion:
        design, matrix = self.design, self.design.centred(self.total.grams)[0]
        return Deletion(
            matrix if self.penalty is None else matrix + self.penalty,
            self.factors.entries[0],
            self.inverse_within,
            self.inverse if self.is_dense else None,
            row_limit=kernels.row_limit(design, design.edges),
            tolerance=float(min(max(1e-14 / self.factors.margins[0], 1e-8), 1e-5)),
        )

    def subject_pass(
        self, deleted: bool, skipped: tuple[object, ...] = (), approximate: bool = False
    ) -> SubjectPass:
        deletion = self.deletion._replace(approximate=approximate) if deleted else None
        return SubjectPass(self.design, self.coefficients, deletion, skipped)

    def deleted_loss(self, skipped: tuple[object, ...] = ()) -> float:
        """Infinite if the fit, or the fit without a subject not `skipped`, is not determined."""
        if self.known_deleted_loss is not None and not skipped:
            return self.known_deleted_loss
        if not self.regular:
            return math.inf
        loss, n_essential = self.cohort.reduce(self.subject_pass(True, skipped).loss)
        return math.inf if n_essential else loss

    def score_sums(
        self, deleted: bool, skipped: tuple[object, ...] = (), approximate: bool = False
    ) -> ScoreSums:
        cohort, by_unit = self.cohort, self.by_unit if deleted and not skipped else None
        if by_unit and (from_units := deleted_sums(self.design, by_unit, self.penalty)):
            return from_units
        subject_pass = self.subject_pass(deleted, skipped, approximate)._replace(
            strata=cohort.strata
        )
        cohort.verify()
        find = partial(subject_pass.score_sums, self.is_dense)
        if deleted and not cohort.in_memory:
            find = partial(subject_pass.sampled_score_sums, self.is_dense, self.typical_distance)
        found = cohort.reduce(find, ScoreSums.merged)
        if found.meat is None:
            return found
        return found._replace(meat=Squares(cohort.strata, True).finished(found.meat, found.totals))

    @property
    def penalised_loss(self) -> float:
        """The weighted sum of squared residuals plus the penalty, from the sums alone."""
        return float(self.total.squares[0] - self.unknowns @ self.total.rhs[0])

    @property
    def typical_distance(self) -> float | None:
        """The scale of the subjects' Cook's distances, or None if they are too few to sample."""
        return typical_distance(self.penalised_loss, self.cohort)


def typical_distance(loss: float, cohort: Cohort) -> float | None:
    many = cohort.n_subjects > MOST_UNSAMPLED
    return abs(loss) / cohort.n_rows / cohort.n_subjects if many else None


class FoldScorer:
    """Scores the fit without each fold on that fold, without reading a row."""

    def __init__(
        self, design: SplineDesign, held_out: Equations, training: Equations, threads: int
    ) -> None:
        self._row_starts = design.row_starts
        self._held_out = held_out
        self._training = design.centred(training.grams), training.rhs
        self._threads = threads

    def loss(self, penalty: Floats | None) -> float:
        """Infinite unless every fit is determined."""
        margins, explained = kernels.score_folds(
            self._row_starts, self._training, self._held_out, penalty, VANISHING_DIAGONAL,
            self._threads,
        )  # fmt: skip
        if not (margins.min() > LEAST_MARGIN and np.isfinite(explained).all()):
            return math.inf
        return max(float((self._held_out.squares - explained).sum()), 0.0)

    def score(self, matrix: Floats, rhs: Floats, penalty: Floats, detail: Detail) -> Floats:
        """With the unpenalised equations of all the folds together."""
        return kernels.score_all_folds(
            self._row_starts, self._training, self._held_out, matrix, rhs, penalty, detail,
            self._threads,
        )  # fmt: skip
