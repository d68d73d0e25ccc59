"""What the batches tell about the times, in a form that merges."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vcfast._core import Column, kernels
from vcfast._data.batch import Batch
from vcfast._support.limits import MAX_STREAMED_TIMES, check_limit
from vcfast._support.types import Floats, Indices

_HISTOGRAM_BINS = 512
_GOLDEN_FRACTION = 0.6180339887498949
# A stretch without rows counts as a gap from this share of the range.
_LEAST_GAP = 0.01


def sorted_distinct(*parts: ArrayLike) -> Floats:
    """As `numpy.unique` of them all, which takes several times as long over a few numbers."""
    values = np.concatenate(parts)
    values.sort()
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


def distinct_times(most: int, batch: Batch) -> Floats:
    """The sorted distinct times, or some of them if there are more than `most`."""
    found = np.empty(0)
    start, step = 0, 2 * most + 2
    while start < batch.n_rows and len(found) <= most:
        found = sorted_distinct(found, batch.times[start : start + step])
        start, step = start + step, min(16 * step, 2**16)
    return found[: most + 1]


def merge_distinct(most: int, first: Floats, second: Floats) -> Floats:
    return sorted_distinct(first, second)[: most + 1]


def first_tie(batch: Batch) -> tuple[object, float] | None:
    tied = batch.times[1:] == batch.times[:-1]
    tied[batch.rows.starts[1:-1] - 1] = False
    if not tied.any():
        return None
    row = int(np.argmax(tied))
    subject = int(np.searchsorted(batch.rows.starts, row, side="right")) - 1
    return batch.subjects[subject], float(batch.times[row])


@lru_cache(maxsize=16)
def histogram_edges(start: float, end: float) -> Floats:
    # Irrational edges keep round times in the same bin under any change of units.
    inner = (np.arange(_HISTOGRAM_BINS) + _GOLDEN_FRACTION) / _HISTOGRAM_BINS
    edges = np.unique(np.r_[start, np.minimum(start + (end - start) * inner, end), end])
    edges.flags.writeable = False
    return edges


def histogram(ends: tuple[float, float], batch: Batch) -> Floats:
    rows = batch.rows._replace(columns=(Column(),), arguments=())
    return kernels.accumulate(rows, histogram_edges(*ends), 0, batch.threads)[0, :, 0, 0]


class ColumnSums(NamedTuple):
    """Weighted sums of the covariates, the response and a column of ones."""

    products: Floats
    by_time: Floats  # in narrow bins of time, as [bin][column]
    squares_by_time: Floats

    @classmethod
    def of(cls, ends: tuple[float, float], batch: Batch) -> "ColumnSums":
        rows = batch.rows._replace(columns=(*batch.rows.columns, Column()), arguments=())
        return cls(*kernels.sum_columns(rows, histogram_edges(*ends), batch.threads))


def gaps(edges: Floats, weights: Floats) -> Floats:
    """The start and end of each long run of empty bins, as [gap][2]."""
    filled = np.flatnonzero(weights > 0)
    ends = np.column_stack([edges[filled[:-1] + 1], edges[filled[1:]]])
    return ends[ends[:, 1] - ends[:, 0] > _LEAST_GAP * (edges[-1] - edges[0])]


class TimeCounts(NamedTuple):
    """How many rows lie at each distinct time."""

    times: Floats
    counts: Indices

    @classmethod
    def of(cls, batch: Batch) -> "TimeCounts":
        return cls(*np.unique(batch.times, return_counts=True))

    def merged(self, other: "TimeCounts") -> "TimeCounts":
        times, position = np.unique(np.r_[self.times, other.times], return_inverse=True)
        what = "distinct times for placement='quantile'"
        remedy = "Give the knots' positions, or round the times."
        check_limit(len(times), MAX_STREAMED_TIMES, what, remedy)
        counts = np.bincount(position, np.r_[self.counts, other.counts])
        return TimeCounts(times, counts.astype(np.int64))

    def quantiles(self, fractions: Floats) -> Floats:
        ends = np.cumsum(self.counts)
        below, part = np.divmod(fractions * (ends[-1] - 1), 1)
        lower, upper = (self.times[np.searchsorted(ends, below + k, "right")] for k in (0, 1))
        return lower + part * (upper - lower)
