"""Choosing each outcome's penalties by REML, on one design.

The search needs only U'WU, which the outcomes share, and each one's U'Wy, which one pass gives for
a block. Its pilot fit and its tests are made with penalties that are capped, so most outcomes have
the very same ones there, and share those passes too.
"""

import copy
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._core import Column
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Method
from vcfast._estimators.settings import per_curve
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import mesh_of
from vcfast._estimators.spline.gaps import anchoring_penalties, refit_anchors
from vcfast._estimators.spline.knots import KnotPlacer
from vcfast._estimators.spline.marginal import MarginalSearch
from vcfast._estimators.spline.marginal_profile import Profile
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._estimators.spline.penalty_search import tested_strengths
from vcfast._estimators.spline.smoothing import SmoothingSpline
from vcfast._estimators.spline.smoothing_search import first_knot_count
from vcfast._estimators.spline.sums import Equations, RowSums
from vcfast._estimators.spline.system import SplineSystem
from vcfast._many.passes import response_pass, squared_scores
from vcfast._many.results import Results
from vcfast._many.shared_tests import SharedTests
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats
from vcfast._variance.representatives import MOST_UNSAMPLED

# A pass for a block has a fixed cost that this many outcomes repay.
FEWEST_SHARING = 3
# With more, the searches take nearly all the time, and a block's sums of squares much memory.
MOST_COEFFICIENTS = 400


class Setting(NamedTuple):
    """The number of automatic knots, and the strength and gap penalty of each curve."""

    n_knots: int
    strengths: tuple[float, ...]
    gap_penalties: tuple[float, ...]


class Choice(NamedTuple):
    fitted: Setting
    tested: Setting


class _Search(MarginalSearch):
    """The search of a single fit, which can take another response and stop for its pilot fit."""

    def __init__(self, problem: PenalizedProblem, given: Floats, n_knots: int) -> None:
        super().__init__(problem, given, is_trusted=False)
        self._n_knots, self._caps = n_knots, tested_strengths(problem.cohort)
        self._has_gaps = any(len(problem.cohort.along(term).gaps) for term in problem.curves)
        self.capped = self.setting(self._weakened(self._caps), problem.gap_penalties)

    def of_response(self, response: Column, rhs: Floats, squares: float) -> "_Search":
        search, problem = copy.copy(self), copy.copy(self.problem)
        problem.cohort = problem.cohort.working(partial(_with_response, response))
        problem.total = Equations(problem.total.grams, rhs[None], np.array([squares]))
        problem.by_fold = problem.total
        if self._has_gaps:  # which are judged with other designs too
            problem.sums = RowSums(problem.cohort, problem.design.edges, problem.design.degree)
        search.problem = search.whole = problem
        search.penalties = self.penalties._replace(rhs=rhs, squares=squares)
        return search

    def begin(self, start: Floats | None) -> None:
        middle = self._with_given(np.exp((self._lower + self._upper) / 2))
        self.strengths = middle if start is None else start
        self._ascend(None)

    def finish(self, meat: Floats | None) -> None:
        """Without the pilot fit's `meat`, it makes that pass itself."""
        found = self._ascend(self._pilot_meat() if meat is None else meat)
        profiles = Profile.each(self.penalties, found)
        self._profiles = dict(zip(self._positions, profiles, strict=True))

    def setting(self, strengths: Floats, gap_penalties: Floats) -> Setting:
        return Setting(self._n_knots, tuple(strengths.tolist()), tuple(gap_penalties.tolist()))

    def flexible(self) -> Setting:
        """Of the pilot fit and of the tests."""
        strengths, anchors = self._weakened(self._caps), self.problem.gap_penalties
        if self._has_gaps:
            anchors = refit_anchors(self.problem, strengths, self.may_anchor)
        return self.setting(strengths, anchors)


def _with_response(response: Column, batch: Batch) -> Batch:
    return batch.working(batch.rows._replace(columns=(*batch.rows.columns[:-1], response)))


