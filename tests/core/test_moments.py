import numpy as np
import pytest

from tests import naive
from tests.core.problem import LAYOUTS, Problem, unpack
from tests.helpers import assert_close
from vcfast._core import Column, kernels
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign

VISITS = [1, 7, 300, 2, 256, 1, 19, 600, 3]


def naive_moments(problem, multipliers=1):
    design = problem.design
    weights = problem.weights * multipliers
    return naive.moments(problem.t, problem.columns, weights, design.edges, design.degree)


def accumulate(problem, threads=1, **sets):
    design = problem.design
    moments = kernels.accumulate(problem.rows, design.edges, design.degree, threads, **sets)
    return moments[..., : 2 * design.degree + 1]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_moments(isa, layout):
    problem = Problem(LAYOUTS[layout], VISITS)
    assert_close(accumulate(problem)[0], naive_moments(problem), 1e-13)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sums_of_the_columns(isa, layout):
    problem = Problem(LAYOUTS[layout], [*VISITS, 17_000])
    edges, columns = problem.design.edges, np.array(problem.columns)
    found = kernels.sum_columns(problem.rows, edges, 1)
    spans = np.searchsorted(edges[1:-1], problem.t, "right")
    within = (spans == np.arange(len(edges) - 1)[:, None]) * problem.weights
    expected = columns * problem.weights @ columns.T, within @ columns.T, within @ columns.T**2
    shared = kernels.sum_columns(problem.rows, edges, 2)
    for actual, wanted, on_threads in zip(found, expected, shared, strict=True):
        assert_close(actual, wanted, 1e-12)
        assert np.array_equal(actual, on_threads)


def test_moments_of_folds_and_of_resamples(isa):
    problem = Problem(LAYOUTS["own knots"], [9] * 5000)
    rng = np.random.default_rng(0)
    fold, counts = rng.integers(0, 3, 5000, np.int32), rng.integers(0, 4, (3, 5000), np.int32)
    by_fold = accumulate(problem, 2, n_sets=3, fold=fold)
    resampled = accumulate(problem, 2, n_sets=3, multiplicity=counts)
    for index in range(3):
        assert_close(by_fold[index], naive_moments(problem, fold[problem.ids] == index), 1e-12)
        assert_close(resampled[index], naive_moments(problem, counts[index, problem.ids]), 1e-12)


@pytest.mark.parametrize(("n_columns", "n_spans"), [(6, 3), (7, 70), (11, 3)])
def test_rows_that_wait_in_queues_join_their_own_fold(isa, n_columns, n_spans):
    problem, edges = Problem(LAYOUTS["one term"], [9] * 500), np.linspace(2, 5, n_spans + 1)
    values = np.random.default_rng(0).normal(size=(n_columns, len(problem.t)))
    rows, fold = problem.rows._replace(columns=tuple(map(Column, values))), np.arange(500) % 3
    found = kernels.accumulate(rows, edges, 2, 1, 3, fold.astype(np.int32))[..., :5]
    for index, own in enumerate(found):
        weights = problem.weights * (fold[problem.ids] == index)
        assert_close(own, naive.moments(problem.t, values, weights, edges, 2), 1e-13)


@pytest.mark.parametrize("degree", range(6))
@pytest.mark.parametrize("n_columns", range(1, 11))
def test_moments_of_any_number_of_columns(isa, n_columns, degree):
    problem, edges = Problem(LAYOUTS["one term"], VISITS), np.array([2, 2.1, 3, 4.5, 5])
    values = np.random.default_rng(0).normal(size=(n_columns, len(problem.t)))
    rows = problem.rows._replace(columns=tuple(map(Column, values)))
    found = kernels.accumulate(rows, edges, degree, 1)[0, ..., : 2 * degree + 1]
    assert_close(found, naive.moments(problem.t, values, problem.weights, edges, degree), 1e-13)


