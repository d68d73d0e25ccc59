"""The gamma family."""

from dataclasses import dataclass

import numpy as np

from vcfast._families.base import Family
from vcfast._support.types import Floats, Mask


@dataclass(frozen=True)
class Gamma(Family):
    """The gamma family, for a positive response with a constant coefficient of variation.

    Parameters
    ----------
    link : {"log", "inverse"}, optional
        The link function, by default the logarithm.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("np.exp(y / 4) ~ x2", data, subject="id", time="t", family=vc.Gamma())
    >>> fit.ratios([0.25]).round(2)
            term  time  estimate  lower  upper
    0  Intercept  0.25      1.18   1.10   1.26
    1         x2  0.25      1.28   1.19   1.35
    """

    link: str = "log"

    _name = "gamma"
    _has_long_tail = True
    _links = ("log", "inverse")
    _is_compiled = True

    def _outside_range(self, response: Floats, trials: Floats | None) -> tuple[Mask, str]:
        return response <= 0, "positive"

    def _start(self, observed: Floats, trials: Floats | None, mean: float) -> Floats:
        means = (observed + mean) / 2
        return np.log(means) if self.link == "log" else 1 / means

    def _variance(self, means: Floats) -> Floats:
        return means**2

    def _unit_deviance(self, observed: Floats, means: Floats) -> Floats:
        return 2 * ((observed - means) / means - np.log(observed / means))
