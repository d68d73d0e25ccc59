import numpy as np
import pytest

from tests.helpers import assert_close
from vcfast._core import kernels


@pytest.mark.parametrize(
    ("n_points", "rank", "block"), [(1, 1, 8), (13, 5, 32), (12, 12, 40), (100, 26, 200)]
)
def test_suprema_equal_those_of_whole_paths(isa, n_points, rank, block):
    rng = np.random.default_rng(rank)
    left, right = rng.normal(size=(n_points, rank)), rng.normal(size=(rank, n_points))
    draws = rng.normal(size=(7, n_points, block))
    found = kernels.find_suprema(left, right, draws, 1)
    assert_close(found, np.abs(left @ right @ draws).max(axis=1).ravel(), 1e-14)
    assert np.array_equal(found, kernels.find_suprema(left, right, draws, 3))
