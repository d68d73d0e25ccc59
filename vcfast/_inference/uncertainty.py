"""The sampling variation of an estimand, under any kind of standard error."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vcfast._estimators.contract import Estimand, EstimateWithErrors, Kind
from vcfast._support.types import Floats
from vcfast._variance.freedom import t_freedom
from vcfast._variance.kinds import is_deleted

BLOCK_POINTS = 2048


class Uncertainty(ABC):
    @property
    def percentiles(self) -> Floats | None:
        """The replicates, if limits are to be their own quantiles."""
        return None

    def ceilings(self) -> Floats | None:
        """Half-widths for a standard normal quantile of one, past which t quantiles do not go."""
        return None

    def limits(self, centre: Floats, widths: Floats) -> Floats:
        """The lower and upper limits that correspond to these symmetric half-widths."""
        return centre + np.outer([-1, 1], widths)

    @abstractmethod
    def standard_errors(self) -> Floats: ...

    @abstractmethod
    def covariance(self) -> Floats: ...

    @abstractmethod
    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        """For t quantiles. The `textbook` takes the variance of complete data as known."""


@dataclass(frozen=True)
class FormulaUncertainty(Uncertainty):
    """Of any kind but the bootstrap. The influences of a few subjects can look even by chance, so
    `find_caps` gives the most degrees of freedom that the design allows each point."""

    estimate: EstimateWithErrors
    estimand: Estimand
    kind: Kind
    n_units: int
    most_freedom: int  # which strata make less than the units less one
    find_caps: Callable[[Estimand], Floats]
    find_ceilings: Callable[[Estimand], Floats | None]

    def ceilings(self) -> Floats | None:
        return self.find_ceilings(self.estimand)

    def standard_errors(self) -> Floats:
        return np.sqrt(self.estimate.variance(self.estimand, self.kind))

    def covariance(self) -> Floats:
        return self.estimate.covariance(self.estimand, self.kind)

    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        estimand, (n_curves, _) = self.estimand, self.estimand.weights.shape
        if textbook or not is_deleted(self.kind):
            return np.full(n_curves * len(estimand.times), np.inf)
        # A loaded fit lacks the subjects' joint influences on curves and smooth() terms.
        parts = estimand._replace(on_coefficients=None).in_blocks(max(1, BLOCK_POINTS // n_curves))
        concentrations = estimand.joined([self.estimate.concentrations(part) for part in parts])
        count = self.most_freedom + 1
        freedom = t_freedom(concentrations * (self.n_units / count), count)
        return np.minimum(freedom, self.find_caps(estimand))
