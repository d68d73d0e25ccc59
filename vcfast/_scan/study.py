"""The rows of the subjects who have markers, and fits to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vcfast._data.prepare import no_usable_rows, prepare, role_columns
from vcfast._formula.parse import parse_formula, read_variables
from vcfast._result.fit import Fit
from vcfast._result.plan import Plan
from vcfast._scan.markers import Markers
from vcfast._scan.matching import marker_rows
from vcfast._support.errors import InputError
from vcfast._support.types import Floats, Indices
from vcfast._tables.table import Table


class Study:
    """It keeps a copy of the columns in use."""

    def __init__(
        self, formula: str, data: Any, roles: Mapping[str, Any], plan: Plan, markers: Markers
    ) -> None:
        table, family = Table(data), plan.options.family
        self._formula, self._plan = formula, plan
        self.description = f"{' '.join(str(formula).split())} ({family._name}, {family.link} link)"
        variables = parse_formula(formula, table).variables
        subject = role_columns(table, roles, family)["subject"]
        codes, subjects = pd.factorize(subject)
        if len(subjects) == 0:
            raise no_usable_rows({str(subject.name): len(subject)}, len(subject))
        rows = marker_rows(pd.Index(subjects), markers)
        self.without_markers = pd.Index(subjects)[rows < 0]
        self.n_matched = int((rows >= 0).sum())

        # Rows without an id stay, to be counted or refused as any other incomplete row.
        kept = np.flatnonzero(np.r_[rows >= 0, True][codes])
        self._marker_rows = np.r_[rows, -1][codes[kept]]
        self._index = table.index[kept]
        given = (*variables, *roles.values(), family._trials)
        names = [name for name in given if np.isscalar(name) and name in table.names]
        self._columns = {name: table.column(name).array.take(kept) for name in names}
        self._roles = dict(roles)
        for role, value in roles.items():
            if not (value is None or np.isscalar(value)):
                self._roles[role] = table.column_or_values(value, role).array.take(kept)
        if not (family._trials is None or np.isscalar(family._trials)) and len(kept) < len(codes):
            raise InputError("A scan needs the trials as a column name, if some rows are left out.")

    def fit(self, name: str | None = None, values: Floats | None = None) -> Fit:
        """With any marker's curve added. Its `values` are by row of the markers."""
        table, formula = Table(self._columns, self._index), self._formula
        if name is not None and values is not None:
            name = name.replace("`", "'")
            while name in table.names:
                name += "_"
            table.add(name, np.r_[values, np.nan][self._marker_rows])
            formula += f" + {name}" if name.isidentifier() else f" + `{name}`"
        parsed, plan = parse_formula(formula, table), self._plan
        variables = read_variables(parsed.variables, table)
        cohort, encoder = prepare(table, parsed, variables, self._roles, plan.options)
        return plan.result(*plan.estimate(cohort), encoder, self._roles, formula)

    def marker_rows(self, sources: Indices) -> Indices:
        """Of the subjects who have these rows."""
        return self._marker_rows[sources]
