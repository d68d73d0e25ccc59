"""Chen and Yao (2017), section 3."""

import math
from functools import partial

import numpy as np
from scipy.stats import norm

import vcfast as vc
from bench.papers import cd4
from bench.papers.report import Measured, Runner, beside, print_table

RUNS, BANDWIDTH_RUNS, REPLICATES = 500, 20, 200
GRID = np.linspace(0.1, 0.9, 20)
VISITS = [(5, 15), (15, 35), (80, 120), (150, 250)]
LEVELS = np.array([0.9, 0.95])
INTERVALS = ["SN", "NS", "ND", "NSD", "BS"]
BANDWIDTHS = {200: [0.0548, 0.0471, 0.0359, 0.0334], 400: [0.0498, 0.0428, 0.0327, 0.0273]}
# The integral of the square of 2φ(u) - φ(u/√2)/√2.
ROUGHNESS = (2 - 4 / math.sqrt(6) + 1 / math.sqrt(8)) / math.sqrt(math.pi)

# Coverage and length of the five intervals, a row for each level and number of visits.
PRINTED = {
    (200, "x1"): """
        85.7 .218  82.1 .198  56.4 .115  87.4 .226  88.8 .238
        87.1 .169  76.6 .132  70.4 .115  88.5 .174  88.7 .177
        88.6 .133  61.2 .074  82.6 .115  89.8 .136  89.0 .135
        89.2 .126  54.5 .057  86.3 .115  90.1 .128  89.2 .126
        91.4 .261  88.4 .236  64.1 .137  92.6 .270  93.7 .283
        92.7 .201  84.1 .157  78.1 .137  93.4 .207  93.7 .210
        93.2 .159  68.8 .088  88.9 .137  94.1 .163  93.5 .161
        93.7 .150  61.4 .068  91.9 .137  94.6 .153  93.7 .151""",
    (200, "x2"): """
        86.6 .219  83.0 .198  57.1 .115  88.2 .226  88.9 .232
        86.9 .169  77.1 .132  70.6 .115  88.2 .174  88.1 .174
        88.5 .134  61.6 .074  82.8 .115  89.6 .136  88.7 .135
        88.9 .126  54.0 .057  85.8 .115  90.1 .128  89.0 .127
        92.0 .260  89.3 .236  65.2 .137  93.5 .270  93.8 .276
        93.0 .201  84.4 .157  78.6 .137  94.0 .207  93.7 .208
        93.5 .160  69.8 .088  89.3 .137  94.1 .163  93.8 .161
        93.7 .150  60.0 .068  91.3 .137  94.2 .153  93.6 .150""",
    (400, "x1"): """
        86.5 .163  82.9 .147  54.9 .082  87.3 .166  88.8 .174
        87.9 .125  78.1 .098  69.2 .082  88.7 .126  89.4 .130
        88.7 .097  63.6 .055  82.2 .082  89.2 .098  89.1 .098
        88.4 .091  53.7 .042  84.8 .082  89.2 .092  88.5 .091
        92.3 .194  89.5 .175  63.1 .097  93.3 .198  94.1 .207
        93.6 .149  85.6 .117  78.0 .097  94.1 .150  94.5 .154
        94.2 .116  72.0 .065  88.9 .097  94.6 .117  94.5 .117
        94.0 .108  62.2 .051  91.0 .097  94.4 .109  94.0 .109""",
    (400, "x2"): """
        86.4 .162  82.8 .147  55.0 .082  87.6 .166  88.1 .170
        88.2 .125  77.8 .098  68.8 .082  88.9 .126  88.9 .128
        88.8 .097  62.8 .055  81.7 .082  89.0 .098  88.8 .097
        90.2 .091  56.0 .042  86.4 .082  90.8 .092  90.1 .091
        93.1 .194  90.4 .175  63.9 .097  93.9 .198  94.4 .203
        93.8 .148  85.7 .117  77.5 .097  94.2 .150  94.4 .152
        94.0 .115  71.1 .065  88.8 .097  94.5 .117  94.1 .116
        95.0 .108  64.0 .051  92.5 .097  95.5 .109  95.0 .109""",
}


def _kernel(bandwidth: float | str) -> vc.LocalPolynomial:
    return vc.LocalPolynomial(bandwidth, degree=0, kernel="gaussian4")


def _fit(study: vc.datasets.Study, bandwidth: float | str) -> vc.Fit:
    method = _kernel(bandwidth)
    return vc.fit(study.formula, study.data, subject="id", time="t", method=method, threads=1)


