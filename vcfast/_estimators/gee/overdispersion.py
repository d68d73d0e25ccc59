"""Estimating the negative binomial's theta by maximum likelihood, with the means held.

The likelihood treats the rows as independent. Its score has a mean of zero under any correlation.
"""

import math
from functools import partial

import numpy as np

from vcfast._core import Column, Outcomes
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._estimators.gee.working import Predictors
from vcfast._families.compiled import ThetaSums, sum_theta_scores
from vcfast._families.negative_binomial import NegativeBinomial
from vcfast._support.types import Floats

LEAST_THETA = 1e-4
MOST_STEPS = 50
# Newton's steps are in log theta. The error that one leaves is about its square.
LONGEST_STEP, LAST_STEP = 2.0, 3e-5
# The excess over the Poisson variance is clear at this many standard errors (Dean and Lawless).
CLEAR_EXCESS = 2.0
NOT_OVERDISPERSED = (
    "The counts are not clearly overdispersed, so theta is infinite and this is the Poisson fit."
)


def _sums(predictors: Predictors, theta: float, batch: Batch) -> ThetaSums:
    columns = Column(batch.observed), Column(batch.prior_weights), Column(batch.offset)
    outcomes = Outcomes(NegativeBinomial._name, "log", *columns)
    return sum_theta_scores(outcomes, theta, predictors.on(batch), batch.threads)


def is_overdispersed(cohort: Cohort, predictors: Predictors) -> bool:
    sums = cohort.reduce(partial(_sums, predictors, 1.0))
    return sums.excess > CLEAR_EXCESS * math.sqrt(sums.excess_variance)


def _constant(value: float, batch: Batch) -> Floats:
    return np.full(batch.n_rows, value)


def _exposure(batch: Batch) -> float:
    return batch.n_rows if batch.offset is None else float(np.exp(batch.offset).sum())


def starting_theta(cohort: Cohort) -> NegativeBinomial:
    """The moment estimate at a constant rate. It gives the first working weights the right scale,
    so that a penalty chosen with them still suits the later ones."""
    with np.errstate(all="ignore"):
        rate = np.log(np.divide(cohort.mean_response * cohort.n_rows, cohort.reduce(_exposure)))
    constant = Predictors(((1.0, partial(_constant, float(rate))),))
    return NegativeBinomial(_by_moments(cohort.reduce(partial(_sums, constant, 1.0))))


def _by_moments(sums: ThetaSums) -> float:
    has_excess = 1e-8 * sums.squares < sums.excess < math.inf
    return max(sums.squares / sums.excess, LEAST_THETA) if has_excess else math.inf


def fit_theta(cohort: Cohort, predictors: Predictors, near: float) -> NegativeBinomial:
    """Newton's method from `near`, or from the moment estimate if that is infinite."""
    sums = cohort.reduce(partial(_sums, predictors, 1.0 if math.isinf(near) else near))
    if math.isinf(_by_moments(sums)):
        return NegativeBinomial(math.inf)
    if math.isinf(near):
        near = _by_moments(sums)
        sums = cohort.reduce(partial(_sums, predictors, near))
    theta, low, high = near, 0.0, math.inf
    for _ in range(MOST_STEPS):
        low, high = (theta, high) if sums.score > 0 else (low, theta)
        bend = -(theta * sums.slope + sums.score)
        step = sums.score / max(bend, abs(sums.score) / LONGEST_STEP) if sums.score else 0.0
        theta = max(theta * math.exp(step), LEAST_THETA)
        if abs(step) < LAST_STEP or high <= LEAST_THETA:
            break
        if not low < theta < high:
            theta = math.sqrt(low * high)
        sums = cohort.reduce(partial(_sums, predictors, theta))
    return NegativeBinomial(theta)
