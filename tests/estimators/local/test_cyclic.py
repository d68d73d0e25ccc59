"""Windows that wrap around the seam of cyclic time."""

import pickle

import numpy as np
import pytest

import vcfast as vc
from tests.helpers import assert_close, fit
from tests.naive_local import DirectFit

CURVES = ["Intercept", "x2"]
TIMES = np.array([0, 0.02, 0.5, 0.9, 0.999])
CYCLES = (-1, 0, 1)


def cohort(subjects):
    """Its times survive the rounding of phases."""
    return vc.datasets.cohort(subjects).data.round({"t": 6})


def deleted_residuals(result):
    estimate = result._fitted.estimate
    in_order = estimate._order.in_cohort_order(estimate.deleted_residuals())
    return in_order / result._cohort.units.response_scale


def turned(data, by):
    return data.assign(t=data["t"] + by)


@pytest.mark.parametrize(
    ("kernel", "degree", "h"),
    [
        ("epanechnikov", 1, 0.3), ("epanechnikov", 0, 1.0), ("tricube", 2, 0.7),
        ("uniform", 1, 0.55), ("gaussian", 1, 0.4), ("gaussian4", 0, 0.1),
    ],
)  # fmt: skip
def test_everything_agrees_with_direct_sums_over_copies_of_the_rows(isa, kernel, degree, h):
    data = cohort(10)
    shifts = range(-4, 5) if kernel == "gaussian" else range(-2, 3)
    direct = DirectFit(data, CURVES, h, degree, kernel, shifts=shifts)
    result = fit(data, vc.LocalPolynomial(h, degree, kernel), "y ~ x2", period=1)
    assert_close(result.coef(TIMES), direct.coef(TIMES)[0])
    assert_close(result.coef(TIMES, degree), direct.coef(TIMES, derivative=degree)[0])
    assert_close(deleted_residuals(result), direct.deleted_residuals())
    assert_close(result.se(TIMES), direct.jackknife(TIMES)[0])
    assert_close(result.se(TIMES, "sandwich"), direct.sandwich(TIMES))
    assert_close(result.edf.sum(), np.trace(direct.hat(direct.w)))


def test_constants_folds_and_replicates():
    data = cohort(10)
    result = fit(data, vc.LocalPolynomial(0.35), "y ~ x2 + const(x3)", period=1)
    direct = DirectFit(data, CURVES, 0.35, constants=["x3"], shifts=CYCLES)
    (curves, constants), (errors, constant_errors) = direct.coef(TIMES), direct.jackknife(TIMES)
    assert_close(result.coef(TIMES), curves)
    assert_close(result.constants()[["estimate", "se"]], np.c_[constants, constant_errors])
    assert_close(pickle.loads(pickle.dumps(result)).se(TIMES), errors)
    folds = [np.flatnonzero(result._cohort.folds(3) == fold) for fold in range(3)]
    assert_close(result.cv_score(3), direct.cv_score(folds))
    generator, subjects = np.random.default_rng(0), result._cohort.batch.canonical_order
    draws = [np.bincount(subjects[generator.integers(10, size=10)], minlength=10) for _ in range(5)]
    replicates = [direct.coef(TIMES, direct.w * counts[data["id"]])[0] for counts in draws]
    assert_close(result.se(TIMES, vc.Bootstrap(5)), np.std(replicates, axis=0, ddof=1))


@pytest.mark.parametrize("weight", [1, 1e9])
def test_sliding_windows_and_a_heavy_subject_at_the_seam(isa, weight):
    data = cohort(400)
    own = (data["id"] == data["id"][data["t"].idxmin()]).to_numpy()
    data["w"] = np.where(own, weight, 1)
    direct = DirectFit(data, CURVES, 0.3, shifts=CYCLES)
    result = fit(data, vc.LocalPolynomial(0.3), "y ~ x2", period=1, sample_weight="w")
    assert_close(deleted_residuals(result)[own], direct.residuals(direct.w * ~own, own))
    if weight == 1:
        rows = slice(None, None, 40)
        assert_close(result.residuals[rows], direct.residuals(rows=rows))


@pytest.mark.parametrize(
    "method",
    [
        vc.LocalPolynomial(),
        vc.LocalPolynomial(kernel="biweight", neighbors=150),
        vc.LocalPolynomial({"Intercept": 0.2, "x3": 0.6}),
    ],
)
def test_where_the_seam_lies_changes_nothing(data, method):
    first, second = (fit(turned(data, by), method, "y ~ x3", period=1) for by in (0, 2.375))
    kinds = ["jackknife", "sandwich", *([] if method.componentwise else ["sparse", "combined"])]
    assert_close(second.coef(TIMES + 0.375), first.coef(TIMES), 1e-6)
    assert_close(second.cv_score(), first.cv_score(), 1e-6)
    for kind in kinds:
        assert_close(second.se(TIMES + 0.375, kind), first.se(TIMES, kind), 1e-6)


@pytest.mark.parametrize("by", [0.125, 0.99])
def test_chords_between_scheduled_visits_cross_the_seam(by):
    data, rng = cohort(150), np.random.default_rng(0)
    visit = np.floor(4 * data["t"])
    data["t"] = visit / 4 + rng.uniform(0.001, 0.02, len(data))
    data["y"] = 5 * (visit % 2) + rng.normal(size=len(data))
    grid = np.linspace(0.003, 1.003, 41)
    first, second = (fit(turned(data, b), vc.LocalPolynomial(), "y ~ 1", period=1) for b in (0, by))
    assert "straight lines" in first.summary()
    assert_close(second.coef(grid + by), first.coef(grid), 1e-6)
    assert_close(first.coef([0.885]), [[2.5]], 0.1)


def test_a_hole_at_the_seam_is_like_any_other():
    data = cohort(400)
    data = data.assign(y=np.sin(40 * data["t"]) + data["y"] / 9)[data["t"].between(0.1, 0.9)]
    grid, curves = np.linspace(0, 1, 41), []
    for by in (0, 0.5):
        with pytest.warns(vc.VcfastWarning, match="NaN"):
            curves.append(
                fit(turned(data, by), vc.LocalPolynomial(), "y ~ 1", period=1).coef(grid + by)
            )
    assert_close(*curves, 1e-6, allow_nan=True)


def test_a_bandwidth_is_at_most_one_period(data):
    with pytest.raises(vc.InputError, match="longer than the period"):
        fit(data, vc.LocalPolynomial(1.5), period=1)
    data["y"] = data["x2"]
    assert (
        fit(data, vc.LocalPolynomial(kernel="triweight"), "y ~ x2", period=1).method.bandwidth <= 1
    )
