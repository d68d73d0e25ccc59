"""Working correlations and other families, against the baseline and against other packages."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import vcfast as vc
from bench.cohort_peers import baseline_on, check_agreement, ten_knot_basis, with_binary_outcome
from bench.measure import best_times, peak_bytes
from bench.r import has_r_package, run_r
from bench.workloads import THREADS, WORKLOADS, exchangeable_fit, fit

# The peers stop iterating earlier, and statsmodels corrects its correlation for degrees of freedom.
TOLERANCE = 0.01


def with_statsmodels(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    basis = ten_knot_basis(data["t"].to_numpy())
    design = np.hstack([basis, *(basis * data[[name]].to_numpy() for name in ("x1", "x2", "x3"))])
    model = sm.GEE(
        data["y"].to_numpy(), design, data["id"], cov_struct=sm.cov_struct.Exchangeable()
    )
    with threadpool_limits(1):  # its matrices are too small for threads to help
        result = model.fit()
    return result.params, result.cov_params()


def against_gee_packages(subjects: int, rounds: int) -> None:
    """On a tenth of the cohort."""
    data, answers = vc.datasets.cohort(subjects // 10).data, {}
    calls = {
        "vcfast": partial(WORKLOADS["10 knots, exchangeable"], data),
        "statsmodels": lambda: answers.update(statsmodels=with_statsmodels(data)),
    }
    times = best_times(calls, rounds)
    peaks = {name: peak_bytes(call) for name, call in calls.items()}
    if has_r_package("geepack"):
        runs = [run_r("geepack.R", data) for _ in range(rounds)]
        times["geepack"], peaks["geepack"], numbers = min(runs, key=lambda run: run[0])
        answers["geepack"] = numbers[:56], numbers[56:].reshape(56, 56)

    print(f"\nExchangeable fit and errors, {len(data):,} rows")
    print(f"vcfast: {1000 * times['vcfast']:.0f} ms, {peaks['vcfast'] / 1e6:.0f} MB")
    for peer, answer in answers.items():
        difference = check_agreement(exchangeable_fit(data), *answer, TOLERANCE)
        ratio = times[peer] / times["vcfast"]
        print(
            f"{peer}: {times[peer]:.1f} s, {peaks[peer] / 1e6:.0f} MB, {ratio:.0f} times as long; "
            f"agrees to {difference:.0e} standard errors"
        )


def fit_and_bands(data: pd.DataFrame, **options: object) -> pd.DataFrame:
    return fit(data, **options).band()


def correlations_against_baseline(subjects: int, rounds: int) -> None:
    data = vc.datasets.cohort(subjects).data
    names = "exchangeable", "ar1", "serial"
    calls = {name: partial(fit_and_bands, data, correlation=name) for name in names}
    peers = {f"baseline on {n}": partial(baseline_on, n, data) for n in (1, THREADS)}
    times = best_times(calls | peers, rounds)
    best = min(times[peer] for peer in peers)
    print(f"\nDefault fit and bands, {len(data):,} rows; the baseline takes {best:.2f} s")
    for name in names:
        print(f"{name}: {times[name]:.2f} s, {best / times[name]:.2f} times the baseline's speed")


def with_count_outcome(study: vc.datasets.Study, theta: float = 2.0) -> pd.DataFrame:
    """The same curves as the log means of negative binomial counts."""
    data = study.data
    covariates = data.assign(one=1.0)[["one", "x1", "x2", "x3"]].to_numpy()
    means = np.exp((study.truth(data["t"]).to_numpy() * covariates).sum(axis=1))
    counts = np.random.default_rng(len(data)).negative_binomial(theta, theta / (theta + means))
    return data.assign(y=counts.astype(float))


def family_against_bam(
    family: str,
    their_family: str,
    outcome: Callable[[vc.datasets.Study], pd.DataFrame],
    subjects: int,
    rounds: int,
) -> None:
    """The models differ, so each is held against the true curves."""
    if not has_r_package("mgcv"):
        return
    study = vc.datasets.cohort(subjects)
    data = outcome(study)
    columns = data[["t", "x1", "x2", "x3", "y"]]
    runs = [run_r("bam.R", columns, their_family) for _ in range(rounds)]
    their_time, _, theirs = min(runs, key=lambda run: run[0])
    ours = fit(data, family=family).coef()
    time = best_times({"ours": partial(fit_and_bands, data, family=family)}, rounds)["ours"]
    errors = np.array([ours, theirs.reshape(4, -1).T]) - study.truth(ours.index).to_numpy()
    own, other = np.sqrt(np.mean(errors**2, axis=(1, 2)))
    print(f"\nDefault {family} fit and bands against mgcv's bam, {len(data):,} rows")
    print(f"{time:.2f} s against {their_time:.2f} s: {their_time / time:.1f} times as fast")
    print(f"RMS error {own:.5f} against {other:.5f}")


COMPARISONS = {
    "packages": against_gee_packages,
    "correlations": correlations_against_baseline,
    "logistic": partial(family_against_bam, "binomial", "binomial", with_binary_outcome),
    "counts": partial(family_against_bam, "negative-binomial", "nb", with_count_outcome),
}


def compare(subjects: int, rounds: int) -> None:
    for comparison in COMPARISONS.values():
        comparison(subjects, rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=COMPARISONS, default=list(COMPARISONS))
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    for name in options.only:
        COMPARISONS[name](options.subjects, options.rounds)
