"""The standard errors and tests of a single fit."""

from abc import abstractmethod
from contextlib import suppress
from typing import Protocol

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._data.leverage import has_dominant_subjects
from vcfast._data.time_only import time_only_notes, untestable
from vcfast._estimators.contract import Conventions, Estimand, EstimateWithErrors, Fitted
from vcfast._estimators.estimate import RowEstimate
from vcfast._estimators.shapes import group_of, is_cyclic
from vcfast._inference.bootstrap import Bootstrap, BootstrapUncertainty
from vcfast._inference.ceiling import single_row_covariance
from vcfast._inference.engine import Inference
from vcfast._inference.error_kinds import ErrorKind, resolved
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._inference.uncertainty import FormulaUncertainty, Uncertainty
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError, InputError
from vcfast._support.types import Floats
from vcfast._variance.score_test import Projections, ScoreTest, Statistics, design_freedom

PERFECT_FIT = (
    "The fit is perfect, as it is for a constant response, so there is no variation to test "
    "against."
)


class Facts(Protocol):
    """What inference must know of the rows."""

    @property
    def time_only(self) -> dict[int, str]: ...
    @property
    def is_perfect(self) -> bool: ...
    @property
    def has_dominant_subjects(self) -> bool: ...
    @property
    def single_row_covariance(self) -> Floats | None: ...


class FitInference(Inference):
    facts: Facts

    def __init__(self, cohort: Cohort, fitted: Fitted[EstimateWithErrors]) -> None:
        conventions = fitted.method._conventions()
        if cohort.clustering or cohort.strata:  # a method's own assume a simple sample of subjects
            conventions = Conventions(n_drawn_times=conventions.n_drawn_times)
        super().__init__(cohort, fitted.estimate, conventions)
        self._fitted = fitted
        self._latest: tuple[list[int], Projections] | None = None
        self._latest_sums: tuple[bytes, Projections] | None = None

    @abstractmethod
    def _project(self, terms: list[int]) -> Projections: ...

    def uncertainties(
        self, undersmoothed: bool, axis: Cohort, estimands: list[Estimand], kind: ErrorKind
    ) -> list[Uncertainty]:
        estimate = self._fitted.centre if undersmoothed else self._fitted.estimate
        own = resolved(kind, estimate, axis)
        if isinstance(own, Bootstrap):
            return BootstrapUncertainty.of_each(estimate, axis, estimands, own)
        counts = axis.n_subjects, axis.freedom
        return [
            FormulaUncertainty(estimate, one, own, *counts, self._caps, self._ceilings)
            for one in estimands
        ]

    def _caps(self, estimand: Estimand) -> Floats:
        if not self.facts.has_dominant_subjects:
            return np.array([np.inf])
        given = estimand.weights if estimand.by_time is None else estimand.by_time
        weights = np.linalg.solve(self._cohort.units.mixing.T, given.T).T
        weights[np.abs(weights) < 1e-9 * np.abs(weights).max(axis=1, keepdims=True)] = 0
        if estimand.by_time is None:
            return np.repeat([self._freedom(row[None]) for row in weights], len(estimand.times))
        # Points that involve the same terms, such as the rows of one arm, share a cap.
        groups = np.unique(weights != 0, axis=0, return_inverse=True)[1].ravel()
        typical = (weights[groups == group].mean(axis=0) for group in range(groups.max() + 1))
        return np.array([self._freedom(row[None]) for row in typical])[groups]

    def _ceilings(self, estimand: Estimand) -> Floats | None:
        if estimand.derivative or (covariance := self.facts.single_row_covariance) is None:
            return None
        weights = estimand.by_point()
        variances = np.einsum("ij,ij->i", weights @ covariance, weights)
        is_curve = weights[:, self._cohort.terms.curves].any(axis=1)
        return np.where(is_curve, np.sqrt(np.abs(variances)), np.inf)

    def _freedom(self, weights: Floats) -> float:
        """What the design gives one curve, if that is little enough to matter."""
        is_curve = weights.any() and not weights[:, self._cohort.terms.smooths].any()
        if self.facts.has_dominant_subjects and is_curve:
            with suppress(InputError):
                return design_freedom(self.projections(weights).design)
        return np.inf

    def obstacle(self, weights: Floats) -> str | None:
        for term in untestable(self.facts.time_only, self._cohort.terms, bool(self._fitted.search)):
            if weights[:, term].any():
                return self.facts.time_only[term]
        return PERFECT_FIT if self.facts.is_perfect else None

    def projections(self, weights: Floats) -> Projections:
        """The tests of each null ask for the same ones in turn."""
        key, latest = weights.tobytes(), self._latest_sums
        if latest is None or latest[0] != key:
            terms = self._projected_with(np.flatnonzero(weights.any(axis=0)).tolist())
            found = self.projections_of(terms).combined(weights[:, terms])
            latest = self._latest_sums = key, found
        return latest[1]

    def _projected_with(self, terms: list[int]) -> list[int]:
        return group_of(self._cohort, terms)

    def require_jackknife(self, weights: Floats) -> None:
        estimate, cohort = self._fitted.estimate, self._cohort
        if self.facts.has_dominant_subjects and (note := estimate.lone_note):
            axis = cohort.along(int(np.argmax(weights.any(axis=0))))
            times = np.linspace(*(axis.shown_range or axis.time_range), 9)
            variances = estimate.variance(
                Estimand(weights @ cohort.units.mixing, times), "jackknife"
            )
            if (np.isnan(variances).reshape(len(weights), -1).mean(axis=1) > 0.5).any():
                raise IdentificationError(note)

    def projections_of(self, terms: list[int]) -> Projections:
        latest = self._latest
        if latest is None or latest[0] != terms:
            latest = self._latest = terms, self._project(terms)
        return latest[1]

    def _new_test(self, weights: Floats, names: tuple[str, ...], null: str) -> HypothesisTest:
        own = self.conventions.test
        # A method's own test is a limiting result, which a few subjects cannot support.
        if own and all(np.isinf(self._freedom(row[None])) for row in weights):
            found = own(self._fitted.estimate, self._cohort, weights, null)
            return HypothesisTest(names, null, *found, np.nan, np.nan)
        return super()._new_test(weights, names, null)

    def _statistics(self, weights: Floats, null: str) -> Statistics:
        projections = self.projections(weights)
        test = ScoreTest(projections.design, null, is_cyclic(self._cohort, weights))
        return test.statistics(projections)


