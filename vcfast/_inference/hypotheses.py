"""Tests that curves are zero, constant or linear.

A Wald test on everything that a flexible fit estimates would have little power, and one on the
selected fit would inherit the selection. So the curves are first projected on a small fixed set of
smooth shapes from which the null's own shapes have been removed. The reference is Hotelling's,
with an effective number of subjects from their influences.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._errors import IdentificationError, InputError, listed
from vcfast._estimator import Estimate, Influences, Probe
from vcfast._inference.bands import extreme_value_tail
from vcfast._input.cohort import Cohort
from vcfast._limits import MAX_BAND_POINTS
from vcfast._types import Floats, Indices

NULLS = ("zero", "constant", "linear")
GRID_POINTS = 40
CORRIDOR_POINTS = 401
SHAPES = 6
SUBJECTS_PER_SHAPE = 4
LEAST_VARIANCE = 1e-7


@dataclass(frozen=True)
class HypothesisTest:
    """The result of :meth:`Fit.test`.

    Attributes
    ----------
    terms : tuple of str
        What was tested, jointly.
    null : str
        ``"zero"``, ``"constant"`` or ``"linear"``.
    statistic, pvalue : float
        An F statistic and its upper tail probability. For a step spline the statistic is the
        largest departure from the null, in standard errors.
    df, df_denominator : float
        The F statistic's degrees of freedom, or NaN for a step spline.
    """

    terms: tuple[str, ...]
    null: str
    statistic: float
    pvalue: float
    df: float
    df_denominator: float


class NothingToTest(InputError):
    """The fitted model cannot depart from the null."""


class Projections(NamedTuple):
    """Some curves projected on the shapes, in one fit or in several."""

    values: Floats  # [fit][curve][shape]
    covariance: Floats  # [fit][curve and shape][curve and shape]
    # For some fits and [fit][curve and shape][direction], as in `Influences.concentration`.
    concentration: Callable[[Indices, Floats], Floats]
    times: Floats


class Statistics(NamedTuple):
    """For each fit. `df` is NaN where the fit is perfect, and zero where it is the null."""

    statistic: Floats
    df: Floats
    denominator: Floats

    def pvalues(self) -> Floats:
        from scipy.special import fdtrc

        usable = (self.df > 0) & (self.denominator >= 1)
        return np.where(usable, fdtrc(self.df, self.denominator, self.statistic), np.nan)

    def test(self, fit: int, names: tuple[str, ...], null: str) -> HypothesisTest:
        statistic, df, denominator = (float(column[fit]) for column in self)
        if np.isnan(df):
            raise IdentificationError(
                "The fit is perfect, so there is no variation to test against."
            )
        if df == 0:
            raise NothingToTest(f"As fitted, {listed(names)} cannot be other than {null}.")
        if denominator < 1:
            raise IdentificationError(f"Too few subjects inform {listed(names)} for a joint test.")
        pvalue = float(self.pvalues()[fit])
        return HypothesisTest(names, null, statistic, pvalue, int(df), denominator)


def blend(jackknife: Floats, sandwich: Floats) -> Floats:
    """The jackknife overshoots by about as much as the sandwich falls short."""
    return (jackknife + sandwich) / 2


def hotelling(projections: Projections, null: str, n_subjects: int) -> Statistics:
    """Each fit uses the most shapes for which it has enough subjects."""
    values, covariance, concentration, times = projections
    n_fits, n_curves, n_shapes = values.shape
    variances = np.einsum("fii->fi", covariance).reshape(values.shape).sum(axis=2) / len(times)
    results, first = Statistics(*np.zeros((3, n_fits))), NULLS.index(null)
    results.df[~(variances > 0).all(axis=1)] = np.nan
    fits = np.flatnonzero(results.df == 0)
    for end in range(n_shapes, first, -1):
        used = (n_shapes * np.arange(n_curves)[:, None] + np.arange(first, end)).ravel()
        scales = np.repeat(np.sqrt(variances[fits]), end - first, axis=1)
        scaled = covariance[np.ix_(fits, used, used)] / (scales[:, None] * scales[..., None])
        spreads, directions = np.linalg.eigh(scaled)
        kept = spreads > LEAST_VARIANCE
        results.df[fits] = kept.sum(axis=1)
        whitening = np.zeros((len(fits), n_curves * n_shapes, len(used)))
        roots = np.sqrt(np.where(kept, spreads, np.inf))
        whitening[:, used] = directions / (scales[..., None] * roots[:, None])

        fits, whitening = fits[kept.any(axis=1)], whitening[kept.any(axis=1)]
        df = results.df[fits]
        freedom = np.minimum((df + 2) / (df * concentration(fits, whitening)), n_subjects - 1)
        squares = np.square(values[fits].reshape(len(fits), 1, values[0].size) @ whitening)
        results.denominator[fits] = freedom - df + 1
        results.statistic[fits] = squares.sum(axis=(1, 2)) * (freedom - df + 1) / (freedom * df)
        fits = fits[freedom < SUBJECTS_PER_SHAPE * df]
        if len(fits) == 0:
            break
    return results


def project(estimate: Estimate, weights: Floats, offsets: Floats, times: Floats) -> Projections:
    """The combinations `weights` of the standardised terms, plus `offsets`, at those of the times
    where they are defined."""
    probe = Probe(weights, times)
    jackknife = estimate.covariance(probe, "jackknife")
    if np.isnan(jackknife).any():
        times = times[~np.isnan(np.diag(jackknife).reshape(len(weights), -1)).any(axis=0)]
        if len(times) < 2:
            raise IdentificationError(
                "The curves are undefined at nearly all times, so none is tested."
            )
        probe = Probe(weights, times)
        jackknife = estimate.covariance(probe, "jackknife")
    values = estimate.values(probe) + np.repeat(offsets, len(times))
    covariance = blend(jackknife, estimate.covariance(probe, "sandwich"))
    influences = estimate.influences(probe)
    projection = np.kron(np.eye(len(weights)), shapes(times)).astype(np.float64)
    return Projections(
        (values @ projection).reshape(1, len(weights), -1),
        (projection.T @ covariance @ projection)[None],
        partial(_concentration, influences, projection),
        times,
    )


def _concentration(
    influences: Influences, projection: Floats, fits: Indices, whitening: Floats
) -> Floats:
    return influences.concentration(projection @ whitening)


def corridor_test(
    n_bins: int,
    estimate: Estimate,
    cohort: Cohort,
    weights: Floats,
    offsets: Floats,
    names: tuple[str, ...],
    null: str,
) -> HypothesisTest:
    """One less the level at which the extreme-value band first holds the null's least-squares
    curve (Gu, Wang, Härdle and Yang 2014, section 6). Several curves share it by Bonferroni."""
    times = np.linspace(*cohort.time_range, CORRIDOR_POINTS)
    probe, allowed = Probe(weights, times), shapes(times)[:, : NULLS.index(null)]
    values = estimate.values(probe).reshape(len(weights), -1) + offsets[:, None]
    errors = np.sqrt(estimate.variance(probe, "plugin")).reshape(values.shape)
    if not errors.all():
        raise IdentificationError("The fit is perfect, so there is no variation to test against.")
    largest = float((np.abs(values - values @ allowed @ allowed.T) / errors).max())
    pvalue = min(len(weights) * extreme_value_tail(n_bins, largest), 1.0)
    return HypothesisTest(names, null, largest, pvalue, np.nan, np.nan)


def grid_for_tests(cohort: Cohort, n_curves: int) -> Floats:
    """Times that are dense where the data are."""
    count = min(GRID_POINTS, MAX_BAND_POINTS // n_curves)
    distinct = cohort.distinct_times(count)
    if distinct is not None:
        return distinct
    return cohort.spread_times(np.arange(0.5, count) / count, evenness=0.1)


def shapes(times: Floats) -> Floats:
    """Orthonormal columns for a constant, a line and then slow cosines."""
    ranks = (np.arange(len(times)) + 0.5) / len(times)
    line = (times - times[0]) / (times[-1] - times[0] or 1)
    columns = [np.ones(len(times)), line, *(np.cos(k * np.pi * ranks) for k in range(2, SHAPES))]
    return np.linalg.qr(np.column_stack(columns))[0]
