from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vcfast._support.types import Counts, Floats, Indices, Mask

MARKER_TYPES: tuple[np.dtype[Any], ...]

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
    def sum_rows(self, response: Floats) -> Floats: ...
    def residuals(self, response: Floats, coefficients: Floats, residuals_out: Floats) -> float: ...
    def deletions(self, inverse: Floats, least: float) -> Floats | None: ...
    def meat(self, residuals: Floats, deletions: Floats | None) -> Floats: ...
    def project(
        self,
        directions: Floats,
        absorption: Floats,
        sizes: Sequence[int],
        is_kept: Mask,
        residuals: Floats,
        random: RandomPart | None,
    ) -> tuple[Floats, list[tuple[Floats, Floats]]]: ...

class Crossed:
    def __init__(
        self, table: Table, functions: Floats, size: int, link_unknown: Counts, link_weight: Floats
    ) -> None: ...
    def with_response(self, products: Floats, response: Floats) -> Floats: ...
    def restrict(
        self, products: Floats, size: int, unknowns: Floats, root: Floats
    ) -> tuple[Floats, Floats]: ...

class RandomPart:
    def __init__(self, crossed: Crossed, products: Floats, root: Floats, noise: float) -> None: ...
    def between_subjects(self) -> tuple[Floats, Floats, float]: ...
