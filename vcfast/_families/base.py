"""What a family supplies, and the step of Fisher scoring that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from vcfast._core import Column, Outcomes
from vcfast._families.compiled import StepMeasures, scoring_step
from vcfast._families.links import LINKS, Link
from vcfast._support.errors import InputError, choose
from vcfast._support.types import Floats, Mask


@dataclass(frozen=True)
class Family(ABC):
    """A subclass gives `link` a default. Its fields are what a file saves of it."""

    link: str = ""

    _name: ClassVar[str]
    _links: ClassVar[tuple[str, ...]]
    _counts_events: ClassVar[bool] = False  # so that a mean can run off to zero
    _is_probability: ClassVar[bool] = False  # so that it can run off to one as well
    _has_long_tail: ClassVar[bool] = False  # to the right
    _is_compiled: ClassVar[bool] = False  # whether the core has a quicker `_linearize` for it

    def __post_init__(self) -> None:
        choose("link", self.link, self._links)

    @abstractmethod
    def _variance(self, means: Floats) -> Floats:
        """Of a response with these means, apart from the dispersion."""

    @abstractmethod
    def _unit_deviance(self, observed: Floats, means: Floats) -> Floats: ...

    @abstractmethod
    def _outside_range(self, response: Floats, trials: Floats | None) -> tuple[Mask, str]:
        """The rows that the family cannot have produced, and what it can."""

    @abstractmethod
    def _start(self, observed: Floats, trials: Floats | None, mean: float) -> Floats:
        """Predictors near the data, from which to iterate."""

    @property
    def _link(self) -> Link:
        return LINKS[self.link]

    @property
    def _is_linear(self) -> bool:
        """Whether its fit is plain least squares."""
        return False

    @property
    def _has_skewed_means(self) -> bool:
        """Whether the upper limits of its means are those of a gamma distribution."""
        return self._has_long_tail and self.link == "log"

    @property
    def _trials(self) -> Any:
        """The column, values or number of the trials that a response counts successes of."""
        return None

    @property
    def _is_known(self) -> bool:
        """Whether its variance is given, and has no parameter that is left to be estimated."""
        return True

    @property
    def _kernel(self) -> tuple[str, float]:
        """Its name in the core, and the parameter of its variance."""
        return self._name, 0.0

    def _describe(self) -> str:
        return f"{self._name}, {self.link} link"

    def _pooled(self, members: Sequence["Family"]) -> "Family":
        """The one that stands for those of several imputations."""
        return self

    def _saved_form(self) -> "Family":
        return self

    def _linearize(
        self,
        predictors: Floats,
        observed: Floats | None = None,
        weights: Floats | None = None,
        offsets: Floats | None = None,
        threads: int = 1,
        before: Floats | None = None,
        least_information: float = 0.0,
        **outputs: Floats | None,
    ) -> StepMeasures:
        """Fills any of `means_out`, and of the working problem's `weights_out` and `responses_out`.
        None stands for responses and weights of one, and for zeros in the offsets and in the
        predictors `before`."""
        if self._is_compiled:
            name, theta = self._kernel
            outcomes = Outcomes(name, self.link, Column(observed), Column(weights), Column(offsets))
            return scoring_step(
                outcomes, theta, predictors, before, least_information, threads, **outputs
            )
        y, prior = (np.ones(len(predictors)) if x is None else x for x in (observed, weights))
        with np.errstate(all="ignore"):  # a step that leaves the range is then halved
            means, slopes = self._link.inverse(predictors + (0 if offsets is None else offsets))
            working, errors = prior * slopes**2 / self._variance(means), (y - means) / slopes
            found = {
                "means_out": means,
                "weights_out": working,
                "responses_out": predictors + errors,
            }
            for name, output in outputs.items():
                if output is not None:
                    output[:] = found[name]
            return StepMeasures(
                float(prior @ self._unit_deviance(y, means)),
                float(working @ errors**2),
                int((working < least_information * prior).sum()),
                largest(predictors if before is None else predictors - before),
                largest(predictors),
            )

    def _means(self, predictors: Floats) -> Floats:
        if self._is_linear:
            return predictors
        self._linearize(predictors, means_out=(means := np.empty(len(predictors))))
        return means

    def _ratio_name(self) -> str:
        """What the exponential of a coefficient is."""
        if self._link.ratio_of is None:
            raise InputError(
                f"Under the {self.link} link a coefficient is not the logarithm of a ratio."
            )
        return f"{self._link.ratio_of} ratio"


def largest(values: Floats) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def log_ratio_times(observed: Floats, means: Floats) -> Floats:
    """y log(y / μ), which is zero where y is."""
    return observed * np.log(np.where(observed > 0, observed / means, 1))
