"""Studies on which a plain mean would mislead."""

import warnings

import numpy as np
import pytest

import vcfast as vc
from tests.helpers import METHODS, TIMES, assert_close, fit

SMOOTHING = METHODS["smoothing"]


def test_weights_that_draw_the_means_towards_dropouts_are_pointed_out():
    rng = np.random.default_rng(0)
    level, (ids, t) = rng.normal(size=400), np.divmod(np.arange(4000), 10)
    columns = {"id": ids, "t": t / 9, "y": level[ids] + rng.normal(0, 0.3, len(t))}
    selective, at_random = (
        {name: values[(t < 2) | stays[ids]] for name, values in columns.items()}
        for stays in (level < 0.5, rng.random(400) < 0.7)
    )
    with pytest.warns(vc.VcfastWarning, match="weights='observation'"):
        fit(selective, SMOOTHING, "y ~ 1").means()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(at_random, SMOOTHING, "y ~ 1").means()
        means = fit(selective, SMOOTHING, "y ~ 1", weights="observation").means()
    assert abs(means.coef([0]).iloc[0, 0] - level.mean()) < 0.2


@pytest.mark.parametrize("design", [{}, {"domain": "kept"}, {"domain": "kept", "strata": "region"}])
def test_a_loaded_fit_leaves_out_the_rows_of_its_own_table_that_it_did(data, design, tmp_path):
    data = data.assign(kept=data["id"] % 4 > 0, region=data["id"] % 3)
    data = data.assign(y=data["y"].where(data["x2"] < 1), x1=data["x1"].where(data["x2"] > -1.5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the dropped rows
        result = fit(data, SMOOTHING, "y ~ x1 + x2", **design)
    result.save(tmp_path / "fit")
    loaded, original = vc.load(tmp_path / "fit").means("x1", data=data), result.means("x1")
    assert_close(loaded.coef(TIMES), original.coef(TIMES))
    assert_close(loaded.se(TIMES), original.se(TIMES))


def test_a_table_that_lacks_the_design_is_named(data):
    with pytest.warns(vc.VcfastWarning, match="not weighted"):
        fit(data, SMOOTHING, sample_weight=1.0 + data["x1"]).means("x1", data=data)
    clustered = fit(data.assign(site=data["id"] % 20), SMOOTHING, cluster="site")
    with pytest.raises(vc.InputError, match="cluster column 'site'"):
        clustered.means("x1", data=data)


@pytest.mark.filterwarnings("ignore:There is separation")
def test_the_average_of_an_arm_without_events_admits_a_tiny_risk(data):
    data = data.assign(event=(data["y"] > 0.6) * data["x1"])
    average = fit(data, None, "event ~ x1", family="binomial").means("x1").curve(0).average()
    assert average["lower"] < 0.25 / (data["x1"] == 0).sum() < average["upper"]


@pytest.mark.filterwarnings("ignore::vcfast.VcfastWarning")
def test_a_level_of_one_subject_is_drawn_but_not_compared(data):
    arm = np.where(data["id"] == data["id"].value_counts().idxmax(), "lone", data["x1"].astype(str))
    means = fit(data.assign(arm=arm), None, "y ~ arm").means("arm")
    legends = [[text.get_text() for text in axes.get_legend().texts] for axes in means.plot().axes]
    assert "lone" in legends[0]
    assert [text for text in legends[1] if " - " in text] == [" - ".join(means.levels[1::-1])]


@pytest.mark.filterwarnings("ignore::vcfast.VcfastWarning")
def test_a_far_stray_does_not_hatch_the_data(data):
    figure = fit(data.assign(t=data["t"].mask(data.index == 5, 2000.0)), None).means("x1").plot()
    assert "no data" not in [text.get_text() for text in figure.axes[0].get_legend().texts]
