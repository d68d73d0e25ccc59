import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline

import vcfast as vc
from tests.helpers import assert_close, fit

HOURS = np.array([0.5, 7.0, 15.0, 23.5])


@pytest.fixture
def days(data):
    t = 72 * data["t"] - 20
    noise = data["y"] - fit(data).fitted
    return data.assign(
        t=t, y=2 * np.cos(2 * np.pi * (t - 23.5) / 24) * (1 + data["x1"] / 2) + noise
    )


def periodic_basis(interior, degree, times, derivative=0):
    """B-splines on knots that repeat, added up over the repeats."""
    knots = (np.r_[0, interior] + 24 * np.arange(-7, 8)[:, None]).ravel()
    count = len(knots) - degree - 1
    folding = np.arange(count)[:, None] % (len(interior) + 1) == np.arange(len(interior) + 1)
    return BSpline(knots, 1.0 * folding, degree)(np.mod(times, 24), derivative)


@pytest.mark.parametrize(
    ("interior", "degree", "penalty"),
    [([], 3, 0), ([12], 3, 0), ([3, 9], 3, 0), ([3, 9, 11, 20], 1, 0), ([3, 9, 11, 14, 20], 5, 0),
     ([2, 5, 9, 11, 14, 20], 3, 0), ([2, 5, 9, 11, 14, 20], 3, 30.0), ([9], 3, 30.0)],
)  # fmt: skip
def test_cyclic_splines_match_a_dense_fit(days, isa, interior, degree, penalty):
    method = (
        vc.SmoothingSpline(penalty, interior) if penalty else vc.RegressionSpline(interior, degree)
    )
    result = fit(days, method, "y ~ x1 + const(x3)", period=24, weights="observation")
    basis, at = (periodic_basis(interior, degree, times) for times in (days["t"], HOURS))
    x = np.column_stack([basis, basis * days[["x1"]].to_numpy(), days["x3"]])
    bends = periodic_basis(interior, degree, (np.arange(24_000) + 0.5) / 1000, 2 * (degree > 1))
    matrix = x.T @ x + np.pad(np.kron(np.eye(2), penalty * bends.T @ bends / 1000), (0, 1))
    report, y = np.pad(np.kron(np.eye(2), at), [(0, 0), (0, 1)]), days["y"].to_numpy()
    whole = np.linalg.solve(matrix, x.T @ y)
    changes = [
        np.linalg.solve(matrix - x[own].T @ x[own], x[~own].T @ y[~own]) - whole
        for own in (days["id"].to_numpy() == subject for subject in range(60))
    ]
    assert_close(np.ravel(result.coef(HOURS), "F"), report @ whole, 1e-6)
    assert_close(np.ravel(result.se(HOURS), "F"), np.linalg.norm(changes @ report.T, axis=0), 1e-6)
    assert_close(result.edf.sum() + 1, np.trace(np.linalg.solve(matrix, x.T @ x)), 1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (None, {}),
        (vc.SmoothingSpline("reml"), {}),
        (vc.SmoothingSpline(cv=5), {"cluster": "site"}),
        (vc.RegressionSpline(), {}),
        (None, {"correlation": "mixed"}),
        (
            None,
            {"correlation": "ar1", "family": "binomial", "formula": "I(y > 0) ~ x1 + smooth(x3)"},
        ),
    ],
)
def test_chosen_curves_are_smooth_at_the_seam_and_find_the_rhythm(days, method, options):
    result = fit(days.assign(site=days["id"] // 2), method, period=24, **options)
    for order in range(3):
        ends = result.coef([0, 24], order).to_numpy()
        assert np.abs(ends[0] - ends[1]).max() < 1e-8
    assert_close(result.band(HOURS - 48).iloc[:, 2:], result.band(HOURS).iloc[:, 2:], 1e-7)
    assert result.test("Intercept", "constant").pvalue < 1e-3
    peak = result.curve("Intercept").peak()
    true_time = 23.5 - 24 * (peak["time"] < 12)
    assert 0 <= peak["time"] < 24
    assert peak["time_lower"] < true_time < peak["time_upper"] < peak["time_lower"] + 8
    assert "cyclic with a period of 24" in result.summary()


def test_an_infinite_penalty_is_a_constant_and_no_phase_is_favoured(days):
    flat = fit(days, vc.SmoothingSpline({"x2": np.inf, "Intercept": 9}), "y ~ x2", period=24)
    assert flat.edf["x2"] == pytest.approx(1)
    with pytest.raises(vc.InputError, match="can be linear only by being constant"):
        flat.test("Intercept", "linear")
    whole = days.assign(t=days["t"] // 2 * 2)
    pvalues = [
        fit(whole.assign(t=whole["t"] + shift), vc.RegressionSpline(11), "y ~ x1", period=24)
        .test("x1", "constant").pvalue
        for shift in (0, 4)
    ]  # fmt: skip
    assert pvalues[0] == pytest.approx(pvalues[1], 1e-6)


def test_averages_run_across_the_seam(days):
    curve = fit(days, vc.RegressionSpline(3), "y ~ 1", period=24).curve("Intercept")
    area = quad(lambda t: curve.coef([t]).iloc[0, 0], 22, 54, points=[24, 30, 36, 42, 48])[0]
    assert curve.area(22, 54)["estimate"] == pytest.approx(area)
    assert_close(curve.change(22, 30), curve.change(22, 6))


def test_dates_batches_and_saved_fits(days, tmp_path):
    midnight = pd.Timestamp("2024-03-01")
    days = days.assign(t=(days["t"] + 24).round(2))
    dated = days.assign(t=midnight + pd.to_timedelta(days["t"], "h"))
    dated.to_parquet(tmp_path / "rows.parquet")
    expected = fit(days, period=24).band(HOURS).iloc[:, 2:]
    result = fit(tmp_path / "rows.parquet", period="24h")
    result.save(tmp_path / "fit")
    later = midnight + pd.to_timedelta(HOURS + 240, "h")
    for found in (result, vc.load(tmp_path / "fit"), fit(dated, period=pd.Timedelta(days=1))):
        assert_close(found.band(later).iloc[:, 2:], expected, 1e-6)
    assert result.curve("Intercept").peak()["time"].date() == midnight.date()
    assert_close(result.predict(dated), fit(days, period=24).fitted, 1e-6)


@pytest.mark.parametrize("period", [0, -1, np.inf, "24", "soon", True, "24h"])
def test_a_period_that_means_nothing_is_refused(days, period):
    with pytest.raises(vc.InputError, match="period must be"):
        fit(days, period=period)


def test_means_average_over_a_trend_in_real_time(days):
    result = fit(days.assign(y=days["y"] + days["t"] / 10), None, "y ~ const(t)", period=24)
    slope, level = result.constants()["estimate"].iloc[0], result.coef(HOURS)["Intercept"]
    assert_close(result.means(at={"t": 30}).coef(HOURS).iloc[:, 0], level + 30 * slope)
    middle = days.groupby("id")["t"].mean().mean()
    assert_close(result.means().coef(HOURS).iloc[:, 0], level + middle * slope)


def test_a_range_may_run_overnight(days):
    curve = fit(days, None, "y ~ 1", period=24).curve("Intercept")
    assert_close(curve.average(22, 6), curve.average(22, 30))


def test_two_phases_do_not_place_a_peak(days):
    peak = fit(days.assign(t=days["t"] // 12 * 12), None, "y ~ 1", period=24).peak()
    assert_close(peak["time_upper"] - peak["time_lower"], 24)


def test_a_local_fit_does_not_bridge_the_night(days):
    by_day = days[(days["t"] % 24).between(8, 18)]
    result = fit(by_day, vc.LocalPolynomial(2.0), "y ~ 1", period=24)
    with pytest.warns(vc.VcfastWarning, match="NaN"):
        assert result.coef([1.0, 12.0])["Intercept"].isna().tolist() == [True, False]


@pytest.mark.parametrize("phases", [[6, 18], [6.1, 18.1], [3, 9, 15, 21]])
def test_phases_halfway_between_even_knots_are_told_apart(phases):
    times = np.tile(np.add.outer([0, 24], phases).ravel(), 40)
    data = pd.DataFrame({"id": np.arange(len(times)) // (2 * len(phases)), "t": times})
    data["y"] = 2 * (data.index % 2) + np.random.default_rng(0).normal(size=len(data))
    result = fit(data, vc.RegressionSpline(), "y ~ 1", period=24)
    means = data.groupby(data.index % len(phases))["y"].mean()
    assert_close(result.coef(phases)["Intercept"], means)
    assert result.coef().abs().max().max() < 5
