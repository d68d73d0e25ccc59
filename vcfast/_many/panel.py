"""The outcomes, and the cohorts that they make with the design."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._data.prepare import Grouped, Options, cohort_in_memory, group_table
from vcfast._data.response import coded_response, require_binomial, response_arrays
from vcfast._data.store import Borrowed, edited_in_place
from vcfast._data.timescale import TimeScale
from vcfast._formula.matrix import column_labels
from vcfast._formula.parse import parse_formula, read_variables
from vcfast._formula.spelling import split_sides
from vcfast._support.errors import InputError, listed
from vcfast._support.types import Floats, Mask
from vcfast._tables.screen import Scanner, missing_rows, take_rows
from vcfast._tables.table import Table
from vcfast._tables.values import as_covariate


class Panel:
    """It keeps a copy of the design. The outcomes stay where they are, and edits are noticed."""

    def __init__(
        self, outcomes: Any, text: str, data: Any, roles: Mapping[str, Any], options: Options
    ) -> None:
        table, self.options = Table(data), options
        self.right = _right_side(text)
        self._series = _outcome_columns(outcomes, table)
        self.names = list(self._series)
        self._checksums: dict[Hashable, int] = {}
        self._views: dict[Hashable, Floats | pd.Categorical] = {}  # of those that need no copy
        self._stand_in = "outcome"
        while self._stand_in in table.names:
            self._stand_in += "_"
        table.column_or_values(roles["time"], "time")  # a dict has no length before this
        refuses_zero = options.family._outside_range(np.zeros(1), None)[0][0]
        table.add(self._stand_in, np.full(len(table.index), float(refuses_zero)))
        self._formula = parse_formula(f"{self._stand_in} ~ {self.right}", table)

        given = (*self._formula.variables, *roles.values(), options.family._trials)
        names = [name for name in given if np.isscalar(name) and name in table.names]
        copies = {name: table.column(name).array.copy() for name in names}
        columns = {name: pd.Series(own, table.index, name=name) for name, own in copies.items()}
        self._table = Table(columns, table.index)
        self.index = self._table.index
        self._variables = read_variables(self._formula.variables, self._table)
        self._roles = dict(roles)
        for role, value in roles.items():
            if not (value is None or np.isscalar(value)):
                self._roles[role] = table.conform(value, role).copy()
        self._complete = Pattern(self, None)

    def outcome(self, name: Hashable) -> Floats | pd.Categorical:
        if name in self._views:
            return self._views[name]
        outcome = as_covariate(series := self._series[name])
        is_double = isinstance(outcome, np.ndarray) and series.dtype == np.float64
        if is_double and np.may_share_memory(outcome, series.to_numpy()):
            self._views[name] = outcome
        return outcome

    def values(self, name: Hashable) -> Floats:
        """An outcome as numbers. Those of labels serve only to find gaps and edits."""
        outcome = self.outcome(name)
        if isinstance(outcome, np.ndarray):
            return outcome
        require_binomial(outcome, str(name), self.options.family)
        return np.where(outcome.codes < 0, np.nan, outcome.codes.astype(np.float64))

    def _absent(self, name: Hashable) -> Mask | None:
        """The rows that lack an outcome, which must be as it was when first seen."""
        values, scanner = self.values(name), Scanner(1)
        summary = scanner[values]
        if self._checksums.setdefault(name, summary.checksum) != summary.checksum:
            raise edited_in_place(str(name))
        if summary.finite:
            return None
        return missing_rows([(str(name), values)], self.index, scanner, self.options.refuse_missing)

    def verify(self, names: list[Hashable]) -> None:
        checksums = tuple(self._checksums[name] for name in names)
        Borrowed(tuple(map(str, names)), tuple(map(self.values, names)), checksums).verify(1)

    def by_pattern(self, failures: dict[Hashable, Exception]) -> list[list[Hashable]]:
        """The outcomes in groups that lack the same rows."""
        groups: dict[bytes, list[Hashable]] = {}
        for name in self._series:
            try:
                absent = self._absent(name)
            except InputError as error:
                failures[name] = error
                continue
            key = b"" if absent is None else hashlib.sha256(np.packbits(absent).data).digest()
            groups.setdefault(key, []).append(name)
        return list(groups.values())

    def pattern_of(self, name: Hashable) -> "Pattern":
        absent = self._absent(name)
        if absent is not None and absent.all():
            raise InputError(f"{name!r} is missing in all {len(absent):,} rows.")
        return self._complete if absent is None else Pattern(self, absent)

    def group(self, absent: Mask | None) -> tuple[Grouped, TimeScale]:
        variables = dict(self._variables)
        if absent is not None:
            variables[self._stand_in] = np.where(absent, np.nan, variables[self._stand_in])
        return group_table(self._table, self._formula, variables, self._roles, self.options)


class Pattern:
    """The design, grouped, on the rows that some outcomes have."""

    def __init__(self, panel: Panel, absent: Mask | None) -> None:
        self.panel = panel
        self._grouped, self._timescale = panel.group(absent)
        self.encoder = self._grouped.model.encoder

    def design(self, threads: int) -> Cohort:
        """The cohort of a response that only stands in for the outcomes."""
        return self._cohort(self._grouped, threads)

    def response(self, name: Hashable) -> Floats:
        """An outcome less any offset, in the grouped order."""
        values = take_rows(self.panel.values(name), self._grouped.source_rows)
        offset = self._grouped.arrays.get("offset")
        return values if offset is None else values - offset

    def cohort_for(self, name: Hashable, threads: int) -> Cohort:
        grouped, panel = self._grouped, self.panel
        rows, scanner = grouped.source_rows, Scanner(1)
        index, family = take_rows(panel.index, rows), panel.options.family
        values, labels = coded_response(take_rows(panel.outcome(name), rows), str(name), family)
        arrays = response_arrays(np.array(values), str(name), grouped.arrays, index, family)
        own = grouped._replace(
            arrays={**grouped.arrays, **arrays},
            summaries={**grouped.summaries, **{key: scanner[a] for key, a in arrays.items()}},
            labels={**grouped.labels, **dict.fromkeys(arrays, str(name))},
            response_labels=labels,
        )
        return self._cohort(own, threads)

    def _cohort(self, grouped: Grouped, threads: int) -> Cohort:
        options = replace(self.panel.options, threads=threads, progress=False)
        return cohort_in_memory(grouped, self._timescale, self.panel.index, options, Borrowed())


def _right_side(text: Any) -> str:
    left, right = split_sides(text) if isinstance(text, str) else ("", "")
    if not right.strip() or not (left.strip() in {"", "."} or left.strip().isidentifier()):
        raise InputError(
            f"The formula must be a right-hand side such as '~ x + const(z)', not {text!r}. "
            "Transform the outcomes beforehand."
        )
    return right.strip()


def _outcome_columns(outcomes: Any, table: Table) -> dict[Hashable, pd.Series]:
    if column_labels(outcomes) is not None:
        own = Table(outcomes)
        names = own.names
        columns = [table.conform(own.as_given(name), str(name)) for name in names]
    elif getattr(outcomes, "ndim", 1) == 2:
        names = [f"y{index}" for index in range(outcomes.shape[1])]
        columns = [table.conform(outcomes[:, i], name) for i, name in enumerate(map(str, names))]
    else:
        names = [outcomes] if np.isscalar(outcomes) or outcomes is None else list(outcomes)
        columns = [table.column(name) for name in names]
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        raise InputError(f"The outcome {listed(repeated)} is named twice.")
    if not names:
        raise InputError("Name at least one outcome.")
    return dict(zip(names, columns, strict=True))
