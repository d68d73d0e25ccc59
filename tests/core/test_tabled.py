"""The kernels of a tabled design, against dense twins."""

import numpy as np
import pytest

from tests.helpers import assert_close
from vcfast._core import _screening

VISITS = [1, 2, 8, 9, 37, *range(3, 8)] * 3 + [4]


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
        self.design, self.response = np.hstack(blocks), rng.normal(size=n_rows)
        self.size = self.design.shape[1]
        self.table = _screening.Table(self.starts, runs, self.size)
        self.inverse = np.linalg.inv(self.design.T @ self.design + np.eye(self.size))

    def each(self, *arrays):
        return zip(*(np.split(array, self.starts[1:-1]) for array in arrays), strict=True)

    def mixed(self, size):
        """The functions, their products with the response, and a design with linked unknowns."""
        functions = np.zeros((len(self.response), 8))
        functions[:, :size] = self.rng.normal(size=(len(functions), size))
        both = np.c_[functions[:, :size], self.response]
        products = np.array([own.T @ own for (own,) in self.each(both)])
        unknowns = self.rng.integers(self.size, size=(self.size, 3), dtype=np.int32)
        weights, links = self.rng.normal(size=unknowns.shape), np.zeros((self.size, self.size))
        np.add.at(links, (np.arange(self.size)[:, None], unknowns), weights)
        crossed = _screening.Crossed(self.table, functions, size, unknowns, weights)
        return functions, products, crossed, self.design @ links


@pytest.mark.parametrize("n_terms", [1, 2, 4, 9])
def test_sums_residuals_and_squared_scores(isa, n_terms):
    problem = Problem(n_terms)
    design, response, table = problem.design, problem.response, problem.table
    assert_close(table.sum_rows(response), design.T @ response, 1e-12)
    coefficients, residuals = problem.inverse @ design.T @ response, np.empty(len(response))
    assert table.residuals(response, coefficients, residuals) == pytest.approx(
        np.square(response - design @ coefficients).sum(), 1e-12
    )
    assert_close(residuals, response - design @ coefficients, 1e-12)

    plain = np.array([u.T @ e for u, e in problem.each(design, residuals)])
    deleted = np.array(
        [
            u.T @ np.linalg.solve(np.eye(len(e)) - u @ problem.inverse @ u.T, e)
            for u, e in problem.each(design, residuals)
        ]
    )
    assert_close(table.meat(residuals, None), plain.T @ plain, 1e-12)
    found = table.meat(residuals, table.deletions(problem.inverse, 1e-6))
    assert_close(found, (plain.T @ plain + deleted.T @ deleted) / 2, 1e-11)
    assert table.deletions(100 * problem.inverse, 1e-6) is None


@pytest.mark.parametrize(("most", "size", "rank"), [(1, 1, 1), (6, 3, 2), (8, 8, 8)])
def test_the_sums_of_a_mixed_model(isa, most, size, rank):
    problem = Problem(3, seed=size)
    functions, products, crossed, design = problem.mixed(most)
    functions, loadings = functions[:, :size], problem.rng.normal(size=(size, rank))
    expected = 0
    for both, z in problem.each(np.c_[design, problem.response], functions @ loadings):
        expected += both.T @ (both - np.linalg.solve(np.eye(len(z)) + z @ z.T, both))
    gram, rhs, squares = _screening.RandomPart(crossed, products, loadings, 0.3).between_subjects()
    assert_close(np.tril(gram), np.tril(expected[:-1, :-1]), 1e-11)
    assert_close(np.r_[rhs, squares], expected[-1], 1e-11)

    assert_close(
        crossed.with_response(products, -problem.response)[:, -1, :-1], -products[:, -1, :-1]
    )
    unknowns, root = problem.rng.normal(size=problem.size), np.triu(problem.inverse)
    residuals, added = crossed.restrict(products, size, unknowns, root)
    parts = list(problem.each(functions, design @ root, problem.response - design @ unknowns))
    assert_close(residuals, [z.T @ e for z, _, e in parts], 1e-12)
    assert_close(added, [z.T @ u @ u.T @ z for z, u, _ in parts], 1e-12)


@pytest.mark.parametrize("rank", [0, 1, 5])
@pytest.mark.parametrize("sizes", [[6], [6, 6, 6, 6], [1, 18, 5, 12]], ids=str)
def test_the_projections(isa, sizes, rank):
    problem = Problem(4, seed=rank)
    rng, design = problem.rng, problem.design
    functions, products, crossed, _ = problem.mixed(5)
    loadings, noise = rng.normal(size=(5, rank)), 0.4 if rank else 1
    random = _screening.RandomPart(crossed, products, loadings, noise) if rank else None
    directions, is_kept = rng.normal(size=(problem.size, sum(sizes))), rng.random(len(VISITS)) < 0.7
    residuals = rng.normal(size=(3, len(design)))
    influences, groups = problem.table.project(
        directions, problem.inverse, sizes, is_kept, residuals, random
    )
    moves, shares, absorbed = [], [], []
    for u, z, e in problem.each(design, functions[:, :5] @ loadings, residuals.T):
        weighted = np.linalg.solve(noise * (np.eye(len(z)) + z @ z.T), u @ directions)
        moves.append(e.T @ weighted)
        shares.append(weighted.T @ u @ directions)
        absorbed.append(weighted.T @ u @ problem.inverse @ u.T @ weighted)
    assert_close(influences, np.swapaxes(moves, 0, 1), 1e-11)
    for end, size, found in zip(np.cumsum(sizes), sizes, groups, strict=True):
        own = is_kept, slice(end - size, end), slice(end - size, end)
        assert_close(found[0], np.array(shares)[own], 1e-11)
        assert_close(found[1], np.array(absorbed)[own].sum(axis=0), 1e-11)


def test_arrays_that_do_not_fit_are_refused():
    problem = Problem(2)
    with pytest.raises(ValueError, match="bad layout"):
        problem.table.sum_rows(problem.response[1:])
    with pytest.raises(ValueError, match="a column"):
        _screening.Table(np.arange(3), [(np.array([0, 5]), np.ones((2, 4)), np.ones(2))], 5)
