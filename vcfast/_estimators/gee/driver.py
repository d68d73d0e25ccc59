"""Fitting splines under a family and a working correlation (Huang, Zhang and Zhou 2007)."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Fitted, GivenRefits
from vcfast._estimators.estimate import RowEstimate
from vcfast._estimators.gee.correlation import WorkingCorrelation, is_estimated
from vcfast._estimators.gee.estimate import GeneralizedEstimate
from vcfast._estimators.gee.overdispersion import NOT_OVERDISPERSED, is_overdispersed
from vcfast._estimators.gee.refits import SteadiedRefits
from vcfast._estimators.gee.scoring import EXACT, MOST_SEPARATED, Precision, Scoring, Step
from vcfast._estimators.gee.sparse_events import with_pseudo_events
from vcfast._estimators.mixed.driver import fit_mixed
from vcfast._estimators.mixed.model import Mixed
from vcfast._estimators.spline.bias_aware import with_estimate
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.method import SplineMethod, require_splines
from vcfast._families.base import Family
from vcfast._families.negative_binomial import NegativeBinomial
from vcfast._support.errors import (
    ConvergenceError,
    IdentificationError,
    SeparationError,
    warn,
)

# A fit that only leads to the next search needs no more precision than these.
ROUGH = Precision(2e-2, goes_on=True)
ROUGH_CORRELATED = Precision(1e-3, goes_on=True)
# With this many subjects each step is a small share of the one before, so a fit whose smoothing is
# chosen stops as soon as the next would be lost in its standard errors.
MANY_SUBJECTS = 5000
AMPLE, AMPLE_LINEAR = Precision(1e-3), Precision(correlation=1e-3)
# The smoothing is chosen once more if the correlation has since changed by this share.
STALE_CORRELATION = 0.05

_Fitted = Fitted[SplineEstimate]


def fitted_family(estimate: RowEstimate, given: Family) -> Family:
    """The family with any parameter that the fit estimated."""
    return estimate.family if isinstance(estimate, GeneralizedEstimate) else given


def fit_gee(
    method: SplineMethod, cohort: Cohort, family: Family, structure: str | WorkingCorrelation | None
) -> tuple[_Fitted, WorkingCorrelation | None]:
    """Where an arm has no events and the smoothing is to be chosen, the fit is bias-reduced."""
    scoring = Scoring(cohort, family)
    if family._is_linear and not is_estimated(structure):
        step = scoring.correlated(scoring.start(), structure)
        return method._fit(step.cohort), step.correlation
    is_mixed = structure == "mixed" or isinstance(structure, Mixed)
    if family._is_linear and is_mixed and not cohort.clustering:  # whose REML needs subjects
        return fit_mixed(method, cohort, structure.size if isinstance(structure, Mixed) else None)
    if family._is_linear:
        return _fit_by_scoring(method, Scoring(cohort.keeping_sums(), family), structure)
    try:
        return _fit_by_scoring(method, scoring, structure)
    except SeparationError as error:
        if not method._searches(cohort.terms) or error._n_rows > MOST_SEPARATED * cohort.n_rows:
            raise
        separation = error
    smoothest = method._smoothest(cohort)._fit(scoring.start().cohort).estimate
    known = scoring if family._is_known else scoring.holding(NegativeBinomial(math.inf))
    try:
        steadied = with_pseudo_events(known, smoothest)[0].holding(family)
        fitted, correlation = _fit_by_scoring(method, steadied, structure)
    except ConvergenceError:
        raise separation from None
    note = (
        f"There is separation in {separation._part}: some rows have no events, or only events, so "
        "the usual estimates are infinite. Firth's half an event was added there. Go by the "
        "limits rather than by the estimates."
    )
    warn(note)
    return replace(fitted, notes=[*fitted.notes, note]), correlation


def _fit_by_scoring(
    method: SplineMethod, scoring: Scoring, structure: str | WorkingCorrelation | None
) -> tuple[_Fitted, WorkingCorrelation | None]:
    """Fit under independence, then with the correlation. Any smoothing that was chosen on the way
    is chosen again at the working weights and correlation that this leads to."""
    start = scoring.start()
    first = method._fit(start.cohort)
    fits: list[tuple[_Fitted, Step]] = []
    failure = None
    try:
        if first.search is None:
            fits.append(_from_independence(scoring, start, first, structure))
        else:
            fits.append(_before_second_search(scoring, start, first, structure))
            fits.append(_searched_again(scoring, method, fits[0][1], structure))
    except (ConvergenceError, SeparationError) as error:
        if first.search is None:
            raise
        failure = error
    refits = fits[-1][0].refits if fits else first.refits
    is_unsafe = bool(failure or (first.search and (fits[-1][1].n_extreme or _has_worsened(*fits))))
    if is_unsafe:
        if fits:  # the first was left rough
            with suppress(ConvergenceError, SeparationError):
                fits[:1], rough = [], fits[0]
                fits.insert(0, _resumed(scoring, *rough, structure))
        fits = [_safest(scoring, method, structure, fits, failure)]
        refits = fits[0][0].refits or refits

    fitted, step = fits[-1]
    assert step.predictors
    if not (scoring.family._is_known or is_overdispersed(scoring.cohort, step.predictors)):
        poisson = scoring.holding(NegativeBinomial(math.inf))
        fitted, correlation = _fit_by_scoring(method, poisson, structure)
        return replace(fitted, notes=[*fitted.notes, NOT_OVERDISPERSED]), correlation
    if step.repair:
        fitted = replace(fitted, notes=[*fitted.notes, step.repair])
    if step.n_extreme:
        note = (
            f"The fitted means of {step.n_extreme:,} rows are at the edge of the family's range, "
            "which is near to separation. Estimates there may be unreliable."
        )
        warn(note)
        fitted = replace(fitted, notes=[*fitted.notes, note])
    if scoring.family._counts_events:
        plain = refits or GivenRefits(fitted.estimate, fitted.estimate)
        steadied = SteadiedRefits(fitted.estimate, plain, step, is_stale=is_unsafe)
        fitted = replace(fitted, refits=steadied)
    return fitted, step.correlation


def _from_independence(
    scoring: Scoring, start: Step, first: _Fitted, structure: str | WorkingCorrelation | None
) -> tuple[_Fitted, Step]:
    """Converge a fit to the starting problem, and then again with the correlation."""
    fitted, step = _converged(scoring, first, start, None)
    if structure is None:
        return fitted, step
    return _resumed(scoring, first, scoring.correlated(step, structure), structure)


def _before_second_search(
    scoring: Scoring, start: Step, first: _Fitted, structure: str | WorkingCorrelation | None
) -> tuple[_Fitted, Step]:
    """The same, roughly. Many subjects give the correlation as well from the independent fit."""
    fitted, step = _converged(scoring, first, start, None, ROUGH)
    step = scoring.correlated(step, structure)
    if structure is None or scoring.cohort.n_subjects >= MANY_SUBJECTS:
        return fitted, step
    return _resumed(scoring, first, step, structure, ROUGH_CORRELATED)


def _searched_again(
    scoring: Scoring, method: SplineMethod, step: Step, structure: str | WorkingCorrelation | None
) -> tuple[_Fitted, Step]:
    if scoring.cohort.n_subjects < MANY_SUBJECTS:
        return _converged(scoring, method._fit(step.cohort), step, structure)
    ample = AMPLE_LINEAR if scoring.family._is_linear else AMPLE
    fitted, last = _converged(scoring, method._fit(step.cohort), step, structure, ample)
    if structure is None or last is step or scoring.are_near(step, last, STALE_CORRELATION):
        return fitted, last
    return _converged(scoring, method._fit(last.cohort), last, structure, ample)


def _resumed(
    scoring: Scoring,
    fitted: _Fitted,
    step: Step,
    structure: str | WorkingCorrelation | None,
    precision: Precision = EXACT,
) -> tuple[_Fitted, Step]:
    """Converge from another step, with the same smoothing."""
    estimate = require_splines(fitted.method, "this")._fit(step.cohort).estimate
    return _converged(scoring, replace(fitted, estimate=estimate), step, structure, precision)


def _converged(
    scoring: Scoring,
    fitted: _Fitted,
    step: Step,
    structure: str | WorkingCorrelation | None,
    precision: Precision = EXACT,
) -> tuple[_Fitted, Step]:
    free = fitted.estimate.unpenalised
    system, step = scoring.converge(fitted.estimate.system, step, structure, free, precision)
    if scoring.family._is_linear:
        return with_estimate(fitted, SplineEstimate(system, free)), step
    return with_estimate(fitted, GeneralizedEstimate(system, free, scoring, step)), step


def _has_worsened(first: tuple[_Fitted, Step], second: tuple[_Fitted, Step]) -> bool:
    """A visit without events gets next to no working weight, so the second search may ignore it
    and choose a curve that misses it by far."""
    (rough, before), (smooth, after) = first, second
    saved = max(rough.estimate.edf.sum() - smooth.estimate.edf.sum(), 0)
    return bool(after.deviance > before.deviance * (1 + (10 + 4 * saved) / before.cohort.n_rows))


def _safest(
    scoring: Scoring,
    method: SplineMethod,
    structure: str | WorkingCorrelation | None,
    fits: list[tuple[_Fitted, Step]],
    failure: Exception | None,
) -> tuple[_Fitted, Step]:
    """The search scores a quadratic approximation, which misleads it near separation. So judge
    what it chose, and the smoothest model that it could have chosen, by the deviance itself."""
    try:
        start = scoring.start()
        smoothest = method._smoothest(scoring.cohort)._fit(start.cohort)
        fits = [_from_independence(scoring, start, smoothest, structure), *fits]
    except (ConvergenceError, SeparationError):
        if not fits:
            raise

    def score(pair: tuple[_Fitted, Step]) -> float:
        try:
            return float(np.nan_to_num(pair[0].estimate.cv_score(None), nan=np.inf))
        except IdentificationError:
            return np.inf

    best = min(fits, key=score)
    if best is fits[-1] and failure is None:
        return best
    note = (
        "The smoothing that the search chose did not converge, or came near to separation, "
        "so a safer choice was used."
    )
    return replace(best[0], search=None, notes=[*best[0].notes, note]), best[1]
