"""Fitting the model without markers, and then working through the markers in blocks."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._scan.markers import Markers, Reader
from vcfast._scan.null_model import NullModel
from vcfast._scan.statistics import Tester, Tests
from vcfast._scan.study import Study
from vcfast._scan.subjects import SubjectScores
from vcfast._scan.sums import TILE_MARKERS, stored_code
from vcfast._support.blas import serial_blas
from vcfast._support.errors import IdentificationError, InputError
from vcfast._support.progress import progress_bar
from vcfast._support.types import Floats, Indices

# A block has about this many values. Its size depends on nothing but the number of subjects, so
# that every marker meets the same arithmetic on any number of threads or workers.
BLOCK_VALUES, MOST_IN_BLOCK = 2**24, 4096
BLOCKS_PER_WORKER = 3  # that are under way at once


class Job:
    """All that testing a block takes. It is sent once to each of a cluster's workers."""

    def __init__(
        self, tester: Tester, reader: Reader | None, rows: Indices, code: float | None
    ) -> None:
        self.tester, self.reader, self.rows, self.code = tester, reader, rows, code

    @serial_blas
    def run(self, start: int, stop: int, values: Any = None) -> Tests:
        if self.reader:
            values = self.reader.read(start, stop, self.rows)
        return self.tester(values, self.code)


class Scanner:
    def __init__(
        self, study: Study, markers: Markers, code: float | None, threads: int,
        progress: bool | None,
    ) -> None:  # fmt: skip
        self.study, self.markers = study, markers
        self._threads, self._progress = threads, progress
        self.null_fit = study.fit()
        estimate = self.null_fit._fitted.estimate
        assert isinstance(estimate, SplineEstimate)
        if estimate.is_perfect:
            raise IdentificationError(
                "The model fits the response exactly, which leaves nothing for a marker to explain."
            )
        memory = estimate.system.cohort.memory("A scan")
        firsts = memory.batch.by_subject.rows.starts[:-1]
        sources = firsts if memory.source_rows is None else memory.source_rows[firsts]
        # In the markers' order, their values need no sorting.
        order = np.argsort(study.marker_rows(sources))
        clusters = np.searchsorted(memory.batch.rows.starts, firsts[order], side="right") - 1
        self.model = NullModel(SubjectScores.of(estimate.system).take(order), clusters)
        code = markers.reader.code if code is None else code
        self._job = Job(Tester(self.model), markers.reader, study.marker_rows(sources[order]), code)
        most = np.clip(BLOCK_VALUES // len(order), TILE_MARKERS, MOST_IN_BLOCK)
        self.block_size = int(most) // TILE_MARKERS * TILE_MARKERS

    def blocks(self, client: Any = None, first: int = 0) -> Iterator[Tests]:
        """The tests in order, from the `first` marker of some block."""
        count, size = len(self.markers.about), self.block_size
        ranges = ((start, min(start + size, count)) for start in range(first, count, size))
        found = self._on_threads(ranges) if client is None else self._on_cluster(ranges, client)
        with closing(found), progress_bar(self._progress, "Markers", count - first) as advance:
            for tests in found:
                advance(len(tests.pvalue))
                yield tests

    def _on_threads(self, ranges: Iterator[tuple[int, int]]) -> Any:
        if self._threads == 1:
            yield from (self._job.run(*ends) for ends in ranges)
            return
        pool = ThreadPoolExecutor(self._threads)
        try:
            yield from _in_order(
                lambda *ends: pool.submit(self._job.run, *ends), ranges, self._threads
            )
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _on_cluster(self, ranges: Iterator[tuple[int, int]], client: Any) -> Any:
        """Workers read a file for themselves. Markers in memory are sent to them block by block."""
        job, reader = self._job, self.markers.reader
        remote = Job(job.tester, reader if reader.is_file else None, job.rows, job.code)
        workers = max(sum(client.nthreads().values()), 1)
        # As the result of a task, and not scattered, it can be made again if its worker dies.
        sent = _submit(client, _same, remote)

        def submit(start: int, stop: int) -> Any:
            values = None if reader.is_file else reader.read(start, stop, job.rows)
            return _submit(client, Job.run, sent, start, stop, values)

        yield from _in_order(submit, ranges, workers)

    def dosages(self, position: int, tested: Tests) -> Floats:
        """One marker as it was tested, by row of the markers."""
        job = self._job
        given = self.markers.reader.read(position, position + 1, job.rows)
        now = job.tester(given, job.code)
        change = abs(now.shift[0] - tested.shift[position])
        if not change <= 1e-4 * tested.shift_se[position]:
            raise InputError("The markers were edited in place after the scan. Scan again.")
        values, own = np.full(len(self.markers.ids), np.nan), given[0].astype(np.float64)
        is_missing = np.isnan(own) | (own == stored_code(job.code, given.dtype))
        values[job.rows] = np.where(is_missing, now.mean[0], own)
        return values


def _submit(client: Any, *call: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # it is a block, and no more
        return client.submit(*call, pure=False)


def _same(job: Job) -> Job:
    return job


def _in_order(
    submit: Callable[[int, int], Any], ranges: Iterator[tuple[int, int]], n_workers: int
) -> Iterator[Tests]:
    waiting = deque(submit(*ends) for ends in islice(ranges, BLOCKS_PER_WORKER * n_workers))
    while waiting:
        tests = waiting.popleft().result()
        waiting.extend(submit(*ends) for ends in islice(ranges, 1))
        yield tests
