"""Huang, Wu and Zhou (2004), section 5."""

import numpy as np
import pandas as pd

import vcfast as vc
from bench.papers import cd4
from bench.papers.report import Measured, Runner, coverage_beside, print_table

RUNS = 500
GRID = np.linspace(0, 30, 61)
BAND = vc.Bonferroni(slope=3, intervals=60)
PRINTED_BANDS = {"Intercept": 99.2, "x": 98.2}
PRINTED_KNOTS = {"Intercept": 0, "smoke": 5, "center(age)": 1, "center(precd4)": 3}


def _covers(frame: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    lower, upper = frame[["lower", "upper"]].to_numpy().T.reshape(2, len(truth.columns), -1)
    return (lower <= truth.to_numpy().T) & (upper >= truth.to_numpy().T)


def _run(seed: int) -> np.ndarray:
    """By term: pointwise coverage, and whether the band covers with each kind of error."""
    study, method = vc.datasets.huang_wu_zhou_2004(seed=seed), vc.RegressionSpline(5)
    fit = vc.fit(study.formula, study.data, subject="id", time="t", method=method, threads=1)
    fine = np.linspace(0, 30, 301)
    pointwise = _covers(fit.interval(GRID, se="covariance"), study.truth(GRID)).mean(axis=1)
    band = _covers(fit.band(fine, kind=BAND, se="covariance"), study.truth(fine)).all(axis=1)
    return np.array([pointwise, band])


def simulation(runner: Runner) -> None:
    runs, rows = runner.repeat(_run, RUNS), []
    for index, (term, printed) in enumerate(PRINTED_BANDS.items()):
        pointwise = Measured.mean_of(100 * runs[:, 0, index])
        text = f"near 95 / {pointwise.value:.1f} ± {pointwise.error:.1f}"
        rows.append([term, text, coverage_beside(printed, runs[:, 1, index])])
    print_table("2004, section 5.2: coverage", ["Curve", "Pointwise", "Bonferroni band"], rows)


def cd4_analysis(runner: Runner) -> None:
    printed = cd4.fit(vc.RegressionSpline(PRINTED_KNOTS))
    best = cd4.fit(vc.RegressionSpline(max_knots=5, search="exhaustive"))
    rows = [
        [name, ", ".join(map(str, fit.method.knots.values())), f"{fit.cv_score():.3f}"]
        for name, fit in {"Printed": printed, "Obtained": best}.items()
    ]
    print_table("2004, section 5.1: knots chosen", ["", "Interior knots", "CV score"], rows)
    printed.plot(se="covariance", band=BAND).savefig(runner.figures / "cd4-2004.png", dpi=cd4.DPI)
