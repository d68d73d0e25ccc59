"""One set of knots and gap penalties, on which many outcomes' penalties are searched together."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from vcfast._core import _screening
from vcfast._estimators.mixed.functions import RandomFactors
from vcfast._estimators.spline.gaps import anchoring_penalties, gap_profiles, refit_anchors
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._estimators.spline.penalty_search import tested_strengths
from vcfast._estimators.spline.sums import Equations, RowSums
from vcfast._estimators.spline.system import SplineSystem
from vcfast._many.ascents import Ascents
from vcfast._many.single_search import SingleSearch
from vcfast._many.tabled import Outcome, Response, TabledDesign
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Mask
from vcfast._variance.representatives import MOST_UNSAMPLED

# A subject with a smaller pivot may be one that cannot be left out, which a single fit judges.
LEAST_PIVOT = 1e-3

_Key = TypeVar("_Key", bound=Hashable)
_Sums = tuple[Floats, Floats, float]  # one outcome's U'WU, U'Wy and y'Wy, in the coordinates


class Setting(NamedTuple):
    """All that decides one outcome's system: the number of automatic knots, the strength and gap
    penalty of each curve, and any random curves."""

    n_knots: int
    strengths: tuple[float, ...]
    gap_penalties: tuple[float, ...]
    factors: RandomFactors | None


class System(NamedTuple):
    """One outcome's solved equations. The rest means nothing unless it `is_regular`."""

    stage: "Stage"
    setting: Setting
    response: Response
    sums: _Sums
    root: Floats  # the inverse of the penalised matrix's Cholesky factor
    estimate: Floats
    is_regular: bool

    @property
    def inverse(self) -> Floats:
        return self.root.T @ self.root

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.response, self.setting.factors)

    def swings(self, anchors: Floats) -> bool:
        strengths = np.array(self.setting.strengths)
        return self.stage.single_search(self.outcome, self.sums, strengths).swings(anchors)


