"""The negative binomial family."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vcfast._families.base import Family, log_ratio_times
from vcfast._families.poisson import Poisson
from vcfast._support.errors import InputError, is_real
from vcfast._support.types import Floats, Mask


@dataclass(frozen=True, init=False)
class NegativeBinomial(Family):
    """The negative binomial family, for counts that vary more than Poisson counts do.

    A count with the mean μ has the variance ``μ + μ² / theta``. To model a rate, give the logarithm
    of the exposure as the fit's ``offset``.

    Parameters
    ----------
    theta : float, optional
        A positive number. The smaller it is, the more the counts vary, and infinity gives the
        Poisson fit. By default it is estimated by maximum likelihood, and the fit's ``family``
        holds the estimate. That is infinite, with a note, unless the counts are clearly
        overdispersed.
    link : {"log"}, optional
        The link function. Only the logarithm is supported.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> data = vc.datasets.cohort(500).data
    >>> means = 3 * 2 ** data["x1"]
    >>> data["count"] = np.random.default_rng(0).negative_binomial(2, 2 / (2 + means))
    >>> fit = vc.fit("count ~ x1", data, subject="id", time="t", family="negative-binomial")
    >>> round(fit.family.theta)
    2
    >>> vc.fit("count ~ 1", data, subject="id", time="t", family=vc.NegativeBinomial(2)).family
    NegativeBinomial(link='log', theta=2.0)
    """

    link: str = "log"
    theta: float | None = None

    _name = "negative-binomial"
    _counts_events = True
    _has_long_tail = True
    _links = ("log",)
    _is_compiled = True

    def __init__(self, theta: float | None = None, link: str = "log") -> None:
        if not (theta is None or (is_real(theta) and theta > 0)):
            raise InputError(
                f"theta must be a positive number, or None to estimate it, not {theta!r}."
            )
        object.__setattr__(self, "theta", None if theta is None else float(theta))
        super().__init__(link)

    @property
    def _is_known(self) -> bool:
        return self.theta is not None

    @property
    def _kernel(self) -> tuple[str, float]:
        """Until theta has been estimated, the counts are taken as Poisson."""
        theta = self.theta or math.inf
        return Poisson._name if math.isinf(theta) else self._name, theta

    def _outside_range(self, response: Floats, trials: Floats | None) -> tuple[Mask, str]:
        return Poisson()._outside_range(response, trials)

    def _start(self, observed: Floats, trials: Floats | None, mean: float) -> Floats:
        return Poisson()._start(observed, trials, mean)

    def _variance(self, means: Floats) -> Floats:
        return means + means**2 / (self.theta or math.inf)

    def _unit_deviance(self, observed: Floats, means: Floats) -> Floats:
        if self.theta is None or math.isinf(self.theta):
            return Poisson()._unit_deviance(observed, means)
        shifted = (observed + self.theta) * np.log1p((observed - means) / (means + self.theta))
        return 2 * (log_ratio_times(observed, means) - shifted)

    def _ratio_name(self) -> str:
        return "rate ratio"

    def _describe(self) -> str:
        return super()._describe() + ("" if self.theta is None else f", theta {self.theta:.4g}")

    def _pooled(self, members: Sequence[Family]) -> "NegativeBinomial":
        """With the mean of their variances."""
        excess = float(np.mean([1 / member._kernel[1] for member in members]))
        return replace(self, theta=1 / excess if excess else math.inf)
