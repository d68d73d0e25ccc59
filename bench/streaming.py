"""A fit from Parquet against reading the same columns as often, and what a Dask fit moves."""

import os
import pickle
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import pyarrow.parquet as pq

import vcfast as vc
from bench.workloads import FORMULA, TEN_KNOTS, THREADS, fit
from vcfast._data.stream import dask, parquet

FILES = 100
WORKLOADS: dict[str, Callable[[object], object]] = {
    "10 knots, sandwich errors": lambda data: fit(data, TEN_KNOTS).se(kind="sandwich"),
    "default fit and bands": lambda data: fit(data).band(),
}
MOVED = WORKLOADS | {
    "knots chosen by CV, and bands": lambda data: fit(data, vc.RegressionSpline()).band(),
    "10 knots, exchangeable": lambda data: fit(data, TEN_KNOTS, correlation="exchangeable").se(),
    "10 knots, logistic": lambda data: vc.fit(
        FORMULA.replace("y", "event", 1), data, subject="id", time="t", method=TEN_KNOTS,
        family="binomial",
    ).se(),
}  # fmt: skip


def write_cohort(folder: Path, subjects: int) -> None:
    """Files that are already there are kept, so that a second run need not wait."""
    for number in range(FILES):
        if not (path := folder / f"{subjects}-{number}.parquet").exists():
            data = vc.datasets.cohort(subjects, seed=number).data
            data.assign(id=data["id"] + number * subjects).to_parquet(path, index=False)


def read_once(folder: Path) -> float:
    """The quicker of PyArrow's two ways to read the files a part at a time."""
    seconds = []
    for read in (lambda file: [None for _ in file.iter_batches(2**20)], pq.ParquetFile.read):
        start = time.perf_counter()
        for path in folder.iterdir():
            read(pq.ParquetFile(path))
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def measured_fit(name: str, folder: Path) -> tuple[float, int, int, float]:
    """Seconds, passes, the peak memory of the whole process, which must be a new one, and the
    seconds of a first fit to a few rows. That one does the imports, which the reads do not pay."""
    with tempfile.TemporaryDirectory() as small:
        vc.datasets.cohort(200).data.to_parquet(Path(small) / "few.parquet", index=False)
        start = time.perf_counter()
        WORKLOADS[name](Path(small))
        first = time.perf_counter() - start
    source = parquet.ParquetSource
    with mock.patch.object(source, "reduce", autospec=True, side_effect=source.reduce) as passes:
        start = time.perf_counter()
        WORKLOADS[name](folder)
        seconds = time.perf_counter() - start
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, passes.call_count, peak, first


def from_parquet(subjects: int, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("VCFAST_BENCH_FOLDER", scratch))
        write_cohort(folder, subjects)
        n_rows = sum(pq.read_metadata(path).num_rows for path in folder.iterdir())
        size = sum(path.stat().st_size for path in folder.iterdir())
        print(f"\n{n_rows:,} rows in {size / 1e9:.1f} GB of Parquet, on {THREADS} threads")
        print(
            f"{'':32}{'s':>7}{'passes':>8}{'s a read':>10}{'x reading':>11}{'peak MB':>9}"
            f"{'s of imports':>14}"
        )
        for name in WORKLOADS:
            reads, fits = [], []
            for _ in range(rounds):
                reads.append(read_once(folder))
                with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
                    fits.append(pool.submit(measured_fit, name, folder).result())
            (seconds, passes, _, first), peak = min(fits), max(one[2] for one in fits)
            ratio = seconds / passes / min(reads)
            print(
                f"{name:32}{seconds:7.2f}{passes:8}{min(reads):10.2f}{ratio:11.2f}{peak / 1e6:9.0f}"
                f"{first:14.2f}"
            )


def moved_by_dask(subjects: int, rounds: int) -> None:
    """The pickled size of what one partition is sent and returns, past a million subjects."""
    data = vc.datasets.cohort(subjects).data
    frame = dd.from_pandas(data.assign(event=1.0 * (data["y"] > 0)), npartitions=1)
    sizes, work = [], dask._on_partition

    def weighed(function: Callable[..., object], *piece: object) -> object:
        result = work(function, *piece)
        sizes.append((len(pickle.dumps(function)), len(pickle.dumps(result))))
        return result

    print(f"\nWhat a partition of {len(data):,} rows moves")
    print(f"{'':32}{'passes':>8}{'kB in':>8}{'kB out':>8}")
    with (
        mock.patch.object(dask, "_on_partition", weighed),
        mock.patch("vcfast._data.folds.MOST_SORTED", 0),
    ):
        for name, workload in MOVED.items():
            sizes.clear()
            workload(frame)
            sent, returned = (sum(column) / 1000 for column in zip(*sizes, strict=True))
            print(f"{name:32}{len(sizes):8}{sent:8.0f}{returned:8.0f}")
