import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import vcfast as vc
from tests.many.test_fit_many import fit_many


@pytest.fixture
def fits(data):
    noise = 0.1 * np.random.default_rng(0).normal(size=len(data))
    peaks = {"late": (0.8, 1), "down": (0.3, -1), "early": (0.2, 500), "none": (0.5, 0)}
    for name, (time, height) in peaks.items():
        data[name] = height * data["x1"] * np.exp(-(((data["t"] - time) / 0.2) ** 2)) + noise
    data["early"] = data["early"].where(data["t"] < 0.7)
    data["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(365 * data["t"], "D")
    yield fit_many(list(peaks), data, vc.RegressionSpline(4), "x1")
    plt.close("all")


def test_significant_curves_are_drawn_in_the_order_of_their_peaks(fits):
    settings, (figure, axes) = dict(plt.rcParams), plt.subplots()
    assert fits.plot(fdr=0.001, ax=axes) is figure
    assert [label.get_text() for label in axes.get_yticklabels()] == ["early", "late", "down"]
    values = axes.collections[0].get_array()
    np.testing.assert_allclose([*values.max(axis=1)[:2], values[2].min()], [1, 1, -1])
    assert values.mask[:, -1].tolist() == [True, False, False]
    assert dict(plt.rcParams) == settings


def test_unscaled_curves_are_the_estimates(fits):
    times = pd.to_datetime(["2020-03-01", "2020-06-01"])
    values = fits.plot(fdr=0.001, t=times, scaled=False).axes[0].collections[0].get_array()
    np.testing.assert_allclose(values[1], fits["late"].coef(times)["x1"])


def test_nothing_significant_and_bad_arguments(fits):
    assert "in 0 of 4 outcomes" in fits.plot(fdr=1e-200).axes[0].get_title(loc="left")
    with pytest.raises(vc.InputError, match="Did you mean 'x1'"):
        fits.plot("x11")
    with pytest.raises(vc.InputError, match="fdr must be"):
        fits.plot(fdr=5)
