"""Which subjects hold a large share of the information on some terms, whatever their responses.

Shares are those of the model in which every term is constant, so they cost no fit.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._support.types import Floats, Indices, Mask
from vcfast._variance.representatives import MOST_UNSAMPLED

# In a large study, a subject with under this share of a term changes no test. The odd figure
# keeps a level with a round number of subjects off the boundary.
NEGLIGIBLE_SHARE = 0.00093
# Without a subject of this share, the design gives every term at least ten degrees of freedom.
DOMINANT_SHARE = 0.087
BLOCK_ROWS = 4096


class Influential(NamedTuple):
    """Picks the subjects whose share of some terms' information exceeds `least`."""

    loadings: Floats  # [term][direction]: a row's share is its weight times |x'loadings|²
    least: float

    @classmethod
    def of(cls, cohort: Cohort, terms: list[int], least: float | None = None) -> "Influential":
        """By default every subject of a small study, and those who are not negligible otherwise."""
        if least is None:
            least = -np.inf if cohort.n_subjects <= MOST_UNSAMPLED else NEGLIGIBLE_SHARE
        in_time = ~np.array(cohort.terms.smooth)
        inverse = cohort.remembered("inverse products", partial(_inverse_products, cohort, in_time))
        # A smooth is informed by all the rows, as the intercept is.
        weights = np.where(in_time[terms, None], cohort.units.mixing[terms], cohort.units.intercept)
        solved = inverse @ weights.T
        loadings = solved / np.sqrt(np.einsum("ij,ji->i", weights, solved))
        return cls(loadings, least)

    def among(self, batch: Batch) -> Indices:
        return np.arange(batch.n_subjects) if self.least < 0 else self.shares(batch)[0]

    def shares(self, batch: Batch) -> tuple[Indices, Floats]:
        """The subjects, and their shares as [subject][term]."""
        batch = batch.origin or batch
        rows, bound = batch.rows, np.square(np.abs(self.loadings).sum(axis=0)).max()
        if rows.weight.values is None and not rows.divide_by_visits:
            bound *= batch.visits.max()
        elif rows.weight.values is not None:
            bound *= np.add.reduceat(np.asarray(batch.sampling_weights), rows.starts[:-1]).max()
        if bound <= self.least:  # since no standardised covariate exceeds one
            return np.empty(0, np.int64), np.empty((0, self.loadings.shape[1]))
        # A regression on the covariates gives each row's part, a block of subjects at a time.
        step = max(1, BLOCK_ROWS * batch.n_subjects // batch.n_rows)
        subjects, shares, weights = [], [], batch.sampling_weights
        for first in range(0, batch.n_subjects, step):
            starts = rows.starts[first : first + step + 1]
            own = slice(starts[0], starts[-1])
            columns = np.ones((len(self.loadings), own.stop - own.start))
            for values, column in zip(columns, rows.columns, strict=False):
                if column.values is not None:
                    np.subtract(column.values[own], column.shift, out=values)
                    values *= column.scale
            parts = np.square(self.loadings.T @ columns)
            if weights is not None:
                parts *= weights[own]
            sums = np.add.reduceat(parts, starts[:-1] - starts[0], axis=1)
            kept = np.flatnonzero(sums.max(axis=0) > self.least)
            subjects.append(first + kept)
            shares.append(sums.T[kept])
        return np.concatenate(subjects), np.concatenate(shares)

    def count(self, batch: Batch) -> int:
        return len(self.among(batch))


def _inverse_products(cohort: Cohort, in_time: Mask) -> Floats:
    return pseudo_inverse(cohort.products[:-2, :-2] * np.outer(in_time, in_time))


def pseudo_inverse(symmetric: Floats) -> Floats:
    """As `numpy.linalg.pinv`, whose generality takes longer than a small matrix does."""
    values, vectors = np.linalg.eigh(symmetric)
    kept = np.abs(values) > 1e-15 * np.abs(values).max()
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T


def has_dominant_subjects(cohort: Cohort) -> bool:
    heaviest = _greatest_weight(cohort)
    if heaviest * _greatest_leverage(cohort) <= DOMINANT_SHARE:
        return False
    influential = Influential.of(cohort, list(range(len(cohort.terms.names))), DOMINANT_SHARE)
    bound = heaviest * np.square(np.abs(influential.loadings).sum(axis=0)).max()
    return bound > DOMINANT_SHARE and cohort.reduce(influential.count) > 0


def _greatest_weight(cohort: Cohort) -> float:
    """A bound on the weight of a subject's rows together."""
    if not cohort.weighted:
        return 1 if cohort.divide_by_visits else cohort.most_visits
    if not cohort.in_memory:
        return np.inf
    return np.add.reduceat(np.asarray(cohort.batch.sampling_weights), cohort.rows.starts[:-1]).max()


def _greatest_leverage(cohort: Cohort) -> float:
    """A bound for a row of weight one, from a tenth of the subjects. More could only lower it."""
    if not cohort.in_memory or cohort.terms.smooths or cohort.n_subjects <= MOST_UNSAMPLED:
        return np.inf
    rows, size = cohort.rows.subjects(0, cohort.n_subjects // 10), len(cohort.terms.names)
    gram = np.empty((size + 1, size + 1))
    sums = kernels.accumulate(rows, np.array(cohort.time_range), 0, cohort.threads)[0, 0, :, 0]
    gram.T[np.triu_indices(size + 1)] = sums
    least = np.linalg.eigvalsh(gram[:size, :size])[0]
    return size / least if least > 0 else np.inf


def covariate_sizes(squares: Floats, means: Floats) -> Floats:
    """How large each standardised covariate gets, outliers apart, from its mean square and the
    size of its mean. None exceeds one."""
    is_level = squares <= means  # their ratio is then an indicator's value, however rare it is
    return np.where(is_level, squares / np.maximum(means, 1e-300), np.minimum(3 * squares**0.5, 1))
