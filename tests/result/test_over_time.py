import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import vcfast as vc
from tests.helpers import METHODS, TIMES, assert_close, fit

LIMITS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (vc.RegressionSpline([0.3, 0.45], degree=5), 1e-10),
        (vc.StepSpline(bins=4), 1e-10),
        (METHODS["local"], 1e-4),
    ],
)
def test_an_average_is_the_integral(data, method, tolerance):
    result = fit(data, method, "y ~ x1")
    curve, steps = result.curve("x1"), np.linspace(data["t"].min(), data["t"].max(), 5)[1:-1]
    breaks = [0.3, 0.45, *(steps - 1e-10 * np.ptp(data["t"]))]  # a step starts just before its edge
    area = quad(lambda t: curve.coef([t]).iloc[0, 0], 0.1, 0.9, points=breaks, epsabs=1e-4)[0]
    assert curve.area(0.1, 0.9)["estimate"] == pytest.approx(area, abs=tolerance)
    assert_close(curve.area(0.1, 0.9)[:4], curve.average(0.1, 0.9)[:4] * 0.8)
    assert_close(result.average(0.1, 0.9).loc["x1"], curve.average(0.1, 0.9))


def test_standard_errors_are_those_of_refits_without_each_subject(data):
    data = data[data["id"] < 25]
    data.loc[[0, 1], "t"], data.loc[data.index[-2:], "t"] = (
        (0.0, 1.0),
        (0.0, 1.0),
    )  # fixes the range

    def summaries(rows):
        curve = fit(rows, vc.RegressionSpline(1), "y ~ x2").curve("x2")
        return pd.DataFrame([curve.average(0.2, 0.9), curve.change(0.9, 0.2)])

    whole = summaries(data)
    changes = [summaries(data[data["id"] != k])["estimate"] - whole["estimate"] for k in range(25)]
    assert_close(whole["se"], np.linalg.norm(changes, axis=0), 1e-8)


def test_summaries_treat_bias_as_intervals_do(data):
    result = fit(data, None)
    narrow, point = result.curve("x2").average(0.3, 0.3 + 1e-7), result.curve("x2").interval([0.3])
    assert_close(narrow[LIMITS], point.loc[0, LIMITS], 1e-5)
    edge = result.curve("x1").average(level=1 - result.curve("x1").average()["pvalue"])
    assert min(abs(edge["lower"]), abs(edge["upper"])) < 1e-8


def test_periods_are_where_the_band_excludes_zero_and_the_peak_is_the_extreme():
    result = fit(vc.datasets.cohort(300).data, None, "y ~ x1 + x2")
    band, periods = result.band(), result.periods()
    signs = np.zeros(len(band))
    for term, start, end, sign in periods.itertuples(index=False):
        signs[(band["term"] == term) & band["time"].between(start, end)] = sign
    assert np.array_equal(signs, (band["lower"] > 0) * 1 - (band["upper"] < 0))
    dense = result.coef(np.linspace(0.01, 0.99, 9801))["x2"]
    for kind, true_time in {"max": 0.25, "min": 0.75}.items():
        peak, time = result.curve("x2").peak(kind), getattr(dense, f"idx{kind}")()
        assert_close(peak[["time", "estimate"]], [time, dense[time]], 1e-4)
        assert peak["time_lower"] < true_time < peak["time_upper"] < peak["time_lower"] + 0.3
        assert peak["lower"] < np.sign(peak["estimate"]) < peak["upper"]


@pytest.mark.parametrize("origin", [pd.Timestamp("2020-01-01", tz="UTC"), pd.Timedelta(0)])
def test_dates_go_in_and_come_out(data, origin):
    def dated(t):
        return origin + pd.to_timedelta(np.round(t * 1000), "D")

    numbers = fit(data.assign(t=np.round(data["t"] * 1000))).curve("x2")
    dates = fit(data.assign(t=dated(data["t"]))).curve("x2")
    assert_close(dates.area(dated(0.1), dated(0.4)), numbers.area(100, 400), 1e-8)
    days = (dates.periods()["end"] - origin) / pd.Timedelta(days=1)
    assert_close(days, numbers.periods()["end"], 1e-7)
    assert (dates.peak()["time"] - origin).days == int(numbers.peak()["time"])
    with pytest.raises(vc.InputError, match="not numbers"):
        dates.average(100, 400)


def test_predictions_with_limits_are_contrasts(data):
    result = fit(data.assign(y=data["y"] > 0.5), None, family="binomial")
    new = pd.DataFrame({"t": [*TIMES, np.nan], "x1": 1, "x2": -2.0, "x3": 0.5}, list("abcde"))
    found = result.predict(new, 0.9, scale="link")
    contrast = result.contrast({"Intercept": 1, "x1": 1, "x2": -2, "x3": 0.5})
    assert_close(found[:4][LIMITS], contrast.interval(TIMES, 0.9)[LIMITS], 1e-8)
    assert_close(found[:4][["se"]], contrast.se(TIMES), 1e-8)
    assert found.loc["e"].isna().all()
    risks = result.predict(new, level=0.9)
    assert_close(risks[LIMITS], 1 / (1 + np.exp(-found[LIMITS])), allow_nan=True)
    assert risks["estimate"].equals(result.predict(new).rename("estimate"))
