"""The binomial family."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vcfast._families.base import Family, log_ratio_times
from vcfast._support.types import Floats, Mask


@dataclass(frozen=True)
class Binomial(Family):
    """The binomial family, for a binary response or a number of successes.

    Without `trials`, the response is a value from 0 to 1, or one of two labels, of which the second
    is the event.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, optional
        The link function, by default the logit.
    trials : column name, array_like or int, optional
        The number of trials in each row. The response then counts the successes, and the fitted
        values are proportions.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(300).data
    >>> fit = vc.fit("I(y > 0) ~ x1", data, subject="id", time="t", family=vc.Binomial("probit"))
    >>> bool(fit.fitted.between(0, 1).all())
    True
    """

    link: str = "logit"
    trials: Any = field(default=None, compare=False)

    _name = "binomial"
    _counts_events = _is_probability = True
    _links = ("logit", "probit", "cloglog")
    _is_compiled = True

    def _outside_range(self, response: Floats, trials: Floats | None) -> tuple[Mask, str]:
        if trials is None:
            allowed = "from 0 to 1, unless vc.Binomial is given trials"
            return (response < 0) | (response > 1), allowed
        return (response < 0) | (response > trials), "from 0 to the number of trials"

    def _start(self, observed: Floats, trials: Floats | None, mean: float) -> Floats:
        counts = 1.0 if trials is None else trials
        means = counts * observed  # and then in place, since new arrays cost more than the sums
        means += np.clip(mean, 0.01, 0.99)
        means /= counts + 1
        if self.link == "cloglog":
            return np.log(-np.log1p(-means))
        logits = np.log(np.divide(means, 1 - means, out=means), out=means)
        return logits / 1.7 if self.link == "probit" else logits

    def _variance(self, means: Floats) -> Floats:
        return means * (1 - means)

    def _unit_deviance(self, observed: Floats, means: Floats) -> Floats:
        return 2 * (log_ratio_times(observed, means) + log_ratio_times(1 - observed, 1 - means))

    @property
    def _trials(self) -> Any:
        return self.trials

    def _saved_form(self) -> "Binomial":
        is_named = self.trials is None or np.isscalar(self.trials)
        return self if is_named else replace(self, trials="(given as values)")
