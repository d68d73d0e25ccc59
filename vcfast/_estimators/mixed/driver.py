"""Fitting the mean curves and the covariance of a Gaussian mixed model together.

Drop-out that depends on earlier responses is ignorable only at the joint maximum of the
likelihood, so the two are fitted in turn until neither moves.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Fitted
from vcfast._estimators.mixed.estimation import (
    MOST_CHOSEN,
    Covariance,
    Found,
    MixedEstimator,
    cautious_size,
)
from vcfast._estimators.mixed.model import Mixed
from vcfast._estimators.spline.bias_aware import with_estimate
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.method import SplineMethod
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats

MOST_SEARCHES = 4
MOST_TURNS = 100
# The covariance has settled when its next estimate gains this little deviance. A gain of one is a
# move of about one standard error in one of its parameters.
SETTLED = {"given": 1e-8, "chosen": 0.5, "large": 1.0}
# With a gain this large, the mean curves have moved enough to change the best size.
RESIZE = 2.0
SINGLE_VISITS = (
    "No subject has two rows, so the subjects' curves cannot be told from the noise. All the "
    "variance is counted as noise, and forecasts are the mean curves."
)
UNSETTLED = "The covariance of the subjects' curves did not converge, and is its last estimate."
NO_VARIANCE = "The subjects' curves have an estimated variance of zero, as for independent rows."
NO_NOISE = "The noise has an estimated variance of zero, and is held at a small positive value."

_Fitted = Fitted[SplineEstimate]
_System = TypeVar("_System")


class JointModel(Protocol[_System]):
    """One response's mean curves and covariance. A system is a fit of the curves."""

    @property
    def searches(self) -> bool: ...

    @property
    def is_large(self) -> bool: ...

    def held(self, covariance: Covariance, system: _System) -> _System:
        """With the smoothing of another system."""

    def estimated(self, system: _System, previous: Floats | None) -> Found: ...

    def agree(self, one: _System, other: _System) -> bool:
        """Whether two fits differ by no more than chance. Their residuals then give the same
        covariance, to well within its standard errors."""


class JointFit(NamedTuple, Generic[_System]):
    chosen: _System  # the last whose smoothing was chosen
    system: _System
    covariance: Covariance
    converged: bool


JointSteps = Generator[Covariance, _System, JointFit[_System]]


def joint_steps(model: JointModel[_System], pilot: _System) -> JointSteps[_System]:
    """It yields each covariance under which the smoothing is to be chosen afresh, and must be sent
    that fit. So the searches of many outcomes can be made together."""
    is_large = model.is_large
    tolerance = SETTLED["large" if is_large else "chosen" if model.searches else "given"]
    found = model.estimated(pilot, None)
    for count in range(1, MOST_SEARCHES + 1):
        covariance = found.covariance
        system = yield covariance
        if is_large and count == 1 and model.agree(pilot, system):
            return JointFit(system, system, covariance, found.converged)
        found = model.estimated(system, covariance.relative)
        if found.gain < tolerance * (covariance.size if is_large else 1):
            break
        resizes = count == 1 and found.gain > RESIZE and not is_large
        found = _settled(model, system, found, tolerance, resizes)
    # The last step is too small to change the smoothing, so that is held.
    converged = found.converged and found.gain < tolerance * covariance.size
    return JointFit(system, model.held(found.covariance, system), found.covariance, converged)


def is_chance(distance: float, edf: float, loss: float, cohort: Cohort) -> bool:
    """For the sum of the squares of a change in the fitted values."""
    return bool(distance * cohort.n_rows < 2 * edf * loss)


def _settled(
    model: JointModel[_System], system: _System, found: Found, tolerance: float, resizes: bool
) -> Found:
    """Take turns with the smoothing held, which is much quicker than choosing it again."""
    for _ in range(MOST_TURNS):
        if found.gain < tolerance / 10:
            break
        system = model.held(found.covariance, system)
        found = model.estimated(system, found.covariance.relative)
    return model.estimated(system, None) if resizes else found


