"""One set of knots and gap penalties, on which any outcome's penalties can be searched."""

import copy
from typing import NamedTuple

import numpy as np

from vcfast._estimators.mixed.functions import RandomFactors
from vcfast._estimators.spline.gaps import anchoring_penalties, refit_anchors
from vcfast._estimators.spline.marginal import MarginalSearch
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._estimators.spline.penalty_search import tested_strengths
from vcfast._estimators.spline.sums import RowSums
from vcfast._estimators.spline.system import SplineSystem
from vcfast._many.tabled import Response, TabledDesign
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats
from vcfast._variance.representatives import MOST_UNSAMPLED

# A subject with a smaller pivot may be one that cannot be left out, which a single fit judges.
LEAST_PIVOT = 1e-3
MOST_DELETION_DOUBLES = 2**24


class Setting(NamedTuple):
    """All that decides one outcome's system: the number of automatic knots, the strength and gap
    penalty of each curve, and any random curves."""

    n_knots: int
    strengths: tuple[float, ...]
    gap_penalties: tuple[float, ...]
    factors: RandomFactors | None

    @classmethod
    def of(
        cls, n_knots: int, strengths: Floats, in_gaps: Floats, factors: RandomFactors | None = None
    ) -> "Setting":
        return cls(n_knots, tuple(strengths.tolist()), tuple(in_gaps.tolist()), factors)


class Stage:
    """The response of the `problem` only stands in for the outcomes."""

    def __init__(
        self, problem: PenalizedProblem, tabled: TabledDesign, given: Floats, n_knots: int
    ) -> None:
        self.tabled, self.n_knots = tabled, n_knots
        self.has_gaps = len(problem.cohort.gaps) > 0
        self.caps = tested_strengths(problem.cohort)
        if self.has_gaps:  # the copies below then inherit what judging gaps needs of the design
            problem.system(self.caps, anchoring_penalties(problem))
        self.problem = copy.copy(problem)  # before it keeps anything that depends on its sums
        self._search = OutcomeSearch(problem, given, is_trusted=tabled.rows.functions is not None)
        self.capped = Setting.of(n_knots, self._search.weakened(self.caps), problem.gap_penalties)

    def solvable(self, response: Response, factors: RandomFactors | None) -> PenalizedProblem:
        """An outcome's problem with only its sums. No pass over the rows may use it."""
        problem = copy.copy(self.problem)
        problem.total = problem.by_fold = self.tabled.equations(response, factors)
        return problem

    def problem_of(self, response: Response, factors: RandomFactors | None) -> PenalizedProblem:
        problem = self.solvable(response, factors)
        problem.cohort = response.cohort_under(factors)
        if self.has_gaps:  # which are judged with other designs too
            problem.sums = RowSums(problem.cohort, problem.design.edges, problem.design.degree)
        problem.independent_gram = self.tabled.gram
        return problem

    def search(
        self, response: Response, factors: RandomFactors | None, start: Floats | None
    ) -> "OutcomeSearch":
        search = self._search.of_response(self, response, factors)
        search.run(start)
        return search

    def system(self, setting: Setting, problem: PenalizedProblem) -> SplineSystem:
        is_own = setting.gap_penalties == self.capped.gap_penalties
        in_gaps = None if is_own else np.array(setting.gap_penalties)
        return problem.system(np.array(setting.strengths), in_gaps)

    @cached_property
    def capped_system(self) -> SplineSystem:
        return self.system(self.capped, self.problem)

    @cached_property
    def _capped_deletions(self) -> Floats | None:
        return self._deletions(self.capped_system)

    def _deletions(self, system: SplineSystem) -> Floats | None:
        visits = self.problem.cohort.batch.visits
        if visits @ visits > MOST_DELETION_DOUBLES:
            return None
        return self.tabled.table.deletions(system.inverse, LEAST_PIVOT)

    def pilot_meat(
        self, setting: Setting, problem: PenalizedProblem, response: Response
    ) -> Floats | None:
        """That of a single fit, or None if only a single fit's passes can find it."""
        is_capped, deletions = setting == self.capped, None
        system = self.capped_system if is_capped else self.system(setting, problem)
        if problem.cohort.n_subjects <= MOST_UNSAMPLED:
            deletions = self._capped_deletions if is_capped else self._deletions(system)
            if deletions is None:
                return None
        coefficients = problem.design.coefficients(system.factors.solve(problem.total.rhs)[0])
        return self.tabled.table.meat(self.tabled.residuals(response, coefficients)[0], deletions)


class OutcomeSearch(MarginalSearch):
    """The search of a single fit, which can take another response without being set up again."""

    stage: Stage
    response: Response
    factors: RandomFactors | None

    def of_response(
        self, stage: Stage, response: Response, factors: RandomFactors | None
    ) -> "OutcomeSearch":
        search, problem = copy.copy(self), stage.problem_of(response, factors)
        search.problem = search.whole = problem
        search.stage, search.response, search.factors = stage, response, factors
        search.penalties = problem.penalties(self._given, self._lower, problem.total.grams[0])
        return search

    def weakened(self, caps: Floats) -> Floats:
        return self._weakened(caps)

    def fitted(self) -> Setting:
        in_gaps = self.problem.gap_penalties
        return Setting.of(self.stage.n_knots, self.strengths, in_gaps, self.factors)

    def flexible(self) -> Setting:
        """Of the pilot fit and of the tests."""
        strengths, anchors = self.weakened(self.stage.caps), self.problem.gap_penalties
        if self.stage.has_gaps:
            anchors = refit_anchors(self.problem, strengths, self.may_anchor)
        return Setting.of(self.stage.n_knots, strengths, anchors, self.factors)

    def _pilot_meat(self) -> Floats:
        meat = self.stage.pilot_meat(self.flexible(), self.problem, self.response)
        return super()._pilot_meat() if meat is None else meat
