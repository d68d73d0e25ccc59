"""The local kernels against direct sums, through the thinnest public route."""

import numpy as np
import pytest

import vcfast as vc
from tests.core.problem import Problem
from tests.helpers import assert_close, fit
from tests.naive_local import KERNELS, DirectFit
from vcfast._core import Column, Records, Rows, kernels

CURVES = ["Intercept", "x2"]
GRID = np.linspace(0.03, 0.97, 11)


def on_every_isa(monkeypatch):
    for name in kernels.AVAILABLE_ISAS:
        monkeypatch.setenv("VCFAST_ISA", name)
        yield name


def check(monkeypatch, data, method, direct, times=GRID, tolerance=1e-8):
    derivative = method.degree
    expected = {
        "coef": direct.coef(times)[0],
        "slope": direct.coef(times, derivative=derivative)[0],
        "residuals": direct.residuals(),
        "deleted": direct.deleted_residuals(),
        "jackknife": direct.jackknife(times)[0],
        "sandwich": direct.sandwich(times),
    }
    for _ in on_every_isa(monkeypatch):
        result = fit(data, method, "y ~ x2")
        estimate, scale = result._fitted.estimate, result._cohort.units.response_scale
        found = {
            "coef": result.coef(times),
            "slope": result.coef(times, derivative),
            "residuals": result.residuals,
            "deleted": estimate._order.in_cohort_order(estimate.deleted_residuals()) / scale,
            "jackknife": result.se(times),
            "sandwich": result.se(times, "sandwich"),
        }
        for name, values in expected.items():
            assert_close(found[name], values, tolerance)


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_and_degree(monkeypatch, kernel, degree):
    data = vc.datasets.cohort(16, (20, 40)).data
    h = 0.15 if kernel.startswith("gaussian") else 0.4
    method = vc.LocalPolynomial(h, degree, kernel)
    check(monkeypatch, data, method, DirectFit(data, CURVES, h, degree, kernel))


@pytest.mark.parametrize("kernel", ["tricube", "uniform", "gaussian"])
def test_nearest_neighbours(monkeypatch, kernel):
    data = vc.datasets.cohort(40).data
    data["t"] = data["t"] ** 3
    count = 30 if kernel == "gaussian" else 120
    direct = DirectFit(data, CURVES, lambda t: np.sort(abs(data["t"] - t))[count - 1], 1, kernel)
    check(monkeypatch, data, vc.LocalPolynomial(kernel=kernel, neighbors=count), direct, GRID * 0.9)


TIME_PATTERNS = {
    "tied": (lambda t: np.round(t * 16) / 16, 0.25),
    "clumped": (lambda t: np.round(t * 8) / 8 + 1e-7 * np.sin(1e4 * t), 0.3),
    "inside one clump": (lambda t: np.round(t * 2) / 2 + 1e-7 * np.sin(1e4 * t), 0.05),
    "tiny bandwidth": (lambda t: np.round(t * 2) / 2 + 1e-9 * np.sin(1e4 * t), 1e-9),
    "far from zero": (lambda t: 1e9 + t, 0.2),
    "one heavy time": (lambda t: np.where(np.sin(1e4 * t) > -0.5, 0.5, t), 0.35),
}


@pytest.mark.parametrize("kernel", ["epanechnikov", "tricube", "uniform", "gaussian"])
@pytest.mark.parametrize("pattern", TIME_PATTERNS)
def test_awkward_times(monkeypatch, pattern, kernel):
    data, (transform, h) = vc.datasets.cohort(40).data, TIME_PATTERNS[pattern]
    data["t"] = transform(data["t"])
    method, direct = vc.LocalPolynomial(h, 1, kernel), DirectFit(data, CURVES, h, 1, kernel)
    check(monkeypatch, data, method, direct, data["t"].to_numpy()[:9])


def test_a_gaussian_window_in_a_gap(monkeypatch):
    data = vc.datasets.cohort(60).data
    data = data[~data["t"].between(0.3, 0.7)].reset_index(drop=True)
    method, direct = (
        vc.LocalPolynomial(0.03, 0, "gaussian"),
        DirectFit(data, CURVES, 0.03, 0, "gaussian"),
    )
    check(monkeypatch, data, method, direct, np.array([0.2, 0.45, 0.5, 0.6]))


@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_a_subject_that_outweighs_all_others(monkeypatch, kernel):
    data = vc.datasets.cohort(30).data
    weight = np.where(data["id"] == 3, 1e9, 1.0)
    direct = DirectFit(data, CURVES, 0.3, 1, kernel)
    direct.w = direct.w * weight
    own = data["id"].to_numpy() == 3
    expected = direct.residuals(direct.w * ~own, own)
    for _ in on_every_isa(monkeypatch):
        result = fit(data, vc.LocalPolynomial(0.3, 1, kernel), "y ~ x2", sample_weight=weight)
        estimate = result._fitted.estimate
        deleted = estimate._order.in_cohort_order(estimate.deleted_residuals())
        assert_close(deleted[own] / result._cohort.units.response_scale, expected, 1e-11)


