"""One fit's mean curves, each with some covariates fixed and the rest as in a population.

An estimand here has weights on those curves, which are called levels, in the caller's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._estimators.contract import Estimand, Estimate
from vcfast._estimators.spline.space import HasCoefficients
from vcfast._inference.derived import Linearised, WithSampling
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.uncertainty import Uncertainty
from vcfast._means.passes import Averager, Case, Encoded, Fixed
from vcfast._means.population import Population
from vcfast._saved.document import Contents
from vcfast._support.cached import cached_property
from vcfast._support.errors import InputError
from vcfast._support.types import Floats, Indices
from vcfast._variance.strata import Squares

BLOCK_TIMES = 512
MOST_REMEMBERED = 8


def offset_name(contents: Contents) -> str:
    column = contents.predictor.offset_column
    return "offset" if column is None else str(column)


def time_variable(contents: Contents) -> str | None:
    """The time's column, if the formula reads it too. A phase does not fix the real time."""
    predictor = contents.predictor
    if contents.cohort.period:
        return None
    return next((x for x in predictor.encoder.variables if x == predictor.time_column), None)


class StandardisedMeans:
    def __init__(
        self, contents: Contents, levels: Sequence[Fixed], population: Population, link: str
    ) -> None:
        self.contents = contents
        self.is_linear = link == "identity" and time_variable(contents) is None
        kind: type[_Means] = _LinearMeans if self.is_linear else _CurvedMeans
        encoded = Encoded() if population.in_memory else None
        self._make = partial(kind, contents, levels, population, link, encoded)
        self._fit = self._make(contents.fitted.estimate)
        self._population, self.is_sampled = population, population.n_sampled > 0
        self._fit.averages.means  # noqa: B018  (refuses what cannot be encoded, now)

    def of(self, undersmoothed: bool) -> "_Means":
        return self._centre if undersmoothed else self._fit

    @cached_property
    def _centre(self) -> "_Means":
        centre = self._make(self.contents.fitted.centre)
        if not self.contents.cohort.terms.smooths:
            centre.averages = self._fit.averages
        return centre

    def uncertainties(
        self, undersmoothed: bool, estimands: list[Estimand], kind: ErrorKind
    ) -> list[Uncertainty]:
        means, freedom = self.of(undersmoothed), self._population.freedom
        linear = [means.linearised(one) for one in estimands]
        given = self.contents.inference.uncertainties(
            undersmoothed, self.contents.cohort, linear, kind
        )
        found: list[Uncertainty] = []
        for one, on_terms, conditional in zip(estimands, linear, given, strict=True):
            shifted = Linearised(conditional, partial(means.shift, one, on_terms))
            sampling = partial(means.sampling, one)
            found.append(WithSampling(shifted, sampling, freedom) if self.is_sampled else shifted)
        return found

    def terms_moved(self, weights: Floats) -> Floats:
        """The sums of terms in time that these sums of levels are on the link scale, on average."""
        averager = self._fit.averager
        on_terms = np.zeros((len(weights), len(averager.terms.names)))
        on_terms[:, averager.in_time] = self._column_sums(weights)[:, : len(averager.in_time)]
        return on_terms

    def term_weights(self, weights: Floats) -> Floats | None:
        """The same, if those sums are all that they are, and for every row alike."""
        averages, n_in_time = self._fit.averages, len(self._fit.averager.in_time)
        if time_variable(self.contents) or self._column_sums(weights)[:, n_in_time:].any():
            return None
        variances = np.einsum("ka,acbc,kb->kc", weights, averages.spread, weights)
        scales = np.einsum("ka,acac->kc", weights**2, averages.spread)
        varies = (variances > 1e-12 * scales + 1e-20 * (weights**2 @ averages.means**2)).any()
        return None if varies and not self._is_known else self.terms_moved(weights)

    def _column_sums(self, weights: Floats) -> Floats:
        means = self._fit.averages.means
        sums = weights @ means
        return np.where(np.abs(sums) > 1e-12 * (np.abs(weights) @ np.abs(means)), sums, 0)

    @property
    def _is_known(self) -> bool:
        """Whether the means are sums of the curves with weights that were not estimated."""
        return self.is_linear and not self._population.n_sampled


