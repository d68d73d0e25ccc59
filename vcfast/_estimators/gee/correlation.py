"""Working correlations with fixed parameters."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from vcfast._core import Correlation
from vcfast._data.cohort import Cohort
from vcfast._support.errors import CorrelationError, InputError, is_real, listed
from vcfast._support.limits import MAX_VISIT_TIMES
from vcfast._support.types import Floats

LEAST_EIGENVALUE = 1e-8


class WorkingCorrelation(ABC):
    _name: ClassVar[str]

    @abstractmethod
    def _for_rows(self, cohort: Cohort) -> Correlation:
        """In the kernels' terms, once it is known to be positive definite for every subject."""

    @property
    def _is_known(self) -> bool:
        """Whether its parameters are given, and not left to be estimated."""
        return True

    def _describe(self) -> str:
        values = ", ".join(f"{name} {value:.4g}" for name, value in vars(self).items())
        return f"{self._name} ({values})"


@dataclass(frozen=True)
class Exchangeable(WorkingCorrelation):
    """A fixed working correlation that is the same for any two rows of a subject.

    Pass it to :func:`fit` as ``correlation``. To estimate it instead, pass ``"exchangeable"``.

    Parameters
    ----------
    alpha : float
        The correlation, strictly between -1 and 1. It must exceed ``-1 / (m - 1)`` if a subject has
        m rows.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fixed = vc.fit("y ~ x1", data, subject="id", time="t", correlation=vc.Exchangeable(0.3))
    >>> fixed.correlation
    Exchangeable(alpha=0.3)
    >>> estimated = vc.fit("y ~ x1", data, subject="id", time="t", correlation="exchangeable")
    >>> round(estimated.correlation.alpha, 2)
    0.27
    """

    alpha: float

    _name = "exchangeable"

    def __post_init__(self) -> None:
        if not (is_real(self.alpha) and -1 < self.alpha < 1):
            raise InputError(f"alpha must lie between -1 and 1, not {self.alpha!r}.")

    def _for_rows(self, cohort: Cohort) -> Correlation:
        if not is_exchangeable(self.alpha, cohort):
            raise CorrelationError(
                f"The exchangeable correlation, {self.alpha:.4g}, is not positive definite for a "
                f"subject with {cohort.most_visits:,} rows. Fix another with vc.Exchangeable, or "
                "use independence."
            )
        return Correlation(noise=1 - self.alpha, intercept=self.alpha)


@dataclass(frozen=True)
class AR1(WorkingCorrelation):
    """A fixed working correlation that decays exponentially with the time between two rows.

    Rows at the times s and t have the correlation ``rho ** (abs(t - s) / lag)``, so a subject must
    not have two rows at one time. Pass it to :func:`fit` as ``correlation``. To estimate it
    instead, pass ``"ar1"``.

    Parameters
    ----------
    rho : float
        The correlation of two rows that are `lag` apart. It is at least 0 and less than 1.
    lag : float, optional
        A positive length of time, 1 by default, with dates measured in days. An estimated
        correlation has another lag only where `rho` would otherwise be very close to 0 or 1.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("y ~ x1", data, subject="id", time="t", correlation=vc.AR1(0.5, lag=0.1))
    >>> fit.correlation
    AR1(rho=0.5, lag=0.1)
    """

    rho: float
    lag: float = 1.0

    _name = "ar1"

    def __post_init__(self) -> None:
        if not (is_real(self.rho) and 0 <= self.rho < 1):
            raise InputError(f"rho must be at least 0 and less than 1, not {self.rho!r}.")
        if not (is_real(self.lag) and 0 < self.lag < math.inf):
            raise InputError(f"lag must be a positive number, not {self.lag!r}.")

    def _for_rows(self, cohort: Cohort) -> Correlation:
        require_distinct_times(cohort, self._name)
        return (
            Correlation(serial=1, decay=-math.log(self.rho) / self.lag)
            if self.rho
            else Correlation(noise=1)
        )


@dataclass(frozen=True, kw_only=True)
class Serial(WorkingCorrelation):
    """A fixed working covariance made of noise, a random intercept and a serial process.

    The covariance at the times s and t is
    ``noise * I + intercept + serial * exp(-decay * abs(t - s))``, where I is the identity matrix.
    Only the proportions of the three variances matter to a fit. Pass it to :func:`fit` as
    ``correlation``. To estimate it instead, pass ``"serial"``.

    Parameters
    ----------
    noise : float
        The variance of the independent measurement noise. If it is zero, `serial` and `decay` must
        be positive, and a subject must not have two rows at one time.
    intercept : float
        The variance of the subjects' random intercepts.
    serial : float
        The variance of the serial process.
    decay : float
        The rate at which the serial correlation decays with time, with dates measured in days.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> known = vc.Serial(noise=1.0, intercept=0.6, serial=0.3, decay=4.0)
    >>> vc.fit("y ~ x1", data, subject="id", time="t", correlation=known).correlation == known
    True
    """

    noise: float
    intercept: float
    serial: float
    decay: float

    _name = "serial"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (is_real(value) and 0 <= value < math.inf):
                raise InputError(f"{name} must be a finite number, zero or more, not {value!r}.")
        if not (self.noise or (self.serial and self.decay)):
            raise InputError("Without noise, serial and decay must both be positive.")

    def _for_rows(self, cohort: Cohort) -> Correlation:
        if not self.noise:
            require_distinct_times(cohort, "a serial correlation without noise")
        total = self.noise + self.intercept + self.serial
        return Correlation(
            self.noise / total, self.intercept / total, self.serial / total, self.decay
        )