class Stage:
    """The response of the `problem` only stands in for the outcomes."""

    def __init__(
        self, problem: PenalizedProblem, tabled: TabledDesign, given: Floats, n_knots: int
    ) -> None:
        self.tabled, self.n_knots = tabled, n_knots
        self._has_gaps = len(problem.cohort.gaps) > 0
        self._caps, self._given, self._free = (
            tested_strengths(problem.cohort),
            given,
            np.isnan(given),
        )
        if self._has_gaps:  # the copies below then inherit what judging gaps needs of the design
            problem.system(self._caps, anchoring_penalties(problem))
        self._problem = copy.copy(problem)  # before it keeps anything that depends on its sums
        self._in_gaps = tuple(problem.gap_penalties.tolist())
        self._is_trusted = tabled.rows.functions is not None
        self._search = SingleSearch(problem, given, self._is_trusted)
        self._capped = self._search.weakened(self._search.strengths, self._caps)
        self._lines: Floats | None = None  # in the coordinates, once an outcome has needed them

    @cached_property
    def capped_system(self) -> SplineSystem:
        return self._problem.system(self._capped)

    @cached_property
    def _is_cap_tight(self) -> bool:
        """Whether independent rows under the capped penalties need no gap penalty, whatever their
        response."""
        problem = self._problem
        profiles = gap_profiles(self.capped_system, problem.curves, problem.row_information)
        return not any(profile.is_loose() for profile in profiles.values())

    def search(
        self, outcomes: Sequence[Outcome], starts: Floats | None, may_anchor: Mask
    ) -> list[tuple[System, list[int]]]:
        """As `MarginalSearch.run`. Each chosen system comes with its cramped terms."""
        coordinates, equations = self.tabled.coordinates, self.tabled.equations(outcomes)
        fixed = np.diag(coordinates.diagonals(np.where(self._free, 0, self._given)[None])[0])
        if any(self._in_gaps):
            fixed += coordinates.gap_penalty(self._problem.gap_penalties)
        whole = equations._replace(grams=equations.grams + fixed) if fixed.any() else equations
        ascents = Ascents(
            whole, coordinates.gram, coordinates.firsts, self._search.penalties.lower,
            self._search.n_contrasts, self._problem.cohort.n_subjects, self._lines_for(outcomes),
        )  # fmt: skip
        strengths = np.tile(self._search.middle, (len(outcomes), 1)) if starts is None else starts
        found = ascents.run(strengths[:, self._free], None)
        strengths[:, self._free], is_regular = found.strengths, found.is_regular
        if not self._is_trusted:
            meats = self._pilot_meats(outcomes, equations, strengths, may_anchor)
            found = ascents.run(found.strengths, meats)
            strengths[:, self._free], is_regular = found.strengths, is_regular & found.is_regular
        settings = [
            Setting(self.n_knots, tuple(own), self._in_gaps, outcome.factors)
            for own, outcome in zip(strengths.tolist(), outcomes, strict=True)
        ]
        systems = self._solve(settings, outcomes, equations, is_regular)
        terms = np.array(self._problem.curves)[self._free].tolist()
        cramped = [list(compress(terms, own)) for own in ascents.cramped(found).tolist()]
        return list(zip(systems, cramped, strict=True))

    def _lines_for(self, outcomes: Sequence[Outcome]) -> tuple[Floats, Mask] | None:
        """What the penalties must spare where subjects bend, and in which outcomes they do."""
        bends = np.zeros(len(outcomes), bool)
        for at, (response, factors) in enumerate(outcomes):
            if factors and len(factors.loadings) > 1:
                bends[at] = self._search.spares_lines(cohort := response.cohort_under(factors))
                if bends[at] and self._lines is None:
                    lines = self._search.lines_under(cohort)
                    self._lines = lines @ self.tabled.coordinates.unknowns
        return None if self._lines is None else (self._lines, bends)

    def tested(self, systems: Sequence[System], may_anchor: Mask) -> list[Setting]:
        outcomes, sums = [one.outcome for one in systems], [one.sums for one in systems]
        strengths = np.array([one.setting.strengths for one in systems])
        return self._flexible(outcomes, sums, strengths, may_anchor)

    def _flexible(
        self, outcomes: Sequence[Outcome], sums: list[_Sums], strengths: Floats, may_anchor: Mask
    ) -> list[Setting]:
        """Of the pilot fits and of the tests, where these strengths were chosen."""
        settings, weakened = [], self._search.weakened(strengths, self._caps)
        are_capped = (weakened == self._capped).all(axis=1)
        for outcome, own, weaker, is_capped in zip(
            outcomes, sums, weakened, are_capped, strict=True
        ):
            in_gaps = self._in_gaps
            if self._has_gaps and not (is_capped and not outcome.factors and self._is_cap_tight):
                anchors = refit_anchors(self._problem_of(outcome, own), weaker, may_anchor)
                in_gaps = tuple(anchors.tolist())
            settings.append(Setting(self.n_knots, tuple(weaker.tolist()), in_gaps, outcome.factors))
        return settings

    def _pilot_meats(
        self, outcomes: Sequence[Outcome], equations: Equations, strengths: Floats, may_anchor: Mask
    ) -> Floats:
        """Those of the single fits, in the coordinates."""
        tabled, basis, sums = self.tabled, self.tabled.coordinates.coefficients, _each(equations)
        settings = self._flexible(outcomes, sums, strengths, may_anchor)
        systems = self._solve(settings, outcomes, equations)
        estimates = np.array([system.estimate for system in systems])
        residuals = tabled.residuals([one.response for one in outcomes], estimates)[0]
        deleted, doubtful = None, []
        if self._problem.cohort.n_subjects <= MOST_UNSAMPLED:
            deleted = np.empty_like(residuals)
            for alike in grouped(settings).values():
                half = systems[alike[0]].root @ basis.T
                given, out = [residuals[at] for at in alike], [deleted[at] for at in alike]
                if not tabled.table.delete(given, half.T @ half, LEAST_PIVOT, out):
                    deleted[alike] = 0
                    doubtful += alike
        meats = tabled.table.meats(residuals, deleted)
        for at in doubtful:
            search = self.single_search(outcomes[at], sums[at], strengths[at])
            meats[at] = search.pilot_meat(may_anchor)
        return basis.T @ meats @ basis

    def solve(self, settings: Sequence[Setting], outcomes: Sequence[Outcome]) -> list[System]:
        return self._solve(settings, outcomes, self.tabled.equations(outcomes))

    def _solve(
        self,
        settings: Sequence[Setting],
        outcomes: Sequence[Outcome],
        equations: Equations,
        is_usable: Mask | None = None,
    ) -> list[System]:
        """Outcomes with the same setting share one factorisation."""
        coordinates, matrices, groups = self.tabled.coordinates, equations.grams, grouped(settings)
        if 1 < len(matrices) != len(groups):
            matrices = matrices[[alike[0] for alike in groups.values()]]
        if any(any(setting.gap_penalties) for setting in groups):
            sizes = {setting.gap_penalties for setting in groups}
            in_gaps = {own: coordinates.gap_penalty(np.array(own)) for own in sizes}
            matrices = matrices + [in_gaps[setting.gap_penalties] for setting in groups]
        diagonals = coordinates.diagonals(np.array([setting.strengths for setting in groups]))
        roots, is_regular = _screening.inverse_roots(matrices, diagonals)
        systems, sums = {}, _each(equations)
        for alike, root, regular in zip(groups.values(), roots, is_regular.tolist(), strict=True):
            for at in alike:
                systems[at] = System(
                    self, settings[at], outcomes[at].response, sums[at], root,
                    root.dot(sums[at][1]).dot(root),
                    regular and (is_usable is None or bool(is_usable[at])),
                )  # fmt: skip
        return [systems[at] for at in range(len(settings))]

    def _problem_of(self, outcome: Outcome, sums: _Sums) -> PenalizedProblem:
        """That of the outcome's single fit, for the steps that are not taken together."""
        problems, key = outcome.response.problems, (self, outcome.factors)
        if key not in problems:
            problems[key] = self._new_problem(outcome, sums)
        return problems[key]

    def _new_problem(self, outcome: Outcome, sums: _Sums) -> PenalizedProblem:
        problem, (gram, rhs, squares) = copy.copy(self._problem), sums
        design, change = problem.design, self.tabled.coordinates.of_unknowns
        problem.independent_gram, grams = problem.total.grams[0], problem.total.grams
        if outcome.factors:
            grams = (change.T @ gram @ change)[None, design.row_of_entry, design.column_of_entry]
        problem.total = problem.by_fold = Equations(grams, rhs[None] @ change, np.array([squares]))
        problem.cohort = outcome.response.cohort_under(outcome.factors)
        if self._has_gaps:  # which are judged with other designs too
            problem.sums = RowSums(problem.cohort, design.edges, design.degree)
        return problem

    def single_search(self, outcome: Outcome, sums: _Sums, strengths: Floats) -> SingleSearch:
        return self._search.stopped_at(self._problem_of(outcome, sums), strengths)

    def own_system(self, setting: Setting, response: Response) -> SplineSystem:
        outcome = Outcome(response, setting.factors)
        problem = self._problem_of(outcome, _each(self.tabled.equations([outcome]))[0])
        is_usual = setting.gap_penalties == self._in_gaps
        in_gaps = None if is_usual else np.array(setting.gap_penalties)
        return problem.system(np.array(setting.strengths), in_gaps)


def grouped(keys: Iterable[_Key]) -> dict[_Key, list[int]]:
    """The positions of each key."""
    groups: dict[_Key, list[int]] = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return groups


def _each(equations: Equations) -> list[_Sums]:
    grams, rhs, squares = equations
    each = [grams[0]] * len(rhs) if len(grams) == 1 else grams
    return list(zip(each, rhs, squares.tolist(), strict=True))
