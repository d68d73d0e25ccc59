"""Cubic splines with a penalty on the integral of each curve's squared second derivative."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial, reduce

import numpy as np

from vcfast._core import Detail, Penalties, Rows, kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.store import Result
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.roughness import Roughness
from vcfast._estimators.spline.subject_pass import runs_without
from vcfast._estimators.spline.sums import Equations, RowSums, cross_products, row_information
from vcfast._estimators.spline.system import FoldScorer, SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats

# Stands for an infinite strength: curvature falls below rounding, and nothing overflows.
STRAIGHT = 1e24


class PenalizedProblem:
    """One design and its sums over the rows, to be solved with any strengths.

    A strength is a penalty free of units: λ over the time range cubed and the weighted sum of
    the covariate's squares. Its fourth root is about the smoother's bandwidth over that range.

    `gap_penalties` are in the caller's units, for each curve, and add to whatever the strengths
    give. Cross-validation passes over the `skipped` subjects. With `plain_units` the sums of
    squares in a strength leave out the working correlation, which spares a pass over the rows.
    """

    def __init__(
        self,
        cohort: Cohort,
        bases: Mapping[int, Basis],
        sums: RowSums,
        gap_penalties: Floats,
        skipped: tuple[object, ...] = (),
        plain_units: bool = False,
    ) -> None:
        self.cohort = cohort
        self.bases = bases
        self.curves = list(bases)
        self.sums = sums
        self.gap_penalties = gap_penalties
        self.skipped = skipped
        self.design, self._curvature = self._shared("design", self._lay_out)
        self._plain_units = plain_units
        self._in_gaps = self._gap_penalty(gap_penalties)
        self._latest: tuple[bytes, SplineSystem] | None = None

    def _shared(self, name: Hashable, find: Callable[[], Result]) -> Result:
        """What follows from the bases serves every search of a fit."""
        return self.cohort.remembered((name, self.cohort.banded, *self.bases.items()), find)

    def _lay_out(self) -> tuple[SplineDesign, Roughness]:
        design = SplineDesign.for_curves(self.cohort, self.bases, split=self.curves)
        return design, Roughness.of(design, dict.fromkeys(self.bases))

    @cached_property
    def by_fold(self) -> Equations:
        return self.sums.equations(self.design)

    @cached_property
    def total(self) -> Equations:
        is_apart = self.sums.n_sets > 1 and self.sums.are_moments()
        return self.sums.total(self.design) if is_apart else self.by_fold.total()

    @cached_property
    def cross_products(self) -> Floats:
        return cross_products(self.sums, self._plain_units)

    @cached_property
    def _units(self) -> Floats:
        ranges = np.array([basis.knots[-1] - basis.knots[0] for basis in self.design.bases])
        return np.diag(self.cross_products) * ranges**3

    def with_bases(self, bases: Mapping[int, Basis]) -> "PenalizedProblem":
        """Their knots must be among those that the sums were made for."""
        other = PenalizedProblem(
            self.cohort, bases, self.sums, self.gap_penalties, self.skipped, self._plain_units
        )
        other.cross_products = self.cross_products
        return other

    def _by_term(self, by_curve: Floats) -> Floats:
        by_term = np.zeros(len(self.design.bases))
        by_term[self.curves] = by_curve
        return by_term

    def _gap_penalty(self, sizes: Floats) -> Floats:
        if not sizes.any():
            return np.zeros(self.design.n_entries)
        factors = self._by_term(sizes) * self.cohort.units.covariate_scales**2
        return self._shared("gap roughness", self._gap_roughness).scaled(factors)

    def _gap_roughness(self) -> Roughness:
        return Roughness.of(
            self.design, {term: self.cohort.along(term).gaps for term in self.bases}
        )

    @cached_property
    def row_information(self) -> Floats:
        return row_information(self.cohort, self.sums)

    def caller_units(self) -> Floats:
        """The caller's λ that a strength of one means, for each curve."""
        return (self._units / self.cohort.units.covariate_scales**2)[self.curves]

    def _curvature_penalty(self, strengths: Floats, most: float = STRAIGHT) -> Floats:
        return self._unit_curvature.scaled(np.minimum(strengths, most))

    @cached_property
    def _unit_curvature(self) -> Roughness:
        """At strengths of one, and by curve rather than by term."""
        own = self._curvature
        return own._replace(
            values=own.values * self._units[own.terms],
            terms=np.searchsorted(self.curves, own.terms),
        )

    def penalty_matrix(self, strengths: Floats, gap_penalties: Floats) -> Floats:
        """For strengths of any size, with a row and a column for each coefficient's unknown."""
        entries = self._curvature_penalty(strengths, np.inf) + self._gap_penalty(gap_penalties)
        return self.design.square(entries)[np.ix_(self.design.unknown_of, self.design.unknown_of)]

    def penalties(self, given: Floats, lower: Floats, gram: Floats) -> Penalties:
        """What the core searches: the strengths that are NaN in `given`."""
        free = np.isnan(given)
        places = np.full(len(self._units), -1, np.int32)
        places[np.array(self.curves)[free]] = np.arange(free.sum())
        matrix = self._unpenalised_matrix
        if not free.all():
            matrix = matrix + self._curvature_penalty(np.where(free, 0, given))
        return Penalties(
            self.design.row_starts, matrix, self.total.rhs[0], self.total.squares[0], gram,
            self._curvature.scaled(self._units), places[self.design.term_of_unknown], lower,
        )  # fmt: skip

    @cached_property
    def _unpenalised_matrix(self) -> Floats:
        return self.design.centred(self.total.grams)[0] + self._in_gaps

    @cached_property
    def independent_gram(self) -> Floats:
        """Without the working correlation, as a loss is measured."""
        if self.cohort.correlation is None:
            return self.total.grams[0]
        return self._held_out.grams.sum(axis=0)

    def system(self, strengths: Floats, gap_penalties: Floats | None = None) -> SplineSystem:
        if gap_penalties is not None and gap_penalties is not self.gap_penalties:
            return self._system(strengths, self._gap_penalty(gap_penalties))
        # A choice is examined in several ways before it is taken.
        key, latest = strengths.tobytes(), self._latest
        if latest is None or latest[0] != key or latest[1].total is not self.total:
            latest = self._latest = key, self._system(strengths, self._in_gaps)
        return latest[1]

    def _system(self, strengths: Floats, in_gaps: Floats) -> SplineSystem:
        penalty = self._curvature_penalty(strengths) + in_gaps
        cohort, system = self.cohort, SplineSystem(self.cohort, self.design, self.total, penalty)
        is_plain = not (cohort.strata or cohort.correlation or cohort.period or self.design.means)
        if is_plain and system.is_dense and self.sums.n_sets == cohort.n_subjects:
            system.by_unit = self.by_fold
        return system

    def estimate(self, strengths: Floats, gap_penalties: Floats | None = None) -> SplineEstimate:
        return SplineEstimate(self.system(strengths, gap_penalties), self.unpenalised(strengths))

    def unpenalised(self, strengths: Floats) -> SplineDesign:
        def design() -> SplineDesign:
            free = {
                term: Basis.polynomial(self.cohort.along(term).time_range, 1) if is_held else basis
                for (term, basis), is_held in zip(self.bases.items(), held, strict=True)
            }
            return SplineDesign.for_curves(self.cohort, free)

        return self._shared(held := tuple((strengths != 0).tolist()), design)

    def cv_loss(self, strengths: Floats) -> float:
        return float(self.cv_score(strengths, Detail.LOSS_ONLY)[0])

    def cv_score(self, strengths: Floats, detail: Detail) -> Floats:
        """Over the folds, or over the subjects if there is one fold. search.h has its layout."""
        equations = self._unpenalised_matrix, self.total.rhs[0], self._curvature_penalty(strengths)
        if self.sums.n_sets > 1:
            return self._folds.score(*equations, detail)
        find = partial(_subject_score, self.design, equations, detail, self.skipped)
        return self.cohort.reduce(find)

    @cached_property
    def _held_out(self) -> Equations:
        correlated = self.cohort.correlation is not None
        return self.sums.equations(self.design, True) if correlated else self.by_fold

    @cached_property
    def _folds(self) -> FoldScorer:
        training = self.by_fold.complements()
        if self.gap_penalties.any():
            training = training._replace(grams=training.grams + self._in_gaps)
        return FoldScorer(self.design, self._held_out, training, self.cohort.threads)


def _subject_score(
    design: SplineDesign,
    equations: tuple[Floats, Floats, Floats],
    detail: Detail,
    skipped: tuple[object, ...],
    batch: Batch,
) -> Floats:
    def score(rows: Rows) -> Floats:
        return kernels.score_subjects(rows, design, design.edges, *equations, detail, batch.threads)

    if not skipped:
        return score(batch.rows)
    runs = runs_without(skipped, batch) or [(0, 0)]
    return reduce(np.add, (score(batch.rows.subjects(*ends)) for ends in runs))
