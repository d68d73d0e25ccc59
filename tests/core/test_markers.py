"""The sums of a block of markers, against a dense twin."""

import pickle

import numpy as np
import pytest

from tests.helpers import assert_close
from vcfast._scan.null_model import upper_products
from vcfast._scan.sums import Families, Operands


@pytest.mark.parametrize(
    ("kind", "code"),
    [("i1", -9), ("i1", None), ("i1", 0), ("i1", 1.5), ("u1", 255), ("f4", -0.1), (">f8", None)],
)
@pytest.mark.parametrize(("n_subjects", "n_covariates", "n_shapes"), [(5, 1, 1), (301, 11, 6)])
def test_the_sums_are_the_dense_ones(isa, kind, code, n_subjects, n_covariates, n_shapes):
    rng, count = np.random.default_rng(0), 75
    values = rng.integers(3, size=(count, n_subjects)).astype(kind)
    if code in {-9, 255, -0.1}:
        values[:40][rng.random((40, n_subjects)) < 0.1] = values[3] = code
    if "f" in kind:
        values[30:50][rng.random((20, n_subjects)) < 0.1] = np.nan
    linear = rng.normal(size=(n_subjects, n_covariates + n_shapes))
    basis, quadratic = rng.normal(size=(n_covariates, n_subjects)), rng.random((n_subjects, 8))
    members, scores = rng.permutation(n_subjects), linear[:, n_covariates:]
    quadratic = np.hstack([upper_products(scores), quadratic])
    starts = np.r_[0, 1, 3 : len(members) - 1 : 5, len(members)]
    operands = Operands(linear, basis, quadratic, Families(starts, members, scores[members]))
    found = operands.sums(values, code)

    absent = np.isnan(values) | (values == code)
    means = np.where(absent, 0, values).sum(axis=1) / np.maximum((~absent).sum(axis=1), 1)
    filled = np.where(absent, means[:, None], values)
    adjusted = filled - filled @ linear[:, :n_covariates] @ basis
    related = np.zeros((n_subjects, n_subjects))
    for own in np.split(members, starts[1:-1]):
        related[np.ix_(own, own)] = 1 - np.eye(len(own))
    terms = adjusted[..., None] * scores
    expected = (
        absent.sum(axis=1), means, filled @ linear, adjusted**2 @ quadratic,
        np.transpose([(adjusted**power).sum(axis=1) for power in range(2, 6)]),
        np.vecdot(adjusted @ related, adjusted), np.vecdot(adjusted**2 @ related, adjusted**2),
        terms.swapaxes(1, 2) @ (related @ terms),
    )  # fmt: skip
    for own, dense in zip(found, expected, strict=True):
        assert_close(own, dense, 1e-11)
    # A marker's sums owe nothing to its place in a block, or to the other sums.
    alone = pickle.loads(pickle.dumps(operands)).sums(values[5:6], code)
    assert all(np.array_equal(one[0], own[5]) for one, own in zip(alone, found, strict=True))
    assert np.array_equal(Operands(linear).sums(values, code).linear, found.linear)
