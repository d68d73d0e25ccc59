"""The rules of a single fit's search for its penalties, applied to any outcome on its design."""

import copy
from typing import Self

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.spline.marginal import MarginalSearch, _lets_subjects_bend
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._support.types import Floats, Mask


class SingleSearch(MarginalSearch):
    """It is never run."""

    spares_lines = staticmethod(_lets_subjects_bend)

    @property
    def middle(self) -> Floats:
        """The strengths from which a search starts."""
        return self._with_given(np.exp((self._lower + self._upper) / 2))

    def stopped_at(self, problem: PenalizedProblem, strengths: Floats) -> Self:
        search = copy.copy(self)
        search.problem = search.whole = problem
        search.strengths = strengths
        return search

    def weakened(self, strengths: Floats, caps: Floats) -> Floats:
        return self.stopped_at(self.problem, strengths)._weakened(caps)

    def lines_under(self, cohort: Cohort) -> Floats:
        """They are the same in every cohort that `spares_lines`."""
        problem = copy.copy(self.problem)
        problem.cohort, problem.independent_gram = cohort, problem.total.grams[0]
        lines = self.stopped_at(problem, self.strengths)._lines
        assert lines is not None
        return lines

    def pilot_meat(self, may_anchor: Mask) -> Floats:
        self.may_anchor = may_anchor
        return self._pilot_meat()
