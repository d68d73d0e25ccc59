"""A ceiling on how far t quantiles may widen the limits of a Gaussian fit.

Where two or three subjects inform a curve, the t quantile of a band is about ten, because their
spread says little of the variance. But the rest of the study says what one row's variance is, and
the curve is at least as certain as a single row would make it.
"""

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._support.types import Floats

LEAST_SUBJECTS = 10  # from which the variance of a row is known well enough


def single_row_covariance(cohort: Cohort) -> Floats | None:
    """Of the standardised terms, all taken as constant, in a study with one typical row."""
    if cohort.terms.smooths or cohort.n_subjects < LEAST_SUBJECTS:
        return None
    products = cohort.products[:-1, :-1]
    inverse, crossed = np.linalg.pinv(products[:-1, :-1], hermitian=True), products[-1, :-1]
    return max(products[-1, -1] - crossed @ inverse @ crossed, 0) * inverse
