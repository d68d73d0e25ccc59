"""The rows laid out for local fits: by time, and by subject and time."""

from collections.abc import Sequence

import numpy as np

from vcfast._core import Column, Records, kernels
from vcfast._input.cohort import Cohort
from vcfast._types import Floats, Indices

TIME, WEIGHT, SUBJECT, VALUES = range(4)


class RowOrder:
    """Where each of the cohort's rows goes. Tied times follow the subjects' canonical order."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        visits = np.diff(cohort.rows.starts)
        self._subject_of_row = np.repeat(np.arange(cohort.n_subjects), visits)
        self.by_time = np.argsort(cohort.times)
        self.times = cohort.times[self.by_time]
        changes = self.times[1:] != self.times[:-1]
        if not changes.all():
            ranks = np.argsort(cohort.batch.canonical_order)[self._subject_of_row[self.by_time]]
            keys = np.r_[0, np.cumsum(changes)] * cohort.n_subjects + ranks
            self.by_time = self.by_time[np.argsort(keys, kind="stable")]
        self.subjects = self._subject_of_row[self.by_time]  # in order of time
        self.regrouped: Indices = kernels.group(self.subjects, cohort.n_subjects)[0]
        self.twin = np.empty_like(self.regrouped)
        self.twin[self.regrouped] = np.arange(cohort.n_rows)

    def records(self, covariates: Sequence[Column], responses: Sequence[Column]) -> Records:
        cohort, rows = self._cohort, self._cohort.rows
        subjects = Column(self._subject_of_row.astype(np.float64))
        weight, visits = rows.weight, np.diff(rows.starts)
        if rows.divide_by_visits:
            own = 1 if weight.values is None else weight.values
            weight = Column(own * np.repeat(1 / visits, visits))
        columns = [rows.time, weight, subjects, *covariates, *responses]
        by_subject = kernels.gather(columns, self.by_time[self.regrouped], cohort.threads)
        by_time = kernels.gather(
            [Column(field) for field in by_subject.T], self.twin, cohort.threads
        )
        return Records(by_time, by_subject, self.twin, rows.starts, len(covariates))

    def with_response(self, records: Records, response: Floats) -> Records:
        """The same records with one other response, given in order of time."""
        by_time = np.column_stack([records.by_time[:, : VALUES + records.n_terms], response])
        return records._replace(by_time=by_time, by_subject=by_time.take(self.regrouped, axis=0))

    def in_cohort_order(self, values: Floats) -> Floats:
        restored = np.empty_like(values)
        restored[self.by_time] = values
        return restored

    def sum_by_subject(self, values: Floats) -> Floats:
        """From [row in order of time, ...] to [subject, ...]."""
        return np.add.reduceat(values[self.regrouped], self._cohort.rows.starts[:-1])


def covariates_of(records: Records) -> Floats:
    return records.by_time[:, VALUES : VALUES + records.n_terms]


def responses_of(records: Records) -> Floats:
    return records.by_time[:, VALUES + records.n_terms :]
