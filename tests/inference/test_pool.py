import numpy as np
import pytest
from scipy import optimize, stats

import vcfast as vc
from tests.helpers import METHODS, TIMES, assert_close, fit

LIMITS = ["estimate", "lower", "upper"]


def imputations(data, count=4, seed=0):
    """Proper draws of a third of the responses, from a line in x1 and x2."""
    rng = np.random.default_rng(seed)
    absent = rng.random(len(data)) < 1 / 3
    X, y = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]), data["y"].to_numpy()
    slopes, (squares,), *_ = np.linalg.lstsq(X[~absent], y[~absent])
    for _ in range(count):
        variance = squares / rng.chisquare((~absent).sum() - 3)
        drawn = rng.multivariate_normal(slopes, variance * np.linalg.inv(X[~absent].T @ X[~absent]))
        yield data.assign(y=np.where(absent, rng.normal(X @ drawn, variance**0.5), y))


def freedom(row):
    quantile = (row["upper"] - row["estimate"]) / row["se"]
    return optimize.brentq(lambda df: stats.t.ppf(0.975, df) - quantile, 1, 1e6)


def test_rubins_rules(data, method):
    fits = [fit(one, method) for one in imputations(data, 3)]
    pooled, curves = vc.pool(fits), np.array([one.coef(TIMES) for one in fits])
    within = np.mean([one.se(TIMES) ** 2 for one in fits], axis=0)
    assert_close(pooled.coef(TIMES), curves.mean(axis=0))
    assert_close(pooled.se(TIMES), np.sqrt(within + 4 / 3 * curves.var(axis=0, ddof=1)))
    band, interval = pooled.band(TIMES), pooled.interval(TIMES)
    assert (band["upper"] > interval["upper"]).all()
    assert "Rubin's rules over 3 fits" in pooled.summary()


def test_constants_against_statsmodels(data):
    from statsmodels.imputation.bayes_mi import MI

    fits = [fit(one) for one in imputations(data, 6)]
    each = np.array([one.constants().loc["x3", ["estimate", "se"]] for one in fits])
    estimate, covariance, missing = MI._combine(None, each[:, :1], each[:, 1:, None] ** 2)
    found = vc.pool(fits).constants().loc["x3"]
    assert_close(found[["estimate", "se"]], [estimate[0], covariance[0, 0] ** 0.5])
    complete = stats.hmean([freedom(one.constants().loc["x3"]) for one in fits])
    assert_close(1 / freedom(found), missing[0] ** 2 / 5 + 1 / complete / (1 - missing[0]), 1e-6)


def test_copies_of_one_fit_pool_to_that_fit(data):
    result = fit(data, METHODS["smoothing-cv"], "y ~ x1 + smooth(x2)")
    pooled = vc.pool([result] * 3)
    assert_close(pooled.se(), result.se())
    assert_close(pooled.band()[LIMITS], result.band()[LIMITS], 1e-6)
    for term in ("x1", "smooth(x2)"):
        assert_close(pooled.test(term, "linear").pvalue, result.test(term, "linear").pvalue, 1e-6)
    assert len(pooled.plot().axes) == 3


def test_loaded_fits_pool_alike(data, tmp_path):
    fits = [fit(one, METHODS["smoothing-cv"]) for one in imputations(data, 2)]
    for index, one in enumerate(fits):
        one.save(tmp_path / str(index))
    pooled, expected = vc.pool(map(vc.load, sorted(tmp_path.iterdir()))), vc.pool(fits)
    assert pooled.summary() == expected.summary()
    assert_close(pooled.band()[LIMITS], expected.band()[LIMITS], 1e-6)


def test_pooled_limits_and_tests_hold_their_level():
    covered, rejected, single = [], [], []
    for seed in range(100):
        data = vc.datasets.cohort(100, seed=seed).data
        data["y"] = data["x2"] + np.random.default_rng(seed).normal(size=len(data))
        fits = [fit(one, vc.RegressionSpline(0), "y ~ x2") for one in imputations(data, 5, seed)]
        for found, result in [(covered, vc.pool(fits)), (single, fits[0])]:
            limits = result.interval(TIMES).query("term == 'x2'")
            found.append(((limits["lower"] < 1) & (limits["upper"] > 1)).mean())
        rejected.append(vc.pool(fits).test("Intercept").pvalue < 0.05)
    assert np.mean(single) < np.mean(covered)
    assert np.mean(covered) > 0.92
    assert np.mean(rejected) < 0.1


def test_fits_that_do_not_belong_together(data):
    result = fit(data)
    for others, message in [
        ([], "two or more"),
        ([data], "two or more"),
        ([fit(data, formula="y ~ x1")], "differ in their terms"),
        ([fit(data.assign(z=data["y"]), formula="z ~ x1 + x2 + const(x3)")], "response"),
        ([fit(data, offset="x2")], "offset"),
        ([fit(data[1:])], "number of rows"),
        ([fit(data[data["id"] > 0])], "number of subjects"),
        ([fit(data.assign(t=data["t"] + 1))], "range of times"),
    ]:
        with pytest.raises(vc.InputError, match=message):
            vc.pool([result, *others])
