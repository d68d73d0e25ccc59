import numpy as np
import pytest
from numpy.testing import assert_array_equal

from vcfast._core import Column, kernels


def summarize(values):
    return kernels.summarize([Column(values)], len(values), 2)[0]


@pytest.mark.parametrize("n_rows", [1, 7, 8, 9, 70_001])
def test_summary(isa, n_rows):
    values = np.random.default_rng(n_rows).normal(size=n_rows)
    assert summarize(values)[:3] == (values.min(), values.max(), True)
    for position in {0, n_rows // 2, n_rows - 1}:
        for bad in (np.nan, np.inf, -np.inf):
            spoilt = values.copy()
            spoilt[position] = bad
            assert not summarize(spoilt).finite


def test_the_checksum_depends_on_the_values_alone(monkeypatch):
    strided = np.random.default_rng(0).normal(size=(70_001, 2))[:, 1]
    checksums = set()
    for name in kernels.AVAILABLE_ISAS:
        monkeypatch.setenv("VCFAST_ISA", name)
        checksums |= {summarize(strided).checksum, summarize(strided.copy()).checksum}
    assert len(checksums) == 1


def test_the_checksum_notices_ordinary_edits(isa):
    values = np.random.default_rng(0).integers(0, 2, 2**16).astype(float)
    swapped = values.copy()
    first = np.flatnonzero(values[:-8] != values[8:])[0]
    swapped[[first, first + 8]] = swapped[[first + 8, first]]
    nudged = np.r_[values[:-1], np.nextafter(values[-1], 2)]
    edits = [
        values,
        -values,
        2 * values,
        1 - values,
        values[::-1],
        np.sort(values),
        swapped,
        nudged,
    ]
    assert len({summarize(edit).checksum for edit in edits}) == len(edits)


@pytest.mark.parametrize("seed", range(5))
def test_runs_groups_and_gathering(isa, seed):
    rng = np.random.default_rng(seed)
    codes = np.repeat(rng.integers(0, 50, 30_000), rng.integers(1, 5, 30_000))
    starts = np.r_[0, np.flatnonzero(np.diff(codes)) + 1, len(codes)]
    found, keys, ascending = kernels.find_runs(codes, len(codes), 2)
    assert_array_equal(found, starts)
    assert_array_equal(keys, codes[starts[:-1]])
    assert (ascending, kernels.find_runs(codes, 10, 2)) == (False, None)
    assert kernels.find_runs(np.sort(codes), 10, 1)[1].tolist() == list(range(50))

    order, bounds = kernels.group(codes, 52)
    assert_array_equal(order, np.argsort(codes, kind="stable"))
    assert_array_equal(np.diff(bounds), np.bincount(codes, minlength=52))
    values = rng.normal(size=len(codes))[::-1]
    assert_array_equal(kernels.gather([Column(values)], order, 2)[:, 0], values[order])


@pytest.mark.parametrize("row", [1, 63, 64, 70, 65_536, 65_700])
def test_a_single_falling_key_is_seen(isa, row):
    keys = np.arange(65_701) - 2**40
    keys[row:] -= 2
    assert kernels.find_runs(keys, len(keys), 2)[2] is False
    assert kernels.find_runs(keys[:row], len(keys), 2)[2] is True


def test_fingerprints_equal_their_definition(isa):
    rng = np.random.default_rng(0)
    starts = np.r_[0, np.cumsum([*rng.integers(1, 20, 4000), 256, 700, 1])]
    columns, hashes = rng.uniform(-0.1, 1, (3, starts[-1])), np.zeros(starts[-1], np.uint64)
    for values in columns:
        hashes += ((values * 2**20 + 0.6180339887498949) * (values > 0)).astype(np.uint64)
        hashes += 0x9E3779B97F4A7C15
        for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
            hashes = (hashes ^ hashes >> shift) * factor
    found = kernels.fingerprint(starts, list(map(Column, columns)), 2)
    assert_array_equal(found, np.add.reduceat(hashes, starts[:-1]))


def test_fingerprints_depend_on_the_set_of_rows():
    x = np.array([0.1, 0.7, 0.7, 0.1, 0.1, 0.7, 0.1 + 1e-15, 0.7])
    y = np.array([0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 1.0])
    hashes = kernels.fingerprint(np.arange(0, 9, 2), [Column(x), Column(y)], 1)
    assert hashes[0] == hashes[1] == hashes[3] != hashes[2]
