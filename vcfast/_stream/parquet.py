"""A Parquet file or folder, read in batches of whole subjects."""

import os
import re
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vcfast._errors import InputError
from vcfast._extras import needs_extra
from vcfast._input.store import Merge, Result
from vcfast._input.table import Table
from vcfast._progress import progress_bar
from vcfast._stream.source import Source
from vcfast._types import Mask

with needs_extra("Reading Parquet", "files"):
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.dataset as ds
    import pyarrow.parquet as pq

BATCH_VALUES = 2**23  # rows times columns
BUFFER_BYTES = 2**20


class _Rows(NamedTuple):
    table: Any
    positions: pd.Index  # among all the rows of all the files

    def copied(self) -> "_Rows":
        """A slice would keep its whole chunk in memory."""
        return _Rows(self.table.take(np.arange(len(self.table))), self.positions)

    def as_table(self) -> Table:
        columns = dict(zip(self.table.column_names, self.table.columns, strict=True))
        for name, column in columns.items():
            if pa.types.is_floating(column.type) or (
                pa.types.is_integer(column.type) and not column.null_count
            ):
                columns[name] = column.to_numpy()  # much the quickest way in
        return Table(columns, self.positions)

    def locate(self, subject: str, label: Any) -> slice | Mask:
        """One subject's rows, as a slice if they are at an end."""
        own = pc.fill_null(pc.equal(self.table[subject], label), False)
        count, size = pc.sum(own).as_py() or 0, len(self.table)
        for start in (0, size - count):
            if pc.all(own.slice(start, count), min_count=0).as_py():
                return slice(start, start + count)
        return own.to_numpy()

    def split(self, place: slice | Mask) -> tuple["_Rows", "_Rows"]:
        """Those rows, and the others. A slice makes no copy."""
        if not isinstance(place, slice):
            own, rest = (_Rows(self.table.filter(m), self.positions[m]) for m in (place, ~place))
            return own, rest
        others = slice(0, place.start) if place.start else slice(place.stop, None)
        own, rest = (_Rows(self.table[part], self.positions[part]) for part in (place, others))
        return own, rest


