import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vcfast as vc
from tests.scan.cases import FIXED, PVALUES, genotypes, scan
from vcfast._scan.plots import draw


def test_a_marker_that_cannot_be_tested_gets_a_reason_and_harms_no_other(data):
    good = genotypes(60, 2)
    markers = good.assign(
        gone=np.nan, same=0.1, zero=0, arm=3 - data.groupby("id")["x1"].first() * 0.7,
        infinite=np.where(good["m0"], 1, np.inf), but_missing=np.where(good["m0"], np.nan, 1),
        far=good["m0"] + 1e9, tiny=good["m0"] * -1e-9,
    )  # fmt: skip
    found = scan(data, markers)
    table = found.tests().set_index("marker")
    assert table["reason"].tolist()[2:8] == [
        "missing for every subject", "constant", "constant", "collinear with the covariates",
        "infinite or huge values", "constant",
    ]  # fmt: skip
    assert table[[*PVALUES, "qvalue"]].isna().eq(table["reason"] != "", axis=0).all(axis=None)
    alone = scan(data, good).tests()[PVALUES].iloc[0]
    np.testing.assert_allclose(table.loc[["m0", "far", "tiny"], PVALUES], [alone] * 3, rtol=1e-5)
    assert "3 not tested: constant" in found.summary()
    with pytest.raises(vc.IdentificationError, match="'arm' cannot be fitted: collinear"):
        found.fit("arm")


def test_a_code_for_missing_genotypes_is_not_taken_for_a_dosage(data):
    markers = genotypes(60, 3)
    markers.loc[4, "m1"] = -127
    with pytest.warns(vc.VcfastWarning, match=r"1 markers were not tested.*missing_dosage"):
        assert scan(data, markers).tests()["pvalue"].isna().tolist() == [False, True, False]
    assert scan(data, markers, missing_dosage=-127).tests()["n"].tolist() == [60, 59, 60]


def test_the_fit_of_a_marker_is_the_ordinary_fit_whatever_is_edited_later(data):
    markers = genotypes(60, 3).astype(float).set_axis(["1:55:A:G", "x1", "x1"], axis=1)
    markers.iloc[3, 0] = np.nan
    data = data.sample(frac=1, random_state=0)
    wide = data.assign(g=markers.fillna(markers.mean().iloc[0]).to_numpy()[data["id"], 0])
    expected = vc.fit("y ~ x1 + x2 + g", wide, subject="id", time="t", method=FIXED)
    values = markers.to_numpy().copy()
    found, of_array = scan(data, markers), scan(data, values, ids=markers.index)
    data["y"] *= 2
    fit = found.fit("1:55:A:G")
    assert fit.terms == ["Intercept", "x1", "x2", "1:55:A:G"]
    np.testing.assert_allclose(fit.coef(), expected.coef())
    pd.testing.assert_series_equal(fit.residuals, expected.residuals)
    assert found.fit(2).terms[-1] == "x1_"
    with pytest.raises(vc.InputError, match="2 markers are named 'x1'"):
        found.fit("x1")
    with pytest.raises(vc.InputError, match=r"no marker 'm22'. Did you mean 'm2'"):
        of_array.fit("m22")
    values[:, 1] = values[::-1, 1]
    with pytest.raises(vc.InputError, match="edited in place"):
        of_array.fit("m1")


@pytest.mark.parametrize("n_times", [2, 3])
def test_few_distinct_times_give_fewer_shapes(n_times):
    data = vc.datasets.cohort(200, visits=(n_times, n_times)).data
    markers = genotypes(200, 50)
    data["t"] = data.groupby("id").cumcount()
    data["y"] += 3 * (data["t"] == 1) * markers["m0"].to_numpy()[data["id"]]
    table = scan(data, markers, method=None).tests()
    assert table["pvalue_varying"][0] < 1e-8
    assert stats.kstest(table["pvalue_varying"][1:], "uniform").pvalue > 1e-3


def test_plots_go_where_they_are_asked_and_change_no_settings(data):
    found, settings = scan(data, genotypes(60, 20)), dict(plt.rcParams)
    figure, (left, right) = plt.subplots(1, 2)
    assert found.plot("qq", "pvalue_level", ax=left) is figure
    assert found.plot("manhattan", threshold=0.01, ax=right) is figure
    heights = -np.log10(found.tests()["pvalue_level"].sort_values())
    np.testing.assert_allclose(left.lines[-1].get_ydata()[:3], heights[:3])
    assert right.lines[-1].get_ydata()[0] == 2
    assert dict(plt.rcParams) == settings
    with pytest.raises(vc.InputError, match="Did you mean 'manhattan'"):
        found.plot("manhatan")
    plt.close("all")


def test_a_plot_of_many_markers_has_few_points_and_names_the_peak():
    count = 200_000
    about = pd.DataFrame(
        {"marker": range(count), "chromosome": np.arange(count) // 10_000, "position": range(count)}
    )
    pvalues = np.random.default_rng(0).random(count)
    pvalues[77], pvalues[78], pvalues[5] = 1e-20, 1e-19, np.nan
    figure = draw(about, pvalues, "any effect", "both", None, None)
    assert sum(len(line.get_xdata()) for axes in figure.axes for line in axes.lines) < count / 10
    assert [text.get_text() for text in figure.axes[1].texts] == ["77"]
    plt.close(figure)
