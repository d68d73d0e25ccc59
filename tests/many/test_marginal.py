"""Outcomes that choose their penalties by REML share passes, and equal their own fits."""

import numpy as np
import pytest

import vcfast as vc
from tests.helpers import TIMES, assert_close, fit
from tests.many.test_fit_many import fit_many, panel
from vcfast._many import runner

REML = vc.SmoothingSpline("reml")


def assert_as_alone(names, data, method=REML, right="x1 + arm + const(x3)", **options):
    fits = fit_many(names, data, method, right, threads=1, **options)
    curves, terms = fits.coef(TIMES), ["Intercept", "x1", "arm", "x3"]
    tests = fits.tests("zero", terms).set_index(["outcome", "term"])["pvalue"]
    alone = {
        name: fit(data.assign(y=data[name]), method, f"y ~ {right}", **options) for name in names
    }
    for name, own in alone.items():
        found = curves[curves["outcome"] == name].pivot(
            index="time", columns="term", values="estimate"
        )
        for term in own.terms:
            assert_close(found[term], own.coef(TIMES)[term], 1e-7)
        expected = [own.test(term).pvalue for term in terms]
        np.testing.assert_allclose(tests[name][terms], expected, 1e-5, 1e-100)
    return alone


def only_shared(monkeypatch, in_lanes=True):
    monkeypatch.setattr(runner.Results, "of_fit", None)
    monkeypatch.setattr("vcfast._many.ascents.FEWEST_IN_LANES", 1 if in_lanes else 100)


def scheduled(data):
    times = (3 * data["t"]).round() / 3 + 0.004 * np.roll(data["noise"], 5)
    times = (times - times.min()) / np.ptp(times)
    return data.assign(t=times, zigzag=3 * np.cos(3 * np.pi * times) + 0.2 * data["noise"])


@pytest.mark.parametrize("in_lanes", [True, False])
def test_each_outcome_has_its_own_penalties_and_knots(monkeypatch, in_lanes):
    only_shared(monkeypatch, in_lanes)
    monkeypatch.setattr(runner, "FEWEST_SPREAD", 2)
    data = panel()
    data["wave"] = np.sin(40 * data["t"]) + 0.1 * data["noise"]
    alone = assert_as_alone(["noise", "far", "tiny", "wave"], data)
    knots = {name: len(own.method.knots["Intercept"]) for name, own in alone.items()}
    assert knots["wave"] > knots["noise"]


@pytest.mark.parametrize(
    "options",
    [
        {"sample_weight": "w", "offset": "x2", "weights": "observation"},
        {"method": vc.SmoothingSpline({"x1": 0.01, "Intercept": "reml"}, {"arm": 3})},
        {"cluster": "home", "domain": "is_kept"},
    ],
    ids=["weights", "some given", "clusters"],
)
def test_options(options, monkeypatch):
    only_shared(monkeypatch)
    data = panel(80)
    data = data.assign(
        home=data["id"] // 2, is_kept=data["w"] < 1.9, third=np.roll(data["noise"], 1)
    )
    assert_as_alone(["y", "noise", "third"], data, **options)


def test_straight_curves_on_very_many_knots_keep_their_information(monkeypatch):
    only_shared(monkeypatch)
    monkeypatch.setattr("vcfast._many.marginal.MOST_COEFFICIENTS", 400)
    monkeypatch.setattr("vcfast._many.marginal.COEFFICIENTS_REPAID", 400)
    data, rng = vc.datasets.cohort(500).data, np.random.default_rng(0)
    outcomes = rng.normal(size=(len(data), 3)) + rng.normal(size=(500, 3))[data["id"]]
    fits = fit_many(outcomes, data, vc.SmoothingSpline("reml", 190), "x1")
    expected = [fits[name].test("x1").pvalue for name in fits]
    np.testing.assert_allclose(fits.tests(terms="x1")["pvalue"], expected, 1e-5)


@pytest.mark.parametrize("n_subjects", [9, 200])
def test_curves_alone_are_tested_from_sums_over_the_subjects(monkeypatch, n_subjects):
    only_shared(monkeypatch)
    monkeypatch.setattr("vcfast._many.projection.SharedPass._by_subject", None)
    monkeypatch.setattr("vcfast._many.tabled_tests.DOMINANT_SHARE", 1)
    monkeypatch.setattr("vcfast._estimators.spline.projection.DOMINANT_SHARE", 1)
    data = panel(n_subjects)
    fits = fit_many(["y", "noise", "far"], data, REML, "x2")
    tests = {null: fits.tests(null)["pvalue"] for null in ("zero", "constant", "linear")}
    alone = [fits[name] for name in fits]
    for null, found in tests.items():
        expected = [own.test(term, null).pvalue for own in alone for term in own.terms]
        np.testing.assert_allclose(found, expected, 1e-6, 1e-100)


def test_scheduled_visits_get_a_gap_penalty_where_their_own_fit_would(monkeypatch):
    only_shared(monkeypatch)
    alone = assert_as_alone(["noise", "zigzag", "y"], scheduled(panel()))
    assert len({own.method.gap_penalty == "auto" for own in alone.values()}) == 2


@pytest.mark.parametrize("options", [{"strata": "x1"}, {"period": 1}], ids=str)
def test_what_cannot_be_shared_is_fitted_alone(options):
    assert_as_alone(["y", "noise"], panel(40), **options)


def test_missing_rows_and_a_failure_stop_no_other_outcome():
    data = panel().assign(gone=np.nan, same=1.0)
    names = ["y", "gone", "gappy", "same gaps", "same", "short", "noise"]
    with pytest.warns(vc.VcfastWarning, match="1 of 7 outcomes failed"):
        fits = fit_many(names, data, REML, "x1")
    tests = fits.tests(terms="x1").set_index("outcome")["pvalue"]
    assert tests.isna().tolist() == [name == "same" for name in fits]
    for name in ("gappy", "short"):
        assert tests[name] == pytest.approx(fits[name].test("x1").pvalue, rel=1e-5)


def test_knots_too_close_to_factor_are_refused_as_in_a_single_fit():
    method = vc.SmoothingSpline("reml", [*(0.3 + 1e-13 * np.arange(4)), 0.7])
    with pytest.raises(vc.IdentificationError, match="use fewer knots"):
        fit_many(["y", "noise"], panel(40), method, "x1")


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr("vcfast._many.marginal.MOST_TOGETHER", 8)
    data = panel()
    outcomes = np.random.default_rng(0).normal(size=(len(data), 20))
    outcomes[range(3), range(3)] = np.nan
    one, several = (fit_many(outcomes, data, REML, "x1", threads=count) for count in (1, 3))
    assert one.coef().equals(several.coef())
    assert one.tests().equals(several.tests())