@pytest.mark.parametrize(
    ("formula", "degree"), [("y ~ x1 + x2 + x3", 1), ("y ~ x2", 2), ("y ~ x1 + x2", 0)]
)
def test_few_rows_in_a_window_are_taken_out_by_updates(monkeypatch, formula, degree):
    data, times = vc.datasets.cohort(80).data, np.r_[GRID[:5] / 3, 0.9, 0.5]
    data["w"] = np.where(data["id"] == 3, 500, 1)  # too much leverage for an update
    direct = DirectFit(data, ["Intercept", *formula[4:].split(" + ")], 0.12, degree)
    direct.w = direct.w * data["w"].to_numpy()
    expected = direct.jackknife(times, degree)[0]
    for _ in on_every_isa(monkeypatch):
        result = fit(data, vc.LocalPolynomial(0.12, degree), formula, sample_weight="w")
        assert_close(result.se(times, derivative=degree), expected, 1e-9)


def test_a_large_subject_gets_a_tree_of_its_own(monkeypatch):
    data = vc.datasets.cohort(40).data
    data.loc[data["id"] < 15, "id"] = 0
    check(monkeypatch, data, vc.LocalPolynomial(0.25), DirectFit(data, CURVES, 0.25))


@pytest.mark.parametrize("kernel", ["epanechnikov", "triweight", "gaussian", "gaussian4"])
@pytest.mark.parametrize("h", [3e-4, 0.05, 5.0])
def test_a_deep_tree(monkeypatch, kernel, h):
    data, degree = vc.datasets.cohort(10_000).data, int(kernel != "gaussian4")
    expected = DirectFit(data, CURVES, h, degree, kernel).coef(GRID)[0]
    for _ in on_every_isa(monkeypatch):
        result = fit(data, vc.LocalPolynomial(h, degree, kernel), "y ~ x2")
        assert_close(result.coef(GRID), expected, 1e-10)


@pytest.mark.parametrize(
    ("kernel", "degree", "window", "digits"),
    [
        ("epanechnikov", 1, {"bandwidth": 0.3}, 15),
        ("triweight", 2, {"bandwidth": 0.6}, 15),
        ("triweight", 1, {"bandwidth": 0.3}, 15),
        ("uniform", 0, {"bandwidth": 0.2504}, 3),
        ("biweight", 1, {"neighbors": 3000}, 15),
    ],
)
def test_windows_that_slide_over_dense_rows(monkeypatch, kernel, degree, window, digits):
    data = vc.datasets.cohort(600).data
    data["t"] = data["t"].round(digits)
    rows, t, ids = np.arange(0, len(data), 37), data["t"].to_numpy(), data["id"].to_numpy()
    x, y = np.column_stack([np.ones(len(data)), data["x2"]]), data["y"].to_numpy()
    weights, expected = 1 / data.groupby("id")["t"].transform("size").to_numpy(), []
    for row in rows:
        u = (t - t[row]) / (window.get("bandwidth") or np.sort(abs(t - t[row]))[2999])
        root = np.sqrt(weights * KERNELS[kernel](u) * (ids != ids[row]))
        design = np.hstack([x * u[:, None] ** power for power in range(degree + 1)])
        expected.append(y[row] - x[row] @ np.linalg.lstsq(design * root[:, None], y * root)[0][:2])
    for _ in on_every_isa(monkeypatch):
        result = fit(data, vc.LocalPolynomial(degree=degree, kernel=kernel, **window), "y ~ x2")
        estimate, scale = result._fitted.estimate, result._cohort.units.response_scale
        found = estimate._order.in_cohort_order(estimate.deleted_residuals()) / scale
        assert_close(found[rows], expected, 1e-11)


@pytest.mark.parametrize("others", [0, 300])
def test_rows_on_the_edge_of_a_sliding_window_have_no_weight(monkeypatch, others):
    rng = np.random.default_rng(0)
    t = np.r_[np.tile([2.0, 3, 4], 20 if others else 200), rng.uniform(2, 4, others)]
    x = rng.normal(size=len(t)) * ((t == 2) | (t == 4) | (others == 0))
    data = {"id": np.arange(len(t)), "t": t, "x": x, "y": rng.normal(size=len(t))}
    for _ in on_every_isa(monkeypatch):
        result = fit(data, vc.LocalPolynomial(1.0, degree=0 if others else 1), "y ~ x")
        with pytest.warns(vc.VcfastWarning, match="NaN"):
            assert result.coef([3.0] * 64).isna().all(axis=None)


