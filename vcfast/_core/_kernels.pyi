from collections.abc import Callable, Collection, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from vcfast._core.structures import (
    Column,
    ColumnSummary,
    Deletion,
    Design,
    Knots,
    Marginals,
    Outcomes,
    PairSums,
    Penalties,
    Records,
    Rows,
)
from vcfast._support.types import Floats, Indices

API_VERSION: int
CAPSULE: object
AVAILABLE_ISAS: tuple[str, ...]
INSTRUCTION_SETS: tuple[str, ...]
MAX_DEGREE: int
MAX_LOCAL_DEGREE: int
MAX_RANK: int
MOST_SHARED_ROWS: int
NEARLY_STRAIGHT: float
PROFILE_STEP: float
TILE_ROWS: int
WINDOWS: tuple[str, ...]

def active_isa() -> str: ...
def summarize(columns: Sequence[Column], n_rows: int, n_threads: int) -> list[ColumnSummary]: ...
def find_runs(keys: Indices, most: int, n_threads: int) -> tuple[Indices, Indices, bool] | None: ...
def group(codes: Indices, n_codes: int) -> tuple[Indices, Indices]: ...
def gather(columns: Sequence[Column], order: Indices, n_threads: int) -> Floats: ...
def fingerprint(
    starts: Indices, columns: Sequence[Column], n_threads: int
) -> NDArray[np.uint64]: ...
def evaluate_basis(basis: Knots, times: Floats, derivative: int) -> tuple[Indices, Floats]: ...
def moment_shape(n_spans: int, n_columns: int, degree: int) -> tuple[int, int, int]: ...
def sum_columns(rows: Rows, edges: Floats, n_threads: int) -> tuple[Floats, Floats, Floats]: ...
def accumulate(
    rows: Rows,
    edges: Floats,
    degree: int,
    n_threads: int,
    n_sets: int = 1,
    fold: NDArray[np.int32] | None = None,
    multiplicity: NDArray[np.int32] | None = None,
) -> Floats: ...
def order_unknowns(
    bases: Sequence[Knots], split: Collection[int], banded: bool
) -> tuple[NDArray[np.int32], Indices, Floats]: ...
def assemble(
    design: Design, edges: Floats, degree: int, moments: Floats, n_threads: int
) -> tuple[Floats, Floats, Floats]: ...
def factor(
    row_starts: Indices, matrices: Floats, floor: float, n_threads: int
) -> tuple[Floats, Floats]: ...
def solve(row_starts: Indices, factors: Floats, vectors: Floats, n_threads: int) -> Floats: ...
def multiply(row_starts: Indices, matrices: Floats, vectors: Floats) -> Floats: ...
def multiply_block(row_starts: Indices, matrix: Floats, vectors: Floats) -> Floats: ...
def find_shares(
    rows: Rows,
    design: Design,
    edges: Floats,
    coefficients: Floats,
    directions: Floats,
    absorption: Floats,
    n_threads: int,
) -> tuple[Floats, Floats, Floats]: ...
def row_leverages(
    rows: Rows, design: Design, edges: Floats, inverse: Floats, n_threads: int
) -> Floats: ...
def follow_links(design: Design, values: Floats, to_unknowns: bool) -> Floats: ...
def invert(design: Design, factor: Floats, n_threads: int) -> tuple[Floats, Floats]: ...

class _TestDesign(Protocol):
    @property
    def n_shapes(self) -> int: ...
    @property
    def variance(self) -> Floats: ...
    @property
    def absorbed(self) -> Floats: ...
    @property
    def shares(self) -> Floats: ...
    @property
    def dominant(self) -> Floats: ...

