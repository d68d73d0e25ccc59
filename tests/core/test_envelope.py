import numpy as np
import pytest

from tests.core.problem import unpack
from tests.helpers import assert_close
from vcfast._core import Detail, kernels
from vcfast._estimators.spline.basis import Basis


def random_system(seed, size=23, widest=6):
    """A ragged band with a border, and three positive definite matrices in it."""
    rng = np.random.default_rng(seed)
    widths = np.minimum(rng.integers(1, widest + 1, size), np.arange(1, size + 1))
    widths[-2:] = size - 1, size
    row_starts = np.r_[0, np.cumsum(widths)]
    matrices = rng.normal(size=(3, row_starts[-1]))
    matrices[:, row_starts[1:] - 1] = max(15, widest / 2) + rng.random((3, size))
    return rng, row_starts, matrices, np.array([unpack(row_starts, m) for m in matrices])


def pack(matrix):
    return np.r_[0, np.cumsum(np.arange(1, len(matrix) + 1))], matrix[np.tril_indices(len(matrix))]


@pytest.mark.parametrize("n_vectors", [1, 2, 7, 32, 77])
def test_solve(isa, n_vectors):
    rng, row_starts, matrices, dense = random_system(n_vectors)
    vectors = rng.normal(size=(3, 23, n_vectors))
    factors, _ = kernels.factor(row_starts, matrices, 0.0, 2)
    solved = kernels.solve(row_starts, factors, vectors, 2)
    assert_close(solved, np.linalg.solve(dense, vectors), 1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_multiply_and_invert_within(seed):
    rng, row_starts, matrices, dense = random_system(seed)
    vectors = rng.normal(size=(3, 23))
    each = np.einsum("sij,sj->si", dense, vectors)
    assert_close(kernels.multiply(row_starts, matrices, vectors), each, 1e-14)
    assert_close(kernels.multiply(row_starts, matrices[:1], vectors), vectors @ dense[0], 1e-14)
    factors, _ = kernels.factor(row_starts, matrices, 0.0, 1)
    within = unpack(row_starts, kernels.invert_within(row_starts, factors[0]))
    assert_close(within, np.linalg.inv(dense[0]) * (dense[0] != 0), 1e-13)


@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_the_margin_is_the_least_eigenvalue_in_any_units(noise):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 6))
    x[:, 3] = x[:, 0] - x[:, 5] + noise * rng.normal(size=50)
    x /= np.linalg.norm(x, axis=0)
    least = np.linalg.eigvalsh(x.T @ x)[0]
    x *= 10.0 ** np.arange(-9, 9, 3)
    row_starts, entries = pack(x.T @ x)
    assert kernels.factor(row_starts, entries[None], 0.0, 1)[1][0] == pytest.approx(least, rel=0.01)


def test_a_dependence_that_no_pivot_shows_is_found():
    triangle = np.eye(30) - np.triu(np.ones((30, 30)), 1)  # every pivot is one
    row_starts, entries = pack(triangle.T @ triangle)
    assert kernels.factor(row_starts, entries[None], 0.0, 1)[1][0] < 1e-15


def test_a_vanishing_column_counts_as_dependent():
    row_starts, entries = pack(np.diag([1, 1e-40, 1]))
    assert kernels.factor(row_starts, entries[None], 0.0, 1)[1][0] == pytest.approx(1)
    assert kernels.factor(row_starts, entries[None], 1e-9, 1)[1][0] < 1e-30


@pytest.mark.parametrize("size", [128, 149])
def test_a_wide_envelope_is_factored_in_panels(isa, size):
    _, row_starts, matrices, dense = random_system(size, size, widest=140)
    assert row_starts[-1] >= 40 * size
    matrices[1, row_starts[100] - 1] = 0
    factors, margins = kernels.factor(row_starts, matrices, 0.0, 2)
    expected = np.linalg.cholesky(dense[0])
    np.fill_diagonal(expected, 1 / np.diag(expected))
    assert_close(np.tril(unpack(row_starts, factors[0])), expected, 1e-13)
    assert (margins > 0).tolist() == [True, False, True]


def test_matrices_in_lanes_are_factored_as_each_is_alone(isa):
    _, row_starts, matrices, _ = random_system(0)
    matrices = np.tile(matrices, (4, 1))[:11] * np.arange(1, 12)[:, None]
    matrices[4, row_starts[9] - 1] = -1
    factors, margins = kernels.factor(row_starts, matrices, 0.95, 2)
    alone = [kernels.factor(row_starts, matrix[None], 0.95, 1) for matrix in matrices]
    assert np.flatnonzero(margins == 0).tolist() == [4]
    assert_close(margins, [margin[0] for _, margin in alone], 1e-13)
    assert_close(factors[margins > 0], [own[0] for own, margin in alone if margin[0]], 1e-13)


@pytest.mark.parametrize("penalised", [False, True])
@pytest.mark.parametrize(("count", "size", "widest"), [(2, 23, 6), (11, 23, 6), (3, 130, 140)])
def test_folds_are_scored_as_by_dense_solves(isa, count, size, widest, penalised):
    rng, row_starts, matrices, _ = random_system(count, size, widest)
    training, held = rng.uniform(0.5, 1, (2, count, 3)) @ matrices
    rhs, held_rhs = rng.normal(size=(2, count, size))
    penalty = matrices[0] if penalised else None

    def explained(scale):
        fits = [unpack(row_starts, own + scale * penalised * matrices[0]) for own in training]
        x = np.linalg.solve(fits, rhs[..., None])[..., 0]
        fitted = np.einsum("fij,fj->fi", [unpack(row_starts, own) for own in held], x)
        return np.sum(x * (2 * held_rhs - fitted), axis=1)

    equations = (training, rhs), (held, held_rhs, np.full(count, 100.0))

    def score():
        return kernels.score_folds(row_starts, *equations, penalty, 0.0, 2)

    margins, found = score()
    assert_close(found, explained(1), 1e-13)
    if penalised:
        whole = training[0], rhs[0], penalty
        total = kernels.score_all_folds(row_starts, *equations, *whole, Detail.WITH_GRADIENT, 2)
        assert_close(total[0], 100 * count - found.sum(), 1e-13)
        assert_close(total[1:].sum(), -explained(1 + 1e-20j).imag.sum() * 1e20, 1e-12)
    else:
        assert_close(margins, kernels.factor(row_starts, training, 0.0, 1)[1], 1e-13)
    training[1, row_starts[9] - 1] = -100
    assert np.flatnonzero(score()[0] == 0).tolist() == [1]


def test_unknowns_run_by_the_ends_of_their_supports():
    bases = [Basis.over((0, 3), 0), Basis.over((0, 3), 1, [1, 2])]
    unknowns, row_starts, supports = kernels.order_unknowns(bases, (), True)
    assert unknowns.tolist() == [4, 0, 1, 3, 2]
    assert np.diff(row_starts).tolist() == [1, 2, 1, 3, 5]
    assert supports.tolist() == [[0, 0, 2, 1, 0], [1, 2, 3, 3, 3]]

    unknowns, row_starts, _ = kernels.order_unknowns(bases, [1], True)
    assert unknowns.tolist() == [2, 3, 0, 1, 4]  # the line's two ends join the border
    assert np.diff(row_starts).tolist() == [1, 2, 3, 4, 5]

    unknowns, row_starts, _ = kernels.order_unknowns(bases, (), False)
    assert unknowns.tolist() == [0, 1, 2, 3, 4]
    assert np.diff(row_starts).tolist() == [1, 2, 3, 4, 5]
