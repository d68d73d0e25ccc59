"""Small runs of rows, joined into pieces."""

import numpy as np
import pandas as pd
import pyarrow as pa

from vcfast._data.stream.gathering import Gathering
from vcfast._data.stream.rows import Rows


def gathered(gathering, *parts):
    start = 0
    for part in map(pa.table, parts):
        gathering.add(Rows(part, pd.RangeIndex(start, start + len(part))))
        start += len(part)
    return gathering.take()


def test_columns_may_change_their_type_or_lose_values_from_run_to_run():
    parts = [
        {"id": [1.0, 2.0], "whole": [1, 2], "wider": [1, 2], "x": [0.5, None], "f": ["a", "b"]},
        {"id": [None, 3.0], "whole": [3, None], "wider": [0.5, 1], "x": [1.5, 2], "f": ["b", None]},
        {"id": [4.0], "whole": [2**60 + 1], "wider": [7], "x": [2.5], "f": ["c"]},
    ]
    rows = gathered(Gathering(5, "id"), *parts)
    expected = pa.concat_tables(map(pa.table, parts), promote_options="permissive")
    assert rows.table.drop_columns("x").equals(expected.drop_columns("x"))
    np.testing.assert_array_equal(rows.table["x"], [0.5, np.nan, 1.5, 2, 2.5])
    assert rows.positions.equals(pd.RangeIndex(5))


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    gathering = Gathering(4, "id")

    def piece(*values):
        return gathered(gathering, {"x": list(values)}).as_table().column("x").to_numpy()

    view = piece(1.0, 2.0, 3.0)[1:]
    address, other = view.ctypes.data - 8, piece(4.0, 5.0, 6.0)
    assert view.tolist() == [2, 3]
    del view
    assert piece(7.0).ctypes.data == address
    assert other.tolist() == [4, 5, 6]
