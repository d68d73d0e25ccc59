"""The kernels behind the penalty searches and the score tests, against dense algebra."""

import numpy as np
import pytest
from scipy.optimize import minimize

import vcfast as vc
from tests.core.problem import LAYOUTS, Problem, unpack
from tests.helpers import assert_close, fit
from vcfast._core import Detail, kernels
from vcfast._estimators.spline.projection import Projector
from vcfast._variance.score_test import ProjectionDesign


def chosen(subjects, method, formula="y ~ x1 + x2 + x3", seed=0, **options):
    data = vc.datasets.cohort(subjects, seed=seed).data
    data["z"] = np.random.default_rng(seed).normal(size=len(data))
    return fit(data, method, formula, **options)._fitted.search


@pytest.mark.parametrize("cv", ["subject", 4])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_an_expansion_has_the_exact_gradient(isa, cv, correlation):
    method = vc.SmoothingSpline(knots=3, cv=cv)
    problem = chosen(20, method, "y ~ x2", correlation=correlation).problem
    strengths, size = np.array([1e-3, 1e-5]), problem.design.size
    expansion = problem.cv_score(strengths, Detail.WITH_EXPANSION)
    adjoint, meat = expansion[1 : size + 1], expansion[size + 1 :].reshape(size, size)

    def exact_and_expanded(step):
        moved = strengths * np.exp(step)
        system = problem.system(moved)
        inverse = np.linalg.inv(problem.design.square(system.total.grams[0] + system.penalty))
        expanded = 2 * (np.sum(inverse * meat) - adjoint @ system.unknowns)
        return np.array([problem.cv_loss(moved), expanded])

    slopes = np.array([exact_and_expanded(h) - exact_and_expanded(-h) for h in 1e-4 * np.eye(2)])
    assert_close(slopes[:, 1], slopes[:, 0], 1e-6)


@pytest.mark.parametrize(
    ("subjects", "cv", "formula", "correlation"),
    [
        (25, "subject", "y ~ x1 + x2", "independence"),
        (110, "subject", "y ~ x1 + x2 + z", "independence"),
        (110, "subject", "y ~ x2 + smooth(z)", "exchangeable"),
        (110, 10, "y ~ x1 + x2 + x3 + z", "independence"),
    ],
)
def test_the_search_ends_at_a_minimum(isa, subjects, cv, formula, correlation):
    search = chosen(subjects, vc.SmoothingSpline(knots=6, cv=cv), formula, correlation=correlation)
    problem = search.problem

    def objective(logs):
        return problem.cohort.n_rows * np.log(problem.cv_loss(np.exp(logs)) / search.loss)

    bounds = list(zip(search._lower, search._upper, strict=True))
    start = search._logs(search.strengths)
    assert minimize(objective, start, bounds=bounds, options={"maxiter": 5}).fun > -0.01


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weights", ["subject", "observation"])
def test_a_scan_by_updates_chooses_as_one_by_passes(seed, weights, monkeypatch):
    arguments = 24, vc.SmoothingSpline(knots=5), "y ~ x1 + x2 + x3 + z + const(z:x2)", seed
    updated = chosen(*arguments, weights=weights)
    monkeypatch.setattr("vcfast._estimators.spline.penalty_search.held_rows", lambda *_: None)
    passed = chosen(*arguments, weights=weights)
    assert np.array_equal(updated.strengths, passed.strengths)
    assert len(updated.table()) < len(passed.table())


@pytest.mark.parametrize("knots", [4, 100])  # the second is solved by LAPACK
def test_the_marginal_likelihood_is_the_dense_one(isa, knots):
    search = chosen(60, vc.SmoothingSpline("reml", knots), "y ~ x2")
    penalties, count = search.penalties, search.n_contrasts
    found = kernels.maximize_marginal(penalties, np.full(2, np.inf), count, 1)
    matrix, roughness = (
        unpack(penalties.row_starts, entries) for entries in (penalties.matrix, penalties.roughness)
    )

    def deviance(logs):
        whole = matrix + np.exp(logs)[penalties.curve_of] * roughness
        loss = penalties.squares - penalties.rhs @ np.linalg.solve(whole, penalties.rhs)
        return count * np.log(loss) + np.linalg.slogdet(whole)[1] - (knots + 2) * logs.sum()

    logs = np.log(found.strengths)
    best = minimize(deviance, logs + 0.5, method="Nelder-Mead", options={"xatol": 1e-2})
    assert abs(deviance(logs) - best.fun) < 1e-3
    assert_close(logs, best.x, 3e-3)


