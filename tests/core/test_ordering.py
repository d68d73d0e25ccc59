"""The sorts by time against NumPy's stable one."""

import numpy as np
import pytest

from vcfast._core import kernels

PATTERNS = {
    "even": lambda u: u,
    "sorted": np.sort,
    "tied": lambda u: np.round(u * 40),
    "all alike": np.ones_like,
    "one far away": lambda u: np.where(u == u.max(), 1e300, u),
    "every magnitude": lambda u: 2.0 ** (2090 * u - 1070),
    "too wide to subtract": lambda u: (2 * u - 1) * 1.7e308,
    "neighbouring floats": lambda u: 1 + np.round(u * 3) * 2.0**-52,
    "subnormal": lambda u: np.round(u * 50 - 25) * 5e-324,
}


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("n_rows", [1, 30, 70_000])
def test_rows_in_order_of_time(pattern, n_rows):
    times = PATTERNS[pattern](np.random.default_rng(0).random(n_rows))
    order, ordered = kernels.order_by_time(times, 2)
    assert np.array_equal(order, np.argsort(times, kind="stable"))
    assert np.array_equal(ordered, times[order])


@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_subjects_rows_in_order_of_time(pattern):
    rng = np.random.default_rng(0)
    visits = np.r_[rng.integers(1, 40, 600), 9000, 1]
    times, given = PATTERNS[pattern](rng.random(visits.sum())), rng.permutation(visits.sum())
    order = given.copy()
    kernels.order_within_subjects(np.r_[0, np.cumsum(visits)], times, order, 2)
    subjects = np.repeat(np.arange(len(visits)), visits)
    assert np.array_equal(order, given[np.lexsort([times[given], subjects])])
