"""Compare vcfast with its peers, side by side: `python -m bench.compare`."""

import argparse
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from threadpoolctl import threadpool_limits

import vcfast as vc
from bench import baseline
from bench.measure import best_times, peak_bytes
from bench.workloads import TEN_KNOTS, THREADS, WORKLOADS, fit


def check_agreement(data: pd.DataFrame, gamma: np.ndarray, covariance: np.ndarray) -> float:
    """The largest difference from the baseline's curves and errors, in standard errors."""
    ours = fit(data, TEN_KNOTS)
    curves, errors = ours.coef(), ours.se(kind="sandwich")
    start, end = curves.index[[0, -1]]
    knots = np.r_[[start] * 3, np.linspace(start, end, 12), [end] * 3]
    rows = np.kron(np.eye(4), BSpline.design_matrix(curves.index, knots, 3).toarray())
    theirs = np.array([rows @ gamma, np.sqrt(np.diag(rows @ covariance @ rows.T))])
    difference = np.array([curves.T, errors.T]).reshape(2, -1) - theirs
    return float(np.abs(difference / theirs[1]).max())


def baseline_on(threads: int, data: pd.DataFrame) -> object:
    with threadpool_limits(threads):
        return baseline.fit(data)


def against_baseline(subjects: int, rounds: int) -> None:
    data = vc.datasets.cohort(subjects).data
    difference = check_agreement(data, *baseline.fit(data))
    if difference > 1e-7:
        raise SystemExit(f"The baseline's answer differs by {difference:.1e} standard errors.")
    calls = {name: partial(workload, data) for name, workload in WORKLOADS.items()}
    shuffled = data.sample(frac=1, random_state=0)
    calls["10 knots, sandwich errors, shuffled"] = partial(next(iter(WORKLOADS.values())), shuffled)
    peers = {f"baseline, BLAS threads: {n}": partial(baseline_on, n, data) for n in (1, THREADS)}
    times = best_times(calls | peers, rounds)
    print(f"\n{len(data):,} rows; answers agree to {difference:.0e} standard errors")
    print(f"{'':42}{'ms':>8}{'x baseline':>12}{'bytes/row':>11}")
    for name, call in (calls | peers).items():
        ratio, memory = min(times[peer] for peer in peers) / times[name], peak_bytes(call)
        print(f"{name:42}{1000 * times[name]:8.0f}{ratio:12.1f}{memory / len(data):11.1f}")


def scaling(subjects: int, rounds: int) -> None:
    small, large = (vc.datasets.cohort(n).data for n in (subjects, 10 * subjects))
    print(f"\n{len(large):,} rows against {len(small):,}")
    print(f"{'':42}{'ms':>8}{'x as long':>12}{'bytes/row':>11}")
    for name, workload in WORKLOADS.items():
        calls = {"small": partial(workload, small), "large": partial(workload, large)}
        times, memory = best_times(calls, rounds), peak_bytes(calls["large"]) / len(large)
        growth = times["large"] / times["small"]
        print(f"{name:42}{1000 * times['large']:8.0f}{growth:12.1f}{memory:11.1f}")


def run_r(script: str, data: pd.DataFrame, *arguments: str) -> tuple[float, np.ndarray]:
    """The seconds that an R script reports for its fit alone, and the numbers that follow."""
    with tempfile.NamedTemporaryFile() as file:
        data.to_numpy(float).T.tofile(file.name)
        command = ["Rscript", Path(__file__).with_name(script), file.name, *arguments]
        numbers = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(numbers[0]), np.array(numbers[1:], float)


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"\nSkipped {name}: it needs R and that package (Debian: r-cran-{name}).")
    return bool(found)


def against_bam(subjects: int, rounds: int) -> None:
    """The models differ, so each is held against the true curves, on a new cohort each round."""
    if not has_r_package("mgcv"):
        return
    seconds, squared_errors = [], []
    for seed in range(rounds):
        study = vc.datasets.cohort(subjects, seed=seed)
        their_time, theirs = run_r("bam.R", study.data[["t", "x1", "x2", "x3", "y"]])
        ours = fit(study.data).coef()
        call = partial(WORKLOADS["default fit and bands"], study.data)
        seconds.append([best_times({"ours": call}, 1)["ours"], their_time])
        errors = np.array([ours, theirs.reshape(4, -1).T]) - study.truth(ours.index).to_numpy()
        squared_errors.append(np.mean(errors**2, axis=(1, 2)))
    (ours, theirs), errors = np.min(seconds, axis=0), np.sqrt(np.mean(squared_errors, axis=0))
    print(f"\nDefault fit and bands against mgcv's bam, on {rounds} cohorts")
    print(f"{ours:.2f} s against {theirs:.2f} s: {theirs / ours:.1f} times as fast")
    print(f"RMS error {errors[0]:.5f} against {errors[1]:.5f}: a ratio of {np.divide(*errors):.3f}")


COMPARISONS = {"baseline": against_baseline, "scaling": scaling, "bam": against_bam}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=COMPARISONS, default=list(COMPARISONS))
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    vc.show_config()
    for name in options.only:
        COMPARISONS[name](options.subjects, options.rounds)


if __name__ == "__main__":
    main()
