from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from tests.core.problem import LAYOUTS, Problem, unpack
from tests.helpers import assert_close
from vcfast._core import Column, Deletion, kernels

VISITS = [*range(1, 36), 300, *[1] * 70, 256, 257, 9]
# Each way to leave a subject out: with a dense inverse or not, and the limit on its rows.
PATHS = {"rows": (True, 256), "mixed": (True, 12), "banded": (False, 40), "unknowns": (True, 0)}


def run(problem, coefficients, deletion, threads=1):
    design, n_subjects = problem.design, len(problem.rows.starts) - 1
    shapes = {
        "residuals": len(problem.t),
        "scores": (n_subjects, design.size),
        "meat": (design.size, design.size),
    }
    if deletion:
        shapes |= {"adjoints": shapes["scores"], "leverages": n_subjects, "distances": n_subjects}
    found = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
    found["loss"], found["n_essential"] = kernels.subject_pass(
        problem.rows, design, design.edges, coefficients, deletion, threads,
        **{f"{name}_out": array for name, array in found.items()},
    )  # fmt: skip
    return found


def deletion_for(problem, dense, path):
    with_inverse, row_limit = PATHS[path]
    grams, row_starts = problem.equations()[0], problem.design.row_starts
    factor = kernels.factor(row_starts, grams, 0.0, 1)[0][0]
    within = kernels.invert_within(row_starts, factor)
    return Deletion(
        grams[0], factor, within, dense.inverse if with_inverse else None, row_limit, 1e-8
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_residuals_scores_and_meat(isa, layout):
    problem = Problem(LAYOUTS[layout], VISITS)
    dense = problem.dense()
    found, scores = run(problem, dense.gamma, None), dense.scores(dense.residuals)
    assert_close(found["residuals"], dense.residuals, 1e-13)
    assert_close(found["scores"], scores, 1e-13)
    assert_close(found["meat"], scores.T @ scores, 1e-13)
    assert_close(found["loss"], dense.w @ dense.residuals**2, 1e-13)


@pytest.mark.parametrize("knots", [15, 16])
def test_residuals_on_either_side_of_the_most_spans_that_are_looked_up(isa, knots):
    problem = Problem([(3, knots), (2, knots), (0, 0)], VISITS)
    dense = problem.dense()
    assert_close(run(problem, dense.gamma, None)["residuals"], dense.residuals, 1e-12)


@pytest.fixture(scope="module", params=[*LAYOUTS, "split"])
def refitted(request):
    split = request.param == "split"
    problem = Problem(
        LAYOUTS["own knots" if split else request.param], VISITS, split=(1, 2) * split
    )
    dense = problem.dense()
    residuals, changes = dense.deleted_residuals(), dense.changes()
    scores = dense.scores(residuals)
    own_grams = [dense.U[r].T @ (dense.w[r, None] * dense.U[r]) for r in dense.subjects]
    expected = {
        "residuals": residuals,
        "scores": scores,
        "meat": scores.T @ scores,
        "adjoints": np.linalg.solve(dense.gram - own_grams, scores[..., None])[..., 0] @ dense.gram,
        "leverages": dense.leverages(),
        "distances": np.einsum("ip,pq,iq->i", changes, dense.gram, changes),
        "loss": dense.w @ residuals**2,
        "n_essential": 0,
    }
    return problem, dense, expected


@pytest.mark.parametrize("path", PATHS)
def test_the_rank_update_equals_refitting(isa, refitted, path):
    problem, dense, expected = refitted
    found = run(problem, dense.gamma, deletion_for(problem, dense, path))
    for name, values in expected.items():
        assert_close(found[name], values, 1e-9)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("sizes", [[1.0, 2.0, -1.0], [1.0, 1e-3, 1e-6]])
def test_a_subject_that_alone_identifies_a_term_is_flagged(isa, path, sizes):
    problem = Problem([(3, 1), (0, 0)], [3] * 40)
    problem.columns[1] = 0
    problem.columns[1, 21:24] = sizes
    problem.rows.columns[1].values[:] = problem.columns[1] * 4 + 1
    dense = problem.dense()
    found = run(problem, dense.gamma, deletion_for(problem, dense, path))
    assert found["n_essential"] == 1
    assert np.flatnonzero(np.isnan(found["distances"])).tolist() == [7]


@pytest.mark.parametrize("layout", ["own knots", "low degrees", "every degree"])
def test_subjects_of_one_row(isa, layout):
    problem = Problem(LAYOUTS[layout], [1] * 150)
    dense = problem.dense()
    found = run(problem, dense.gamma, deletion_for(problem, dense, "rows"))
    assert_close(found["leverages"], dense.leverages())
    assert_close(found["residuals"], dense.deleted_residuals())


def test_chunks_add_up_to_the_whole(isa):
    problem = Problem(LAYOUTS["two terms"], [7] * 6000)
    dense = problem.dense()
    found = run(problem, dense.gamma, deletion_for(problem, dense, "rows"), threads=3)
    assert_close(found["scores"], dense.scores(found["residuals"]), 1e-12)
    assert_close(found["meat"], found["scores"].T @ found["scores"], 1e-12)
    last = dense.subjects[-1]
    assert_close(found["residuals"][last], (dense.y - dense.U @ dense.without(last))[last])


@pytest.mark.parametrize("outlier", [1, 300])
@pytest.mark.parametrize("layout", ["two terms", "own knots", "quartic"])
def test_the_series_for_many_subjects_equals_refitting(isa, layout, outlier):
    problem = Problem(LAYOUTS[layout], [3, 20, 11] * 1000)
    problem.columns[1, 23:34] *= outlier  # too much leverage for the series
    problem.rows.columns[1].values[:] = problem.columns[1] * 4 + 1
    dense, design = problem.dense(), problem.design
    deletion = deletion_for(problem, dense, "rows")
    direct = run(problem, dense.gamma, deletion)
    found = {name: np.empty_like(direct[name]) for name in ("residuals", "meat", "distances")}
    outputs = {f"{name}_out": array for name, array in found.items()}
    kernels.subject_pass(problem.rows, design, design.edges, dense.gamma, deletion, 2, **outputs)
    assert not np.array_equal(found["residuals"], direct["residuals"])
    for rows in (dense.subjects[2], dense.subjects[-2]):
        assert_close(
            found["residuals"][rows], (dense.y - dense.U @ dense.without(rows))[rows], 1e-8
        )
    assert_close(found["residuals"], direct["residuals"], 1e-8)
    assert_close(found["meat"], direct["meat"], 1e-9)
    assert_close(found["distances"], direct["distances"], 1e-6)


@pytest.mark.parametrize(("weights", "response"), [(1, 1), (1e50, 1e-40), (1e-50, 1e40), (1, 0)])
def test_terms_in_single_precision_keep_the_tolerance_in_any_units(isa, weights, response):
    problem = Problem([(3, 1), (3, 0)], [14, 20] * 8000)
    *covariates, y = problem.rows.columns
    rows = problem.rows = problem.rows._replace(
        weight=problem.rows.weight._replace(scale=weights),
        columns=(*covariates, y._replace(scale=response)),
    )
    design, (grams, rhs, _) = problem.design, problem.equations()
    inverse = np.linalg.inv(unpack(design.row_starts, grams[0]))
    gamma = design.coefficients(inverse @ rhs[0])
    by_coefficient = SimpleNamespace(inverse=design.coefficients(design.coefficients(inverse).T))
    deletion = deletion_for(problem, by_coefficient, "rows")
    direct, series = np.empty((2, len(problem.t)))
    run_pass = partial(kernels.subject_pass, rows, design, design.edges, gamma, deletion, 2)
    run_pass(residuals_out=direct, leverages_out=np.empty(16_000))
    run_pass(residuals_out=series)
    assert np.linalg.norm(series - direct) <= 1e-9 * np.linalg.norm(direct)
    assert np.array_equal(series, direct) == (response == 0)


@pytest.mark.parametrize("deleted", [False, True])
@pytest.mark.parametrize("layout", ["one term", "own knots", "every degree"])
def test_many_responses_at_once(isa, layout, deleted):
    problem, rng = Problem(LAYOUTS[layout], [*range(1, 25), 256]), np.random.default_rng(1)
    responses, design, fits = rng.normal(size=(11, len(problem.t))), problem.design, []
    for response in responses:
        problem.columns = np.vstack([problem.columns[:-1], response])
        fits.append(problem.dense())
    residuals = [fit.deleted_residuals() if deleted else fit.residuals.copy() for fit in fits]
    directions, changes = rng.normal(size=(design.size, 3)), np.empty((11, 3, 25))
    products, pairs = np.zeros((2, 4, 11)), np.array([0, 1, 2, 4])
    along = {"directions": directions, "changes_out": changes, "products_out": products}
    losses, n_essential = kernels.response_pass(
        problem.rows,
        design,
        design.edges,
        deletion_for(problem, fits[0], "rows") if deleted else None,
        list(map(Column, responses)),
        2,
        coefficients=np.column_stack([fit.gamma for fit in fits]),
        pairs=pairs,
        **(along if deleted else {}),
    )
    assert n_essential == 0
    assert_close(losses, np.square(residuals) @ problem.weights)
    if deleted:
        both = [fit.residuals for fit in fits], residuals
        expected = np.array([[(fits[0].scores(own) @ directions).T for own in r] for r in both])
        assert_close(changes, expected[1])
        paired = expected[:, :, [0, 1, 2, 2]] * expected[:, :, [0, 1, 1, 2]]
        assert_close(products, paired.sum(axis=-1).swapaxes(1, 2))
