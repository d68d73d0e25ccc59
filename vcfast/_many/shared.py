"""Least squares for a block of outcomes at once, with one factorisation for all."""

from collections.abc import Hashable, Mapping, Sequence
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
from vcfast._many.passes import response_pass, solve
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


def shared_results(system: SplineSystem, responses: Mapping[Hashable, Column]) -> Results:
    """`system` is the fit of any response with the smoothing that all are to have."""
    columns, cohort = list(responses.values()), system.cohort
    shifts, scales = np.transpose([column[1:] for column in columns])
    coefficients = solve(system, columns)[0] * (cohort.units.response_scale / scales)
    return Results(list(responses), rowless(cohort), system.design, coefficients, shifts, {})


class SharedTests:
    """The tests of some terms and factors, for any responses with the smoothing of `system`."""

    def __init__(self, system: SplineSystem, names: Sequence[str]) -> None:
        self._system = system
        self._names = names
        cohort, design, terms = system.cohort, system.design, system.cohort.terms
        self._times = hypotheses.grid_for_tests(cohort, 1)
        functionals, starts = [], [0]
        self._levels: list[float] = []  # what adding one to a response adds to each projection
        for term, weights in enumerate(cohort.units.mixing):
            times = cohort.middle_time if terms.constant[term] else self._times
            shapes = hypotheses.shapes(times)
            functionals.append(design.functionals(Probe(weights[None], times)) @ shapes)
            self._levels.extend(shapes.sum(axis=0) * cohort.units.intercept[term])
            starts.append(len(self._levels))
        self._functionals = np.hstack(functionals)
        self._directions = design.coefficients(system.solve(self._functionals))

        found = {name: terms.find(name) for name in names}
        self._columns = {n: slice(starts[own[0]], starts[own[-1] + 1]) for n, own in found.items()}
        partners = np.ones(starts[-1], np.int64)  # each projection's, back to the first of its test
        for columns in self._columns.values():
            own = partners[columns]
            np.maximum(own, np.arange(len(own)) + 1, out=own)
        self._pairs = np.r_[0, np.cumsum(partners)]

    def pvalues(self, responses: Sequence[Column], null: str) -> dict[str, Floats]:
        system, cohort, count = self._system, self._system.cohort, len(responses)
        coefficients, remainders = solve(system, responses)
        distances = np.empty((count, cohort.n_subjects))
        changes = np.empty((count, len(self._levels), cohort.n_subjects))
        products = np.zeros((2, self._pairs[-1], count))
        _, n_essential = response_pass(
            system, responses, True, coefficients=coefficients, pairs=self._pairs,
            directions=self._directions, changes_out=changes, products_out=products,
            distances_out=distances,
        )  # fmt: skip
        if n_essential:
            return {}

        shifts, scales = np.transpose([column[1:] for column in responses])
        # In these units, as in the changes, the cohort's own response scale is divided out.
        to_cohort = cohort.units.response_scale / scales
        values = coefficients.T @ self._functionals + np.outer(shifts / to_cohort, self._levels)
        counts = np.array(list(map(partial(_counts, cohort), remainders, distances)))
        return {n: self._test(n, null, values, products, changes, counts) for n in self._names}

    def _test(
        self,
        name: str,
        null: str,
        values: Floats,
        products: Floats,
        changes: Floats,
        counts: Floats,
    ) -> Floats:
        cohort, columns = self._system.cohort, self._columns[name]
        terms, own = cohort.terms.find(name), np.arange(columns.start, columns.stop)
        values, changes = values[:, columns], changes[:, columns]
        entries = self._pairs[np.maximum.outer(own, own) + 1] - 1 - np.abs(own[:, None] - own)
        sandwich, jackknife = np.moveaxis(products[:, entries], -1, 1)
        is_constant = cohort.terms.constant[terms[0]]
        if is_constant and len(terms) == 1 and null == "zero":
            concentrations = SubjectInfluences(changes, counts).concentrations()[:, 0]
            freedom = t_freedom(concentrations, cohort.n_subjects)
            return t_pvalues(values[:, 0], np.sqrt(jackknife[:, 0, 0]), freedom)

        def concentration(fits: Indices, directions: Floats) -> Floats:
            some = slice(None) if len(fits) == len(changes) else fits
            return SubjectInfluences(changes[some], counts[some]).concentration(directions)

        projections = Projections(
            values.reshape(len(values), len(terms), -1),
            hypotheses.blend(jackknife, sandwich),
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
