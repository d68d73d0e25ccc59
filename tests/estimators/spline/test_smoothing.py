import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import vcfast as vc
from tests import naive, references
from tests.helpers import TIMES, assert_close, assert_same_fit, fit
from tests.references.table import reference_table
from vcfast._core import Detail
from vcfast._estimators.spline import system

CURVES = ["Intercept", "x1", "x2"]
PENALTIES = [0.01, 0.0005, 0.002]
FIXED = vc.SmoothingSpline(dict(zip(CURVES, PENALTIES, strict=True)), knots=6)


def test_cd4_reference(isa, cd4, reference):
    entry = reference["macs_cd4_percent.csv"]
    expected, terms = (
        entry["smoothing_spline"],
        ["Intercept", "smoke", "center(age)", "center(precd4)"],
    )
    method = vc.SmoothingSpline(
        dict(zip(terms, expected["penalty"], strict=True)), expected["knots"]
    )
    result = fit(cd4, method, entry["formula"], time="time")
    assert_allclose(result.coef(entry["times"]), expected["coef"], rtol=1e-7)
    assert_allclose(result.se(entry["times"], "sandwich"), expected["se_sandwich"], rtol=1e-7)
    assert_allclose(result.cv_score(), expected["cv_score"], rtol=1e-7)


def test_agrees_with_mgcv():
    expected = json.loads(Path(references.__file__).with_name("mgcv.json").read_text())
    assert (expected["penalty"], expected["knots"]) == (PENALTIES, FIXED.knots)
    result = fit(reference_table(), FIXED)
    assert_close(result.coef(TIMES), expected["coef"])
    assert_close(result.se(TIMES, "model"), expected["se_model"])
    assert_close(result.edf, expected["edf"])
    assert_close(result.constants().loc["x3", "estimate"], expected["x3"])


@pytest.mark.parametrize(("n_times", "penalty"), [(50, 1e-3), (50, 10.0), (3000, 1e-5)])
def test_one_curve_agrees_with_scipy(n_times, penalty):
    rng = np.random.default_rng(0)
    t = (np.arange(n_times) + rng.uniform(0, 0.6, n_times)) / n_times
    y, w = np.sin(7 * t) + rng.normal(size=n_times), rng.uniform(0.5, 2, n_times)
    data = {"id": np.arange(n_times) % 25, "t": t, "y": y}
    method = vc.SmoothingSpline(penalty, "all")
    result = fit(data, method, "y ~ 1", weights="observation", sample_weight=w)
    expected = make_smoothing_spline(t, y, w, penalty)
    assert_close(result.coef(t)["Intercept"], expected(t), 1e-7)
    assert_close(result.coef(t, 1)["Intercept"], expected(t, 1), 1e-7)


@pytest.mark.parametrize("most_dense", [1200, 0])
def test_everything_agrees_with_refitting(data, monkeypatch, most_dense):
    monkeypatch.setattr(system, "MOST_DENSE", most_dense)
    monkeypatch.setattr("vcfast._estimators.spline.subject_pass.BLOCK_DOUBLES", 700)
    data.loc[data["id"] < 15, "id"] = 0  # one subject large enough to be solved in the unknowns
    result, dense = fit(data, FIXED), naive.cohort_fit(data, (6, 6, 6), penalties=[*PENALTIES, 0])
    assert_close(result.coef(TIMES), dense.coef(TIMES)[:, :3])
    for kind in ("jackknife", "sandwich", "model"):
        assert_close(result.se(TIMES, kind), dense.se(TIMES, kind)[:, :3])
    assert_close(result.cv_score(), dense.cv_score())
    assert_close(result.edf, np.diag(dense.inverse @ dense.gram)[:30].reshape(3, 10).sum(axis=1))
    assert_close(result.influence()["leverage"], dense.leverages())
    folds = result._cohort.folds(4)[pd.factorize(data["id"])[0]]
    assert_close(result.cv_score(4), dense.cv_score([np.flatnonzero(folds == k) for k in range(4)]))


@pytest.mark.parametrize("penalty", [1e12, 1e200, np.inf])
def test_a_huge_penalty_gives_the_straight_line(data, penalty):
    line = fit(data, vc.RegressionSpline(knots=0, degree=1))
    assert_same_fit(fit(data, vc.SmoothingSpline(penalty, 40)), line, 1e-9)


def test_no_penalty_gives_the_regression_spline(data):
    assert_same_fit(fit(data, vc.SmoothingSpline(0, 2)), fit(data, vc.RegressionSpline(2)), 1e-9)


