"""The data as every estimator sees them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from vcfast._cached import cached_property
from vcfast._core import Column, Rows, kernels
from vcfast._errors import InputError
from vcfast._input.terms import Terms
from vcfast._input.timescale import TimeScale
from vcfast._input.units import Units
from vcfast._types import Counts, Floats, Indices, Mask

_HISTOGRAM_BINS = 512
_GOLDEN_FRACTION = 0.6180339887498949


@dataclass(frozen=True)
class Borrowed:
    """The caller's arrays that are read in place.

    Holding their Series makes pandas copy before it writes. Checksums catch any other edit.
    """

    names: tuple[str, ...]
    arrays: tuple[Floats, ...]
    checksums: tuple[int, ...]
    owners: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Borrowed, (self.names, self.arrays, self.checksums)

    def verify(self, threads: int) -> None:
        if not self.arrays:
            return
        now = kernels.summarize([Column(a) for a in self.arrays], len(self.arrays[0]), threads)
        for name, checksum, summary in zip(self.names, self.checksums, now, strict=True):
            if summary.checksum != checksum:
                raise InputError(
                    f"{name!r} was edited in place after the fit, and this result needs the "
                    "original rows. Fit again, or pass the fit a copy."
                )


@dataclass(frozen=True, eq=False)
class Cohort:
    """Complete rows, grouped by subject and standardised."""

    rows: Rows  # call `verify` before reading these after the fit has returned
    terms: Terms
    units: Units
    timescale: TimeScale
    time_range: tuple[float, float]
    subjects: pd.Index
    response_name: str
    observed: Floats  # the response before any offset, as a proportion of any trials
    offset: Floats | None
    trials: Floats | None
    measurements: tuple[Column, ...]  # all that varies, on [0, 1]: time first, the response last
    index: pd.Index  # the caller's row labels
    source_rows: Indices | None  # where each row is in the caller's table, if it has moved
    n_dropped: int
    borrowed: Borrowed = field(repr=False)
    threads: int
    progress: bool | None
    origin: "Cohort | None" = None  # of a working cohort
    loss_shift: float = 0.0  # added to a weighted sum of squares before it is reported

    def working(self, rows: Rows, loss_shift: float) -> "Cohort":
        """The same subjects and folds, with the weights and responses of one step of a fit."""
        return replace(self, rows=rows, origin=self.origin or self, loss_shift=loss_shift)

    def along(self, term: int) -> "Cohort":
        """The cohort with a term's own variable as its time."""
        origin = self.origin or self
        return origin._axes.get(term, origin)

    @cached_property
    def _axes(self) -> dict[int, "Cohort"]:
        axes = {}
        for term in self.terms.smooths:
            values = np.asarray(self.rows.arguments[term].values)
            axes[term] = replace(
                self,
                rows=self.rows._replace(time=Column(values)),
                timescale=TimeScale(self.terms.names[term].removeprefix("smooth(")[:-1], "numbers"),
                time_range=(float(values.min()), float(values.max())),
            )
        return axes

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def n_rows(self) -> int:
        return int(self.rows.starts[-1])

    @property
    def times(self) -> Floats:
        assert self.rows.time.values is not None
        return self.rows.time.values

    @property
    def middle_time(self) -> Floats:
        """A time at which to ask for a constant."""
        return np.array([sum(self.time_range) / 2])

    def verify(self) -> None:
        self.borrowed.verify(self.threads)

    def undefined_at(self, times: Floats, undefined: Mask, subject: str) -> str:
        """A warning's text for the times at which a result is NaN."""
        order = np.argsort(times)
        borders = np.flatnonzero(np.diff(np.r_[False, undefined[order], False])).reshape(-1, 2)
        ranges = [self.timescale.describe(*times[order[[a, b - 1]]]) for a, b in borders[:3]]
        more = f" and {len(borders) - 3} more ranges" if len(borders) > 3 else ""
        return (
            f"{subject} NaN for {self.timescale.name} {', '.join(ranges)}{more}: the windows there "
            "are empty or singular, or hold too few subjects. Widen them, or use splines."
        )

    def aligned(self, values: Floats, name: str) -> pd.Series:
        """One value a row, put back in the caller's order with NaN at rows that were not used."""
        if self.source_rows is not None:
            values, grouped = np.full(len(self.index), np.nan), values
            values[self.source_rows] = grouped
        return pd.Series(values, index=self.index, name=name, copy=False)

    @cached_property
    def total_weight(self) -> float:
        if self.origin:
            return self.origin.total_weight
        weights, starts = self.rows.weight.values, self.rows.starts
        if self.trials is not None:
            weights = self.trials if weights is None else weights * self.trials
        if weights is None:
            return float(self.n_subjects if self.rows.divide_by_visits else self.n_rows)
        totals = np.add.reduceat(weights, starts[:-1])
        return float((totals / np.diff(starts) if self.rows.divide_by_visits else totals).sum())

    @cached_property
    def canonical_order(self) -> Indices:
        """The subjects in an order that owes nothing to their labels, row order or units.

        It follows a hash of the visit times. Covariates, and then the response, only break ties.
        """
        if self.origin:
            return self.origin.canonical_order
        rows, columns = self.rows, self.measurements
        keys = kernels.fingerprint(rows.starts, columns[:1], self.threads)
        order = np.argsort(keys)
        if (np.diff(keys[order]) == 0).any():
            design, whole = (
                kernels.fingerprint(rows.starts, part, self.threads)
                for part in (columns[:-1], columns)
            )
            order = np.lexsort((whole, design, keys))
        return order

    def folds(self, count: int) -> Counts:
        """The fold of each subject, dealt out in the canonical order."""
        folds = np.empty(self.n_subjects, np.int32)
        folds[self.canonical_order] = np.arange(self.n_subjects, dtype=np.int32) % count
        return folds

    def distinct_times(self, most: int) -> Floats | None:
        """The sorted distinct times, or None if there are more than `most`."""
        found = np.empty(0)
        start, step = 0, 2 * most + 1000
        while start < self.n_rows and len(found) <= most:
            found = np.union1d(found, pd.unique(self.times[start : start + step]))
            start, step = start + step, min(4 * step, 2**18)
        return found if len(found) <= most else None

    def spread_times(self, fractions: Floats, evenness: float) -> Floats:
        """Quantiles of a mixture of the weighted times and, by `evenness`, of their range."""
        edges, shares = self._time_distribution
        even = (edges - edges[0]) / (edges[-1] - edges[0])
        return np.interp(fractions, evenness * even + (1 - evenness) * shares, edges)

    @cached_property
    def _time_distribution(self) -> tuple[Floats, Floats]:
        """A fine grid of times, and the share of the weight that lies before each."""
        start, end = self.time_range
        # Irrational edges keep round times in the same bin under any change of units.
        inner = (np.arange(_HISTOGRAM_BINS) + _GOLDEN_FRACTION) / _HISTOGRAM_BINS
        edges = np.unique(np.r_[start, np.minimum(start + (end - start) * inner, end), end])
        rows = self.rows._replace(columns=(Column(),), arguments=())
        weights = np.cumsum(kernels.accumulate(rows, edges, 0, self.threads)[0, :, 0, 0])
        return edges, np.r_[0, weights / weights[-1]]

    def select(self, subjects: Indices) -> Rows:
        """A copy of some subjects' rows."""
        visits = self.rows.starts[subjects + 1] - self.rows.starts[subjects]
        starts = np.r_[0, np.cumsum(visits)]
        picked = np.arange(starts[-1]) + np.repeat(self.rows.starts[subjects] - starts[:-1], visits)

        def copied(column: Column) -> Column:
            return (
                column if column.values is None else column._replace(values=column.values[picked])
            )

        rows = self.rows
        return rows._replace(
            starts=starts,
            time=copied(rows.time),
            weight=copied(rows.weight),
            columns=tuple(map(copied, rows.columns)),
            arguments=tuple(map(copied, rows.arguments)),
        )
