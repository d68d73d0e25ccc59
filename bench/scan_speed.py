"""The speed and memory of `vc.scan`: `python -m bench.compare --only scan scan-large`."""

import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import vcfast as vc
from bench.measure import best_times, peak_bytes
from bench.workloads import THREADS

FORMULA = "y ~ x1 + x2 + x3"
DISTINCT = 2048  # a file repeats this many markers, which makes it quick to write


def genotypes(subjects: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """As [marker][subject], with allele frequencies that are log-uniform from 0.5% to 50%."""
    values = np.zeros((count, subjects), np.int8)
    for row, frequency in zip(values, 0.005 * 100 ** rng.random(count), strict=True):
        for _ in range(2):
            row[rng.choice(subjects, rng.binomial(subjects, frequency), replace=False)] += 1
    return values


def write_bed(path: Path, subjects: int, count: int) -> Path:
    """One genotype in a hundred is missing."""
    rng = np.random.default_rng(1)
    codes = np.array([3, 2, 0], np.uint8)[genotypes(subjects, min(count, DISTINCT), rng)]
    codes.ravel()[rng.integers(codes.size, size=codes.size // 100)] = 1
    codes = np.pad(codes, [(0, 0), (0, -subjects % 4)])
    packed = sum(codes[:, place::4] << 2 * place for place in range(4))
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for first in range(0, count, DISTINCT):
            file.write(np.ascontiguousarray(packed[: count - first]).tobytes())
    path.with_suffix(".fam").write_text("".join(f"0 s{i} 0 0 0 -9\n" for i in range(subjects)))
    path.with_suffix(".bim").write_text("".join(f"1 m{i} 0 {i + 1} A G\n" for i in range(count)))
    return path


def cohort(subjects: int) -> pd.DataFrame:
    data = vc.datasets.cohort(subjects).data
    return data.assign(id=pd.Categorical.from_codes(data["id"], [f"s{i}" for i in range(subjects)]))


def scan(data: pd.DataFrame, markers: object, **options: object) -> pd.DataFrame:
    return vc.scan(
        FORMULA, data, markers, subject="id", time="t", threads=THREADS, **options
    ).tests()


def fit_and_test(data: pd.DataFrame, threads: int) -> float:
    return vc.fit(f"{FORMULA} + g", data, subject="id", time="t", threads=threads).test("g").pvalue


def bare_products(markers: np.ndarray, repeats: int, n_covariates: int = 4) -> None:
    """The four matrix products of the statistic, on doubles that are ready in memory: the markers
    by the covariates, their fitted part, by the 6 scores, and their squares by the 21 products."""
    basis, scores, products = (np.ones((markers.shape[1], k)) for k in (n_covariates, 6, 21))
    linear, basis = np.hstack([basis, scores]), basis.T.copy()

    def work(part: np.ndarray) -> None:
        fitted = np.empty((64, part.shape[1]))
        for first in list(range(0, len(part) - 63, 64)) * repeats:
            block = part[first : first + 64]
            np.matmul((block @ linear)[:, :n_covariates], basis, out=fitted)
            fitted @ products

    with threadpool_limits(1), ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(work, np.array_split(markers, THREADS)))


def plink_on_slopes(data: pd.DataFrame, bed: Path) -> None:
    """Each subject's least-squares slope, regressed on each marker and the covariates' means."""
    means = data.groupby("id", observed=True)[["t", "y", "x1", "x2", "x3"]].mean()
    t = data["t"] - means["t"].to_numpy()[data["id"].cat.codes]
    slopes = (t * data["y"]).groupby(data["id"], observed=True).sum()
    means["slope"] = slopes / (t * t).groupby(data["id"], observed=True).sum()
    table = bed.with_suffix(".tsv")
    means.rename_axis("#IID").to_csv(table, sep="\t")
    command = ["plink2", "--bfile", bed.with_suffix(""), "--pheno", table, "--pheno-name", "slope"]
    command += ["--covar", table, "--covar-name", "x1", "x2", "x3", "--glm", "hide-covar"]
    command += ["--threads", str(THREADS), "--memory", "2000", "--out", bed.with_name("slopes")]
    subprocess.run(command, check=True, capture_output=True)


def compare(subjects: int, rounds: int) -> None:
    subjects = max(subjects // 10, 200)
    count, data = DISTINCT * max(subjects // 500, 1), cohort(subjects)
    distinct = genotypes(subjects, DISTINCT, np.random.default_rng(1))
    frame = pd.DataFrame(np.tile(distinct, (count // DISTINCT, 1)).T, data["id"].cat.categories)
    with_marker = data.assign(g=distinct[distinct.sum(axis=1).argmax()][data["id"].cat.codes])
    with tempfile.TemporaryDirectory() as folder:
        bed = write_bed(Path(folder, "cohort.bed"), subjects, count)
        calls = {
            "scan of a DataFrame": partial(scan, data, frame),
            "scan of a .bed file": partial(scan, data, bed),
            "the same, in families of 4": partial(
                scan, data, bed, cluster=data["id"].cat.codes // 4
            ),
            "bare matrix products": partial(bare_products, distinct * 1.0, count // DISTINCT),
            **{n: partial(fit_and_test, with_marker, n) for n in (1, THREADS)},
        }
        if shutil.which("plink2"):
            calls["plink2 on slopes"] = partial(plink_on_slopes, data, bed)
        times = best_times(calls, rounds)
    times["one default fit and test"] = count * min(times.pop(n) for n in {1, THREADS})
    print(f"\nA scan of {count:,} markers on {len(data):,} rows of {subjects:,} subjects")
    print(f"{'':28}{'µs a marker':>12}{'x the first':>13}")
    for name, seconds in times.items():
        print(
            f"{name:28}{1e6 * seconds / count:12.1f}{seconds / times['scan of a DataFrame']:13.2f}"
        )


def scaling(subjects: int, rounds: int) -> None:
    print(f"\n{'subjects':>9}{'markers':>9}{'seconds':>9}{'CPU ns a value':>15}{'peak MB':>9}")
    for size, count in (subjects // 4, subjects // 4), (subjects, subjects // 4), (subjects,) * 2:
        with tempfile.TemporaryDirectory() as folder:
            data, bed = cohort(size), write_bed(Path(folder, "cohort.bed"), size, count)
            start, cpu = time.perf_counter(), time.process_time()
            peak = peak_bytes(partial(scan, data, bed))
            seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        each = 1e9 * cpu / size / count
        print(f"{size:9,}{count:9,}{seconds:9.1f}{each:15.2f}{peak / 1e6:9.0f}")
