import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.nonparametric.kernel_regression import KernelReg

import vcfast as vc
from tests.helpers import TIMES, assert_close, assert_same_fit, fit
from tests.naive_local import DirectFit
from vcfast._estimators.local import profiled, window_search

CURVES = ["Intercept", "x1", "x2"]
PLAIN = "y ~ x1 + x2"


@pytest.mark.parametrize("name", ["kernel", "local_linear"])
def test_cd4_reference(isa, cd4, reference, name):
    entry = reference["macs_cd4_percent.csv"]
    expected = entry[name]
    method = vc.LocalPolynomial(expected["bandwidth"], expected["degree"], expected["kernel"])
    result = fit(cd4, method, entry["formula"], time="time")
    assert_allclose(result.coef(entry["times"]), expected["coef"], rtol=1e-7)
    assert_allclose(result.se(entry["times"], "sandwich"), expected["se_sandwich"], rtol=1e-7)
    assert_allclose(result.cv_score(), expected["cv_score"], rtol=1e-7)


def test_cd4_bandwidth(cd4, reference):
    entry = reference["macs_cd4_percent.csv"]
    result = fit(
        cd4, vc.LocalPolynomial(degree=0, kernel="gaussian4"), entry["formula"], time="time"
    )
    assert round(result.method.bandwidth, 3) == entry["kernel"]["best_bandwidth"]


@pytest.mark.parametrize(("degree", "name"), [(0, "lc"), (1, "ll")])
def test_one_curve_agrees_with_statsmodels(data, degree, name):
    result = fit(data, vc.LocalPolynomial(0.08, degree, "gaussian"), "y ~ 1", weights="observation")
    peer = KernelReg(data["y"], data["t"], "c", name, bw=[0.08], rng=0)
    assert_close(result.coef(TIMES)["Intercept"], peer.fit(TIMES)[0])


def test_the_widest_window_is_a_global_polynomial(data):
    local = fit(data, vc.LocalPolynomial(5, 2, "uniform"))
    spline = fit(data, vc.RegressionSpline(0, degree=2))
    assert_same_fit(local, spline, 1e-9)
    assert_close(local.se(TIMES, "sandwich"), spline.se(TIMES, "sandwich"))
    assert_close(
        local.se(TIMES, vc.Bootstrap(9), derivative=1),
        spline.se(TIMES, vc.Bootstrap(9), derivative=1),
    )
    assert_close(local.cv_score(4), spline.cv_score(4))
    assert_close(local.influence()["leverage"], spline.influence()["leverage"])
    # Cook's distance is summed over groups of rows.
    assert_close(local.influence()["cooks_distance"], spline.influence()["cooks_distance"], 0.01)


def test_constants_are_profiled_out(monkeypatch):
    data = vc.datasets.cohort(14).data
    method, formula = vc.LocalPolynomial(0.35), "y ~ const(x3) + x2 + const(x1)"
    result = fit(data, method, formula)
    direct = DirectFit(data, ["Intercept", "x2"], 0.35, constants=["x3", "x1"])
    (curves, constants), (errors, constant_errors) = direct.coef(TIMES), direct.jackknife(TIMES)
    assert_close(result.coef(TIMES), curves)
    assert_close(result.constants()[["estimate", "se"]], np.c_[constants, constant_errors])
    assert_close(result.se(TIMES), errors)
    assert_close(result.se(TIMES, "sandwich"), direct.sandwich(TIMES))
    assert_close(result.residuals, direct.residuals())
    assert_close(result.cv_score(), direct.cv_score())
    folds = result._cohort.folds(3)
    assert_close(
        result.cv_score(3), direct.cv_score([np.flatnonzero(folds == k) for k in range(3)])
    )


def test_one_step_for_the_constants_is_close_where_it_is_used(monkeypatch):
    data, method = vc.datasets.cohort(460).data, vc.LocalPolynomial(0.2)
    stepped = fit(data, method)
    assert stepped.n_rows * stepped.n_subjects > profiled.MOST_REFITTED
    found = stepped.cv_score(), stepped.constants()["se"]
    monkeypatch.setattr(profiled, "MOST_REFITTED", np.inf)
    exact = fit(data, method)
    assert_close(found[0], exact.cv_score(), 1e-4)
    assert_close(found[1], exact.constants()["se"], 0.02)


def test_replicates_are_refits_of_resampled_subjects(isa, data):
    result, direct = fit(data, vc.LocalPolynomial(0.3), PLAIN), DirectFit(data, CURVES, 0.3)
    generator, subjects = np.random.default_rng(0), result._cohort.batch.canonical_order
    counts = [
        np.bincount(subjects[generator.integers(60, size=60)], minlength=60) for _ in range(9)
    ]
    curves = [direct.coef(TIMES, direct.w * count[data["id"]])[0] for count in counts]
    assert_close(result.se(TIMES, vc.Bootstrap(9)), np.std(curves, axis=0, ddof=1))


