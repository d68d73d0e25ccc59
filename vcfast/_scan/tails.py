"""The null distribution of a marker's scores, which is far from normal if few subjects carry it.

It is that of Σg̃ᵢsᵢ with each sᵢ drawn from the subjects' scores. In its body a multivariate t
distribution with the right kurtosis serves. In its tail the saddlepoint approximation does, with
Skovgaard's (2001) correction, which for one shape is Barndorff-Nielsen's r*.
"""

import numpy as np

from vcfast._scan.null_model import upper_products
from vcfast._scan.variance import Variances
from vcfast._support.types import Floats

# The tail starts where the t distribution, or else the chi-square, gives these.
TAIL, CHI_SQUARE_TAIL = 2e-3, 1e-4
# The saddlepoint is not sought where Edgeworth's series puts the chi-square's error below this.
TOLERATED_ERROR = 0.05
# By that series, this much of one shape's skewness undoes its kurtosis at the median.
SKEW_AT_MEDIAN = 0.28
# Less excess kurtosis than this is as good as none.
LEAST_KURTOSIS = 1e-6
# A normal part with this variance keeps the saddlepoint finite at the edge of the support.
NORMAL_PART = 1e-3
MOST_STEPS = 60
SETTLED = 1e-5  # what is left to gain in the log likelihood ratio
# At the edge of the support the correction, as a log of the p-value, would grow without bound.
GREATEST_CORRECTION = 2.0
WORKING_DOUBLES = 2**18


class Tails:
    """For scores [subject][shape] with a mean of zero and the identity as their covariance.

    `freedom` is the number of subjects less the covariates.
    """

    def __init__(self, scores: Floats, freedom: int) -> None:
        self._scores, self._freedom = np.ascontiguousarray(scores.T), freedom
        size, df = scores.shape
        lengths = np.vecdot(scores, scores)
        self._kurtosis = float(np.mean(np.square(lengths))) - df * (df + 2)
        cubes = np.array([(self._scores * one) @ scores / size for one in self._scores])
        self._skewness = 3 * np.square(lengths @ scores / size).sum() + 2 * np.square(cubes).sum()

    def pvalues(self, points: Floats, variances: Variances, powers: Floats) -> Floats:
        """Of the scores [marker][shape] of markers with Σg̃² = 1, which have these sums of
        third, fourth and fifth powers."""
        from scipy.special import fdtrc

        (df, size), (third, fourth, _) = self._scores.shape, powers
        squares = np.vecdot(points, points)
        divisors = variances.for_chi_square(squares, df)
        # Bartlett's transformation allows for the covariance having been estimated.
        shares = np.minimum(squares / self._freedom, 1 - 1e-12)
        statistics = -(self._freedom - df / 2 - 1) * np.log1p(-shares) / divisors
        kurtosis = (fourth - 3 / size) * self._kurtosis
        skewness = np.square(third) * self._skewness
        in_body = np.maximum(kurtosis - (df == 1) * SKEW_AT_MEDIAN * skewness, LEAST_KURTOSIS)
        t_freedoms = 4 + 2 * df * (df + 2) / in_body
        pvalues = fdtrc(df, t_freedoms, statistics / df * t_freedoms / (t_freedoms - 2))

        errors = np.abs(kurtosis) + skewness * statistics / (3 * df + 12)
        errors *= np.square(statistics) / (8 * df * (df + 2))
        is_far = (pvalues < TAIL) | (statistics > _chi_square_quantile(df))
        if len(tail := np.flatnonzero(is_far & (errors > TOLERATED_ERROR))):
            scaled = points[tail] / np.sqrt(divisors[tail])[:, None]
            marker = marker_values(powers[:, tail])
            found = saddlepoint_pvalues(self._scores, scaled, *marker)
            if df == 1:  # that doubled one tail, and the other may be far thinner
                found = (found + saddlepoint_pvalues(self._scores, -scaled, *marker)) / 2
            # Nothing is less likely than that the carriers have the most extreme scores.
            pvalues[tail] = np.maximum(found, float(size) ** (-1 / fourth[tail]))
        return pvalues


def _chi_square_quantile(df: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(df, CHI_SQUARE_TAIL))


