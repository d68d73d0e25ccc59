"""The refits behind the limits and tests of binary and count fits."""

import numpy as np

from vcfast._estimators.contract import Estimand, Refits
from vcfast._estimators.gee.scoring import Precision, Scoring, Step
from vcfast._estimators.gee.sparse_events import (
    curves_lack_events,
    lacks_events,
    pseudo_meat,
    with_pseudo_events,
)
from vcfast._estimators.spline.bias_aware import BiasAwareRefits
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.errors import ConvergenceError, IdentificationError
from vcfast._support.types import Floats, Mask
from vcfast._variance.kinds import DEFAULT_KIND

# A term is evident if its average is the first of these many standard errors from zero, or if its
# value at one of a few times is the second.
EVIDENT_AVERAGE, EVIDENT_VALUE = 2.8, 3.3
FRACTIONS = np.array([0.1013, 0.3013, 0.5013, 0.7013, 0.9013])
MOST_AT_ONCE = 32  # terms
FOR_LIMITS = Precision(1e-4)  # which is far within any standard error that few events allow


class SteadiedRefits:
    """Other refits, with pseudo-events where they lack real ones."""

    def __init__(
        self,
        fit: SplineEstimate,
        plain: Refits[SplineEstimate],
        step: Step,
        is_stale: bool,
    ) -> None:
        """Plain refits are stale if their working weights are far from those of the fit."""
        self._fit = fit
        self._plain = plain
        self._is_stale = is_stale
        self._family = step.family
        self._correlation = step.correlation

    @cached_property
    def undersmoothed(self) -> SplineEstimate:
        plain = self._plain
        if not isinstance(plain, BiasAwareRefits):
            return self._steadied(plain.undersmoothed)
        # A visit without events says too little of a bend there for the likelihood to allow for it.
        if self._is_stale or curves_lack_events(plain.search.rougher.system):
            return self._steadied(plain.search.rougher)
        return plain.undersmoothed

    @cached_property
    def tested(self) -> SplineEstimate:
        """With few events, one scoring step from the model that lacks the terms for which there
        is no clear evidence. Their tests are then score tests at the null."""
        plain = self._plain.tested
        steadied = self._steadied(plain)
        if steadied is plain:
            return plain
        try:
            doubtful = _doubtful_terms(steadied)
            if not doubtful.any():
                return steadied
            scoring, _, step = self._converged(_without(plain, doubtful))
        except (ConvergenceError, IdentificationError):
            return steadied
        design = plain.system.design
        system = SplineSystem.of(step.cohort, design, plain.system.penalty)
        return SplineEstimate(system, plain.unpenalised, pseudo_meat(scoring, step, design))

    def _steadied(self, plain: SplineEstimate) -> SplineEstimate:
        if not (plain.system.is_dense and (self._is_sparse or self._lacks_events(plain))):
            return plain
        try:
            scoring, system, step = self._converged(plain)
        except (ConvergenceError, IdentificationError):
            return plain
        return SplineEstimate(system, plain.unpenalised, pseudo_meat(scoring, step, system.design))

    @cached_property
    def _is_sparse(self) -> bool:
        return self._is_stale or self._lacks_events(self._fit)

    def _lacks_events(self, model: SplineEstimate) -> bool:
        return model.system.is_dense and lacks_events(self._scoring(model), model.system)

    def _scoring(self, model: SplineEstimate) -> Scoring:
        cohort = model.system.cohort.origin or model.system.cohort
        cohort.verify()
        return Scoring(cohort, self._family)

    def _converged(self, model: SplineEstimate) -> tuple[Scoring, SplineSystem, Step]:
        scoring, step = with_pseudo_events(self._scoring(model), model)
        # A search that was abandoned may have got no further than independence.
        correlation = self._correlation if model.system.cohort.correlation else None
        step = scoring.correlated(step, correlation)
        first = SplineSystem.of(step.cohort, model.system.design, model.system.penalty)
        return scoring, *scoring.converge(first, step, correlation, model.unpenalised, FOR_LIMITS)


def _doubtful_terms(estimate: SplineEstimate) -> Mask:
    """A factor's levels stand or fall together. Without an intercept, no term is doubtful."""
    cohort = estimate.system.cohort
    terms, units = cohort.terms, cohort.units
    evident = (units.intercept != 0) | np.array(terms.smooth) | (not units.intercept.any())
    times = (cohort.origin or cohort).spread_times(FRACTIONS, evenness=0)
    for chosen in np.array_split(np.flatnonzero(~evident), 1 + len(evident) // MOST_AT_ONCE):
        if not len(chosen):
            continue
        estimand, each = Estimand(units.mixing[chosen], times), np.arange(len(chosen))
        values = estimate.values(estimand).reshape(len(chosen), -1)
        blocks = estimate.covariance(estimand, DEFAULT_KIND).reshape(values.shape * 2)[
            each, :, each
        ]
        on_average = values.mean(axis=1) ** 2 > EVIDENT_AVERAGE**2 * blocks.mean(axis=(1, 2))
        at_times = values**2 > EVIDENT_VALUE**2 * blocks.diagonal(axis1=1, axis2=2)
        evident[chosen] = on_average | at_times.any(axis=1)
    sources = np.array(terms.sources)
    return ~np.isin(sources, sources[evident])


def _without(model: SplineEstimate, terms: Mask) -> SplineEstimate:
    """The model with a ridge that holds these terms at zero."""
    system, design = model.system, model.system.design
    unknowns = np.flatnonzero(terms[design.term_of_unknown])
    ridge: Floats = np.zeros(design.n_entries)
    ridge[design.entry(unknowns, unknowns)] = 1e8 * np.abs(system.total.grams).max()
    penalty = ridge if system.penalty is None else ridge + system.penalty
    return SplineEstimate(
        SplineSystem(system.cohort, design, system.total, penalty), model.unpenalised
    )
