"""Among many subjects the default standard errors are within 0.1% of the exact jackknife's."""

import numpy as np
import pytest

import vcfast as vc
from tests.helpers import assert_close
from vcfast._estimators.spline.estimate import LEAST_APPROXIMATED

KNOTS = vc.RegressionSpline(2)


@pytest.fixture(scope="module")
def data():
    data = vc.datasets.cohort(2 * LEAST_APPROXIMATED, (1, 6)).data
    rng = np.random.default_rng(0)
    return data.assign(
        rare=1.0 * (data["id"] < 25),
        lone=1.0 * (data["id"] == 7),
        heavy=rng.standard_t(2, len(data)),
        weight=np.exp(2 * rng.normal(size=data["id"].max() + 1))[data["id"]],
        event=1.0 * (data["y"] > 2),
        site=data["id"] % 7,
    )


def fitted(formula, data, **options):
    return vc.fit(formula, data, subject="id", time="t", **{"method": KNOTS} | options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x1 + rare", {}),
        ("y ~ x1 + rare", {"method": None}),
        ("y ~ heavy", {}),
        ("y ~ x1", {"sample_weight": "weight"}),
        ("y ~ x1 + rare", {"strata": "site"}),
        ("y ~ x2 + rare", {"correlation": "exchangeable"}),
        ("y ~ x2 + rare", {"correlation": vc.AR1(0.3)}),
        ("y ~ x2 + rare", {"correlation": "mixed"}),
        ("event ~ x1 + heavy", {"family": "binomial"}),
    ],
    ids=str,
)
def test_influential_subjects_are_left_out_exactly(data, formula, options):
    fit = fitted(formula, data, **options)
    default, exact, sandwich = (fit.se(kind=kind) for kind in (None, "jackknife", "sandwich"))
    assert 0 < (default / exact - 1).abs().max().max() < 1e-3
    assert (sandwich / exact - 1).abs().max().max() > 3e-3


def test_the_named_jackknife_is_exact_whichever_comes_first(data, monkeypatch):
    fit = fitted("y ~ x1", data)
    default, named = fit.band(), fit.se(kind="jackknife")
    other = fitted("y ~ x1", data)
    assert other.se(kind="jackknife").equals(named)
    assert other.band().equals(default)
    monkeypatch.setattr("vcfast._estimators.spline.estimate.LEAST_APPROXIMATED", np.inf)
    assert fitted("y ~ x1", data).se().equals(named)


def test_the_deleted_deviance_keeps_six_digits(data, monkeypatch):
    near = fitted("event ~ x1 + heavy", data, family="binomial").cv_score()
    monkeypatch.setattr("vcfast._estimators.spline.estimate.LEAST_APPROXIMATED", np.inf)
    exact = fitted("event ~ x1 + heavy", data, family="binomial").cv_score()
    assert 0 < abs(near / exact - 1) < 1e-6


@pytest.mark.parametrize("strata", [None, "site"])
def test_threads_and_the_order_of_the_rows_change_nothing(data, strata):
    expected = fitted("y ~ x1 + rare", data, strata=strata, threads=1).se()
    assert fitted("y ~ x1 + rare", data, strata=strata, threads=2).se().equals(expected)
    shuffled = data.assign(id=-data["id"]).sample(frac=1, random_state=0)
    found = fitted("y ~ x1 + rare", shuffled, strata=strata).se()
    assert_close(found / expected, np.ones(expected.shape), 1e-6)


def test_batches_agree_with_memory(data, tmp_path, monkeypatch):
    monkeypatch.setattr("vcfast._data.stream.parquet.BATCH_VALUES", 100_000)
    data.to_parquet(path := tmp_path / "visits.parquet")
    limits = [fitted("y ~ x1 + rare", rows).interval() for rows in (data, path)]
    assert_close(*(one[["lower", "upper"]] for one in limits), 1e-7)


def test_collinear_terms_get_the_exact_jackknife(data):
    fit = fitted("y ~ x2 + near", data.assign(near=data["x2"] + 1e-4 * data["x3"]))
    assert fit.se().equals(fit.se(kind="jackknife"))


def test_a_lone_subject_is_still_found(data):
    fit = fitted("y ~ x1 + lone", data, method=vc.RegressionSpline(0, degree=0))
    with pytest.warns(UserWarning, match="Subject '7' alone determines"):
        default, exact = fit.se(), fit.se(kind="jackknife")
    assert default.isna().all().tolist() == [False, False, True]
    assert_close(default, exact, 1e-3, allow_nan=True)
