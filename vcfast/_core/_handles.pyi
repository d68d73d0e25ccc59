from collections.abc import Sequence
from typing import Any

from vcfast._support.types import Floats, Indices

# A `spline` and `data` are those of vcfast.kernels.

def evaluate(
    spline: Any, derivative: int, times: Floats, first_out: Indices, values_out: Floats
) -> None: ...
def choose(
    data: Any, is_constant: Indices, n_folds: int, n_threads: int
) -> list[tuple[float, float, list[float], int, float]]: ...

class Sums:
    def __init__(self, splines: Sequence[Any]) -> None: ...
    def add(self, data: Any, n_threads: int) -> None: ...
    def merge(self, other: Sums) -> None: ...
    def storage(self) -> memoryview: ...
    def equations(self, gram_out: Floats, rhs_out: Floats) -> None: ...

class Fit:
    def __init__(self, sums: Sums, coefficients_out: Floats) -> None: ...
    def sweep(
        self,
        data: Any,
        leave_out: bool,
        n_threads: int,
        covariance_out: Floats,
        residuals_out: Floats,
    ) -> float: ...
    def curves(
        self,
        derivative: int,
        times: Floats,
        covariance: Floats | None,
        estimates_out: Floats,
        errors_out: Floats | None,
    ) -> None: ...

class Local:
    def __init__(self, data: Any, window: int, degree: int, n_threads: int) -> None: ...
    def curves(
        self, bandwidth: float, times: Floats, n_threads: int, estimates_out: Floats
    ) -> None: ...
    def residuals(
        self, bandwidth: float, leave_out: bool, n_threads: int, residuals_out: Floats
    ) -> None: ...
