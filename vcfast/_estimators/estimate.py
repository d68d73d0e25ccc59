"""The base class of an estimate that has its rows. It turns bread and scores into covariances."""

from abc import ABC, abstractmethod

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._data.store import ABSENT
from vcfast._estimators.contract import Estimand, Estimate, Kind, pointwise_only
from vcfast._estimators.lone import LoneSubjects, lone_message, terms_rest_on
from vcfast._estimators.state.tables import Document
from vcfast._estimators.state.writer import TableWriter
from vcfast._support.types import Counts, Floats, Mask
from vcfast._variance.freedom import Influences
from vcfast._variance.kinds import ROBUST_KINDS, Scores, is_deleted
from vcfast._variance.score_test import Projections


class RowEstimate(ABC):
    """A subclass supplies the abstract methods, and may replace the others with quicker ones."""

    own_error_kinds: tuple[str, ...] = ()  # beside the robust ones, which all estimates have

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort

    @property
    @abstractmethod
    def edf(self) -> Floats: ...

    @property
    @abstractmethod
    def is_perfect(self) -> bool:
        """Whether the residuals are no more than rounding errors."""

    @abstractmethod
    def values(self, estimand: Estimand) -> Floats: ...

    @abstractmethod
    def scores(self, estimand: Estimand, deleted: bool) -> Scores:
        """The bread and each subject's score, if `deleted` at the fit without that subject."""

    @abstractmethod
    def projections(self, terms: list[int]) -> Projections:
        """What the score tests of these terms need."""

    @abstractmethod
    def resampled(self, estimand: Estimand, multiplicities: Counts) -> Floats:
        """The estimand refitted with each row of subject counts, or NaN where that fails."""

    @abstractmethod
    def residuals(self) -> Floats: ...

    @abstractmethod
    def cv_score(self, folds: int | None = None) -> float: ...

    @abstractmethod
    def leverages_and_distances(self) -> tuple[Floats, Floats]:
        """Each subject's leverage and Cook's distance."""

    def pearson_rows(self) -> Cohort:
        """The cohort whose one column is the Pearson residuals."""
        return self._cohort.residuals(lambda batch: self.residuals())

    def influences(self, estimand: Estimand) -> Influences:
        bread, total, n_units, _ = self.scores(estimand, deleted=True)
        scores = np.vstack(total(lambda block: [block]))
        return Influences((scores if bread is None else scores @ bread).T, np.ones(n_units))

    def saved_state(self, cohort: Cohort, times: Floats, gives_limits: bool) -> Document:
        """What `Method._load` needs to answer without the rows, exactly so at these `times`."""
        return TableWriter(self, cohort, times).document(gives_limits)

    @property
    def lone(self) -> LoneSubjects | None:
        return None

    @property
    def lone_note(self) -> str | None:
        names = self._cohort.terms.names
        lone, unit = self.lone, self._cohort.unit
        return lone and lone_message([names[t] for t in lone.terms], lone.subjects, unit)

    @property
    def error_kinds(self) -> tuple[str, ...]:
        return *ROBUST_KINDS, *self.own_error_kinds

    def concentrations(self, estimand: Estimand) -> Floats:
        return self.influences(estimand).concentrations()

    def variance(self, estimand: Estimand, kind: Kind) -> Floats:
        parts = estimand.in_blocks(self._times_per_block(len(estimand.weights)))
        variance = estimand.joined([self._covariance(part, kind, full=False) for part in parts])
        return np.where(self._undefined(estimand, kind), np.nan, np.maximum(variance, 0))

    def covariance(self, estimand: Estimand, kind: Kind) -> Floats:
        covariance = self._covariance(estimand, kind, full=True)
        undefined = self._undefined(estimand, kind)
        covariance[undefined] = covariance[:, undefined] = np.nan
        return covariance

    def _covariance(self, estimand: Estimand, kind: Kind, full: bool) -> Floats:
        if kind not in ROBUST_KINDS:
            raise pointwise_only(kind)
        return ROBUST_KINDS[kind].covariance(self.scores(estimand, is_deleted(kind)), full)

    def _times_per_block(self, n_curves: int) -> int:
        return 512

    def _undefined(self, estimand: Estimand, kind: Kind) -> Mask:
        if is_deleted(kind) and self.lone:
            return self._rests_on(self.lone.directions, estimand)
        return np.zeros(len(estimand.weights) * len(estimand.times), bool)

    def _rests_on(self, directions: Floats, estimand: Estimand) -> Mask:
        return terms_rest_on(directions, estimand)


def with_rows(estimate: Estimate, purpose: str = "This") -> RowEstimate:
    if not isinstance(estimate, RowEstimate):
        raise ABSENT.refusal(purpose)
    return estimate
