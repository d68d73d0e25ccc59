"""Rubin's rules, for fits to several imputations of one data set."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Conventions, Estimand, Estimate, Fitted
from vcfast._estimators.shapes import is_cyclic
from vcfast._inference.engine import Inference
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.one_fit import FitInference
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.errors import InputError
from vcfast._support.types import Floats
from vcfast._variance.score_test import Projections, ScoreTest, Statistics


class Member(NamedTuple):
    fitted: Fitted[Estimate]
    cohort: Cohort
    inference: FitInference

    def standardized(self, estimand: Estimand) -> Estimand:
        return estimand.mixed(self.cohort.units.mixing)

    def values(self, undersmoothed: bool, estimand: Estimand) -> Floats:
        estimate = self.fitted.centre if undersmoothed else self.fitted.estimate
        offsets = estimand.by_point() @ self.cohort.units.offset * (estimand.derivative == 0)
        return estimate.values(self.standardized(estimand)) + offsets


class PooledEstimate(NamedTuple):
    """The mean of the members, or of their rougher refits, in the caller's units."""

    members: Sequence[Member]
    undersmoothed: bool = False

    @property
    def edf(self) -> Floats:
        return np.mean([member.fitted.estimate.edf for member in self.members], axis=0)

    @property
    def parts(self) -> list[Estimate]:
        return [m.fitted.centre if self.undersmoothed else m.fitted.estimate for m in self.members]

    @property
    def lone_note(self) -> str | None:
        return next(filter(None, (estimate.lone_note for estimate in self.parts)), None)

    def values(self, estimand: Estimand) -> Floats:
        return np.mean([one.values(self.undersmoothed, estimand) for one in self.members], axis=0)


class PooledUncertainty(Uncertainty):
    def __init__(self, uncertainties: Sequence[Uncertainty], values: Floats) -> None:
        if uncertainties[0].percentiles is not None:
            raise InputError("Pooled fits do not support percentile=True.")
        self._each = uncertainties
        count = len(values)
        # Their squares add up to the variance between imputations, times 1 + 1/m.
        self._deviations = (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))

    def _parts(self) -> tuple[Floats, Floats]:
        within = np.mean([one.standard_errors() ** 2 for one in self._each], axis=0)
        return within, np.square(self._deviations).sum(axis=0)

    def standard_errors(self) -> Floats:
        return np.sqrt(np.add(*self._parts()))

    def ceilings(self) -> Floats | None:
        own = [ceilings for one in self._each if (ceilings := one.ceilings()) is not None]
        if len(own) < len(self._each):
            return None
        return np.sqrt(np.square(own).mean(axis=0) + np.square(self._deviations).sum(axis=0))

    def covariance(self) -> Floats:
        within = sum(one.covariance() for one in self._each) / len(self._each)
        return within + self._deviations.T @ self._deviations

    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        """Barnard and Rubin's, from the harmonic mean of the members' own, but without the factor
        that would lower those even where nothing is missing."""
        within, between = self._parts()
        missing = between / np.where(between > 0, within + between, np.inf)
        own = np.mean([1 / one.degrees_of_freedom(textbook) for one in self._each], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = np.where(own > 0, own / (1 - missing), 0)
            return 1 / (missing**2 / (len(self._each) - 1) + observed)


def pooled(uncertainties: Sequence[Uncertainty], values: Sequence[Floats]) -> Uncertainty:
    """Of the mean of some fits' values. There may be just one."""
    if len(uncertainties) == 1:
        return uncertainties[0]
    return PooledUncertainty(uncertainties, np.array(values))


class PooledInference(Inference):
    def __init__(self, cohort: Cohort, estimate: PooledEstimate) -> None:
        super().__init__(cohort, estimate, Conventions())
        self._members = estimate.members
        self._each = [member.inference for member in estimate.members]

    def uncertainties(
        self, undersmoothed: bool, axis: Cohort, estimands: list[Estimand], kind: ErrorKind
    ) -> list[Uncertainty]:
        by_member = [
            one.inference.uncertainties(
                undersmoothed, one.cohort, list(map(one.standardized, estimands)), kind
            )
            for one in self._members
        ]
        return [
            PooledUncertainty(own, np.array([m.values(undersmoothed, one) for m in self._members]))
            for one, own in zip(estimands, zip(*by_member, strict=True), strict=True)
        ]

    def obstacle(self, weights: Floats) -> str | None:
        return next(filter(None, (one.obstacle(weights) for one in self._each)), None)

    def require_jackknife(self, weights: Floats) -> None:
        for one in self._each:
            one.require_jackknife(weights)

    def _statistics(self, weights: Floats, null: str) -> Statistics:
        """The score test on the mean of the members, allowing for the variance between them."""
        found = [one.projections(weights) for one in self._each]
        designs, root = [one.design for one in found], np.sqrt(len(found))
        if len({design.n_shapes for design in designs}) > 1:
            raise InputError("The fits have different visit times, so none is tested.")

        def mean(name: str, parts: Sequence[Any]) -> Floats:
            return np.mean([getattr(part, name) for part in parts], axis=0)

        design = designs[0]._replace(
            variance=mean("variance", designs),
            absorbed=mean("absorbed", designs),
            shares=np.concatenate([design.shares for design in designs]) / root,
        )
        values, explained = mean("values", found), mean("explained", found)
        influences = np.concatenate([one.influences for one in found], axis=1) / root
        pooled = Projections(design, values, explained, mean("sandwich", found), influences)
        imputations = np.concatenate([one.values for one in found])
        test = ScoreTest(design, null, is_cyclic(self._cohort, weights))
        return test.statistics(pooled, imputations)
