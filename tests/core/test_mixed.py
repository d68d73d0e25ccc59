"""The kernels of the mixed model's likelihood, against dense twins."""

import numpy as np
import pytest

from tests.helpers import assert_close
from vcfast._core import Column, Rows, kernels
from vcfast._estimators.mixed.likelihood import Likelihood, Point, SubjectProducts
from vcfast._estimators.mixed.model import as_correlation
from vcfast._estimators.spline.basis import Basis


def problem(size, visits, seed=0):
    """Rows whose times run beyond the functions' knots, and each subject's Z and e."""
    rng, starts = np.random.default_rng(seed), np.r_[0, np.cumsum(visits)]
    basis = Basis.over((2, 5), 3, np.sort(rng.uniform(2.2, 4.8, seed % 9)))
    loadings = rng.normal(size=(basis.size, size))
    times, residuals = rng.uniform(1.5, 5.5, starts[-1]), rng.normal(size=starts[-1])
    times[: len(basis.knots)] = basis.knots
    column = Column(4 * residuals + 1, 1.0, 0.25)
    rows = Rows(
        starts, Column(times), Column(), False, (column,), (), as_correlation(basis, loadings, 1)
    )
    parts = (
        np.split(values, starts[1:-1]) for values in (basis.combine(times, loadings), residuals)
    )
    return rows, list(zip(*parts, strict=True))


@pytest.mark.parametrize("size", range(1, 9))
def test_the_products_and_the_likelihood(isa, size):
    rng = np.random.default_rng(size)
    rows, subjects = problem(size, [1, 2, 300, *rng.integers(1, 12, 18)], seed=size)
    products = kernels.subject_products(rows, 1)
    assert_close(products, [np.c_[z, e].T @ np.c_[z, e] for z, e in subjects], 1e-12)

    used = max(size - 1, 1)
    root, weights = rng.normal(size=(used, used)), rng.uniform(0.5, 2, len(subjects))
    lower, extras, expected = np.tril_indices(used), [], 0
    for (z, e), weight in zip(subjects, weights, strict=True):
        z, more = z[:, :used], rng.normal(size=len(e))
        extras.append(np.outer(z.T @ more, z.T @ more))
        covariance = np.eye(len(e)) + z @ root @ root.T @ z.T
        inverse, squares = np.linalg.inv(covariance), np.outer(e, e) + np.outer(more, more)
        h, b = (z.T @ inverse @ z)[lower], (z.T @ inverse @ squares @ inverse @ z)[lower]
        sums = np.linalg.slogdet(covariance)[1], np.vdot(inverse, squares) - more @ more
        expected = expected + weight * np.r_[*sums, np.outer(np.r_[1, h], np.r_[h, b]).ravel()]
    found = kernels.mixed_likelihood(products, np.array(extras), weights, root, 1)
    assert_close(found[:2], expected[:2], 1e-10)
    assert_close(found[2:], expected[2:], 1e-9)


def test_threads_change_no_bit(isa):
    rows, _ = problem(4, np.random.default_rng(0).integers(1, 12, 30_000))
    products = [kernels.subject_products(rows, threads) for threads in (1, 3)]
    sums = [
        kernels.mixed_likelihood(products[0], None, np.ones(30_000), np.eye(4), n) for n in (1, 3)
    ]
    assert np.array_equal(*products)
    assert np.array_equal(*sums)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_newtons_method_converges_quadratically(size):
    """Which it does only if the gradient and the Hessian are both right."""
    rng = np.random.default_rng(size)
    rows, subjects = problem(size, rng.integers(4, 12, 200), seed=3)
    residuals = np.concatenate([e + z @ rng.normal(size=size) for z, e in subjects])
    products = kernels.subject_products(rows._replace(columns=(Column(residuals),)), 1)
    data, root, gains = (
        SubjectProducts(products, np.ones(200), np.diff(rows.starts)),
        np.eye(size),
        [],
    )
    for _ in range(6):
        step, gain = Point(root, Likelihood(data, 1).sums(root), len(data.weights)).newton_step()
        root, gains = root + step, [*gains, gain]
    assert gains[0] > 1e-2
    assert gains[-1] < 1e-15


def test_a_size_beyond_the_products_is_refused():
    with pytest.raises(ValueError, match="do not agree"):
        kernels.mixed_likelihood(np.ones((2, 3, 3)), None, np.ones(2), np.eye(3), 1)
