"""Maximising the normal likelihood over the covariance G of the random coefficients.

G is relative to the noise, whose variance is profiled out. Newton's method works on a root of G,
so that G stays positive semidefinite and a variance can reach zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._data.batch import Batch
from vcfast._support.types import Floats, Indices

# The noise keeps this share of the residuals' variance, so that the covariance stays invertible.
LEAST_NOISE = 1e-9
MOST_STEPS = 60
MOST_HALVINGS = 20
# A variance that starts at exactly zero would stay there. This is in units of its estimate's.
LEAST_START = 1e-3
# As a multiple of the variance that a random intercept and slope give.
WILD_VARIANCE = 3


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
        scale = n_subjects / sums.n_subjects
        terms, self._n_rows = scale * sums.terms, scale * sums.n_rows
        self.noise = float(terms[1] + LEAST_NOISE * scale * sums.squares) / self._n_rows
        self.deviance = math.inf
        if self.noise > 0 and math.isfinite(terms.sum()):
            self.deviance = terms[0] + self._n_rows * math.log(self.noise)
        self._table = terms[2:]

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.T

    @property
    def _derivatives(self) -> kernels.MixedPoint:
        root = np.ascontiguousarray(self.root)
        return kernels.MixedPoint(root, self._table, self.noise, self._n_rows, self.n_subjects)

    def noise_at(self, root: Floats) -> float:
        """At a nearby root, to first order."""
        change = root @ root.T - self.covariance
        by_pair = (2 * change - np.diag(np.diag(change)))[np.tril_indices(len(root))]
        observed = self._table[len(by_pair) : 2 * len(by_pair)]
        return self.noise - float(observed @ by_pair) / self._n_rows

    def pruned(self, root: Floats) -> Floats:
        """A nearby root without the variances that are within two standard errors of zero."""
        coordinates = self._derivatives.coordinates()
        vectors, sizes, _ = np.linalg.svd(np.linalg.solve(coordinates, root))
        return coordinates @ vectors * np.where(sizes**4 > 8 / self.n_subjects, sizes, 0)

    def scoring_starts(self) -> Floats:
        """Roots of full rank: after the scoring step of a balanced design, and near this one."""
        return self._derivatives.starts(LEAST_START)

    def newton_step(self) -> tuple[Floats, float]:
        """The change in the root, and the fall in deviance that it should bring."""
        return self._derivatives.step()


class Likelihood:
    """Evaluates points of any size up to that of the products."""

    def __init__(self, subjects: SubjectProducts, threads: int) -> None:
        self._subjects, self._threads, weights = subjects, threads, subjects.weights
        totals = weights.sum(), weights @ subjects.visits, weights @ subjects.products[:, -1, -1]
        self._totals = [float(total) for total in totals]
        self._added: Floats | None = None  # for the latest size

    def __call__(self, root: Floats) -> Point:
        return Point(root, self.sums(root), len(self._subjects.weights))

    def sums(self, root: Floats) -> Sums:
        (products, weights, _, added, added_squares), size = self._subjects, len(root)
        if added is not None and (self._added is None or self._added.shape[1] != size):
            self._added = np.ascontiguousarray(added[:, :size, :size])
        terms = kernels.mixed_likelihood(products, self._added, weights, root.copy(), self._threads)
        terms[1] += added_squares
        return Sums(terms, *self._totals)


Evaluate = Callable[[Floats], Point]


def maximised(evaluate: Evaluate, start: Point, tolerance: float) -> tuple[Point, bool]:
    """The point from which under `tolerance` is left to gain, and whether that was reached."""
    stepped, near = start.scoring_starts()
    point = evaluate(stepped)
    if not point.deviance < start.deviance:
        point = evaluate(near)
    if math.isinf(point.deviance):
        return start, False
    for _ in range(MOST_STEPS):
        step, gain = point.newton_step()
        if gain < tolerance:
            return point, True
        for halvings in range(MOST_HALVINGS):
            moved = evaluate(point.root + step / 2**halvings)
            if moved.deviance < point.deviance:
                break
        else:  # what is left to gain is lost in rounding, or else the step is at fault
            return point, gain < 0.01
        point = moved
    return point, False


def best_size(evaluate: Evaluate, sizes: range, at_ends: Floats) -> Point:
    """Roughly the maximum for the size with the least AIC. Each size starts from the one before,
    and the search ends after two that are no better.

    Few rows check the variance at the ends of time, so waves can buy a better fit elsewhere with a
    wild variance there. A size that does so is passed over. `at_ends` holds the functions there.
    """
    best, least, root, allowed = None, math.inf, np.zeros((0, 0)), math.inf
    for size in range(1, sizes.stop):
        start = np.zeros((size, size))
        start[:-1, :-1] = root
        point = maximised(evaluate, evaluate(start), 0.05)[0]
        criterion, root = point.deviance + size * (size + 1), point.root
        variance = point.noise * (1 + np.square(at_ends[:, :size] @ root).sum(axis=1).max())
        allowed = WILD_VARIANCE * variance if size == 2 else allowed
        if size in sizes and (best is None or (criterion < least and variance <= allowed)):
            best, least = point, criterion
        elif best and size >= len(best.root) + 2:
            break
    assert best
    return best