class ParquetSource(Source):
    name = "a Parquet source"

    def __init__(self, path: str | os.PathLike[str], progress: bool | None) -> None:
        self._path = Path(path).expanduser().absolute()
        self._progress = progress
        if not self._path.exists():
            raise InputError(f"There is no file or folder {str(path)!r}.")
        with _explained(self._path):
            dataset = ds.dataset(self._path, format="parquet", partitioning="hive")
        self._schema = dataset.schema
        files = {
            part.path: ds.get_partition_keys(part.partition_expression)
            for part in dataset.get_fragments()
        }
        if not files:
            raise InputError(f"The folder {str(path)!r} holds no Parquet file.")
        self._files = {name: files[name] for name in sorted(files, key=_numbers_in_order)}
        self._only_piece: _Rows | None = None
        self._subjects_are_whole = False
        self._places: dict[tuple[int, int, bool], slice] = {}

    def template(self) -> Table:
        return Table(self._schema.empty_table())

    def open(self, columns: Sequence[Hashable], subject: Hashable) -> None:
        self._columns, self._subject = list(map(str, columns)), str(subject)
        self._batch_rows = max(BATCH_VALUES // len(columns), 1)

    def reduce(self, function: Callable[[int, Table], Result], merge: Merge[Result]) -> Result:
        if self._only_piece:
            return function(0, self._only_piece.as_table())
        results: list[Result] = []
        with (
            closing(_read_ahead(self._pieces(self._columns))) as pieces,
            progress_bar(self._progress, "Reading rows") as advance,
        ):
            for number, piece in enumerate(pieces):
                result = function(number, piece.as_table())
                results = [merge(results[0], result) if results else result]
                advance(len(piece.table))
        self._subjects_are_whole = True
        self._only_piece = piece if number == 0 else None
        return results[0]

    def _chunks(self, columns: list[str]) -> Iterator[_Rows]:
        position = 0
        for name, keys in self._files.items():
            with (
                _explained(name),
                pq.ParquetFile(name, pre_buffer=False, buffer_size=BUFFER_BYTES) as file,
            ):
                stored = [column for column in columns if column in file.schema_arrow.names]
                if absent := set(columns).difference(stored, keys):
                    raise InputError(f"The file {name!r} has no column {min(absent)!r}.")
                for batch in file.iter_batches(self._batch_rows, columns=stored):
                    size = len(batch)
                    arrays = {
                        column: batch[column] if column in stored else pa.repeat(keys[column], size)
                        for column in columns
                    }
                    arrays[self._subject] = _comparable(arrays[self._subject])
                    yield _Rows(pa.table(arrays), pd.RangeIndex(position, position + size))
                    position += size

    def _runs(self, columns: list[str]) -> Iterator[list[_Rows]]:
        """The chunks, with the last subject of each held back until its rows have ended."""
        held: list[_Rows] = []
        label = None
        for chunk in self._chunks(columns):
            if label is not None:
                own, chunk = self._split(chunk, label, False)
                held += [own] if len(own.table) else []
            labels = chunk.table[self._subject].drop_null()
            if len(labels):
                label = labels[-1]
                last, chunk = self._split(chunk, label, True)
                yield held
                held = [last]
            yield [chunk]
        yield held

    def _split(self, chunk: _Rows, label: Any, is_last: bool) -> tuple[_Rows, _Rows]:
        """A subject that one pass finds at an end of a chunk is there in the next."""
        if len(chunk.table) == 0:
            return chunk, chunk
        key = int(chunk.positions[0]), len(chunk.table), is_last
        place = self._places[key] if key in self._places else chunk.locate(self._subject, label)
        if isinstance(place, slice):
            self._places[key] = place
        return chunk.split(place)

    def _pieces(self, columns: list[str]) -> Iterator[_Rows]:
        """Large runs as they are, and small ones gathered."""
        gathered: list[_Rows] = []
        size, yielded, highest = 0, False, None
        for run in self._runs(columns):
            if not self._subjects_are_whole:
                highest = self._rise(run, highest)
            run_size = sum(len(rows.table) for rows in run)
            if 8 * run_size > self._batch_rows:
                yield self._joined(run)
                yielded = True
                continue
            gathered, size = gathered + [rows.copied() for rows in run], size + run_size
            if size > self._batch_rows:
                yield self._joined(gathered)
                gathered, size, yielded = [], 0, True
        if size or not yielded:
            yield self._joined(gathered)

    def _joined(self, parts: list[_Rows]) -> _Rows:
        if not parts:
            return _Rows(self._schema.empty_table(), pd.RangeIndex(0))
        with _explained(self._path):
            table = pa.concat_tables([part.table for part in parts], promote_options="permissive")
        return _Rows(table, parts[0].positions.append([part.positions for part in parts[1:]]))

    def _rise(self, run: list[_Rows], highest: Any) -> Any:
        """The highest label so far. Labels that only rise from run to run are in one run each."""
        for rows in run:
            ends = pc.min_max(rows.table[self._subject]).as_py()
            if ends["min"] is not None:
                if highest is not None and not ends["min"] > highest:
                    self._require_whole_subjects()
                return ends["max"]
        return highest

    def _require_whole_subjects(self) -> None:
        """Read the labels alone, and refuse any that is in two pieces."""
        self._subjects_are_whole = True
        hashes: list[NDArray[np.uint64]] = []
        n_checked = 0
        for piece in self._pieces([self._subject]):
            hashes.append(pd.util.hash_array(_distinct_labels(piece), categorize=False))
            if sum(map(len, hashes)) > 2 * n_checked:  # so that shuffled rows are refused early
                hashes = [self._without_repeats(hashes)]
                n_checked = len(hashes[0])
        self._without_repeats(hashes)

    def _without_repeats(self, hashes: list[NDArray[np.uint64]]) -> NDArray[np.uint64]:
        merged = np.concatenate(hashes)
        merged.sort()
        repeated = merged[1:][merged[1:] == merged[:-1]]
        for piece in self._pieces([self._subject]) if len(repeated) else ():
            labels = _distinct_labels(piece)
            for label in labels[pd.util.hash_array(labels, categorize=False) == repeated[0]]:
                raise InputError(
                    f"The rows of subject {str(label)!r} lie far apart in {str(self._path)!r}. "
                    f"Sort the data by {self._subject!r}, or pass "
                    "dask.dataframe.read_parquet(path), which is shuffled as needed."
                )
        return merged


def _comparable(labels: Any) -> Any:
    """As plain values, with null for every missing one."""
    if pa.types.is_dictionary(labels.type):
        labels = labels.dictionary_decode()
    if pa.types.is_floating(labels.type):
        return pc.if_else(pc.is_nan(labels), None, labels)
    return labels


def _distinct_labels(piece: _Rows) -> Any:
    labels = piece.table.column(0).unique().drop_null().to_numpy(zero_copy_only=False)
    # A file may hold as floats the labels that another holds as integers.
    whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    return labels.astype(np.int64) if whole or labels.dtype.kind in "iu" else labels


def _read_ahead(pieces: Iterator[_Rows]) -> Generator[_Rows, None, None]:
    """Decode the next piece while this one is worked on."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, pieces, None)
        while (piece := coming.result()) is not None:
            coming = pool.submit(next, pieces, None)
            yield piece


def _numbers_in_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


@contextmanager
def _explained(path: object) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{str(path)!r} cannot be read as Parquet: {cause} For other formats, pass "
            "vc.read_table(path)."
        ) from error
