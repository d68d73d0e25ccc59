"""The score tests of outcomes on a tabled design, under any penalties and random curves."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from vcfast._core import _screening
from vcfast._data.leverage import DOMINANT_SHARE
from vcfast._estimators.settings import is_rounding
from vcfast._estimators.shapes import group_of
from vcfast._estimators.spline.projection import Projector
from vcfast._estimators.spline.system import SplineSystem
from vcfast._many.shared_tests import coherent_pvalues
from vcfast._many.stage import System, grouped
from vcfast._many.tabled import TabledDesign
from vcfast._support.types import Floats, Indices, Mask
from vcfast._variance.score_test import NULLS, ProjectionDesign, Projections, ScoreTest

# Sums of squared shares have this relative error, which the tests magnify by the square of the
# condition of the projections' variance.
RIDGE, WORST_CONDITION = 1e-13, 300


class _Target(NamedTuple):
    """What the test of some terms needs, whatever the penalties."""

    terms: list[int]
    functionals: Floats  # [coordinate][projection]
    level: Floats  # the projections of a curve that is one
    is_kept: Mask  # the subjects whose shares count
    dominant: Indices


class TabledTests:
    """`system` is any on the design."""

    def __init__(self, tabled: TabledDesign, system: SplineSystem, has_dominant: bool) -> None:
        self._tabled, self._system, self._has_dominant = tabled, system, has_dominant
        self._groups: dict[tuple[int, ...], _Target] = {}
        self._targets: dict[tuple[int, ...], _Target] = {}

    def _group(self, *terms: int) -> _Target:
        """Terms that a single fit projects together single out the same subjects."""
        if terms not in self._groups:
            batch, order = self._tabled.rows.cohort.batch, self._tabled.rows.subjects
            projector = Projector(self._system, [*terms], [*terms])
            is_kept, is_dominant = np.ones(batch.n_subjects, bool), np.zeros(batch.n_subjects, bool)
            if self._has_dominant or projector.influential.least > 0:
                subjects, shares = projector.influential.shares(batch)
                is_kept = np.isin(order, subjects)
                is_dominant = np.isin(order, subjects[shares.max(axis=1) > DOMINANT_SHARE])
            level = projector.levels(np.ones(1))
            dominant = np.flatnonzero(is_dominant)
            functionals = self._tabled.coordinates.coefficients.T @ projector.functionals
            self._groups[terms] = _Target([*terms], functionals, level, is_kept, dominant)
        return self._groups[terms]

    def _target(self, *terms: int) -> _Target:
        if terms not in self._targets:
            group = self._group(*group_of(self._system.cohort, [*terms]))
            by_term = np.hsplit(group.functionals, len(group.terms))
            functionals = np.hstack([by_term[group.terms.index(term)] for term in terms])
            self._targets[terms] = group._replace(terms=[*terms], functionals=functionals)
        return self._targets[terms]

    def pvalues(
        self, systems: Sequence[System], null: str, terms: dict[str, list[int]]
    ) -> dict[str, dict[str, Floats]]:
        """By name, and by this null and the narrower ones."""
        estimates = np.array([system.estimate for system in systems])
        residuals, losses = self._tabled.residuals([one.response for one in systems], estimates)
        nulls, names = NULLS[: NULLS.index(null) + 1], list(terms)
        found = {name: {one: np.full(len(systems), np.nan) for one in nulls} for name in names}
        targets = [self._target(*own) for own in terms.values()]
        testable = np.flatnonzero(~is_rounding(losses, self._system.cohort)).tolist()
        groups = defaultdict(list)
        for at in (at for at in testable if systems[at].is_regular):
            groups[systems[at].setting].append(at)
        for together in grouped(target.is_kept.tobytes() for target in targets).values():
            projector = _Pass(self._tabled, [targets[at] for at in together])
            for alike in groups.values():
                each = projector.run([systems[at] for at in alike], [residuals[at] for at in alike])
                for at, projections in zip(together, each, strict=True):
                    test_of = partial(ScoreTest, projections.design)
                    for one, pvalues in coherent_pvalues(test_of, projections, null).items():
                        found[names[at]][one][alike] = pvalues
        return found


class _Units(NamedTuple):
    """Of one target, with lower triangles for the matrices of the design."""

    absorbed: Floats
    shares: Floats
    dominant: Floats
    sandwich: Floats
    influences: Floats


class _Pass:
    """One pass over the rows, for targets that keep the same subjects."""

    def __init__(self, tabled: TabledDesign, targets: list[_Target]) -> None:
        self._tabled, self._targets, self._is_kept = tabled, targets, targets[0].is_kept
        self._functionals = np.hstack([target.functionals for target in targets])
        self._sizes = sizes = [target.functionals.shape[1] for target in targets]
        self._slices, self._pairs = _slices(sizes), _slices([n * (n + 1) // 2 for n in sizes])
        self._n_units = len(self._is_kept) if self._is_kept.all() else np.inf
        self._may_condense = (
            min(sizes) == max(sizes) <= _screening.SUMMED_DIRECTIONS
            and self._is_kept.any()
            and not any(len(target.dominant) for target in targets)
        )

    def run(self, systems: list[System], residuals: list[Floats]) -> list[Projections]:
        """For systems that have one matrix."""
        system, coefficients = systems[0], self._tabled.coordinates.coefficients
        gram, inverse = system.sums[0], system.inverse
        solved = inverse @ self._functionals
        pulled, absorption = gram @ solved, 2 * inverse - inverse @ gram @ inverse
        projection = _screening.Projection(
            self._tabled.table, coefficients @ solved, coefficients @ absorption @ coefficients.T,
            self._sizes, self._is_kept, residuals,
            self._tabled.random_part(system.outcome),
        )  # fmt: skip
        estimates = np.array([one.estimate for one in systems])
        values, explained = estimates @ self._functionals, estimates @ pulled
        if (offsets := np.array([one.response.offset for one in systems])).any():
            levels = [offsets[:, [t]] * one.level for one in self._targets for t in one.terms]
            values, explained = values + np.hstack(levels), explained + np.hstack(levels)
        whole, found = solved.T @ pulled, []
        variances = [whole[own, own] for own in self._slices]
        condenses = self._may_condense and _are_well_conditioned(variances)
        each = self._condensed(projection) if condenses else self._by_subject(projection)
        for target, own, variance, units in zip(
            self._targets, self._slices, variances, each, strict=True
        ):
            squares = (packed.take(_places(len(variance)), -1) for packed in units[:3])
            design = ProjectionDesign(len(target.level), self._n_units, variance, *squares)
            found.append(Projections(design, values[:, own], explained[:, own], *units[3:]))
        return found

    def _by_subject(self, projection: _screening.Projection) -> list[_Units]:
        (influences, shares, absorbed), found = projection.parts(), []
        kept = slice(None) if self._is_kept.all() else self._is_kept  # which spares a copy
        for target, own, pairs in zip(self._targets, self._slices, self._pairs, strict=True):
            moves, dominant = influences[..., own], shares[target.dominant, pairs]
            sandwich = moves.swapaxes(1, 2) @ moves
            found.append(
                _Units(absorbed[pairs], shares[kept, pairs], dominant, sandwich, moves[:, kept])
            )
        return found

    def _condensed(self, projection: _screening.Projection) -> list[_Units]:
        """A test needs only the sums of the products of the subjects' shares and influences. So a
        few made-up units with the same sums can stand for them all."""
        size, n_pairs = self._sizes[0], self._pairs[0].stop
        of_shares, crossed, sandwiches, absorbed = projection.products()
        products = of_shares.reshape(len(of_shares), -1).take(_lower(n_pairs, len(of_shares[0])), 1)
        ridges = RIDGE / n_pairs * products.trace(axis1=1, axis2=2)
        products += ridges[:, None, None] * np.eye(n_pairs)
        inverses = _screening.inverse_roots(products, np.zeros(products.shape[:2]))[0]
        shares = inverses @ products
        influences = inverses @ crossed[..., :size, :n_pairs].swapaxes(2, 3)
        return [
            _Units(
                absorbed[pairs], own, own[:0], sandwiches[:, at, :size, :size], influences[:, at]
            )
            for at, (pairs, own) in enumerate(zip(self._pairs, shares, strict=True))
        ]


def _are_well_conditioned(variances: list[Floats]) -> bool:
    values = np.linalg.eigvalsh(variances)
    return bool((values[:, -1] < WORST_CONDITION * values[:, 0]).all())


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


@cache
def _lower(size: int, stride: int) -> Indices:
    """The places of a symmetric matrix's entries, if only its lower triangle is written."""
    rows, columns = np.sort(np.indices((size, size)), axis=0)[::-1]
    return rows * stride + columns


@cache
def _places(size: int) -> Indices:
    """The same, if that triangle is packed."""
    rows, columns = np.sort(np.indices((size, size)), axis=0)[::-1]
    return rows * (rows + 1) // 2 + columns
