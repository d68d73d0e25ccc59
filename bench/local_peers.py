"""Local fits against NumPy and statsmodels, at sizes that those can finish."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.nonparametric.kernel_regression import KernelReg

import vcfast as vc
from bench.designs import DATA
from bench.measure import best_times
from bench.workloads import THREADS, fit

BANDWIDTH = 0.05
BLOCK = 128


def numpy_cv_score(data: pd.DataFrame) -> float:
    """The local linear score, with each block of sorted rows as matrix products over its window."""
    data = data.assign(w=1 / data.groupby("id")["t"].transform("size")).sort_values("t")
    ids, t, w, y = (data[name].to_numpy() for name in ("id", "t", "w", "y"))
    x = data.assign(one=1.0)[["one", "x1", "x2", "x3"]].to_numpy()
    products = (w[:, None, None] * x[:, :, None] * np.c_[x, y][:, None]).reshape(len(t), -1)
    loss = 0.0
    for start in range(0, len(t), BLOCK):
        rows = slice(start, start + BLOCK)
        near = slice(*np.searchsorted(t, [t[rows][0] - BANDWIDTH, t[rows][-1] + BANDWIDTH]))
        u = (t[near] - t[rows, None]) / BANDWIDTH
        kernel = np.maximum(1 - u * u, 0) * (ids[near] != ids[rows, None])
        s0, s1, s2 = (
            (k @ products[near]).reshape(-1, 4, 5) for k in (kernel, kernel * u, kernel * u * u)
        )
        matrix = np.block([[s0[..., :4], s1[..., :4]], [s1[..., :4], s2[..., :4]]])
        solved = np.linalg.solve(matrix, np.hstack([s0[..., 4:], s1[..., 4:]]))
        loss += w[rows] @ (y[rows] - (x[rows] * solved[:, :4, 0]).sum(axis=1)) ** 2
    return loss / w.sum()


def kernelreg_cv_score(data: pd.DataFrame) -> float:
    """KernelReg fits one curve and leaves out single rows."""
    model = KernelReg(data["y"], data["t"], "c", "ll", bw=[BANDWIDTH], rng=0)
    return float(np.squeeze(model.cv_loo(model.bw, model.est["ll"])))


def one_curve_cv_score(data: pd.DataFrame) -> float:
    method, rows = vc.LocalPolynomial(BANDWIDTH, 1, "gaussian"), np.arange(len(data))
    return vc.fit("y ~ 1", data, subject=rows, time="t", method=method, threads=THREADS).cv_score()


def report(peer: str, data: pd.DataFrame, scores: list[Callable[..., float]], rounds: int) -> None:
    ours, theirs = (score(data) for score in scores)
    if abs(ours / theirs - 1) > 1e-8:
        raise SystemExit(f"{peer} has a score of {theirs}, and vcfast of {ours}.")
    calls = {
        name: partial(score, data) for name, score in zip(("vcfast", peer), scores, strict=True)
    }
    ours, theirs = best_times(calls, rounds).values()
    print(f"{peer}, {len(data):,} rows: {theirs:.3f} s to {ours:.4f}, {theirs / ours:.0f} times")


def compare(subjects: int, rounds: int) -> None:
    print("\nOne exact local linear CV score, equal to 1e-8")
    scores = [lambda data: fit(data, vc.LocalPolynomial(BANDWIDTH)).cv_score(), numpy_cv_score]
    report("NumPy", vc.datasets.cohort(subjects // 20).data, scores, rounds)
    report(
        "KernelReg",
        vc.datasets.cohort(subjects // 200).data,
        [one_curve_cv_score, kernelreg_cv_score],
        rounds,
    )

    if not (DATA / "macs_cd4_percent.csv").exists():
        print("Skipped the CD4 bootstrap: set VCFAST_DATA to the folder of the CD4 data.")
        return
    cd4, method = (
        pd.read_csv(DATA / "macs_cd4_percent.csv"),
        vc.LocalPolynomial(0.7074, 0, "gaussian4"),
    )

    def bootstrap() -> pd.DataFrame:
        formula = "cd4 ~ smoke + center(age) + center(precd4)"
        result = vc.fit(formula, cd4, subject="id", time="time", method=method, threads=THREADS)
        return result.se(kind=vc.Bootstrap(1000))

    seconds = best_times({"bootstrap": bootstrap}, rounds)["bootstrap"]
    print(f"1,000 bootstrap fits of the CD4 data at 100 times: {seconds:.2f} s")
