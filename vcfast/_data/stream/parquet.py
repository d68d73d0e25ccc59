"""A Parquet file or folder, read in batches of whole subjects."""

import os
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vcfast._data.store import Merge, Result
from vcfast._data.stream.source import Source
from vcfast._support.extras import needs_extra
from vcfast._support.progress import progress_bar
from vcfast._tables.table import Table

with needs_extra("Reading Parquet", "files"):
    import pyarrow as pa
    import pyarrow.compute as pc

    from vcfast._data.stream.gathering import Gathering
    from vcfast._data.stream.parquet_files import ParquetFiles, explained
    from vcfast._data.stream.regrouped import Regrouped
    from vcfast._data.stream.rows import Rows, id_hashes

BATCH_VALUES = 2**23  # rows times columns
KEPT_VALUES = 2**25
# Each piece has a fixed cost, so runs up to the first share of a batch are joined, to the second.
SMALL_SHARE, JOINED_SHARE = 1 / 8, 1 / 2


class _Scattered(Exception):
    """Some subject's rows would be in two pieces."""


class ParquetSource(Source):
    name = "a Parquet source"

    def __init__(self, path: str | os.PathLike[str], progress: bool | None) -> None:
        self._files = ParquetFiles(path)
        self._progress = progress
        self._subjects_are_whole = False
        self._regrouped: Regrouped | None = None
        self._places: dict[tuple[int, int, bool], slice] = {}

    def template(self) -> Table:
        return Table(self._files.empty_table())

    def take_as_measurements(self, columns: Collection[Hashable], time: Hashable) -> None:
        self._files.take_as_measurements(columns, time)

    def open(self, columns: Sequence[Hashable], subject: Hashable) -> None:
        self._columns, self._subject = list(map(str, columns)), str(subject)
        self._batch_rows = max(BATCH_VALUES // len(columns), 1)
        self._n_rows = self._files.open(self._subject)

    def room_to_keep(self) -> int:
        return KEPT_VALUES if self._n_rows * len(self._columns) <= KEPT_VALUES else 0

    def reduce(self, function: Callable[[int, Table], Result], merge: Merge[Result]) -> Result:
        if not self._regrouped:
            try:
                with closing(self._pieces(self._columns)) as pieces:
                    return self._reduce(pieces, function, merge)
            except _Scattered:
                self._regrouped = Regrouped(self._subject, -(-self._n_rows // self._batch_rows))
        with closing(self._chunks(self._columns)) as chunks:
            return self._reduce(map(self._joined, self._regrouped.groups(chunks)), function, merge)

    def _reduce(
        self, source: Iterator[Rows], function: Callable[[int, Table], Result], merge: Merge[Result]
    ) -> Result:
        results: list[Result] = []
        with (
            closing(_read_ahead(source)) as pieces,
            progress_bar(self._progress, "Reading rows") as advance,
        ):
            for number, piece in enumerate(pieces):
                result = function(number, piece.as_table())
                results = [merge(results[0], result) if results else result]
                advance(len(piece.table))
        self._subjects_are_whole = True
        return results[0]

    def _chunks(self, columns: list[str]) -> Generator[Rows, None, None]:
        return self._files.chunks(columns, self._batch_rows)

    def _runs(self, columns: list[str]) -> Iterator[list[Rows]]:
        """The chunks, with the last subject of each held back until its rows have ended."""
        held: list[Rows] = []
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

    def _split(self, chunk: Rows, label: Any, is_last: bool) -> tuple[Rows, Rows]:
        """A subject that one pass finds at an end of a chunk is there in the next."""
        if len(chunk.table) == 0:
            return chunk, chunk
        key = int(chunk.positions[0]), len(chunk.table), is_last
        place = self._places[key] if key in self._places else chunk.locate(self._subject, label)
        if isinstance(place, slice):
            self._places[key] = place
        return chunk.split(place)

    def _pieces(self, columns: list[str]) -> Generator[Rows, None, None]:
        """Large runs as they are, and small ones gathered."""
        small, enough = (int(share * self._batch_rows) for share in (SMALL_SHARE, JOINED_SHARE))
        gathering = Gathering(enough + small, self._subject)
        yielded, highest = False, None
        for run in self._runs(columns):
            if not self._subjects_are_whole:
                highest = self._rise(run, highest)
            if sum(len(rows.table) for rows in run) > small:
                yield self._joined(run)
                yielded = True
                continue
            for rows in run:
                gathering.add(rows)
            if gathering.size > enough:
                yield self._taken(gathering)
                yielded = True
        if gathering.size or not yielded:
            yield self._taken(gathering) if gathering.size else self._joined([])

    def _taken(self, gathering: Gathering) -> Rows:
        with explained(self._files.path):
            return gathering.take()

    def _joined(self, parts: list[Rows]) -> Rows:
        if not parts:
            return Rows(self._files.empty_table(), pd.RangeIndex(0))
        with explained(self._files.path):
            table = pa.concat_tables([part.table for part in parts], promote_options="permissive")
        return Rows(table, parts[0].positions.append([part.positions for part in parts[1:]]))

    def _rise(self, run: list[Rows], highest: Any) -> Any:
        """The highest label so far. Labels that only rise from run to run are in one run each."""
        for rows in run:
            ends = pc.min_max(rows.table[self._subject]).as_py()
            if ends["min"] is not None:
                if highest is not None and not ends["min"] > highest:
                    self._require_whole_subjects()
                return ends["max"]
        return highest

    def _require_whole_subjects(self) -> None:
        """Read the labels alone, and look for any that is in two pieces."""
        self._subjects_are_whole = True
        hashes: list[NDArray[np.uint64]] = []
        n_checked = 0
        for piece in self._pieces([self._subject]):
            hashes.append(id_hashes(piece.table[self._subject].unique().drop_null()))
            if sum(map(len, hashes)) > 2 * n_checked:  # so that shuffled rows are found early
                hashes = [_without_repeats(hashes)]
                n_checked = len(hashes[0])
        _without_repeats(hashes)


def _without_repeats(hashes: list[NDArray[np.uint64]]) -> NDArray[np.uint64]:
    merged = np.concatenate(hashes)
    merged.sort()
    if (merged[1:] == merged[:-1]).any():
        raise _Scattered
    return merged


def _read_ahead(pieces: Iterator[Rows]) -> Generator[Rows, None, None]:
    """Decode the next piece while this one is worked on."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, pieces, None)
        while (piece := coming.result()) is not None:
            coming = pool.submit(next, pieces, None)
            yield piece
