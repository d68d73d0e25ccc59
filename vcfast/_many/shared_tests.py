"""The tests of a block of outcomes that have the same smoothing, in one pass for all."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._core import Column
from vcfast._data.cohort import Cohort
from vcfast._data.leverage import has_dominant_subjects
from vcfast._data.time_only import time_only_notes, untestable
from vcfast._estimators.contract import Estimand
from vcfast._estimators.settings import is_rounding
from vcfast._estimators.shapes import group_of
from vcfast._estimators.spline.projection import Projector
from vcfast._estimators.spline.system import SplineSystem, typical_distance
from vcfast._inference.hypotheses import COHERENCE
from vcfast._inference.limits import t_pvalues
from vcfast._many.passes import response_pass, solve
from vcfast._support.types import Floats
from vcfast._variance.freedom import Influences, t_freedom
from vcfast._variance.representatives import MOST_UNSAMPLED, Representatives
from vcfast._variance.score_test import (
    NULLS,
    ProjectionDesign,
    Projections,
    ScoreTest,
    design_freedom,
)


class TestedTerms(NamedTuple):
    """The terms of each name that can be tested."""

    constants: dict[str, int]  # that stand alone, and so get a t test
    others: dict[str, list[int]]

    @classmethod
    def of(cls, cohort: Cohort, searched: bool) -> "TestedTerms":
        terms, found = cohort.terms, cls({}, {})
        confounded = set(untestable(time_only_notes(cohort), terms, searched))
        for name in terms.testable:
            own = terms.find(name)
            if confounded.intersection(own):
                continue
            if len(own) == 1 and terms.constant[own[0]]:
                found.constants[name] = own[0]
            else:
                found.others[name] = own
        return found


def coherent(pvalues_of: Callable[[str], Floats], null: str) -> dict[str, Floats]:
    """For this null and the narrower ones, each within a factor of those before it."""
    found, least = {}, np.zeros(1)
    for one in NULLS[: NULLS.index(null) + 1]:
        pvalues = pvalues_of(one)
        found[one], least = np.maximum(pvalues, least), np.fmax(least, pvalues / COHERENCE)
    return found


def coherent_pvalues(
    test_of: Callable[[str], ScoreTest], projections: Projections, null: str
) -> dict[str, Floats]:
    return coherent(lambda one: test_of(one).statistics(projections).pvalues, null)


class _Projected(NamedTuple):
    projector: Projector
    design: ProjectionDesign
    own: slice  # of the projector's projections


class SharedTests:
    """Single constants are tested on the `fitted` system, and all else on the `tested` one."""

    def __init__(self, fitted: SplineSystem, tested: SplineSystem, searched: bool) -> None:
        self._cohort, self._fitted, self._tested = fitted.cohort, fitted, tested
        self._constants, self._others = TestedTerms.of(fitted.cohort, searched)
        self._tests: dict[tuple[str, str], ScoreTest] = {}
        self._designs: dict[tuple[int, ...], _Projected] = {}
        self._has_dominant_subjects = has_dominant_subjects(fitted.cohort)

    def pvalues(
        self, responses: Sequence[Column], null: str, names: list[str]
    ) -> dict[str, Floats]:
        """NaN for a test that cannot be made."""
        found = {name: np.full(len(responses), np.nan) for name in names}
        if others := [name for name in names if name in self._others]:
            found |= self._score_tests(responses, null, others)
        if null == "zero" and (constants := [name for name in names if name in self._constants]):
            found |= self._t_tests(responses, constants)
        return found

    def _design(self, *terms: int) -> _Projected:
        if terms not in self._designs:
            projector = Projector(self._tested, [*terms], group_of(self._cohort, [*terms]))
            self._designs[terms] = _Projected(projector, projector.design()[0], slice(None))
        return self._designs[terms]

    def _design_at_once(self, names: list[str]) -> None:
        """Where no subject is singled out, the terms of one curve each can share a pass."""
        if self._has_dominant_subjects or self._cohort.n_subjects > MOST_UNSAMPLED:
            return
        each = (tuple(self._others[name]) for name in names)
        terms = sorted({own[0] for own in each if len(own) == 1 and own not in self._designs})
        if len(terms) > 1 and self._tested.is_dense:
            projector = Projector(self._tested, terms, None)
            found: dict[tuple[int, ...], _Projected] = {}
            for place, (term, (design, _)) in enumerate(
                zip(terms, projector.designs(), strict=True)
            ):
                own = slice(place * design.n_shapes, (place + 1) * design.n_shapes)
                found[term,] = _Projected(projector, design, own)
            self._designs |= found

    def _test(self, name: str, null: str) -> ScoreTest:
        if (name, null) not in self._tests:
            self._tests[name, null] = ScoreTest(self._design(*self._others[name])[1], null)
        return self._tests[name, null]

    def _cap(self, term: int) -> float:
        """On a constant's degrees of freedom."""
        return design_freedom(self._design(term)[1]) if self._has_dominant_subjects else np.inf

    def _shifts(self, responses: Sequence[Column]) -> Floats:
        """Of each response, in the units of its projections, which divide out the cohort's."""
        shifts, scales = np.transpose([column[1:] for column in responses])
        return shifts * scales / self._cohort.units.response_scale

    def _score_tests(
        self, responses: Sequence[Column], null: str, names: list[str]
    ) -> dict[str, Floats]:
        system, cohort = self._tested, self._cohort
        self._design_at_once(names)
        designs = {name: self._design(*self._others[name]) for name in names}
        unknowns, _ = solve(system, responses)
        coefficients = system.design.coefficients(unknowns)
        directions = [projector.directions[:, own] for projector, _, own in designs.values()]
        found = _influences(system, responses, coefficients, directions, deleted=False)
        results, shifts = {}, self._shifts(responses)
        for (name, (projector, design, own)), sandwich, influences in zip(
            designs.items(), found.covariances, found.influences, strict=True
        ):
            offsets = np.outer(shifts, projector.levels(cohort.units.intercept[self._others[name]]))
            values = coefficients.T @ projector.functionals[:, own] + offsets
            explained = projector.explained(unknowns)[:, own] + offsets
            by_subject = influences[..., projector.influential.among(cohort.batch)].swapaxes(1, 2)
            projections = Projections(design, values, explained, sandwich, by_subject)
            pvalues = coherent_pvalues(partial(self._test, name), projections, null)[null]
            results[name] = np.where(is_rounding(found.losses, cohort), np.nan, pvalues)
        return results

    def _t_tests(self, responses: Sequence[Column], names: list[str]) -> dict[str, Floats]:
        system, cohort, terms = self._fitted, self._cohort, [self._constants[n] for n in names]
        unknowns, remainders = solve(system, responses)
        coefficients = system.design.coefficients(unknowns)
        estimand = Estimand(cohort.units.mixing[terms], cohort.middle_time)
        functionals = system.design.functionals(estimand)
        directions = np.hsplit(system.design.coefficients(system.solve(functionals)), len(terms))
        found = _influences(system, responses, coefficients, directions, deleted=True)
        values = coefficients.T @ functionals
        values += np.outer(self._shifts(responses), cohort.units.intercept[terms])
        counts = np.array(list(map(partial(_counts, cohort), remainders, found.distances)))
        results = {}
        for name, value, variance, influences, cap in zip(
            names, values.T, found.covariances, found.influences, map(self._cap, terms), strict=True
        ):
            concentrations = Influences(influences, counts).concentrations()[:, 0]
            freedom = np.minimum(t_freedom(concentrations, cohort.n_subjects), cap)
            pvalues = t_pvalues(value, np.sqrt(variance[:, 0, 0]), freedom)
            results[name] = np.where(is_rounding(found.losses, cohort), np.nan, pvalues)
        return results


