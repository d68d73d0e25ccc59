import dask.dataframe as dd
import numpy as np
import pytest
from scipy.interpolate import BSpline

import vcfast as vc
from tests.helpers import TIMES, assert_close, fit


@pytest.fixture
def trial(data):
    arm = np.array(["a", "b", "c"])[data["id"] % 3]
    return data.assign(arm=arm, y=data["y"] + (arm == "b") * 3 * np.sin(2 * data["x2"]))


def basis(values):
    ends = values.min(), values.max()
    return BSpline.design_matrix(
        values, np.repeat([ends[0], np.mean(ends), ends[1]], [4, 1, 4]), 3
    ).toarray()


@pytest.mark.parametrize(
    ("right", "in_time", "by", "n_centred"),
    [
        ("x1 + smooth(x2, by=x1)", ["x1"], ["x1"], 1),
        ("smooth(x2, by=x3)", [], ["x3"], 0),
        ("smooth(x2) + x3 + smooth(x2, by=x3)", ["x3"], ["one", "x3"], 2),
        ("arm + smooth(x2, by=arm)", ["b", "c"], ["a", "b", "c"], 3),
        ("smooth(x2, by=C(arm))", [], ["a", "b", "c"], 1),
    ],
)
def test_fits_are_those_of_the_dense_design(trial, right, in_time, by, n_centred):
    result = fit(trial, vc.RegressionSpline(1), f"y ~ {right}", weights="observation")
    columns = trial.assign(one=1, **{level: trial["arm"] == level for level in "abc"})
    pairs = [*(("t", name) for name in ("one", *in_time)), *(("x2", name) for name in by)]
    x = np.hstack([basis(trial[z]) * columns[[name]].to_numpy(float) for z, name in pairs])
    fitted = x @ np.linalg.lstsq(x, trial["y"])[0]
    assert_close(result.fitted, fitted, 1e-8)
    assert_close(result.predict(trial), fitted, 1e-8)
    assert result.edf.sum() == np.linalg.matrix_rank(x)
    means = [
        result.smooth(name).coef(trial["x2"][columns[own] != 0]).mean().iloc[0]
        for name, own in zip(result.smooths, by, strict=True)
    ]
    assert np.count_nonzero(np.abs(means) < 1e-9) == n_centred


def test_it_is_tested_standardised_saved_and_streamed(trial, tmp_path):
    formula, method = "y ~ arm + smooth(x2, by=arm)", vc.SmoothingSpline(0.1, 4)
    result = fit(trial, method, formula, correlation="exchangeable")
    assert result.test("smooth(x2, by=arm)", "linear").pvalue < 0.01
    assert "smooth(x2, by=arm) (jointly)" in result.summary()
    means = result.means("arm", {"x2": 0.5}).interval([0.3])
    new = {"t": [0.3] * 3, "arm": ["a", "b", "c"], "x2": [0.5] * 3}
    assert_close(means.iloc[:, 2:], result.predict(new, 0.95).drop(columns="se"), 1e-7)
    result.save(tmp_path / "fit")
    streamed = fit(dd.from_pandas(trial, 2), method, formula, correlation=result.correlation)
    for found in (vc.load(tmp_path / "fit"), streamed):
        assert_close(found.predict(trial[:20], 0.9), result.predict(trial[:20], 0.9), 1e-6)
        assert_close(found.means("arm", trial).se(TIMES), result.means("arm").se(TIMES), 1e-6)


@pytest.mark.parametrize("options", [{}, {"correlation": "mixed"}])
def test_penalties_are_chosen_for_each_level(trial, options):
    result = fit(trial, None, "y ~ x2 + arm + smooth(x3, by=arm)", **options)
    assert result.smooths == [f"smooth(x3, by=arm)[{level}]" for level in "abc"]
    assert [axes.get_xlabel() for axes in result.plot(terms="smooth(x3, by=arm)").axes] == [
        "x3"
    ] * 3


@pytest.mark.parametrize("by", ["x1 + 1", "C(x1)"])
def test_by_must_name_a_column(trial, by):
    with pytest.raises(vc.InputError, match="by= must name a column"):
        fit(trial, formula=f"y ~ smooth(x2, by={by})")
