"""The distinct values of a formula's inputs."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._formula.terms import Variables
from vcfast._support.types import Floats

# A file may name this many whole numbers of a column. More could be the subjects' own values.
MOST_CODES = 5

_Values = dict[str, list[Any]]


class _HasVariables(Protocol):
    @property
    def variables(self) -> Variables: ...


def distinct_values(names: Iterable[str], most: int, rows: _HasVariables) -> _Values:
    """A factor's levels, or a number's values in order, of which at most one over `most`."""
    found = {}
    for name in names:
        if isinstance(values := rows.variables[name], pd.Categorical):
            found[name] = values.categories.tolist()
        else:
            first = pd.unique(values[: 1000 * most])  # which settles a continuous column at once
            is_settled = len(first) > most or (len(first) <= MOST_CODES and _are_all(first, values))
            found[name] = sorted((first if is_settled else pd.unique(values)).tolist())
            del found[name][most + 1 :]
    return found


def _are_all(found: Floats, values: Floats) -> bool:
    """Counting a few values is quicker than hashing every one."""
    return sum(np.count_nonzero(values == value) for value in found) == len(values)


def merge_values(most: int, first: _Values, second: _Values) -> _Values:
    return {
        name: own if own == second[name] else sorted({*own, *second[name]})[: most + 1]
        for name, own in first.items()
    }


def numeric_codes(cohort: Cohort) -> _Values:
    """The values of each column that holds only a few whole numbers, as a coded arm does."""
    cohort.verify()
    found = cohort.reduce(_numbers, partial(merge_values, MOST_CODES))
    few = {name: own for name, own in found.items() if len(own) <= MOST_CODES}
    return {name: own for name, own in few.items() if all(value.is_integer() for value in own)}


def _numbers(rows: _HasVariables) -> _Values:
    numeric = (name for name, x in rows.variables.items() if not isinstance(x, pd.Categorical))
    return distinct_values(numeric, MOST_CODES, rows)
