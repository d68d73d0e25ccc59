"""The working problem of one batch: weights and responses at some linear predictors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcfast._core import Column
from vcfast._data.batch import Batch
from vcfast._estimators.spline.subject_pass import SubjectPass
from vcfast._estimators.spline.system import SplineSystem
from vcfast._families.base import Family, largest
from vcfast._families.compiled import StepMeasures
from vcfast._support.types import Floats

# A row with this share of the usual information has a mean at the edge of the family's range.
EXTREME = 1e-9

RowValues = Callable[[Batch], Floats]


class Predictors(NamedTuple):
    """Linear predictors without the offset, as a weighted sum that any batch can work out."""

    parts: tuple[tuple[float, RowValues], ...]
    known: Floats | None = None  # their values, where the cohort is in memory

    @classmethod
    def of(cls, system: SplineSystem) -> "Predictors":
        find = system.subject_pass(False).predictors
        return cls(((1.0, find),), find(system.cohort.batch) if system.cohort.in_memory else None)

    def on(self, batch: Batch) -> Floats:
        if self.known is not None:
            return self.known
        return np.asarray(sum(share * find(batch.origin or batch) for share, find in self.parts))

    def halfway_to(self, other: "Predictors") -> "Predictors":
        shares = {id(find): (0.0, find) for _, find in self.parts + other.parts}
        for share, find in self.parts + other.parts:
            shares[id(find)] = shares[id(find)][0] + share / 2, find
        known = None if self.known is None or other.known is None else self.known + other.known
        return Predictors(tuple(shares.values()), None if known is None else known / 2)


@dataclass(frozen=True, eq=False)
class Linearization:
    family: Family
    mean: float  # of the responses
    multipliers: RowValues | None = None  # of each row's weight
    pseudo_events: RowValues | None = None  # the weight of the event that is added to each row

    def start(self, batch: Batch) -> Floats:
        predictors = self.family._start(batch.observed, batch.trials, self.mean)
        return predictors if batch.offset is None else predictors - batch.offset

    def _outcomes(self, batch: Batch) -> tuple[Floats, Floats | None, Floats | None]:
        """The responses, weights and offsets."""
        observed, weights = batch.observed, batch.prior_weights
        if self.pseudo_events is not None:
            added, own = self.pseudo_events(batch), 1 if weights is None else weights
            # A binary response gets a non-event too.
            weights = own + added * (2 if self.family._is_probability else 0)
            observed = (own * observed + added) / weights
        if self.multipliers is not None:
            weights = self.multipliers(batch) * (1 if weights is None else weights)
        return observed, weights, batch.offset

    def deviance(self, predictors: Floats, batch: Batch, means_out: Floats | None = None) -> float:
        outcomes = self._outcomes(batch)
        return self.family._linearize(
            predictors, *outcomes, batch.threads, means_out=means_out
        ).deviance

    def at(self, predictors: Predictors, batch: Batch) -> Batch:
        if self.family._is_linear:
            return batch.working(batch.rows, predictors.on(batch))
        return self.measured_at(predictors, None, batch)[0]

    def measure(
        self, predictors: Predictors, before: Predictors | None, batch: Batch
    ) -> StepMeasures:
        return self.measured_at(predictors, before, batch)[1]

    def measured_at(
        self, predictors: Predictors, before: Predictors | None, batch: Batch
    ) -> tuple[Batch, StepMeasures]:
        values, earlier = predictors.on(batch), None if before is None else before.on(batch)
        if self.family._is_linear:
            change = 0.0 if earlier is None else largest(values - earlier)
            found = StepMeasures(0.0, 0.0, 0, change, largest(values))
            return batch.working(batch.rows, values), found
        weights, responses = np.empty(batch.n_rows), np.empty(batch.n_rows)
        found = self.family._linearize(
            values, *self._outcomes(batch), batch.threads, earlier, self._least_information,
            weights_out=weights, responses_out=responses,
        )  # fmt: skip
        columns = (*batch.rows.columns[:-1], Column(responses))
        rows = batch.rows._replace(weight=Column(weights), divide_by_visits=False, columns=columns)
        return batch.working(rows, values), found

    def event_scores(self, predictors: Predictors, batch: Batch) -> Floats:
        """What one more event adds to a row's score: the mean's slope over its variance."""
        if self.family.link in {"logit", "log"}:
            return np.ones(batch.n_rows)
        means, weights = np.empty((2, batch.n_rows))
        self.family._linearize(
            predictors.on(batch), offsets=batch.offset, means_out=means, weights_out=weights
        )
        # No link's is much below one, but in the far tails the weight underflows first.
        return np.sqrt(weights / np.maximum(self.family._variance(means), 1e-15)).clip(1)

    def pearson_residuals(self, batch: Batch) -> Floats:
        errors = batch.response - np.asarray(batch.predictors)
        if self.family._is_linear:
            return errors
        sampling, weights = batch.sampling_weights, batch.values(batch.rows.weight)
        signed = -errors if self.family._link.is_falling else errors
        return signed * np.sqrt(weights / (1 if sampling is None else sampling))

    def without_extremes(self, batch: Batch) -> Batch:
        weights, prior = batch.values(batch.rows.weight), self._outcomes(batch)[1]
        is_extreme = weights < self._least_information * (1 if prior is None else prior)
        return batch.working(batch.rows._replace(weight=Column(np.where(is_extreme, 0, weights))))

    @property
    def _least_information(self) -> float:
        """With less, a row's mean has run off to a limit of the family's range."""
        if self.family._is_probability or not self.family._counts_events:
            return EXTREME * self.family._counts_events
        mean = self.mean or 1.0
        return EXTREME * mean**2 / float(self.family._variance(np.array([mean]))[0])

    def deleted_deviance(self, subject_pass: SubjectPass, batch: Batch) -> tuple[float, int]:
        """With the number of subjects that cannot be left out, who void it."""
        residuals = np.empty(batch.n_rows)
        _, n_essential = subject_pass.run(batch.rows, batch.threads, residuals_out=residuals)
        return self.deviance(batch.response - residuals, batch), n_essential
