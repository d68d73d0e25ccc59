"""Means against emmeans, and against their definition worked out row by row."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import vcfast as vc
from tests.helpers import TIMES, assert_close, fit
from tests.references.table import reference_table
from vcfast._core import Column, Rows, kernels
from vcfast._families.links import LINKS

EMMEANS = json.loads((Path(__file__).parents[1] / "references" / "emmeans.json").read_text())
MODELS = {
    "gaussian": ("y", "gaussian"),
    "logit": ("binary", "binomial"),
    "probit": ("binary", vc.Binomial("probit")),
    "cloglog": ("binary", vc.Binomial("cloglog")),
    "poisson": ("count", "poisson"),
    "inverse": ("positive", vc.Gamma("inverse")),
}


@pytest.mark.parametrize("name", MODELS)
def test_means_and_their_comparisons_match_emmeans(name):
    visits, (response, family), times = reference_table(), MODELS[name], [0, 2, 5, 7]
    visits["arm"] = np.where(visits["x1"] == 1, "drug", "placebo")
    result = vc.fit(
        f"{response} ~ arm * x2 + const(np.exp(x3 / 2))", visits, subject="id", time="visit",
        family=family, method=vc.RegressionSpline([3.5]), weights="observation",
    )  # fmt: skip
    grid = pd.merge(
        pd.DataFrame({"x2": [-1, 0.3, 1.2]}), pd.DataFrame({"x3": [-0.5, 0.8]}), "cross"
    )
    means = result.means("arm", grid)
    difference, ratio = means.difference("drug", "placebo"), means.ratio("drug", "placebo")
    curves = {"link": result.means("arm", grid, "link"), "means": means, "difference": difference}
    found = {key: (one.coef(times), one.se(times, "sandwich")) for key, one in curves.items()}
    found["log ratio"] = np.log(ratio.coef(times)), ratio.se(times, "sandwich") / ratio.coef(times)
    for key in ("average", "change"):
        found[key] = getattr(difference, key)(1, 6, se="sandwich")[["estimate", "se"]]
    for key, (estimate, error) in found.items():
        assert_close(np.ravel(estimate, "F"), EMMEANS[name][key]["estimate"], 1e-6)
        assert_close(np.ravel(error, "F"), EMMEANS[name][key]["se"], 1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_the_kernel_matches_a_dense_sum(isa, link):
    rng = np.random.default_rng(0)
    visits = rng.integers(1, 9, 1200)
    starts, weights = np.r_[0, np.cumsum(visits)], rng.random(visits.sum())
    x = np.repeat(rng.normal(size=(len(visits), 9)), visits, axis=0)
    x[rng.random(len(x)) < 0.5, 1] += 1  # so that some of a subject's rows repeat, and some do not
    x[:, 0], curves = 1, rng.normal(0, 0.05 if link == "inverse" else 1, (9, 24))
    curves[0] += 3 * (link == "inverse")
    rows = Rows(starts, Column(), Column(weights), True, (Column(), *map(Column, x.T[1:])))
    by_subject = np.empty((len(visits), 24))
    sums = kernels.average_means(
        rows, link, curves, 2, by_subject_out=by_subject, with_gradient=True
    )
    means, slopes = LINKS[link].inverse(x @ curves)
    shares = (weights / np.repeat(visits, visits))[:, None]
    assert_close(by_subject, np.add.reduceat(shares * means, starts[:-1]), 1e-13)
    assert_close(sums, np.vstack([(shares * means).sum(axis=0), x.T @ (shares * slopes)]), 1e-12)
    assert np.array_equal(kernels.average_means(rows, link, curves, 1), sums[:1])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    "right", ["x1 * x2 + smooth(x3)", "x1 + const(x1:t) + const(center(x3):x1)"]
)
def test_standardising_matches_predictions_and_adds_the_sampling_of_covariates(data, family, right):
    data = data.assign(y=(data["y"] > 0.5) * 1.0, w=1 + data["id"] % 3, o=0.2 * data["x2"])
    method = vc.SmoothingSpline(0.01, knots=3)
    if ":t" in right:
        right = right.replace("x1 + ", "", 1)  # whose curve would hold the line in t
    options = {"family": family, "sample_weight": "w", "offset": "o"}
    result, times = fit(data, method, f"y ~ {right}", **options), TIMES[1:3]
    shares = data["w"] / data.groupby("id")["y"].transform("size")
    by_row = {
        level: pd.concat([result.predict(data.assign(x1=level, t=t)) for t in times], axis=1)
        for level in (0, 1)
    }
    means = result.means("x1")
    assert_close(
        means.coef(times), np.transpose([shares @ p for p in by_row.values()]) / shares.sum()
    )

    # A table without subjects is a fixed population, and so lacks only the covariates' variance.
    fixed = result.means("x1", data.drop(columns="id").assign(w=shares))
    for weights in ([1, 0], [-1, 1]):
        rows = sum(weight * by_row[level] for level, weight in enumerate(weights))
        deviations = (rows - shares @ rows / shares.sum()).mul(shares / shares.sum(), axis=0)
        added = np.square(deviations.groupby(data["id"]).sum()).sum() * 60 / 59
        one, other = (m.curve(0) if weights[0] > 0 else m.difference(1, 0) for m in (means, fixed))
        assert_close((one.se(times) ** 2 - other.se(times) ** 2).iloc[:, 0], added, 1e-7)


def test_a_smooth_terms_variance_is_that_of_the_coefficients(data):
    result = fit(data.assign(y=data["y"] > 0.5), formula="y ~ x1 + smooth(x2)", family="binomial")
    estimate, new = result._fitted.estimate, {"x1": [1], "x2": [0.7], "t": [0.3]}
    space, coefficients = estimate.spline
    scales = np.diag(result._cohort.units.mixing)
    row = np.hstack(
        [
            k * b.matrix(np.array([x]))
            for b, k, x in zip(space.bases, scales, [0.3, 0.3, 0.7], strict=True)
        ]
    )[0]
    mean = expit(row @ coefficients)
    error = mean * (1 - mean) * np.sqrt(row @ estimate.coefficient_covariance() @ row)
    assert_close(result.predict(new, 0.95).iloc[0, :2], [mean, error])
    assert_close(result.means(at={"x1": 1, "x2": 0.7}).se([0.3]), [[error]])
