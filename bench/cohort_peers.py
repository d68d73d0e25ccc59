"""The standard cohort against the NumPy baseline and against mgcv."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit
from threadpoolctl import threadpool_limits

import vcfast as vc
from bench import baseline
from bench.measure import best_times, peak_bytes
from bench.r import has_r_package, run_r
from bench.workloads import SANDWICH, TEN_KNOTS, THREADS, WORKLOADS, fit


def ten_knot_basis(t: np.ndarray) -> np.ndarray:
    return baseline.basis(t, 10).toarray()


def check_agreement(
    ours: vc.Fit, gamma: np.ndarray, covariance: np.ndarray, tolerance: float = 1e-7
) -> float:
    """The largest difference from a peer's curves and sandwich errors, in standard errors."""
    curves, errors = ours.coef(), ours.se(kind="sandwich")
    times = curves.index.to_numpy()
    rows = block_diag(*(baseline.basis(times, round(edf) - 4).toarray() for edf in ours.edf))
    theirs = np.array([rows @ gamma, np.sqrt(np.diag(rows @ covariance @ rows.T))])
    difference = np.abs((np.array([curves.T, errors.T]).reshape(2, -1) - theirs) / theirs[1]).max()
    if difference > tolerance:
        raise SystemExit(f"The peer's answer differs by {difference:.1e} standard errors.")
    return float(difference)


def baseline_on(threads: int, *arguments: object) -> object:
    with threadpool_limits(threads):
        return baseline.fit(*arguments)


def against_baseline(subjects: int, rounds: int) -> None:
    data = vc.datasets.cohort(subjects).data
    difference = check_agreement(fit(data, TEN_KNOTS), *baseline.fit(data))
    calls = {name: partial(workload, data) for name, workload in WORKLOADS.items()}
    shuffled = data.sample(frac=1, random_state=0)
    calls["10 knots, sandwich errors, shuffled"] = partial(WORKLOADS[SANDWICH], shuffled)
    peers = {f"baseline, BLAS threads: {n}": partial(baseline_on, n, data) for n in (1, THREADS)}
    times = best_times(calls | peers, rounds)
    print(f"\n{len(data):,} rows; answers agree to {difference:.0e} standard errors")
    print(f"{'':42}{'ms':>8}{'x baseline':>12}{'bytes/row':>11}")
    for name, call in (calls | peers).items():
        ratio, memory = min(times[peer] for peer in peers) / times[name], peak_bytes(call)
        print(f"{name:42}{1000 * times[name]:8.0f}{ratio:12.1f}{memory / len(data):11.1f}")


def against_bam(family: str, subjects: int, rounds: int) -> None:
    """The models differ, so each is held against the true curves, on a new cohort each round."""
    if not has_r_package("mgcv"):
        return
    seconds, squared_errors = [], []
    for seed in range(rounds):
        study = vc.datasets.cohort(subjects, seed=seed)
        data = study.data if family == "gaussian" else with_binary_outcome(study)
        their_time, their_peak, theirs = run_r("bam.R", data[["t", "x1", "x2", "x3", "y"]], family)
        ours = fit(data, family=family).coef()
        call = partial(lambda rows: fit(rows, family=family).band(), data)
        seconds.append([best_times({"ours": call}, 1)["ours"], their_time])
        errors = np.array([ours, theirs.reshape(4, -1).T]) - study.truth(ours.index).to_numpy()
        squared_errors.append(np.mean(errors**2, axis=(1, 2)))
    (ours, theirs), errors = np.min(seconds, axis=0), np.sqrt(np.mean(squared_errors, axis=0))
    print(f"\nDefault {family} fit and bands against mgcv's bam, on {rounds} cohorts")
    print(f"{ours:.2f} s against {theirs:.2f} s: {theirs / ours:.1f} times as fast")
    print(f"RMS error {errors[0]:.5f} against {errors[1]:.5f}: a ratio of {np.divide(*errors):.3f}")
    print(f"Peak memory: {peak_bytes(call) / 1e6:.0f} MB against {their_peak / 1e6:.0f} MB")


def with_binary_outcome(study: vc.datasets.Study) -> pd.DataFrame:
    """The same curves as log odds."""
    data = study.data
    covariates = data.assign(one=1.0)[["one", "x1", "x2", "x3"]].to_numpy()
    chances = expit((study.truth(data["t"]).to_numpy() * covariates).sum(axis=1))
    return data.assign(y=1.0 * (np.random.default_rng(len(data)).random(len(data)) < chances))
