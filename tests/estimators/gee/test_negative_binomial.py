import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

import vcfast as vc
from tests import references
from tests.helpers import assert_close
from tests.references.table import reference_table
from vcfast._core import Column, Outcomes
from vcfast._estimators.gee.estimation import ESTIMATORS
from vcfast._estimators.gee.overdispersion import NOT_OVERDISPERSED
from vcfast._families.compiled import sum_theta_scores
from vcfast._families.negative_binomial import NegativeBinomial

TIMES = [0.05, 0.3, 0.62, 0.95]
FORMULA = "overdispersed ~ x2 + const(x3)"
TWO_KNOTS = vc.RegressionSpline(2)


@pytest.fixture(scope="module")
def table():
    return reference_table()


def fit(data, formula=FORMULA, method=TWO_KNOTS, family="negative-binomial", time="t", **options):
    options = {"method": method, "family": family, "offset": "exposure"} | options
    return vc.fit(formula, data, subject="id", time=time, **options)


def best_theta(counts, means, weights=1.0):
    def misfit(logarithm):
        theta = math.exp(logarithm)
        return -(weights * stats.nbinom.logpmf(counts, theta, theta / (theta + means))).sum()

    return math.exp(optimize.minimize_scalar(misfit, bounds=(-8, 12), options={"xatol": 1e-9}).x)


@pytest.mark.parametrize("case", ["observation", "subject", "given"])
def test_the_fit_is_that_of_mass(table, case):
    expected = json.loads(Path(references.__file__).with_name("negative_binomial.json").read_text())
    expected = expected[case]
    family = NegativeBinomial(expected["theta"] if case == "given" else None)
    result = fit(table, family=family, weights="subject" if case == "subject" else "observation")
    assert_close(result.family.theta, expected["theta"], 1e-7)
    assert_close(result.coef(TIMES)[["Intercept", "x2"]], expected["coef"], 1e-7)
    assert_close(result.se(TIMES, "sandwich")[["Intercept", "x2"]], expected["se"], 1e-7)


@pytest.mark.parametrize("theta", [1e-3, 0.4, 7.9, 8, 300])
def test_the_scores_of_theta_follow_their_definitions(isa, theta):
    rng = np.random.default_rng(0)
    predictors, offsets, w = rng.uniform(0.1, 2, (3, 20_003))
    m = np.exp(predictors + offsets)
    y = rng.negative_binomial(1, 1 / (1 + m)) + 0.5 * (w > 1.9)
    outcomes = Outcomes("negative-binomial", "log", Column(y), Column(w), Column(offsets))
    score = special.digamma(y + theta) - special.digamma(theta) - np.log1p(m / theta)
    score += (m - y) / (m + theta)
    slope = special.polygamma(1, y + theta) - special.polygamma(1, theta) + 1 / theta
    slope += (y - m) / (m + theta) ** 2 - 1 / (m + theta)
    expected = w @ score, w @ slope, w @ ((y - m) ** 2 - y), w @ m**2, 2 * w**2 @ m**2
    found = sum_theta_scores(outcomes, theta, predictors, 2)
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert found == sum_theta_scores(outcomes, theta, predictors, 1)


@pytest.mark.parametrize(("theta", "mean"), [(0.05, 2), (3, 0.3), (0.5, 1e10), (5e3, 1e5)])
def test_theta_maximises_the_likelihood_at_any_scale(table, theta, mean):
    rates = mean * np.exp(table["exposure"] + table["t"])
    data = table.assign(
        n=np.random.default_rng(0).negative_binomial(theta, theta / (theta + rates))
    )
    result = fit(data, "n ~ 1", None, weights="observation")
    assert result.family.theta == pytest.approx(best_theta(data["n"], result.fitted), rel=1e-3)
    assert 0.5 < result.family.theta / theta < 2


