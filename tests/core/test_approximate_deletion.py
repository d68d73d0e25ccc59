"""Leaving out subjects approximately, against the rank update that test_subjects.py checks."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.core.problem import LAYOUTS, Problem, unpack
from tests.core.test_subjects import deletion_for
from tests.helpers import assert_close
from vcfast._core import Correlation, kernels
from vcfast._estimators.spline.design import SplineDesign

MODELS = {
    "independence": None,
    "exchangeable": Correlation(noise=0.6, intercept=0.4),
    "negative": Correlation(noise=1.05, intercept=-0.05),
    "ar1": Correlation(serial=1, decay=0.5),
    "serial": Correlation(0.2, 0.3, 0.5, 4),
}


def both_passes(problem, model):
    """The residuals, scores and distances of the exact pass, and then of the approximate one."""
    times = problem.rows.time.values
    times[:] = times[np.lexsort([times, problem.ids])]
    rows = problem.rows._replace(correlation=model)
    design = problem.design = SplineDesign(problem.design.bases, banded=False)
    equations = kernels.cross_products(rows, design, design.edges, 2)
    problem.equations = lambda: equations
    inverse = np.linalg.inv(unpack(design.row_starts, equations[0][0]))
    exact = deletion_for(problem, SimpleNamespace(inverse=inverse), "rows")
    n_subjects = len(rows.starts) - 1
    for deletion in (exact, exact._replace(approximate=True)):
        found = np.empty(len(times)), np.empty((n_subjects, design.size)), np.empty(n_subjects)
        kernels.subject_pass(
            rows, design, design.edges, inverse @ equations[1][0], deletion, 2,
            residuals_out=found[0], scores_out=found[1], distances_out=found[2],
        )  # fmt: skip
        yield found


@pytest.mark.parametrize(
    ("layout", "model"),
    [*((name, "independence") for name in ("one term", "five terms", "low degrees", "quartic")),
     *(("own knots", name) for name in MODELS)],
)  # fmt: skip
def test_every_subject_is_within_the_tolerance_whatever_its_leverage(isa, layout, model):
    problem = Problem(LAYOUTS[layout], [1, 12, 5, 3] * 2000)
    rng = np.random.default_rng(1)
    problem.rows.weight.values[:] *= np.exp(1.5 * rng.normal(size=8000))[problem.ids]
    problem.rows.weight.values[1:13] *= 1000
    exact, near = both_passes(problem, MODELS[model])
    squares = [
        np.bincount(problem.ids, problem.rows.weight.values * values**2)
        for values in (near[0] - exact[0], exact[0])
    ]
    errors = np.sqrt(np.divide(*squares))
    assert 1e-6 < errors.max() < (3e-3 if MODELS[model] else 1e-3)  # whose own norm differs
    assert_close(near[1].T @ near[1], exact[1].T @ exact[1], 1e-3)
    assert np.median(np.abs(np.log(near[2] / exact[2]))) < 0.5


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("time", [2.01, 3.5, 4.99])
def test_a_subject_that_alone_identifies_a_term_is_flagged(isa, model, time):
    problem = Problem([(3, 1), (0, 0)], [1, 3] * 1000)
    problem.rows.columns[1].values[:] = 1 + (problem.ids == 10)
    problem.t[20] = time
    for _, _, distances in both_passes(problem, MODELS[model]):
        assert np.flatnonzero(np.isnan(distances)).tolist() == [10]


@pytest.mark.parametrize("n_subjects", [1000, 6000])
def test_the_loss_alone_is_that_of_the_deleted_residuals(isa, n_subjects):
    problem = Problem([(3, 1), (3, 0)], [14, 20] * (n_subjects // 2))
    design, (grams, rhs, _) = problem.design, problem.equations()
    inverse = np.linalg.inv(unpack(design.row_starts, grams[0]))
    by_coefficient = SimpleNamespace(inverse=design.coefficients(design.coefficients(inverse).T))
    gamma = design.coefficients(inverse @ rhs[0])
    arguments = design, design.edges, gamma, deletion_for(problem, by_coefficient, "rows"), 2
    direct, _ = kernels.subject_pass(problem.rows, *arguments, leverages_out=np.empty(n_subjects))
    alone, _ = kernels.subject_pass(problem.rows, *arguments)
    assert 0 < abs(alone / direct - 1) < 1e-9
