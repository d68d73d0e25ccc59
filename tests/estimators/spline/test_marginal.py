"""Penalties by REML, and the limits that go with them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import vcfast as vc
from bench.trials import TRIALS, two_arms
from tests import naive
from tests.helpers import FORMULA, TIMES, assert_close, fit
from tests.references.table import reference_table
from vcfast._estimators.contract import Estimand
from vcfast._estimators.spline.marginal_profile import Profile

REML = vc.SmoothingSpline("reml")
MGCV = json.loads((Path(__file__).parents[2] / "references" / "mixed.json").read_text())


def assert_like_mgcv(result, expected):
    """The search stops within 0.02 degrees of freedom, which is about 2% of a penalty."""
    assert np.allclose(list(result.method.penalty.values()), expected["penalty"], rtol=0.02, atol=0)
    assert_close(result.coef(TIMES).to_numpy().ravel(), expected["coef"], 5e-4)


def test_the_maximum_is_mgcvs():
    """With each row a subject of its own, there is no correlation to allow for."""
    table = reference_table().assign(id=lambda table: table.index)
    assert_like_mgcv(fit(table, vc.SmoothingSpline("reml", 6)), MGCV["independent"])


def test_the_maximum_with_a_random_intercept_is_mgcvs():
    result = fit(reference_table(), vc.SmoothingSpline("reml", 6), correlation=vc.Mixed(1))
    (between, noise), expected = MGCV["intercept"]["variances"], MGCV["intercept"]
    # The working covariance has a variance of one, and mgcv's noise has.
    penalties = np.array(expected["penalty"]) * (between + noise) / noise
    assert_like_mgcv(result, expected | {"penalty": penalties})
    assert np.allclose(result.variance_components(), [between, noise], rtol=0.01, atol=0)


@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_correlated_rows_do_not_pass_for_signal(correlation):
    """The arm has no effect. Taken as independent, the subjects' wandering would be fitted."""
    robust, credulous, validated = [], [], []
    for seed in range(12):
        rng, data = np.random.default_rng(seed), two_arms(20, np.linspace(0, 1, 80))
        data["y"] = lfilter([1], [1, -0.9], rng.normal(size=(20, 120)))[:, 40:].ravel()
        robust.append(fit(data, REML, "y ~ arm", correlation=correlation).edf["arm"])
        credulous.append(fit(data.assign(id=data.index), REML, "y ~ arm").edf["arm"])
        validated.append(fit(data, None, "y ~ arm").edf["arm"])
    # Cross-validation leaves out whole subjects, and so shows what smoothing is right.
    excess = np.mean([robust, credulous], axis=1) - np.mean(validated)
    assert excess[1] > 1.5
    assert excess[0] < excess[1] / 5


def test_a_large_random_intercept_does_not_hide_a_bend():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(30), 9)
    t = np.tile(np.linspace(0, 1, 9), 30)
    y = np.sin(6 * t) + 30 * rng.normal(size=30)[ids] + 0.3 * rng.normal(size=len(t))
    curve = fit(pd.DataFrame({"id": ids, "t": t, "y": y}), REML, "y ~ 1").coef()["Intercept"]
    assert (curve - np.sin(6 * curve.index)).std() < 0.1


def test_the_penalty_does_not_flatten_an_effect_that_grows_as_subjects_do():
    """With complete data, the line through the arms' difference needs no model."""
    for seed in range(8):
        data = TRIALS["growth, 40"].draw(seed).data
        means = data.groupby(["t", "arm"])["y"].mean().unstack()
        curve = fit(data, None, "y ~ arm", correlation="mixed").coef(means.index)["arm"]
        assert abs(curve.mean() - (means[1] - means[0]).mean()) < 0.3 * abs(curve).mean() + 0.5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correlation": "ar1"},
        {"correlation": "mixed", "sample_weight": "w"},
        {"formula": "y ~ x1 + smooth(x2) + const(x3)", "correlation": "mixed"},
        {"formula": "I(y > 1) ~ x2", "family": "binomial", "correlation": "exchangeable"},
        {"formula": "count ~ x2", "family": "poisson", "correlation": "mixed"},
        {"formula": "np.exp(y / 4) ~ x2", "family": "gamma", "correlation": vc.Mixed(2)},
    ],
)
def test_limits_are_centred_and_wider_than_the_sandwichs(options):
    data = vc.datasets.cohort(200, seed=2).data
    data = data.assign(w=1 + data["id"] % 3, count=np.round(np.exp(data["y"] / 3 + 1)))
    result = fit(data, REML, **options)
    limits, plain = result.interval(TIMES), result.interval(TIMES, se="sandwich", undersmooth=False)
    is_skewed = (limits["term"] == "Intercept") & (options.get("family") in {"poisson", "gamma"})
    shifts = (limits["lower"] + limits["upper"]) / 2 - limits["estimate"]
    assert_close(limits["estimate"] + shifts.mask(is_skewed, 0), limits["estimate"])
    assert shifts[is_skewed].gt(0).all()
    ratios = (limits["upper"] - limits["lower"]) / (plain["upper"] - plain["lower"])
    assert ratios.between(1, 2.2).all()
    again = fit(data, result.method, **options | {"correlation": result.correlation})
    assert_close(again.coef(), result.coef(), 1e-6)
    assert "chosen by REML" in result.summary()


