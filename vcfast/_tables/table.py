"""One view of pandas, Polars and Arrow tables and of dicts of arrays."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vcfast._support.errors import InputError, suggestion
from vcfast._tables.foreign import foreign_table, foreign_values, from_arrow_backed, is_foreign
from vcfast._tables.values import holds_tuples, subject_ids, without_categories


class Table:
    """Hands out columns as pandas Series of one length and order, sharing memory if it can."""

    def __init__(self, data: Any, labels: pd.Index | None = None) -> None:
        self._labels = labels
        self._n_rows = None if labels is None else len(labels)
        self.handed_out: list[pd.Series] = []
        if isinstance(data, pd.DataFrame):
            self._labels, self._n_rows = data.index, len(data)
        self.names: list[Hashable]
        if isinstance(data, pd.DataFrame | Mapping):
            self.names, self._get = list(data), data.__getitem__
        else:
            self.names, self._get = foreign_table(data)
        self._counts = Counter(self.names)
        self._added: dict[Hashable, Any] = {}

    @property
    def index(self) -> pd.Index:
        """The caller's row labels, or positions where there are none."""
        return pd.RangeIndex(self._n_rows or 0) if self._labels is None else self._labels

    def column(self, name: Hashable) -> pd.Series:
        return self.conform(self.as_given(name), str(name))

    def as_given(self, name: Hashable) -> Any:
        count = self._counts[name] if isinstance(name, Hashable) else 0
        if count == 0 and name is not None and name in self.index.names:
            raise InputError(f"{name!r} is in the data's index, not a column. Use .reset_index().")
        if count == 0:
            raise InputError(f"The data have no column {name!r}. {suggestion(name, self.names)}")
        if count > 1:
            raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
        return self._added[name] if name in self._added else self._get(name)

    def add(self, name: str, values: Any) -> None:
        """A column that the caller's table does not get."""
        self._added[name] = values
        self._counts[name] += 1
        self.names.append(name)

    def column_or_values(self, given: Any, role: str) -> pd.Series:
        """The column that an argument names, or the values that it holds."""
        if role == "subject" and self._is_several_columns(given):
            raise InputError(
                "subject takes one column. For ids of several parts, pass "
                "pandas.MultiIndex.from_frame(data[['site', 'id']]) or a list of tuples."
            )
        is_name = np.isscalar(given) or given is None
        series = self.column(given) if is_name else self.conform(given, role)
        return (
            subject_ids(series)
            if role in {"subject", "cluster", "strata"}
            else without_categories(series)
        )

    def _is_several_columns(self, given: Any) -> bool:
        if isinstance(given, list | tuple) and 1 < len(given) != self._n_rows:
            return all(isinstance(name, str) and name in self._counts for name in given)
        return isinstance(given, pd.DataFrame) and given.shape[1] > 1

    def conform(self, values: Any, name: str) -> pd.Series:
        if isinstance(values, pd.Series):
            if self._labels is None:
                self._labels = values.index
            elif len(values) == len(self._labels) and not values.index.equals(self._labels):
                raise InputError(
                    f"The index of {name!r} differs from that of the other data. Align it, or "
                    "pass its values with .to_numpy() to match rows by position."
                )
        series = _as_series(values, name)
        if self._n_rows is None:
            self._n_rows = len(series)
        if len(series) != self._n_rows:
            raise InputError(
                f"{name!r} has {len(series):,} rows, but the other data have {self._n_rows:,}."
            )
        self.handed_out.append(series)
        return series


def _as_series(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.Series):
        series = values if values.name == name else values.rename(name)
    else:
        series = pd.Series(_as_column(values, name), name=name, copy=False)
    return from_arrow_backed(series) if isinstance(series.dtype, pd.ArrowDtype) else series


def _as_column(values: Any, name: str) -> Any:
    if is_foreign(values):
        values = foreign_values(values)
    if isinstance(values, pd.MultiIndex):
        return values.to_numpy()
    if isinstance(values, np.ndarray) and values.dtype.names and values.ndim == 1:
        values = values.tolist()  # records, as tuples
    if isinstance(values, list | tuple) and _needs_objects(values):
        return np.fromiter(values, object, len(values))
    if np.ndim(values) != 1:
        raise InputError(f"{name!r} must have one value a row, but has shape {np.shape(values)}.")
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        values = pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))
    return values


def _needs_objects(values: Sequence[Any]) -> bool:
    """Or large integers would be rounded to floats, and tuples become the rows of a matrix."""
    kind = pd.api.types.infer_dtype(values, skipna=False)
    return kind in {"integer-na", "mixed-integer-float"} or None in values or holds_tuples(values)
