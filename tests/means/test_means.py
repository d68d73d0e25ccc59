import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vcfast as vc
from tests.helpers import METHODS, TIMES, assert_close, fit

LIMITS = ["estimate", "lower", "upper"]
SMOOTHING = METHODS["smoothing"]


@pytest.fixture
def trial(data):
    arm = np.array(["placebo", "low", "high"])[data["id"] % 3]
    return data.assign(arm=arm, event=(data["y"] > 0.6) * 1, sex=np.where(data["id"] % 2, "F", "M"))


def logistic(trial, formula="event ~ arm + const(x2)", method=SMOOTHING):
    return fit(trial, method, formula, family="binomial")


@pytest.mark.parametrize("name", ["regression-cv", "smoothing-cv", "local", "step"])
def test_a_difference_without_interactions_is_the_coefficient(data, name):
    result = fit(data, METHODS.get(name, vc.StepSpline(bins=3)), "y ~ x1 + x3")
    difference, curve = result.means("x1").difference(1, 0), result.curve("x1")
    for ask in (vc.Contrast.interval, vc.Contrast.band):
        assert_close(ask(difference, TIMES)[LIMITS], ask(curve, TIMES)[LIMITS], 1e-7)
    assert_close(difference.average(0.2, 0.7), curve.average(0.2, 0.7), 1e-7)
    assert_close(difference.periods().to_numpy().ravel(), curve.periods().to_numpy().ravel(), 1e-7)
    assert result.means("x1").test().pvalue == pytest.approx(result.test("x1").pvalue)


@pytest.mark.parametrize("name", ["smoothing-cv", "local", "step", "logistic"])
def test_a_loaded_fit_gives_the_same_from_a_table_or_fixed_values(trial, name, tmp_path):
    trial["y"] += 9
    method = METHODS.get(name, vc.StepSpline(bins=3))
    result = (
        logistic(trial, "event ~ x1 * x3")
        if name == "logistic"
        else fit(trial, method, "y ~ x1 * x3")
    )
    result.save(tmp_path / "fit")
    loaded, tolerance = vc.load(tmp_path / "fit"), 5e-3 if name == "local" else 1e-7
    for own, other in [(None, trial), ({"x3": 0.5},) * 2]:
        expected, found = result.means("x1", own), loaded.means("x1", other)
        assert_close(found.interval(TIMES)[LIMITS], expected.interval(TIMES)[LIMITS], tolerance)
        ratios = (means.ratio(1, 0).average()[:4] for means in (found, expected))
        assert_close(*ratios, tolerance)
    assert_close(loaded.predict(trial[:9], 0.9), result.predict(trial[:9], 0.9), tolerance)
    with pytest.raises(vc.InputError, match=r"cannot average over 'x3'.*data="):
        loaded.means("x1")


def test_pooled_means_follow_rubins_rules(trial):
    rng = np.random.default_rng(0)
    fits = [logistic(trial.assign(x2=trial["x2"] + rng.normal(size=len(trial)))) for _ in range(3)]
    pooled, each = vc.pool(fits).means("arm"), [one.means("arm") for one in fits]
    values = np.array([one.coef(TIMES) for one in each])
    within = np.mean([one.se(TIMES) ** 2 for one in each], axis=0)
    assert_close(pooled.coef(TIMES), values.mean(axis=0))
    assert_close(pooled.se(TIMES) ** 2, within + 4 / 3 * values.var(axis=0, ddof=1))
    assert pooled.test().pvalue == pytest.approx(vc.pool(fits).test("arm").pvalue)
    links = [one.predict(trial[:5], scale="link") for one in fits]
    assert_close(vc.pool(fits).predict(trial[:5], 0.9, scale="link")["estimate"], np.mean(links, 0))


def test_batches_give_what_memory_does(trial, tmp_path):
    trial.to_parquet(tmp_path / "rows.parquet")
    formula = "event ~ arm + const(x1:x2)"
    expected = logistic(trial, formula).means("x1").band(TIMES)[LIMITS]
    for source in (tmp_path / "rows.parquet", dd.from_pandas(trial, 3)):
        assert_close(logistic(source, formula).means("x1").band(TIMES)[LIMITS], expected, 1e-6)


def test_row_order_threads_and_later_edits_change_nothing(trial):
    formula = "y ~ arm + const(arm:np.exp(x2))"
    expected = fit(trial, formula=formula, threads=1).means("arm").band(TIMES)
    for rows in (trial, trial.sample(frac=1, random_state=0)):
        columns = {name: np.array(rows[name]) for name in rows}
        result = fit(columns, formula=formula, threads=2)
        columns["x2"][:] = 0
        means = pickle.loads(pickle.dumps(result.means("arm")))
        assert_close(means.band(TIMES)[LIMITS], expected[LIMITS], 1e-8)