def test_the_variance_is_the_mean_of_two_kinds_plus_the_bias(data):
    result = fit(data, vc.SmoothingSpline({"Intercept": 0.01, "x1": 0.01, "x2": "reml"}, 2))
    penalties = [*result.method.penalty.values(), 0]
    dense = naive.cohort_fit(data, penalties=penalties)
    own = naive.cohort_fit(data, penalties=[0, 0, penalties[2], 0]).S
    solved = np.linalg.solve(dense.U.T * dense.w @ dense.U + dense.S, dense.functionals(TIMES)[2].T)
    shape = np.einsum("it,ij,jt->t", solved, own, solved)

    centre, estimand = result._fitted.centre, Estimand(result._cohort.units.mixing[[2]], TIMES)
    sampling = (result.se(TIMES)["x2"] ** 2 + result.se(TIMES, "sandwich")["x2"] ** 2) / 2
    factors = (centre.variance(estimand, "jackknife") - sampling) / shape
    dispersion = np.average(result.residuals**2, weights=dense.w) * dense.w.mean()
    assert_close(factors, np.full(4, factors.mean()), 1e-7)
    assert 0.5 < factors.mean() / dispersion < 3


@pytest.mark.parametrize("seed", range(4))
def test_units_and_order_do_not_matter(seed):
    data, rng = vc.datasets.cohort(40, seed=seed).data, np.random.default_rng(seed)
    correlation, (a, b, c) = ["independence", "mixed"][seed % 2], 10 ** rng.uniform(-4, 4, 3)
    other = data.assign(y=a * data["y"], t=b * data["t"] - 7, x2=c * data["x2"], id=-data["id"])
    first = fit(data, REML, correlation=correlation).band(TIMES, terms="x2")
    second = fit(other.sample(frac=1, random_state=seed), REML, correlation=correlation)
    second = second.band(b * TIMES - 7, terms="x2")
    assert_close(second.iloc[:, 2:] * c / a, first.iloc[:, 2:], 1e-5)


def test_the_knots_grow_for_a_rapid_curve():
    data = vc.datasets.cohort(300).data
    result = fit(data.assign(y=data["y"] + 3 * np.sin(60 * data["t"])), REML, FORMULA)
    truth = 5 * (result.coef().index - 0.6) ** 2 + 3 * np.sin(60 * result.coef().index)
    assert (result.coef()["Intercept"] - truth).std() < 0.4


def test_the_knots_do_not_grow_for_one_chance_wave_among_many_curves():
    information = np.geomspace(1e3, 1, 12)
    flat = Profile(*[None] * len(Profile._fields))._replace(
        dispersions=np.ones(1), information=information
    )
    chance, rapid = (flat._replace(squares=size * information) for size in (6, 12))
    assert [chance.is_cramped(n) for n in (1, 4, 14, 29)] == [True, True, False, False]
    assert rapid.is_cramped(29)


def test_the_selection_and_its_plot_show_each_maximum(data):
    result = fit(data, REML)
    best = result.selection[result.selection["score"] < 0.01]
    assert np.isclose(best["x2"], result.method.penalty["x2"], rtol=0.01).sum() >= 3
    assert [axes.get_ylabel() for axes in result.plot("cv").axes] == ["REML score"] * 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": {"x1": "cv", "x2": "reml"}}, "mixes 'cv' and 'reml'"),
        ({"penalty": "reml", "cv": 5}, "cv=5 does not apply"),
        ({"penalty": "REML"}, "reml"),
    ],
)
def test_settings_that_conflict(settings, message):
    with pytest.raises(vc.InputError, match=message):
        vc.SmoothingSpline(**settings)


@pytest.mark.parametrize("correlation", ["mixed", "exchangeable", "serial", vc.Mixed(3)])
@pytest.mark.parametrize(("subjects", "copies"), [(12, 1), (40, 2)])
def test_as_many_coefficients_as_distinct_rows_are_not_spent(correlation, subjects, copies):
    """The true curves are straight lines."""
    rng, ids = np.random.default_rng(subjects), np.repeat(np.arange(subjects), 4)
    data = pd.DataFrame(rng.normal(size=(len(ids), 3)), columns=["x1", "x2", "x3"])
    data = pd.concat([data.assign(id=ids, t=rng.random(len(ids)))] * copies, ignore_index=True)
    data["y"] = data["t"] * data["x1"] + rng.normal(size=subjects)[data["id"]]
    data["y"] += rng.normal(0, 0.5, len(data))
    assert fit(data, REML, "y ~ x1 + x2 + x3", correlation=correlation).edf.mean() < 5
