import io
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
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


def test_means_are_drawn_over_the_data_with_their_difference_below():
    visits = pd.MultiIndex.from_product([range(40), range(5)], names=["id", "t"]).to_frame(False)
    visits = visits[(visits["id"] >= 6) | (visits["t"] < 3)]
    visits["arm"] = np.where(visits["id"] % 2, r"_b$\oops$", "a")
    noise = np.random.default_rng(0).normal(size=len(visits))
    visits["y"] = noise + (visits["arm"] != "a") * visits["t"]
    before, means = dict(plt.rcParams), fit(visits, None, "y ~ arm").means("arm")
    figure = means.plot(reference="a")
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    top, bottom = figure.axes
    observed = visits.groupby(["arm", "t"])["y"].mean()
    assert_close(top.lines[0].get_ydata(), means.coef().iloc[:, 0])
    assert_close(top.lines[1].get_ydata(), observed[means.levels[0]])
    assert [text.get_text() for text in top.get_legend().get_texts()][:2] == means.levels
    assert [text.get_text() for text in bottom.texts][2:7] == ["20", "20", "20", "17", "17"]
    periods = means.difference(*means.levels).periods()
    assert_close(bottom.lines[-1].get_xdata(), periods.loc[0, ["start", "end"]])
    assert dict(plt.rcParams) == before


def test_twelve_levels_differ_without_colour(data):
    result = fit(data.assign(site=(data["id"] % 12).astype(str)), formula="y ~ const(site)")
    (axes,) = result.means("site").plot().axes
    assert len({line.get_marker() for line in axes.get_legend().legend_handles[:12]}) == 12


@pytest.mark.parametrize("kind", [*PLOTS, "means", "contrast"])
def test_everything_draws_in_the_callers_axes(data, kind):
    result, (figure, (other, axes)) = fit(data, METHODS["regression-cv"], "y ~ x1"), plt.subplots(2)
    others = {"means": result.means("x1").plot, "contrast": result.curve("x1").plot}
    assert others.get(kind, partial(result.plot, kind))(ax=axes) is figure
    assert axes.has_data()
    assert not other.has_data()
    assert plt.get_fignums() == [figure.number]


def test_a_stretch_without_data_is_marked_and_partial_residuals_average_out(data):
    data = data[(data["x1"] == 0) | (data["t"] < 0.7)]
    result = fit(data, METHODS["smoothing"], "y ~ x1")
    level, effect = result.plot(residuals=True).axes
    assert (level.get_ylabel(), effect.get_ylabel()) == ("y", "effect on y")
    assert (len(level.patches), len(effect.patches)) == (0, 1)
    assert effect.patches[0].get_x() == pytest.approx(0.7, abs=0.02)
    alone = fit(data, formula="y ~ 1", weights="observation").plot(residuals=True).axes[0]
    assert_close(alone.collections[2].get_offsets(), data[["t", "y"]])
