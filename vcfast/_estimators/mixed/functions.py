"""The functions of time of which a subject's random curve is a sum."""

from dataclasses import dataclass

import numpy as np

from vcfast._core import Correlation
from vcfast._data.cohort import Cohort
from vcfast._estimators.mixed.model import (
    MOST_FUNCTIONS,
    Mixed,
    as_correlation,
    noise_share,
    principal_axes,
)
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.knots import KnotPlacer
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats

# The functions are orthonormal over this many quantiles of the times. Those are spread a little
# toward even steps, or the waves could be of any size between scheduled visits.
QUANTILES, EVENNESS = 200, 0.2
LONG_TAIL = 3  # standard deviations of those times


@dataclass(frozen=True, eq=False)
class RandomFactors:
    """A subject's rows have the covariance noise (I + Z L L' Z'), with the functions in Z."""

    loadings: Floats  # L: [function][factor]
    noise: float


@dataclass(frozen=True, eq=False)
class RandomFunctions:
    """A constant, a line, and then ever faster waves, each orthogonal to those before it.

    The waves are a free beam's modes, which bend least and are straight at the ends. They are even
    in the knots, so they are fastest where the visits are densest.
    """

    basis: Basis
    coefficients: Floats  # [coefficient][function]
    time_spread: float  # by which the line is the time less its mean

    @classmethod
    def of(cls, cohort: Cohort, may_bend: bool) -> "RandomFunctions":
        """Over a long, thinly visited tail a random slope would grow to a variance that no row
        bears out. With `may_bend`, the line is then even in the knots too."""
        usual = (cohort.origin or cohort).without_strays
        basis = KnotPlacer(usual).following_data(MOST_FUNCTIONS)
        times = usual.spread_times((np.arange(QUANTILES) + 0.4987) / QUANTILES, EVENNESS)
        start, end = usual.time_range
        line = (start + (end - start) * basis.greville_fractions() - times.mean()) / times.std()
        even = np.linspace(0, 1, basis.size - 2)[1:-1]
        places = Basis.over((0, 1), 3, even).greville_fractions()[:, None]
        orders = np.arange(1, min(MOST_FUNCTIONS, basis.size) - 1)
        rates = (orders + 0.5) * np.pi
        waves = 2**0.5 * np.cos(rates * places + np.pi / 4)
        waves += np.exp(-rates * places) - (-1) ** orders * np.exp(rates * (places - 1))
        bends = may_bend and np.abs(line).max() > LONG_TAIL
        functions = np.column_stack([np.ones(basis.size), places if bends else line, waves])
        triangle = np.linalg.qr(basis.combine(times, functions) / QUANTILES**0.5, "r")
        functions = functions @ np.linalg.inv(triangle) * np.sign(np.diag(triangle))
        return cls(basis, functions, 1.0 if bends else float(times.std()))

    @cached_property
    def _pieces(self) -> Correlation:
        return as_correlation(self.basis, self.coefficients, 1)

    @cached_property
    def _triangles(self) -> tuple[Floats, Floats]:
        triangle = np.asarray(np.linalg.qr(self.coefficients, "r"))
        return triangle, np.linalg.inv(triangle)

    def _combined(self, loadings: Floats, noise: float) -> Correlation:
        padded, pieces = np.zeros((MOST_FUNCTIONS, MOST_FUNCTIONS)), self._pieces
        padded[: len(loadings), : loadings.shape[1]] = loadings
        polynomials = np.asarray(pieces.polynomials) @ padded
        return pieces._replace(noise=noise, polynomials=polynomials, rank=loadings.shape[1])

    def first(self, size: int) -> Correlation:
        """In the kernels' terms."""
        return self._combined(np.eye(size), 1)

    def factors(self, relative: Floats) -> RandomFactors:
        size = len(relative)
        triangle, inverse = (matrix[:size, :size] for matrix in self._triangles)
        loadings = inverse @ principal_axes(triangle, relative)
        return RandomFactors(loadings, noise_share(self.coefficients[:, :size] @ loadings))

    def correlation(self, factors: RandomFactors) -> Correlation:
        if len(factors.loadings) == 1 or not factors.loadings.size:
            return Correlation(noise=factors.noise, intercept=1 - factors.noise)
        return self._combined(factors.loadings * factors.noise**0.5, factors.noise)

    def at(self, times: Floats, size: int) -> Floats:
        return self.basis.combine(times, self.coefficients[:, :size])

    def _scales(self, size: int) -> Floats:
        return np.where(np.arange(size) == 1, self.time_spread, 1)

    def model(self, relative: Floats, noise: float, cohort: Cohort) -> Mixed:
        """In the caller's units, from the standardised noise and the covariance relative to it."""
        scales = self._scales(size := len(relative))
        noise /= cohort.units.response_scale**2
        return Mixed(
            covariance=noise * (relative + relative.T) / 2 / np.outer(scales, scales),
            noise=noise,
            knots=cohort.timescale.decode(np.unique(self.basis.knots)),
            functions=self.coefficients[:, :size] * scales,
        )

    def relative(self, model: Mixed) -> Floats:
        """The inverse of `model`."""
        scales = self._scales(len(model.covariance))
        return np.outer(scales, scales) * np.array(model.covariance) / model.noise
