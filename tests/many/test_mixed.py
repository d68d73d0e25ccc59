"""Outcomes with mixed models share the subjects' cross-products, and equal their own fits."""

import numpy as np
import pytest

import vcfast as vc
from tests.many.test_fit_many import fit_many, panel
from tests.many.test_marginal import assert_as_alone, only_shared, scheduled


def assert_as_mixed(names, data, correlation="mixed", **options):
    return assert_as_alone(names, data, None, correlation=correlation, **options)


def test_each_outcome_has_its_own_covariance_knots_and_rows(monkeypatch):
    only_shared(monkeypatch)
    data = panel(50)
    effects = np.random.default_rng(1).normal(size=(4, 50))[:, data["id"]]
    data["bent"] = data["noise"] + 2 * np.sum(
        effects * np.cos(np.outer(range(4), 3 * data["t"])), 0
    )
    data["wave"] = np.sin(40 * data["t"]) + 0.1 * data["noise"] + effects[0]
    alone = assert_as_mixed(["noise", "far", "bent", "wave", "short"], data, offset="w")
    # With 50 subjects, the tests of a size over three are made under a smaller covariance.
    assert alone["noise"].correlation.size == 1 < 3 < alone["bent"].correlation.size
    assert len(alone["wave"].method.knots["x1"]) > len(alone["noise"].method.knots["x1"])


def test_a_given_size_on_scheduled_visits(monkeypatch):
    only_shared(monkeypatch)
    assert_as_mixed(["noise", "zigzag"], scheduled(panel()), vc.Mixed(2))


def test_a_large_study(monkeypatch):
    only_shared(monkeypatch)
    data = panel(2100).groupby("id").head(3)
    assert_as_mixed(["y", "noise"], data.assign(x1=1.0 * (data["id"] < 40)))


@pytest.mark.parametrize(
    "options", [{"sample_weight": "w"}, {"correlation": vc.Mixed(covariance=[[1]], noise=1)}]
)
def test_what_cannot_be_shared_is_fitted_alone(options):
    assert_as_mixed(["y"], panel(30), **options)


def test_fits_with_almost_no_noise_equal_their_own():
    data = panel(60)
    slopes = np.random.default_rng(0).normal(size=60)[data["id"]]
    for signal in (data["t"] * data["x1"], data["t"] * slopes):
        assert_as_mixed(["close"], data.assign(close=signal + 1e-7 * data["noise"]))


def test_a_perfect_fit_stops_no_other_outcome():
    data = panel(30).assign(line=lambda data: data["t"] * data["x1"])
    with pytest.warns(vc.VcfastWarning, match="1 of 2 outcomes failed"):
        fits = fit_many(["line", "y"], data, None, "x1", correlation="mixed")
    assert list(fits.failures) == ["line"]
    assert fits.tests()["pvalue"].notna().all()
