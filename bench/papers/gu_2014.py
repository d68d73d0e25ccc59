"""Gu, Wang, Härdle and Yang (2014), sections 5 and 6."""

from functools import partial

import numpy as np

import vcfast as vc
from bench.papers import cd4
from bench.papers.report import Runner, coverage_beside, print_table

RUNS = 500
GRID = np.linspace(0, 1, 101)
NOISES, SUBJECTS, LEVELS, CONSTANTS = (
    (1.0, 0.5),
    (200, 400, 600, 800),
    (0.95, 0.99),
    (0.3, 0.5, 0.8, 1),
)

# Coverage of the two curves for each c, a row for each noise, number of subjects and level.
PRINTED = """
    95.0 95.2  94.4 94.8  92.0 90.4  88.6 88.4
    99.0 99.8  99.0 99.0  97.6 98.4  96.8 97.4
    94.4 94.8  95.0 93.0  92.2 91.2  90.8 90.4
    99.6 98.4  99.0 98.8  98.4 98.8  97.4 96.6
    93.4 96.2  95.4 94.6  93.0 95.2  93.0 92.4
    99.2 99.6  99.2 98.6  98.8 99.0  98.4 99.0
    93.6 93.4  96.0 96.6  95.0 96.4  95.6 93.4
    99.8 99.6  99.4 99.4  98.6 99.2  98.8 98.8
    93.6 94.8  95.2 94.2  91.6 90.0  91.2 89.0
    98.8 99.4  99.2 99.0  97.2 97.4  97.2 97.2
    91.6 93.0  93.6 93.2  92.8 91.6  90.4 89.8
    99.4 98.4  99.2 98.8  99.6 98.8  97.8 97.6
    92.4 94.8  95.2 95.4  92.6 95.8  93.6 93.8
    99.6 99.4  99.4 98.6  98.4 99.0  99.0 99.4
    94.2 90.0  95.0 96.0  94.2 96.2  96.0 93.8
    99.6 99.8  99.6 99.4  99.0 99.6  99.2 98.8"""
PRINTED_TESTS = {
    "Intercept": ("linear", 0.99072),
    "smoke": ("zero", 0.79723),
    "center(precd4)": ("constant", 0.25404),
    "center(age)": ("zero", 0.10775),
}


def _run(noise: float, subjects: int, seed: int) -> np.ndarray:
    """Whether each corridor covers, as [level][c][term]. NaN where a bin is too thin to fit."""
    study = vc.datasets.gu_wang_haerdle_yang_2014(subjects, noise, seed)
    truth, covered = study.truth(GRID).to_numpy().T, np.full((2, 4, 2), np.nan)
    for column, c in enumerate(CONSTANTS):
        try:
            fit = vc.fit(
                study.formula, study.data, subject="id", time="t", method=vc.StepSpline(c),
                weights="observation", threads=1,
            )  # fmt: skip
        except vc.IdentificationError:
            continue
        for row, level in enumerate(LEVELS):
            band = fit.band(GRID, level, "extreme-value", extrapolate=True)
            lower, upper = (band[end].to_numpy().reshape(2, -1) for end in ("lower", "upper"))
            covered[row, column] = ((lower <= truth) & (truth <= upper)).all(axis=1)
    return covered


def simulation(runner: Runner) -> None:
    printed, rows, n_refused = np.array(PRINTED.split(), float).reshape(2, 4, 2, 4, 2), [], 0
    for i, j in np.ndindex(2, 4):
        runs = runner.repeat(partial(_run, NOISES[i], SUBJECTS[j]), RUNS)
        n_refused += int(np.isnan(runs[:, 0, :, 0]).sum())
        for k, level in enumerate(LEVELS):
            cells = [
                "<br>".join(
                    coverage_beside(theirs, ours[~np.isnan(ours)])
                    for theirs, ours in zip(printed[i, j, k, c], runs[:, k, c].T, strict=True)
                )
                for c in range(4)
            ]
            rows.append([NOISES[i], SUBJECTS[j], f"{level:.0%}", *cells])
    title = f"2014, Table 1: coverage of x1 above x2. Fits refused for a thin bin: {n_refused}"
    print_table(title, ["Noise", "Subjects", "Level", *(f"c = {c}" for c in CONSTANTS)], rows)


def cd4_analysis(runner: Runner) -> None:
    data = cd4.visits()
    data["age"] = data.groupby("id")["age"].transform("first")  # three men's are inconsistent
    fit = cd4.fit(vc.StepSpline(0.3, time_scale="rank"), data, weights="observation")
    pvalues = {term: fit.test(term, null).pvalue for term, (null, _) in PRINTED_TESTS.items()}
    rows = [
        [term, null, f"{printed:.2f} / {pvalues[term]:.2f}"]
        for term, (null, printed) in PRINTED_TESTS.items()
    ]
    print_table("2014, section 6: tests", ["Curve", "Null", "p-value"], rows)

    figure, times = fit.plot(), np.linspace(data["time"].min(), data["time"].max(), 401)
    for term, axes in zip(fit.terms, figure.axes, strict=True):
        degree = ["zero", "constant", "linear"].index(PRINTED_TESTS[term][0]) - 1
        null = np.polyfit(times, fit.coef(times)[term], degree) if degree >= 0 else [0]
        touching = fit.band(times, 1 - pvalues[term], "extreme-value", terms=term)
        axes.plot(times, touching[["lower", "upper"]], "k", linewidth=0.5)
        axes.plot(times, np.polyval(null, times), "C3")
    figure.savefig(runner.figures / "cd4-2014.png", dpi=cd4.DPI)
