"""`fit_many` with tests, against loops over `vc.fit` and over statsmodels."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import vcfast as vc
from bench.cohort_peers import check_agreement, ten_knot_basis
from bench.measure import best_times
from bench.workloads import TEN_KNOTS, THREADS

RIGHT = "x1 + x2 + x3"
# Each method, how many outcomes fit_many is timed on, and how many of them a loop is.
CASES = {
    "10 knots": (TEN_KNOTS, 1000, 100),
    "fixed penalty": (vc.SmoothingSpline(0.01), 1000, 100),
    "knots chosen by CV": (vc.RegressionSpline(), 1000, 20),
    "penalties chosen by CV": (vc.SmoothingSpline(), 40, 20),
    "penalties chosen by ten folds": (vc.SmoothingSpline(cv=10), 40, 20),
}


def with_outcomes(subjects: int, count: int) -> tuple[pd.DataFrame, list[str]]:
    """Every tenth outcome carries the cohort's curves. The rest are noise and subject effects."""
    data, rng = vc.datasets.cohort(subjects).data, np.random.default_rng(1)
    values = rng.normal(size=(count, len(data))) + rng.normal(size=(count, subjects))[:, data["id"]]
    values[::10] += data["y"].to_numpy()
    outcomes = pd.DataFrame(values.T).add_prefix("y")
    return pd.concat([data, outcomes], axis=1), list(outcomes)


def together(data: pd.DataFrame, names: list[str], method: object) -> np.ndarray:
    fits = vc.fit_many(names, RIGHT, data, subject="id", time="t", method=method, threads=THREADS)
    return fits.tests()["pvalue"].to_numpy()


def fit_one(data: pd.DataFrame, name: str, method: object, threads: int = THREADS) -> vc.Fit:
    return vc.fit(f"{name} ~ {RIGHT}", data, subject="id", time="t", method=method, threads=threads)


def looped(data: pd.DataFrame, names: list[str], method: object, threads: int) -> np.ndarray:
    fits = (fit_one(data, name, method, threads) for name in names)
    return np.array([fit.test(term).pvalue for fit in fits for term in fit.terms])


def statsmodels_loop(data: pd.DataFrame, names: list[str], threads: int) -> object:
    """The design is built once. Its Wald tests take all of a curve's coefficients."""
    covariates, basis = (
        data.assign(one=1)[["one", "x1", "x2", "x3"]],
        ten_knot_basis(data["t"].to_numpy()),
    )
    design = np.hstack([basis * x.to_numpy()[:, None] for _, x in covariates.items()])
    ids = data["id"].to_numpy()
    robust, weights = {"groups": ids, "use_correction": False}, 1 / np.bincount(ids)[ids]
    with threadpool_limits(threads):
        for name in names:
            model = sm.WLS(data[name].to_numpy(), design, weights, hasconst=True)
            result = model.fit(cov_type="cluster", cov_kwds=robust)
            for curve in np.split(np.eye(design.shape[1]), 4):
                result.wald_test(curve, scalar=True)
    return result.params, result.cov_params()


def compare(subjects: int, rounds: int) -> None:
    data, names = with_outcomes(max(subjects // 100, 100), 1000)
    check_agreement(fit_one(data, names[0], TEN_KNOTS), *statsmodels_loop(data, names[:1], 1))
    print(f"\nMany outcomes on {len(data):,} rows, with a test of each curve")
    print(f"{'':28}{'ms an outcome':>14}{'x vc.fit':>10}{'x statsmodels':>15}")
    for label, (method, count, in_loop) in CASES.items():
        np.testing.assert_allclose(
            together(data, names[:3], method), looped(data, names[:3], method, 1), 1e-6, 1e-100
        )
        calls = {"many": partial(together, data, names[:count], method)}
        for threads in (1, THREADS):
            calls[f"fit {threads}"] = partial(looped, data, names[:in_loop], method, threads)
            if method is TEN_KNOTS:
                calls[f"sm {threads}"] = partial(statsmodels_loop, data, names[:in_loop], threads)
        times = best_times(calls, rounds)
        each = times["many"] / count
        loop, peer = (
            min((t for name, t in times.items() if name.startswith(kind)), default=np.nan) / in_loop
            for kind in ("fit", "sm")
        )
        print(f"{label:28}{1000 * each:14.2f}{loop / each:10.1f}{peer / each:15.0f}")
