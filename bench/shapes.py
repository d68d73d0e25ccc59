"""Fits off the standard case, against the baseline and against their own count of operations."""

import os
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import vcfast as vc
from bench import baseline
from bench.cohort_peers import baseline_on, check_agreement
from bench.measure import best_times
from bench.workloads import THREADS
from vcfast._core import kernels


class Shape(NamedTuple):
    name: str
    data: pd.DataFrame
    knots: int | list[int] = 10
    isa: str | None = None

    def fit(self) -> vc.Fit:
        names, knots = [name for name in self.data if name.startswith("x")], self.knots
        by_term = (
            knots
            if isinstance(knots, int)
            else dict(zip(["Intercept", *names], knots, strict=True))
        )
        formula, method = f"y ~ {' + '.join(['1', *names])}", vc.RegressionSpline(by_term)
        return vc.fit(formula, self.data, subject="id", time="t", method=method, threads=THREADS)


def shapes(subjects: int) -> Iterator[Shape]:
    data, rng = vc.datasets.cohort(subjects).data, np.random.default_rng(0)
    yield Shape("standard", data)
    yield Shape("1 term", data[["id", "t", "y"]])
    for count in (10, 30):
        more = {f"x{k}": rng.normal(size=len(data)) for k in range(4, count)}
        yield Shape(f"{count} terms", data.assign(**more))
    for knots in (5, 30, 100):
        yield Shape(f"{knots} knots", data, knots)
    yield Shape("3, 7, 10 and 16 knots", data, [3, 7, 10, 16])
    for visits in (2, 500):
        rows = vc.datasets.cohort(10 * subjects // visits, (visits, visits)).data
        yield Shape(f"{visits} visits a subject", rows)
    yield Shape(
        "half the rows in one subject", data.assign(id=(data["id"] - subjects // 2).clip(0))
    )
    yield Shape("string ids", data.assign(id="s" + data["id"].astype(str)))
    arms = np.array(list("abcd"))[rng.integers(0, 4, subjects)][data["id"]]
    yield Shape("a factor of 4 levels", data.assign(x1=pd.Categorical(arms)))
    if "avx2" in kernels.AVAILABLE_ISAS:
        yield Shape("AVX2 only", data, isa="avx2")


def operations(fit: vc.Fit) -> float:
    """Multiply-adds in the moments, the residuals and scores, and the scores' outer products."""
    terms, size = len(fit.terms), fit.edf.sum()
    return (
        fit.n_rows * (7 * (terms + 1) * (terms + 2) / 2 + 8 * terms) + fit.n_subjects * size**2 / 2
    )


def compare(subjects: int, rounds: int) -> None:
    print(f"\n{'':30}{'ms':>7}{'x baseline':>12}{'GFMA':>7}{'ns an FMA':>11}{'exact CV, ms':>14}")
    for shape in shapes(subjects):
        with mock.patch.dict(os.environ, {"VCFAST_ISA": shape.isa} if shape.isa else {}):
            check_agreement(shape.fit(), *baseline.fit(shape.data, shape.knots))
            peers = {str(n): partial(baseline_on, n, shape.data, shape.knots) for n in (1, THREADS)}
            ours = {
                "sandwich": lambda shape=shape: shape.fit().se(kind="sandwich"),
                "exact": lambda shape=shape: shape.fit().cv_score(),
            }
            times, count = best_times(ours | peers, rounds), operations(shape.fit())
        seconds = times["sandwich"]
        print(
            f"{shape.name:30}{1000 * seconds:7.0f}{min(map(times.get, peers)) / seconds:12.1f}"
            f"{count / 1e9:7.2f}{1e9 * seconds / count:11.2f}{1000 * times['exact']:14.0f}"
        )