@pytest.mark.parametrize("layout", ["one term", "own knots", "every degree", "many terms"])
def test_shares(isa, layout):
    problem, rng = Problem(LAYOUTS[layout], [1, 64, *range(2, 30)]), np.random.default_rng(1)
    design, size = problem.design, problem.design.size
    coefficients, directions = rng.normal(size=size), rng.normal(size=(size, 2, 9))
    absorption = np.cov(rng.normal(size=(size, 5)))
    found = kernels.find_shares(
        problem.rows, design, design.edges, coefficients, directions, absorption, 2
    )
    *covariates, y = problem.columns
    pairs = zip(covariates, design.bases, strict=True)
    matrix = np.hstack([x[:, None] * basis.matrix(problem.t) for x, basis in pairs])
    for subject in (0, 1, 9, 29):
        own = problem.ids == subject
        weighted = matrix[own].T * problem.weights[own]
        score, gram = weighted @ (y - matrix @ coefficients)[own], weighted @ matrix[own]
        for group, along in enumerate(directions.swapaxes(0, 1)):
            pulled = gram @ along
            expected = score @ along, along.T @ pulled, pulled.T @ absorption @ pulled
            for actual, wanted in zip(found, expected, strict=True):
                assert_close(actual[subject, group], wanted)


def penalised(layout, visits):
    """A problem, its dense design in the unknowns, and its equations with a ridge."""
    problem = Problem(layout, visits, split=[0, 2] if len(layout) > 2 and layout[0][0] == 3 else [])
    design, (grams, rhs, _) = problem.design, problem.equations()
    pairs = zip(problem.columns, design.bases, strict=False)
    matrix = np.hstack([x[:, None] * basis.matrix(problem.t) for x, basis in pairs])
    ridge = np.zeros(design.n_entries)
    ridge[design.row_starts[1:] - 1] = 0.05
    return problem, design.to_unknowns(matrix.T).T, (grams[0], rhs[0], ridge)


@pytest.mark.parametrize("layout", [LAYOUTS["many terms"], LAYOUTS["every degree"] * 2])
def test_the_score_of_a_small_study_with_many_terms(isa, layout):
    problem, matrix, equations = penalised(layout, [1, 48, *range(2, 27)])
    design, y, weighted = problem.design, problem.columns[-1], matrix.T * problem.weights
    whole = weighted @ matrix + 0.05 * np.eye(design.size)
    loss, gradient, adjoints, meat = 0, 0, 0, 0
    for own in problem.ids == np.unique(problem.ids)[:, None]:
        rest = whole - weighted[:, own] @ matrix[own]
        unknowns = np.linalg.solve(rest, weighted[:, ~own] @ y[~own])
        residuals = (y - matrix @ unknowns)[own]
        score = weighted[:, own] @ residuals
        adjoint = whole @ np.linalg.solve(rest, score)
        loss += problem.weights[own] @ residuals**2
        adjoints, meat = adjoints + adjoint, meat + np.outer(score, adjoint)
        gradient = gradient + 2 * np.linalg.solve(rest, score) * 0.05 * unknowns
    # The expansion always comes from the inverse, and the other two here by substitution.
    for detail, expected in {
        Detail.LOSS_ONLY: [loss],
        Detail.WITH_GRADIENT: np.r_[loss, gradient],
        Detail.WITH_EXPANSION: np.r_[loss, adjoints, meat.ravel()],
    }.items():
        alone, shared = (
            kernels.score_subjects(problem.rows, design, design.edges, *equations, detail, threads)
            for threads in (1, 2)
        )
        assert_close(alone, expected)
        assert np.array_equal(alone, shared)


@pytest.mark.parametrize("layout", ["one term", "own knots", "every degree", "many terms"])
def test_the_inverse_and_the_leverages_of_rows(isa, layout):
    problem, matrix, (gram, _, ridge) = penalised(LAYOUTS[layout], [300, *range(1, 9)])
    design = problem.design
    factor = kernels.factor(design.row_starts, (gram + ridge)[None], 0.0, 1)[0][0]
    inverse, within = kernels.invert(design, factor, 2)
    expected = np.linalg.inv(design.square(gram + ridge))
    assert_close(within, expected[design.row_of_entry, design.column_of_entry])
    assert_close(inverse, design.coefficients(design.coefficients(expected).T))
    leverages = problem.rows.weight.values * np.einsum("ij,ij->i", matrix @ expected, matrix)
    assert_close(kernels.row_leverages(problem.rows, design, design.edges, inverse, 2), leverages)


