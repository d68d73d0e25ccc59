"""The order of unknowns that makes the normal equations banded."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np

from vcfast._core import Column, Rows, kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.space import SplineSpace
from vcfast._support.cached import cached_property
from vcfast._support.limits import MAX_FACTOR_OPERATIONS, check_limit
from vcfast._support.types import Floats, Indices


class SplineDesign(SplineSpace):
    """Coefficients run term by term; the unknowns that the solver sees run by time.

    An unknown is usually just a coefficient. A `split` term is instead written as the line
    through its two end values plus interior functions. A penalty on curvature then has exact
    zeros for the line, which survives a penalty of any size.
    """

    def __init__(
        self,
        bases: Sequence[Basis],
        split: Collection[int] = (),
        banded: bool = True,
        means: Mapping[int, Floats] | None = None,
    ) -> None:
        """`means` holds the average of each basis function for the terms that are centred
        functions of another variable than time."""
        super().__init__(bases)
        self.means = means or {}
        self.degree = max(basis.degree for basis in bases)
        self.unknown_of, self.row_starts, self.supports = kernels.order_unknowns(
            bases, split, banded
        )
        self._coefficient_of = np.argsort(self.unknown_of)
        self.term_of_unknown = self.offsets.searchsorted(self._coefficient_of, "right") - 1
        self.n_entries = int(self.row_starts[-1])
        operations = self.n_entries**2 / (2 * self.size)
        check_limit(
            operations, MAX_FACTOR_OPERATIONS, "operations in one banded solve",
            "Use fewer knots or terms.",
        )  # fmt: skip
        self._link(split)

    @classmethod
    def for_curves(
        cls, cohort: Cohort, curves: Mapping[int, Basis], split: Collection[int] = ()
    ) -> "SplineDesign":
        """The design in which every term without a basis is a constant."""
        bases = [
            curves.get(term) or Basis.over(cohort.along(term).time_range, 0)
            for term in range(len(cohort.terms.names))
        ]
        means = {
            term: _basis_means(cohort.along(term), bases[term]) for term in cohort.terms.smooths
        }
        return cls(bases, split, cohort.banded, means)

    def _link(self, split: Collection[int]) -> None:
        self.link_unknown = np.repeat(self.unknown_of[:, None], 3 if split else 1, axis=1)
        self.link_weight = np.zeros(self.link_unknown.shape)
        self.link_weight[:, 0] = 1
        self._lines = []
        for term in split:
            first, last = int(self.offsets[term]), int(self.offsets[term + 1]) - 1
            rising = self.bases[term].greville_fractions()[1:-1]
            line = np.column_stack([1 - rising, rising])
            self.link_unknown[first + 1 : last, 1:] = self.unknown_of[[first, last]]
            self.link_weight[first + 1 : last, 1:] = line
            self._lines.append((first, last, line))

    @cached_property
    def edges(self) -> Floats:
        return mesh_of([basis for term, basis in enumerate(self.bases) if term not in self.means])

    def centred(self, grams: Floats) -> Floats:
        """Add the square of each centred term's mean. The intercept can make up for any mean, so
        this changes no fitted value; it picks the one solution in which the means are zero."""
        for term, means in self.means.items():
            by_coefficient = np.zeros((self.size, 1))
            by_coefficient[self.offsets[term] : self.offsets[term + 1], 0] = means
            direction = self.to_unknowns(by_coefficient)[:, 0]
            own = np.flatnonzero(self.term_of_unknown == term)
            size = grams[:, self.entry(own, own)].mean(axis=1, keepdims=True) / (
                direction @ direction
            )
            grams = grams + size * np.outer(direction, direction)[np.tril_indices(self.size)]
        return grams

    @cached_property
    def row_of_entry(self) -> Indices:
        return np.repeat(np.arange(self.size), np.diff(self.row_starts))

    @cached_property
    def column_of_entry(self) -> Indices:
        rows = self.row_of_entry
        return rows - (self.row_starts[rows + 1] - 1 - np.arange(self.n_entries))

    def entry(self, rows: Indices, columns: Indices) -> Indices:
        """Where entries of the lower triangle are stored."""
        return self.row_starts[rows + 1] - 1 - (rows - columns)

    def square(self, entries: Floats) -> Floats:
        """The full symmetric matrix with these entries in its envelope."""
        rows, columns = self.row_of_entry, self.column_of_entry
        matrix = np.zeros((self.size, self.size))
        matrix[rows, columns] = matrix[columns, rows] = entries
        return matrix

    def sum_by_term(self, by_unknown: Floats) -> Floats:
        return np.add.reduceat(by_unknown[self.unknown_of], self.offsets[:-1])

    def coefficients(self, unknowns: Floats) -> Floats:
        """From [unknown, ...] to [coefficient, ...]."""
        coefficients = unknowns[self.unknown_of]
        for first, last, line in self._lines:
            coefficients[first + 1 : last] += line @ coefficients[first : last + 1 : last - first]
        return coefficients

    def to_unknowns(self, vectors: Floats) -> Floats:
        """The transpose of `coefficients`, for right-hand sides."""
        vectors = np.array(vectors, order="C")
        for first, last, line in self._lines:
            vectors[first : last + 1 : last - first] += line.T @ vectors[first + 1 : last]
        return vectors[self._coefficient_of]


def mesh_of(bases: Collection[Basis]) -> Floats:
    """Every knot of the bases, once."""
    return np.unique(np.concatenate([basis.knots for basis in bases]))


def _basis_means(axis: Cohort, basis: Basis) -> Floats:
    return axis.reduce(partial(_basis_sums, basis)) / axis.n_rows


def _basis_sums(basis: Basis, batch: Batch) -> Floats:
    ones, design = Column(), SplineDesign([basis])
    rows = Rows(batch.rows.starts, batch.rows.time, ones, False, (ones, ones))
    moments = kernels.accumulate(rows, design.edges, basis.degree, batch.threads)
    sums = kernels.assemble(design, design.edges, basis.degree, moments, 1)[1][0]
    return design.coefficients(sums)
