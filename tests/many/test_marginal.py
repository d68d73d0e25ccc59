"""Outcomes that choose their penalties by REML share passes, and equal their own fits."""

import numpy as np
import pytest

import vcfast as vc
from tests.helpers import TIMES, assert_close, fit
from tests.many.test_fit_many import fit_many, panel
from vcfast._many import runner
from vcfast._many.passes import squared_scores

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


@pytest.fixture
def _only_shared(monkeypatch):
    monkeypatch.setattr(runner.Results, "of_fit", None)


def test_the_squared_scores_of_a_block_are_those_of_each_response(isa):
    data = panel().sort_values("id", kind="stable")
    system = fit(data, vc.SmoothingSpline(0.01), "y ~ x1")._fitted.estimate.system
    own = system.cohort.rows.columns[-1]
    expected = (system.score_sums(False).meat + system.score_sums(True).meat) / 2
    found = squared_scores(system, [own._replace(scale=own.scale * k) for k in range(1, 10)])
    for k, meat in enumerate(found, 1):
        assert_close(meat, k**2 * expected, 1e-7)


@pytest.mark.usefixtures("_only_shared")
def test_each_outcome_has_its_own_penalties_and_knots():
    data = panel()
    data["wave"] = np.sin(40 * data["t"]) + 0.1 * data["noise"]
    alone = assert_as_alone(["noise", "far", "tiny", "wave"], data)
    knots = {name: len(own.method.knots["Intercept"]) for name, own in alone.items()}
    assert knots["wave"] > knots["noise"]


@pytest.mark.usefixtures("_only_shared")
@pytest.mark.parametrize(
    "options",
    [
        {"sample_weight": "w", "offset": "x2", "weights": "observation"},
        {"method": vc.SmoothingSpline({"x1": 0.01, "Intercept": "reml"}, {"arm": 3})},
        {"cluster": "home", "domain": "is_kept"},
    ],
    ids=["weights", "some given", "clusters"],
)
def test_options(options):
    data = panel(80)
    data = data.assign(
        home=data["id"] // 2, is_kept=data["w"] < 1.9, third=np.roll(data["noise"], 1)
    )
    assert_as_alone(["y", "noise", "third"], data, **options)


@pytest.mark.usefixtures("_only_shared")
def test_scheduled_visits_get_a_gap_penalty_where_their_own_fit_would():
    data = panel()
    data["t"] = (3 * data["t"]).round() / 3 + 0.004 * np.roll(data["noise"], 5)
    data["t"] = (data["t"] - data["t"].min()) / np.ptp(data["t"])
    data["zigzag"] = 3 * np.cos(3 * np.pi * data["t"]) + 0.2 * data["noise"]
    alone = assert_as_alone(["noise", "zigzag", "y"], data)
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


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr("vcfast._many.smoothing.MOST_OUTCOMES", 8)
    data = panel()
    outcomes = np.random.default_rng(0).normal(size=(len(data), 12))
    one, several = (fit_many(outcomes, data, REML, "x1", threads=count) for count in (1, 3))
    assert one.coef().equals(several.coef())
    assert one.tests().equals(several.tests())
