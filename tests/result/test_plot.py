import io

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import vcfast as vc
from tests.helpers import METHODS, assert_close, fit
from vcfast._result.fit import PLOTS


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_each_panel_shows_curve_interval_and_band(data):
    result = fit(data, None)
    figure = result.plot()
    assert [axes.get_title() for axes in figure.axes] == result.terms
    panel = figure.axes[1]
    assert_close(panel.lines[0].get_ydata(), result.coef()["x1"])
    for drawn, limits in zip(panel.collections, (result.band(), result.interval()), strict=True):
        assert_close(
            drawn.get_paths()[0].vertices[:, 1].max(), limits.query("term == 'x1'")["upper"].max()
        )
    assert len(result.plot(terms="x2").axes) == 1


@pytest.mark.parametrize("name", [name for name in METHODS if name.endswith("-cv")])
def test_the_cv_curves_have_their_minimum_at_the_choice(data, name):
    result = fit(data, METHODS[name], "y ~ x1 + x2")
    for axes in result.plot("cv").axes:
        assert_close(axes.lines[0].get_ydata().min(), result.cv_score(), 1e-6)


def test_diagnostics_show_the_fit(data):
    result = fit(data)
    by_time = result.plot("residuals").axes[0].collections[0].get_offsets()
    assert_close(by_time, pd.concat([data["t"], result.residuals], axis=1))
    labelled = result.plot("influence").axes[0].texts[0].get_text()
    assert labelled == str(result.influence()["cooks_distance"].idxmax())


def test_the_covariance_and_the_subjects_lines(data):
    result = fit(data)
    surface = result.covariance(2, project=True)
    plane, diagonal, components, _ = result.plot("covariance", se=surface).axes
    assert_close(plane.collections[0].get_array(), surface.covariance())
    assert_close(diagonal.lines[0].get_ydata(), surface.variance())
    assert_close(components.lines[1].get_ydata(), surface.components()[1])
    assert "indefinite" in result.plot("covariance").axes[0].get_title()
    own = data[data["id"] == result.influence()["cooks_distance"].idxmax()].sort_values("t")
    assert_close(result.plot("subjects").axes[0].lines[-3].get_ydata(), result.residuals[own.index])


def test_ratios_smooths_and_the_variogram(data):
    data["y"] = data["y"] > 0.5
    result = fit(data, None, "y ~ x1 + smooth(x2)", family="binomial", correlation="exchangeable")
    _, curve, smooth = result.plot(ratios=True).axes
    assert (curve.get_ylabel(), curve.get_yscale(), smooth.get_xlabel()) == (
        "odds ratio",
        "log",
        "x2",
    )
    assert_close(smooth.lines[0].get_ydata(), result.smooth("x2").ratios()["estimate"])
    (axes,) = result.plot("variogram").axes
    assert_close(axes.collections[0].get_offsets(), result.variogram()[["lag", "semivariance"]])
    assert axes.lines[1].get_ydata() == pytest.approx(1 - result.correlation.alpha)


@pytest.mark.parametrize("kind", PLOTS)
@pytest.mark.parametrize("origin", [pd.Timestamp("2020-01-01", tz="UTC"), pd.Timedelta(0)])
def test_awkward_names_and_clocks_draw(data, kind, origin):
    name = r"=<b>$\oops$"
    time = (origin + pd.to_timedelta(data["t"] * 900, "D")).rename(name)
    result = vc.fit_arrays(
        data["y"], data["x2"], subject=name + data["id"].astype(str), time=time, names=[name]
    )
    picture = io.BytesIO()
    result.plot(kind).savefig(picture, format="png", dpi=30)
    assert picture.getvalue().startswith(b"\x89PNG")
    page = result.summary()._repr_html_()
    assert "=&lt;b&gt;$" in page
    assert name not in page
