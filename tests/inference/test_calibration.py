"""A small seeded run of the calibration study. Its limits are over three Monte Carlo errors wide,
so it catches a broken construction and not a drift of a point."""

import pytest

from bench.calibration import one_run, summarize


@pytest.mark.parametrize(
    ("method", "design", "runs"),
    [
        ("smoothing", "unequal variance, 300", 100),
        ("regression", "cohort, 50", 60),
        ("local", "cohort, 50", 60),
        ("smoothing", "binary, 500", 40),
    ],
)
def test_limits_cover_and_tests_hold_their_size(method, design, runs):
    table = summarize(one_run(method, design, seed) for seed in range(runs))
    error = 100 * (0.05 * 0.95 / runs) ** 0.5
    assert table["band"].mean() > 95 - 3.5 * error / len(table) ** 0.5
    assert abs(table["pointwise"].mean() - 95) < error
    assert table["size"].max() < 5 + 3.5 * error
    # A refit at a thirtieth of a tightly capped penalty, the plainest remedy, widens up to 2.2.
    assert table["widening"].between(1, 2.2).all()
