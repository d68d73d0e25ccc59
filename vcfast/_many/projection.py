"""Projecting the curves of outcomes on a tabled design, and testing them."""

from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from vcfast._core import _screening
from vcfast._many.shared_tests import coherent, coherent_pvalues
from vcfast._many.stacked_tests import Stack
from vcfast._many.stage import System
from vcfast._many.tabled import TabledDesign
from vcfast._support.types import Floats, Indices, Mask
from vcfast._variance.score_test import ProjectionDesign, Projections, ScoreTest

# Sums of squared shares have this relative error, which the tests magnify by the square of the
# condition of the projections' variance.
RIDGE, WORST_CONDITION = 1e-13, 300

ByNull = dict[str, Floats]  # p-values, as [response][target]


class Target(NamedTuple):
    """What the test of some terms needs, whatever the penalties."""

    terms: list[int]
    functionals: Floats  # [coordinate][projection]
    level: Floats  # the projections of a curve that is one
    is_kept: Mask  # the subjects whose shares count
    dominant: Indices


class Alike(NamedTuple):
    """Systems that have one matrix."""

    systems: list[System]
    residuals: list[Floats]


class _Projected(NamedTuple):
    projection: _screening.Projection
    variances: list[Floats]  # by target
    values: Floats  # [response][projection]
    explained: Floats


class SharedPass:
    """For targets that keep the same subjects. Each matrix takes one pass for all of them."""

    def __init__(self, tabled: TabledDesign, targets: list[Target]) -> None:
        self._tabled, self._targets, self._is_kept = tabled, targets, targets[0].is_kept
        self._functionals = np.hstack([target.functionals for target in targets])
        self._sizes = sizes = [target.functionals.shape[1] for target in targets]
        self._slices, self._pairs = _slices(sizes), _slices([n * (n + 1) // 2 for n in sizes])
        self._n_units = len(self._is_kept) if self._is_kept.all() else np.inf
        self._may_condense = (
            len({(size, len(one.level)) for size, one in zip(sizes, targets, strict=True)}) == 1
            and sizes[0] <= _screening.SUMMED_DIRECTIONS
            and self._is_kept.any()
            and not any(len(target.dominant) for target in targets)
        )

    def pvalues(self, groups: list[Alike], null: str) -> list[ByNull]:
        projected, found = [self._project(group) for group in groups], {}
        if self._may_condense:
            values = np.linalg.eigvalsh([one.variances for one in projected])
            is_usual = (values[..., -1] < WORST_CONDITION * values[..., 0]).all(axis=1)
            if usual := np.flatnonzero(is_usual).tolist():
                by_null = self._condensed([projected[at] for at in usual], null)
                own = _slices([len(projected[at].values) for at in usual])
                for at, rows in zip(usual, own, strict=True):
                    found[at] = {one: pvalues[rows] for one, pvalues in by_null.items()}
        return [found.get(at) or self._by_subject(one, null) for at, one in enumerate(projected)]

    def _project(self, group: Alike) -> _Projected:
        system, coefficients = group.systems[0], self._tabled.coordinates.coefficients
        gram, inverse = system.sums[0], system.inverse
        solved, half = inverse @ self._functionals, coefficients @ inverse
        projection = _screening.Projection(
            self._tabled.table, coefficients @ solved, half @ (2 * coefficients - half @ gram).T,
            self._sizes, self._is_kept, group.residuals, self._tabled.random_part(system.outcome),
        )  # fmt: skip
        estimates, pulled = np.array([one.estimate for one in group.systems]), gram @ solved
        values, explained = estimates.dot(self._functionals), estimates.dot(pulled)
        if any(one.response.is_shifted for one in group.systems):
            offsets = np.array([one.response.offset for one in group.systems])
            levels = [offsets[:, [t]] * one.level for one in self._targets for t in one.terms]
            values, explained = values + np.hstack(levels), explained + np.hstack(levels)
        whole = solved.T @ pulled
        return _Projected(projection, [whole[own, own] for own in self._slices], values, explained)

    def _by_subject(self, projected: _Projected, null: str) -> ByNull:
        (influences, shares, absorbed), found = projected.projection.parts(), []
        kept = slice(None) if self._is_kept.all() else self._is_kept  # which spares a copy
        for target, own, pairs, variance in zip(
            self._targets, self._slices, self._pairs, projected.variances, strict=True
        ):
            packed = absorbed[pairs], shares[kept, pairs], shares[target.dominant, pairs]
            squares = (triangles.take(_places(len(variance)), -1) for triangles in packed)
            design = ProjectionDesign(len(target.level), self._n_units, variance, *squares)
            values, explained = projected.values[:, own], projected.explained[:, own]
            moves = influences[..., own]
            sandwich = moves.swapaxes(1, 2) @ moves
            projections = Projections(design, values, explained, sandwich, moves[:, kept])
            found.append(coherent_pvalues(partial(ScoreTest, design), projections, null))
        return {one: np.transpose([own[one] for own in found]) for one in found[0]}

    def _condensed(self, projected: list[_Projected], null: str) -> ByNull:
        """A test needs only the sums of the products of the subjects' shares and influences. So a
        few made-up units with the same sums can stand for them all."""
        size, n_pairs, n_targets = self._sizes[0], self._pairs[0].stop, len(self._targets)
        each = zip(*(one.projection.products() for one in projected), strict=True)
        of_shares, crossed, sandwiches, absorbed = map(np.concatenate, each)
        products = of_shares[:, *np.sort(np.indices((n_pairs, n_pairs)), axis=0)[::-1]].copy()
        ridges = RIDGE / n_pairs * products.trace(axis1=1, axis2=2)
        products += ridges[:, None, None] * np.eye(n_pairs)
        inverses = _screening.inverse_roots(products, np.zeros(products.shape[:2]))[0]
        shares = (inverses @ products).take(_places(size), -1)
        design = ProjectionDesign(
            len(self._targets[0].level),
            self._n_units,
            np.array([variance for one in projected for variance in one.variances]),
            absorbed.reshape(-1, n_pairs).take(_places(size), -1),
            shares,
            shares[:, :0],
        )
        counts = [len(one.values) for one in projected]
        design_of = np.arange(len(shares)).reshape(-1, n_targets).repeat(counts, axis=0).ravel()
        crossed = crossed[..., :size, :n_pairs].reshape(-1, size, n_pairs)
        projections = Projections(
            design,
            np.concatenate([one.values for one in projected]).reshape(-1, size),
            np.concatenate([one.explained for one in projected]).reshape(-1, size),
            sandwiches[..., :size, :size].reshape(-1, size, size),
            inverses[design_of] @ crossed.swapaxes(1, 2),
        )
        by_null = coherent(Stack(projections, design_of).pvalues, null)
        return {one: pvalues.reshape(-1, n_targets) for one, pvalues in by_null.items()}


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


@cache
def _places(size: int) -> Indices:
    """Of a symmetric matrix's entries in its packed lower triangle."""
    rows, columns = np.sort(np.indices((size, size)), axis=0)[::-1]
    return np.asarray(rows * (rows + 1) // 2 + columns)
