"""Least squares for a block of outcomes at once, with one factorisation for all."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from vcfast._core import Column, kernels
from vcfast._estimator import Probe
from vcfast._inference import hypotheses
from vcfast._inference.hypotheses import NULLS, Projections
from vcfast._inference.limits import t_pvalues
from vcfast._inference.spread import t_freedom
from vcfast._influence import Representatives, SubjectInfluences
from vcfast._input.cohort import Cohort
from vcfast._limits import MAX_BAND_POINTS
from vcfast._many.results import Results, rowless, testable
from vcfast._spline.system import SplineSystem, typical_distance
from vcfast._types import Floats, Indices

MOST_OUTCOMES = 64
BLOCK_DOUBLES = 2**22
# Beyond this many curves a joint test has fewer times than the test of one curve.
MOST_CURVES = MAX_BAND_POINTS // hypotheses.GRID_POINTS


def can_share(cohort: Cohort) -> bool:
    few_terms = len(cohort.terms.names) <= MOST_CURVES
    return cohort.banded and few_terms and cohort.most_visits <= kernels.TILE_ROWS


def block_size(cohort: Cohort) -> int:
    each = cohort.n_rows + cohort.n_subjects * hypotheses.SHAPES * len(cohort.terms.names)
    return int(np.clip(BLOCK_DOUBLES // each, 8, MOST_OUTCOMES))


def _pass(
    system: SplineSystem, responses: Sequence[Column], deleted: bool, **arrays: Floats | None
) -> tuple[Floats, int]:
    cohort, design, deletion = system.cohort, system.design, system.deletion if deleted else None
    return kernels.response_pass(
        cohort.rows, design, design.edges, deletion, responses, cohort.threads, **arrays
    )


def _solve(system: SplineSystem, responses: Sequence[Column]) -> tuple[Floats, Floats]:
    """The coefficients, and what they leave of each sum of squares."""
    scores = np.zeros((system.design.size, len(responses)))
    squares, _ = _pass(system, responses, False, scores_out=scores)
    coefficients = system.design.coefficients(system.solve(scores))
    return coefficients, squares - np.einsum("ij,ij->j", scores, coefficients)


class SharedScores:
    """The first outcome to try some knots has them scored for those that come after it too."""

    def __init__(self, cohorts: Sequence[Cohort]) -> None:
        self._responses = [cohort.rows.columns[-1] for cohort in cohorts]
        self._losses: dict[Hashable, Floats] = {}

    def loss(self, outcome: int, knots: Hashable, make: Callable[[], SplineSystem]) -> float:
        if knots not in self._losses:
            system, later = make(), self._responses[outcome:]
            losses = self._losses[knots] = np.full(len(self._responses), np.inf)
            if system.regular:
                coefficients, _ = _solve(system, later)
                found, n_essential = _pass(system, later, True, coefficients=coefficients)
                losses[outcome:] = np.inf if n_essential else found
        return float(self._losses[knots][outcome])


class SharedFit:
    """`system` is the fit of any response with the smoothing that all are to have."""

    def __init__(self, system: SplineSystem) -> None:
        self._system = system
        cohort, design, terms = system.cohort, system.design, system.cohort.terms
        self._times = hypotheses.grid_for_tests(cohort, 1)
        functionals, self._columns = [], []
        self._levels: list[float] = []  # what adding one to a response adds to each projection
        for term, weights in enumerate(cohort.units.mixing):
            times = cohort.middle_time if terms.constant[term] else self._times
            shapes, first = hypotheses.shapes(times), len(self._levels)
            functionals.append(design.functionals(Probe(weights[None], times)) @ shapes)
            self._levels.extend(shapes.sum(axis=0) * cohort.units.intercept[term])
            self._columns.append(np.arange(first, len(self._levels)))
        self._functionals = np.hstack(functionals)
        directions = design.coefficients(system.solve(self._functionals))
        self._directions = np.pad(directions, ((0, 0), (0, -directions.shape[1] % 8)))

    def run(self, outcomes: list[Hashable], responses: Sequence[Column]) -> Results:
        system, cohort = self._system, self._system.cohort
        coefficients, remainders = _solve(system, responses)
        shape = len(responses), cohort.n_subjects
        plain, deleted = (np.empty((*shape, self._directions.shape[1])) for _ in range(2))
        find = partial(
            _pass, system, responses, coefficients=coefficients, directions=self._directions
        )
        distances = np.empty(shape)
        find(False, changes_out=plain)
        _, n_essential = find(True, changes_out=deleted, distances_out=distances)

        shifts, scales = np.transpose([column[1:] for column in responses])
        # In these units, as in the changes, the cohort's own response scale is divided out.
        to_cohort = cohort.units.response_scale / scales
        values = coefficients.T @ self._functionals + np.outer(shifts / to_cohort, self._levels)
        counts = np.array(list(map(partial(_counts, cohort), remainders, distances)))
        pvalues = {
            name: np.full((len(NULLS), len(outcomes)), np.nan)
            if n_essential
            else self._pvalues(cohort.terms.find(name), values, plain, deleted, counts)
            for name in testable(cohort.terms)
        }
        return Results(
            outcomes, rowless(cohort), system.design, coefficients * to_cohort, shifts, pvalues
        )

    def _pvalues(
        self, terms: list[int], values: Floats, plain: Floats, deleted: Floats, counts: Floats
    ) -> Floats:
        cohort = self._system.cohort
        columns = slice(self._columns[terms[0]][0], self._columns[terms[-1]][-1] + 1)
        values, plain, deleted = (array[..., columns] for array in (values, plain, deleted))
        jackknife = deleted.transpose(0, 2, 1) @ deleted
        is_constant = cohort.terms.constant[terms[0]]
        if is_constant and len(terms) == 1:
            concentrations = SubjectInfluences(deleted, counts).concentrations()[:, 0]
            freedom = t_freedom(concentrations, cohort.n_subjects)
            zero = t_pvalues(values[:, 0], np.sqrt(jackknife[:, 0, 0]), freedom)
            return np.vstack([zero, np.full((len(NULLS) - 1, len(zero)), np.nan)])

        def concentration(fits: Indices, directions: Floats) -> Floats:
            some = slice(None) if len(fits) == len(deleted) else fits
            return SubjectInfluences(deleted[some], counts[some]).concentration(directions)

        projections = Projections(
            values.reshape(len(values), len(terms), -1),
            hypotheses.blend(jackknife, plain.transpose(0, 2, 1) @ plain),
            concentration,
            1 if is_constant else len(self._times),
        )
        return np.array(
            [hypotheses.hotelling(projections, null, cohort.n_subjects).pvalues() for null in NULLS]
        )


def _counts(cohort: Cohort, remainder: float, distances: Floats) -> Floats:
    """How many subjects each stands for, as in the outcome's own fit."""
    typical = typical_distance(remainder, cohort)
    if typical is None:
        return np.ones(len(distances))
    sample = Representatives.by_distance(distances, typical)
    return np.bincount(np.asarray(sample.rows, np.int64), sample.counts, len(distances)).astype(
        float
    )
