"""Tests that curves are zero, constant or linear.

A Wald test on everything that a flexible fit estimates would have little power, and one on the
selected fit would inherit the selection. So the curves are first projected on a small fixed set of
smooth shapes from which the null's own shapes have been removed. The reference is Hotelling's,
with an effective number of subjects from their influences.
"""

from dataclasses import dataclass

import numpy as np

from vcfast._errors import IdentificationError, InputError, listed
from vcfast._estimator import Estimate, Probe
from vcfast._inference.limits import two_sided_pvalues
from vcfast._inference.spread import Spread
from vcfast._input.cohort import Cohort
from vcfast._limits import MAX_BAND_POINTS
from vcfast._types import Floats

NULLS = ("zero", "constant", "linear")
GRID_POINTS = 40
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
        An F statistic and its upper tail probability.
    df, df_denominator : float
        The statistic's degrees of freedom.
    """

    terms: tuple[str, ...]
    null: str
    statistic: float
    pvalue: float
    df: float
    df_denominator: float


class NothingToTest(InputError):
    """The fitted model cannot depart from the null."""


def wald_test(
    estimate: Estimate,
    cohort: Cohort,
    weights: Floats,
    offsets: Floats,
    names: tuple[str, ...],
    null: str,
) -> HypothesisTest:
    """Test the combinations `weights` of the standardised terms, plus `offsets`."""
    from scipy.special import fdtrc

    cohort.verify()
    only_constants = not weights[:, cohort.terms.functions].any()
    if only_constants and null == "zero" and len(weights) == 1:
        return _constant_test(estimate, cohort, weights, offsets, names)
    times = cohort.middle_time if only_constants else _grid(cohort, len(weights))
    probe = Probe(weights, times)
    jackknife = estimate.covariance(probe, "jackknife")
    if np.isnan(jackknife).any():
        times = times[~np.isnan(np.diag(jackknife).reshape(len(weights), -1)).any(axis=0)]
        if len(times) < 2 - only_constants:
            raise IdentificationError(
                "The curves are undefined at nearly all times, so none is tested."
            )
        probe = Probe(weights, times)
        jackknife = estimate.covariance(probe, "jackknife")
    values = estimate.values(probe) + np.repeat(offsets, len(times))
    # The jackknife overshoots by about as much as the sandwich falls short.
    covariance = (jackknife + estimate.covariance(probe, "sandwich")) / 2
    changes, counts = estimate.influences(probe)
    scales = np.sqrt(np.diag(covariance).reshape(len(weights), -1).mean(axis=1))
    if not scales.all():
        raise IdentificationError("The fit is perfect, so there is no variation to test against.")

    for n_shapes in range(SHAPES, NULLS.index(null), -1):
        projection = np.kron(np.diag(1 / scales), _shapes(times, n_shapes, null))
        variances, directions = np.linalg.eigh(projection.T @ covariance @ projection)
        kept = variances > LEAST_VARIANCE
        if not kept.any():
            raise NothingToTest(f"As fitted, {listed(names)} cannot be other than {null}.")
        whitening = projection @ (directions[:, kept] / np.sqrt(variances[kept]))
        df = int(kept.sum())
        shares = np.square(changes @ whitening).sum(axis=1)
        shares *= df / (counts @ shares)
        freedom = min(df * (df + 2) / (counts @ shares**2), cohort.n_subjects - 1)
        if freedom >= SUBJECTS_PER_SHAPE * df:
            break
    denominator = float(freedom - df + 1)
    if denominator < 1:
        raise IdentificationError(f"Too few subjects inform {listed(names)} for a joint test.")
    statistic = float(np.square(values @ whitening).sum() * denominator / (freedom * df))
    return HypothesisTest(
        names, null, statistic, float(fdtrc(df, denominator, statistic)), df, denominator
    )


def _constant_test(
    estimate: Estimate, cohort: Cohort, weights: Floats, offsets: Floats, names: tuple[str, ...]
) -> HypothesisTest:
    """The t test of one constant against zero, as an F test."""
    probe = Probe(weights, cohort.middle_time)
    spread = Spread(estimate, cohort, probe, None)
    value, error = estimate.values(probe) + offsets, spread.standard_errors()
    pvalue, freedom = two_sided_pvalues(value, error, spread)[0], spread.degrees_of_freedom()[0]
    statistic = float((value[0] / error[0]) ** 2) if error[0] else np.inf
    return HypothesisTest(names, "zero", statistic, float(pvalue), 1, float(freedom))


def _grid(cohort: Cohort, n_curves: int) -> Floats:
    """Times that are dense where the data are."""
    count = min(GRID_POINTS, MAX_BAND_POINTS // n_curves)
    distinct = cohort.distinct_times(count)
    if distinct is not None:
        return distinct
    return cohort.spread_times(np.arange(0.5, count) / count, evenness=0.1)


def _shapes(times: Floats, count: int, null: str) -> Floats:
    """Orthonormal columns for a line and then slow cosines, less those that the null allows."""
    ranks = (np.arange(len(times)) + 0.5) / len(times)
    line = (times - times[0]) / (times[-1] - times[0] or 1)
    columns = [np.ones(len(times)), line, *(np.cos(k * np.pi * ranks) for k in range(2, count))]
    return np.linalg.qr(np.column_stack(columns[:count]))[0][:, NULLS.index(null) :]
