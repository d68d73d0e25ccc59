"""Working correlations fitted by normal likelihood, which never leaves the positive definite."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from vcfast._core import Column, Correlation, kernels
from vcfast._data.cohort import Cohort
from vcfast._estimators.gee.correlation import Exchangeable, Serial
from vcfast._estimators.gee.residuals import (
    fastest_decay,
    find_dispersion,
    first_subjects,
    sum_squares,
)
from vcfast._support.blas import serial_blas
from vcfast._support.types import Floats

# An estimate keeps this share of noise, and so stays invertible.
LEAST_NOISE = 1e-3
# It is fitted to about this many rows at most, which pin down three parameters well enough.
MOST_ROWS = 100_000
# Of the differences, relative to a parameter or to one.
DIFFERENCE_STEP = 6e-6


class Likelihood:
    """Of a sample of the residuals, each divided by any `spread` at its time."""

    def __init__(self, residuals: Cohort, spread: Callable[[Floats], Floats] | None = None) -> None:
        self._residuals = residuals
        self._dispersion = find_dispersion(residuals, residuals.reduce(sum_squares))
        count = max(residuals.n_subjects * MOST_ROWS // residuals.n_rows, 100)
        rows = first_subjects(residuals, count)
        if rows.weight.values is not None:
            rows = rows._replace(weight=Column(rows.weight.values / rows.weight.values.mean()))
        if spread is not None:
            values, times = np.asarray(rows.columns[0].values), np.asarray(rows.time.values)
            rows = rows._replace(columns=(Column(values / spread(times)),))
        self._rows = rows

    def exchangeable(self) -> Exchangeable:
        """The best that is not negative, since a negative one may not suit a longer subject."""
        noise = self._best_positive(
            lambda noise: Correlation(noise=noise, intercept=1 - noise), LEAST_NOISE, 1
        )
        return Exchangeable(1 - noise)

    def ar1_decay(self, slowest: float) -> float:
        return self._best_positive(
            lambda decay: Correlation(serial=1, decay=decay),
            slowest,
            fastest_decay(self._residuals),
        )

    def serial(self, previous: Serial | None) -> Serial:
        from scipy.optimize import minimize

        span = np.ptp(self._residuals.time_range)

        def correlation(point: Floats) -> Correlation:
            """From the log noise, the intercept's part of the rest, and the log decay."""
            noise, part = math.exp(point[0]), float(point[1])
            return Correlation(
                noise, (1 - noise) * part, (1 - noise) * (1 - part), math.exp(point[2]) / span
            )

        def misfit(point: Floats) -> tuple[float, Floats]:
            """With its gradient, by differences within the bounds."""
            steps = np.diag(DIFFERENCE_STEP * np.maximum(np.abs(point), 1))
            above, below = (point + steps).clip(*bounds.T), (point - steps).clip(*bounds.T)
            values = self._misfits(map(correlation, [point, *above, *below]))
            return values[0], (values[1:4] - values[4:]) / np.diag(above - below)

        bounds = np.array(
            [
                [math.log(LEAST_NOISE), 0],
                [0, 1],
                np.log([0.1, fastest_decay(self._residuals) * span]),
            ]
        )
        if previous is None:
            starts = np.array(
                [[-1, 0.4, decay] for decay in np.linspace(bounds[2, 0], bounds[2, 1], 8)]
            )
            start = starts[np.argmin(self._misfits(map(correlation, starts)))]
        else:
            shared = previous.intercept + previous.serial
            noise, part = (
                previous.noise / (previous.noise + shared),
                previous.intercept / (shared or 1),
            )
            start = np.array([math.log(noise), part, math.log(previous.decay * span)])
        descend: Callable[..., Any] = serial_blas(minimize)
        options = {"ftol": 1e-14, "gtol": 1e-7}
        best = descend(
            misfit,
            start.clip(*bounds.T),
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=options,
        )
        noise, intercept, share, decay, *_ = correlation(best.x)
        variance = float(self._means([correlation(best.x)])[0, 1])
        variance /= self._residuals.units.response_scale**2
        return Serial(
            noise=variance * noise,
            intercept=variance * intercept,
            serial=variance * share,
            decay=float(decay),
        )

    def _means(self, correlations: Iterable[Correlation]) -> Floats:
        """For each, of the log variances of the innovations and of their standardised squares."""
        models = np.array([correlation[:4] for correlation in correlations], np.float64)
        sums = kernels.sum_innovations(self._rows, models, self._residuals.threads)
        return sums / float(self._rows.starts[-1])

    def _misfits(self, correlations: Iterable[Correlation]) -> Floats:
        """Infinite for any that is singular."""
        log_variances, variances = self._means(correlations).T
        with np.errstate(all="ignore"):
            misfits = np.log(variances / self._dispersion) + log_variances
        return np.where(np.isfinite(misfits), misfits, np.inf)

    def _best_positive(
        self, model: Callable[[float], Correlation], low: float, high: float
    ) -> float:
        """The best value of a model's one parameter, sought on a logarithmic scale."""
        from scipy.optimize import minimize_scalar

        def misfit(logarithm: float) -> float:
            return float(self._misfits([model(math.exp(logarithm))])[0])

        # The likelihood is flat where no correlation is left, so a scan comes first.
        grid = np.linspace(math.log(low), math.log(high), 20)
        best = int(np.argmin(self._misfits(map(model, np.exp(grid)))))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return math.exp(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-9}).x)
