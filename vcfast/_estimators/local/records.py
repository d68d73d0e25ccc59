"""The rows laid out for local fits, in order of time."""

from collections.abc import Sequence

import numpy as np

from vcfast._core import Column, Records, kernels
from vcfast._data.cohort import Cohort
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Indices

TIME, WEIGHT, SUBJECT, VALUES = range(4)
CACHED_ROWS = 2**14


class RowOrder:
    """Where each of the cohort's rows goes. Tied times follow the subjects' canonical order."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        self.period = cohort.period or 0.0
        self.by_time, self.times = _sorted(cohort)
        changes = self.times[1:] != self.times[:-1]
        if changes.all():
            return
        tied = np.flatnonzero(~(np.r_[True, changes] & np.r_[changes, True]))
        rows, ranks = self.by_time[tied], np.empty(cohort.n_subjects, np.int64)
        ranks[cohort.batch.canonical_order] = np.arange(cohort.n_subjects)
        ties = np.cumsum(np.r_[True, changes][tied])
        keys = ties * cohort.n_subjects + ranks[self._subject_of_row()[rows]]
        self.by_time[tied] = rows[np.argsort(keys, kind="stable")]

    def _subject_of_row(self) -> Indices:
        return np.repeat(np.arange(self._cohort.n_subjects), self._cohort.batch.visits)

    @cached_property
    def subjects(self) -> Indices:
        """Of the rows in order of time."""
        return self._subject_of_row()[self.by_time]

    def records(self, covariates: Sequence[Column], responses: Sequence[Column]) -> Records:
        rows = self._cohort.rows._replace(columns=(*covariates, *responses))
        arrays = kernels.lay_out_records(rows, self.by_time, self._cohort.threads)
        return Records(*arrays, len(covariates), self.period)

    def with_response(self, records: Records, response: Floats) -> Records:
        """The same records with one other response, given in order of time."""
        by_time = np.column_stack([records.by_time[:, : VALUES + records.n_terms], response])
        return records._replace(by_time=by_time)

    def in_cohort_order(self, values: Floats) -> Floats:
        restored = np.empty_like(values)
        restored[self.by_time] = values
        return restored

    def sum_by_subject(self, values: Floats) -> Floats:
        """From [row in order of time, ...] to [subject, ...]."""
        return np.add.reduceat(self.in_cohort_order(values), self._cohort.rows.starts[:-1])


def _sorted(cohort: Cohort) -> tuple[Indices, Floats]:
    """The order of the times, and the times in it. Sorting them rounded, with the row in their
    lowest bits, is several times as fast as `numpy.argsort`."""
    (start, end), row_bits = cohort.time_range, cohort.n_rows.bit_length()
    order, scale = np.arange(cohort.n_rows), 2.0 ** (62 - row_bits) / (end - start)
    for first in range(0, len(order), CACHED_ROWS):
        rows = slice(first, first + CACHED_ROWS)
        order[rows] |= ((cohort.times[rows] - start) * scale).astype(np.int64) << row_bits
    order.sort()
    order &= 2**row_bits - 1
    times = kernels.gather([Column(cohort.times)], order, cohort.threads)[:, 0]
    if (times[1:] >= times[:-1]).all():
        return order, times
    exact = np.argsort(times, kind="stable")
    return order[exact], times[exact]


def covariates_of(records: Records) -> Floats:
    return records.by_time[:, VALUES : VALUES + records.n_terms]


def responses_of(records: Records) -> Floats:
    return records.by_time[:, VALUES + records.n_terms :]