@pytest.mark.parametrize("n_terms", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("period", [None, 1.0])
def test_windows_slide_past_a_very_heavy_row(monkeypatch, n_terms, period):
    rng, n_rows, h = np.random.default_rng(n_terms), 4000, 0.2
    t, y, ids = rng.random(n_rows), rng.normal(size=n_rows), np.arange(n_rows) // 5
    x = np.column_stack([np.ones(n_rows), rng.normal(size=(n_rows, n_terms - 1))])
    weights, heavy = np.ones(n_rows), np.argmin(abs(t - 0.5))
    weights[heavy] = 1e12
    rows = np.flatnonzero(abs(t - t[heavy]) > h)[::60]
    rows = np.r_[rows, np.flatnonzero((t > t[heavy] + h) & (t < t[heavy] + h + 0.005))]
    expected = []
    for row in rows:
        u = ((t - t[row] + 0.5) % 1 - 0.5 if period else t - t[row]) / h
        root = np.sqrt(weights * KERNELS["epanechnikov"](u) * (ids != ids[row]))
        design = np.hstack([x, x * u[:, None]]) * root[:, None]
        expected.append(y[row] - x[row] @ np.linalg.lstsq(design, y * root)[0][:n_terms])
    order = np.argsort(t)
    given = Rows(np.arange(0, n_rows + 1, 5), Column(t), Column(weights), False, ())
    columns = tuple(Column(values.copy()) for values in (*x.T, y))
    arrays = kernels.lay_out_records(given._replace(columns=columns), order, 1)
    for _ in on_every_isa(monkeypatch):
        tree = kernels.Tree(Records(*arrays, n_terms, period or 0), "epanechnikov", 1, 1)
        found = tree.at_rows(np.arange(n_rows), np.full(n_rows, h), True, 1)[:, 0]
        assert_close(found[np.argsort(order)[rows]], expected, 1e-11)


@pytest.mark.parametrize("shape", [(1, 1, 1), (70, 3, 13), (2100, 2, 24)])
def test_sums_of_the_subjects_changes(monkeypatch, shape):
    changes = np.random.default_rng(0).normal(size=shape)
    grams = np.einsum("iat,ibt->abt", changes, changes, order="C")
    for _ in on_every_isa(monkeypatch):
        squares = kernels.square_changes(changes, 2)
        assert_close(squares, np.einsum("ias,iat->ast", changes, changes), 1e-13)
        assert np.array_equal(squares, kernels.square_changes(changes, 1))
        distances = np.einsum("iat,abt,ibt->i", changes, grams, changes)
        assert_close(kernels.weigh_changes(changes, grams, 2), distances, 1e-13)


def test_changes_are_summed_without_being_written_out(monkeypatch):
    data, times = vc.datasets.cohort(700).data, np.linspace(0.01, 0.99, 203)
    grams = np.einsum("at,bt->abt", *[np.array([1 + times, times])] * 2, order="C")
    for _ in on_every_isa(monkeypatch):
        estimate = fit(data, vc.LocalPolynomial(0.1), "y ~ x2")._fitted.estimate
        changes = estimate._changes(np.arange(2), times, 0, np.arange(700), True)
        squares = np.einsum("ias,iat->ast", changes, changes, optimize=True)
        assert_close(estimate._sum_changes(times), squares, 1e-13)
        distances = np.einsum("iat,abt,ibt->i", changes, grams, changes)
        assert_close(estimate._sum_changes(times, grams), distances, 1e-13)


def test_changes_at_times_in_any_order(monkeypatch):
    data, times = vc.datasets.cohort(60).data, np.random.default_rng(0).random(40)
    expected = DirectFit(data, CURVES, 0.2).jackknife(times)[0]
    for _ in on_every_isa(monkeypatch):
        assert_close(fit(data, vc.LocalPolynomial(0.2), "y ~ x2").se(times), expected, 1e-8)


def test_a_deep_tree_with_large_leaves(monkeypatch):
    data = vc.datasets.cohort(27_000).data
    direct, row = DirectFit(data, CURVES, 0.01), len(data) // 2
    own = data["id"].to_numpy() == data["id"][row]
    expected, deleted = direct.coef(GRID[:3])[0], direct.residuals(direct.w * ~own, own)
    for _ in on_every_isa(monkeypatch):
        result = fit(data, vc.LocalPolynomial(0.01), "y ~ x2")
        estimate, scale = result._fitted.estimate, result._cohort.units.response_scale
        found = estimate._order.in_cohort_order(estimate.deleted_residuals()) / scale
        assert_close(result.coef(GRID[:3]), expected, 1e-10)
        assert_close(found[own], deleted, 1e-10)


def test_records_link_each_subjects_rows_in_order_of_time():
    problem = Problem([(0, 0), (0, 0)], [1, 7, 40_000, 2, 1])
    order = np.argsort(problem.t)
    records, links, firsts, weights = kernels.lay_out_records(problem.rows, order, 2)
    expected = np.column_stack([problem.t, problem.weights, problem.ids, *problem.columns])
    assert_close(records, expected[order], 1e-15)
    assert np.array_equal(weights, records[:, 1])
    for subject, first in enumerate(firsts):
        rows = np.flatnonzero(problem.ids[order] == subject).tolist()
        assert [first, *links[1, rows]] == [*rows, len(order)]
        assert links[0, rows].tolist() == [-1 - rows[-1], *rows[:-1]]