def marker_values(powers: Floats) -> tuple[Floats, Floats]:
    """Two values that stand for each marker's, and how many subjects have each.

    They are Gauss's rule for the distribution that weights each g̃ by its square, so they have
    the marker's sums of powers from the second to the fifth.
    """
    mean, second, third = powers
    spread = np.sqrt(np.maximum(second - mean**2, 1e-8 * second))
    half_skew = np.clip((third - 3 * mean * second + 2 * mean**3) / spread**3 / 2, -1e3, 1e3)
    nodes = half_skew[:, None] + np.hypot(1, half_skew)[:, None] * [-1, 1]
    values = mean[:, None] + spread[:, None] * nodes
    values = np.copysign(np.maximum(np.abs(values), 1e-2 * np.sqrt(second)[:, None]), values)
    return values, 1 / (1 + np.square(nodes)) / np.square(values)


def saddlepoint_pvalues(scores: Floats, points: Floats, values: Floats, counts: Floats) -> Floats:
    """Of sums [marker][shape] in which `counts` of the scores [shape][subject] are multiplied by
    each of the `values`."""
    from scipy.special import chdtrc

    df, size = scores.shape
    moments = np.vstack([np.ones(size), scores, upper_products(scores.T).T]).T / size
    step, found = max(1, WORKING_DOUBLES // size), []
    for first in range(0, len(points), step):
        part = slice(first, first + step)
        found.append(_saddlepoints(scores, moments, points[part], values[part], counts[part]))
    tilts, ratios, curvatures = map(np.concatenate, zip(*found, strict=True))
    ratios = np.maximum(ratios, 1e-6)
    corrections = (
        df / 2 * np.log(np.vecdot(points, points) / ratios)
        + np.log(ratios / np.maximum(np.vecdot(tilts, points), 1e-6))
        - np.linalg.slogdet(curvatures)[1] / 2
    )
    corrections = np.clip(corrections, -ratios / 2, np.minimum(GREATEST_CORRECTION, ratios))
    return np.asarray(chdtrc(df, np.square(ratios - corrections) / ratios))


def _saddlepoints(
    scores: Floats, moments: Floats, points: Floats, values: Floats, counts: Floats
) -> tuple[Floats, Floats, Floats]:
    """The tilts t that maximise t'u - K(t), twice that maximum, and K''(t), by damped Newton."""
    count, df = points.shape
    tilts, gains = np.zeros_like(points), np.zeros(count)
    curvatures = np.tile(np.eye(df), (count, 1, 1))
    # The generating function grows exponentially, so the first step must not go too far.
    reach = np.abs(points @ scores).max(axis=1) * np.abs(values).max(axis=1)
    steps, active = points * (np.log1p(reach / 3) / (reach / 3))[:, None], np.arange(count)
    for _ in range(MOST_STEPS):
        tried = tilts[active] + steps[active]
        cumulants, means, covariances = _tilted(
            scores, moments, tried, values[active], counts[active]
        )
        reached = np.vecdot(tried, points[active]) - cumulants
        rose = reached >= gains[active] - 1e-9
        moved, slopes = active[rose], (points[active] - means)[rose]
        tilts[moved], gains[moved] = tried[rose], reached[rose]
        curvatures[moved] = covariances[rose]
        steps[active[~rose]] /= 3
        steps[moved] = np.linalg.solve(curvatures[moved], slopes[..., None])[..., 0]
        goes_on = ~rose
        goes_on[rose] = np.vecdot(steps[moved], slopes) > 2 * SETTLED
        if not len(active := active[goes_on]):
            break
    return tilts, 2 * gains, curvatures


def _tilted(
    scores: Floats, moments: Floats, tilts: Floats, values: Floats, counts: Floats
) -> tuple[Floats, Floats, Floats]:
    """The cumulant generating function K, and its first two derivatives."""
    count, df = tilts.shape
    exponents = (values[..., None] * tilts[:, None]).reshape(-1, df) @ scores
    greatest = exponents.max(axis=1)
    exponents -= greatest[:, None]
    sums = (np.exp(exponents, out=exponents) @ moments).reshape(count, values.shape[1], -1)
    logs = np.log(sums[..., 0]) + greatest.reshape(count, -1)
    means, products = np.split(sums[..., 1:] / sums[..., :1], [df], axis=2)
    rows, columns = np.triu_indices(df)
    covariances = np.empty((*values.shape, df, df))
    covariances[..., rows, columns] = covariances[..., columns, rows] = products
    covariances -= means[..., None] * means[..., None, :]
    return (
        np.vecdot(counts, logs) + NORMAL_PART * np.vecdot(tilts, tilts) / 2,
        np.einsum("mv,mvi->mi", counts * values, means) + NORMAL_PART * tilts,
        np.einsum("mv,mvij->mij", counts * values**2, covariances) + NORMAL_PART * np.eye(df),
    )
