"""Least squares for a block of outcomes at once, with one factorisation for all."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np

from vcfast._core import Column, kernels
from vcfast._estimator import Probe
from vcfast._inference import hypotheses
from vcfast._inference.hypotheses import Projections
from vcfast._inference.limits import t_pvalues
from vcfast._inference.spread import t_freedom
from vcfast._influence import Representatives, SubjectInfluences
from vcfast._input.cohort import Cohort
from vcfast._limits import MAX_BAND_POINTS
from vcfast._many.results import Results, rowless
from vcfast._spline.system import SplineSystem, typical_distance
from vcfast._types import Floats, Indices

MOST_OUTCOMES = 32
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
        self.cohort = system.cohort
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
        self._directions = design.coefficients(system.solve(self._functionals))

    def results(self, responses: Mapping[Hashable, Column]) -> Results:
        system, columns = self._system, list(responses.values())
        shifts, scales = np.transpose([column[1:] for column in columns])
        coefficients = _solve(system, columns)[0] * (self.cohort.units.response_scale / scales)
        return Results(
            list(responses), rowless(self.cohort), system.design, coefficients, shifts, {}
        )

    def pvalues(self, responses: Sequence[Column], null: str) -> dict[str, Floats]:
        system, cohort = self._system, self.cohort
        coefficients, remainders = _solve(system, responses)
        distances = np.empty((len(responses), cohort.n_subjects))
        plain, deleted = np.empty((2, len(responses), len(self._levels), cohort.n_subjects))
        find = partial(
            _pass, system, responses, coefficients=coefficients, directions=self._directions
        )
        find(False, changes_out=plain)
        _, n_essential = find(True, changes_out=deleted, distances_out=distances)

        shifts, scales = np.transpose([column[1:] for column in responses])
        # In these units, as in the changes, the cohort's own response scale is divided out.
        to_cohort = cohort.units.response_scale / scales
        values = coefficients.T @ self._functionals + np.outer(shifts / to_cohort, self._levels)
        counts = np.array(list(map(partial(_counts, cohort), remainders, distances)))
        if n_essential:
            return {}
        arrays = values, plain, deleted, counts
        return {n: self._test(cohort.terms.find(n), null, *arrays) for n in cohort.terms.testable}

    def _test(
        self,
        terms: list[int],
        null: str,
        values: Floats,
        plain: Floats,
        deleted: Floats,
        counts: Floats,
    ) -> Floats:
        cohort = self.cohort
        columns = slice(self._columns[terms[0]][0], self._columns[terms[-1]][-1] + 1)
        values, plain, deleted = (array[:, columns] for array in (values, plain, deleted))
        jackknife = deleted @ deleted.transpose(0, 2, 1)
        is_constant = cohort.terms.constant[terms[0]]
        if is_constant and len(terms) == 1 and null == "zero":
            concentrations = SubjectInfluences(deleted, counts).concentrations()[:, 0]
            freedom = t_freedom(concentrations, cohort.n_subjects)
            return t_pvalues(values[:, 0], np.sqrt(jackknife[:, 0, 0]), freedom)

        def concentration(fits: Indices, directions: Floats) -> Floats:
            some = slice(None) if len(fits) == len(deleted) else fits
            return SubjectInfluences(deleted[some], counts[some]).concentration(directions)

        projections = Projections(
            values.reshape(len(values), len(terms), -1),
            hypotheses.blend(jackknife, plain @ plain.transpose(0, 2, 1)),
            concentration,
            cohort.middle_time if is_constant else self._times,
        )
        return hypotheses.hotelling(projections, null, cohort.n_subjects).pvalues()


def _counts(cohort: Cohort, remainder: float, distances: Floats) -> Floats:
    """How many subjects each stands for, as in the outcome's own fit."""
    typical = typical_distance(remainder, cohort)
    if typical is None:
        return np.ones(len(distances))
    sample = Representatives.by_distance(distances, typical)
    return np.bincount(np.asarray(sample.rows, np.int64), sample.counts, len(distances)).astype(
        float
    )
