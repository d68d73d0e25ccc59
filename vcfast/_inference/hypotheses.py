"""The result of a test, and the tests that are not the score test."""

from dataclasses import dataclass, replace

import numpy as np

from vcfast._inference.limits import t_pvalues
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.errors import InputError, listed
from vcfast._support.types import Floats
from vcfast._variance.score_test import Statistics, f_statistic

# A curve that is not linear is not zero either. So a wider null's p-value is kept within this
# factor of a narrower one's.
COHERENCE = 10
NEVER_LINEAR = "A cyclic curve can be linear only by being constant. Test null='constant'."


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a hypothesis test, as returned by :meth:`Fit.test`.

    Attributes
    ----------
    terms : tuple of str
        The terms that were tested jointly.
    null : {"zero", "constant", "linear"}
        The null hypothesis.
    statistic : float
        The F statistic whose upper tail probability is the p-value. For a step spline's own test it
        is the largest departure from the null, in standard errors.
    pvalue : float
        The p-value.
    df : float
        The numerator degrees of freedom of the F statistic, or NaN for a step spline's own test.
    df_denominator : float
        The denominator degrees of freedom, or NaN for a step spline's own test.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
    >>> result = fit.test("x1", null="constant")
    >>> result.terms, result.null, result.pvalue < 0.001
    (('x1',), 'constant', True)
    """

    terms: tuple[str, ...]
    null: str
    statistic: float
    pvalue: float
    df: float
    df_denominator: float


class NothingToTest(InputError):
    """The fitted model cannot depart from the null."""


def from_statistics(statistics: Statistics, names: tuple[str, ...], null: str) -> HypothesisTest:
    (pvalue,), df, denominator = statistics
    if df == 0:
        raise NothingToTest(f"As fitted, {listed(names)} cannot be other than {null}.")
    statistic = float(f_statistic(pvalue, df, denominator))
    return HypothesisTest(names, null, statistic, float(pvalue), df, float(denominator))


def coherent_with(test: HypothesisTest, narrower: HypothesisTest) -> HypothesisTest:
    least = narrower.pvalue / COHERENCE
    if not test.pvalue < least:
        return test
    if np.isnan(test.df):
        return replace(test, pvalue=least)
    statistic = float(f_statistic(least, test.df, test.df_denominator))
    return replace(test, statistic=statistic, pvalue=least)


def t_test(value: Floats, uncertainty: Uncertainty, names: tuple[str, ...]) -> HypothesisTest:
    """Of one constant against zero, as an F test."""
    error, freedom = uncertainty.standard_errors(), uncertainty.degrees_of_freedom()
    statistic = float((value[0] / error[0]) ** 2) if error[0] else np.inf
    pvalue = float(t_pvalues(value, error, freedom)[0])
    return HypothesisTest(names, "zero", statistic, pvalue, 1, float(freedom[0]))
