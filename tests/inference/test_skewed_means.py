"""The upper limits of the means of skewed responses, and the degrees of freedom of sums."""

import numpy as np
import pytest
from scipy import stats

import vcfast as vc
from tests.helpers import METHODS, TIMES, assert_close, fit
from vcfast._inference.derived import freedom_of_sums, gamma_excess


@pytest.fixture
def counts(data):
    frailty = np.random.default_rng(0).gamma(2, 1, len(data))
    return data.assign(y=np.random.default_rng(1).poisson(frailty * 2 ** data["x1"]) + 1)


def sides(frame, transform=np.asarray):
    lower, estimate, upper = transform(frame[["lower", "estimate", "upper"]].to_numpy()).T
    return estimate - lower, upper - estimate


@pytest.mark.parametrize("shape", [400, 2500])
@pytest.mark.parametrize("tail", [0.025, 0.001])
def test_the_excess_leads_to_the_limit_of_a_gamma_mean(shape, tail):
    error = shape**-0.5
    width, exact = stats.norm.isf(tail) * error, -np.log(stats.gamma.ppf(tail, shape) / shape)
    assert gamma_excess(width, error) == pytest.approx(exact - width, rel=0.05)
    assert gamma_excess(width, 0.5) == 0  # as from four events
    assert np.exp(gamma_excess(1.5, 0.25)) < 1.11  # as with four degrees of freedom


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "gamma"])
def test_means_have_the_longer_upper_limit_and_effects_do_not(counts, family, tmp_path):
    result = fit(counts, METHODS["smoothing"], "y ~ x1", family=family)
    result.save(tmp_path / "fit.vcfast")
    for one in (result, vc.load(tmp_path / "fit.vcfast")):
        for ask in (one.interval, one.band):
            below, above = (side.reshape(2, -1) for side in sides(ask(TIMES)))
            assert_close(above[0] - below[0], gamma_excess(below[0], one.se(TIMES)["Intercept"]))
            assert_close(above[1], below[1])
        assert_close(*sides(one.interval(TIMES, undersmooth=False)))
        assert_close(*sides(one.interval(TIMES, derivative=1)))
    limits = ["lower", "upper"]
    intercept = np.exp(result.curve("Intercept").interval(TIMES)[limits])
    rows = counts[: len(TIMES)].assign(t=TIMES, x1=0)
    assert_close(result.predict(rows, level=0.95)[limits], intercept)
    assert_close(result.means("x1").curve(0).interval(TIMES)[limits], intercept)
    assert_close(*sides(result.means("x1").ratio(1, 0).interval(TIMES), np.log))


def test_a_change_of_a_ratio_excludes_zero_as_that_of_its_logarithm_does(counts):
    result = fit(counts, METHODS["smoothing"], "y ~ x1", family="poisson")
    ratio, pvalue = result.means("x1").ratio(1, 0), result.curve("x1").change(0.2, 0.7)["pvalue"]
    change = ratio.change(0.2, 0.7, level=1 - pvalue)
    assert change["pvalue"] == pytest.approx(pvalue)
    assert change[["lower", "upper"]].abs().min() < 1e-4 * change["se"]


def test_the_freedom_of_a_sum_lies_between_its_points():
    freedom, both = np.array([5.0, 40.0]), np.ones((1, 2))
    independent = freedom_of_sums(both, np.eye(2), freedom)
    assert_close(independent, [4 / (1 / 5 + 1 / 40)])  # Welch's
    assert freedom[0] < freedom_of_sums(both, np.ones((2, 2)), freedom) < independent
    assert_close(freedom_of_sums(np.eye(2), np.eye(2), freedom), freedom)
    assert_close(freedom_of_sums(np.ones((1, 9)), np.eye(9), np.full(9, 7.0)), [7])
    assert np.isinf(freedom_of_sums(both, np.eye(2), np.full(2, np.inf)))