class _Influences(NamedTuple):
    """The lists have an array for each set of directions."""

    losses: Floats
    covariances: list[Floats]  # [response][direction][direction]
    influences: list[Floats]  # [response][direction][subject]
    distances: Floats  # Cook's, only where subjects were left out


def _influences(
    system: SplineSystem,
    responses: Sequence[Column],
    coefficients: Floats,
    directions: list[Floats],
    deleted: bool,
) -> _Influences:
    """The terms of the jackknife if `deleted`, or else of the sandwich."""
    count, n_subjects = len(responses), system.cohort.n_subjects
    sizes = [own.shape[1] for own in directions]
    # Each direction is paired with those of its own set, back to the first.
    pairs = np.r_[0, np.cumsum(np.concatenate([np.arange(size) + 1 for size in sizes]))]
    changes, distances = np.empty((count, sum(sizes), n_subjects)), np.empty((count, n_subjects))
    products = np.zeros((2, pairs[-1], count))
    losses, _ = response_pass(
        system, responses, deleted, coefficients=coefficients, pairs=pairs,
        directions=np.hstack(directions), changes_out=changes, products_out=products,
        distances_out=distances if deleted else None,
    )  # fmt: skip
    covariances, starts = [], np.cumsum(sizes)[:-1]
    for own in np.split(np.arange(sum(sizes)), starts):
        entries = pairs[np.maximum.outer(own, own) + 1] - 1 - np.abs(own[:, None] - own)
        covariances.append(np.moveaxis(products[int(deleted), entries], -1, 0))
    return _Influences(losses, covariances, np.split(changes, starts, axis=1), distances)


def _counts(cohort: Cohort, remainder: float, distances: Floats) -> Floats:
    """How many subjects each stands for, as in the outcome's own fit."""
    typical = typical_distance(remainder, cohort)
    if typical is None:
        return np.ones(len(distances))
    sample = Representatives.by_distance(distances, typical)
    rows = np.asarray(sample.rows, np.int64)
    return np.bincount(rows, sample.counts, len(distances)).astype(float)
