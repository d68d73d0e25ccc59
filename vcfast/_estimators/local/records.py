"""The rows laid out for local fits, in order of time."""

from collections.abc import Sequence

import numpy as np

from vcfast._core import Column, Records, kernels
from vcfast._data.cohort import Cohort
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Indices

TIME, WEIGHT, SUBJECT, VALUES = range(4)


class RowOrder:
    """Where each of the cohort's rows goes. Tied times follow the subjects' canonical order."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        self.period = cohort.period or 0.0
        self.by_time, self.times = kernels.order_by_time(
            np.ascontiguousarray(cohort.times), cohort.threads
        )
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


def every(step: int, records: Records) -> Records:
    """Some of the records, without links, and so only for fits that leave out no subject."""
    by_time, weights = records.by_time[::step].copy(), records.weights[::step].copy()
    links = np.repeat([[-1], [len(by_time)]], len(by_time), axis=1)
    firsts = np.full_like(records.firsts, len(by_time))
    return records._replace(by_time=by_time, links=links, firsts=firsts, weights=weights)


def covariates_of(records: Records) -> Floats:
    return records.by_time[:, VALUES : VALUES + records.n_terms]


def responses_of(records: Records) -> Floats:
    return records.by_time[:, VALUES + records.n_terms :]
