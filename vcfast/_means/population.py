"""The rows whose covariates a mean is averaged over."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.distinct import distinct_values, merge_values
from vcfast._data.grouping import group_rows
from vcfast._data.store import Merge, Result, add
from vcfast._formula.parse import read_variables
from vcfast._formula.predictor import Predictor
from vcfast._formula.terms import Variables
from vcfast._support.errors import InputError
from vcfast._support.types import Floats, Indices
from vcfast._tables.screen import Scanner, missing_rows, refuse_rows, take_rows
from vcfast._tables.values import as_numbers, subject_ids, without_categories


class Covariates(NamedTuple):
    """Whole subjects. Each counts once, times the mean of its rows' weights."""

    starts: Indices
    variables: Variables
    weights: Floats | None = None
    offset: Floats | None = None
    threads: int = 1

    @classmethod
    def of(cls, batch: Batch) -> "Covariates":
        rows = batch.rows
        return cls(rows.starts, batch.variables, rows.weight.values, batch.offset, batch.threads)

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])

    @property
    def subject_weights(self) -> Floats:
        if self.weights is None:
            return np.ones(len(self.starts) - 1)
        return np.add.reduceat(self.weights, self.starts[:-1]) / np.diff(self.starts)

    def blocks(self, most_rows: int, most_subjects: int) -> Iterator["Covariates"]:
        n_subjects = len(self.starts) - 1
        by_rows = np.searchsorted(self.starts, np.arange(0, self.n_rows, most_rows))
        cuts = np.union1d(by_rows, np.r_[0:n_subjects:most_subjects, n_subjects])
        for first, end in pairwise(cuts):
            rows = slice(self.starts[first], self.starts[end])
            weights, offset = (x if x is None else x[rows] for x in (self.weights, self.offset))
            variables: dict[str, Any] = {name: x[rows] for name, x in self.variables.items()}
            starts = self.starts[first : end + 1] - rows.start
            yield Covariates(starts, variables, weights, offset, self.threads)


class Population(NamedTuple):
    source: Cohort | Covariates
    n_sampled: int  # the subjects, if they are a sample, and zero if they are simply given

    @classmethod
    def fitted(cls, cohort: Cohort) -> "Population":
        return cls(cohort, cohort.n_subjects)

    @classmethod
    def of_one_row(cls) -> "Population":
        return cls(Covariates(np.arange(2), {}), 0)

    @classmethod
    def of_table(
        cls, data: Any, predictor: Predictor, free: list[str], has_offset: bool, subject: Any
    ) -> "Population":
        """Of its complete rows. Without subjects, each row counts once and none is sampled."""
        table = predictor.table(data)
        if has_offset and predictor.offset_column is None:
            raise InputError("The fit was given its offset as values, so fix it: at={'offset': 0}.")
        if subject is None and predictor.subject_column in table.names:
            subject = predictor.subject_column
        roles: dict[str, Any] = {}
        if subject is not None:
            given = table.column_or_values(subject, "subject")
            roles["subject"] = without_categories(subject_ids(given))
        if has_offset:
            roles["offset"] = as_numbers(table.column(predictor.offset_column))
        if predictor.weight_column in table.names:
            roles["weight"] = weights = as_numbers(table.column(predictor.weight_column))
            refuse_rows(weights < 0, table.index, "sample_weight is negative", "Use zero or more.")
            roles["weight"] = np.where(weights > 0, weights, np.nan)
        variables = read_variables(tuple(free), table)
        missing = missing_rows([*variables.items(), *roles.items()], table.index, Scanner(1))
        kept = np.arange(len(table.index)) if missing is None else np.flatnonzero(~missing)
        if len(kept) == 0:
            raise InputError("The table to average over has no complete row.")
        starts = np.arange(len(kept) + 1)
        if subject is not None:
            order, starts, _ = group_rows(roles.pop("subject").take(kept), None, 1)
            kept = kept if order is None else kept[order]
        weight, offset = (
            roles[name][kept] if name in roles else None for name in ("weight", "offset")
        )
        variables = {name: take_rows(values, kept) for name, values in variables.items()}
        is_sample = subject is not None and len(starts) > 2
        return cls(Covariates(starts, variables, weight, offset), (len(starts) - 1) * is_sample)

    def reduce(
        self, function: Callable[[Covariates], Result], merge: Merge[Result] = add
    ) -> Result:
        if isinstance(self.source, Covariates):
            return function(self.source)
        self.source.verify()
        return self.source.reduce(partial(_of_batch, function), merge)

    def values_of(self, name: str, most: int) -> list[Hashable]:
        find = partial(distinct_values, [name], most)
        return self.reduce(find, partial(merge_values, most))[name]


def _of_batch(function: Callable[[Covariates], Result], batch: Batch) -> Result:
    return function(Covariates.of(batch))
