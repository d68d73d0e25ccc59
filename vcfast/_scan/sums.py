"""The sums over subjects for a block of markers.

A marker g is adjusted for the covariates, which leaves g̃. One matrix product then gives its
scores, and one more, with g̃², all that their variance needs. csrc/src/screening/markers.c takes
them on tiles that stay in the cache, so a block is never widened whole.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vcfast._core import _screening
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Indices

TILE_MARKERS = 64


class Families(NamedTuple):
    """Every subject, cluster by cluster."""

    starts: Indices  # of each, among the members
    members: Indices
    scores: Floats  # [member][shape]


class MarkerSums(NamedTuple):
    n_missing: Indices
    means: Floats  # of the values that are there, or zero if none is
    linear: Floats  # of g
    quadratic: Floats  # of g̃²
    powers: Floats  # of g̃, from the second to the fifth
    # Over the pairs of subjects within clusters, each taken both ways:
    pair_products: Floats  # of g̃g̃
    pair_squares: Floats  # of g̃²g̃²
    pair_scores: Floats  # of g̃s g̃s', as [marker][shape][shape]


@dataclass(frozen=True, eq=False)
class Operands:
    """What the markers are multiplied by. With only the first, only its sums are found."""

    linear: Floats  # [subject][the basis times the weights, then the scores]
    basis: Floats | None = None  # [covariate][subject]: orthonormal under the weights
    quadratic: Floats | None = None  # [subject][the upper triangle of ss', then any others]
    families: Families | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Operands, (self.linear, self.basis, self.quadratic, self.families)

    @cached_property
    def _compiled(self) -> _screening.MarkerOperands:
        return _screening.MarkerOperands(self.linear, self.basis, self.quadratic, self.families)

    def sums(self, values: NDArray[Any], code: float | None) -> MarkerSums:
        """`values` is [marker][subject], in which NaN and any `code` are missing."""
        kind, step = values.dtype, len(values)
        if kind not in _screening.MARKER_TYPES:
            kind, step = np.dtype(np.float64), TILE_MARKERS
        blocks = (values[first : first + step] for first in range(0, len(values), step))
        stored = stored_code(code, values.dtype)
        parts = [self._compiled.sums(np.require(one, kind, ["C", "A"]), stored) for one in blocks]
        sums = MarkerSums(*map(np.concatenate, zip(*parts, strict=True)))
        n_shapes = 0 if self.basis is None else self.linear.shape[1] - len(self.basis)
        sums = sums._replace(pair_scores=sums.pair_scores[:, :n_shapes, :n_shapes])
        return _without_own(sums) if self.families else sums


def _without_own(sums: MarkerSums) -> MarkerSums:
    """The squares of the clusters' sums also pair each subject with itself."""
    rows, columns = np.triu_indices(sums.pair_scores.shape[1])
    own = np.empty(sums.pair_scores.shape)
    own[:, rows, columns] = own[:, columns, rows] = sums.quadratic[:, : len(rows)]
    with np.errstate(invalid="ignore"):  # an infinite value spoils only its marker
        return sums._replace(
            pair_products=sums.pair_products - sums.powers[:, 0],
            pair_squares=np.maximum(sums.pair_squares - sums.powers[:, 2], 0),
            pair_scores=sums.pair_scores - own,
        )


def stored_code(code: float | None, kind: np.dtype[Any]) -> float:
    """The code for a missing value, as values of this type hold it."""
    if code is None:
        return math.nan
    with np.errstate(over="ignore"):
        return float(kind.type(code) if kind.kind == "f" else code)
