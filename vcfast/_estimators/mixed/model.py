"""The covariance of a mixed model, as callers see it."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from vcfast._core import Correlation
from vcfast._data.cohort import Cohort
from vcfast._estimators.gee.correlation import WorkingCorrelation
from vcfast._estimators.spline.basis import Basis
from vcfast._support.errors import CorrelationError, InputError, is_real, whole_number
from vcfast._support.types import Floats

MOST_FUNCTIONS = 8
# A direction of the random curve with this share of the noise's variance changes no result.
NEGLIGIBLE = 1e-8


@dataclass(frozen=True, repr=False)
class Mixed(WorkingCorrelation):
    """A mixed model, in which each subject has a smooth random curve and each row has noise.

    The random curve is a sum of a few functions of time with normal coefficients: a constant, a
    line, and then ever faster waves. ``correlation="mixed"`` is the same as ``Mixed()``.

    Parameters
    ----------
    size : int, optional
        The number of functions, up to 8. One gives a random intercept, and two a random intercept
        and slope. By default it is chosen from the data, up to 6.
    covariance : square array, optional
        The covariance of the coefficients, if it is known. By default it is estimated.
    noise : float, optional
        The variance of the noise, to go with `covariance`.
    knots : sequence of times, optional
        The knots of the functions, both ends included. A fit fills this in.
    functions : array, optional
        The cubic B-spline coefficients of the functions, one column each. A fit fills this in,
        with 1, the time less a central time, and waves with a mean square of one. (If the size is
        chosen and the times have a long, thin tail, the line flattens along it.) Without it the
        functions are 1 and the time itself.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("y ~ x1 + x2 + x3", data, subject="id", time="t", correlation=vc.Mixed(2))
    >>> fit.correlation.size, round(fit.correlation.noise, 1)
    (2, 1.1)
    """

    size: int | None = None
    _: KW_ONLY
    covariance: Any = None
    noise: float | None = None
    knots: Any = None
    functions: Any = None

    _name = "mixed"

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", whole_number("size", self.size, 1, MOST_FUNCTIONS))
        if (self.covariance is None) != (self.noise is None):
            raise InputError("Give Mixed both its covariance and its noise, or neither.")
        if self.covariance is not None:
            self._check_covariance()
            self._check_functions()
        elif self.knots is not None or self.functions is not None:
            raise InputError("The knots and functions of Mixed go with a known covariance.")

    def _check_covariance(self) -> None:
        matrix = self._frozen("covariance")
        size = self.size or whole_number("size", len(matrix), 1, MOST_FUNCTIONS)
        if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T, atol=0):
            raise InputError(f"The covariance of Mixed must be symmetric, with {size} rows.")
        scales = np.sqrt(np.abs(np.diag(matrix))) + (np.diag(matrix) == 0)
        if np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0] < -1e-8:
            raise CorrelationError("The covariance of Mixed is not positive semidefinite.")
        if not (self.noise and is_real(self.noise) and 0 < self.noise < math.inf):
            raise InputError(f"noise must be a positive number, not {self.noise!r}.")
        object.__setattr__(self, "size", size)

    def _check_functions(self) -> None:
        if self.knots is None and self.functions is None and len(self.covariance) <= 2:
            return
        if self.knots is None or self.functions is None or np.ndim(self.knots) != 1:
            raise InputError("Beyond an intercept and a slope, Mixed needs knots and functions.")
        object.__setattr__(self, "knots", tuple(self.knots))
        if self._frozen("functions").shape != (shape := (len(self.knots) + 2, self.size)):
            raise InputError(f"The functions of Mixed must have the shape {shape}.")

    def _frozen(self, name: str) -> Floats:
        """Check an array, and keep it as tuples, which compare and cannot be edited."""
        try:
            array = np.array(getattr(self, name), dtype=np.float64, ndmin=2)
        except (TypeError, ValueError):
            array = np.array([np.nan])
        if array.ndim != 2 or not np.isfinite(array).all():
            raise InputError(f"The {name} of Mixed must be a matrix of finite numbers.")
        object.__setattr__(self, name, tuple(map(tuple, array.tolist())))
        return array

    @property
    def _is_known(self) -> bool:
        return self.covariance is not None

    def _spline(self, cohort: Cohort) -> tuple[Basis, Floats]:
        """The basis on a cohort's scale of time, and the functions as [coefficient][function]."""
        if self.knots is None:
            line = np.column_stack([np.ones(2), cohort.time_range])
            return Basis.over(cohort.time_range, 1), line[:, : self.size]
        knots = cohort.timescale.encode(list(self.knots))
        if len(knots) < 2 or not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
            raise InputError("The knots of Mixed must be two or more increasing times.")
        return Basis.over((knots[0], knots[-1]), 3, knots[1:-1]), np.array(self.functions)

    def _factors(self, cohort: Cohort) -> tuple[Basis, Floats]:
        """The random curve as splines with independent coefficients of variance one, in units of
        the noise."""
        basis, functions = self._spline(cohort)
        orthonormal, triangle = np.linalg.qr(functions)
        return basis, orthonormal @ principal_axes(triangle, np.array(self.covariance) / self.noise)

    def _for_rows(self, cohort: Cohort) -> Correlation:
        basis, loadings = self._factors(cohort)
        noise = noise_share(loadings)
        if not np.ptp(loadings, axis=0).any() or self.size == 1:
            return Correlation(noise=noise, intercept=1 - noise)
        return as_correlation(basis, loadings * noise**0.5, noise)

    def _describe(self) -> str:
        parts = {1: "intercept", 2: "intercept and trend", None: "curve"}
        return f"mixed (random {parts.get(self.size, f'curve on {self.size} functions')})"

    def __repr__(self) -> str:
        if not self._is_known:
            return f"Mixed(size={self.size})"
        return f"<Mixed: size {self.size}, noise {self.noise:.4g}>"


def principal_axes(triangle: Floats, relative: Floats) -> Floats:
    """A root of the covariance relative to the noise, without its negligible directions. It is for
    the orthonormal functions that the `triangle` turns into the model's."""
    values, vectors = np.linalg.eigh(triangle @ relative @ triangle.T)
    kept = values > NEGLIGIBLE
    return vectors[:, kept] * np.sqrt(values[kept])


def noise_share(loadings: Floats) -> float:
    """Of a typical row's variance, for a random curve with these [coefficient][factor]."""
    return 1 / (1 + float(np.vdot(loadings, loadings)) / len(loadings))


def as_correlation(basis: Basis, loadings: Floats, noise: float) -> Correlation:
    """The kernels take splines as polynomial pieces, with a tangent beyond each end."""
    edges, rank = np.unique(basis.knots), loadings.shape[1]
    pieces = np.zeros((len(edges) + 1, 4, MOST_FUNCTIONS))
    for power in range(basis.degree + 1):
        pieces[1:, power, :rank] = basis.combine(edges, loadings, power) / math.factorial(power)
    pieces[0, :2], pieces[-1, 2:] = pieces[1, :2], 0
    return Correlation(noise, times=edges, polynomials=pieces, rank=rank)