class _Averages:
    """The mean of each level's columns, and the covariance of those means."""

    def __init__(self, averager: Averager, levels: Sequence[Fixed], population: Population) -> None:
        self._averager = averager._replace(link="identity")
        self._cases = [Case(fixed, np.eye(averager.n_columns)) for fixed in levels]
        self._population = population

    @cached_property
    def _sums(self) -> tuple[Floats, float]:
        return self._population.reduce(partial(self._averager.sums, self._cases, False))

    @cached_property
    def means(self) -> Floats:
        means = self._sums[0][:, 0] / self._sums[1]
        if not np.isfinite(means).all():
            raise InputError(
                "A term is not finite at these values. Check the formula's transforms."
            )
        return means

    @cached_property
    def spread(self) -> Floats:
        """As [level][column][level][column]."""
        found = self.variance(self._averager, self._cases, self.means, None, True)
        return found.reshape(self.means.shape * 2)

    def variance(
        self,
        averager: Averager,
        cases: list[Case],
        means: Floats,
        weights: Floats | None,
        full: bool,
    ) -> Floats:
        """Of the means of some cases, as `Averager.spread` combines them."""
        population, squares = self._population, Squares(self._population.strata, full)
        sums = population.reduce(partial(averager.spread, cases, means, weights, squares))
        factor = 1 if population.strata else 1 + 1 / max(population.freedom, 1)
        return squares.finished(*sums) * factor / self._sums[1] ** 2


class _Means(ABC):
    """Of one estimate: the fit, or the refit on which limits are centred."""

    def __init__(
        self,
        contents: Contents,
        levels: Sequence[Fixed],
        population: Population,
        link: str,
        encoded: Encoded | None,
        estimate: Estimate,
    ) -> None:
        self.estimate = estimate
        self._cohort = cohort = contents.cohort
        self._levels, self._population = levels, population
        self._time_variable = time_variable(contents)
        bases, self._places, self._n_coefficients = {}, np.empty(0, np.int64), 0
        self._scales = self._smooths = np.empty(0)
        if smooths := cohort.terms.smooths:
            assert isinstance(estimate, HasCoefficients)
            space, coefficients = estimate.spline
            bases = {term: space.bases[term] for term in smooths}
            self._places = np.concatenate([np.arange(*space.offsets[t : t + 2]) for t in smooths])
            scales = np.repeat(np.diag(cohort.units.mixing), np.diff(space.offsets))
            self._scales, self._n_coefficients = scales[self._places], space.size
            self._smooths = coefficients[self._places] * self._scales
        encoder = contents.predictor.encoder
        self.averager = Averager(encoder, cohort.terms, bases, offset_name(contents), link, encoded)
        at_middle = [self._at_time(fixed, cohort.middle_time[0]) for fixed in levels]
        self.averages = _Averages(self.averager, at_middle, population)

    @abstractmethod
    def values(self, estimand: Estimand) -> Floats: ...

    @abstractmethod
    def linearised(self, estimand: Estimand) -> Estimand:
        """The sum of the fit's own terms that moves as the estimand does."""

    @abstractmethod
    def sampling(self, estimand: Estimand, full: bool) -> Floats:
        """The covariance that the sample of covariates adds, or its diagonal."""

    def shift(self, estimand: Estimand, linearised: Estimand) -> Floats:
        return self.values(estimand) - self.estimate.values(linearised)

    def _at_time(self, fixed: Fixed, time: float) -> Fixed:
        return fixed if self._time_variable is None else {**fixed, self._time_variable: time}

    def _curves(self, times: Floats, derivative: int = 0) -> Floats:
        """What multiplies each column, as [column][time]."""
        units, in_time = self._cohort.units, self.averager.in_time
        curves = self.estimate.values(Estimand(units.mixing[in_time], times, derivative))
        constants = np.r_[units.offset[in_time], self._smooths, 1] * (derivative == 0)
        table = np.repeat(constants[:, None], len(times), axis=1)
        table[: len(in_time)] += curves.reshape(len(in_time), -1)
        return table

    def _on_terms(self, by_column: Floats, times: Floats, derivative: int = 0) -> Estimand:
        """From weights as [time][column]."""
        in_time, added = self.averager.in_time, None
        if self._n_coefficients and not derivative:
            added = np.zeros((len(times), self._n_coefficients))
            added[:, self._places] = by_column[:, len(in_time) : -1] * self._scales
        by_term = by_column[:, : len(in_time)] @ self._cohort.units.mixing[in_time]
        return Estimand.varying(by_term, times, derivative, added)


