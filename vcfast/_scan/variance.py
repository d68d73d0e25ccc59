"""The variance of a marker's score along one direction.

The sandwich Σg̃²ss' holds however the subjects' variances differ, but it rests on the carriers
alone. If a rare marker's carriers happen to have no events it is next to zero, and the statistic
is huge. The pooled variance Σg̃² mean(ss') has no such fault, but is wrong if carriers vary more
than others. So the variance moves from the pooled one to the sandwich as far as that is well
determined, or differs by more than chance.
"""

from typing import NamedTuple

import numpy as np

from vcfast._scan.null_model import Moments, upper_products
from vcfast._support.types import Floats

# A sandwich with this relative standard error counts for half.
HALF_TRUSTED = 0.2
CHANCE = 2.0  # standard errors
# Clusters whose members are negatively correlated leave at least this share of the variance.
LEAST_SHARE = 0.2


class Standardized(NamedTuple):
    """The sums of markers that are scaled so that Σg̃² is one."""

    scores: Floats  # [marker][shape]
    sandwich: Floats  # [marker][product], with each subject on its own
    information: Floats  # [marker][shape]
    predictors: Floats  # [marker][predictor]
    powers: Floats  # [third, fourth and fifth][marker]
    pair_products: Floats
    pair_squares: Floats
    pair_scores: Floats


class Variances(NamedTuple):
    values: Floats  # as multiples of the pooled variance
    freedoms: Floats  # that allow for the sandwich's noise in them

    def for_chi_square(self, squares: Floats, df: int) -> Floats:
        """The divisors of some squared scores that turn their F statistics into chi-squares."""
        shares = np.maximum(squares / self.values / self.freedoms, 1e-300)
        return self.values * shares / np.log1p(shares) / (1 + (df / 2 - 1) / self.freedoms)


def relative_variance(
    moments: Moments, markers: Standardized, directions: Floats, n_subjects: int, df: int
) -> Variances:
    """Along unit vectors [marker][shape], each of which was chosen in `df` dimensions."""
    rows, columns = np.triu_indices(directions.shape[1])
    forms = upper_products(directions) * np.where(rows == columns, 1, 2)
    third, fourth, _ = markers.powers
    unevenness = np.maximum(fourth - 1 / n_subjects, 0)

    # What the clusters, the covariates and the number of visits predict needs no carriers' scores.
    trends = forms @ moments.trends.T
    predicted = np.maximum(np.vecdot(trends, markers.predictors), 0)
    expected = 1 + predicted * _beyond_chance(predicted, unevenness * np.vecdot(trends, trends))
    shared = markers.pair_products * np.vecdot(directions @ moments.within_clusters, directions)
    expected *= np.maximum(1 + shared, LEAST_SHARE)

    pairs = np.einsum("mi,mij,mj->m", directions, markers.pair_scores, directions)
    ratios = (np.vecdot(forms, markers.sandwich) + pairs) / expected
    # A large score raises the sandwich by itself, through skewness and through the effect.
    scores = np.vecdot(directions, markers.scores) / np.sqrt(expected)
    skewness = third * np.vecdot(forms @ moments.third, directions)
    effect = (unevenness + markers.pair_squares) * (np.square(scores) - 1)
    excess = ratios - (1 + skewness * scores + effect)
    kurtosis = np.vecdot(forms @ moments.fourth, forms)
    noise = unevenness * np.maximum(kurtosis - 1, 0) + 2 * markers.pair_squares
    # One carrier with an outlying score is no sign that carriers vary more.
    chance = np.sqrt(noise) + (excess > 0) * unevenness * moments.outlier / 2
    trust = 1 / (1 + noise / HALF_TRUSTED**2)
    doubt = np.square(trust) * np.maximum(noise - np.square(skewness), 0)
    is_real = _beyond_chance(excess, np.square(chance))
    # Heavy tails tie the sandwich to the score too, unless they come of the carriers' own variance.
    # This is the first term of a series, which holds only in the body.
    outlying = np.minimum(np.square(scores) - 1, df + 3 * (2 * df) ** 0.5)
    excess -= (1 - is_real) * unevenness * np.maximum(kurtosis - 3, 0) * outlying / 2
    believed = trust + (1 - trust) * is_real
    values = expected * np.maximum(1 + believed * excess, np.clip(ratios, 1e-3, 1))
    return Variances(values, 2 / np.maximum(doubt, 1e-9))


def _beyond_chance(departures: Floats, variances: Floats) -> Floats:
    """The share of a departure to believe: none within chance, and soon nearly all."""
    chance = CHANCE**2 * variances + 1e-300
    return 1 - np.square(chance / np.maximum(np.square(departures), chance))