def test_blocks_of_subjects_change_nothing(data, monkeypatch):
    expected = fit(data, vc.LocalPolynomial(0.3))
    frames = expected.band(TIMES), expected.influence()
    monkeypatch.setattr("vcfast._estimators.local.estimate.BLOCK_DOUBLES", 1024)
    result = fit(data, vc.LocalPolynomial(0.3))
    assert_close(result.band(TIMES)["upper"], frames[0]["upper"])
    assert_close(result.influence(), frames[1])


def test_the_plug_in_formulas_approach_their_limits():
    """The 2017 design, whose variance functions are known."""
    data, h, t = vc.datasets.chen_yao_2017(20_000).data, 0.05, np.array([0.25, 0.5])
    result = fit(data, vc.LocalPolynomial(h, 0), PLAIN)
    trajectory = 0.6 + 0.6 * np.sin(2 * np.pi * t) ** 2 + 0.2 * np.cos(2 * np.pi * t) ** 2
    shared = 0.6 * (t + 1) ** 2
    gamma, g = np.c_[t**0, shared + 1, shared + 1], np.c_[t**0, shared, shared]
    tau = np.mean(1 / np.arange(5, 16))
    sparse = 0.6 * tau * (trajectory[:, None] + 1) / gamma / (20_000 * h)
    dense = g * trajectory[:, None] / gamma**2 / 20_000
    assert_allclose(result.se(t, "sparse"), np.sqrt(sparse), rtol=0.03)
    assert_allclose(result.se(t, "dense"), np.sqrt(dense), rtol=0.1)
    assert_allclose(result.se(t, "sandwich"), np.sqrt(sparse + (1 - tau) * dense), rtol=0.05)
    assert_allclose(result.se(t, "combined"), np.sqrt(sparse + (1 - tau) * dense), rtol=0.05)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.se(kind="model"), "se='model' is not supported"),
        (lambda f: f.band(se="sparse"), "pointwise errors only"),
        (lambda f: f.constants("dense"), "curves alone"),
        (lambda f: f.coef(derivative=2), "degree of at least 2"),
    ],
)
def test_what_a_local_fit_cannot_give_is_refused(data, ask, message):
    with pytest.raises(vc.InputError, match=message):
        ask(fit(data, vc.LocalPolynomial(0.3)))


@pytest.mark.parametrize(
    "settings",
    [
        {"bandwidth": 0}, {"bandwidth": np.nan}, {"bandwidth": "CV"}, {"degree": 4},
        {"kernel": "gauss"}, {"neighbors": 1}, {"neighbors": 2.5}, {"neighbors": 10**6},
        {"bandwidth": 1, "neighbors": 9}, {"bandwidth": datetime.timedelta(3)},
        {"bandwidth": 1e-300},
    ],
)  # fmt: skip
def test_bad_settings(data, settings):
    with pytest.raises(vc.InputError, match=next(iter(settings))):
        fit(data, vc.LocalPolynomial(**settings))


def test_a_local_constant_is_flat_beyond_the_ends_and_absorbs_time(data):
    result = fit(data, vc.LocalPolynomial(0.3, degree=0))
    assert_close(result.coef([7], extrapolate=True), result.coef([data["t"].max()]))
    with pytest.raises(vc.IdentificationError, match="'t' depends on 't' alone"):
        fit(data, result.method, "y ~ const(t)")


def test_other_ways_to_give_the_window(data):
    dated = data.assign(t=pd.to_timedelta(data["t"] * 100, "D"))
    by_duration = fit(dated, vc.LocalPolynomial(datetime.timedelta(30)))
    assert_close(by_duration.coef(), fit(data, vc.LocalPolynomial(0.3)).coef())
    assert fit(data, vc.LocalPolynomial(neighbors=0.5)).method.neighbors == round(len(data) / 2)


@pytest.mark.parametrize("cause", ["gap", "flat"])
def test_singular_windows_give_nan_and_one_warning(cause):
    data = vc.datasets.cohort(300).data
    stretch = data["t"].between(0.3, 0.7)
    data = data[~stretch] if cause == "gap" else data.assign(x2=data["x2"].mask(stretch, 2.0))
    result = fit(data, vc.LocalPolynomial(0.1), PLAIN)
    asks = [
        result.coef,
        result.se,
        result.interval,
        result.band,
        lambda: result.se(kind="sandwich"),
    ]
    asks += [lambda: result.predict(data[:99].assign(t=np.linspace(0.01, 0.99, 99))).to_frame()]
    if cause == "flat":
        asks += [lambda: result.residuals.to_frame(), lambda: pd.DataFrame([result.cv_score(), 1])]
    for ask in asks:
        with pytest.warns(vc.VcfastWarning, match=r"NaN for t 0\.[34]\d* to 0\.[56]\d*:") as caught:
            undefined = ask().isna().any(axis=1)
        assert len(caught) == 1
        assert 0.1 < undefined.mean() <= 0.5
    assert result.test("x1").pvalue < 0.001


