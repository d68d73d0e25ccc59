"""One view of pandas, Polars and Arrow tables and of dicts of arrays."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vcfast._errors import InputError, suggestion


class Table:
    """Hands out columns as pandas Series of one length and order, sharing memory if it can."""

    def __init__(self, data: Any, labels: pd.Index | None = None) -> None:
        self._labels = labels
        self._n_rows = None if labels is None else len(labels)
        self.handed_out: list[pd.Series] = []
        if not isinstance(data, pd.DataFrame | Mapping):
            data = _wrap_foreign(data)
        elif isinstance(data, pd.DataFrame):
            self._labels, self._n_rows = data.index, len(data)
        self._data = data
        self.names: list[Hashable] = list(data if isinstance(data, Mapping) else data.columns)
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
        if count == 0:
            raise InputError(f"The data have no column {name!r}. {suggestion(name, self.names)}")
        if count > 1:
            raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
        return self._added[name] if name in self._added else self._data[name]

    def add(self, name: str, values: Any) -> None:
        """A column that the caller's table does not get."""
        self._added[name] = values
        self._counts[name] += 1
        self.names.append(name)

    def column_or_values(self, given: Any, role: str) -> pd.Series:
        """The column that an argument names, or the values that it holds."""
        is_name = np.isscalar(given) or given is None
        return self.column(given) if is_name else self.conform(given, role)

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


def _wrap_foreign(data: Any) -> Any:
    import narwhals

    try:
        return narwhals.from_native(data, eager_only=True)
    except TypeError:
        raise InputError(
            "data must be a pandas, Polars or Arrow table in memory, or a dict of arrays, "
            f"not {type(data).__name__}."
        ) from None


def _as_series(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.Series):
        return values if values.name == name else values.rename(name)
    if type(values).__module__.partition(".")[0] in {"narwhals", "polars", "pyarrow"}:
        values = _foreign_values(values)
    if np.ndim(values) != 1:
        raise InputError(f"{name!r} must have one value a row, but has shape {np.shape(values)}.")
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        values = pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))
    if isinstance(values, list | tuple) and None in values:
        values = np.array(values, dtype=object)  # or large integers would turn into floats
    return pd.Series(values, name=name, copy=False)


def _foreign_values(values: Any) -> Any:
    import narwhals

    if hasattr(values, "buffers"):  # a plain Arrow array, where narwhals expects a chunked one
        return pd.arrays.ArrowExtensionArray(values)
    series = narwhals.from_native(values, series_only=True)
    dtype = series.dtype
    if dtype.is_integer() and series.null_count():
        missing = series.is_null().to_numpy()
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), missing)
    if isinstance(dtype, narwhals.Datetime) and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(dtype.time_zone)
    if isinstance(dtype, narwhals.Enum):
        return pd.Categorical(series.to_numpy(), categories=dtype.categories)
    if isinstance(dtype, narwhals.Categorical) and series.implementation.is_pyarrow():
        return series.to_native().to_pandas()
    if isinstance(dtype, narwhals.String) and series.implementation.is_pyarrow():
        return pd.arrays.ArrowExtensionArray(series.to_native())
    return series.to_numpy()
