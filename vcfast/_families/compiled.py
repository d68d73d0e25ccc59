"""The core's passes for the families that it knows, with their types."""

from typing import NamedTuple

from vcfast._core import Outcomes, kernels
from vcfast._support.types import Floats


class StepMeasures(NamedTuple):
    deviance: float
    squares: float  # of the working residuals, weighted
    n_extreme: int  # rows with less than the least information
    change: float  # the largest in a predictor
    size: float  # the largest predictor

    def merged(self, other: "StepMeasures") -> "StepMeasures":
        return StepMeasures(
            self.deviance + other.deviance, self.squares + other.squares,
            self.n_extreme + other.n_extreme, max(self.change, other.change),
            max(self.size, other.size),
        )  # fmt: skip


class ThetaSums(NamedTuple):
    """Weighted sums over counts y with the means μ."""

    score: float  # the negative binomial log likelihood's derivative in theta
    slope: float  # of the score
    excess: float  # of (y - μ)² - y
    squares: float  # of μ²
    excess_variance: float  # for Poisson counts


def scoring_step(
    outcomes: Outcomes,
    theta: float,
    predictors: Floats,
    before: Floats | None,
    least_information: float,
    threads: int,
    **outputs: Floats | None,
) -> StepMeasures:
    return StepMeasures(
        *kernels.scoring_step(
            outcomes, theta, predictors, before, least_information, threads, **outputs
        )
    )


def sum_theta_scores(
    outcomes: Outcomes, theta: float, predictors: Floats, threads: int
) -> ThetaSums:
    return ThetaSums(*kernels.sum_theta_scores(outcomes, theta, predictors, threads))
