"""The score tests of outcomes on a tabled design, under any penalties and random curves."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._data.leverage import DOMINANT_SHARE
from vcfast._estimators.mixed.functions import RandomFactors
from vcfast._estimators.settings import is_rounding
from vcfast._estimators.shapes import group_of
from vcfast._estimators.spline.projection import Projector
from vcfast._estimators.spline.system import SplineSystem
from vcfast._many.shared_tests import coherent_pvalues
from vcfast._many.tabled import Response, TabledDesign
from vcfast._support.types import Floats, Indices, Mask
from vcfast._variance.score_test import ProjectionDesign, Projections, ScoreTest


class _Target(NamedTuple):
    """What the test of some terms needs, whatever the penalties."""

    terms: list[int]
    functionals: Floats  # [coefficient][projection]
    level: Floats  # the projections of a curve that is one
    is_kept: Mask  # the subjects whose shares count
    dominant: Indices  # among those


class TabledTests:
    """`system` is any on the design."""

    def __init__(self, tabled: TabledDesign, system: SplineSystem, has_dominant: bool) -> None:
        self._tabled, self._system, self._has_dominant = tabled, system, has_dominant
        self._groups: dict[tuple[int, ...], _Target] = {}
        self._targets: dict[tuple[int, ...], _Target] = {}

    def _group(self, *terms: int) -> _Target:
        """Terms that a single fit projects together single out the same subjects."""
        if terms not in self._groups:
            batch = self._tabled.rows.cohort.batch
            projector = Projector(self._system, [*terms], [*terms])
            is_kept, dominant = np.ones(batch.n_subjects, bool), np.zeros(0, np.int64)
            if self._has_dominant or projector.influential.least > 0:
                subjects, shares = projector.influential.shares(batch)
                is_kept = np.isin(np.arange(batch.n_subjects), subjects)
                dominant = np.flatnonzero(shares.max(axis=1) > DOMINANT_SHARE)
            level = projector.levels(np.ones(1))
            self._groups[terms] = _Target([*terms], projector.functionals, level, is_kept, dominant)
        return self._groups[terms]

    def _target(self, *terms: int) -> _Target:
        if terms not in self._targets:
            group = self._group(*group_of(self._system.cohort, [*terms]))
            by_term = np.hsplit(group.functionals, len(group.terms))
            functionals = np.hstack([by_term[group.terms.index(term)] for term in terms])
            self._targets[terms] = group._replace(terms=[*terms], functionals=functionals)
        return self._targets[terms]

    def pvalues(
        self,
        system: SplineSystem,
        factors: RandomFactors | None,
        responses: Sequence[Response],
        null: str,
        terms: dict[str, list[int]],
    ) -> dict[str, dict[str, Floats]]:
        """By name, and by this null and the narrower ones. The `system` is that of the first of the
        `responses`, and all have its matrix."""
        tabled = self._tabled
        others = [tabled.equations(response, factors).rhs[0] for response in responses[1:]]
        unknowns = system.factors.solve(np.column_stack([system.total.rhs[0], *others])[None])[0]
        coefficients = np.ascontiguousarray(system.design.coefficients(unknowns).T)
        residuals = np.empty((len(responses), system.cohort.n_rows))
        each = zip(responses, coefficients, residuals, strict=True)
        losses = np.array([tabled.table.residuals(one.weighted, *fit) for one, *fit in each])
        is_perfect = is_rounding(losses, system.cohort)

        passes: dict[bytes, dict[str, _Target]] = defaultdict(dict)
        for name, own in terms.items():
            target = self._target(*own)
            passes[target.is_kept.tobytes()][name] = target
        fit, found = _Fit(system, factors, responses, unknowns, coefficients, residuals), {}
        for targets in passes.values():
            projected = _project(tabled, fit, list(targets.values()))
            for name, projections in zip(targets, projected, strict=True):
                by_null = coherent_pvalues(
                    partial(ScoreTest, projections.design), projections, null
                )
                found[name] = {one: np.where(is_perfect, np.nan, by_null[one]) for one in by_null}
        return found


class _Fit(NamedTuple):
    system: SplineSystem
    factors: RandomFactors | None
    responses: Sequence[Response]
    unknowns: Floats  # [unknown][response]
    coefficients: Floats  # [response][coefficient]
    residuals: Floats  # [response][row]


def _project(tabled: TabledDesign, fit: _Fit, targets: list[_Target]) -> list[Projections]:
    """In one pass, for targets that keep the same subjects."""
    system, is_kept = fit.system, targets[0].is_kept
    functionals = np.hstack([target.functionals for target in targets])
    solved, sizes = system.solve(functionals), [one.functionals.shape[1] for one in targets]
    influences, groups = tabled.table.project(
        system.design.coefficients(solved), system.absorption, sizes, is_kept, fit.residuals,
        tabled.random_part(fit.responses[0], fit.factors),
    )  # fmt: skip
    pulled, offsets = system.times_gram(solved), np.array([one.offset for one in fit.responses])
    levels = np.hstack([offsets[:, [t]] * one.level for one in targets for t in one.terms])
    values, explained = fit.coefficients @ functionals + levels, fit.unknowns.T @ pulled + levels
    variances, keeps_all, found, end = solved.T @ pulled, is_kept.all(), [], 0
    for target, size, (shares, absorbed) in zip(targets, sizes, groups, strict=True):
        own = slice(end, end := end + size)
        n_units = len(is_kept) if keeps_all else np.inf
        design = ProjectionDesign(
            len(target.level),
            n_units,
            variances[own, own],
            absorbed,
            shares,
            shares[target.dominant],
        )
        moves = np.ascontiguousarray(influences[..., own])
        sandwich, moves = moves.swapaxes(1, 2) @ moves, moves if keeps_all else moves[:, is_kept]
        found.append(Projections(design, values[:, own], explained[:, own], sandwich, moves))
    return found