class _Stage:
    """One set of knots and gap penalties, and what outcomes with capped strengths share there."""

    def __init__(self, search: _Search) -> None:
        self.search, self.problem = search, search.problem
        self._capped = self.problem.system(np.array(search.capped.strengths))

    def system(self, setting: Setting) -> SplineSystem:
        if setting == self.search.capped:
            return self._capped
        return self.problem.system(np.array(setting.strengths), np.array(setting.gap_penalties))

    @cached_property
    def capped_tests(self) -> SharedTests:
        return SharedTests(self._capped, self._capped, searched=True)

    def tests(self, setting: Setting) -> SharedTests:
        usual = self.capped_tests
        return usual if setting == self.search.capped else usual.on(self.system(setting))

    def searches(
        self, responses: Mapping[Hashable, Column], starts: Mapping[Hashable, Floats]
    ) -> dict[Hashable, _Search]:
        design, columns = self.problem.design, list(responses.values())
        scores = np.zeros((design.size, len(columns)))
        squares, _ = response_pass(self._capped, columns, False, scores_out=scores)
        found = map(self.search.of_response, columns, design.to_unknowns(scores).T.copy(), squares)
        searches = dict(zip(responses, found, strict=True))
        by_pilot: dict[Setting, list[Hashable]] = defaultdict(list)
        for name, search in searches.items():
            search.begin(starts.get(name))
            by_pilot[search.flexible()].append(name)
        for setting, names in by_pilot.items():
            meats: Sequence[Floats | None] = [None] * len(names)
            if len(names) >= FEWEST_SHARING and self.problem.cohort.n_subjects <= MOST_UNSAMPLED:
                meats = squared_scores(self.system(setting), [responses[name] for name in names])
            for name, meat in zip(names, meats, strict=True):
                searches[name].finish(meat)
        return searches


