"""Some rows of a Parquet source, in Arrow's memory."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from vcfast._support.types import Mask
from vcfast._tables.table import Table


class Rows(NamedTuple):
    table: Any
    positions: pd.Index  # among all the rows of all the files

    def as_table(self) -> Table:
        columns = dict(zip(self.table.column_names, self.table.columns, strict=True))
        for name, column in columns.items():
            is_whole = pa.types.is_integer(column.type) and not column.null_count
            if is_whole or pa.types.is_floating(column.type):
                columns[name] = _as_array(column)  # much the quickest way in
        return Table(columns, self.positions)

    def locate(self, subject: str, label: Any) -> slice | Mask:
        """One subject's rows, as a slice if they are at an end."""
        own = pc.fill_null(pc.equal(self.table[subject], label), False)
        count, size = pc.sum(own).as_py() or 0, len(self.table)
        for start in (0, size - count):
            if pc.all(own.slice(start, count), min_count=0).as_py():
                return slice(start, start + count)
        return own.to_numpy()

    def split(self, place: slice | Mask) -> tuple["Rows", "Rows"]:
        """Those rows, and the others. A slice makes no copy."""
        if not isinstance(place, slice):
            own, rest = (Rows(self.table.filter(m), self.positions[m]) for m in (place, ~place))
            return own, rest
        others = slice(0, place.start) if place.start else slice(place.stop, None)
        own, rest = (Rows(self.table[part], self.positions[part]) for part in (place, others))
        return own, rest


def _as_array(column: Any) -> NDArray[Any]:
    """PyArrow joins chunks a value at a time."""
    if column.num_chunks < 2 or column.null_count:
        return column.to_numpy()
    return np.concatenate([chunk.to_numpy() for chunk in column.chunks])


def id_hashes(ids: Any) -> NDArray[np.uint64]:
    """Of an array with no null."""
    return pd.util.hash_array(ids.to_numpy(zero_copy_only=False), categorize=False)
