"""What an estimator provides. Inference, summaries and plots rely on nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Generic,
    NamedTuple,
    Protocol,
    TypeAlias,
    TypeVar,
    runtime_checkable,
)

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._formula.terms import Terms
from vcfast._support.errors import InputError
from vcfast._support.types import Floats

if TYPE_CHECKING:
    from vcfast._estimators.estimate import RowEstimate

CROSS_VALIDATION = "cross-validation"
GRID_POINTS = 100  # the default times of a result
# The name of a kind of standard error, or a covariance surface from which to find it.
Kind: TypeAlias = Hashable


class Estimand(NamedTuple):
    """Combinations of the standardised terms, at some times.

    Results are flat, with all the times of the first combination and then those of the next.
    """

    weights: Floats  # [combination][term]
    times: Floats
    derivative: int = 0
    # These two are for a single combination whose weights vary. `weights` are then typical ones.
    by_time: Floats | None = None  # [time][term]
    on_coefficients: Floats | None = None  # [time][coefficient] of one spline estimate, added

    @classmethod
    def varying(
        cls,
        by_time: Floats,
        times: Floats,
        derivative: int = 0,
        on_coefficients: Floats | None = None,
    ) -> "Estimand":
        typical = by_time.sum(axis=0) / max(len(times), 1)
        typical = np.where(typical == 0, np.abs(by_time).max(axis=0, initial=0), typical)
        return cls(typical[None], times, derivative, by_time, on_coefficients)

    @classmethod
    def stacked(cls, parts: Sequence["Estimand"]) -> "Estimand":
        """The points of each in turn. They differ only in their weights."""
        first = parts[0]
        if first.by_time is None:
            return first._replace(weights=np.vstack([part.weights for part in parts]))
        added = [part.on_coefficients for part in parts if part.on_coefficients is not None]
        by_time = np.vstack([part.by_point() for part in parts])
        times = np.concatenate([part.times for part in parts])
        return cls.varying(by_time, times, first.derivative, np.vstack(added) if added else None)

    def by_point(self) -> Floats:
        """The weights as [point][term]."""
        return self.weights.repeat(len(self.times), 0) if self.by_time is None else self.by_time

    def weight_of(self, combination: int | np.integer, term: int | np.integer) -> Floats:
        """At each time, or one for all."""
        return (
            self.weights[combination, term, None] if self.by_time is None else self.by_time[:, term]
        )

    def mixed(self, mixing: Floats) -> "Estimand":
        """With its weights times this matrix."""
        if self.by_time is None:
            return self._replace(weights=self.weights @ mixing)
        return self.varying(
            self.by_time @ mixing, self.times, self.derivative, self.on_coefficients
        )

    def in_blocks(self, size: int) -> list["Estimand"]:
        """With at most this many times in each."""
        return [self._at(slice(start, start + size)) for start in range(0, len(self.times), size)]

    def _at(self, part: slice) -> "Estimand":
        by_time, added = (x if x is None else x[part] for x in (self.by_time, self.on_coefficients))
        return Estimand(self.weights, self.times[part], self.derivative, by_time, added)

    def joined(self, results: list[Floats]) -> Floats:
        """One flat result from those of the blocks."""
        by_curve = [result.reshape(len(self.weights), -1) for result in results]
        return np.hstack(by_curve).ravel() if results else np.empty(0)


class Estimate(Protocol):
    """Fitted curves, in the cohort's standardised units. NaN marks where they are undefined.

    A pooled result has only this much. A loaded fit has an `EstimateWithErrors`, and a fit that
    has its rows a `RowEstimate`.
    """

    @property
    def edf(self) -> Floats:
        """The effective degrees of freedom of each term."""

    @property
    def lone_note(self) -> str | None:
        """Which terms have no jackknife standard error, because single subjects determine them."""

    def values(self, estimand: Estimand) -> Floats: ...


class EstimateWithErrors(Estimate, Protocol):
    @property
    def error_kinds(self) -> tuple[str, ...]:
        """The kinds of standard error that `variance` and `covariance` accept."""

    def variance(self, estimand: Estimand, kind: Kind) -> Floats: ...
    def covariance(self, estimand: Estimand, kind: Kind) -> Floats: ...

    def concentrations(self, estimand: Estimand) -> Floats:
        """How unevenly the subjects share the jackknife variance of each point."""

    def cv_score(self) -> float:
        """From leaving out each subject in turn."""


@runtime_checkable
class HasParts(Protocol):
    """An estimate that is made from others."""

    @property
    def parts(self) -> Sequence[Estimate]: ...


@runtime_checkable
class HasQic(Protocol):
    def qic(self, scale: float | None) -> float: ...


@runtime_checkable
class HasVarianceComponents(Protocol):
    def variance_components(self) -> tuple[Floats, Floats]:
        """Some times, and the standardised variances from each on, as [time][term, then noise]."""


_Estimate = TypeVar("_Estimate", bound=Estimate, covariant=True)


class Refits(Protocol[_Estimate]):
    """What confidence limits and tests rest on. Each is worked out when first asked for."""

    @property
    def undersmoothed(self) -> _Estimate:
        """A refit whose bias is small beside its standard error, on which limits are centred."""

    @property
    def tested(self) -> _Estimate:
        """The refit on which curves are tested."""


@dataclass(frozen=True)
class GivenRefits(Generic[_Estimate]):
    undersmoothed: _Estimate
    tested: _Estimate


class Search(Protocol):
    """How the smoothing was chosen from the data."""

    @property
    def criterion(self) -> str: ...

    @property
    def folds(self) -> int | None: ...

    def table(self) -> pd.DataFrame:
        """Each candidate tried, and its score."""


@runtime_checkable
class HasProfiles(Protocol):
    def profiles(self) -> dict[str, pd.Series]:
        """The score along each term's setting, with the other terms at their chosen values."""