@pytest.mark.parametrize("correlation", ESTIMATORS)
def test_the_fitted_family_and_correlation_give_the_same_fit(table, correlation):
    result = fit(table, time="visit", correlation=correlation)
    assert_close(result.family.theta, best_theta(table["overdispersed"], result.fitted), 1e-6)
    again = fit(table, time="visit", correlation=result.correlation, family=result.family)
    assert again.family == result.family
    assert_close(again.coef(), result.coef(), 1e-6)


@pytest.mark.parametrize("response", ["count", "successes"])
def test_counts_that_are_not_overdispersed_give_the_poisson_fit(table, response, tmp_path):
    formula, options = f"{response} ~ x2 + x3", {"time": "visit", "method": None}
    data = table if response == "count" else table.assign(exposure=np.log(table["trials"]))
    result, poisson = fit(data, formula, **options), fit(data, formula, family="poisson", **options)
    assert result.family == NegativeBinomial(math.inf)
    assert NOT_OVERDISPERSED in " ".join(str(result.summary()).split())
    assert result.band().equals(poisson.band())
    result.save(tmp_path / "fit.vcfast")
    assert vc.load(tmp_path / "fit.vcfast").family == result.family


def test_reml_smooths_and_the_bootstrap_keep_theta(table, tmp_path):
    result = fit(table, "overdispersed ~ x2 + smooth(x3)", vc.SmoothingSpline("reml"))
    weights = 1 / table.groupby("id")["t"].transform("size")
    expected = best_theta(table["overdispersed"], result.fitted, weights)
    assert_close(result.family.theta, expected, 1e-6)
    ratios = (result.se(TIMES, vc.Bootstrap(30)) / result.se(TIMES, "sandwich"))["x2"]
    assert 0.6 < ratios.mean() < 1.4
    result.save(tmp_path / "fit.vcfast")
    loaded = vc.load(tmp_path / "fit.vcfast")
    assert loaded.family == result.family == pickle.loads(pickle.dumps(result.family))
    assert_close(loaded.predict(table), result.fitted)


def test_an_arm_without_events_is_bias_reduced(table):
    data = table.assign(overdispersed=table["overdispersed"] * (1 - table["x1"]))
    with pytest.warns(match="separation"):
        result = fit(data, "overdispersed ~ x1", None)
    band = result.band(TIMES).query("term == 'x1'")
    assert np.isfinite(band["lower"]).all()
    assert (band["estimate"] < -2).all()
    assert 0.5 < result.family.theta < 3


def test_many_outcomes_and_imputations_each_have_their_own_theta(table):
    data = table.assign(other=table["overdispersed"] + 3)
    options = {"method": TWO_KNOTS, "family": "negative-binomial", "offset": "exposure"}
    names = ["overdispersed", "other"]
    fits = vc.fit_many(names, "x2", data, subject="id", time="t", **options)
    members = [fit(data.assign(y=data[name]), "y ~ x2") for name in names]
    thetas = [member.family.theta for member in members]
    assert_close([fits[name].family.theta for name in names], thetas)
    assert thetas[1] > 1.2 * thetas[0]
    assert_close(vc.pool(members).coef(TIMES), sum(one.coef(TIMES) for one in members) / 2)
    pooled = members[0].family._pooled([member.family for member in members])
    assert_close(1 / pooled.theta, np.mean(1 / np.array(thetas)))


@pytest.mark.parametrize("source", ["parquet", "dask"])
def test_batches_give_the_same_fit(table, tmp_path, source):
    if source == "dask":
        batches = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)
    else:
        table.to_parquet(batches := tmp_path / "visits.parquet", row_group_size=500)
    result, expected = fit(batches), fit(table)
    assert_close(result.family.theta, expected.family.theta)
    assert_close(result.se(TIMES), expected.se(TIMES))


@pytest.mark.parametrize("theta", [0, -1, math.nan, "log", True])
def test_theta_must_be_positive(theta):
    with pytest.raises(vc.InputError, match="theta must be a positive number"):
        NegativeBinomial(theta)
