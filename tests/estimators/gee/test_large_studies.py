"""The short cuts that wide designs and many subjects allow change nothing that matters."""

import gc

import numpy as np
import pytest
from scipy.linalg import block_diag

import vcfast as vc
from tests.helpers import assert_close, fit
from vcfast._core import Column, Correlation, Rows, kernels
from vcfast._data.batch import Batch
from vcfast._estimators.gee import driver
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign

MODELS = {
    "independence": None,
    "exchangeable": Correlation(noise=0.6, intercept=0.4),
    "ar1": Correlation(serial=1, decay=3),
    "serial": Correlation(0.2, 0.3, 0.5, 4),
    "noiseless": Correlation(0, 0.3, 0.7, 4),
}


def uneven_rows():
    """One subject spans several tiles, and one has two rows at nearly the same time."""
    rng = np.random.default_rng(0)
    visits = [2, 1, 300, *rng.integers(1, 12, 40)]
    t = np.concatenate([(np.arange(n) + rng.uniform(0.1, 0.9, n)) / n for n in visits])
    t[1] = t[0] + 1e-6
    columns = tuple(map(Column, rng.normal(size=(5, len(t)))))
    weights = Column(rng.uniform(0.5, 2, len(t)))
    return Rows(np.r_[0, np.cumsum(visits)], Column(t), weights, False, columns)


def dense_correlation(model, t):
    noise, intercept, serial, decay, *_ = model or Correlation(noise=1)
    return noise * np.eye(len(t)) + intercept + serial * np.exp(-decay * abs(t - t[:, None]))


@pytest.mark.parametrize("knots", [0, 9, 40])
@pytest.mark.parametrize("name", MODELS)
def test_cross_products_by_fold_are_the_dense_ones(isa, name, knots):
    rows, inner = (
        uneven_rows()._replace(correlation=MODELS[name]),
        np.linspace(0, 1, knots + 2)[1:-1],
    )
    bases = [Basis.over((0, 1), degree, inner if degree else ()) for degree in (3, 0, 5, 1)]
    design, t = SplineDesign(bases, banded=False), rows.time.values
    blocks = [
        basis.combine(t, np.eye(basis.size)) * column.values[:, None]
        for basis, column in zip(bases, rows.columns, strict=False)
    ]
    matrix = (
        np.column_stack([*blocks, rows.columns[-1].values]) * rows.weight.values[:, None] ** 0.5
    )
    times = np.split(t, rows.starts[1:-1])
    solved = block_diag(*(np.linalg.inv(dense_correlation(MODELS[name], own)) for own in times))
    fold = np.arange(len(times), dtype=np.int32) % 3
    found = kernels.cross_products(rows, design, design.edges, 2, 3, fold)
    for k, (gram, rhs, squares) in enumerate(zip(*found, strict=True)):
        held = matrix * (np.repeat(fold, np.diff(rows.starts)) == k)[:, None]
        expected = held.T @ solved @ held
        assert_close(design.square(gram), expected[:-1, :-1], 1e-9)
        assert_close(np.r_[rhs, squares], expected[-1], 1e-9)


def test_the_parts_of_the_serial_likelihood_are_the_dense_ones(isa):
    rows = uneven_rows()._replace(weight=Column())
    models = [MODELS[name] for name in ("exchangeable", "ar1", "serial")] * 3
    found = kernels.sum_innovations(rows, np.array([model[:4] for model in models], float), 2)
    for model, sums in zip(models[:3], found[6:], strict=True):
        times, y = np.split(rows.time.values, rows.starts[1:-1]), rows.columns[-1].values
        whole = block_diag(*(dense_correlation(model, own) for own in times))
        assert_close(sums, [np.linalg.slogdet(whole)[1], y @ np.linalg.solve(whole, y)], 1e-9)


@pytest.mark.parametrize(
    ("family", "correlation"),
    [("gaussian", "exchangeable"), ("gaussian", "serial"), ("binomial", "independence"),
     ("binomial", "exchangeable")],
)  # fmt: skip
@pytest.mark.parametrize("drops_out", [False, True])
def test_stopping_early_is_lost_in_the_errors(monkeypatch, family, correlation, drops_out):
    data = vc.datasets.cohort(driver.MANY_SUBJECTS + 10, (3, 5)).data.sort_values(["id", "t"])
    if drops_out:  # so that the independent fit is a poor guide
        data = data[~(data.groupby("id")["y"].shift() > 1.5).groupby(data["id"]).cummax()]
    data = data.assign(y=data["y"] > 1) if family == "binomial" else data
    options = {"family": family, "correlation": correlation}
    quick = fit(data, vc.SmoothingSpline(cv=5), **options)
    monkeypatch.setattr(driver, "MANY_SUBJECTS", len(data))
    exact = fit(data, quick.method, **options)
    assert (abs(quick.coef() - exact.coef()) / exact.se(kind="sandwich")).max().max() < 0.02


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_no_step_leaves_its_rows_to_the_garbage_collector(family):
    data = vc.datasets.cohort(100).data.assign(y=lambda d: 1.0 * (d["y"] > 1))
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        result = fit(data, vc.RegressionSpline(1), family=family, correlation="exchangeable")
        gc.collect()
        assert result.correlation
        assert not any(isinstance(one, Batch) for one in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_sample_leads_to_the_same_ar1(monkeypatch):
    data = vc.datasets.cohort(1000).data.assign(w=lambda d: 1 + d["x1"])
    expected = fit(data, correlation="ar1", sample_weight="w").correlation
    monkeypatch.setattr("vcfast._estimators.gee.estimation.MOST_ROWS", 3000)
    found = fit(data, correlation="ar1", sample_weight="w").correlation
    assert found.rho == pytest.approx(expected.rho, rel=1e-4)


@pytest.mark.parametrize("correlation", [vc.Exchangeable(0.3), vc.AR1(0.01)], ids=str)
def test_one_pass_serves_every_nested_design(monkeypatch, correlation):
    data, method = vc.datasets.cohort(150).data, vc.SmoothingSpline(cv=4)
    expected = fit(data, method, correlation=correlation)
    monkeypatch.setattr("vcfast._estimators.spline.sums.LEAST_SHARED_ROWS", 0)
    result = fit(data, method, correlation=correlation)
    assert result._fitted.search.problem.sums._widest
    assert_close(result.coef(), expected.coef(), 1e-6)
