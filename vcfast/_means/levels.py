"""The levels that `by` and `at` ask for, and the population that the other covariates come from."""

import math
from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._formula.terms import unknown_levels
from vcfast._means.passes import Fixed
from vcfast._means.population import Population
from vcfast._means.standardised import offset_name, time_variable
from vcfast._saved.document import Contents
from vcfast._support.errors import InputError, listed, suggestion
from vcfast._support.limits import MAX_TERMS, check_limit

MOST_NUMERIC_LEVELS = 20
TRUTH = {"false": False, "true": True}


class Request(NamedTuple):
    by: list[str]
    at: dict[str, Any]
    data: Any
    subject: Any

    @classmethod
    def of(cls, contents: Contents, by: Any, at: Any, data: Any, subject: Any) -> "Request":
        if isinstance(at, pd.Series):
            at = at.to_dict()
        if at is not None and not isinstance(at, Mapping):
            if data is not None or not hasattr(at, "columns"):
                raise InputError(
                    f"at must be a dict such as {{'age': 50}}, or a table, not {at!r}."
                )
            at, data = None, at
        if subject is not None and data is None:
            raise InputError(
                "subject= names a column of the table to average over. Give data= too."
            )
        names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
        for role, given in (("by", names), ("at", at or {})):
            for name in given:
                _require_in_model(contents, role, name)
        return cls(list(dict.fromkeys(names)), dict(at or {}), data, subject)

    def population(self, contents: Contents) -> Population:
        predictor, fixed = contents.predictor, {*self.by, *self.at, time_variable(contents)}
        free = [name for name in predictor.encoder.variables if name not in fixed]
        has_offset = predictor.has_offset and offset_name(contents) not in fixed
        if not (free or has_offset):
            return Population.of_one_row()
        if self.data is not None:
            return Population.of_table(self.data, contents, free, has_offset, self.subject)
        if not contents.cohort.store.has_rows:
            names = listed([*free, *[offset_name(contents)] * has_offset], MAX_TERMS)
            raise InputError(
                f"A loaded fit holds no rows, so it cannot average over {names}. Fix each with "
                "at={...}, or pass a table of covariates as data=."
            )
        return Population.fitted(contents.cohort)


class Levels(NamedTuple):
    fixed: list[Fixed]
    columns: list[str]  # that tell the levels apart
    names: list[Hashable]

    @classmethod
    def of(cls, contents: Contents, request: Request) -> "Levels":
        values = {name: _values(contents, request, name) for name in (*request.by, *request.at)}
        columns = [name for name in values if name in request.by or np.ndim(request.at[name]) > 0]
        check_limit(
            math.prod(map(len, values.values())), MAX_TERMS, "mean curves", "Ask for fewer."
        )
        if len(columns) > len(request.by) > 0:
            columns = [name for name in columns if name in request.by or len(values[name]) > 1]
        fixed: list[Fixed] = [
            dict(zip(values, one, strict=True)) for one in product(*values.values())
        ]
        if len(columns) == 1:
            return cls(fixed, columns, [one[columns[0]] for one in fixed])
        names = [", ".join(f"{name}={one[name]}" for name in columns) or "mean" for one in fixed]
        return cls(fixed, columns, list(names))

    def position(self, level: Any) -> int:
        """By its name, or by its values as a tuple or a dict."""
        if isinstance(level, Mapping) and level.keys() == set(self.columns):
            level = tuple(level[name] for name in self.columns)
        keys = [tuple(one[name] for name in self.columns) for one in self.fixed]
        key = tuple(level) if isinstance(level, list) else level
        spelt = (map(str, self.names), str(key)), (self.names, TRUTH.get(str(key).lower()))
        for options, wanted in ((self.names, key), (keys, key), *spelt):
            if isinstance(wanted, Hashable) and wanted in (found := list(options)):
                return found.index(wanted)
        of = f" of {listed(self.columns)}" if self.columns else ""
        raise InputError(f"{level!r} is not a level{of}. {suggestion(level, self.names)}")


def _require_in_model(contents: Contents, role: str, name: Any) -> None:
    predictor = contents.predictor
    options = [*predictor.encoder.variables, *[offset_name(contents)] * predictor.has_offset]
    is_free = contents.cohort.period and name in predictor.encoder.variables
    if isinstance(name, str) and name == predictor.time_column and not is_free:
        raise InputError(f"{role}={name!r} is the time. Pass times to coef, interval or band.")
    if not isinstance(name, str) or name not in options:
        advice = suggestion(name, options) if options else "The model has no covariates."
        raise InputError(f"{role}={name!r} is not a column that the model uses. {advice}")


def _values(contents: Contents, request: Request, name: str) -> list[Any]:
    known = contents.predictor.factor_levels(name)
    if name not in request.at:
        return _tidied(known or _observed_values(contents, request, name))
    given = request.at[name]
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or not all(pd.api.types.is_scalar(value) for value in values):
        raise InputError(f"at must give {name!r} a value or a flat list of values, not {given!r}.")
    if any(pd.isna(value) or value in (np.inf, -np.inf) for value in values):
        raise InputError(f"at gives {name!r} a missing or infinite value: {given!r}.")
    if known:
        spelt = {str(level): level for level in known}
        values = [value if value in known else spelt.get(str(value), value) for value in values]
        if unknown := [value for value in values if value not in known]:
            raise unknown_levels(name, unknown, known)
    elif name == offset_name(contents) and any(isinstance(value, str) for value in values):
        raise InputError(f"at must give the offset {name!r} a number, not {given!r}.")
    return list(dict.fromkeys(_tidied(values)))


def _observed_values(contents: Contents, request: Request, name: str) -> list[Any]:
    predictor, remedy = contents.predictor, f"Give its values, as in at={{{name!r}: [...]}}."
    found: list[Any] | None = None
    if name not in predictor.encoder.variables:
        raise InputError(f"by={name!r} is the offset. {remedy}")
    if contents.cohort.store.has_rows:
        found = Population.fitted(contents.cohort).values_of(name, MOST_NUMERIC_LEVELS)
    elif name in predictor.codes:
        found = list(predictor.codes[name])
    elif request.data is not None:
        table = Population.of_table(request.data, contents, [name], False, None)
        found = table.values_of(name, MOST_NUMERIC_LEVELS)
    if found is None:
        raise InputError(f"A loaded fit does not hold the values of {name!r}. {remedy}")
    if len(found) > MOST_NUMERIC_LEVELS and isinstance(found[0], float):
        raise InputError(
            f"by={name!r} is a number with over {MOST_NUMERIC_LEVELS} values. {remedy}"
        )
    return found


def _tidied(values: list[Any]) -> list[Any]:
    """Python's own scalars, and whole numbers as integers."""
    values = [
        value.item() if isinstance(value, np.number | np.bool_) else value for value in values
    ]
    are_whole = all(isinstance(x, float) and x.is_integer() and abs(x) < 2**53 for x in values)
    return [int(value) for value in values] if are_whole else values
