"""What a result asks for its standard errors and tests, and the steps that all tests share."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Conventions, Estimand, Estimate
from vcfast._estimators.shapes import is_cyclic
from vcfast._inference import hypotheses
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.hypotheses import HypothesisTest, NothingToTest
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.errors import IdentificationError
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS, Statistics, cauchy_combination

# A joint test of more curves, or more constants, combines their separate tests.
MOST_JOINT_CURVES, MOST_JOINT_CONSTANTS = 12, 72


class CurveInference(ABC):
    """All that a set of curves needs. The weights of a test are in the caller's units."""

    conventions: Conventions

    @abstractmethod
    def uncertainties(
        self, undersmoothed: bool, axis: Cohort, estimands: list[Estimand], kind: ErrorKind
    ) -> list[Uncertainty]:
        """Of estimands that differ only in their weights, in the fit or its rougher refit."""

    @abstractmethod
    def obstacle(self, weights: Floats) -> str | None:
        """Why no test of these sums of terms would mean anything, if none would."""

    @abstractmethod
    def test(self, weights: Floats, names: tuple[str, ...], null: str) -> HypothesisTest: ...

    def uncertainty(
        self, undersmoothed: bool, axis: Cohort, estimand: Estimand, kind: ErrorKind
    ) -> Uncertainty:
        return self.uncertainties(undersmoothed, axis, [estimand], kind)[0]


class Inference(CurveInference):
    """For a model's terms."""

    def __init__(self, cohort: Cohort, estimate: Estimate, conventions: Conventions) -> None:
        self.conventions = conventions
        self._cohort = cohort
        self._estimate = estimate
        self._latest_tests: tuple[object, dict[str, HypothesisTest]] = None, {}

    @abstractmethod
    def require_jackknife(self, weights: Floats) -> None:
        """Refuse the curves that rest on a single subject."""

    @abstractmethod
    def _statistics(self, weights: Floats, null: str) -> Statistics: ...

    def test(self, weights: Floats, names: tuple[str, ...], null: str) -> HypothesisTest:
        if obstacle := self.obstacle(weights):
            raise IdentificationError(obstacle)
        self.require_jackknife(weights)
        # A centred function is zero exactly when it is constant.
        if null == "linear" and is_cyclic(self._cohort, weights):
            raise NothingToTest(hypotheses.NEVER_LINEAR)
        first = int(any(weights[:, term].any() for term in self._cohort.terms.centred))
        *narrower, own = NULLS[first : max(NULLS.index(null), first) + 1]
        test = self._test_alone(weights, names, own)
        for other in narrower:
            with suppress(NothingToTest):
                test = hypotheses.coherent_with(test, self._test_alone(weights, names, other))
        return test if test.null == null else replace(test, null=null)

    def _test_alone(self, weights: Floats, names: tuple[str, ...], null: str) -> HypothesisTest:
        """A summary asks for each null in turn, and each of those needs the narrower ones."""
        key, (known_key, known) = (weights.tobytes(), names), self._latest_tests
        known = known if key == known_key else {}
        if null not in known:
            known = {**known, null: self._new_test(weights, names, null)}
            self._latest_tests = key, known
        return known[null]

    def _new_test(self, weights: Floats, names: tuple[str, ...], null: str) -> HypothesisTest:
        cohort, estimate = self._cohort, self._estimate
        has_curves = not cohort.terms.constants or weights[:, cohort.terms.functions].any()
        if null == "zero" and len(weights) == 1 and not has_curves:
            estimand = Estimand(weights @ cohort.units.mixing, cohort.middle_time)
            value = estimate.values(estimand) + weights @ cohort.units.offset
            return hypotheses.t_test(value, self.uncertainty(False, cohort, estimand, None), names)
        if len(weights) <= (MOST_JOINT_CURVES if has_curves else MOST_JOINT_CONSTANTS):
            return hypotheses.from_statistics(self._statistics(weights, null), names, null)
        each = [one for row in weights if (one := self._statistics(row[None], null)).df]
        if not each:
            return hypotheses.from_statistics(Statistics(np.zeros(1), 0, 0), names, null)
        pvalues = cauchy_combination([one.pvalues for one in each], [1.0] * len(each))
        joint = Statistics(pvalues, sum(one.df for one in each), max(o.denominator for o in each))
        return hypotheses.from_statistics(joint, names, null)
