"""The fit and its summary against mgcv's bam, over rows and curves: `python -m bench.grid`."""

import argparse
import itertools
import json
import math
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import vcfast as vc
from bench.cohort_peers import with_binary_outcome
from bench.r import HERE, has_r_package
from bench.workloads import THREADS

ROWS = (300, 3_000, 10_000, 30_000, 100_000, 1_000_000)
CURVES = (1, 4, 14, 29)
FAMILIES = {"gaussian": "Gaussian", "binomial": "Logistic"}
PENALTIES = {"cv": "default", "reml": 'penalty="reml"'}
BAM_LIMIT = 30  # seconds
# A fit is repeated, up to five times, until it has had this many seconds.
LEAST_SECONDS = 0.6

Times = dict[str, float]  # by contender, family, curves and rows


def study(rows: int, curves: int, family: str) -> pd.DataFrame:
    """The standard cohort. Curves beyond its four are those of standard normal columns."""
    cohort = vc.datasets.cohort(rows // 10)
    data = cohort.data if family == "gaussian" else with_binary_outcome(cohort)
    rng = np.random.default_rng(1)
    data = data.assign(**{f"x{j}": rng.standard_normal(len(data)) for j in range(4, curves)})
    return data[["id", "t", *(f"x{j}" for j in range(1, curves)), "y"]]


def own_seconds(data: pd.DataFrame, family: str, penalty: str, threads: int) -> float:
    """On one thread it is processor time, so that other work on the machine matters less."""
    clock = time.process_time if threads == 1 else time.perf_counter
    formula = "y ~ " + (" + ".join(data.columns[2:-1]) or "1")
    options = {"family": family, "method": vc.SmoothingSpline(penalty), "threads": threads}
    times: list[float] = []
    while sum(times) < LEAST_SECONDS and len(times) < 5:
        start = clock()
        vc.fit(formula, data, subject="id", time="t", **options).summary()
        times.append(clock() - start)
    return min(times)


def bam_seconds(studies: Sequence[pd.DataFrame], family: str, threads: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{index}" for index in range(len(studies))]
        for data, path in zip(studies, paths, strict=True):
            data.drop(columns="id").to_numpy(float).T.tofile(path)
        curves = str(studies[0].shape[1] - 2)
        command = ["Rscript", "grid.R", family, curves, str(BAM_LIMIT), str(threads), *paths]
        # Threads of the BLAS would compete with bam's own.
        options = {"cwd": HERE, "env": os.environ | {"OPENBLAS_NUM_THREADS": "1"}}
        done = subprocess.run(command, capture_output=True, text=True, check=True, **options)
    return [float(word) for word in done.stdout.split()]


def measure(
    family: str, curves: int, sizes: Sequence[int], contenders: Sequence[str], threads: int
) -> Times:
    studies, times = [study(rows, curves, family) for rows in sizes], {}
    for name in contenders:
        if name == "bam":
            found = bam_seconds(studies, family, threads)
        else:
            found = [own_seconds(data, family, name, threads) for data in studies]
        times |= {f"{name} {family} {curves} {n}": t for n, t in zip(sizes, found, strict=True)}
    return times


def best_of(times: Times, found: Times) -> Times:
    return times | {key: float(np.fmin(t, times.get(key, t))) for key, t in found.items()}


def speedup(times: Times, penalty: str, family: str, curves: int, rows: int) -> tuple[float, str]:
    """With its label. Where bam was stopped, it is a lower bound."""
    theirs, ours = (times.get(f"{n} {family} {curves} {rows}", math.nan) for n in ("bam", penalty))
    ratio = min(theirs, BAM_LIMIT) / ours
    number = "-" if math.isnan(ratio) else f"{ratio:.{int(ratio < 9.95)}f}"
    return ratio, ">" * math.isinf(theirs) + number


def draw(times: Times, path: Path) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm

    figure, panels = plt.subplots(2, 2, figsize=(9, 5), layout="constrained")
    for family, row in zip(FAMILIES, panels, strict=True):
        for penalty, panel in zip(PENALTIES, row, strict=True):
            cells = [[speedup(times, penalty, family, c, rows) for rows in ROWS] for c in CURVES]
            ratios = np.array([[ratio for ratio, _ in line] for line in cells])
            image = panel.imshow(ratios, cmap="RdBu", norm=LogNorm(1 / 30, 30), aspect="auto")
            for (i, j), ratio in np.ndenumerate(ratios):
                colour = "white" if abs(math.log(ratio)) > 2 else "black"
                panel.text(j, i, cells[i][j][1], ha="center", va="center", color=colour)
            panel.set_xticks(range(len(ROWS)), [f"{rows:,}" for rows in ROWS], fontsize=8)
            panel.set_yticks(range(len(CURVES)), map(str, CURVES))
            panel.set(title=f"{FAMILIES[family]}, {PENALTIES[penalty]}", xlabel="Rows")
        row[0].set_ylabel("Curves")
    ticks = [0.1, 0.3, 1, 3, 10, 30]
    figure.colorbar(image, ax=panels, ticks=ticks, format="%g", label="Times as fast as bam")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=ROWS)
    parser.add_argument("--curves", type=int, nargs="*", default=CURVES)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    contenders = ["bam", *PENALTIES]
    parser.add_argument("--only", nargs="+", choices=contenders, default=contenders)
    parser.add_argument("--threads", type=int, default=THREADS)
    parser.add_argument("--passes", type=int, default=3, help="over the whole grid")
    parser.add_argument(
        "--times", type=Path, help="a JSON file that keeps the best of several runs"
    )
    parser.add_argument("--figure", type=Path, help="where to draw the heat map")
    options = parser.parse_args()
    if "bam" in options.only and not has_r_package("mgcv"):
        return
    warnings.simplefilter("ignore", vc.VcfastWarning)
    times = (
        json.loads(options.times.read_text()) if options.times and options.times.exists() else {}
    )
    # A shared machine has slow spells, which must not fall on one contender alone.
    lines = list(itertools.product(options.families, options.curves))
    for family, curves in lines * options.passes:
        times = best_of(times, measure(family, curves, options.rows, options.only, options.threads))
        if options.times:
            options.times.write_text(json.dumps(times))
    print(f"{'':10}{'curves':>6}{'rows':>11}{'bam, s':>9}{'default':>16}{'REML':>16}")
    for (family, curves), rows in itertools.product(lines, options.rows):
        seconds = {n: times.get(f"{n} {family} {curves} {rows}", math.nan) for n in contenders}
        line = f"{family:10}{curves:6}{rows:11,}{seconds['bam']:9.3f}"
        for name in PENALTIES:
            line += f"{seconds[name]:9.4f}{speedup(times, name, family, curves, rows)[1]:>6}x"
        print(line)
    if options.figure:
        draw(times, options.figure)


if __name__ == "__main__":
    main()