class MarginalSmoothing:
    """It takes the steps of `search_penalties` for a block of outcomes. `first` is the search for
    the cohort's own response, which only stands in for theirs."""

    def __init__(self, method: SmoothingSpline, first: MarginalSearch) -> None:
        problem = self._problem = first.problem
        self.cohort, self._may_anchor = problem.cohort, first.may_anchor
        knots = per_curve("knots", method.knots, "auto", self.cohort.terms)
        self._automatic = [term for term, setting in knots.items() if setting == "auto"]
        self._given = np.array(list(method._penalties(self.cohort.terms).values()))
        anchors = np.where(self._may_anchor, anchoring_penalties(problem), problem.gap_penalties)
        self._anchors: Floats = anchors
        self._known_bases = {first_knot_count(self.cohort): problem.bases}
        self._stages: dict[tuple[int, bool], _Stage] = {}

    @classmethod
    def of(cls, method: Method, cohort: Cohort) -> "MarginalSmoothing | None":
        """None unless the penalties are chosen by REML, in a study that needs no special care."""
        if not isinstance(method, SmoothingSpline) or method._criterion != "reml":
            return None
        if cohort.strays or not method._searches(cohort.terms):
            return None
        fitted = method._fit(cohort)
        first = fitted.search
        assert isinstance(first, MarginalSearch)
        is_plain = not fitted.notes and first.problem.design.size <= MOST_COEFFICIENTS
        return cls(method, first) if is_plain and not first.tested.n_essential else None

    def _bases(self, n_knots: int) -> Mapping[int, Basis]:
        if n_knots not in self._known_bases:
            placers = KnotPlacer.by_term(self.cohort)
            finer = {placer: placer.following_data(n_knots) for placer in {*placers.values()}}
            own = {term: finer[placers[term]] for term in self._automatic}
            self._known_bases[n_knots] = {**self._problem.bases, **own}
        return self._known_bases[n_knots]

    def _stage(self, n_knots: int, is_anchored: bool) -> _Stage:
        if (n_knots, is_anchored) not in self._stages:
            cohort, bases = self.cohort, self._bases(n_knots)
            sums = RowSums(cohort, mesh_of([Basis.over(cohort.time_range, 0), *bases.values()]), 3)
            in_gaps = self._anchors if is_anchored else self._problem.gap_penalties
            problem = PenalizedProblem(cohort, bases, sums, in_gaps, plain_units=True)
            search = _Search(problem, self._given / problem.caller_units(), n_knots)
            self._stages[n_knots, is_anchored] = _Stage(search)
        return self._stages[n_knots, is_anchored]

    def _stage_of(self, setting: Setting) -> _Stage:
        is_anchored = self._can_anchor and setting.gap_penalties == tuple(self._anchors)
        return self._stage(setting.n_knots, is_anchored)

    @property
    def _can_anchor(self) -> bool:
        return bool((self._anchors != self._problem.gap_penalties).any())

    def fit(self, responses: Mapping[Hashable, Column]) -> list[tuple[list[Choice], Results]]:
        """For the outcomes with each number of knots. Any that is not here needs its own fit."""
        searches = self._grown(responses, is_anchored=False)
        if self._can_anchor:
            swinging = [name for name, search in searches.items() if search.swings(self._anchors)]
            searches = {name: one for name, one in searches.items() if name not in swinging}
            searches |= self._grown({name: responses[name] for name in swinging}, is_anchored=True)

        by_knots: dict[int, dict[Hashable, tuple[Choice, Floats]]] = defaultdict(dict)
        for name, search in searches.items():
            search.may_anchor = self._may_anchor
            if (system := search.problem.system(search.strengths)).regular:
                fitted = search.setting(search.strengths, search.problem.gap_penalties)
                choice = Choice(fitted, search.flexible())
                by_knots[fitted.n_knots][name] = choice, system.coefficients
        found = []
        for n_knots, outcomes in by_knots.items():
            choices, coefficients = zip(*outcomes.values(), strict=True)
            design = self._stage(n_knots, is_anchored=False).problem.design
            own = {name: responses[name] for name in outcomes}
            results = Results.of_coefficients(self.cohort, design, own, np.transpose(coefficients))
            found.append((list(choices), results))
        return found

    def _grown(
        self, responses: Mapping[Hashable, Column], is_anchored: bool
    ) -> dict[Hashable, _Search]:
        """Search, and double the automatic knots of the outcomes that clearly need more."""
        n_knots, done = first_knot_count(self.cohort), {}
        starts: dict[Hashable, Floats] = {}
        while responses:
            bases, finer = self._bases(n_knots), self._bases(2 * n_knots + 1)
            if sum(basis.size for basis in bases.values()) > MOST_COEFFICIENTS:
                break
            growing = [term for term in bases if finer[term].size != bases[term].size]
            searches, starts = self._stage(n_knots, is_anchored).searches(responses, starts), {}
            for name, search in searches.items():
                if search.cramped_terms.isdisjoint(growing):
                    done[name] = search
                else:
                    starts[name] = search.strengths
            responses, n_knots = {name: responses[name] for name in starts}, 2 * n_knots + 1
        return done

    def pvalues(
        self, choices: list[Choice], responses: Sequence[Column], null: str, names: list[str]
    ) -> dict[str, Floats]:
        """Curves are tested on a rougher fit, and single constants on the chosen one."""
        found = {name: np.full(len(choices), np.nan) for name in names}
        usual = self._stage_of(choices[0].fitted).capped_tests
        constants = [name for name in names if usual.is_constant(name)]
        others = [name for name in names if name not in constants]
        for wanted, settings in zip((constants, others), zip(*choices, strict=True), strict=True):
            groups: dict[Setting, list[int]] = defaultdict(list)
            for position, setting in enumerate(settings if wanted else ()):
                groups[setting].append(position)
            for setting, positions in groups.items():
                own = [responses[position] for position in positions]
                tests = self._stage_of(setting).tests(setting)
                for name, pvalues in tests.pvalues(own, null, wanted).items():
                    found[name][positions] = pvalues
        return found
