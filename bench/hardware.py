"""How near the kernels come to the machine's limits, and what small work costs."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import vcfast as vc
from bench.baseline import design_of
from bench.designs import DATA
from bench.measure import best_times
from bench.papers import cd4
from bench.workloads import FORMULA, TEN_KNOTS, THREADS, fit
from vcfast._core import kernels

REPEATS = 100


def compare(subjects: int, rounds: int) -> None:
    data = vc.datasets.cohort(10 * subjects).data
    rows, edges = fit(data, TEN_KNOTS)._cohort.rows, np.linspace(*data["t"].agg(["min", "max"]), 12)
    parts = [part for name in data for part in np.array_split(data[name].to_numpy(), THREADS)]

    def whole_fit(threads: int) -> object:
        result = vc.fit(FORMULA, data, subject="id", time="t", method=TEN_KNOTS, threads=threads)
        return result.se(kind="sandwich")

    with ThreadPoolExecutor(THREADS) as pool:
        calls = {"read": lambda: list(pool.map(np.max, parts))}
        for threads in (1, THREADS):
            calls[f"accumulate on {threads}"] = partial(kernels.accumulate, rows, edges, 3, threads)
            calls[f"fit on {threads}"] = partial(whole_fit, threads)
        times = best_times(calls, 2 * rounds)
    print(f"\n{len(data):,} rows:", ", ".join(f"{n} {1000 * s:.0f} ms" for n, s in times.items()))
    print(f"Accumulating takes {times[f'accumulate on {THREADS}'] / times['read']:.1f} reads")
    for work in ("accumulate", "fit"):
        gain = times[f"{work} on 1"] / times[f"{work} on {THREADS}"]
        print(f"{THREADS} threads {work} {gain:.2f} times as fast as one")


def small_work(subjects: int, rounds: int) -> None:
    programs = {
        "pandas": "import pandas",
        "vcfast": "import vcfast",
        "vcfast and all that a fit needs": "from vcfast import fit",
    }
    with tempfile.TemporaryDirectory() as outside:
        run = partial(subprocess.run, cwd=outside, check=True)
        calls = {
            name: partial(run, [sys.executable, "-c", code]) for name, code in programs.items()
        }
        times = best_times(calls, 3 * rounds)
    print()
    for name, seconds in times.items():
        print(
            f"Importing {name}: {1000 * seconds:.0f} ms, {seconds / times['pandas']:.2f} of pandas"
        )

    if not DATA.exists():
        print("Skipped the CD4 fit: set VCFAST_DATA to the folder of those data.")
        return
    data = cd4.visits()
    x = data.assign(one=1.0)[["one", "smoke", "age", "precd4"]].to_numpy()
    design, y = design_of(data["time"].to_numpy(), x, 5).toarray(), data["cd4"].to_numpy()
    ours = partial(
        vc.fit, "cd4 ~ smoke + age + precd4", data, subject="id", time="time",
        method=vc.RegressionSpline(5), weights="observation",
    )  # fmt: skip
    np.testing.assert_allclose(ours().fitted, design @ np.linalg.lstsq(design, y)[0], 1e-7)
    repeated = {
        "ours": lambda: [ours() for _ in range(REPEATS)],
        "lstsq": lambda: [np.linalg.lstsq(design, y) for _ in range(REPEATS)],
    }
    own, peer = (1000 * seconds / REPEATS for seconds in best_times(repeated, rounds).values())
    print(f"The CD4 fit with 5 knots: {own:.2f} ms, against {peer:.2f} ms for lstsq on its design")
