"""Cubic splines with a penalty on the integral of each curve's squared second derivative."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from vcfast._cached import cached_property
from vcfast._core import kernels
from vcfast._input.batch import Batch
from vcfast._input.cohort import Cohort
from vcfast._spline.basis import Basis
from vcfast._spline.design import SplineDesign
from vcfast._spline.estimate import SplineEstimate
from vcfast._spline.sums import RowSums
from vcfast._spline.sweep import Sweep
from vcfast._spline.system import Factors, FoldScorer, SplineSystem
from vcfast._types import Floats

# Stands for an infinite strength: curvature falls below rounding, and nothing overflows.
STRAIGHT = 1e24


class PenalizedProblem:
    """One design and its sums over the rows, to be solved with any strengths.

    A strength is a penalty free of units: λ over the time range cubed and the weighted sum of
    the covariate's squares. Its fourth root is about the smoother's bandwidth over that range.
    """

    def __init__(self, cohort: Cohort, bases: Mapping[int, Basis], sums: RowSums) -> None:
        self.cohort = cohort
        self.bases = bases
        self.curves = list(bases)
        self.sums = sums
        self.design = design = SplineDesign.for_curves(cohort, bases, split=self.curves)
        self.by_fold = sums.equations(design)
        self.total = self.by_fold.total()

        self.cross_products = _cross_products(cohort, sums)
        ranges = np.array([np.ptp(basis.knots) for basis in design.bases])
        self._units = np.diag(self.cross_products) * ranges**3
        self._term_of_entry = design.term_of_unknown[design.row_of_entry]
        self._roughness = np.zeros(design.n_entries)
        for term in bases:
            self._roughness += _roughness(design, term) * self._units[term]

    def caller_units(self) -> Floats:
        """The caller's λ that a strength of one means, for each curve."""
        return (self._units / self.cohort.units.covariate_scales**2)[self.curves]

    def penalty(self, strengths: Floats) -> Floats:
        by_term = np.zeros(len(self._units))
        by_term[self.curves] = np.minimum(strengths, STRAIGHT)
        return self._roughness * by_term[self._term_of_entry]

    def system(self, strengths: Floats) -> SplineSystem:
        return SplineSystem(self.cohort, self.design, self.total, self.penalty(strengths))

    def estimate(self, strengths: Floats) -> SplineEstimate:
        return SplineEstimate(self.system(strengths), self.unpenalised(strengths))

    def unpenalised(self, strengths: Floats) -> SplineDesign:
        free = {
            term: Basis.over(self.cohort.along(term).time_range, 1) if strength else basis
            for (term, basis), strength in zip(self.bases.items(), strengths, strict=True)
        }
        return SplineDesign.for_curves(self.cohort, free)

    def cv_loss(self, strengths: Floats, with_gradient: bool) -> tuple[float, Floats]:
        """The loss over folds, or over subjects if there is one fold; its gradient in log λ."""
        by_unknown = np.zeros(self.design.size)
        score = self._folds.loss if len(self.by_fold.rhs) > 1 else self._subject_loss
        loss = score(self.penalty(strengths), by_unknown if with_gradient else None)
        return loss, self.design.sum_by_term(by_unknown)[self.curves]

    def _subject_loss(self, penalty: Floats, gradient_out: Floats | None) -> float:
        system = SplineSystem(self.cohort, self.design, self.total, penalty)
        if gradient_out is None or not system.regular:
            return system.deleted_loss()
        find = partial(_loss_and_gradient, system.sweep(True), system.factors, system.unknowns)
        loss, gradient = self.cohort.reduce(partial(find, penalty))
        gradient_out += 2 * gradient * np.isfinite(loss)
        return loss

    @cached_property
    def _folds(self) -> FoldScorer:
        held_out, training = self.sums.split(self.design, self.by_fold)
        return FoldScorer(self.design, held_out, training, self.cohort.threads)


def _loss_and_gradient(
    sweep: Sweep, factors: Factors, unknowns: Floats, penalty: Floats, batch: Batch
) -> tuple[float, Floats]:
    """The latter sums v * Sx over subjects, where x = unknowns - A⁻¹ score and v = A⁻¹ adjoint.
    When the penalty S changes by dS, the loss changes by twice the sum of v'(dS)x."""
    design = sweep.design
    total, gradient = 0.0, np.zeros(design.size)
    for rows, scores in sweep.blocks(batch):
        adjoints = np.empty_like(scores)
        loss, n_essential = sweep.run(rows, batch.threads, scores_out=scores, adjoints_out=adjoints)
        if n_essential:
            return np.inf, gradient
        summed = adjoints.sum(axis=0)
        if len(scores) > design.size:  # the sum needs only their cross products
            scores, adjoints = np.eye(design.size), scores.T @ adjoints
        solved = factors.solve_by_coefficient(np.vstack([summed, adjoints, scores]).T)
        left, right = solved[:, : len(scores) + 1], solved[:, len(scores) + 1 :]
        moves = np.vstack([unknowns, -right.T]).copy(order="C")
        pulls = kernels.multiply(design.row_starts, penalty[None], moves)
        gradient += np.einsum("ji,ij->j", left, pulls)
        total += loss
    return total, gradient


def _cross_products(cohort: Cohort, sums: RowSums) -> Floats:
    """The weighted sums of products of the covariates. A smooth's covariate is one."""
    constants = SplineDesign.for_curves(cohort, {})
    lower = np.zeros((constants.size, constants.size))
    lower[np.tril_indices(constants.size)] = constants.centred(
        sums.equations(constants).total().grams
    )[0]
    return lower + np.tril(lower, -1).T


def _roughness(design: SplineDesign, term: int) -> Floats:
    """One term's penalty matrix. A cubic's second derivative is linear on a span, so its square
    integrates exactly from its value and slope at the middle."""
    basis = design.bases[term]
    edges = np.unique(basis.knots)
    widths = np.diff(edges)[:, None]
    indices, at_left = basis.evaluate(edges[:-1], 2)
    slopes = basis.evaluate(edges[:-1], 3)[1]
    values = at_left + slopes * widths / 2
    i, j = np.tril_indices(4)
    products = widths * values[:, i] * values[:, j] + widths**3 / 12 * slopes[:, i] * slopes[:, j]

    interior = (indices[:, j] > 0) & (indices[:, i] < basis.size - 1)  # the ends are the line
    unknowns = design.unknown_of[design.offsets[term] + indices].astype(np.int64)
    a, b = unknowns[:, i][interior], unknowns[:, j][interior]
    entries = design.entry(np.maximum(a, b), np.minimum(a, b))
    return np.bincount(entries, products[interior], design.n_entries).astype(np.float64)