@dataclass(frozen=True)
class Fitted(Generic[_Estimate]):
    estimate: _Estimate
    method: "Method"  # with the chosen values filled in
    title: str
    settings: Mapping[str, Mapping[str, Any]]  # [setting][term], for the summary
    search: Search | None = None
    notes: list[str] = field(default_factory=list)
    refits: Refits[_Estimate] | None = None  # without them, the estimate itself serves

    @property
    def centre(self) -> _Estimate:
        return self.refits.undersmoothed if self.refits else self.estimate

    @property
    def tested(self) -> _Estimate:
        return self.refits.tested if self.refits else self.estimate


class OwnBand(NamedTuple):
    critical_value: Callable[[float], float]  # from the level
    error_kind: str  # that it uses by default


class Conventions(NamedTuple):
    """The kinds of band and test that a method has beside the common ones, and prefers to them."""

    bands: Mapping[str, OwnBand] = {}
    # The statistic and p-value for some weights on the terms, and a null.
    test: Callable[[EstimateWithErrors, Cohort, Floats, str], tuple[float, float]] | None = None
    n_drawn_times: int = GRID_POINTS

    def preferred_band(self, se: Kind) -> tuple[str, Any]:
        """The band to show with a kind of standard error, and that kind with None filled in."""
        own = [
            (k, band.error_kind) for k, band in self.bands.items() if se in (None, band.error_kind)
        ]
        return own[0] if own else ("sup-t", se)


class Method(ABC):
    """The settings of one way to estimate the curves. A file saves the fields of its dataclass."""

    # Whether it can choose its smoothing without stray visits and still fit them.
    _spans_strays: ClassVar[bool] = False

    @abstractmethod
    def _searches(self, terms: Terms) -> bool:
        """Whether it takes its smoothing from the data."""

    @abstractmethod
    def _fit(self, cohort: Cohort) -> "Fitted[RowEstimate]": ...

    @abstractmethod
    def _load(self, state: dict[str, Any], cohort: Cohort) -> EstimateWithErrors:
        """The estimate that saved this state."""

    def _conventions(self) -> Conventions:
        return Conventions()


def pointwise_only(kind: Kind) -> InputError:
    return InputError(
        f"se={kind!r} gives pointwise errors only, without the covariances that a sup-t band "
        "needs. Use another kind of band or of standard error."
    )
