"""The rows whose covariates a mean is averaged over."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vcfast._core import Column, Rows
from vcfast._data.batch import Batch
from vcfast._data.clusters import (
    LABELS,
    Members,
    count_by_stratum,
    find_units,
    outside_domain,
    sampled_units,
    strata_of,
)
from vcfast._data.cohort import Cohort
from vcfast._data.distinct import distinct_values, merge_values
from vcfast._data.grouping import group_rows
from vcfast._data.store import Merge, Result, add
from vcfast._formula.parse import formula_columns, read_variables
from vcfast._formula.terms import Variables
from vcfast._saved.document import Contents
from vcfast._support.cached import cached_property
from vcfast._support.errors import InputError, warn
from vcfast._support.types import Floats, Indices, Mask
from vcfast._tables.screen import Scanner, missing_rows, refuse_rows, take_rows
from vcfast._tables.table import Table
from vcfast._tables.values import as_numbers, subject_ids, without_categories
from vcfast._variance.strata import Strata


class Covariates(NamedTuple):
    """Whole independent units. Each subject counts once, times the mean of its rows' weights."""

    starts: Indices
    variables: Variables
    weights: Floats | None = None
    offset: Floats | None = None
    members: Members | None = None
    strata: Indices | None = None
    threads: int = 1

    @classmethod
    def of(cls, batch: Batch) -> "Covariates":
        weights, units = batch.by_subject.rows.weight.values, (batch.members, batch.strata)
        return cls(batch.rows.starts, batch.variables, weights, batch.offset, *units, batch.threads)

    def blocks(self, most_rows: int) -> Iterator["Block"]:
        weights, count = self.weights, len(self.starts) - 1
        if self.members is not None:
            visits = np.diff(self.members.starts)
            weights = np.repeat(1 / visits, visits) * (1 if weights is None else weights)
        cuts = np.searchsorted(self.starts, np.arange(0, self.starts[-1], most_rows))
        for first, end in pairwise(np.union1d(cuts, count)):
            own = slice(self.starts[first], self.starts[end])
            weight, offset = (x if x is None else x[own] for x in (weights, self.offset))
            variables: dict[str, Any] = {name: x[own] for name, x in self.variables.items()}
            starts = self.starts[first : end + 1] - own.start
            rows = Rows(starts, Column(), Column(weight), self.members is None, ())
            strata = None if self.strata is None else self.strata[first:end]
            yield Block(int(first), rows, variables, offset, strata, self.threads)


@dataclass(frozen=True)
class Block:
    first: int  # of its units, among those of its batch
    rows: Rows  # as yet without columns
    variables: Variables
    offset: Floats | None
    strata: Indices | None
    threads: int
    # Levels share most columns. Each is kept beside its sums, so that its id is not reused.
    _summed: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def unit_weights(self) -> Floats | None:
        """None if all are one."""
        weights = self.rows.weight.values
        return None if weights is None else self._by_unit(weights)

    def summed(self, columns: Sequence[Floats | None]) -> Rows:
        """With a row for each unit, of the weighted sums of its columns. None stands for ones."""
        sums = (self.unit_weights if one is None else self._sums_of(one) for one in columns)
        starts = np.arange(len(self.rows.starts))
        return Rows(starts, Column(), Column(), False, tuple(map(Column, sums)))

    def _sums_of(self, column: Floats) -> Floats:
        if id(column) not in self._summed:
            weights = self.rows.weight.values
            sums = self._by_unit(column if weights is None else column * weights)
            self._summed[id(column)] = column, sums
        return self._summed[id(column)][1]

    def _by_unit(self, values: Floats) -> Floats:
        totals = np.add.reduceat(values, self.rows.starts[:-1])
        return totals / np.diff(self.rows.starts) if self.rows.divide_by_visits else totals