def test_clumped_edges_are_told_apart(isa):
    problem = Problem(LAYOUTS["one term"], VISITS)
    problem.t[:500] = 3 + np.arange(500) * 1e-9
    edges = np.r_[2, problem.t[:500:7], 5]
    expected = naive.moments(problem.t, problem.columns, problem.weights, edges, 1)
    assert_close(kernels.accumulate(problem.rows, edges, 1, 1)[0, ..., :3], expected, 1e-13)


@pytest.mark.parametrize(
    ("layout", "split"), [*((name, ()) for name in LAYOUTS), ("own knots", (0, 1, 2))]
)
def test_assembly_gives_the_normal_equations(isa, layout, split):
    problem = Problem(LAYOUTS[layout], VISITS, split=split)
    dense, design = problem.dense(), problem.design
    to_coefficients = design.coefficients(np.eye(design.size))
    grams, rhs, squares = problem.equations()
    gram = to_coefficients.T @ dense.gram @ to_coefficients
    assert_close(unpack(design.row_starts, grams[0]), gram, 1e-13)
    assert_close(rhs[0], design.to_unknowns(dense.U.T @ (dense.w * dense.y)), 1e-13)
    assert_close(squares[0], dense.w @ dense.y**2, 1e-13)


def test_a_finer_mesh_and_a_higher_degree_serve_the_same_design():
    problem = Problem(LAYOUTS["low degrees"], VISITS)
    edges = np.union1d(problem.design.edges, np.linspace(2, 5, 17))
    moments = kernels.accumulate(problem.rows, edges, 5, 1)
    finer = kernels.assemble(problem.design, edges, 5, moments, 1)
    for actual, expected in zip(finer, problem.equations(), strict=True):
        assert_close(actual, expected, 1e-13)


def test_equations_are_banded_with_constants_as_a_border():
    curve = Basis.over((0, 1), 3, np.linspace(0, 1, 52)[1:-1])
    widths = np.diff(SplineDesign([curve, Basis.over((0, 1), 0), curve]).row_starts)
    assert widths[:-1].sum() < 8 * 108
    assert widths[-1] == 109


def test_bad_layouts_are_refused():
    problem = Problem(LAYOUTS["one term"], VISITS)
    rows, edges = problem.rows, problem.design.edges
    moments = kernels.accumulate(rows, edges, 3, 1)
    bad_calls = [
        lambda: kernels.accumulate(rows._replace(time=Column(problem.t[:-1])), edges, 3, 1),
        lambda: kernels.accumulate(rows._replace(starts=rows.starts[::-1].copy()), edges, 3, 1),
        lambda: kernels.accumulate(rows, edges[::-1].copy(), 3, 1),
        lambda: kernels.accumulate(rows, edges, 3, 1, 2, fold=np.full(9, 2, np.int32)),
        lambda: kernels.assemble(problem.design, np.linspace(2, 5, len(edges)), 3, moments, 1),
        lambda: kernels.assemble(problem.design, edges, 2, moments, 1),
        lambda: kernels.gather([rows.time], np.array([len(problem.t)]), 1),
        lambda: kernels.group(np.array([0, 3]), 3),
    ]
    for call in bad_calls:
        with pytest.raises(ValueError, match="bad layout"):
            call()


@pytest.mark.parametrize("degree", [0, 3])
@pytest.mark.parametrize("n_spans", [1, 11, 70])
def test_even_edges_with_some_times_on_them(isa, n_spans, degree):
    problem, edges = Problem(LAYOUTS["shared knots"], VISITS), np.linspace(2, 5, n_spans + 1)
    problem.t[:] = np.random.default_rng(0).uniform(2, 5, len(problem.t))
    problem.t[: 2 * n_spans + 1] = np.r_[edges, np.nextafter(edges[1:], 0)]
    expected = naive.moments(problem.t, problem.columns, problem.weights, edges, degree)
    found = kernels.accumulate(problem.rows, edges, degree, 1)[0, ..., : 2 * degree + 1]
    assert_close(found, expected, 1e-13)
