import numpy as np
import pandas as pd
import pytest

import vcfast as vc
from tests.helpers import METHODS, TIMES, assert_close, assert_same_fit, fit


@pytest.fixture
def data(data):
    arm = np.array(["a", "b", "c"])[data["id"] % 3]
    return data.assign(arm=arm, b=arm == "b", c=arm == "c", dose=1 + data["x2"] ** 2)


def test_a_factor_gets_a_curve_per_contrast(data, method):
    result = fit(data, method, "y ~ arm + const(x3)")
    assert result.terms == ["Intercept", "arm[T.b]", "arm[T.c]"]
    assert_same_fit(result, fit(data, method, "y ~ b + c + const(x3)"))


def test_the_order_of_categories_holds_and_unused_ones_go(data):
    data["arm"] = pd.Categorical(data["arm"], ["z", "c", "b", "a"])
    data.loc[data["arm"] == "b", "y"] = np.nan
    assert fit(data, formula="y ~ arm").terms == ["Intercept", "arm[T.a]"]


def test_a_setting_may_name_a_factor_or_a_level(data):
    method = vc.RegressionSpline({"arm[T.c]": 2, "arm": 1, "Intercept": 0})
    assert fit(data, method, "y ~ arm").edf.tolist() == [4, 5, 6]


@pytest.mark.parametrize(
    ("formula", "curves", "constants"),
    [
        ("y ~ 1", ["Intercept"], []),
        ("y~x1+x1+center( x2 )", ["Intercept", "x1", "center(x2)"], []),
        ("y ~ const(center(x2)) + x1", ["Intercept", "x1"], ["center(x2)"]),
        ("y ~ x1 * x2 - 1", ["x1", "x2", "x1:x2"], []),
        ("y ~ 0 + arm", ["arm[a]", "arm[b]", "arm[c]"], []),
        ("y ~ const(arm + x2:x3) + x1", ["Intercept", "x1"], ["arm[T.b]", "arm[T.c]", "x2:x3"]),
        ("y ~ const(1) + x1", ["x1"], ["Intercept"]),
        ("y ~ 0 + const(x1)", [], ["x1"]),
        ("y ~ C(x1) + const(np.log(dose))", ["Intercept", "C(x1)[T.1.0]"], ["np.log(dose)"]),
        (
            "y ~ C(b) + C(count, contr.treatment(1))",
            ["Intercept", "C(b)[T.True]", "C(count, contr.treatment(1))[T.0]"],
            [],
        ),
        ("y ~ `const(z)` + a.b", ["Intercept", "const(z)", "a.b"], []),
        ("y ~ scale + I(exp ** 2)", ["Intercept", "scale", "I(exp ** 2)"], []),
    ],
)
@pytest.mark.parametrize("name", ["regression-cv", "smoothing-folds", "local"])
def test_terms(data, name, formula, curves, constants):
    data = data.assign(**{"const(z)": data["x2"], "a.b": data["x3"]})
    data = data.assign(scale=data["x2"], exp=data["x3"], count=data["id"] % 2)
    result = fit(data, METHODS[name], formula)
    assert (result.terms, result.constants().index.tolist()) == (curves, constants)
    assert_close(result.predict(data[::-7]), result.fitted[::-7])
    assert all(name in result.summary() for name in curves + constants)


def test_transforms_equal_columns_made_by_hand(data):
    result = fit(data, formula="np.exp(y / 9) ~ np.log(dose) + center(x2) + const(x1:x3)")
    by_hand = data.assign(
        y=np.exp(data["y"] / 9),
        x1=np.log(data["dose"]),
        x2=data["x2"] - data["x2"].mean(),
        x3=data["x1"] * data["x3"],
    )
    assert_same_fit(result, fit(by_hand), 1e-12)


@pytest.mark.parametrize(
    "term", ["I(x2 - x2.mean())", "I(x2 / np.std(x2))", "I(x2 > np.median(x2))"]
)
def test_a_transform_that_reads_other_rows_fits_but_does_not_predict(data, term):
    result = fit(data, formula=f"y ~ {term}")
    with pytest.raises(vc.InputError, match="depends on other rows"):
        result.predict(data[:7])


def test_constants_alone_are_weighted_least_squares(data, method):
    result = fit(data, method, "y ~ const(1 + x2)", weights="observation")
    assert_close(result.constants()["estimate"], np.polyfit(data["x2"], data["y"], 1)[::-1])
    assert result.coef(TIMES).shape == (4, 0)
    assert result.band().empty


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ doze", "no column 'doze'. Did you mean 'dose'"),
        ("y ~ np.log(Dose)", "no column 'Dose'. Did you mean 'dose'"),
        ("x1 + x2", "must be text such as"),
        ("~ x1", "must be text such as"),
        ("y ~ x1 +* x2", "cannot be used"),
        ("y ~ (x1", "cannot be used"),
        ("y ~ mystery(x1)", "mystery"),
        ("y ~ x1 + (1 | id)", "subject=|cannot be used"),
        ("y + x1 ~ x2", "one column"),
        ("arm ~ x2", "one column"),
        ("y ~ 0", "no terms"),
        ("y ~ x1:const(x2)", r"const\(a:b\)"),
        ("y ~ const(x2) * x1", r"const\(a:b\)"),
        ("y ~ lag(x2)", "from one subject to the next"),
        ("y ~ np.log(x2)", r"'np.log\(x2\)' is not finite at row"),
        ("y ~ C(x2)", "levels of 'C.x2.' exceed the limit"),
        ("y ~ x1 + C(arm == 'z')", "one level"),
    ],
)
def test_bad_formulas_are_explained(data, formula, message):
    with pytest.raises(vc.InputError, match=message):
        fit(data, formula=formula)


@pytest.mark.parametrize("term", ["arm", "C(arm)", "C(arm, contr.sum)", "x2:arm"])
def test_an_unseen_level_is_named(data, term):
    result = fit(data, formula=f"y ~ {term}")
    only_c = data[data["arm"] == "c"]
    assert_close(result.predict(only_c), result.fitted[only_c.index])
    with pytest.raises(vc.InputError, match="level 'placebo'"):
        result.predict(data.assign(arm="placebo"))


@pytest.mark.filterwarnings("ignore:Data has categories", "ignore:Constructing a Categorical")
def test_a_level_left_out_of_the_formula_is_named(data):
    with pytest.raises(vc.InputError, match="level 'c'"):
        fit(data, formula="y ~ C(arm, levels=['b', 'a'])")
