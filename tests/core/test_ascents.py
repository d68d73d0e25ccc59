"""The searches of outcomes in vector lanes, against the search of a single fit."""

import numpy as np
import pytest

from tests.helpers import assert_close
from vcfast._core import Penalties, _screening, kernels

COUNT, N_ROWS, N_OTHERS = 11, 150, 3


@pytest.mark.parametrize("size", [1, 4, 7, 22])
def test_inverse_roots(isa, size):
    rng = np.random.default_rng(size)
    halves, diagonals = rng.normal(size=(COUNT, size, size)), rng.random((COUNT, size))
    matrices = halves @ halves.swapaxes(1, 2)
    for given in (matrices, matrices[:1]):
        whole = given + diagonals[:, None] * np.eye(size)
        spoilt = np.where(np.arange(COUNT)[:, None] == 2, -1e3, diagonals)
        roots, is_regular = _screening.inverse_roots(given, spoilt)
        assert np.flatnonzero(~is_regular).tolist() == [2]
        assert_close(roots[is_regular], np.linalg.inv(np.linalg.cholesky(whole))[is_regular], 1e-10)


class Outcomes:
    """Correlated bends with ever less information. Some curves are flat, and others rough."""

    def __init__(self, bends):
        self.rng = rng = np.random.default_rng(len(bends))
        self.firsts, self.size = np.r_[0, np.cumsum(bends)], sum(bends) + N_OTHERS
        self.curve_of = np.repeat([*range(len(bends)), -1], [*bends, N_OTHERS]).astype(np.int32)
        scales = np.concatenate([*(0.003 / np.arange(1, n + 1) for n in bends), [1] * N_OTHERS])
        shared = 2 * rng.normal(size=(N_ROWS, 4)) @ rng.normal(size=(4, self.size))
        self.design = (rng.normal(size=(N_ROWS, self.size)) + shared) * scales
        sizes = rng.choice([0, 1e2, 3e3], (COUNT, len(bends) + 1))[:, self.curve_of]
        sizes[:, -N_OTHERS:] = 1  # any more, and rounding would swamp the residuals' squares
        noise = rng.normal(size=(COUNT, N_ROWS))
        self.responses = (sizes * rng.normal(size=sizes.shape)) @ self.design.T + noise
        self.gram, self.lower = self.design.T @ self.design, np.linspace(-22, -20, len(bends))
        scores = self.design * (noise * rng.uniform(0.5, 3, (COUNT, 1)))[..., None]
        self.meats = scores.swapaxes(1, 2) @ scores

    def penalties(self, at, fixed):
        lower, response = np.tril_indices(self.size), self.responses[at]
        return Penalties(
            np.cumsum(np.arange(self.size + 1)), (self.gram + fixed)[lower], response @ self.design,
            response @ response, self.gram[lower], np.diag(1.0 * (self.curve_of >= 0))[lower],
            self.curve_of, self.lower,
        )  # fmt: skip


@pytest.mark.parametrize("bends", [[9], [5, 2, 7], [4, 3, 6, 2, 5, 4]], ids=str)
@pytest.mark.parametrize("kind", ["trusted", "robust", "held", "lines"])
def test_each_lane_takes_the_steps_of_a_single_search(isa, bends, kind):
    given, n_contrasts = Outcomes(bends), N_ROWS - N_OTHERS
    fixed = np.diag(given.gram.diagonal()) * (kind == "held") / 10
    is_robust = kind in ("robust", "held")
    starts = given.rng.choice([1e-6, 1e-3, np.inf], (COUNT, len(bends)))
    owns = given.curve_of == np.arange(len(bends))[:, None]
    lines = given.gram[-2:] * owns[:, None] * [[1], [0.5]]
    has_lines = (np.arange(COUNT) % 3 > 0) & (kind == "lines")
    squares = np.square(given.responses).sum(axis=1)
    equations = (given.gram + fixed)[None], given.responses @ given.design, squares
    robust = (given.meats, given.gram, 80) if is_robust else None
    strengths, n_points, dispersions, information, scores, is_regular = _screening.ascend(
        equations, given.firsts, given.lower, starts, n_contrasts, robust, (lines, has_lines)
    )
    assert is_regular.all()
    n_held = 0
    for at in range(COUNT):
        alone = kernels.maximize_marginal(
            given.penalties(at, fixed), starts[at], n_contrasts, 1, n_units=80,
            meat=given.meats[at] if is_robust else None,
            lines=lines if has_lines[at] else None,
        )  # fmt: skip
        np.testing.assert_allclose(strengths[at], alone.strengths, 1e-6)
        assert n_points[at].tolist() == alone.n_points.tolist()
        for found, expected, count in zip(
            dispersions[at], alone.dispersions, alone.n_points, strict=True
        ):
            np.testing.assert_allclose(found[:count], expected[:count], 1e-6)
        order = np.lexsort((-information[at], given.curve_of[:-N_OTHERS]))
        assert_close(information[at, order], alone.information[:-N_OTHERS], 1e-7)
        assert_close(scores[at, order], alone.squares[:-N_OTHERS], 1e-6)
        n_held += (alone.ceilings < alone.peaks).sum()
    assert (n_held > 0) == (kind == "lines")


def test_equations_that_are_not_definite_spoil_no_other_lane(isa):
    given = Outcomes([5, 4])
    matrices, starts = given.gram[None].repeat(COUNT, 0), np.full((COUNT, 2), 1e-5)
    sums = given.responses @ given.design, np.square(given.responses).sum(axis=1)
    expected = _screening.ascend((matrices, *sums), given.firsts, given.lower, starts, 100)[0]
    matrices[1] *= -1
    found, *_, is_regular = _screening.ascend(
        (matrices, *sums), given.firsts, given.lower, starts, 100
    )
    assert np.flatnonzero(~is_regular).tolist() == [1]
    np.testing.assert_allclose(found[is_regular], expected[is_regular], 1e-9)
