"""Whole subjects in memory: the unit in which every pass reads the rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vcfast._core import Column, Rows, kernels
from vcfast._data.clusters import Members
from vcfast._formula.terms import Variables
from vcfast._support.cached import cached_property
from vcfast._support.copies import replace
from vcfast._support.types import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Batch:
    """Complete rows, grouped by independent unit and standardised.

    The units are called subjects here and in every estimator. Where they are really clusters,
    `members` has the true subjects, and the rows' weights already include any division by visits.
    """

    rows: Rows
    subjects: pd.Index
    observed: Floats  # the response before any offset, as a proportion of any trials
    offset: Floats | None
    trials: Floats | None
    measurements: tuple[Column, ...]  # all that varies, on [0, 1]: time first, the response last
    threads: int
    variables: Variables  # that the formula makes the covariates from
    number: int = 0  # among the batches of its cohort
    origin: "Batch | None" = None  # of a working batch
    predictors: Floats | None = None  # at which a working batch was linearised
    members: Members | None = None
    member_weights: tuple[Column, bool] = Column(), False  # as the members' own rows have them
    strata: Indices | None = None  # of each unit
    clock: Floats | None = None  # the real times, where `times` are their phases

    def working(self, rows: Rows, predictors: Floats | None = None) -> "Batch":
        """The same subjects and folds, with the weights and responses of one step of a fit."""
        origin = self.origin or self
        return replace(self, rows=rows, origin=origin, predictors=predictors)

    @property
    def by_subject(self) -> "Batch":
        """With the true subjects as its units."""
        return self if self.members is None else self._of_members

    @property
    def in_real_time(self) -> "Batch":
        return self if self.clock is None else self._by_clock

    @cached_property
    def _of_members(self) -> "Batch":
        assert self.members is not None
        rows = self.rows._replace(starts=self.members.starts)
        if self.origin is None:
            weight, divide = self.member_weights
            rows = rows._replace(weight=weight, divide_by_visits=divide)
        origin, labels = self.origin and self.origin.by_subject, self.members.labels
        return replace(self, rows=rows, subjects=labels, origin=origin, members=None, strata=None)

    @cached_property
    def _by_clock(self) -> "Batch":
        rows, origin = self.rows._replace(time=Column(self.clock)), self.origin
        return replace(self, rows=rows, origin=origin and origin.in_real_time, clock=None)

    @property
    def n_subjects(self) -> int:
        return len(self.rows.starts) - 1

    @property
    def n_rows(self) -> int:
        return int(self.rows.starts[-1])

    @property
    def times(self) -> Floats:
        assert self.rows.time.values is not None
        return self.rows.time.values

    @property
    def visits(self) -> Indices:
        return np.diff(self.rows.starts)

    @cached_property
    def sampling_weights(self) -> Floats | None:
        """Each row's weight as the caller's options set it, or None if all are one."""
        if self.origin:
            return self.origin.sampling_weights
        weights, visits = self.rows.weight.values, self.visits
        if not self.rows.divide_by_visits:
            return weights
        return (1 if weights is None else weights) / np.repeat(visits, visits)

    @cached_property
    def prior_weights(self) -> Floats | None:
        """The sampling weights times any trials."""
        if self.origin:
            return self.origin.prior_weights
        weights = self.sampling_weights
        if self.trials is None:
            return weights
        return self.trials if weights is None else weights * self.trials

    @property
    def response(self) -> Floats:
        """The last column, as the kernels see it."""
        return self.values(self.rows.columns[-1])

    def values(self, column: Column) -> Floats:
        """One of the rows' columns as the kernels see it."""
        if column.values is None:
            return np.ones(self.n_rows)
        if column[1:] == (0, 1):
            return column.values
        return (column.values - column.shift) * column.scale

    def fingerprints(self, n_columns: int | None = None) -> NDArray[np.uint64]:
        """A hash of each subject's first few measurements, or of all."""
        return kernels.fingerprint(self.rows.starts, self.measurements[:n_columns], self.threads)

    def sort_keys(self) -> NDArray[np.uint64]:
        """What `numpy.lexsort` puts in the canonical order, within a batch or across several."""
        return np.array([self.fingerprints(count) for count in (None, -1, 1)])

    @cached_property
    def canonical_order(self) -> Indices:
        """The subjects in an order that owes nothing to their labels, row order or units.

        It follows a hash of the visit times. Covariates, and then the response, only break ties.
        """
        if self.origin:
            return self.origin.canonical_order
        return in_order(self.fingerprints(1), self.sort_keys)

    def select(self, subjects: Indices) -> Rows:
        """A copy of some subjects' rows."""
        return select_subjects(self.rows, subjects)

    def only(self, kept: Mask) -> "Batch":
        """A copy with only some rows, and without the subjects who then have none."""
        visits = np.add.reduceat(kept, self.rows.starts[:-1], dtype=np.int64)
        picked = np.flatnonzero(kept)

        def taken(values: Floats | None) -> Floats | None:
            return None if values is None else values[picked]

        members = self.members
        if members is not None:
            own = np.add.reduceat(kept, members.starts[:-1], dtype=np.int64)
            members = Members(np.r_[0, np.cumsum(own[own > 0])], members.labels[own > 0])
        return replace(
            self,
            members=members,
            member_weights=(_take(self.member_weights[0], picked), self.member_weights[1]),
            strata=None if self.strata is None else self.strata[visits > 0],
            clock=taken(self.clock),
            rows=_take_rows(self.rows, picked, visits[visits > 0]),
            subjects=self.subjects[visits > 0],
            observed=self.observed[picked],
            offset=taken(self.offset),
            trials=taken(self.trials),
            measurements=tuple(_take(column, picked) for column in self.measurements),
            variables={name: values.take(picked) for name, values in self.variables.items()},
            origin=self.origin and self.origin.only(kept),
            predictors=taken(self.predictors),
        )


def in_order(keys: NDArray[np.uint64], all_keys: Callable[[], NDArray[np.uint64]]) -> Indices:
    """`numpy.lexsort` of all the keys, which end in these. The others only break ties."""
    # Sorting their high bits, with each position in the low ones, is far quicker than argsort.
    low = np.uint64(2 ** len(keys).bit_length() - 1)
    packed = np.sort(keys & ~low | np.arange(len(keys), dtype=np.uint64))
    order = (packed & low).astype(np.int64)
    if ((packed[1:] ^ packed[:-1]) > low).all():
        return order
    order = np.argsort(keys)
    return np.lexsort(all_keys()) if (np.diff(keys[order]) == 0).any() else order


def select_subjects(rows: Rows, subjects: Indices) -> Rows:
    visits = rows.starts[subjects + 1] - rows.starts[subjects]
    starts = np.r_[0, np.cumsum(visits)]
    picked = np.arange(starts[-1]) + np.repeat(rows.starts[subjects] - starts[:-1], visits)
    return _take_rows(rows, picked, visits)


def _take_rows(rows: Rows, picked: Indices, visits: Indices) -> Rows:
    return rows._replace(
        starts=np.r_[0, np.cumsum(visits)],
        time=_take(rows.time, picked),
        weight=_take(rows.weight, picked),
        member=_take(rows.member, picked),
        clock=_take(rows.clock, picked),
        columns=tuple(_take(column, picked) for column in rows.columns),
        arguments=tuple(_take(column, picked) for column in rows.arguments),
    )


def _take(column: Column, picked: Indices) -> Column:
    return column if column.values is None else column._replace(values=column.values[picked])
