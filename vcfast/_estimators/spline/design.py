"""The order of unknowns that makes the normal equations banded."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np

from vcfast._core import Column, Rows, kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.timeline import sorted_distinct
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.cyclic import links_of, ordered_unknowns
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
        means: Mapping[int, Floats | None] | None = None,
        cyclic: Collection[int] = (),
    ) -> None:
        """`means` has the terms that are functions of another variable than time, with the
        average of each basis function for those that are centred."""
        super().__init__(bases)
        self.means = means or {}
        self.degree = max(basis.degree for basis in bases)
        self.cyclic = {term: links_of(bases[term], term in split) for term in cyclic}
        self.unknown_of, self.row_starts, self.supports = (
            ordered_unknowns(bases, split, cyclic, banded)
            if cyclic
            else kernels.order_unknowns(bases, split, banded)
        )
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
            curves.get(term) or Basis.polynomial(cohort.along(term).time_range, 0)
            for term in range(len(cohort.terms.names))
        ]
        terms = cohort.terms
        means = {term: _basis_means(cohort, term, bases[term]) for term in terms.centred}
        cyclic = [term for term in terms.curves if cohort.period and bases[term].degree]
        return cls(bases, split, cohort.banded, dict.fromkeys(terms.smooths) | means, cyclic)

    @cached_property
    def term_of_unknown(self) -> Indices:
        return self.offsets.searchsorted(np.argsort(self.unknown_of), "right") - 1

    @property
    def freedoms(self) -> Indices:
        """How many of each term's coefficients are free, without a penalty."""
        counts = np.diff(self.offsets)
        counts[[term for term, means in self.means.items() if means is not None]] -= 1
        counts[list(self.cyclic)] -= np.array([self.bases[t].degree for t in self.cyclic], np.int64)
        return counts

    def _link(self, split: Collection[int]) -> None:
        count = max(3 if split else 1, self.degree if self.cyclic else 0)
        self.link_unknown = np.repeat(self.unknown_of[:, None], count, axis=1)
        self.link_weight = np.zeros(self.link_unknown.shape)
        self.link_weight[:, 0] = 1
        for term, links in self.cyclic.items():
            first, counts = self.offsets[term], np.diff(links.indptr)
            rows = np.repeat(np.arange(len(counts)), counts)
            places = first + rows, np.arange(links.nnz) - links.indptr[rows]
            self.link_unknown[places] = self.unknown_of[first + links.indices]
            self.link_weight[places] = links.data
        for term in (term for term in split if term not in self.cyclic):
            first, last = int(self.offsets[term]), int(self.offsets[term + 1]) - 1
            self.link_unknown[first + 1 : last, 1:3] = self.unknown_of[first], self.unknown_of[last]
            self.link_weight[first + 1 : last, 1:3] = self.bases[term].line_weights

    @cached_property
    def edges(self) -> Floats:
        return mesh_of([basis for term, basis in enumerate(self.bases) if term not in self.means])

    def centred(self, grams: Floats) -> Floats:
        """Add the square of each centred term's mean. The intercept can make up for any mean, so
        this changes no fitted value; it picks the one solution in which the means are zero.
        Also add a ridge for the idle unknowns of cyclic curves."""
        if self.cyclic:
            idle, ridge = self._idle, np.zeros(self.n_entries)
            ridge[self.entry(idle, idle)] = 1
            diagonals = grams[:, self.row_starts[1:] - 1].max(axis=1, keepdims=True)
            grams = grams + ridge * np.where(diagonals > 0, diagonals, 1)
        for term, means in self.means.items():
            if means is None:
                continue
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
    def _idle(self) -> Indices:
        ends = (self.offsets[t + 1] - np.arange(self.bases[t].degree) - 1 for t in self.cyclic)
        return self.unknown_of[np.concatenate(list(ends))].astype(np.int64)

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
        return kernels.follow_links(self, unknowns, to_unknowns=False)

    def to_unknowns(self, vectors: Floats) -> Floats:
        """The transpose of `coefficients`, for right-hand sides."""
        return kernels.follow_links(self, vectors, to_unknowns=True)


def mesh_of(bases: Collection[Basis]) -> Floats:
    """Every knot of the bases, once."""
    return sorted_distinct(*(basis.knots for basis in dict.fromkeys(bases)))


def _basis_means(cohort: Cohort, term: int, basis: Basis) -> Floats:
    """Over the rows in which the term's covariate is not zero."""
    multiplied = term if term in cohort.terms.modulated else None
    sums = cohort.along(term).reduce(partial(_basis_sums, basis, multiplied))
    return sums / sums.sum()


def _basis_sums(basis: Basis, multiplied: int | None, batch: Batch) -> Floats:
    ones, design = Column(), SplineDesign([basis])
    counted = ones
    if multiplied is not None:
        counted = Column(1.0 * (batch.values(batch.rows.columns[multiplied]) != 0))
    rows = Rows(batch.rows.starts, batch.rows.time, ones, False, (ones, counted))
    moments = kernels.accumulate(rows, design.edges, basis.degree, batch.threads)
    sums = kernels.assemble(design, design.edges, basis.degree, moments, 1)[1][0]
    return design.coefficients(sums)
