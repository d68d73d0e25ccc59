import numpy as np
import pytest
from scipy.stats import norm

import vcfast as vc
from tests.helpers import TIMES, assert_close, fit
from vcfast._inference.limits import _gaussian_suprema, _normal_draws


def limits(frame):
    return frame[["lower", "upper"]].to_numpy().T.reshape(2, frame["term"].nunique(), -1)


@pytest.mark.parametrize("joint", [False, True])
def test_a_bonferroni_band_shares_the_misses_among_the_times(data, method, joint):
    result = fit(data, method)
    band = result.band(TIMES, 0.9, "bonferroni", joint=joint)
    assert_close(limits(band), limits(result.interval(TIMES, 1 - 0.1 / (12 if joint else 4))))


@pytest.mark.parametrize(("slope", "curvature"), [(3, None), (None, 50), (3, 50), (3, 500)])
def test_the_bands_of_equations_4_6_and_4_7(data, slope, curvature):
    result, grid, t = fit(data), np.linspace(0.1, 0.9, 9), np.array([0.1, 0.13, 0.45, 0.58, 0.9])
    kind = vc.Bonferroni(slope, curvature, intervals=8, span=(0.1, 0.9))
    half = norm.isf(0.05 / 2 / 9) * result.se(grid, "covariance")
    left = grid[np.clip(np.searchsorted(grid, t, "right") - 1, 0, 7)]
    gap = (left + 0.1 - t) * (t - left)
    options = [2 * slope * 8 * gap / 0.8] if slope else []
    widening = np.min([*options, *([curvature * gap / 2] if curvature else [])], axis=0)
    expected = [
        [
            np.interp(t, grid, (result.coef(grid) + sign * half)[term]) + sign * widening
            for term in half
        ]
        for sign in (-1, 1)
    ]
    assert_close(limits(result.band(t, kind=kind, se="covariance")), expected)


def test_bounds_by_term(data):
    result = fit(data)
    band = result.band(kind=vc.Bonferroni(slope={"x1": 2, "x2": 9}), terms=["x1", "x2"])
    assert_close(limits(band)[:, 1], limits(result.band(kind=vc.Bonferroni(9), terms="x2"))[:, 0])
    with pytest.raises(vc.InputError, match="no bound for 'Intercept'"):
        result.band(kind=vc.Bonferroni(slope={"x1": 2, "x2": 9}))
    with pytest.raises(vc.InputError, match="Did you mean 'Intercept'"):
        result.band(kind=vc.Bonferroni(slope={"intercpt": 2}))


def test_bad_bands_are_refused(data):
    result = fit(data)
    for make, message in [
        (vc.Bonferroni, "slope or a curvature"),
        (lambda: vc.Bonferroni(-1), "zero or more"),
        (lambda: vc.Bonferroni(1, span=(0.2, 7)), "span must rise"),
        (lambda: vc.Bonferroni(1, span=(0.2, 0.7)), "holds only for times from 0.2 to 0.7"),
        (lambda: "extreme-value", "needs vc.StepSpline"),
    ]:
        with pytest.raises(vc.InputError, match=message):
            result.band(kind=make())
    with pytest.raises(vc.InputError, match="at least 2,000 replicates"):
        result.band(kind="bonferroni", se=vc.Bootstrap(50, percentile=True))


@pytest.mark.parametrize("rank", [1, 16, 31, 34, 100])
def test_the_simulated_paths_are_those_of_the_symmetric_root(rank):
    roots = np.random.default_rng(rank).normal(size=(100, rank))
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    left, sizes, _ = np.linalg.svd(roots, full_matrices=False)
    paths = left * sizes @ left.T @ _normal_draws(100, 0)
    found = _gaussian_suprema(roots @ roots.T, 0, 1)
    np.testing.assert_allclose(found, np.abs(paths).max(axis=1).ravel(), atol=1e-9)