def efficient_basis(design: _TestDesign, first_shape: int) -> tuple[Floats, list[int]]: ...
def null_moments(
    design: _TestDesign, weights: Floats, parts: Sequence[tuple[int, int]]
) -> Floats: ...
def stacked_null_moments(
    design: _TestDesign, first_shape: int, count: int, parts: Sequence[tuple[int, int]]
) -> tuple[Floats, Floats]: ...
def quadratic_forms(
    values: Floats, variances: Floats, parts: Sequence[tuple[int, int]]
) -> Floats: ...
def invert_within(row_starts: Indices, factor: Floats) -> Floats: ...
def score_folds(
    row_starts: Indices,
    training: Sequence[Floats],
    held_out: Sequence[Floats],
    penalty: Floats | None,
    floor: float,
    n_threads: int,
) -> tuple[Floats, Floats]: ...
def score_subjects(
    rows: Rows,
    design: Design,
    edges: Floats,
    matrix: Floats,
    rhs: Floats,
    penalty: Floats,
    detail: int,
    n_threads: int,
) -> Floats: ...
def score_all_folds(
    row_starts: Indices,
    training: Sequence[Floats],
    held_out: Sequence[Floats],
    matrix: Floats,
    rhs: Floats,
    penalty: Floats,
    detail: int,
    n_threads: int,
) -> Floats: ...
def search_penalties(
    penalties: Penalties,
    scorer: Callable[[Floats, int], Floats],
    own_shares: Floats,
    start: Floats | None,
    n_rows: int,
    n_units: int,
    by_folds: bool,
    n_threads: int,
    held_rows: tuple[Indices, Floats, Floats] | None = None,
) -> tuple[Floats, float]: ...
def maximize_marginal(
    penalties: Penalties,
    start: Floats,
    n_contrasts: float,
    n_threads: int,
    *,
    meat: Floats | None = None,
    n_units: float = 1,
    lines: Floats | None = None,
) -> Marginals | None: ...
def find_suprema(left: Floats, right: Floats, draws: Floats, n_threads: int) -> Floats: ...
def row_limit(design: Design, edges: Floats) -> int: ...
def subject_pass(
    rows: Rows,
    design: Design,
    edges: Floats,
    coefficients: Floats,
    deletion: Deletion | None,
    n_threads: int,
    *,
    residuals_out: Floats | None = None,
    scores_out: Floats | None = None,
    meat_out: Floats | None = None,
    adjoints_out: Floats | None = None,
    leverages_out: Floats | None = None,
    distances_out: Floats | None = None,
) -> tuple[float, int]: ...
def response_pass(
    rows: Rows,
    design: Design,
    edges: Floats,
    deletion: Deletion | None,
    responses: Sequence[Column],
    n_threads: int,
    *,
    coefficients: Floats | None = None,
    scores_out: Floats | None = None,
    distances_out: Floats | None = None,
    pairs: Indices | None = None,
    directions: Floats | None = None,
    changes_out: Floats | None = None,
    products_out: Floats | None = None,
) -> tuple[Floats, int]: ...
def cross_products(
    rows: Rows,
    design: Design,
    edges: Floats,
    n_threads: int,
    n_sets: int = 1,
    fold: NDArray[np.int32] | None = None,
    multiplicity: NDArray[np.int32] | None = None,
    only_between: bool = False,
) -> tuple[Floats, Floats, Floats]: ...
def scoring_step(
    outcomes: Outcomes,
    theta: float,
    predictors: Floats,
    before: Floats | None,
    least_information: float,
    n_threads: int,
    *,
    means_out: Floats | None = None,
    weights_out: Floats | None = None,
    responses_out: Floats | None = None,
) -> tuple[float, float, int, float, float]: ...
def sum_theta_scores(
    outcomes: Outcomes, theta: float, predictors: Floats, n_threads: int
) -> tuple[float, float, float, float, float]: ...
def average_means(
    rows: Rows,
    link: str,
    curves: Floats,
    n_threads: int,
    *,
    by_subject_out: Floats | None = None,
    with_gradient: bool = False,
) -> Floats: ...
def sum_pairs(
    starts: Indices, time: Column, weight: Column, value: Column, decay: float, n_threads: int
) -> PairSums: ...
def sum_innovations(rows: Rows, models: Floats, n_threads: int) -> Floats: ...
def subject_products(rows: Rows, n_threads: int) -> Floats: ...
def mixed_likelihood(
    products: Floats, added: Floats | None, weights: Floats, root: Floats, n_threads: int
) -> Floats: ...
def sum_surface(rows: Rows, basis: Knots, n_threads: int) -> Floats: ...

class Tree:
    def __init__(
        self,
        records: Records,
        window: str,
        degree: int,
        n_threads: int,
        multiplicity: NDArray[np.int32] | None = None,
    ) -> None: ...
    def at_times(
        self, times: Floats, bandwidths: Floats, n_threads: int, sums_out: Floats | None = None
    ) -> Floats: ...
    def at_rows(
        self,
        rows: Indices,
        bandwidths: Floats,
        leave_out: bool,
        n_threads: int,
        leverages_out: Floats | None = None,
    ) -> Floats: ...
    def leave_out(self, bandwidth: float, n_threads: int) -> Floats: ...
    def sum_changes(
        self,
        times: Floats,
        bandwidths: Floats,
        sums: Floats,
        solutions: Floats,
        grams: Floats | None,
        n_threads: int,
    ) -> Floats: ...
    @property
    def window_size(self) -> int: ...

def order_by_time(times: Floats, n_threads: int) -> tuple[Indices, Floats]: ...
def order_within_subjects(
    starts: Indices, times: Floats, order: Indices, n_threads: int
) -> None: ...
def square_changes(changes: Floats, n_threads: int) -> Floats: ...
def weigh_changes(changes: Floats, grams: Floats, n_threads: int) -> Floats: ...
def lay_out_records(
    rows: Rows, order: Indices, n_threads: int
) -> tuple[Floats, Indices, Indices, Floats]: ...
def local_resample(
    records: Records,
    window: str,
    degree: int,
    multiplicities: NDArray[np.int32],
    times: Floats,
    bandwidths: Floats,
    n_threads: int,
) -> Floats: ...
def local_changes(
    records: Records,
    window: str,
    degree: int,
    subjects: Indices,
    times: Floats,
    bandwidths: Floats,
    sums: Floats,
    solutions: Floats | None,
    power: int,
    n_threads: int,
) -> Floats: ...

class MixedPoint:
    root: Floats
    sums: Floats
    noise: float
    deviance: float
    def __init__(
        self, root: Floats, sums: Floats, totals: Sequence[float], count: float
    ) -> None: ...
    def coordinates(self) -> Floats: ...
    def step(self) -> tuple[Floats, float]: ...

def search_covariance(
    find_sums: Callable[[Floats], Floats],
    totals: Sequence[float],
    count: float,
    search: tuple[int, int, Floats | None, Floats | None, float, int],
) -> tuple[Floats, float, float, bool]: ...
