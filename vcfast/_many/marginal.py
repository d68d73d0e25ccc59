"""Choosing each outcome's penalties by REML, on one design.

Each outcome takes the steps of its single fit, but the knots, the penalty matrices and the rows of
the design are made once. The pilot fit and the tests use capped penalties, so most outcomes have
the very same ones there, and share that system too.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcfast._core import Column
from vcfast._data.cohort import Cohort
from vcfast._data.leverage import has_dominant_subjects
from vcfast._estimators.contract import Fitted, Method
from vcfast._estimators.mixed.functions import RandomFactors
from vcfast._estimators.settings import per_curve
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import mesh_of
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.gaps import anchoring_penalties
from vcfast._estimators.spline.knots import KnotPlacer
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._estimators.spline.smoothing import SmoothingSpline
from vcfast._estimators.spline.smoothing_search import Settings, first_knot_count, given_problem
from vcfast._estimators.spline.sums import RowSums
from vcfast._estimators.spline.system import SplineSystem
from vcfast._inference.one_fit import RowInference
from vcfast._many.results import Results
from vcfast._many.shared_tests import TestedTerms
from vcfast._many.stage import OutcomeSearch, Setting, Stage
from vcfast._many.tabled import Response, TabledDesign, TabledRows
from vcfast._many.tabled_tests import TabledTests
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError, VcfastError
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS

# With more, the searches take nearly all the time, and the table's dense products much of the rest.
MOST_COEFFICIENTS = 400
MOST_TABLED_DOUBLES = 2**26

Pvalues = dict[str, dict[str, Floats]]  # by null and by what is tested


class NeedsOwnFit(VcfastError):
    """The shared design cannot give what this outcome's single fit would."""


class Choice(NamedTuple):
    fitted: Setting
    tested: Setting


def chooses_by_reml(method: Method) -> bool:
    return isinstance(method, SmoothingSpline) and method._criterion == "reml"


