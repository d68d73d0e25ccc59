"""The uncertainty of a quantity that is worked out from others, by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from vcfast._families.links import LINKS, to_means
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Mask

ANGLES = 24
# A mean that is known no better than from this many events has Firth's correction instead.
FEW_EVENTS = 5
# Limits that would grow by more are wide through their t quantile, which allows for as much.
MOST_EXCESS = 0.1


@dataclass(frozen=True)
class Linearised(Uncertainty):
    """Of values that move as some linear ones do, but lie elsewhere."""

    linear: Uncertainty
    find_shift: Callable[[], Floats]  # from the linear values to these

    @property
    def percentiles(self) -> Floats | None:
        replicates = self.linear.percentiles
        return None if replicates is None else replicates + self.find_shift()

    def ceilings(self) -> Floats | None:
        return self.linear.ceilings()

    def standard_errors(self) -> Floats:
        return self.linear.standard_errors()

    def covariance(self) -> Floats:
        return self.linear.covariance()

    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        return self.linear.degrees_of_freedom(textbook)


@dataclass(frozen=True)
class SkewedMeans(Linearised):
    """Where some values are the logarithms of means of a skewed response.

    A sample that lacks the rare large responses has both a low mean and a small standard error,
    and shows no skewness. So the upper limits are those of a gamma distribution.
    """

    is_mean: Mask

    @classmethod
    def among(cls, uncertainty: Uncertainty, is_mean: Mask) -> Uncertainty:
        no_shift = partial(np.zeros, len(is_mean))
        return cls(uncertainty, no_shift, is_mean) if is_mean.any() else uncertainty

    def limits(self, centre: Floats, widths: Floats) -> Floats:
        lower, upper = self.linear.limits(centre, widths)
        return np.array(
            [lower, upper + self.is_mean * gamma_excess(widths, self.standard_errors())]
        )


def gamma_excess(widths: Floats, errors: Floats) -> Floats:
    """By how much a gamma's limit lies beyond the normal one, on the log scale, to second order."""
    events = 1 / np.maximum(errors, 1e-9) ** 2
    excess = np.minimum((widths**2 + 2 * errors**2) / 6, MOST_EXCESS)
    return excess * np.clip(events / FEW_EVENTS - 1, 0, 1)


@dataclass(frozen=True)
class CurvedDifference(Linearised):
    """Of the difference between two means that are nearly normal on a link's scale.

    Its limits are its extremes over the confidence ellipse there. So they are skewed as the means
    are, stay within their range, and exclude zero only where the limits on the link's scale do.
    """

    link: str
    find_means: Callable[[], tuple[Floats, Floats]]  # the two, and their standard errors
    is_skewed: bool = False  # as in `SkewedMeans`

    def limits(self, centre: Floats, widths: Floats) -> Floats:
        (means, errors), error = self.find_means(), self.standard_errors()
        predictors = LINKS[self.link].forward(means)
        with np.errstate(divide="ignore", invalid="ignore"):
            correlation = (np.square(errors).sum(axis=0) - error**2) / (2 * errors.prod(axis=0))
            on_link = errors / to_means(self.link, predictors)[1]
            reach = on_link * widths / error
        excess = gamma_excess(reach, on_link) * self.is_skewed
        lag = np.arccos(np.nan_to_num(correlation).clip(-1, 1))
        best = np.zeros((2, len(centre)))
        for step in 2 * np.pi / ANGLES ** np.arange(1.0, 4) * [1, 2, 4]:  # ever finer, for each end
            angles = best + step * np.arange(-ANGLES // 2, ANGLES // 2)[:, None, None]
            shares = np.cos(angles), np.cos(angles - lag)
            moved = (
                predictors[k] + reach[k] * share + excess[k] * np.maximum(share, 0) ** 2
                for k, share in enumerate(shares)
            )
            first, second = (to_means(self.link, one.clip(-700, 700))[0] for one in moved)
            signed = (first - second) * [[-1], [1]]
            best = np.take_along_axis(angles, signed.argmax(axis=0)[None], 0)[0]
        ends = signed.max(axis=0) * [[-1], [1]]
        return np.where(np.isfinite(ends), ends, super().limits(centre, widths))


@dataclass(frozen=True)
class Summed(Uncertainty):
    """Of weighted sums of some points, such as an integral. It asks no more of the points than a
    loaded fit can answer."""

    points: Uncertainty
    weights: Floats  # [sum][point]
    shift: Floats  # from the sums of the points' values to these values

    @property
    def percentiles(self) -> Floats | None:
        replicates = self.points.percentiles
        return None if replicates is None else replicates @ self.weights.T + self.shift

    def ceilings(self) -> Floats | None:
        ceilings = self.points.ceilings()
        return (
            None if ceilings is None or np.isinf(ceilings).any() else abs(self.weights) @ ceilings
        )

    def standard_errors(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance()), 0))

    def covariance(self) -> Floats:
        return self.weights @ self._of_points @ self.weights.T

    @cached_property
    def _of_points(self) -> Floats:
        return self.points.covariance()

    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        freedom = self.points.degrees_of_freedom(textbook)
        return freedom_of_sums(self.weights, self._of_points, freedom)


