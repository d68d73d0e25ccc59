"""The exchangeable fit against statsmodels and geepack, on a tenth of the cohort."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import vcfast as vc
from bench.cohort_peers import check_agreement, ten_knot_basis
from bench.measure import best_times, peak_bytes
from bench.r import has_r_package, run_r
from bench.workloads import WORKLOADS, exchangeable_fit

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


def compare(subjects: int, rounds: int) -> None:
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
