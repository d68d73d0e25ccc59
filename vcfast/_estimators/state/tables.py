"""Functions of time as tables, and sums over subjects from which no subject stands out."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from vcfast._estimators.contract import Estimand
from vcfast._support.types import Floats, Indices

Document = dict[str, Any]


class Grid(NamedTuple):
    """With `n_nodes` Chebyshev points on each span, it is exact for polynomials of lower degree
    between the edges. With none, it joins values at the edges by straight lines."""

    edges: Floats
    n_nodes: int = 0

    @classmethod
    def read(cls, document: Document) -> "Grid":
        grid = cls(array_of(document["edges"], None), int(document["n_nodes"]))
        if not (len(grid.edges) > 1 and (np.diff(grid.edges) > 0).all() and 0 <= grid.n_nodes < 30):
            raise ValueError("a grid of times is invalid")
        return grid

    @property
    def times(self) -> Floats:
        if not self.n_nodes:
            return self.edges
        within = (chebyshev.chebpts1(self.n_nodes) + 1) / 2
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * within).ravel()

    def stencil(self, times: Floats) -> tuple[Indices, Floats]:
        """For times within the edges, the nodes that count and their weights."""
        span = np.clip(np.searchsorted(self.edges, times, "right") - 1, 0, len(self.edges) - 2)
        part = (times - self.edges[span]) / np.diff(self.edges)[span]
        if not self.n_nodes:
            # At a node its neighbour must not count, since that may be NaN.
            nodes = np.column_stack([span + (part == 1), span + (part > 0)])
            return nodes, np.column_stack([1 - part, part])
        degree = self.n_nodes - 1
        at_nodes = chebyshev.chebvander(chebyshev.chebpts1(self.n_nodes), degree)
        weights = chebyshev.chebvander(2 * part - 1, degree) @ np.linalg.inv(at_nodes)
        return span[:, None] * self.n_nodes + np.arange(self.n_nodes), weights

    def at(self, table: Floats, times: Floats) -> Floats:
        """From [node, ...] to [time, ...]."""
        nodes, weights = self.stencil(times)
        stencil = zip(nodes.T, weights.T, strict=True)
        return np.asarray(sum(np.einsum("t,t...->t...", w, table[n]) for n, w in stencil))


class Quartics(NamedTuple):
    """The second and fourth moments of the subjects' influences on some quantities."""

    second: Floats  # [..., pair of quantities]
    fourth: Floats  # [..., pair][pair]

    @classmethod
    def of(cls, changes: Floats, counts: Floats) -> "Quartics":
        """From [..., quantity][subject]."""
        first, other = np.triu_indices(changes.shape[-2])
        products = changes[..., first, :] * changes[..., other, :]
        return cls(products @ counts, products * counts @ products.swapaxes(-1, -2))

    @classmethod
    def read(cls, document: Document, size: int, *shape: int) -> "Quartics":
        n_pairs = size * (size + 1) // 2
        second = array_of(document["second"], *shape, n_pairs)
        return cls(second, unpacked(document["fourth"], n_pairs, *shape))

    def document(self) -> Document:
        return {"second": self.second, "fourth": packed(self.fourth)}

    def sums(self, directions: Floats) -> Floats:
        """Σ|a|² and Σ|a|⁴ as [..., 2], for the quantities times [quantity][direction]."""
        first, other = np.triu_indices(len(directions))
        form = (directions @ directions.T)[first, other] * np.where(first == other, 1, 2)
        return np.stack([self.second @ form, self.fourth @ form @ form], axis=-1)


class MomentTable(NamedTuple):
    """Of the influences on some terms' derivative, at each node."""

    terms: list[int]
    derivative: int
    grid: Grid
    quartics: Quartics

    @classmethod
    def read(cls, document: Document) -> "MomentTable":
        terms, grid = list(map(int, document["terms"])), Grid.read(document["grid"])
        quartics = Quartics.read(document, len(terms), len(grid.times))
        return cls(terms, int(document["derivative"]), grid, quartics)

    def concentrations(self, weights: Floats, times: Floats) -> Floats:
        return concentration_of(self.grid.at(self.quartics.sums(weights[self.terms, None]), times))

    def concentrations_of(self, estimand: Estimand) -> Floats:
        """For weights that vary with time."""
        weights, (first, other) = (
            estimand.by_point()[:, self.terms],
            np.triu_indices(len(self.terms)),
        )
        forms = weights[:, first] * weights[:, other] * np.where(first == other, 1, 2)
        second, fourth = (self.grid.at(table, estimand.times) for table in self.quartics)
        sums = np.einsum("ta,ta->t", second, forms), np.einsum("ta,tab,tb->t", forms, fourth, forms)
        return concentration_of(np.stack(sums, axis=-1))


class ErrorTable(NamedTuple):
    """Of some terms: their variances on a fine grid, and correlations on a coarse one."""

    terms: list[int]
    derivative: int
    grid: Grid
    variances: Floats  # [node][term]
    coarse: Grid
    correlations: Floats  # [term][node][term][node]

    @classmethod
    def read(cls, document: Document) -> "ErrorTable":
        terms, grid = list(map(int, document["terms"])), Grid.read(document["grid"])
        coarse = Grid(Grid.read(document["coarse"]).edges)
        shape = len(terms), len(coarse.edges)
        correlations = unpacked(document["correlations"], shape[0] * shape[1]).reshape(shape * 2)
        variances = array_of(document["variances"], len(grid.times), len(terms))
        return cls(terms, 0, grid, variances, coarse, correlations)

    def covariance(self, estimand: Estimand) -> Floats:
        weights, times = estimand.weights, estimand.times
        used = np.flatnonzero(weights[:, self.terms].any(axis=0))
        between = self.correlations[used][:, :, used]
        for axis in (1, 3):
            between = np.moveaxis(self.coarse.at(np.moveaxis(between, axis, 0), times), 0, axis)
        own = np.einsum("atat->at", between)
        variances = np.maximum(self.grid.at(self.variances[:, used], times).T, 0)
        scales = np.sqrt(variances / np.where(own > 0, own, np.inf))
        by_time = estimand.by_point().reshape(len(weights), len(times), -1).swapaxes(1, 2)
        by_time = by_time[:, self.terms][:, used]
        loadings = by_time * np.nan_to_num(scales)
        total = np.einsum("cas,asbt,dbt->csdt", loadings, between, loadings, optimize=True)
        undefined = ((by_time != 0) & np.isnan(variances)).any(axis=1)
        total = total.reshape(undefined.size, -1)
        total[undefined.ravel()] = total[:, undefined.ravel()] = np.nan
        return total


def concentration_of(sums: Floats) -> Floats:
    second = np.where(sums[..., 0] > 0, sums[..., 0], np.inf)
    return np.where(np.isnan(sums[..., 0]), np.nan, sums[..., 1] / second / second)


def packed(symmetric: Floats) -> Floats:
    return symmetric[..., *np.triu_indices(symmetric.shape[-1])]


def unpacked(triangle: Floats, size: int, *shape: int) -> Floats:
    array_of(triangle, *shape, size * (size + 1) // 2)
    full, (rows, columns) = np.empty((*shape, size, size)), np.triu_indices(size)
    full[..., rows, columns] = full[..., columns, rows] = triangle
    return full


def array_of(value: Any, *shape: int | None) -> Any:
    """The array, once it is known to have this shape. None stands for any length."""
    lengths = zip(value.shape, shape, strict=True)
    if not isinstance(value, np.ndarray) or any(n is not None and n != own for own, n in lengths):
        raise ValueError("an array has the wrong shape")
    return value
