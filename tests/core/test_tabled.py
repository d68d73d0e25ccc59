"""The kernels of a tabled design, against dense twins."""

import numpy as np
import pytest

from tests.helpers import assert_close
from vcfast._core import _screening, kernels

VISITS = [1, 2, 8, 9, 37, *range(3, 8)] * 3 + [4] * 11


class Problem:
    """Terms with 1 to 4 entries a row, the last of which ends at the last coefficient."""

    def __init__(self, n_terms, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.starts = np.r_[0, np.cumsum(VISITS)]
        n_rows, runs, blocks = self.starts[-1], [], []
        for term in range(n_terms):
            count, size = 4 - term % 4, 13 - 2 * (term % 5)
            firsts = rng.integers(size - count + 1, size=n_rows)
            values, factors = rng.random((n_rows, count)), rng.normal(size=n_rows)
            runs.append((firsts + sum(block.shape[1] for block in blocks), values, factors))
            blocks.append(np.zeros((n_rows, size)))
            places = np.arange(n_rows)[:, None], firsts[:, None] + np.arange(count)
            blocks[-1][places] = values * factors[:, None]
        self.design, self.responses = np.hstack(blocks), rng.normal(size=(11, n_rows))
        self.response = self.responses[0]
        self.size = self.design.shape[1]
        self.table = _screening.Table(self.starts, runs, self.size)
        self.inverse = np.linalg.inv(self.design.T @ self.design + np.eye(self.size))

    def each(self, *arrays):
        return zip(*(np.split(array, self.starts[1:-1]) for array in arrays), strict=True)

    def mixed(self, size):
        """The functions, their products with the design in another basis, and that design."""
        functions = np.zeros((len(self.response), 8))
        functions[:, :size] = self.rng.normal(size=(len(functions), size))
        grams = np.array([z.T @ z for (z,) in self.each(functions[:, :size])])
        basis = self.rng.normal(size=(self.size, self.size))
        crossed = _screening.Crossed(self.table, functions, grams, basis)
        return functions, crossed, self.design @ basis


@pytest.mark.parametrize("n_terms", [1, 2, 4, 9])
def test_sums_residuals_and_squared_scores(isa, n_terms):
    problem = Problem(n_terms)
    design, responses, table = problem.design, problem.responses, problem.table
    assert_close(table.sum_rows(responses), responses @ design, 1e-12)
    coefficients = responses @ design @ problem.inverse
    residuals, squares = table.residuals(responses, coefficients)
    assert_close(residuals, responses - coefficients @ design.T, 1e-12)
    assert_close(squares, np.square(residuals).sum(axis=1), 1e-12)

    deleted = np.empty_like(residuals)
    assert not table.delete(residuals, 100 * problem.inverse, 1e-6, deleted)
    assert table.delete(residuals, problem.inverse, 1e-6, deleted)
    expected = [
        np.linalg.solve(np.eye(len(e)) - u @ problem.inverse @ u.T, e)
        for u, e in problem.each(design, residuals.T)
    ]
    assert_close(deleted, np.vstack(expected).T, 1e-11)
    scores = np.array(
        [[e.T @ u for u, e in problem.each(design, r.T)] for r in (residuals, deleted)]
    )
    meats = np.einsum("kima,kimb->kmab", scores, scores)
    assert_close(table.meats(residuals, None), meats[0], 1e-12)
    assert_close(table.meats(residuals, deleted), meats.mean(axis=0), 1e-12)


@pytest.mark.parametrize(("most", "size", "rank"), [(1, 1, 1), (6, 3, 2), (8, 8, 8)])
def test_the_sums_of_a_mixed_model(isa, most, size, rank):
    problem = Problem(3, seed=size)
    functions, crossed, design = problem.mixed(most)
    with_response = crossed.with_response(problem.response)
    functions, loadings = functions[:, :size], problem.rng.normal(size=(size, rank))
    expected = 0
    for both, z in problem.each(np.c_[design, problem.response], functions @ loadings):
        expected += both.T @ (both - np.linalg.solve(np.eye(len(z)) + z @ z.T, both))
    random = _screening.RandomPart(crossed, with_response, loadings, 0.3)
    gram, rhs, squares = random.between_subjects()
    assert_close(np.r_[np.c_[gram, rhs], [[*rhs, squares]]], expected, 1e-11)

    estimate, root = problem.rng.normal(size=problem.size), np.tril(problem.inverse)
    used = np.flatnonzero(problem.rng.random(problem.size) < 0.7)
    estimate, root, design = estimate[used], root[used][:, used], design[:, used]
    both = np.c_[functions, problem.response - design @ estimate]
    products = np.array([own.T @ own for (own,) in problem.each(both)])
    added = np.array([z.T @ u @ u.T @ z for z, u in problem.each(functions, design @ root.T)])
    sums = _screening.RestrictedSums(
        crossed, with_response, (used, estimate, root), products[:, -1, -1].sum(), rank // 2
    )
    for count in (1, size, (size + 1) // 2):
        point, own = problem.rng.normal(size=(count, count)), added[:, :count, :count].copy()
        expected = kernels.mixed_likelihood(products, own, np.ones(len(own)), point, 1)
        assert_close(sums(point), expected, 1e-11)


@pytest.mark.parametrize("rank", [0, 1, 5])
@pytest.mark.parametrize("sizes", [[6], [6, 6, 6, 6], [3, 1, 5], [1, 18, 5, 12]], ids=str)
def test_the_projections(isa, sizes, rank):
    problem = Problem(4, seed=rank)
    rng, design, residuals = problem.rng, problem.design, problem.responses
    functions, crossed, _ = problem.mixed(5)
    loadings, noise, random = rng.normal(size=(5, rank)), 0.4 if rank else 1, None
    if rank:
        random = _screening.RandomPart(
            crossed, crossed.with_response(residuals[0]), loadings, noise
        )
    directions, is_kept = rng.normal(size=(problem.size, sum(sizes))), rng.random(len(VISITS)) < 0.7
    projection = _screening.Projection(
        problem.table, directions, problem.inverse, sizes, is_kept, residuals, random
    )
    moves, shares, absorbed = [], [], []
    for u, z, e in problem.each(design, functions[:, :5] @ loadings, residuals.T):
        weighted = np.linalg.solve(noise * (np.eye(len(z)) + z @ z.T), u @ directions)
        moves.append(e.T @ weighted)
        shares.append(weighted.T @ u @ directions)
        absorbed.append(weighted.T @ u @ problem.inverse @ u.T @ weighted)
    groups, moves = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), np.swapaxes(moves, 0, 1)
    pairs = [own[np.array(np.tril_indices(len(own)))] for own in groups]
    shares = [np.array(shares)[:, *own] * is_kept[:, None] for own in pairs]
    absorbed = np.array(absorbed)[is_kept].sum(axis=0)[*np.hstack(pairs)]
    for found, expected in zip(
        projection.parts(), (moves, np.hstack(shares), absorbed), strict=True
    ):
        assert_close(found, expected, 1e-11)
    if max(sizes) > _screening.SUMMED_DIRECTIONS:
        return
    of_shares, with_shares, sandwiches, found = projection.products()
    assert_close(found, absorbed, 1e-11)
    for at, (group, own) in enumerate(zip(groups, shares, strict=True)):
        turned, size, count = moves[..., group].swapaxes(1, 2), len(group), own.shape[1]
        assert_close(np.tril(of_shares[at, :count, :count]), np.tril(own.T @ own), 1e-11)
        assert_close(with_shares[:, at, :size, :count], turned @ own, 1e-11)
        assert_close(sandwiches[:, at, :size, :size], turned @ moves[..., group], 1e-11)


def test_arrays_that_do_not_fit_are_refused():
    problem = Problem(2)
    with pytest.raises(ValueError, match="bad layout"):
        problem.table.sum_rows([problem.response[1:]])
    with pytest.raises(ValueError, match="a column"):
        _screening.Table(np.arange(3), [(np.array([0, 5]), np.ones((2, 4)), np.ones(2))], 5)