class RowFacts:
    """Each is found when it is first needed."""

    def __init__(self, cohort: Cohort, estimate: RowEstimate, is_gaussian: bool) -> None:
        self._cohort, self._estimate, self._is_gaussian = cohort, estimate, is_gaussian

    @cached_property
    def time_only(self) -> dict[int, str]:
        """A note on each term whose covariate depends on time alone."""
        return time_only_notes(self._cohort)

    @cached_property
    def is_perfect(self) -> bool:
        return self._estimate.is_perfect

    @cached_property
    def has_dominant_subjects(self) -> bool:
        return has_dominant_subjects(self._cohort)

    @cached_property
    def single_row_covariance(self) -> Floats | None:
        return single_row_covariance(self._cohort) if self._is_gaussian else None


class RowInference(FitInference):
    def __init__(self, cohort: Cohort, fitted: Fitted[RowEstimate], is_gaussian: bool) -> None:
        super().__init__(cohort, fitted)
        self.facts = RowFacts(cohort, fitted.estimate, is_gaussian)
        self._with_rows = fitted

    def _projected_with(self, terms: list[int]) -> list[int]:
        """Crossing the terms is most of the work. Only a factor is sure to need it."""
        sources = self._cohort.terms.sources
        is_apart = len(terms) == 1 and len(set(sources)) == len(sources)
        return terms if is_apart else super()._projected_with(terms)

    def _project(self, terms: list[int]) -> Projections:
        found, strata = self._with_rows.tested.projections(terms), self._cohort.strata
        return strata.as_simple_sample(found) if strata else found
