"""Cross products under a serial correlation, by pairs of rows, against dense inverses."""

from functools import partial

import numpy as np
import pytest

from tests.core.problem import Problem
from tests.helpers import assert_close
from vcfast._core import Column, Correlation, kernels
from vcfast._estimators.spline.design import SplineDesign

LAYOUTS = {
    "one term": [(3, 30)],
    "shared knots": [(3, 9)] * 4,
    "uneven terms": [(3, 12), (1, 5), (0, 0), (4, 9), (2, 12)],
}
MODELS = {
    "ar1": Correlation(serial=1, decay=2),
    "serial": Correlation(0.2, 0.3, 0.5, 4),
    "without noise": Correlation(0, 0.3, 0.7, 4),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_many_short_subjects_and_a_few_long_ones(monkeypatch, layout, name):
    visits = np.r_[np.tile([1, 2, 8, 11, 12], 600), 40, 140]
    problem, model = Problem(LAYOUTS[layout], visits), MODELS[name]
    problem.t[:] = problem.t[np.lexsort([problem.t, problem.ids])]
    rows = problem.rows._replace(time=Column(problem.t), correlation=model)
    design = SplineDesign(problem.design.bases, banded=False)
    fold = np.arange(len(visits), dtype=np.int32) % 8
    bases = [spline(problem.t) for spline in problem._splines]
    values = [x[:, None] * basis for x, basis in zip(problem.columns, bases, strict=False)]
    weighted = np.column_stack([*values, problem.columns[-1]]) * problem.weights[:, None] ** 0.5
    solved = np.empty_like(weighted)
    for count in np.unique(visits):
        own = np.flatnonzero(visits[problem.ids] == count).reshape(-1, count)
        lags = abs(problem.t[own][:, :, None] - problem.t[own][:, None])
        shared = model.intercept + model.serial * np.exp(-model.decay * lags)
        solved[own] = np.linalg.solve(model.noise * np.eye(count) + shared, weighted[own])
    expected = [weighted[own].T @ solved[own] for own in fold[problem.ids] == np.c_[:8]]
    expected.append(sum(expected))
    links = design.coefficients(np.eye(design.size))

    def by_fold_and_in_all(threads):
        find = partial(kernels.cross_products, rows, design, design.edges, threads)
        return [np.concatenate(both) for both in zip(find(8, fold), find(), strict=True)]

    for isa in kernels.AVAILABLE_ISAS:
        monkeypatch.setenv("VCFAST_ISA", isa)
        found = by_fold_and_in_all(2)
        for gram, rhs, squares, products in zip(*found, expected, strict=True):
            assert_close(design.square(gram), links.T @ products[:-1, :-1] @ links, 1e-9)
            assert_close(rhs, products[-1, :-1] @ links, 1e-9)
            assert_close(squares, products[-1, -1], 1e-9)
        assert all(map(np.array_equal, found, by_fold_and_in_all(1)))


def test_more_folds_than_are_held_at_once():
    problem = Problem([(3, 60)] * 4, [3] * 60)
    problem.t[:] = problem.t[np.lexsort([problem.t, problem.ids])]
    rows = problem.rows._replace(correlation=MODELS["serial"])
    design = SplineDesign(problem.design.bases, banded=False)
    fold = np.repeat(np.arange(12, dtype=np.int32), 5)
    found = kernels.cross_products(rows, design, design.edges, 2, 12, fold)
    for k in range(12):
        alone = kernels.cross_products(rows.subjects(5 * k, 5 * k + 5), design, design.edges, 1)
        for sums, own in zip(found, alone, strict=True):
            assert_close(sums[k], own[0], 1e-13)