class Population(NamedTuple):
    source: Cohort | Covariates
    n_sampled: int  # the units, if they are a sample, and zero if they are simply given
    strata: Strata | None = None

    @property
    def in_memory(self) -> bool:
        return isinstance(self.source, Covariates) or self.source.in_memory

    @property
    def freedom(self) -> int:
        return self.strata.freedom if self.strata else self.n_sampled - 1

    @classmethod
    def fitted(cls, cohort: Cohort) -> "Population":
        return cls(cohort, cohort.n_subjects, cohort.strata)

    @classmethod
    def of_one_row(cls) -> "Population":
        return cls(Covariates(np.arange(2), {}), 0)

    @classmethod
    def of_table(
        cls, data: Any, contents: Contents, free: list[str], has_offset: bool, subject: Any
    ) -> "Population":
        """Of its complete rows. Without subjects, each row counts once and none is sampled."""
        predictor, cohort = contents.predictor, contents.cohort
        table = predictor.table(data)
        if has_offset and predictor.offset_column is None:
            raise InputError("The fit was given its offset as values, so fix it: at={'offset': 0}.")
        if subject is None and predictor.subject_column in table.names:
            subject = predictor.subject_column
        roles: dict[str, Any] = {}
        if subject is not None:
            given = table.column_or_values(subject, "subject")
            roles["subject"] = without_categories(subject_ids(given))
            for role, design in {"cluster": cohort.clustering, "strata": cohort.strata}.items():
                if design is not None and design.name not in table.names:
                    raise InputError(
                        f"The table has subjects but not the fit's {role} column {design.name!r}. "
                        "Add it, or drop the subjects' column to take the rows as a fixed "
                        "population."
                    )
                if design is not None:
                    roles[role] = table.column_or_values(design.name, role)
        if has_offset:
            roles["offset"] = as_numbers(table.column(predictor.offset_column))
        if predictor.weight_column in table.names:
            roles["weight"] = weights = as_numbers(table.column(predictor.weight_column))
            refuse_rows(weights < 0, table.index, "sample_weight is negative", "Use zero or more.")
            roles["weight"] = np.where(weights > 0, weights, np.nan)
        variables = read_variables(tuple(free), table)
        missing = missing_rows([*variables.items(), *roles.items()], table.index, Scanner(1))
        complete = np.ones(len(table.index), bool) if missing is None else ~missing
        fitted = _fitted_rows(table, contents)
        if is_own := (complete & fitted).sum() == cohort.n_rows:
            complete &= fitted
            if cohort.by_subject.weighted and "weight" not in roles:
                warn("The table lacks the fit's sample_weight, so these means are not weighted.")
        kept = np.flatnonzero(complete)
        if len(kept) == 0:
            raise InputError("The table to average over has no complete row.")
        starts, members, strata, codes = np.arange(len(kept) + 1), None, None, None
        if subject is not None:
            ids = {role: roles[role].take(kept) for role in ("subject", *LABELS) if role in roles}
            sampled = find_units(group_rows(ids["subject"], None, 1), ids)
            (order, starts, _), members, labels = sampled
            kept = kept if order is None else kept[order]
            if labels is not None:
                others = ~complete & ~np.isnan(roles.get("weight", 1.0))  # were sampled too
                left_out = sampled_units(roles, others) if is_own and others.any() else None
                counts = count_by_stratum(sampled, left_out)
                strata, known = strata_of(counts, str(labels.name), cohort.unit)
                codes = known.get_indexer(labels)
        weight, offset = (roles[k][kept] if k in roles else None for k in ("weight", "offset"))
        variables = {name: take_rows(values, kept) for name, values in variables.items()}
        count = len(starts) - 1 if subject is not None and len(starts) > 2 else 0
        return cls(Covariates(starts, variables, weight, offset, members, codes), count, strata)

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


def _fitted_rows(table: Table, contents: Contents) -> Mask:
    """Those that the fit would use."""
    predictor, domain = contents.predictor, contents.cohort.domain
    used = [*predictor.encoder.variables, predictor.time_column]
    used += [] if predictor.takes_matrix else formula_columns(contents.model)
    rows = np.ones(len(table.index), bool)
    for name in set(used).intersection(table.names):
        rows &= table.column(name).notna().to_numpy()
    if domain not in table.names:
        return rows
    return rows & ~np.logical_or(*outside_domain(table.column(domain)))


def _of_batch(function: Callable[[Covariates], Result], batch: Batch) -> Result:
    return function(Covariates.of(batch))
