"""The sums over subjects for a block of markers. This is where a scan spends its time.

A marker g is adjusted for the covariates, which leaves g̃. One matrix product then gives its
scores, and one more, with g̃², all that their variance needs. The products are taken on tiles that
stay in the cache, so a block is never widened whole.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vcfast._support.types import Floats, Indices, Mask

TILE_MARKERS, TILE_SUBJECTS = 64, 512


class Dosages(NamedTuple):
    values: NDArray[Any]  # [marker][subject], of any numeric type, with zero where missing
    absent: Mask | None
    n_missing: Indices

    @classmethod
    def of(cls, values: NDArray[Any], code: float | None) -> "Dosages":
        """NaN is missing, as is any `code`."""
        values, absent = np.ascontiguousarray(values), None
        if values.dtype.kind == "f":
            absent = np.isnan(values)
        if code is not None:
            absent = values == code if absent is None else absent | (values == code)
        if absent is None or not absent.any():
            return cls(values, None, np.zeros(len(values), np.int64))
        values = values.copy()
        np.copyto(values, np.zeros((), values.dtype), where=absent)
        return cls(values, absent, np.bitwise_count(np.packbits(absent, 1)).sum(1, np.int64))

    def means(self) -> Floats:
        """Of the values that are there, or zero if none is."""
        size = self.values.shape[1]
        is_small = self.values.itemsize == 1 and size < 2**23
        totals = self.values.sum(axis=1, dtype=np.int32 if is_small else np.float64)
        return totals / np.maximum(size - self.n_missing, 1)

    def tiles(self, means: Floats) -> Iterator[tuple[slice, Floats]]:
        """Some subjects, and their values with the means filled in. The tile is reused."""
        count, size = self.values.shape
        room = np.empty(count * TILE_SUBJECTS)
        for first in range(0, size, TILE_SUBJECTS):
            part = slice(first, min(first + TILE_SUBJECTS, size))
            tile = room[: count * (part.stop - first)].reshape(count, -1)
            np.copyto(tile, self.values[:, part])
            if self.absent is not None:
                np.copyto(tile, means[:, None], where=self.absent[:, part])
            yield part, tile

    def times(self, columns: Floats, means: Floats) -> Floats:
        sums = np.zeros((len(means), columns.shape[1]))
        for part, tile in self.tiles(means):
            sums += tile @ columns[part]
        return sums


class Families(NamedTuple):
    """The clusters that have several subjects, as sparse matrices with a column a subject."""

    members: Any  # [cluster]
    scores: Any  # [cluster and shape]


class Operands(NamedTuple):
    """What the markers are multiplied by."""

    basis: Floats  # [covariate][subject]: the constant first, orthonormal under the weights
    linear: Floats  # [subject][the basis times the weights, then the scores]
    quadratic: Floats  # [subject][column]
    families: Families | None


class MarkerSums(NamedTuple):
    n_missing: Indices
    means: Floats
    linear: Floats  # of g
    quadratic: Floats  # of g̃²
    powers: Floats  # of g̃, from the second to the fifth
    # Over the pairs of subjects within clusters, each taken both ways:
    pair_products: Floats  # of g̃g̃
    pair_squares: Floats  # of g̃²g̃²
    pair_scores: Floats  # of g̃s g̃s', as [marker][shape][shape]


def marker_sums(operands: Operands, values: NDArray[Any], code: float | None) -> MarkerSums:
    """`values` is [marker][subject]."""
    with np.errstate(invalid="ignore", over="ignore"):  # an infinite value spoils only its marker
        parts = [
            _tile_sums(operands, Dosages.of(values[first : first + TILE_MARKERS], code))
            for first in range(0, len(values), TILE_MARKERS)
        ]
    return MarkerSums(*map(np.concatenate, zip(*parts, strict=True)))


def linear_sums(columns: Floats, values: NDArray[Any], code: float | None) -> Floats:
    """Some markers times [subject][column]."""
    firsts = range(0, len(values), TILE_MARKERS)
    parts = (Dosages.of(values[first : first + TILE_MARKERS], code) for first in firsts)
    return np.vstack([dosages.times(columns, dosages.means()) for dosages in parts])


def _tile_sums(operands: Operands, dosages: Dosages) -> MarkerSums:
    count, size = dosages.values.shape
    means, n_covariates = dosages.means(), len(operands.basis)
    linear = dosages.times(operands.linear, means)
    coefficients = np.ascontiguousarray(linear[:, :n_covariates])
    quadratic, powers = np.zeros((count, operands.quadratic.shape[1])), np.zeros((count, 4))
    adjusted = np.empty((size, count)) if operands.families else None
    room = np.empty(count * TILE_SUBJECTS)
    for part, tile in dosages.tiles(means):
        other = room[: tile.size].reshape(tile.shape)
        tile -= np.matmul(coefficients, operands.basis[:, part], out=other)
        if adjusted is not None:
            adjusted[part] = tile.T
        squares = np.square(tile, out=other)
        quadratic += squares @ operands.quadratic[part]
        powers[:, 0] += np.vecdot(tile, tile)
        powers[:, 1] += np.vecdot(squares, tile)
        powers[:, 2] += np.vecdot(squares, squares)
        tile *= squares
        powers[:, 3] += np.vecdot(squares, tile)

    n_shapes = linear.shape[1] - n_covariates
    pairs: tuple[Floats, ...]
    pairs = np.zeros(count), np.zeros(count), np.zeros((count, n_shapes, n_shapes))
    if operands.families and adjusted is not None:
        pairs = _pair_sums(operands, adjusted, n_shapes)
    return MarkerSums(dosages.n_missing, means, linear, quadratic, powers, *pairs)


def _pair_sums(operands: Operands, adjusted: Floats, n_shapes: int) -> tuple[Floats, ...]:
    """The squares of the clusters' sums, less their members' own, from [subject][marker]."""
    assert operands.families
    members, count = operands.families.members, adjusted.shape[1]
    related = np.asarray(members.sum(axis=0), np.float64)
    totals = (operands.families.scores @ adjusted).reshape(-1, n_shapes, count)
    scores = np.empty((count, n_shapes, n_shapes))
    squares, sums = np.square(adjusted), members @ adjusted
    n_pairs = n_shapes * (n_shapes + 1) // 2
    own = squares.T @ (operands.quadratic[:, :n_pairs] * related[:, None])
    for entry, (row, column) in enumerate(zip(*np.triu_indices(n_shapes), strict=True)):
        whole = np.einsum("cm,cm->m", totals[:, row], totals[:, column])
        scores[:, row, column] = scores[:, column, row] = whole - own[:, entry]
    products = np.square(sums).sum(axis=0) - related @ squares
    fourths = np.square(members @ squares).sum(axis=0) - related @ np.square(squares)
    return products, fourths, scores
