"""The link functions, by which a linear predictor gives a mean."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vcfast._support.types import Floats


class Link(NamedTuple):
    inverse: Callable[[Floats], tuple[Floats, Floats]]  # the means, and their slopes
    forward: Callable[[Floats], Floats]
    ratio_of: str | None = None  # what a coefficient's exponential is the ratio of
    has_units: bool = False  # whether a predictor's size depends on the response's units
    is_falling: bool = False


def _logistic(predictors: Floats) -> tuple[Floats, Floats]:
    means, complements = (np.exp(-np.logaddexp(0, x)) for x in (-predictors, predictors))
    return means, means * complements


def _logit(means: Floats) -> Floats:
    return np.log(_inside(means)) - np.log1p(-_inside(means))


def _probit(means: Floats) -> Floats:
    from scipy.special import ndtri

    return ndtri(_inside(means))


def _cloglog(means: Floats) -> Floats:
    return np.log(-np.log1p(-_inside(means)))


def _inside(probabilities: Floats) -> Floats:
    return np.clip(probabilities, 1e-300, 1 - 1e-16)


def _normal(predictors: Floats) -> tuple[Floats, Floats]:
    from scipy.special import ndtr

    return ndtr(predictors), np.exp(-(predictors**2) / 2) / np.sqrt(2 * np.pi)


LINKS = {
    "identity": Link(lambda x: (x, np.ones_like(x)), np.asarray, has_units=True),
    "logit": Link(_logistic, _logit, "odds"),
    "probit": Link(_normal, _probit),
    "cloglog": Link(lambda x: (-np.expm1(-np.exp(x)), np.exp(x - np.exp(x))), _cloglog, "hazard"),
    "log": Link(lambda x: (np.exp(x), np.exp(x)), np.log, "mean"),
    "inverse": Link(lambda x: (1 / x, -1 / x**2), np.reciprocal, has_units=True, is_falling=True),
}


def to_means(link: str, predictors: Floats) -> tuple[Floats, Floats]:
    """The means and their slopes. A limit far out gives the end of the range, and no warning."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return LINKS[link].inverse(predictors)
