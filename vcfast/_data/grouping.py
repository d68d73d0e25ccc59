"""Finding each subject's rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._core import kernels
from vcfast._support.errors import InputError
from vcfast._support.types import Floats, Indices


class Grouping(NamedTuple):
    order: Indices | None  # None where each subject's rows are already adjacent
    starts: Indices
    labels: pd.Index


def group_rows(subjects: pd.Series, times: Floats | None, threads: int) -> Grouping:
    """Group ids that have no missing values, with each subject in order of any `times`."""
    keys = integer_keys(subjects)
    # Shuffled rows form about one run each, and are not worth searching for a repeated one.
    runs = kernels.find_runs(keys, len(keys) * 9 // 10, threads)
    if runs is not None and not (runs[2] or len(pd.unique(runs[1])) == len(runs[1])):
        runs = None
    order, starts = _sort(keys) if runs is None else (None, runs[0])
    if runs is not None and subjects.dtype == np.int64:
        labels: Any = runs[1]
    else:
        labels = subjects.array.take(starts[:-1] if order is None else order[starts[:-1]])
    if times is not None:
        order = _in_time_order(times, order, starts, threads)
    return Grouping(order, starts, pd.Index(labels, name=subjects.name, copy=False))


def integer_keys(subjects: pd.Series) -> Indices:
    """Integers that are equal exactly where the ids are."""
    if isinstance(subjects.dtype, pd.CategoricalDtype):
        return subjects.cat.codes.to_numpy().astype(np.int64)
    if isinstance(subjects.dtype, np.dtype) and subjects.dtype.kind in "iu":
        return np.require(subjects.to_numpy(), np.int64, ["C", "A"])
    if isinstance(subjects.dtype, np.dtype) and subjects.dtype.kind == "f":
        values = np.add(subjects.to_numpy(), 0.0, dtype=np.float64)  # makes -0.0 into 0.0
        if np.isinf(values).any():
            raise InputError(f"The subject column {subjects.name!r} holds an infinite value.")
        return values.view(np.int64)
    if isinstance(subjects.dtype, pd.StringDtype) and len(subjects) > 1:
        # Comparing neighbours is much quicker than hashing, and leaves few ids to hash.
        changes = np.asarray(subjects.array[1:] != subjects.array[:-1], bool)
        if 2 * np.count_nonzero(changes) < len(changes):
            starts = np.flatnonzero(np.r_[True, changes, True])
            codes = pd.factorize(subjects.take(starts[:-1]))[0].astype(np.int64, copy=False)
            return np.repeat(codes, np.diff(starts))
    try:
        return pd.factorize(subjects)[0].astype(np.int64, copy=False)
    except TypeError as error:
        raise InputError(f"Column {subjects.name!r} cannot identify subjects: {error}") from None


def _sort(keys: Indices) -> tuple[Indices, Indices]:
    least, greatest = int(keys.min()), int(keys.max())
    if greatest - least < len(keys):
        order, starts = kernels.group(keys - least if least else keys, greatest - least + 1)
        return order, starts[np.r_[True, starts[1:] > starts[:-1]]]
    codes, distinct = pd.factorize(keys)
    return kernels.group(codes.astype(np.int64, copy=False), len(distinct))


def _in_time_order(
    times: Floats, order: Indices | None, starts: Indices, threads: int
) -> Indices | None:
    grouped = times if order is None else times[order]
    falls = grouped[1:] < grouped[:-1]
    falls[starts[1:-1] - 1] = False
    if not falls.any():
        return order
    order = np.arange(len(times)) if order is None else order
    kernels.order_within_subjects(starts, np.ascontiguousarray(times), order, threads)
    return order