def _true_errors(visits: np.ndarray, bandwidth: float) -> list[np.ndarray]:
    """NS, ND and NSD, which the paper finds from the true functions and not from the data."""
    angle, tau = 2 * np.pi * GRID, np.mean(1 / visits)
    trajectory = 0.6 + 0.6 * np.sin(angle) ** 2 + 0.2 * np.cos(angle) ** 2
    shared = 0.6 * (GRID + 1) ** 2
    sparse = ROUGHNESS * tau * (trajectory + 1) / (shared + 1) / bandwidth
    dense = shared * trajectory / (shared + 1) ** 2
    variances = sparse, dense, sparse + (1 - tau) * dense
    return [np.tile(np.sqrt(variance / len(visits)), (2, 1)) for variance in variances]


def _run(subjects: int, case: int, seed: int) -> np.ndarray:
    """As [term][level][interval][coverage, length]."""
    study = vc.datasets.chen_yao_2017(subjects, VISITS[case], seed)
    bandwidth, terms = BANDWIDTHS[subjects][case], ["x1", "x2"]
    fit = _fit(study, bandwidth)
    normalised, resampled = (
        fit.se(GRID, kind)[terms].T for kind in ("sandwich", vc.Bootstrap(REPLICATES, seed))
    )
    errors = [normalised, *_true_errors(np.bincount(study.data["id"]), bandwidth), resampled]
    halves = np.multiply.outer(norm.isf((1 - LEVELS) / 2), np.array(errors))
    misses = (fit.coef(GRID) - study.truth(GRID))[terms].abs().to_numpy().T
    results = np.stack([100 * (misses <= halves), 2 * halves], axis=-1).mean(axis=3)
    return results.transpose(2, 0, 1, 3)


def _chosen_bandwidth(subjects: int, case: int, seed: int) -> float:
    return _fit(vc.datasets.chen_yao_2017(subjects, VISITS[case], seed), "cv").method.bandwidth


def simulation(runner: Runner) -> None:
    chosen, number = [], 0
    for subjects, bandwidths in BANDWIDTHS.items():
        runs = [runner.repeat(partial(_run, subjects, case), RUNS) for case in range(4)]
        for index, term in enumerate(["x1", "x2"]):
            printed = np.array(PRINTED[subjects, term].split(), float).reshape(2, 4, 5, 2)
            rows = []
            for level, case in np.ndindex(2, 4):
                cells = [
                    "<br>".join(
                        beside(theirs[k], Measured.mean_of(ours[k]), digits)
                        for k, digits in enumerate((1, 3))
                    )
                    for theirs, ours in zip(
                        printed[level, case],
                        runs[case][:, index, level].transpose(1, 2, 0),
                        strict=True,
                    )
                ]
                rows.append([f"{LEVELS[level]:.0%}", "{} to {}".format(*VISITS[case]), *cells])
            number += 1
            title = f"2017, Table {number}: coverage above length, for {term}, {subjects} subjects"
            print_table(title, ["Level", "Visits", *INTERVALS], rows)
        searches = [partial(_chosen_bandwidth, subjects, case) for case in range(4)]
        means = [Measured.mean_of(runner.repeat(one, BANDWIDTH_RUNS, RUNS)) for one in searches]
        chosen.append([subjects, *map(partial(beside, digits=4), bandwidths, means)])
    header = ["Subjects", *("{} to {} visits".format(*visits) for visits in VISITS)]
    print_table("2017: the mean of 20 bandwidths chosen by cross-validation", header, chosen)


def cd4_analysis(runner: Runner) -> None:
    printed, best = cd4.fit(_kernel(0.7074)), cd4.fit(_kernel("cv"))
    rows = [
        [name, f"{fit.method.bandwidth:.4f}", f"{fit.cv_score():.4f}"]
        for name, fit in {"Printed": printed, "Obtained": best}.items()
    ]
    print_table("2017, section 3.2: the bandwidth chosen", ["", "Bandwidth", "CV score"], rows)

    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 2, figsize=(9, 6.6), layout="constrained")
    frames = {
        "self-normalised": printed.interval(se="sandwich"),
        "bootstrap": printed.interval(se=vc.Bootstrap(1000)),
    }
    for term, axes in zip(printed.terms, panels.flat, strict=True):
        printed.coef()[term].plot(ax=axes, color="k", title=term, label="estimate")
        for (label, frame), style in zip(frames.items(), ("C0--", "C1:"), strict=True):
            own = frame[frame["term"] == term]
            axes.plot(own["time"], own[["lower", "upper"]], style, label=[f"95% {label}", "_"])
    panels[0, 0].legend(frameon=False)
    figure.savefig(runner.figures / "cd4-2017.png", dpi=cd4.DPI)