@pytest.mark.parametrize("correlation", ["independence", "ar1", "mixed"])
def test_terms_projected_in_one_pass_are_as_if_alone(correlation, monkeypatch):
    data = vc.datasets.cohort(40).data
    extra = {f"z{j}": np.random.default_rng(j).normal(size=len(data)) for j in range(8)}
    arguments = data.assign(**extra), vc.SmoothingSpline(0.01, 2), "y ~ " + " + ".join(extra)
    estimate = fit(*arguments, correlation=correlation)._fitted.estimate
    together = estimate.projections([3])
    monkeypatch.setattr("vcfast._estimators.spline.estimate.lone_peers", lambda *_: [])
    monkeypatch.setattr(kernels, "MOST_SHARED_ROWS", 0)
    alone = type(estimate)(estimate.system).projections([3])
    for actual, wanted in zip(
        (*together.design[2:5], *together[1:]), (*alone.design[2:5], *alone[1:]), strict=True
    ):
        assert_close(actual, wanted)


@pytest.mark.parametrize("correlation", ["independence", "ar1"])
def test_one_of_a_few_terms_is_projected_as_it_is_among_them(correlation):
    data = vc.datasets.cohort(40).data.eval("x1 = 1.0 * (id < 4)")
    estimate = fit(data, vc.SmoothingSpline(0.01, 2), correlation=correlation)._fitted.estimate
    count = len(estimate.edf)
    together, apart = estimate.projections([*range(count)]), estimate.projections([2])
    picked = together.combined(np.eye(count)[[2]])
    assert len(apart.design.dominant) >= 4
    for actual, wanted in zip(
        (*apart.design[2:], *apart[1:]), (*picked.design[2:], *picked[1:]), strict=True
    ):
        assert_close(actual, wanted)
    functionals = Projector(estimate.system, [2], [*range(count)]).functionals
    assert_close(apart.sandwich[0], estimate.covariance_of(functionals, "sandwich", full=True))


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_quadratic_forms(size):
    rng = np.random.default_rng(size)
    roots, values = rng.normal(size=(3, size + 1, size + 1)), rng.normal(size=(3, size + 1))
    roots[1, :, size // 2 :] = 0
    matrices = roots @ roots.swapaxes(1, 2)
    matrices[2] -= 1.5 * np.eye(size + 1)
    parts = [(1, size + 1), (0, 1)]
    for part, found in zip(parts, kernels.quadratic_forms(values, matrices, parts), strict=True):
        own = slice(*part)
        inverses = np.linalg.pinv(matrices[:, own, own], 1e-10, hermitian=True)
        expected = np.einsum("ri,rij,rj->r", values[:, own], inverses, values[:, own])
        assert_close(found, expected, 1e-8)


def design_of(roots, n_shapes):
    shares = roots @ roots.swapaxes(1, 2)
    absorbed = 0.4 * shares.sum(axis=0)
    return ProjectionDesign(n_shapes, len(shares), shares.sum(axis=0), absorbed, shares, shares[:0])


def test_the_efficient_basis_skips_what_is_determined():
    roots = np.random.default_rng(0).normal(size=(30, 8, 2))
    roots[:, 6] = roots[:, 1] - roots[:, 2]
    design = design_of(roots, 4)
    basis, shapes = kernels.efficient_basis(design, 1)
    assert shapes == [1, 1, 2, 3, 3]
    backward = [7, 3, 2, 5, 1]
    expected = np.zeros((5, 8))
    root = np.linalg.cholesky(design.variance[np.ix_(backward, backward)])
    expected[::-1, backward] = np.linalg.inv(root)
    assert_close(basis, expected)


@pytest.mark.parametrize("n_units", [30, 64, 70])
def test_null_moments(isa, n_units):
    design = design_of(np.random.default_rng(0).normal(size=(n_units, 12, 2)), 6)
    basis, parts = kernels.efficient_basis(design, 1)[0], [(1, 10), (0, 1)]
    for (first, end), found in zip(parts, kernels.null_moments(design, basis, parts), strict=True):
        own, df = basis[first:end] @ design.shares @ basis[first:end].T, end - first
        squares = (own @ own).sum(axis=0)
        scale = 1 - 0.4 + np.trace(squares) / df
        values, vectors = np.linalg.eigh(scale * np.eye(df) + 2 * squares)
        damped = own @ (vectors / np.sqrt(values) @ vectors.T)
        traces = np.einsum("sii->s", damped)
        assert_close(found, [scale, traces @ traces + 2 * np.einsum("sij,sji->", damped, damped)])


def test_a_band_times_a_block(isa):
    problem = Problem(LAYOUTS["shared knots"], [9] * 20, split=[0, 2])
    row_starts, gram = problem.design.row_starts, problem.equations()[0][0]
    vectors = np.random.default_rng(0).normal(size=(problem.design.size, 19))
    product = kernels.multiply_block(row_starts, gram, vectors)
    assert_close(product, unpack(row_starts, gram) @ vectors)


def test_an_error_in_a_score_stops_the_search():
    search = chosen(20, vc.SmoothingSpline("reml", 3), "y ~ x2")

    def interrupted(strengths, detail):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kernels.search_penalties(search.penalties, interrupted, np.ones(2), None, 200, 20, False, 1)