class _LinearMeans(_Means):
    """Under the identity link, the mean at the average of the columns."""

    def values(self, estimand: Estimand) -> Floats:
        in_time, by_column = self.averager.in_time, self._by_column(estimand)
        constants = np.r_[self._cohort.units.offset[in_time], np.zeros(len(self._smooths)), 1]
        known = by_column @ constants * (estimand.derivative == 0)
        return self.estimate.values(self.linearised(estimand)) + known

    def linearised(self, estimand: Estimand) -> Estimand:
        if estimand.by_time is None and not self._n_coefficients:
            return estimand.mixed(self.averages.means[:, :-1]).mixed(self._cohort.units.mixing)
        return self._on_terms(self._by_column(estimand), _each_time(estimand), estimand.derivative)

    def sampling(self, estimand: Estimand, full: bool) -> Floats:
        curves = np.nan_to_num(self._curves(_each_time(estimand), estimand.derivative))
        loadings = (estimand.by_point()[:, :, None] * curves.T[:, None]).reshape(len(curves.T), -1)
        left = loadings @ self.averages.spread.reshape(len(loadings.T), -1)
        if full:
            return left @ loadings.T
        return np.maximum(np.einsum("pc,pc->p", left, loadings), 0)

    def _by_column(self, estimand: Estimand) -> Floats:
        return estimand.by_point() @ self.averages.means


class _AtTimes(NamedTuple):
    values: Floats  # [time]
    gradients: Floats  # [time][column]


class _CurvedMeans(_Means):
    """Under another link, or where the formula reads the time, each row has its own mean."""

    @cached_property
    def _remembered(self) -> dict[tuple[bytes, int], _AtTimes]:
        return {}

    def values(self, estimand: Estimand) -> Floats:
        return self._combined(estimand)[0]

    def linearised(self, estimand: Estimand) -> Estimand:
        return self._on_terms(self._combined(estimand)[1], _each_time(estimand))

    def sampling(self, estimand: Estimand, full: bool) -> Floats:
        times, weights = _each_time(estimand), estimand.by_point()
        used = np.flatnonzero(weights.any(axis=0))
        distinct, position = np.unique(times, return_inverse=True)
        means = np.array([one.values[position] for one in self._found(distinct, used)])
        if not len(used):
            return np.zeros((len(times),) * (1 + full))
        if self._time_variable is None:
            curves = self._curves(times)
            cases = [Case(self._levels[level], curves) for level in used.tolist()]
            return self.averages.variance(self.averager, cases, means, weights.T[used], full)
        # Each pair of a level and a point that has any weight is a case of its own.
        levels, points = np.nonzero(weights.T[used])
        curves = self._curves(times)
        cases = [
            Case(self._at_time(self._levels[level], times[point]), curves[:, [point]])
            for level, point in zip(used[levels], points, strict=True)
        ]
        of_cases = self.averages.variance(
            self.averager, cases, means[levels, points, None], None, True
        )
        mix = np.zeros((len(times), len(cases)))
        mix[points, np.arange(len(cases))] = weights[points, used[levels]]
        covariance = mix @ of_cases @ mix.T
        return covariance if full else np.maximum(np.diag(covariance), 0)

    def _combined(self, estimand: Estimand) -> _AtTimes:
        weights = estimand.by_point()
        used = np.flatnonzero(weights.any(axis=0))
        distinct, position = np.unique(_each_time(estimand), return_inverse=True)
        values, gradients = (
            np.zeros(len(weights)),
            np.zeros((len(weights), self.averager.n_columns)),
        )
        for level, one in zip(used, self._found(distinct, used), strict=True):
            values += weights[:, level] * one.values[position]
            gradients += weights[:, level, None] * one.gradients[position]
        return _AtTimes(values, gradients)

    def _found(self, times: Floats, levels: Indices) -> list[_AtTimes]:
        """Limits ask for the same times more than once, and each answer takes a pass."""
        known, key = dict(self._remembered), times.tobytes()
        if new := [level for level in levels.tolist() if (key, level) not in known]:
            parts = np.array_split(times, -(-len(times) // BLOCK_TIMES))
            sums = np.concatenate([self._averaged(part, new) for part in parts], axis=-1)
            known |= {(key, k): _AtTimes(s[0], s[1:].T) for k, s in zip(new, sums, strict=True)}
            self._remembered = dict([*known.items()][-MOST_REMEMBERED * len(self._levels) :])
        return [known[key, level] for level in levels.tolist()]

    def _averaged(self, times: Floats, levels: list[int]) -> Floats:
        """As [level][mean, then its derivative in each column's curve][time]."""
        curves, fixed = self._curves(times), [self._levels[level] for level in levels]
        cases = [Case(one, curves) for one in fixed]
        if self._time_variable is not None:
            cases = [
                Case(self._at_time(one, time), curves[:, [point]])
                for one in fixed
                for point, time in enumerate(times)
            ]
        sums, weight = self._population.reduce(partial(self.averager.sums, cases, True))
        if self._time_variable is not None:
            sums = sums.reshape(len(levels), len(times), -1).swapaxes(1, 2)
        return sums / weight


def _each_time(estimand: Estimand) -> Floats:
    return np.tile(estimand.times, len(estimand.weights))
