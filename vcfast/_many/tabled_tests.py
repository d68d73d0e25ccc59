"""The score tests of outcomes on a tabled design, under any penalties and random curves."""

from collections.abc import Sequence

import numpy as np

from vcfast._data.leverage import DOMINANT_SHARE
from vcfast._estimators.settings import is_rounding
from vcfast._estimators.shapes import group_of
from vcfast._estimators.spline.projection import Projector
from vcfast._estimators.spline.system import SplineSystem
from vcfast._many.projection import Alike, SharedPass, Target
from vcfast._many.stage import System, grouped
from vcfast._many.tabled import TabledDesign
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS


class TabledTests:
    """`system` is any on the design."""

    def __init__(self, tabled: TabledDesign, system: SplineSystem, has_dominant: bool) -> None:
        self._tabled, self._system, self._has_dominant = tabled, system, has_dominant
        self._groups: dict[tuple[int, ...], Target] = {}
        self._targets: dict[tuple[int, ...], Target] = {}

    def _group(self, *terms: int) -> Target:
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
            self._groups[terms] = Target([*terms], functionals, level, is_kept, dominant)
        return self._groups[terms]

    def _target(self, *terms: int) -> Target:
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
        found = {one: np.full((len(systems), len(names)), np.nan) for one in nulls}
        targets = [self._target(*own) for own in terms.values()]
        is_perfect = is_rounding(losses, self._system.cohort)
        testable = [at for at, one in enumerate(systems) if one.is_regular and not is_perfect[at]]
        each = grouped(systems[at].setting for at in testable).values()
        positions = [[testable[at] for at in alike] for alike in each]
        groups = [
            Alike([systems[at] for at in alike], [residuals[at] for at in alike])
            for alike in positions
        ]
        rows = [at for alike in positions for at in alike]
        for columns in grouped(one.is_kept.tobytes() for one in targets).values() if rows else ():
            shared = SharedPass(self._tabled, [targets[at] for at in columns])
            by_group = shared.pvalues(groups, null)
            for one, pvalues in found.items():
                pvalues[np.ix_(rows, columns)] = np.vstack([own[one] for own in by_group])
        return {name: {one: found[one][:, at] for one in nulls} for at, name in enumerate(names)}
