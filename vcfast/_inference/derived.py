"""The uncertainty of a quantity that is worked out from others, by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vcfast._families.links import LINKS, to_means
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats

ANGLES = 24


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
class CurvedDifference(Linearised):
    """Of the difference between two means that are nearly normal on a link's scale.

    Its limits are its extremes over the confidence ellipse there. So they are skewed as the means
    are, stay within their range, and exclude zero when the limits on the link's scale do.
    """

    link: str
    find_means: Callable[[], tuple[Floats, Floats]]  # the two, and their standard errors

    def limits(self, centre: Floats, widths: Floats) -> Floats:
        (means, errors), error = self.find_means(), self.standard_errors()
        predictors = LINKS[self.link].forward(means)
        with np.errstate(divide="ignore", invalid="ignore"):
            correlation = (np.square(errors).sum(axis=0) - error**2) / (2 * errors.prod(axis=0))
            reach = errors / to_means(self.link, predictors)[1] * widths / error
        lag = np.arccos(np.nan_to_num(correlation).clip(-1, 1))
        best = np.zeros((2, len(centre)))
        for step in 2 * np.pi / ANGLES ** np.arange(1.0, 4) * [1, 2, 4]:  # ever finer, for each end
            angles = best + step * np.arange(-ANGLES // 2, ANGLES // 2)[:, None, None]
            moved = (
                p + r * np.cos(angles - a)
                for p, r, a in zip(predictors, reach, (0, lag), strict=True)
            )
            first, second = (to_means(self.link, one.clip(-700, 700))[0] for one in moved)
            signed = (first - second) * [[-1], [1]]
            best = np.take_along_axis(angles, signed.argmax(axis=0)[None], 0)[0]
        ends = signed.max(axis=0) * [[-1], [1]]
        return np.where(np.isfinite(ends), ends, super().limits(centre, widths))


@dataclass(frozen=True)
class Summed(Uncertainty):
    """Of weighted sums of some points, such as an integral.

    A sum's degrees of freedom are the harmonic mean of its points'. A loaded fit has those too.
    """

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
        shares = abs(self.weights) * np.sqrt(np.maximum(np.diag(self._of_points), 1e-300))
        with np.errstate(divide="ignore", invalid="ignore"):
            freedom = shares.sum(axis=1) / (shares @ (1 / self.points.degrees_of_freedom(textbook)))
        return np.where(shares.any(axis=1), freedom, np.inf)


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
