"""A Dask DataFrame, on whatever scheduler is active. Only mergeable results leave a partition."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd

from vcfast._blas import serial_blas
from vcfast._input.store import Merge, Result
from vcfast._input.table import Table
from vcfast._stream.source import Source

FAN_IN = 8


class DaskSource(Source):
    name = "a Dask DataFrame"

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def template(self) -> Table:
        return Table(self._frame._meta)

    def piece_threads(self, threads: int) -> int:
        return 1  # the scheduler runs pieces side by side

    def open(self, columns: Sequence[Hashable], subject: Hashable) -> None:
        frame = self._frame[list(columns)]
        if frame.npartitions > 1 and not _ranges_are_apart(frame[subject]):
            shuffled = frame.shuffle(subject)
            grouped = shuffled.map_partitions(_grouped, subject, meta=shuffled._meta)
            # Kept, or every pass would shuffle again. A lost partition may come back reordered.
            frame, self.keeps_row_order = grouped.persist(), False
        self._frame, self._partitions = frame, frame.to_delayed()

    def reduce(self, function: Callable[[int, Table], Result], merge: Merge[Result]) -> Result:
        work = dask.delayed(partial(_on_partition, function), name="vcfast-pass", pure=False)
        combine = dask.delayed(partial(reduce, merge), name="vcfast-merge", pure=False)
        tasks = [work(number, partition) for number, partition in enumerate(self._partitions)]
        while len(tasks) > 1:
            tasks = [combine(tasks[i : i + FAN_IN]) for i in range(0, len(tasks), FAN_IN)]
        return tasks[0].compute()


def _on_partition(function: Callable[[int, Table], Any], number: int, frame: pd.DataFrame) -> Any:
    return serial_blas(function)(number, Table(frame))


def _ranges_are_apart(labels: Any) -> bool:
    """Whether the partitions' labels span ranges that do not overlap."""
    try:
        found = dask.compute(*map(dask.delayed(_range), labels.to_delayed()))
        ranges = sorted(ends for ends in found if ends)
        return all(before[1] < after[0] for before, after in pairwise(ranges))
    except TypeError:  # they have no order
        return False


def _range(labels: pd.Series) -> tuple[Any, ...]:
    distinct = np.asarray(labels.dropna().unique())
    return (distinct.min(), distinct.max()) if len(distinct) else ()


def _grouped(frame: pd.DataFrame, subject: Hashable) -> pd.DataFrame:
    return frame.take(np.argsort(pd.factorize(frame[subject])[0], kind="stable"))
