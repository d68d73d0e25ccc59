from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vcfast._support.types import Floats, Indices, Mask

_Each: TypeAlias = Floats | Sequence[Floats]

MARKER_TYPES: tuple[np.dtype[Any], ...]
PROFILE_POINTS: int
SUMMED_DIRECTIONS: int

class MarkerOperands:
    def __init__(
        self,
        linear: Floats,
        basis: Floats | None = None,
        quadratic: Floats | None = None,
        families: tuple[Indices, Indices, Floats] | None = None,
    ) -> None: ...
    def sums(
        self, values: NDArray[Any], code: float
    ) -> tuple[Indices, Floats, Floats, Floats, Floats, Floats, Floats, Floats]: ...

class Table:
    def __init__(
        self, starts: Indices, runs: Sequence[tuple[Indices, Floats, Floats]], size: int
    ) -> None: ...
    def sum_rows(self, responses: _Each) -> Floats: ...
    def residuals(self, responses: _Each, coefficients: Floats) -> tuple[Floats, Floats]: ...
    def delete(
        self, residuals: _Each, inverse: Floats, least: float, deleted_out: _Each
    ) -> bool: ...
    def meats(self, residuals: _Each, deleted: _Each | None) -> Floats: ...

class Projection:
    def __init__(
        self,
        table: Table,
        directions: Floats,
        absorption: Floats,
        sizes: Sequence[int],
        is_kept: Mask,
        residuals: _Each,
        random: RandomPart | None,
    ) -> None: ...
    def parts(self) -> tuple[Floats, Floats, Floats]: ...
    def products(self) -> tuple[Floats, Floats, Floats, Floats]: ...

def inverse_roots(matrices: Floats, diagonals: Floats) -> tuple[Floats, Mask]: ...
def ascend(
    equations: tuple[Floats, Floats, Floats],
    firsts: Indices,
    lower: Floats,
    starts: Floats,
    n_contrasts: float,
    robust: tuple[Floats, Floats, float] | None = None,
    lines: tuple[Floats, Mask] | None = None,
) -> tuple[Floats, Indices, Floats, Floats, Floats, Mask]: ...

class Crossed:
    def __init__(self, table: Table, functions: Floats, grams: Floats, basis: Floats) -> None: ...
    def with_response(self, response: Floats) -> Floats: ...

class RandomPart:
    def __init__(
        self, crossed: Crossed, with_response: Floats, root: Floats, noise: float
    ) -> None: ...
    def between_subjects(self) -> tuple[Floats, Floats, float]: ...

class RestrictedSums:
    def __init__(
        self,
        crossed: Crossed,
        with_response: Floats,
        fit: tuple[Indices, Floats, Floats],
        squares: float,
        n_at_once: int,
    ) -> None: ...
    def __call__(self, root: Floats) -> Floats: ...
    @property
    def compiled(self) -> object: ...
