"""Choosing each outcome's penalties by REML, on one design.

The outcomes of a block take the steps of their single fits together, and the knots, the penalty
matrices and the rows of the design are made once. The pilot fit and the tests use capped
penalties, so most outcomes have the very same ones there, and share that system too.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcfast._core import Column
from vcfast._data.cohort import Cohort
from vcfast._data.leverage import has_dominant_subjects
from vcfast._estimators.contract import Fitted, Method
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
from vcfast._inference.one_fit import RowInference
from vcfast._many.results import Results
from vcfast._many.shared_tests import TestedTerms
from vcfast._many.smoothing import BLOCK_DOUBLES, block_size
from vcfast._many.stage import Setting, Stage, System, grouped
from vcfast._many.tabled import Outcome, Response, TabledDesign, TabledRows
from vcfast._many.tabled_tests import TabledTests
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS

# With more, dense equations take about as long as a single fit's banded ones.
MOST_COEFFICIENTS = 240
COEFFICIENTS_REPAID = 80  # a design with up to this many costs no more than one outcome's own fit
MOST_TABLED_DOUBLES = 2**26
MOST_TOGETHER = 64  # outcomes, so that the few which need more knots still fill a vector

Pvalues = dict[str, dict[str, Floats]]  # by null and by what is tested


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

    def pays_for(self, n_outcomes: int) -> bool:
        """Whether sharing is quicker than their own fits."""
        return n_outcomes * COEFFICIENTS_REPAID >= self._problem.design.size

    @property
    def block_size(self) -> int:
        by_matrices = BLOCK_DOUBLES // self._problem.design.size**2
        return block_size(self.cohort, min(MOST_TOGETHER, by_matrices))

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
                tabled = TabledDesign(self._rows, problem, np.isnan(self._given))
            given = self._given / problem.caller_units()
            self._stages[n_knots, is_anchored] = Stage(problem, tabled, given, n_knots)
        return self._stages[n_knots, is_anchored]

    def _stage_of(self, setting: Setting) -> Stage:
        is_anchored = self._can_anchor and setting.gap_penalties == tuple(self._anchors)
        return self._stage(setting.n_knots, is_anchored)

    def search(self, outcomes: Mapping[Hashable, Outcome]) -> dict[Hashable, System]:
        """As `search_penalties`, with the systems that it chooses. Any outcome that is not among
        them needs its own fit."""
        found = self._grown(outcomes, is_anchored=False)
        if self._can_anchor:
            swinging = [name for name, system in found.items() if system.swings(self._anchors)]
            for name in swinging:
                del found[name]
            found |= self._grown({name: outcomes[name] for name in swinging}, is_anchored=True)
        return found

    def _grown(
        self, outcomes: Mapping[Hashable, Outcome], is_anchored: bool
    ) -> dict[Hashable, System]:
        """Search, and double the automatic knots for as long as the curves clearly need more."""
        n_knots, starts, found = self._first_count, None, {}
        while outcomes and sum(b.size for b in self._bases(n_knots).values()) <= MOST_COEFFICIENTS:
            stage = self._stage(n_knots, is_anchored)
            searched = stage.search(list(outcomes.values()), starts, self._may_anchor)
            growing = {}
            for name, (system, cramped) in zip(outcomes, searched, strict=True):
                if system.is_regular and self._can_grow(n_knots, cramped):
                    growing[name] = system.setting.strengths
                elif system.is_regular:
                    found[name] = system
            outcomes = {name: outcomes[name] for name in growing}
            n_knots, starts = 2 * n_knots + 1, np.array(list(growing.values()))
        return found

    def _can_grow(self, n_knots: int, terms: list[int]) -> bool:
        return any(
            self._bases(2 * n_knots + 1)[term].size != self._bases(n_knots)[term].size
            for term in terms
            if term in self._automatic
        )

    def _fit_each(
        self, responses: Mapping[Hashable, Response]
    ) -> dict[Hashable, tuple[System, System]]:
        """Each outcome's fit, and the one from whose smoothing its tests start."""
        systems = self.search({name: Outcome(response) for name, response in responses.items()})
        return {name: (system, system) for name, system in systems.items()}

    def fit(self, columns: Mapping[Hashable, Column]) -> list[tuple[list[Choice], Results]]:
        """For the outcomes with each number of knots. Any that is not here needs its own fit, which
        gives the reason if it fails."""
        by_knots: dict[int, dict[Hashable, tuple[Choice, Floats]]] = defaultdict(dict)
        responses = {name: Response(self._rows, column) for name, column in columns.items()}
        fits = list(self._fit_each(responses).items())
        for stage, positions in grouped(tested.stage for _, (_, tested) in fits).items():
            names, pairs = zip(*(fits[at] for at in positions), strict=True)
            settings = stage.tested([tested for _, tested in pairs], self._may_anchor)
            for name, (fitted, _), tested in zip(names, pairs, settings, strict=True):
                choice = Choice(fitted.setting, tested)
                by_knots[fitted.setting.n_knots][name] = choice, fitted.estimate
        found = []
        for n_knots, outcomes in by_knots.items():
            choices, each = zip(*outcomes.values(), strict=True)
            tabled = self._stage(n_knots, is_anchored=False).tabled
            own = {name: columns[name] for name in outcomes}
            coefficients = tabled.coordinates.coefficients @ np.transpose(each)
            results = Results.of_coefficients(self.cohort, tabled.design, own, coefficients)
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
        curves = {name: others[name] for name in names if name in others}
        settings = [choice.tested for choice in choices] if curves else []
        for stage, positions in grouped(map(self._stage_of, settings)).items():
            outcomes = [Outcome(responses[at], settings[at].factors) for at in positions]
            systems = stage.solve([settings[at] for at in positions], outcomes)
            for name, by_null in (
                self._tests_on(stage.n_knots).pvalues(systems, null, curves).items()
            ):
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
        return SplineEstimate(self._stage_of(setting).own_system(setting, response))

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
