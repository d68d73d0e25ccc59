"""The Poisson family."""

from dataclasses import dataclass

import numpy as np

from vcfast._families.base import Family, log_ratio_times
from vcfast._support.types import Floats, Mask


@dataclass(frozen=True)
class Poisson(Family):
    """The Poisson family, for counts.

    To model a rate, give the logarithm of the exposure as the fit's ``offset``.

    Parameters
    ----------
    link : {"log"}, optional
        The link function. Only the logarithm is supported.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> data["count"] = np.random.default_rng(0).poisson(2 ** data["x1"])
    >>> fit = vc.fit("count ~ x1", data, subject="id", time="t", family=vc.Poisson())
    >>> fit.ratios([0.5]).round(1)
            term  time  estimate  lower  upper
    0  Intercept   0.5       1.0    0.9    1.1
    1         x1   0.5       2.0    1.7    2.2
    """

    link: str = "log"

    _name = "poisson"
    _counts_events = True
    _has_long_tail = True
    _links = ("log",)
    _is_compiled = True

    def _outside_range(self, response: Floats, trials: Floats | None) -> tuple[Mask, str]:
        return response < 0, "zero or more"

    def _start(self, observed: Floats, trials: Floats | None, mean: float) -> Floats:
        return np.log((observed + (mean or 1)) / 2)

    def _variance(self, means: Floats) -> Floats:
        return means

    def _unit_deviance(self, observed: Floats, means: Floats) -> Floats:
        return 2 * (log_ratio_times(observed, means) - (observed - means))

    def _ratio_name(self) -> str:
        return "rate ratio"
