"""What the kernels take and return. Each mirrors the structure of the same name in core.h."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from vcfast._support.types import Floats, Indices


class Column(NamedTuple):
    """``(values - shift) * scale``, or ones where there are no values."""

    values: Floats | None = None
    shift: float = 0.0
    scale: float = 1.0


class ColumnSummary(NamedTuple):
    least: float
    greatest: float
    finite: bool
    checksum: int


class Correlation(NamedTuple):
    noise: float = 0.0
    intercept: float = 0.0
    serial: float = 0.0
    decay: float = 0.0
    times: Floats | None = None
    table: Floats | None = None
    basis: "Knots | None" = None
    loadings: Floats | None = None
    variances: Floats | None = None
    polynomials: Floats | None = None
    rank: int = 0  # of the polynomials

    @property
    def is_low_rank(self) -> bool:
        """Whether it is constant noise plus a few factors: exchangeable, or a mixed model."""
        return self.table is None and self.variances is None and not self.serial


class Outcomes(NamedTuple):
    family: str
    link: str
    response: Column
    weight: Column
    offset: Column


class PairSums(NamedTuple):
    zc: float
    dzc: float
    c: float
    cc: float
    dcc: float


class Rows(NamedTuple):
    starts: Indices
    time: Column
    weight: Column
    divide_by_visits: bool
    columns: tuple[Column, ...]  # the covariates, then the response
    arguments: tuple[Column, ...] = ()
    correlation: Correlation | None = None
    member: Column = Column()  # each row's subject, where `starts` delimit clusters
    clock: Column = Column()  # the times of a serial or tabulated correlation, if not `time`

    def subjects(self, first: int, end: int) -> "Rows":
        return self._replace(starts=self.starts[first : end + 1])


class Knots(Protocol):
    @property
    def degree(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def knots(self) -> Floats: ...


class Design(Protocol):
    @property
    def bases(self) -> Sequence[Knots]: ...
    @property
    def link_unknown(self) -> NDArray[np.int32]: ...
    @property
    def link_weight(self) -> Floats: ...
    @property
    def row_starts(self) -> Indices: ...


class Records(NamedTuple):
    """Each row as its time, weight, subject number, covariates and responses."""

    by_time: Floats
    links: Indices  # to the subject's row before, and then to its row after
    firsts: Indices  # by subject
    weights: Floats  # a copy of that column
    n_terms: int
    period: float = 0.0  # at which the rows recur, unless it is zero


class Deletion(NamedTuple):
    matrix: Floats
    factor: Floats
    inverse_within: Floats
    inverse: Floats | None
    row_limit: int
    tolerance: float
    approximate: bool = False  # as in vcf_subject_outputs


class Detail(IntEnum):
    """What follows the loss in a cross-validation score."""

    LOSS_ONLY = 0
    WITH_GRADIENT = 1
    WITH_EXPANSION = 2


class Penalties(NamedTuple):
    row_starts: Indices
    matrix: Floats
    rhs: Floats
    squares: float
    gram: Floats
    roughness: Floats
    curve_of: NDArray[np.int32]
    lower: Floats


class Marginals(NamedTuple):
    """The strengths of greatest marginal likelihood, and then the members of vcf_profiles."""

    strengths: Floats
    n_points: NDArray[np.int32]
    slopes: Floats
    dispersions: Floats
    peaks: Floats
    ceilings: Floats
    information: Floats
    squares: Floats
