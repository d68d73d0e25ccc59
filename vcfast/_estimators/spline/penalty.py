"""Cubic splines with a penalty on the integral of each curve's squared second derivative."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from vcfast._core import Detail, Penalties, kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.subject_pass import runs_without
from vcfast._estimators.spline.sums import Equations, RowSums, cross_products, row_information
from vcfast._estimators.spline.system import FoldScorer, SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Indices

# Stands for an infinite strength: curvature falls below rounding, and nothing overflows.
STRAIGHT = 1e24
CUBIC_PAIRS = np.tril_indices(4)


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
        self.design = design = SplineDesign.for_curves(cohort, bases, split=self.curves)
        self.by_fold = sums.equations(design)
        self.total = self.by_fold.total()

        self.cross_products = cross_products(cohort, sums, plain_units)
        ranges = np.array([np.ptp(basis.knots) for basis in design.bases])
        self._units = np.diag(self.cross_products) * ranges**3
        self._term_of_entry = design.term_of_unknown[design.row_of_entry]
        self._roughness = _roughness(design, list(bases)) * self._units[self._term_of_entry]
        self._in_gaps = self._gap_penalty(gap_penalties)

    def _gap_penalty(self, sizes: Floats) -> Floats:
        """Each gap's length cubed times the integral over it, so that a bulge of some height
        costs the same in a gap of any length."""
        total, scales = np.zeros(self.design.n_entries), self.cohort.units.covariate_scales
        for term, size in zip(self.curves, sizes, strict=True):
            for start, end in self.cohort.along(term).gaps if size else ():
                factor = size * scales[term] ** 2 * (end - start) ** 3
                total += factor * _roughness(self.design, [term], start, end)
        return total

    @cached_property
    def row_information(self) -> Floats:
        return row_information(self.cohort, self.sums)

    def caller_units(self) -> Floats:
        """The caller's λ that a strength of one means, for each curve."""
        return (self._units / self.cohort.units.covariate_scales**2)[self.curves]

    def _curvature_penalty(self, strengths: Floats, most: float = STRAIGHT) -> Floats:
        by_term = np.zeros(len(self._units))
        by_term[self.curves] = np.minimum(strengths, most)
        return self._roughness * by_term[self._term_of_entry]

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
            self._roughness, places[self.design.term_of_unknown], lower,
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
        in_gaps = self._in_gaps if gap_penalties is None else self._gap_penalty(gap_penalties)
        penalty = self._curvature_penalty(strengths) + in_gaps
        return SplineSystem(self.cohort, self.design, self.total, penalty)

    def estimate(self, strengths: Floats, gap_penalties: Floats | None = None) -> SplineEstimate:
        return SplineEstimate(self.system(strengths, gap_penalties), self.unpenalised(strengths))

    def unpenalised(self, strengths: Floats) -> SplineDesign:
        free = {
            term: Basis.over(self.cohort.along(term).time_range, 1) if strength else basis
            for (term, basis), strength in zip(self.bases.items(), strengths, strict=True)
        }
        return SplineDesign.for_curves(self.cohort, free)

    def cv_loss(self, strengths: Floats) -> float:
        return float(self.cv_score(strengths, Detail.LOSS_ONLY)[0])

    def cv_score(self, strengths: Floats, detail: Detail) -> Floats:
        """Over the folds, or over the subjects if there is one fold. search.h has its layout."""
        equations = self._unpenalised_matrix, self.total.rhs[0], self._curvature_penalty(strengths)
        if len(self.by_fold.rhs) > 1:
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
    scores = (
        kernels.score_subjects(
            batch.rows.subjects(*ends), design, design.edges, *equations, detail, batch.threads
        )
        for ends in runs_without(skipped, batch) or [(0, 0)]
    )
    return reduce(np.add, scores)


def _roughness(
    design: SplineDesign, terms: list[int], start: float = -np.inf, end: float = np.inf
) -> Floats:
    """The terms' penalty matrix between two times."""
    total = np.zeros(design.n_entries)
    for basis in dict.fromkeys(design.bases[term] for term in terms):
        alike = [term for term in terms if design.bases[term] is basis]
        first, second, products = _curvature_products(basis, start, end)
        if alike[0] in design.cyclic:
            first, second, products = _wrapped(design.cyclic[alike[0]], first, second, products)
        else:
            interior = (second > 0) & (first < basis.size - 1)  # the ends are the line
            first, second, products = first[interior], second[interior], products[interior]
        offsets = design.offsets[alike, None]
        a, b = (design.unknown_of[offsets + own].astype(np.int64) for own in (first, second))
        entries = design.entry(np.maximum(a, b), np.minimum(a, b))
        total += np.bincount(entries.ravel(), np.tile(products, len(offsets)), design.n_entries)
    return total


def _curvature_products(basis: Basis, start: float, end: float) -> tuple[Indices, Indices, Floats]:
    """Pairs of functions, and the integral of their second derivatives' product on each
    span. Those are linear there, so it follows from their values and slopes at the middle."""
    edges = np.unique(basis.knots.clip(start, end))
    widths = np.diff(edges)[:, None]
    indices, at_left = basis.evaluate(edges[:-1], 2)
    slopes = basis.evaluate(edges[:-1], 3)[1]
    values = at_left + slopes * widths / 2
    i, j = CUBIC_PAIRS
    products = widths * values[:, i] * values[:, j] + widths**3 / 12 * slopes[:, i] * slopes[:, j]
    return indices[:, i].ravel(), indices[:, j].ravel(), products.ravel()


def _wrapped(
    links: Any, first: Indices, second: Indices, products: Floats
) -> tuple[Indices, Indices, Floats]:
    """The same for the unknowns of a cyclic curve, but for the first, which is its constant."""
    from scipy.sparse import coo_array, tril

    lower = coo_array((products / (1 + (first == second)), (first, second)), links.shape)
    found = tril(links[:, 1:].T @ (lower + lower.T) @ links[:, 1:], format="coo")
    return found.row + 1, found.col + 1, found.data