@pytest.mark.parametrize("cv", ["subject", 5])
@pytest.mark.parametrize("subjects", [30, 90])
def test_the_gradient_matches_finite_differences(cv, subjects):
    data = vc.datasets.cohort(subjects).data
    problem = fit(data, vc.SmoothingSpline(cv=cv))._fitted.search.problem
    strengths = np.array([1e-3, 1e-5, 1e-4])

    def loss(step):
        return problem.cv_loss(strengths * np.exp(step))

    differences = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    gradient = problem.design.sum_by_term(problem.cv_score(strengths, Detail.WITH_GRADIENT)[1:])
    assert_close(gradient[problem.curves], differences, 1e-6)


@pytest.mark.parametrize("cv", ["subject", 5])
def test_no_penalty_on_a_grid_beats_the_choice(data, cv):
    formula, folds = "y ~ x2", None if cv == "subject" else cv
    result = fit(data, vc.SmoothingSpline(knots=8, cv=cv), formula)
    grid = [*np.logspace(-6, 1, 8), np.inf]
    methods = (vc.SmoothingSpline({"Intercept": a, "x2": b}, 8) for a in grid for b in grid)
    assert result.cv_score(folds) <= min(fit(data, m, formula).cv_score(folds) for m in methods)
    assert_close(result.selection["score"].min(), result.cv_score(folds), 1e-7)


def test_the_fitted_method_reproduces_the_fit(data):
    result = fit(data, vc.SmoothingSpline({"x2": 0.01}))
    assert result.method.penalty["x2"] == 0.01
    assert result.method.cv == "subject"
    assert_same_fit(fit(data, result.method), result, 1e-10)


def test_the_search_reaches_the_straight_line(cd4):
    result = fit(cd4, None, "cd4 ~ smoke + center(age) + center(precd4)", time="time")
    assert result.method.penalty["smoke"] == np.inf
    assert result.edf["smoke"] == pytest.approx(2)


def test_knots_at_thousands_of_times():
    data = vc.datasets.cohort(250).data
    everywhere = fit(data, vc.SmoothingSpline(knots="all", cv=5))
    assert everywhere._fitted.settings["knots"]["x1"] > 2000
    # The fit converges as the knots get dense, and these few are solved with dense matrices.
    coarse = fit(data, vc.SmoothingSpline(everywhere.method.penalty, 300))
    assert_same_fit(everywhere, coarse, 1e-4)
    assert_close(everywhere.edf, coarse.edf, 1e-4)


@pytest.mark.parametrize("height", [0, 0.5, 0.7, 1, 2])
def test_screening_by_the_sums_keeps_the_knots_that_the_score_would_choose(height, monkeypatch):
    data = vc.datasets.cohort(250).data
    data["y"] += height * np.sin(50 * data["t"])
    screened = fit(data, None).method.knots
    monkeypatch.setattr("vcfast._estimators.spline.smoothing_search.LEAST_SCREENED", np.inf)
    assert fit(data, None).method.knots == screened


def test_automatic_knots_grow_until_a_narrow_peak_is_resolved():
    data = vc.datasets.cohort(3000).data

    def peak(t):
        return 5 * np.exp(-(((t - 0.37) / 0.01) ** 2))

    data["y"] = peak(data["t"]) + np.random.default_rng(0).normal(size=len(data))
    result = fit(data, None, "y ~ 1")
    assert len(result.method.knots["Intercept"]) > 100
    assert result.coef([0.37]).iloc[0, 0] == pytest.approx(5, abs=0.3)


def test_automatic_knots_leave_less_bias_than_noise():
    study = vc.datasets.cohort(50_000)
    data, formula = study.data, study.formula
    result = fit(data, None, formula)
    truth = study.truth(data["t"]).to_numpy()
    data["mean"] = (truth * data.assign(one=1)[["one", "x1", "x2", "x3"]]).sum(axis=1)
    best = fit(data, vc.SmoothingSpline(0, result.method.knots), formula.replace("y", "mean"))
    bias = (best.coef() - study.truth(best.coef().index)).abs()
    assert (bias < 0.1 * result.se()).all(axis=None)


def test_a_penalty_at_the_lower_edge_is_reported(data):
    data["y"] = np.sin(9 * data["t"])
    assert "lower edge" in fit(data, vc.SmoothingSpline(knots=15), "y ~ 1").summary()


@pytest.mark.parametrize("height", [0, 0.6, 3])
def test_the_joint_scan_spares_only_scores_that_could_not_be_the_best(height):
    data = vc.datasets.cohort(150).data
    data["y"] += height * np.sin(20 * data["t"])
    search = fit(data, vc.SmoothingSpline(knots=12), "y ~ x1 + x2 + x3")._fitted.search
    drops = np.arange(0, np.log(3) - search._lower.min(), 4)
    scanned = np.exp(np.maximum(np.log(3) - drops[:, None], search._lower))
    is_tried = [any(np.allclose(one, tried, atol=0) for tried in search._tried) for one in scanned]
    assert is_tried[np.argmin([search.problem.cv_loss(one) for one in scanned])]
    assert not all(is_tried)