@pytest.mark.filterwarnings("ignore::vcfast.VcfastWarning")
def test_replicates_that_fail_near_a_gap_still_count_elsewhere(data):
    result = fit(data[~data["t"].between(0.35, 0.7)], vc.LocalPolynomial(0.12), "y ~ x2")
    errors = result.se(kind=vc.Bootstrap(60))
    assert errors.isna().any(axis=None)
    assert_close(errors.iloc[[15]], result.se(errors.index[[15]], vc.Bootstrap(60)))
    assert result.band(se=vc.Bootstrap(60, percentile=True))["upper"].notna().mean() > 0.6


def test_the_search_skips_singular_windows():
    data = vc.datasets.cohort(300).data
    data["x2"] = data["x2"].mask(data["t"].between(0.3, 0.7), 2.0)
    result = fit(data, vc.LocalPolynomial(), PLAIN)
    assert result.method.bandwidth > 0.2
    assert result.selection["score"].isna().any()
    assert np.isfinite(result.band()["lower"]).all()


@pytest.mark.parametrize("most_scanned", [2**15, 2**10])
@pytest.mark.parametrize("ripple", [0.0, 0.3, 1.0])
def test_the_search_finds_the_best_of_several_minima(monkeypatch, ripple, most_scanned):
    monkeypatch.setattr(window_search, "MOST_SCANNED_ROWS", most_scanned)
    data = vc.datasets.cohort(600).data
    noise = np.random.default_rng(0).normal(size=len(data))
    data["y"] = np.sin(5 * data["t"]) + ripple * np.sin(400 * data["t"]) + noise
    result = fit(data, vc.LocalPolynomial(), "y ~ 1")
    grid = np.geomspace(0.002, 2, 60)
    scores = np.array([fit(data, vc.LocalPolynomial(h), "y ~ 1").cv_score() for h in grid])
    assert len(data) * np.log(result.cv_score() / scores.min()) < 1  # half a degree of freedom
    assert (result.method.bandwidth < 0.01) == (grid[scores.argmin()] < 0.01)
    assert_close(result.selection["score"].min(), result.cv_score())


@pytest.mark.parametrize("ripple", [0.0, 0.5])
def test_strides_past_the_best_window_skip_no_better_one(monkeypatch, ripple):
    data = vc.datasets.cohort(4000).data
    noise = np.random.default_rng(0).normal(size=len(data))
    data["y"] = np.sin(5 * data["t"]) + ripple * np.sin(4000 * data["t"]) + noise
    striding = fit(data, vc.LocalPolynomial(), "y ~ 1")
    monkeypatch.setattr(window_search, "LEAST_STRIDING_EXCESS", np.inf)
    stepping = fit(data, vc.LocalPolynomial(), "y ~ 1")
    assert striding.method == stepping.method
    assert (striding.method.bandwidth < 0.002) == (ripple > 0)
    assert ripple or len(striding._fitted.search._scanned) < len(stepping._fitted.search._scanned)


@pytest.mark.parametrize(("skew", "settled"), [(1, True), (12, False)])
def test_the_scan_alone_places_the_window_only_among_dense_rows(monkeypatch, skew, settled):
    data = vc.datasets.cohort(4000).data
    data["t"] = -np.log(1 - (1 - np.exp(-skew)) * data["t"])
    result = fit(data, vc.LocalPolynomial(), PLAIN)
    assert (len(result._fitted.search._losses) < 3) == settled
    assert_close(result.selection["score"].min(), result.cv_score())
    monkeypatch.setattr(window_search, "MOST_SIZE_ERROR", 0)
    assert_close(result.coef(), fit(data, vc.LocalPolynomial(), PLAIN).coef(), 0.002)


def test_the_quick_proof_of_regularity_sees_a_stretch_that_one_subject_carries():
    data = vc.datasets.cohort(3000).data
    own = data["id"] == data["id"][(data["t"] - 0.5).abs().idxmin()]
    for flat, regular in [(False, True), (data["t"].between(0.38, 0.62) & ~own, False)]:
        changed = data.assign(x2=np.where(flat, 0, data["x2"]))
        estimate = fit(changed, vc.LocalPolynomial(0.1, 0), "y ~ x2")._fitted.estimate
        assert estimate._smoother.is_surely_regular(estimate._window) == regular
        assert estimate._can_spare_any_subject() == regular


def test_a_choice_at_the_edge_is_reported(data):
    data["y"] = 3 * data["t"] - data["x2"]
    assert "edge of the range" in fit(data, vc.LocalPolynomial(), PLAIN).summary()
