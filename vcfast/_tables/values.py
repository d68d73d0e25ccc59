"""Columns as numbers, as factors or as the ids of subjects."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from vcfast._support.errors import InputError
from vcfast._support.types import Floats

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def holds_numbers(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series, skipna=True) in _NUMBER_KINDS
    return series.dtype.kind in "fiub" or str(series.dtype).startswith("decimal")


def as_numbers(series: pd.Series) -> Floats:
    """Float64 values with NaN for the missing ones. A float64 column is not copied."""
    values = series.values  # much the quickest way to the usual column
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.aligned:
        return values
    if not holds_numbers(series):
        raise InputError(
            f"Column {series.name!r} must hold numbers, but {_describe(series)}. Convert it, "
            "for example with pandas.to_numeric."
        )
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return np.require(series.to_numpy(), np.float64, "A")
    if series.dtype == object:
        series = series.where(series.notna(), np.nan)
    return series.to_numpy(np.float64, na_value=np.nan)


def as_covariate(series: pd.Series) -> Floats | pd.Categorical:
    """Numbers, or a factor if the column holds text or categories."""
    if holds_numbers(series):
        return as_numbers(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return pd.Categorical(series)
    if series.dtype != object and pd.api.types.is_string_dtype(series.dtype):
        codes, found = pd.factorize(series)
        levels = np.asarray(found, object)
        order = levels.argsort()
        ranks = np.append(order.argsort(), -1)  # which keeps the code of a missing value
        dtype = pd.CategoricalDtype(pd.Index(levels[order], dtype=object))
        return pd.Categorical.from_codes(ranks[codes], dtype=dtype, validate=False)
    labels = series.astype(object)
    if pd.api.types.infer_dtype(labels, skipna=True) in {"string", "empty"}:
        return pd.Categorical(labels)
    raise InputError(
        f"Column {series.name!r} is neither numbers nor text: {_describe(series)}. Convert it "
        "to numbers, or to a factor with .astype('category')."
    )


def without_categories(series: pd.Series) -> pd.Series:
    """The values themselves. Times and weights are categories in a partitioned Parquet folder."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return series
    values = series.cat.categories.array.take(series.cat.codes.to_numpy(), allow_fill=True)
    return pd.Series(values, series.index, name=series.name)


def subject_ids(series: pd.Series) -> pd.Series:
    """The ids, with NaN and any tuple that lacks a part as missing, whatever holds them."""
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        return pd.Series(as_numbers(series), series.index, name=series.name)
    if series.dtype == object and holds_tuples(series.to_numpy()):
        lacking = [isinstance(parts, tuple) and any(map(_is_missing, parts)) for parts in series]
        return series.where(~np.array(lacking))
    return series


def holds_tuples(values: Iterable[object]) -> bool:
    return isinstance(next((value for value in values if not _is_missing(value)), None), tuple)


def _is_missing(value: object) -> bool:
    return pd.isna(value) is True


def _describe(series: pd.Series) -> str:
    present = series.dropna()
    if series.dtype.kind in "OUT" and len(present):
        parsed = pd.to_numeric(present.astype(object), errors="coerce")
        culprit = int(np.argmax(parsed.isna().to_numpy()))
        return f"row {present.index[culprit]} holds {present.iloc[culprit]!r}"
    return f"its type is {series.dtype}"
