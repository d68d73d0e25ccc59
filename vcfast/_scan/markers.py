"""What a source of markers provides, and the sources that are in memory."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vcfast._support.errors import InputError
from vcfast._support.types import Indices
from vcfast._tables.table import Table
from vcfast._tables.values import as_numbers, holds_numbers


class Reader(ABC):
    """Reads blocks of markers, on any thread. That of a file can be sent to another process."""

    is_file = False
    code: float | None = None  # that the format itself has for a missing value

    @abstractmethod
    def read(self, start: int, stop: int, rows: Indices) -> NDArray[Any]:
        """Some markers' values on these rising rows, as [marker][subject], in a narrow type."""


class Markers:
    """`about` has a row for each marker: its name as `marker`, and anything else that is known.

    `ids` has each row's subject. The `families` are the first parts of ids that have two.
    """

    def __init__(
        self,
        reader: Reader,
        ids: pd.Index,
        about: pd.DataFrame,
        files: tuple[Path, ...] = (),
        families: pd.Index | None = None,
    ) -> None:
        if len(about) == 0:
            raise InputError("There are no markers to test.")
        self.reader, self.ids, self.about = reader, ids, about
        self.files, self.families = files, families


def named(names: Any) -> pd.DataFrame:
    return pd.DataFrame({"marker": pd.Index(names, tupleize_cols=False)})


def from_array(values: Any, ids: Any) -> Markers:
    if np.ndim(values) != 2 or not isinstance(values, np.ndarray):
        raise InputError(
            "markers must be a table, a matrix with a row for each subject, or the path of a "
            f"Parquet, .bed or .pgen file, not {type(values).__name__} of shape {np.shape(values)}."
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"The markers must be numbers, but their type is {values.dtype}.")
    if ids is None:
        raise InputError("A matrix of markers needs ids=, with the subject of each of its rows.")
    names = [f"m{number}" for number in range(values.shape[1])]
    return Markers(_ArrayReader(values), _given_ids(ids, len(values)), named(names))


def from_table(table: Any, subject: Hashable, ids: Any) -> Markers:
    """The ids are those given, or else the column with the subject's name, or else the index."""
    if isinstance(table, pd.Series):
        table = table.to_frame("m0" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        columns = Table(table)
        table = pd.DataFrame({name: columns.column(name) for name in columns.names}, copy=False)
        if ids is None and subject not in table.columns:
            raise no_id_column(subject)
    is_id = np.array([name == subject for name in table.columns.tolist()], bool)
    if ids is not None:
        found = _given_ids(ids, len(table))
    else:
        found = pd.Index(Table(table).column(subject)) if is_id.any() else table.index
    positions = np.flatnonzero(~is_id)
    for position, kind in zip(positions, table.dtypes.iloc[positions], strict=True):
        if kind.kind not in "biuf" and not holds_numbers(column := table.iloc[:, position]):
            as_numbers(column)  # raises, and names a value
    return Markers(_FrameReader(table, positions), found, named(table.columns[positions]))


def no_id_column(subject: Hashable) -> InputError:
    column = "a column with the subject's name" if subject is None else f"a column {subject!r}"
    return InputError(f"The markers need {column}, or ids=, to say whose each row is.")


def _given_ids(ids: Any, n_rows: int) -> pd.Index:
    if isinstance(ids, pd.Series):
        ids = ids.array
    found = pd.Index(Table({}).conform(ids, "ids"), tupleize_cols=False).rename("ids")
    if len(found) != n_rows:
        raise InputError(f"There are {len(found):,} ids, but the markers have {n_rows:,} rows.")
    return found


def on_rows(values: NDArray[Any], rows: Indices) -> NDArray[Any]:
    """From [subject][marker] to [marker][subject], in the same type."""
    if abs(values.strides[0]) <= abs(values.strides[1]):
        return values.T if len(rows) == len(values) else values.T.take(rows, axis=1)
    turned = np.empty((values.shape[1], len(rows)), values.dtype)
    for first in range(0, len(rows), 64):  # so that the rows that are read stay in the cache
        turned[:, first : first + 64] = values[rows[first : first + 64]].T
    return turned


class _ArrayReader(Reader):
    def __init__(self, values: NDArray[Any]) -> None:
        self._values = values

    def read(self, start: int, stop: int, rows: Indices) -> NDArray[Any]:
        block = self._values[:, start:stop]
        values = on_rows(np.asarray(block), rows)
        if np.ma.is_masked(block):
            return np.where(on_rows(np.ma.getmaskarray(block), rows), np.nan, values)
        return values


class _FrameReader(Reader):
    def __init__(self, frame: pd.DataFrame, positions: Indices) -> None:
        self._frame, self._positions = frame.copy(deep=False), positions

    def read(self, start: int, stop: int, rows: Indices) -> NDArray[Any]:
        positions = self._positions[start:stop]
        are_adjacent = positions[-1] - positions[0] < len(positions)
        block = self._frame.iloc[:, slice(positions[0], positions[-1] + 1)]
        block = block if are_adjacent else self._frame.iloc[:, positions]
        kinds = set(block.dtypes)
        if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind != "O":
            return on_rows(block.to_numpy(), rows)
        return np.array([as_numbers(column)[rows] for _, column in block.items()])
