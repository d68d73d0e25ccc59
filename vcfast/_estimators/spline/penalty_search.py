"""What every search for the penalties shares, and the search by cross-validation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from vcfast._core import Detail, kernels
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import CROSS_VALIDATION, Refits
from vcfast._estimators.settings import caller_score
from vcfast._estimators.spline.bias import biased_curves
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.gaps import refit_anchors, swings
from vcfast._estimators.spline.held_rows import held_rows
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._support.blas import serial_blas
from vcfast._support.cached import cached_property
from vcfast._support.progress import progress_bar
from vcfast._support.types import Floats, Mask

# The weakest penalty has a bandwidth of this share of the mean distance between knots.
LEAST_BANDWIDTH = 0.02
# Limits are centred on a refit with penalties this many times weaker. The cap leaves a curve about
# 4.5 degrees of freedom, for bends that were too slight for cross-validation to see.
UNDERSMOOTHING = 30
STRONGEST_UNDERSMOOTHED = 1e-4
# That refit is weakened again, up to this many times, while it is evidently biased.
MOST_WEAKENINGS = 3
# Tests are made on a refit with about seven degrees of freedom a curve. Its intercept has one for
# every few rows, since what a stiff intercept misses would pass to the other curves.
STRONGEST_TESTED = 1e-5
ROWS_PER_FREEDOM = 8


class PenaltySearch(ABC):
    """Searches the log strengths of the curves whose `given` strength is NaN.

    Stray visits take no part in the search. `whole` is the problem that has them too.
    """

    criterion: str
    fault: str  # what the curves do in a gap, if they need a gap penalty

    def __init__(self, problem: PenalizedProblem, given: Floats, folds: int | None) -> None:
        self.problem = self.whole = problem
        self.may_anchor: Mask = np.isnan(given)  # the curves whose refits may get a gap penalty
        self.folds = folds
        self._given = given
        self._free: Mask = np.isnan(given)

        # What a covariate tells beyond the others sets the scale at which it gets rough.
        products = problem.cross_products
        own_share = 1 / np.diag(np.linalg.inv(products)) / np.diag(products)
        self._own_share = own_share[problem.curves]
        spans = np.array([len(basis.interior) + 1 for basis in problem.bases.values()])
        self._lower = np.log(self._own_share * (LEAST_BANDWIDTH / spans) ** 4)[self._free]
        self._upper = np.full_like(self._lower, math.log(kernels.NEARLY_STRAIGHT))
        self.strengths = self._with_given(np.exp(self._upper))
        self.loss = math.inf

    @abstractmethod
    def run(self, start: Floats | None = None) -> None: ...

    @abstractmethod
    def refits(self, estimate: SplineEstimate) -> Refits[SplineEstimate]:
        """For the limits and tests of the fit with the chosen strengths."""

    @abstractmethod
    def table(self) -> pd.DataFrame: ...

    @property
    def at_lower_edge(self) -> Mask:
        at_edge = np.zeros_like(self._free)
        at_edge[self._free] = self._logs(self.strengths) < self._lower + 1e-6
        return at_edge

    def _with_given(self, chosen: Floats) -> Floats:
        strengths = self._given.copy()
        strengths[self._free] = chosen
        return strengths

    def _logs(self, strengths: Floats) -> Floats:
        return np.clip(np.log(strengths[self._free]), self._lower, self._upper)

    def swings(self, anchors: Floats) -> bool:
        """Whether the chosen curves need these gap penalties."""
        return swings(self.problem, self.strengths, anchors)

    def for_whole(self, strengths: Floats) -> Floats:
        """The strengths that give `whole` the same penalties."""
        return strengths * (self.problem.caller_units() / self.whole.caller_units())

    @property
    def deleted_loss(self) -> float | None:
        """That of leaving out each subject from the chosen fit, if the search has found it."""
        return None

    def _weakened(self, strongest: Floats) -> Floats:
        weaker = np.minimum(self.strengths / UNDERSMOOTHING, strongest * self._own_share)
        return np.where(self._free, weaker, self._given)

    @cached_property
    def rougher(self) -> SplineEstimate:
        return self._refit(self._weakened(np.array(STRONGEST_UNDERSMOOTHED)))

    def _refit(self, strengths: Floats) -> SplineEstimate:
        anchors = refit_anchors(self.problem, strengths, self.may_anchor)
        return self.whole.estimate(self.for_whole(strengths), anchors)

    @cached_property
    def tested(self) -> SplineEstimate:
        return self._flexible()

    def _flexible(self) -> SplineEstimate:
        problem = self.problem
        strengths = self._weakened(tested_strengths(problem.cohort))
        return problem.estimate(strengths, refit_anchors(problem, strengths, self.may_anchor))


class CrossValidation(PenaltySearch):
    criterion, fault = CROSS_VALIDATION, "swung"

    def __init__(self, problem: PenalizedProblem, given: Floats, folds: int | None) -> None:
        super().__init__(problem, given, folds)
        self._tried: dict[tuple[float, ...], float] = {}  # the loss at some strengths

    def run(self, start: Floats | None = None) -> None:
        problem, cohort = self.problem, self.problem.cohort
        penalties = problem.penalties(self._given, self._lower, problem.independent_gram)
        with progress_bar(cohort.progress, "Choosing penalties") as advance:
            chosen, self.loss = kernels.search_penalties(
                penalties,
                partial(self._score, advance),
                self._own_share[self._free],
                None if start is None else start[self._free],
                cohort.n_rows,
                self.folds or cohort.n_subjects,
                bool(self.folds),
                cohort.threads,
                None if self.folds or problem.skipped else held_rows(cohort, problem.design),
            )
        self.strengths = self._with_given(chosen)

    def _score(self, advance: Callable[[int], object], chosen: Floats, detail: int) -> Floats:
        advance(1)
        strengths = self._with_given(chosen)
        score = self.problem.cv_score(strengths, Detail(detail))
        self._tried[tuple(strengths.tolist())] = score[0]
        return score

    @property
    def deleted_loss(self) -> float | None:
        is_whole = self.whole is self.problem and not self.problem.skipped
        return self.loss if is_whole and not self.folds else None

    def refits(self, estimate: SplineEstimate) -> "CrossValidation":
        return self

    @cached_property
    def undersmoothed(self) -> SplineEstimate:
        strengths, refit = self._weakened(np.array(STRONGEST_UNDERSMOOTHED)), self.rougher
        # In a large study the score is sharp enough to leave no such bias.
        is_large = self.folds and self.folds < self.problem.cohort.n_subjects
        for _ in range(0 if is_large else MOST_WEAKENINGS):
            weaker = strengths.copy()
            weaker[self._free] = np.exp(self._logs(strengths / UNDERSMOOTHING))
            rougher = self._refit(weaker)
            if not rougher.system.regular:
                break
            biased = biased_curves(self.problem.cohort, refit, rougher) & (weaker < strengths)
            if not biased.any():
                break
            strengths = np.where(biased, weaker, strengths)
            refit = self._refit(strengths)
        return refit

    def table(self) -> pd.DataFrame:
        problem = self.problem
        strengths, losses = np.array(list(self._tried)), np.array(list(self._tried.values()))
        names = [problem.cohort.terms.names[term] for term in problem.curves]
        table = pd.DataFrame(strengths * problem.caller_units(), columns=names)
        scores = caller_score(np.where(np.isinf(losses), np.nan, losses), problem.cohort)
        table.insert(len(names), "score", scores, allow_duplicates=True)
        return table

    @serial_blas
    def profiles(self) -> dict[str, pd.Series]:
        problem, profiles = self.problem, {}
        problem.cohort.verify()
        chosen = self._logs(self.strengths)
        for position, curve in enumerate(np.flatnonzero(self._free)):
            lowest = max(self._lower[position], min(chosen[position], math.log(1e-3)) - 7)
            grid = np.union1d(np.linspace(lowest, self._upper[position], 30), chosen[position])
            moved = np.tile(self.strengths, (len(grid), 1))
            moved[:, curve] = np.exp(grid)
            losses = np.array([problem.cv_loss(strengths) for strengths in moved])
            penalties = pd.Index(moved[:, curve] * problem.caller_units()[curve], name="penalty")
            name = problem.cohort.terms.names[problem.curves[curve]]
            profiles[name] = pd.Series(caller_score(losses, problem.cohort), penalties)
        return profiles


def tested_strengths(cohort: Cohort) -> Floats:
    """The most for each curve. A strength s leaves about s^(-1/4) / √8 degrees of freedom."""
    flexible = (8**0.5 * cohort.n_rows / ROWS_PER_FREEDOM) ** -4
    is_intercept = cohort.units.intercept[cohort.terms.functions] != 0
    return np.where(is_intercept, np.clip(flexible, 1e-10, STRONGEST_TESTED), STRONGEST_TESTED)