def freedom_of_sums(weights: Floats, covariance: Floats, freedom: Floats) -> Floats:
    """Satterthwaite's degrees of freedom for [sum][point] weights, from those of the points.

    The same few subjects may lie behind every point, so a sum has no more than its best point.
    """
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    shares = abs(weights) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = shares / shares.sum(axis=1, keepdims=True) / np.sqrt(freedom)
        overlaps = np.square(covariance / errors / errors[:, None])
        combined = 1 / np.einsum("sp,sp->s", parts @ overlaps, parts)
    best = np.where(shares > 0, freedom, 0).max(axis=1)
    return np.where(shares.any(axis=1), np.minimum(combined, best), np.inf)


class WithSampling(Uncertainty):
    """Adds the variation that comes from averaging over a sample of subjects' covariates.

    Given the covariates the scores average zero, so the two parts are uncorrelated.
    `find(full)` gives the added covariance, or only its diagonal.
    """

    def __init__(
        self, conditional: Uncertainty, find: Callable[[bool], Floats], most_freedom: float
    ) -> None:
        self._conditional, self._find, self._most_freedom = conditional, find, most_freedom
        self._variances: Floats | None = None

    @property
    def _added(self) -> Floats:
        if self._variances is None:
            self._variances = self._find(False)
        return self._variances

    @cached_property
    def _own(self) -> Floats:
        return self._conditional.standard_errors() ** 2

    @cached_property
    def _added_share(self) -> Floats:
        return self._added / np.where(self._added > 0, self._own + self._added, np.inf)

    @property
    def percentiles(self) -> Floats | None:
        """The replicates, stretched about their mean."""
        if (replicates := self._conditional.percentiles) is None:
            return None
        fitted = ~np.isnan(replicates)
        middle = np.nansum(replicates, axis=0) / np.maximum(fitted.sum(axis=0), 1)
        return middle + (replicates - middle) / np.sqrt(np.maximum(1 - self._added_share, 1e-30))

    def ceilings(self) -> Floats | None:
        ceilings = self._conditional.ceilings()
        return None if ceilings is None else np.sqrt(ceilings**2 + self._added)

    def standard_errors(self) -> Floats:
        return np.sqrt(self._own + self._added)

    def covariance(self) -> Floats:
        own, added = self._conditional.covariance(), self._find(True)
        self._variances, vars(self)["_own"] = np.diag(added), np.maximum(np.diag(own), 0)
        return own + added

    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        """Satterthwaite's, from those of the two parts."""
        own, share = self._conditional.degrees_of_freedom(textbook), self._added_share
        combined = 1 / np.maximum((1 - share) ** 2 / own + share**2 / self._most_freedom, 1e-300)
        return np.where(
            np.isinf(own), own, np.minimum(combined, np.maximum(own, self._most_freedom))
        )
