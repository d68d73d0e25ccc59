"""A matrix of covariates as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vcfast._errors import InputError
from vcfast._input.table import Table
from vcfast._input.terms import check_term_count


def matrix_table(
    matrix: Any, names: Sequence[str] | None, by_name: bool = False
) -> tuple[Table, tuple[str, ...]]:
    """The columns under `names`. With `by_name`, a table that has those names is used as it is."""
    columns: list[Any]
    if isinstance(matrix, Mapping) or hasattr(matrix, "columns"):
        table = Table(matrix)
        if by_name and names is not None and any(name in table.names for name in names):
            return table, tuple(names)
        columns = [table.column(name) for name in table.names]
    elif isinstance(matrix, pd.Series):
        columns = [matrix]
    else:
        array = matrix if isinstance(matrix, np.ma.MaskedArray) else np.asarray(matrix)
        if array.ndim not in {1, 2}:
            raise InputError(f"X must have a row for each visit, but has shape {array.shape}.")
        check_term_count(array.shape[1] if array.ndim == 2 else 1)
        columns = [array] if array.ndim == 1 else list(array.T)

    if names is None:
        names = [f"x{index}" for index in range(len(columns))]
    if isinstance(names, str) or not len(columns) == len(names) == len(set(map(str, names))):
        raise InputError(
            f"X has {len(columns)} columns, which need as many distinct names: {names!r}."
        )
    labels = tuple(map(str, names))
    return Table(dict(zip(labels, columns, strict=True))), labels
