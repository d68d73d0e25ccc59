"""Rubin's rules, for fits to several imputations of one data set."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from vcfast._errors import InputError
from vcfast._estimator import Estimate, Probe
from vcfast._inference import hypotheses
from vcfast._inference.engine import Inference
from vcfast._inference.hypotheses import Statistics
from vcfast._inference.spread import ErrorKind, Spread
from vcfast._input.cohort import Cohort
from vcfast._types import Floats, Indices


class Member(NamedTuple):
    estimate: Estimate
    cohort: Cohort
    inference: Inference

    def standardized(self, probe: Probe) -> Probe:
        return probe._replace(weights=probe.weights @ self.cohort.units.mixing)

    def values(self, probe: Probe) -> Floats:
        offsets = probe.weights @ self.cohort.units.offset * (probe.derivative == 0)
        return self.estimate.values(self.standardized(probe)) + np.repeat(offsets, len(probe.times))


class PooledEstimate:
    """The mean of the members, in the caller's units. `PooledInference` does the rest."""

    error_kinds = ()

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members

    @property
    def edf(self) -> Floats:
        return np.mean([member.estimate.edf for member in self.members], axis=0)

    def values(self, probe: Probe) -> Floats:
        return np.mean([member.values(probe) for member in self.members], axis=0)

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError("This is not supported for pooled fits. Ask each fit.")

    variance = covariance = influences = resampled = residuals = pearson_rows = _refuse
    cv_score = qic = leverages_and_distances = _refuse


class _PooledSpread(Spread):
    def __init__(self, spreads: Sequence[Spread], values: Floats) -> None:
        if spreads[0].percentiles is not None:
            raise InputError("Pooled fits do not support percentile=True.")
        self._spreads = spreads
        count = len(values)
        # Their squares add up to the variance between imputations, times 1 + 1/m.
        self._deviations = (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))

    def _parts(self) -> tuple[Floats, Floats]:
        within = np.mean([spread.standard_errors() ** 2 for spread in self._spreads], axis=0)
        return within, np.square(self._deviations).sum(axis=0)

    def standard_errors(self) -> Floats:
        return np.sqrt(np.add(*self._parts()))

    def covariance(self) -> Floats:
        within = sum(spread.covariance() for spread in self._spreads) / len(self._spreads)
        return within + self._deviations.T @ self._deviations

    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        """Barnard and Rubin's, from the harmonic mean of the members' own, but without the factor
        that would lower those even where nothing is missing."""
        within, between = self._parts()
        missing = between / np.where(between > 0, within + between, np.inf)
        own = np.mean([1 / spread.degrees_of_freedom(textbook) for spread in self._spreads], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = np.where(own > 0, own / (1 - missing), 0)
            return 1 / (missing**2 / (len(self._spreads) - 1) + observed)


class PooledInference(Inference):
    def spreads(
        self, estimate: Estimate, cohort: Cohort, probes: list[Probe], kind: ErrorKind
    ) -> list[Spread]:
        members = _members(estimate)
        by_member = [
            one.inference.spreads(
                one.estimate, one.cohort, list(map(one.standardized, probes)), kind
            )
            for one in members
        ]
        return [
            _PooledSpread(spreads, np.array([member.values(probe) for member in members]))
            for probe, spreads in zip(probes, zip(*by_member, strict=True), strict=True)
        ]

    def _statistics(
        self, estimate: Estimate, cohort: Cohort, weights: Floats, null: str
    ) -> Statistics:
        """The statistic D1 of Li, Raghunathan and Rubin, on the test's own shapes."""
        first, *others = _members(estimate)
        term = int(np.argmax(weights[0] != 0))
        found = [first.inference.project(first.estimate, first.cohort.along(term), weights)]
        for one, own, inference in others:
            found.append(inference.project(one, own.along(term), weights, found[0].times))
            if len(found[-1].times) != len(found[0].times):
                raise InputError("The fits are undefined at different times, so none is tested.")

        def concentration(fits: Indices, directions: Floats) -> Floats:
            return np.mean([one.concentration(fits, directions) for one in found], axis=0)

        values, count = np.concatenate([one.values for one in found]), len(found)
        within = np.mean([one.covariance for one in found], axis=0)
        # The mean, and each fit's departure from it, in the metric of the variance within fits.
        stacked = np.concatenate([values.mean(axis=0, keepdims=True), values - values.mean(axis=0)])
        projections = hypotheses.Projections(
            stacked, np.repeat(within, count + 1, axis=0), concentration, found[0].times
        )
        complete = hypotheses.hotelling(projections, null, cohort.n_subjects)
        statistic, df, denominator = (column[0] for column in complete)
        if not (df > 0 and denominator >= 1):
            return complete
        spread = complete.statistic[1:].sum() * (denominator + df - 1) / denominator / (count - 1)
        increase, size = (1 + 1 / count) * spread, df * (count - 1)
        with np.errstate(divide="ignore", over="ignore"):
            if size > 4:
                imputed = 4 + (size - 4) * (1 + (1 - 2 / size) / increase) ** 2
            else:
                imputed = size * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
        freedom = max(1 / (1 / imputed + (1 + increase) / denominator), 1)
        return Statistics(*np.array([[statistic / (1 + increase)], [df], [freedom]]))


def _members(estimate: Estimate) -> Sequence[Member]:
    assert isinstance(estimate, PooledEstimate)
    return estimate.members