@dataclass(frozen=True)
class Unstructured(WorkingCorrelation):
    """A fixed working correlation with a separate value for each pair of visit times.

    The subjects must share a schedule of at most 100 times, though they may miss visits. Pass it to
    :func:`fit` as ``correlation``. To estimate it instead, pass ``"unstructured"``.

    Parameters
    ----------
    matrix : array_like, shape (n_times, n_times)
        A symmetric, positive definite correlation or covariance matrix.
    times : sequence of times, optional
        The time of each row of the matrix. The default is the distinct times of the data, in order.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.huang_wu_zhou_2004().data.query("t <= 2")
    >>> known = vc.Unstructured([[1, 0.4, 0.1], [0.4, 1, 0.3], [0.1, 0.3, 1]], times=[0, 1, 2])
    >>> lines = vc.RegressionSpline(knots=0, degree=1)
    >>> fit = vc.fit("y ~ x", data, subject="id", time="t", method=lines, correlation=known)
    >>> fit.coef([1]).round(1)
          Intercept    x
    time
    1.0        16.2  1.1
    """

    matrix: Any
    times: Any = None

    _name = "unstructured"

    def __post_init__(self) -> None:
        try:
            matrix = np.array(self.matrix, dtype=np.float64, ndmin=2)
        except (TypeError, ValueError):
            raise InputError(
                "The matrix of an unstructured correlation must hold numbers."
            ) from None
        if not (
            matrix.shape == matrix.T.shape
            and np.isfinite(matrix).all()
            and np.allclose(matrix, matrix.T, atol=0)
        ):
            raise InputError(
                "The matrix of an unstructured correlation must be finite and symmetric."
            )
        if least_eigenvalue(matrix) < LEAST_EIGENVALUE:
            raise CorrelationError(
                "The matrix of the unstructured correlation is not positive definite."
            )
        object.__setattr__(self, "matrix", tuple(map(tuple, matrix.tolist())))
        object.__setattr__(self, "times", None if self.times is None else tuple(self.times))

    def _for_rows(self, cohort: Cohort) -> Correlation:
        used = visit_times(cohort)
        times = used if self.times is None else cohort.timescale.encode(list(self.times))
        if len(times) != len(self.matrix):
            raise InputError(
                f"The correlation matrix has {len(self.matrix)} rows, for {len(times)} times."
            )
        nearest = np.abs(times - used[:, None]).argmin(axis=1)
        absent = np.abs(times[nearest] - used) > 1e-9 * np.ptp(used)
        if absent.any():
            missing = listed(cohort.timescale.decode(used[absent]))
            raise InputError(f"The correlation matrix has no row for the time {missing}.")
        table = np.array(self.matrix)[np.ix_(nearest, nearest)]
        return Correlation(times=used, table=table / np.diag(table).mean())

    def _describe(self) -> str:
        return f"{self._name} ({len(self.matrix)} times)"


def is_estimated(structure: str | WorkingCorrelation | None) -> bool:
    return isinstance(structure, str) or not (structure is None or structure._is_known)


def are_near(
    first: Correlation | None, second: Correlation | None, cohort: Cohort, tolerance: float
) -> bool:
    """Whether two working correlations give nearly the same variances, in relative terms, to the
    sum of a subject's rows and to the difference of two. Only the serial kinds are compared."""
    variances = []
    for model in first, second:
        if not model or any(
            x is not None for x in (model.table, model.variances, model.polynomials)
        ):
            return False
        lags = np.ptp(cohort.time_range) * np.geomspace(1e-3, 1, 7)
        differences = model.noise - model.serial * np.expm1(-model.decay * lags)
        sums = model.noise + model.serial + cohort.most_visits * model.intercept
        variances.append(np.r_[differences, sums])
    return bool(np.allclose(variances[0], variances[1], rtol=tolerance, atol=0))


def least_eigenvalue(matrix: Floats) -> float:
    """Of the matrix scaled to a unit diagonal."""
    if (np.diag(matrix) <= 0).any():
        return -math.inf
    scales = np.sqrt(np.diag(matrix))
    return float(np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0])


def is_exchangeable(alpha: float, cohort: Cohort) -> bool:
    """Whether every subject's rows can share that correlation."""
    return min(1 - alpha, 1 + (cohort.most_visits - 1) * alpha) >= LEAST_EIGENVALUE


def require_distinct_times(cohort: Cohort, structure: str) -> None:
    """Each subject's rows are in order of time here."""
    if cohort.first_tie:
        subject, time = cohort.first_tie
        raise CorrelationError(
            f"Subject {str(subject)!r} has two rows at {cohort.timescale.name} "
            f"{cohort.timescale.describe(time, time)}, which {structure} would make "
            "perfectly correlated. Use correlation='serial', which adds noise."
        )


def visit_times(cohort: Cohort) -> Floats:
    times = cohort.distinct_times(MAX_VISIT_TIMES)
    if times is None:
        raise InputError(
            f"An unstructured correlation needs a common schedule of at most {MAX_VISIT_TIMES} "
            "times. Use correlation='serial', or round the times to their planned visits."
        )
    require_distinct_times(cohort, "an unstructured correlation")
    return times
