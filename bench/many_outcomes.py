"""`fit_many` with tests, against loops over `vc.fit`, statsmodels and bam."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import vcfast as vc
from bench.cohort_peers import check_agreement, ten_knot_basis
from bench.measure import best_times
from bench.r import has_r_package, run_r
from bench.workloads import TEN_KNOTS, THREADS

RIGHT = "x1 + x2 + x3"
REML = vc.SmoothingSpline("reml")
# Each method, how many outcomes fit_many is timed on, and how many of them a loop is.
CASES = {
    "10 knots": (TEN_KNOTS, 1000, 100),
    "fixed penalty": (vc.SmoothingSpline(0.01), 1000, 100),
    "penalties chosen by REML": (REML, 1000, 20),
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


def automatic(subjects: int, rounds: int) -> None:
    """Against what would be done without `fit_many`. A loop gets its better number of threads."""
    data, names = with_outcomes(max(subjects // 100, 100), 1000)
    rng, few = np.random.default_rng(2), names[: int(np.clip(subjects // 1000, 3, 100))]
    gappy = data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.05) for name in few})
    roles, mixed = {"subject": "id", "time": "t"}, {"correlation": "mixed"}

    def many(
        data: pd.DataFrame, names: list[str], terms: str | None, **options: object
    ) -> pd.Series:
        fits = vc.fit_many(names, RIGHT, data, threads=THREADS, **roles, **options)
        return fits.tests(terms=terms)["pvalue"]

    def loop(data: pd.DataFrame, names: list[str], threads: int, **options: object) -> list[float]:
        fits = (vc.fit(f"{y} ~ {RIGHT}", data, threads=threads, **roles, **options) for y in names)
        return [fit.test(term).pvalue for fit in fits for term in fit.terms]

    for table, options in itertools.product((data, gappy), ({"method": REML}, mixed)):
        expected = loop(table, names[:3], 1, **options)
        np.testing.assert_allclose(many(table, names[:3], None, **options), expected, 1e-6, 1e-100)

    shared = {
        "fit_many, REML": (data, names, None, {"method": REML}),
        "the same, testing only x1": (data, names, "x1", {"method": REML}),
        "fit_many, REML, own missing rows": (gappy, few, None, {"method": REML}),
        "fit_many, mixed": (data, names[: 10 * len(few)], None, mixed),
        "fit_many, mixed, own missing rows": (gappy, few, None, mixed),
    }
    calls = {
        (label, len(own), THREADS): partial(many, table, own, terms, **options)
        for label, (table, own, terms, options) in shared.items()
    }
    for kind, options in {"default": {}, "REML": {"method": REML}, "mixed": mixed}.items():
        for threads in (1, THREADS):
            calls[f"loop of {kind} fits", 20, threads] = partial(
                loop, data, names[:20], threads, **options
            )
    each: dict[str, float] = {}
    for (name, count, *_), seconds in best_times(calls, rounds).items():
        each[name] = min(seconds / count, each.get(name, np.inf))
    if has_r_package("mgcv"):
        tables = (data[["t", "x1", "x2", "x3", name]] for name in names[:3])
        each["loop of bam, without tests"] = min(run_r("bam.R", t, "gaussian")[0] for t in tables)
    print(f"\nOutcomes that choose their own smoothing, on {len(data):,} rows, with tests")
    print(f"{'':34}{'ms an outcome':>14}{'x the first':>13}")
    for name, seconds in each.items():
        print(f"{name:34}{1000 * seconds:14.2f}{seconds / each['fit_many, REML']:13.1f}")
