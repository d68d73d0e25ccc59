import numpy as np
import pytest
from scipy import stats

import vcfast as vc
from tests import naive
from tests.helpers import assert_close, fit


def test_tests_tell_the_shapes_apart(method):
    data = vc.datasets.cohort(500).data
    rng = np.random.default_rng(0)
    data[["zero", "constant", "linear", "curved"]] = rng.normal(size=(len(data), 4))
    effects = data["constant"] + data["linear"] * data["t"] + data["curved"] * np.sin(4 * data["t"])
    data["y"] = effects + rng.normal(size=len(data))
    result = fit(data, method, "y ~ zero + constant + linear + curved")
    for rank, term in enumerate(result.terms[1:]):
        rejected = [
            result.test(term, null).pvalue < 1e-3 for null in ("zero", "constant", "linear")
        ]
        assert rejected == [True] * rank + [False] * (3 - rank)


@pytest.mark.parametrize(
    ("null", "tested"), [("zero", [0, 1, 2]), ("constant", [1, 2]), ("linear", [2])]
)
def test_a_quadratic_fit_gets_the_wald_test_of_its_coefficients(data, null, tested):
    result, dense = fit(data, vc.RegressionSpline(0, 2)), naive.cohort_fit(data, (0, 0, 0), 2)
    rows = np.array([dense.functionals([0.5], derivative)[2, 0] for derivative in tested])
    covariance = rows @ (dense.covariance("jackknife") + dense.covariance("sandwich")) @ rows.T / 2
    wald = rows @ dense.gamma @ np.linalg.solve(covariance, rows @ dense.gamma)
    test = result.test("x2", null)
    freedom = test.df_denominator + test.df - 1
    assert test.df == len(tested)
    assert 10 < freedom <= 59
    assert_close(test.statistic, wald * test.df_denominator / freedom / test.df)
    assert_close(test.pvalue, stats.f.sf(test.statistic, test.df, test.df_denominator))


def test_the_joint_test_of_a_factor_does_not_depend_on_its_coding():
    data = vc.datasets.cohort(300).data
    data["arm"] = np.array(["a", "b", "c"])[data["id"] % 3]
    data["y"] += 0.4 * (data["arm"] == "c") * data["t"]
    result, term = fit(data, formula="y ~ arm"), "C(arm, contr.sum)"
    joint = result.test("arm")
    assert (joint.terms, joint.df) == (("arm[T.b]", "arm[T.c]"), 12)
    assert joint == result.test(["arm[T.b]", "arm[T.c]"])
    assert_close(fit(data, formula=f"y ~ {term}").test(term).pvalue, joint.pvalue, 1e-7)
    assert fit(data, formula="y ~ const(arm)").test("arm").df == 2


def test_a_factor_with_many_levels():
    data = vc.datasets.cohort(600).data.assign(site=lambda d: (d["id"] % 53).astype(str))
    line = vc.RegressionSpline(0, degree=1)
    assert fit(data, line, "y ~ const(site)").test("site").df == 52
    assert fit(data, line, "y ~ site").test("site").df >= 52


def test_a_constant_has_one_pvalue_however_it_is_asked_for(data, method):
    result = fit(data, method)
    expected = result.constants().loc["x3", "pvalue"]
    assert result.test("x3").pvalue == pytest.approx(expected)
    assert result.contrast({"x3": -2}).test().pvalue == pytest.approx(expected)


def test_few_subjects_get_fewer_shapes(data):
    assert fit(data[data["id"] < 14], formula="y ~ x2").test("x2").df < fit(data).test("x2").df


def test_a_null_that_the_fit_cannot_leave_is_refused(data):
    result = fit(data, vc.SmoothingSpline(np.inf))
    for term, null in (("x1", "linear"), ("x3", "constant")):
        with pytest.raises(vc.InputError, match=f"cannot be other than {null}"):
            result.test(term, null)