def test_levels_of_several_columns_and_lists_of_values(trial):
    result = fit(trial, formula="y ~ arm + const(sex) + x2")
    means = result.means(["arm", "sex"])
    assert means.levels[:2] == ["arm=high, sex=F", "arm=high, sex=M"]
    assert means.band([0.5]).loc[1, ["arm", "sex"]].tolist() == ["high", "M"]
    difference = means.difference(("low", "M"), {"arm": "low", "sex": "F"})
    assert_close(difference.average()[:2], result.constants().iloc[0, :2])
    assert result.means(at={"x2": [-1, 2.5]}).levels == [-1, 2.5]
    assert result.means("arm", {"arm": ["low", "high"], "x2": 0}).levels == ["low", "high"]
    assert result.means().average().name == "mean"


def test_limits_stay_in_range_and_slopes_match_differences(trial):
    means = logistic(trial.assign(event=trial["y"] > 2.4), "event ~ x1 + const(x2)").means("x1")
    band = means.band(level=0.999)
    assert band["lower"].gt(0).all()
    assert band["upper"].lt(1).all()
    for curve in (means.curve(1), means.ratio(1, 0)):
        slope = [one([0.5], derivative=1).iloc[0, 0] for one in (curve.coef, curve.se)]
        assert_close(slope, curve.change(0.499, 0.501)[["estimate", "se"]] / 0.002, 1e-3)
    with pytest.raises(vc.InputError, match="derivative=2"):
        means.coef(derivative=2)


def test_the_bootstrap_and_the_link_scale(trial):
    result = logistic(trial, "event ~ x1 + const(x2)")
    difference = result.means("x1").difference(1, 0)
    plain, percentile = (
        difference.interval(TIMES, se=vc.Bootstrap(60, percentile=flag))[LIMITS]
        for flag in (False, True)
    )
    assert_close(percentile, plain, 0.35)
    odds = result.means("x1", scale="link").difference(1, 0).ratios(TIMES)
    assert_close(odds[LIMITS], result.curve("x1").ratios(TIMES)[LIMITS], 1e-7)


def test_the_wald_test_sees_a_marginal_difference_and_not_an_interaction_alone():
    data = vc.datasets.cohort(400, seed=3).data
    data["z"] = data["x3"] - data.groupby("id")["x3"].first().mean()
    data["y"] = np.random.default_rng(0).normal(size=len(data)) + 2 * data["x1"] * data["z"]
    result = fit(data, formula="y ~ x1 * z")
    assert result.test("x1:z").pvalue < 1e-6 < 0.2 < result.means("x1").test().pvalue
    shifted = fit(data.assign(y=data["y"] + data["x1"]), formula="y ~ x1 * z").means("x1")
    assert shifted.test().pvalue < 1e-6 < 0.01 < shifted.test("constant").pvalue


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.means("amr"), "by='amr' is not a column that the model uses.*'arm'"),
        (lambda f: f.means("sex"), "by='sex'"),
        (lambda f: f.means("t"), "is the time"),
        (lambda f: f.means("x2"), "'x2' is a number with over 20 values"),
        (lambda f: f.means(at={"arm": "none"}), "'arm' has the level 'none'"),
        (lambda f: f.means(at={"x2": np.nan}), "missing or infinite"),
        (lambda f: f.means(at={"x2": "a"}), "'x2' must hold numbers"),
        (lambda f: f.means(at={"x2": []}), "a value or a flat list"),
        (lambda f: f.means(at={"x3": 99}), r"smooth\(x3\).*no value at 99"),
        (lambda f: f.means(at=3), "at must be a dict"),
        (lambda f: f.means(data=pd.DataFrame({"x2": [1]})), "no column 'arm'"),
        (lambda f: f.means(scale="odds"), "scale='odds'"),
        (lambda f: f.means("arm").difference("hihg", "low"), "'hihg' is not a level of 'arm'"),
        (lambda f: f.means("arm").difference("low", "low"), "Both levels are 'low'"),
        (lambda f: f.means("arm", {"x2": -9}).ratio("low", "high").coef(), "is not positive"),
        (lambda f: f.means("arm").average(0.5, 7), "t 7 lies outside the fitted range"),
        (lambda f: f.means("arm").area(0.5, 0.2), "from t 0.5 to 0.2 is empty"),
        (lambda f: f.curve("arm"), "several curves"),
    ],
)
def test_what_cannot_be_answered_is_named(trial, ask, message):
    result = fit(trial, formula="y ~ arm + x2 + smooth(x3)")
    with pytest.raises(vc.InputError, match=message):
        ask(result)