def fit_mixed(method: SplineMethod, cohort: Cohort, size: int | None) -> tuple[_Fitted, Mixed]:
    fitted, model = _fit(method, cohort, size, MOST_CHOSEN)
    if len(model.covariance) > cautious_size(cohort.n_subjects):
        fitted = replace(fitted, refits=_CautiousTests(fitted, method, cohort))
    return fitted, model


@dataclass(frozen=True)
class _CautiousTests:
    """Tests are made under a smaller covariance, which costs them a little power at most."""

    fitted: _Fitted
    method: SplineMethod
    cohort: Cohort

    @property
    def undersmoothed(self) -> SplineEstimate:
        return self.fitted.centre

    @cached_property
    def tested(self) -> SplineEstimate:
        self.cohort.verify()
        most = cautious_size(self.cohort.n_subjects)
        return _fit(self.method, self.cohort, None, most)[0].tested


class _OwnModel:
    def __init__(self, method: SplineMethod, cohort: Cohort, estimator: MixedEstimator) -> None:
        self._method, self._cohort, self._estimator = method, cohort, estimator
        self.searches, self.is_large = method._searches(cohort.terms), estimator.is_large

    def fit(self) -> tuple[_Fitted, JointFit[SplineSystem]]:
        """With the last fit whose smoothing was chosen."""
        steps = joint_steps(self, self._method._fit_trusting(self._cohort).estimate.system)
        covariance = next(steps)
        while True:
            fitted = _fit_under(self._method, self._cohort, self._under(covariance))
            try:
                covariance = steps.send(fitted.estimate.system)
            except StopIteration as finished:
                return fitted, finished.value

    def _under(self, covariance: Covariance) -> Cohort:
        return self._cohort.correlated(covariance.functions.correlation(covariance.factors))

    def held(self, covariance: Covariance, system: SplineSystem) -> SplineSystem:
        return SplineSystem.of(self._under(covariance), system.design, system.penalty)

    def estimated(self, system: SplineSystem, previous: Floats | None) -> Found:
        return self._estimator.from_fit(system, previous)

    def agree(self, one: SplineSystem, other: SplineSystem) -> bool:
        if not np.array_equal(one.design.offsets, other.design.offsets):
            return False
        change = other.unknowns.copy()
        change[other.design.unknown_of] -= one.unknowns[one.design.unknown_of]
        distance = float(change @ other.times_gram(change[:, None])[:, 0])
        return is_chance(distance, other.edf.sum(), other.penalised_loss, other.cohort)


def _fit_under(method: SplineMethod, cohort: Cohort, correlated: Cohort) -> _Fitted:
    return method._fit_trusting(correlated) if is_likelihood(cohort) else method._fit(correlated)


def is_likelihood(cohort: Cohort) -> bool:
    """Weights make the covariance a working one, which the choice of penalties must not trust."""
    return not (cohort.weighted or cohort.divide_by_visits)


def _fit(
    method: SplineMethod, cohort: Cohort, size: int | None, most: int
) -> tuple[_Fitted, Mixed]:
    if cohort.n_rows == cohort.n_subjects:
        return _with_single_visits(_fit_under(method, cohort, cohort), cohort)
    cohort = cohort.keeping_sums()
    model = _OwnModel(method, cohort, MixedEstimator(cohort, size, most))
    fitted, (chosen, system, covariance, converged) = model.fit()
    if system is not chosen:
        fitted = with_estimate(fitted, SplineEstimate(system, fitted.estimate.unpenalised))
    noise = covariance.factors.noise
    cases = {UNSETTLED: not converged, NO_VARIANCE: noise > 1 - 1e-4, NO_NOISE: noise < 1e-8}
    notes = [*fitted.notes, *(note for note in cases if cases[note])]
    return replace(fitted, notes=notes), covariance.model


def _with_single_visits(fitted: _Fitted, cohort: Cohort) -> tuple[_Fitted, Mixed]:
    loss = max(fitted.estimate.system.penalised_loss, np.finfo(float).eps)
    noise = loss / cohort.total_weight / cohort.units.response_scale**2
    model = Mixed(covariance=[[0.0]], noise=noise)
    return replace(fitted, notes=[*fitted.notes, SINGLE_VISITS]), model
