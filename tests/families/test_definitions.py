"""A family's own link, variance and deviance are the naive twin of the compiled scoring step."""

import numpy as np
import pytest
import statsmodels.api as sm

from tests.helpers import assert_close
from vcfast._families import FAMILIES
from vcfast._families.negative_binomial import NegativeBinomial

CASES = [
    *(kind(link=link) for kind in FAMILIES.values() if kind()._is_known for link in kind._links),
    NegativeBinomial(0.3),
    NegativeBinomial(40),
]
OUTSIDE_LINKS = {
    "identity": "Identity", "logit": "Logit", "probit": "Probit", "cloglog": "CLogLog",
    "log": "Log", "inverse": "InversePower",
}  # fmt: skip


def step(family):
    rng = np.random.default_rng(0)
    predictors, weights, offsets, before = rng.uniform(0.2, 1, (4, 531))
    observed = rng.integers(0, 2 if family._is_probability else 30, 531).astype(float)
    observed[:9] = rng.random(9)
    observed += 0.5 * (family._name == "gamma")
    found = dict(
        zip(("means_out", "weights_out", "responses_out"), np.empty((3, 531)), strict=True)
    )
    measures = family._linearize(predictors, observed, weights, offsets, 1, before, **found)
    return measures, found, (predictors + offsets, observed, weights)


@pytest.mark.parametrize("family", CASES, ids=str)
def test_the_compiled_step_follows_the_definitions(family, monkeypatch, isa):
    measures, found, _ = step(family)
    monkeypatch.setattr(type(family), "_is_compiled", False)
    expected, plain, _ = step(family)
    np.testing.assert_allclose(measures, expected, rtol=1e-11)
    assert_close(list(found.values()), list(plain.values()))


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("family", CASES, ids=str)
def test_the_step_is_that_of_statsmodels(family):
    measures, found, (linear, observed, weights) = step(family)
    link = getattr(sm.families.links, OUTSIDE_LINKS[family.link])()
    alpha = {"alpha": 1 / family.theta} if isinstance(family, NegativeBinomial) else {}
    outside = getattr(sm.families, type(family).__name__)(link, **alpha)
    means = outside.fitted(linear)
    assert_close(found["means_out"], means)
    assert_close(found["weights_out"], weights * outside.weights(means))
    assert_close(measures.deviance, outside.deviance(observed, means, weights))


def test_the_deviance_is_exact_over_the_whole_range_of_numbers(isa):
    gamma, zero = FAMILIES["gamma"](), np.zeros(1)
    for y in np.r_[np.geomspace(1e-300, 1e3, 200), 0.5**0.5, 2**0.5]:
        found = gamma._linearize(zero, np.array([y])).deviance
        assert found == pytest.approx(2 * (y - 1 - np.log(y)), rel=1e-14, abs=1e-15)


def test_means_outside_the_range_have_no_deviance(isa):
    for family in FAMILIES["poisson"](), NegativeBinomial(2), FAMILIES["gamma"]():
        assert not np.isfinite(family._linearize(np.array([0, 800.0])).deviance)
    assert np.isnan(FAMILIES["gamma"]("inverse")._linearize(np.array([1, -1.0])).deviance)


def test_extreme_rows_are_counted(isa):
    predictors = np.r_[np.zeros(20_000), -30, 0, 30]
    found = FAMILIES["binomial"]()._linearize(predictors, least_information=1e-9, threads=2)
    assert (found.n_extreme, found.size) == (2, 30)
