"""The size and power of `vc.scan`: `python -m bench.scan_calibration`."""

import argparse

import numpy as np
import pandas as pd
from scipy import special

import vcfast as vc
from bench.scan_speed import FORMULA, genotypes

TESTS = ["pvalue", "pvalue_level", "pvalue_varying"]
LEVELS = [0.05, 1e-3, 1e-5]
FREQUENCIES = {"0.5-1%": 0.01, "1-5%": 0.05, "5-50%": 1}
RESPONSES = ("skewed", "rare binary", "in families", "stratified")
GENOME_WIDE = 5e-8
EFFECTS = {
    "shift": (np.ones_like, (0.06, 0.075, 0.09)),
    "trend": (lambda t: 2 * t - 1, (0.07, 0.085, 0.1)),
    "transient": (lambda t: np.exp(-(((t - 0.5) / 0.1) ** 2)), (0.11, 0.135, 0.16)),
}


def null_study(response: str, markers: np.ndarray, seed: int) -> pd.DataFrame:
    """The tests of a new cohort, whose subjects get the rows of markers in a new order."""
    size, rng = markers.shape[1], np.random.default_rng(seed)
    data, ids = vc.datasets.cohort(size, seed=seed).data, rng.permutation(size)
    own, options = rng.normal(size=size), {"correlation": "exchangeable"}
    if response == "in families":  # four relatives, whose genotypes are correlated by a half
        ids, options["cluster"] = np.arange(size), data["id"] // 4
        shared = rng.random(size) < 0.5**0.5
        markers = markers[:, np.where(shared, ids // 4 * 4, ids)]
        own = (own + rng.normal(size=size)[ids // 4]) / 2**0.5
    if response == "stratified":  # where x1 is 0, events are rarer and most alleles are absent
        keeps = (data.groupby("id")["x1"].first().to_numpy()[ids] == 1) | (rng.random(size) < 0.2)
        markers = markers * keeps
    if response in {"rare binary", "stratified"}:
        risks = own[data["id"]] + (2 if response == "stratified" else 0.5) * (data["x1"] - 0.5)
        data["y"] = rng.random(len(data)) < special.expit(risks + data["t"] - 6)
        options["family"] = "binomial"
    else:
        data["y"] = np.exp(0.7 * own[data["id"]] + 0.7 * rng.normal(size=len(data)) + data["t"])
    found = vc.scan(FORMULA, data, markers.T, subject="id", time="t", ids=ids, **options).tests()
    return found[[*TESTS, "mean"]].dropna().astype(np.float32)


def report_size(response: str, table: pd.DataFrame) -> None:
    print(f"\n{response}: rejections at {LEVELS} over the nominal ones, and inflation")
    groups = pd.cut(table["mean"] / 2, [0, *FREQUENCIES.values()], labels=list(FREQUENCIES))
    parts = {test: table[test] for test in TESTS}
    parts |= {
        f"pvalue, {name}": own for name, own in table["pvalue"].groupby(groups, observed=True)
    }
    for name, pvalues in parts.items():
        ratios = "".join(f"{(pvalues < level).mean() / level:7.2f}" for level in LEVELS)
        inflation = special.chdtri(1, pvalues.median()) / special.chdtri(1, 0.5)
        print(f"{name:18}{len(pvalues):12,}{ratios}{inflation:8.3f}")


def level_and_slope(data: pd.DataFrame, residuals: pd.Series, markers: np.ndarray) -> np.ndarray:
    """The robust score test with two degrees of freedom, under the true random intercept."""
    by_subject = residuals.groupby(data["id"])
    shrunk = by_subject.transform("sum") / (by_subject.transform("size") + 1.25 / 0.64)
    terms = (residuals - shrunk).to_numpy()[:, None] * np.c_[np.ones(len(data)), data["t"]]
    scores = pd.DataFrame(terms).groupby(data["id"]).sum().to_numpy()
    parts = (markers - markers.mean(axis=0)).T[..., None] * scores
    totals = parts.sum(axis=1)
    solved = np.linalg.solve(parts.swapaxes(1, 2) @ parts, totals[..., None])[..., 0]
    return special.chdtrc(2, np.vecdot(totals, solved))


def power(subjects: int, studies: int, causal: int = 5) -> None:
    print(f"\nPower (%) at {GENOME_WIDE}, of {causal * studies} markers of frequency 30%")
    print(f"{'':16}{'any':>6}{'level':>7}{'varying':>9}{'level and slope':>17}")
    for name, (shape, sizes) in EFFECTS.items():
        for size in sizes:
            found = []
            for seed in range(studies):
                data = vc.datasets.cohort(subjects, seed=seed).data
                markers = np.random.default_rng([seed, 1]).binomial(2, 0.3, (subjects, causal))
                scale = size * (10_000 / subjects) ** 0.5
                data["y"] += scale * markers.sum(axis=1)[data["id"]] * shape(data["t"])
                scan = vc.scan(
                    FORMULA, data, markers, subject="id", time="t", ids=range(subjects),
                    correlation="exchangeable", method=vc.RegressionSpline(10),
                )  # fmt: skip
                peer = level_and_slope(data, scan.null_fit.residuals, markers)
                found.append(np.column_stack([scan.tests()[TESTS], peer]))
            rates = 100 * (np.vstack(found) < GENOME_WIDE).mean(axis=0)
            print(f"{name:10}{size:6.2f}" + "{:6.0f}{:7.0f}{:9.0f}{:17.0f}".format(*rates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*RESPONSES, "power"])
    parser.add_argument("--subjects", type=int, default=5_000)
    parser.add_argument("--markers", type=int, default=50_000, help="in each study")
    parser.add_argument("--studies", type=int, default=100)
    options = parser.parse_args()
    for name in options.only or [*RESPONSES, "power"]:
        if name == "power":
            power(options.subjects, options.studies)
            continue
        markers = genotypes(options.subjects, options.markers, np.random.default_rng(0))
        studies = [null_study(name, markers, seed) for seed in range(options.studies)]
        report_size(name, pd.concat(studies, ignore_index=True))


if __name__ == "__main__":
    main()
