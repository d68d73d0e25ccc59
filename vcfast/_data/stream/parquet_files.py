"""The files of a Parquet source, as one table that is read a chunk at a time."""

import os
import re
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from vcfast._data.stream import hive
from vcfast._data.stream.rows import Rows
from vcfast._support.errors import InputError
from vcfast._tables.arrow import decoded, plain_column
from vcfast._tables.table import Table

BUFFER_BYTES = 2**20
DECODERS, SMALL_FILES_IN_CHUNK = 2, 8


class ParquetFiles:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        if not self.path.exists():
            raise InputError(f"There is no file or folder {str(path)!r}.")
        with explained(self.path):
            dataset = ds.dataset(self.path, format="parquet")
        if not dataset.files:
            raise InputError(f"The folder {str(path)!r} holds no Parquet file.")
        self._schema = dataset.schema
        self._keys = {name: hive.keys_of(Path(name), self.path) for name in sorted(dataset.files)}
        # Each key's value by file. Polars stores it in the files too, with its own type.
        self._key_columns = {
            column: hive.as_factor(self._texts(column))
            for column in dict.fromkeys(key for keys in self._keys.values() for key in keys)
            if column not in self._schema.names
        }

    def _texts(self, column: str) -> list[str | None]:
        return [keys.get(column) for keys in self._keys.values()]

    def empty_table(self) -> Any:
        table = self._schema.empty_table()
        for column, values in self._key_columns.items():
            table = table.append_column(column, values[:0])
        return table

    def take_as_measurements(self, columns: Collection[object], time: object) -> None:
        for column in self._key_columns.keys() & columns:
            self._key_columns[column] = hive.as_measurements(self._texts(column), column == time)

    def open(self, subject: str) -> int:
        """Find the one type that every file's ids are read as, and count the rows."""
        self._subject, self._sizes = subject, dict.fromkeys(self._keys, 0)
        if subject in self._key_columns:
            self._key_columns[subject] = hive.as_ids(self._texts(subject))
        first_files: dict[Any, str] = {}  # by the type of their ids
        for number, name in enumerate(self._keys):
            with explained(name), _opened(name) as file:
                self._sizes[name] = file.metadata.num_rows
                schema = file.schema_arrow
                self._require_columns(name, schema.names, [subject])
                stored = pa.schema(field for field in schema if field.name == subject).empty_table()
                ids = _comparable(self._column(stored, subject, number, 0))
            first_files.setdefault(ids.type, name)
        try:
            schemas = [pa.schema({subject: kind}) for kind in first_files]
            self._id_type = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            found = " and ".join(f"{kind} in {name!r}" for kind, name in first_files.items())
            raise InputError(
                f"The subject column {subject!r} has the type {found}, so its subjects cannot be "
                "matched. Write it with one type."
            ) from None
        return sum(self._sizes.values())

    def chunks(self, columns: list[str], size: int) -> Generator[Rows, None, None]:
        """Each file in chunks of this many rows, whichever columns are read."""
        position = 0
        with ThreadPoolExecutor(DECODERS) as pool:
            for tables in self._ahead(pool, columns, size):
                for table in tables:
                    yield Rows(table, pd.RangeIndex(position, position + len(table)))
                    position += len(table)

    def _ahead(self, pool: Executor, columns: list[str], size: int) -> Iterator[Iterable[Any]]:
        """Each file's tables. PyArrow's threads gain little on a small file, so several of those
        are decoded side by side instead."""
        coming: deque[Callable[[], Iterable[Any]]] = deque()
        for number, name in sorted(enumerate(self._keys), key=lambda pair: _in_order(pair[1])):
            is_small = self._sizes[name] * SMALL_FILES_IN_CHUNK <= size
            tables = self._tables(number, name, columns, size, not is_small)
            coming.append(pool.submit(list, tables).result if is_small else partial(iter, tables))
            if len(coming) > DECODERS:
                yield coming.popleft()()
        yield from (get() for get in coming)

    def _tables(
        self, number: int, name: str, columns: list[str], size: int, use_threads: bool
    ) -> Iterator[Any]:
        with explained(name), _opened(name) as file:
            names = file.schema_arrow.names
            self._require_columns(name, names, columns)
            stored = [column for column in columns if column in names]
            for table, n_rows in _even_chunks(file, stored, size, use_threads):
                arrays = {c: self._column(table, c, number, n_rows) for c in columns}
                arrays[self._subject] = _comparable(arrays[self._subject]).cast(self._id_type)
                yield pa.table(arrays)

    def _require_columns(self, name: str, stored: list[str], columns: list[str]) -> None:
        keys = self._key_columns.keys() & self._keys[name]
        if absent := set(columns).difference(stored, keys):
            raise InputError(f"The file {name!r} has no column {min(absent)!r}.")

    def _column(self, stored: Any, column: str, number: int, n_rows: int) -> Any:
        if column in stored.column_names:
            return plain_column(stored, column)
        return pa.chunked_array([self._key_columns[column].take(pa.repeat(number, n_rows))])


@contextmanager
def _opened(name: str) -> Iterator[Any]:
    """Given only a name, PyArrow would search for its file system each time."""
    with pa.OSFile(name) as file:
        yield pq.ParquetFile(file, pre_buffer=False, buffer_size=BUFFER_BYTES)


def _even_chunks(
    file: Any, columns: list[str], size: int, use_threads: bool
) -> Iterator[tuple[Any, int]]:
    """PyArrow also cuts at every row group, but only if one of the columns is categorical."""
    batches = file.iter_batches(size, columns=columns, use_threads=use_threads)
    held: list[Any] = []
    for start in range(0, file.metadata.num_rows, size):
        n_rows = min(size, file.metadata.num_rows - start)
        if not columns:
            yield pa.table({}), n_rows
            continue
        n_held = sum(map(len, held))
        while n_held < n_rows:
            held.append(next(batches))
            n_held += len(held[-1])
        table = pa.Table.from_batches(held)
        held = table[n_rows:].to_batches() if n_held > n_rows else []
        yield table[:n_rows], n_rows


def _comparable(ids: Any) -> Any:
    """As plain values that are equal where the subjects are, with null for every missing one."""
    ids = decoded(ids)
    if pa.types.is_nested(ids.type):
        tuples = Table({}).column_or_values(ids, "subject")
        texts = [repr(parts) if isinstance(parts, tuple) else None for parts in tuples]
        return pa.chunked_array([texts], pa.string())
    if pa.types.is_floating(ids.type):
        return pc.if_else(pc.is_nan(ids), None, pc.add(ids, 0.0))  # the sum makes -0.0 into 0.0
    return ids


def _in_order(name: str) -> str:
    """So that part.10 follows part.9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


@contextmanager
def explained(path: object) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{str(path)!r} cannot be read as Parquet: {cause} For other formats, pass "
            "vc.read_table(path)."
        ) from error