class MarginalSmoothing:
    """The cohort's own response only stands in for the outcomes."""

    def __init__(self, method: SmoothingSpline, rows: TabledRows, working: Cohort) -> None:
        """The designs are those of the `working` cohort."""
        self.cohort, terms = rows.cohort, rows.cohort.terms
        self._method, self._rows, self._working = method, rows, working
        knots = per_curve("knots", method.knots, "auto", terms)
        self._automatic = [term for term, setting in knots.items() if setting == "auto"]
        self._given = np.array(list(method._penalties(terms).values()))
        in_gaps = per_curve("gap_penalty", method.gap_penalty, "auto", terms).values()
        self._may_anchor = np.isnan(self._given) & [value == "auto" for value in in_gaps]
        self._anchors = np.array([0.0 if value == "auto" else value for value in in_gaps])
        settings = Settings(knots, self._given, self._anchors, method.cv, True, False)
        self._problem = problem = given_problem(working, settings)
        self._anchors = np.where(self._may_anchor, anchoring_penalties(problem), self._anchors)
        self._can_anchor = bool((self._anchors != problem.gap_penalties).any())
        self._first_count = first_knot_count(self.cohort)
        self._known_bases = {self._first_count: problem.bases}
        self._stages: dict[tuple[int, bool], Stage] = {}
        self._tests: dict[int, TabledTests] = {}

    @classmethod
    def of(cls, method: Method, cohort: Cohort) -> "MarginalSmoothing | None":
        """None unless the penalties are chosen by REML, in a study that needs no special care."""
        if not (isinstance(method, SmoothingSpline) and cls.suits(method, cohort)):
            return None
        smoothing = cls(method, TabledRows(cohort, None, 0), cohort)
        return smoothing if smoothing.is_plain else None

    @staticmethod
    def suits(method: Method, cohort: Cohort) -> bool:
        searches = chooses_by_reml(method) and method._searches(cohort.terms)
        is_small = 4 * cohort.n_rows * len(cohort.terms.names) <= MOST_TABLED_DOUBLES
        return searches and is_small and not cohort.strays

    @property
    def is_plain(self) -> bool:
        """Whether the design is of a moderate size, and any subject can be left out."""
        if self._problem.design.size > MOST_COEFFICIENTS:
            return False
        if not self._has_dominant_subjects:
            return True
        system = self._stage(self._first_count, is_anchored=False).capped_system
        return not system.score_sums(deleted=True).n_essential

    @cached_property
    def _has_dominant_subjects(self) -> bool:
        return has_dominant_subjects(self.cohort)

    def _bases(self, n_knots: int) -> Mapping[int, Basis]:
        if n_knots not in self._known_bases:
            placer = KnotPlacer(self.cohort)
            own = dict.fromkeys(self._automatic, placer.following_data(n_knots))
            self._known_bases[n_knots] = {**self._problem.bases, **own}
        return self._known_bases[n_knots]

    def _stage(self, n_knots: int, is_anchored: bool) -> Stage:
        if (n_knots, is_anchored) not in self._stages:
            cohort, bases, problem = self._working, self._bases(n_knots), self._problem
            if is_anchored or n_knots != self._first_count:
                mesh = mesh_of([Basis.polynomial(cohort.time_range, 0), *bases.values()])
                in_gaps = self._anchors if is_anchored else problem.gap_penalties
                sums = RowSums(cohort, mesh, 3)
                problem = PenalizedProblem(cohort, bases, sums, in_gaps, plain_units=True)
            if is_anchored:
                tabled = self._stage(n_knots, is_anchored=False).tabled
            else:
                tabled = TabledDesign(self._rows, problem.design, problem.total.grams[0])
            stage = Stage(problem, tabled, self._given / problem.caller_units(), n_knots)
            self._stages[n_knots, is_anchored] = stage
        return self._stages[n_knots, is_anchored]

    def _stage_of(self, setting: Setting) -> Stage:
        is_anchored = self._can_anchor and setting.gap_penalties == tuple(self._anchors)
        return self._stage(setting.n_knots, is_anchored)

    def search(
        self, response: Response, factors: RandomFactors | None
    ) -> tuple[OutcomeSearch, SplineSystem]:
        """As `search_penalties`, with the system that it chooses."""
        search = self._grown(response, factors, is_anchored=False)
        if self._can_anchor and search.swings(self._anchors):
            search = self._grown(response, factors, is_anchored=True)
        search.may_anchor = self._may_anchor
        if not (system := search.problem.system(search.strengths)).regular:
            raise NeedsOwnFit
        return search, system

    def _grown(
        self, response: Response, factors: RandomFactors | None, is_anchored: bool
    ) -> OutcomeSearch:
        """Search, and double the automatic knots for as long as the curves clearly need more."""
        n_knots, start = self._first_count, None
        while sum(basis.size for basis in self._bases(n_knots).values()) <= MOST_COEFFICIENTS:
            search = self._stage(n_knots, is_anchored).search(response, factors, start)
            bases, n_knots, start = self._bases(n_knots), 2 * n_knots + 1, search.strengths
            cramped = search.cramped_terms.intersection(self._automatic)
            if all(self._bases(n_knots)[term].size == bases[term].size for term in cramped):
                return search
        raise NeedsOwnFit

    def _fit_one(self, response: Response) -> tuple[Choice, Floats]:
        """With the coefficients."""
        search, system = self.search(response, None)
        return Choice(search.fitted(), search.flexible()), system.coefficients

    def fit(self, columns: Mapping[Hashable, Column]) -> list[tuple[list[Choice], Results]]:
        """For the outcomes with each number of knots. Any that is not here needs its own fit, which
        gives the reason if it fails."""
        by_knots: dict[int, dict[Hashable, tuple[Choice, Floats]]] = defaultdict(dict)
        for name, column in columns.items():
            with suppress(VcfastError):
                choice, coefficients = self._fit_one(Response(self._rows, column))
                by_knots[choice.fitted.n_knots][name] = choice, coefficients
        found = []
        for n_knots, outcomes in by_knots.items():
            choices, each = zip(*outcomes.values(), strict=True)
            design = self._stage(n_knots, is_anchored=False).problem.design
            own = {name: columns[name] for name in outcomes}
            results = Results.of_coefficients(self.cohort, design, own, np.transpose(each))
            found.append((list(choices), results))
        return found

    @cached_property
    def _tested_terms(self) -> TestedTerms:
        return TestedTerms.of(self.cohort, searched=True)

    def _tests_on(self, n_knots: int) -> TabledTests:
        if n_knots not in self._tests:
            stage = self._stage(n_knots, is_anchored=False)
            tests = TabledTests(stage.tabled, stage.capped_system, self._has_dominant_subjects)
            self._tests[n_knots] = tests
        return self._tests[n_knots]

    def pvalues(
        self, choices: list[Choice], columns: Sequence[Column], null: str, names: list[str]
    ) -> Pvalues:
        """For this null and the narrower ones. Curves are tested on a rougher fit, and single
        constants on the chosen one."""
        nulls, (constants, others) = NULLS[: NULLS.index(null) + 1], self._tested_terms
        found = {one: {name: np.full(len(choices), np.nan) for name in names} for one in nulls}
        responses = [Response(self._rows, column) for column in columns]
        groups: dict[Setting, list[int]] = defaultdict(list)
        if curves := {name: others[name] for name in names if name in others}:
            for position, choice in enumerate(choices):
                groups[choice.tested].append(position)
        for setting, positions in groups.items():
            own, stage = [responses[position] for position in positions], self._stage_of(setting)
            system = stage.system(setting, stage.solvable(own[0], setting.factors))
            tests = self._tests_on(setting.n_knots)
            for name, by_null in tests.pvalues(system, setting.factors, own, null, curves).items():
                for one, pvalues in by_null.items():
                    found[one][name][positions] = pvalues
        if null == "zero" and (wanted := {n: constants[n] for n in names if n in constants}):
            each = [self._t_tests(*pair, wanted) for pair in zip(choices, responses, strict=True)]
            found[null] |= dict(zip(wanted, np.transpose(each), strict=True))
        elif null != "zero":  # their t tests wait until they are asked for
            found["zero"] = {
                n: pvalues for n, pvalues in found["zero"].items() if n not in constants
            }
        return found

    def _estimate(self, setting: Setting, response: Response) -> SplineEstimate:
        stage = self._stage_of(setting)
        return SplineEstimate(stage.system(setting, stage.problem_of(response, setting.factors)))

    def _t_tests(self, choice: Choice, response: Response, terms: dict[str, int]) -> list[float]:
        estimate = self._estimate(choice.fitted, response)
        refits = _Tested(estimate, self._estimate(choice.tested, response))
        fitted = Fitted(estimate, self._method, "", {}, refits=refits)
        inference = RowInference(response.cohort, fitted, is_gaussian=True)
        weights, pvalues = np.eye(len(self.cohort.terms.names)), []
        for name, term in terms.items():
            try:
                pvalues.append(inference.test(weights[[term]], (name,), "zero").pvalue)
            except IdentificationError:
                pvalues.append(np.nan)
        return pvalues


@dataclass(frozen=True)
class _Tested:
    undersmoothed: SplineEstimate  # which no test asks for
    tested: SplineEstimate
