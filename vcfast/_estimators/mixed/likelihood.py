"""Maximising the normal likelihood over the covariance G of the random coefficients.

G is relative to the noise, whose variance is profiled out. Newton's method works on a root of G,
so that G stays positive semidefinite and a variance can reach zero.
"""

from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._data.batch import Batch
from vcfast._support.types import Floats, Indices

MOST_STEPS = 60


class Search(NamedTuple):
    """For the point from which under `tolerance` is left to gain. mixed_search.h has the rest."""

    least_size: int
    most_size: int
    start: Floats | None
    at_ends: Floats | None
    tolerance: float
    most_steps: int

    @classmethod
    def from_root(cls, root: Floats, tolerance: float) -> "Search":
        return cls(len(root), len(root), root, None, tolerance, MOST_STEPS)

    @classmethod
    def among(cls, sizes: range, at_ends: Floats, tolerance: float) -> "Search":
        at_ends = np.ascontiguousarray(at_ends[:, : sizes[-1]])
        return cls(sizes[0], sizes[-1], None, at_ends, tolerance, MOST_STEPS)


class Sums(NamedTuple):
    """Over subjects, each with its weight. Those of separate subjects add up."""

    terms: Floats  # as the kernel gives them
    n_subjects: float
    n_rows: float
    squares: float


class SubjectProducts(NamedTuple):
    """All that the likelihood needs of the residuals.

    REML averages the likelihood over the uncertainty of the mean curves. That adds to each
    subject's products of residuals, and to their total sum of squares.
    """

    products: Floats  # [subject][function, then the residual][the same]
    weights: Floats
    visits: Indices
    added: Floats | None = None  # [subject][function][function]
    added_squares: float = 0.0


def subject_weights(batch: Batch) -> Floats:
    """The mean of each subject's sampling weights, which counts as a frequency."""
    if batch.sampling_weights is None:
        return np.ones(batch.n_subjects)
    return np.add.reduceat(batch.sampling_weights, batch.rows.starts[:-1]) / batch.visits


class Point:
    """The deviance at G = root root', and its derivatives. Weights are scaled to a mean of one."""

    def __init__(self, root: Floats, sums: Sums, n_subjects: int) -> None:
        self.root, self.n_subjects = root, n_subjects
        self._derivatives = kernels.MixedPoint(root, sums.terms, sums[1:], n_subjects)
        self._n_rows = n_subjects / sums.n_subjects * sums.n_rows

    def noise_at(self, root: Floats) -> float:
        """At a nearby root, to first order."""
        change = root @ root.T - self.root @ self.root.T
        by_pair = (2 * change - np.diag(np.diag(change)))[np.tril_indices(len(root))]
        observed = self._derivatives.sums[2:][len(by_pair) : 2 * len(by_pair)]
        return self._derivatives.noise - float(observed @ by_pair) / self._n_rows

    def pruned(self, root: Floats) -> Floats:
        """A nearby root without the variances that are within two standard errors of zero."""
        coordinates = self._derivatives.coordinates()
        vectors, sizes, _ = np.linalg.svd(np.linalg.solve(coordinates, root))
        return coordinates @ vectors * np.where(sizes**4 > 8 / self.n_subjects, sizes, 0)

    def newton_step(self) -> tuple[Floats, float]:
        """The change in the root, and the fall in deviance that it should bring."""
        return self._derivatives.step()


class Likelihood:
    """Finds the sums at roots of any size up to that of the products."""

    def __init__(self, subjects: SubjectProducts, threads: int) -> None:
        self._subjects, self._threads, weights = subjects, threads, subjects.weights
        totals = weights.sum(), weights @ subjects.visits, weights @ subjects.products[:, -1, -1]
        self.totals = [float(total) for total in totals]
        self._added: Floats | None = None  # for the latest size

    def sums(self, root: Floats) -> Sums:
        return Sums(self.terms(root), *self.totals)

    def terms(self, root: Floats) -> Floats:
        (products, weights, _, added, added_squares), size = self._subjects, len(root)
        if added is not None and (self._added is None or self._added.shape[1] != size):
            self._added = np.ascontiguousarray(added[:, :size, :size])
        terms = kernels.mixed_likelihood(products, self._added, weights, root.copy(), self._threads)
        terms[1] += added_squares
        return terms
