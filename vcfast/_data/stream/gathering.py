"""Joining small runs of rows into one piece.

Numbers are copied as they arrive, while they are still in the cache, and into memory that earlier
pieces have finished with. Fresh memory would cost about as much as decoding them.
"""

import weakref
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from vcfast._data.stream.rows import Rows


class Gathering:
    """Holds at most `capacity` rows at a time."""

    def __init__(self, capacity: int, subject: str) -> None:
        self._capacity = capacity
        self._subject = subject
        self._free: list[NDArray[np.float64]] = []
        self._clear()

    def _clear(self) -> None:
        self.size = 0
        self._names: list[str] = []
        self._numbers: dict[str, tuple[Any, NDArray[Any]]] = {}  # with their Arrow type
        self._others: dict[str, list[Any]] = {}  # chunked arrays, whose types may differ
        self._positions: list[pd.Index] = []

    def add(self, rows: Rows) -> None:
        self._names = rows.table.column_names
        for name, column in zip(self._names, rows.table.columns, strict=True):
            if not self._copy(name, column):
                self._end_copying(name).append(_compact(column))
        self._positions.append(rows.positions)
        self.size += len(rows.table)

    def take(self) -> Rows:
        """All that was added since the last time, which must be something."""
        columns = {name: _joined(self._end_copying(name)) for name in self._names}
        rows = Rows(pa.table(columns), self._positions[0].append(self._positions[1:]))
        self._clear()
        return rows

    def _copy(self, name: str, column: Any) -> bool:
        kind = column.type
        is_float = pa.types.is_floating(kind)
        if name in self._others or not (is_float or pa.types.is_integer(kind)):
            return False
        if column.null_count and (name == self._subject or not is_float):  # NaN would not do
            return False
        if name not in self._numbers:
            self._numbers[name] = kind, self._room(kind.to_pandas_dtype())
        if self._numbers[name][0] != kind:
            return False
        values, end = self._numbers[name][1], self.size
        for chunk in column.chunks:
            values[end : end + len(chunk)] = chunk.to_numpy(zero_copy_only=False)
            end += len(chunk)
        return True

    def _end_copying(self, name: str) -> list[Any]:
        """The column's parts, of which any copied numbers are the first."""
        if name in self._numbers:
            kind, values = self._numbers.pop(name)
            self._others[name] = [pa.chunked_array([pa.array(values[: self.size], kind)])]
        return self._others.setdefault(name, [])

    def _room(self, dtype: Any) -> NDArray[Any]:
        """An array whose memory is used again once nothing refers to it or to a view of it."""
        memory = self._free.pop() if self._free else np.empty(self._capacity)
        values = np.frombuffer(memory.data, dtype, self._capacity)
        weakref.finalize(values, _give_back, weakref.ref(self), memory)
        return values


def _give_back(owner: "weakref.ref[Gathering]", memory: NDArray[np.float64]) -> None:
    if gathering := owner():
        gathering._free.append(memory)


def _compact(column: Any) -> Any:
    """A copy, if as a small slice it would keep a whole chunk in memory."""
    if 2 * column.nbytes >= column.get_total_buffer_size():
        return column
    return column.take(np.arange(len(column)))


def _joined(parts: list[Any]) -> Any:
    tables = [pa.table([part], [""]) for part in parts]
    return pa.concat_tables(tables, promote_options="permissive")[0]
