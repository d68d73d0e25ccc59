import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import vcfast as vc
from tests import naive
from tests.helpers import METHODS, TIMES, assert_close, assert_same_fit, fit
from vcfast._core import Column, Detail, kernels
from vcfast._estimators.spline import system
from vcfast._estimators.spline.basis import Basis

SCHEDULE = np.linspace(0, 1, 60)
STRUCTURES = {
    "exchangeable": (vc.Exchangeable(0.4), lambda d: 0.4 + 0.6 * np.eye(len(d))),
    "negative": (vc.Exchangeable(-0.002), lambda d: -0.002 + 1.002 * np.eye(len(d))),
    "ar1": (vc.AR1(0.001), lambda d: 0.001**d),
    "serial": (
        vc.Serial(noise=1, intercept=2, serial=5, decay=3),
        lambda d: (np.eye(len(d)) + 2 + 5 * np.exp(-3 * d)) / 8,
    ),
    "unstructured": (
        vc.Unstructured(np.eye(60) / 2 + np.cos(3 * (SCHEDULE - SCHEDULE[:, None])) / 2, SCHEDULE),
        lambda d: np.eye(len(d)) / 2 + np.cos(3 * d) / 2,
    ),
}


def lags(t):
    return abs(np.subtract.outer(*[np.asarray(t)] * 2))


def uneven_cohort(on_schedule):
    """Subjects small enough for the update in their rows, and too large for it or for a tile."""
    rng = np.random.default_rng(0)
    visits = [1, 2, 50, 60 if on_schedule else 300, *rng.integers(3, 12, 25)]
    times = [
        rng.choice(SCHEDULE, n, replace=False) if on_schedule else rng.random(n) for n in visits
    ]
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(len(visits)), visits), "t": np.concatenate(times)}
    )
    data[["x1", "x2", "x3", "y"]] = rng.normal(size=(len(data), 4))
    return data.assign(w=rng.uniform(0.5, 2, len(data)))


def random_curves():
    """Five functions, whose knots end short of the times."""
    functions = np.random.default_rng(0).normal(size=(6, 5))
    model = vc.Mixed(covariance=np.eye(5), noise=2, knots=[0.1, 0.3, 0.6, 0.8], functions=functions)
    basis = Basis.over((0.1, 0.8), 3, [0.3, 0.6])

    def matrix(t):
        factors = basis.combine(np.asarray(t), functions)
        return (factors @ factors.T + 2 * np.eye(len(t))) / (2 + np.square(functions).sum() / 6)

    return model, matrix


def working_covariance(name, data):
    """The option, and the matrix that it stands for at some times."""
    if name in STRUCTURES:
        return STRUCTURES[name][0], lambda t: STRUCTURES[name][1](lags(t))
    if name == "mixed":
        return random_curves()
    curved = data.assign(y=data["y"] + 3 * np.sin(data["id"] + 4 * data["t"]))
    source = fit(curved)
    surface, mean = source.covariance(3), np.mean(source.residuals**2)

    def matrix(t):
        factors = surface.components(t).to_numpy() * np.sqrt(surface.eigenvalues.clip(0) / mean)
        variances = np.maximum(surface.variance(t).to_numpy() / mean, 0.1)
        factors *= np.sqrt(np.minimum((variances - 0.05) / (factors**2).sum(axis=1), 1))[:, None]
        return np.where(np.eye(len(t)), variances, factors @ factors.T)

    return surface, matrix


class DenseGls:
    def __init__(self, data, covariance, penalty):
        self.plain = plain = naive.cohort_fit(
            data, weights=data["w"], penalties=[penalty] * 3 + [0]
        )
        roots = np.sqrt(plain.w)
        inverses = [
            np.linalg.inv(covariance(data["t"][rows].to_numpy())) for rows in plain.subjects
        ]
        self.weighted = plain.U.T @ (roots[:, None] * block_diag(*inverses) * roots)
        self.inverse = np.linalg.inv(self.weighted @ plain.U + plain.S)

    def solve(self, counts):
        weighted = self.weighted * counts[self.plain.ids]
        return np.linalg.solve(weighted @ self.plain.U + self.plain.S, weighted @ self.plain.y)

    def cv_score(self, fold_of):
        plain = self.plain
        gammas = np.array([self.solve(fold_of != fold) for fold in fold_of])
        return np.average(
            (plain.y - (plain.U * gammas[plain.ids]).sum(axis=1)) ** 2, weights=plain.w
        )


@pytest.mark.parametrize("penalty", [0, 0.01])
@pytest.mark.parametrize("name", [*STRUCTURES, "surface", "mixed"])
def test_everything_agrees_with_dense_generalised_least_squares(isa, name, penalty):
    data = uneven_cohort(name == "unstructured")
    correlation, matrix = working_covariance(name, data)
    method = vc.SmoothingSpline(penalty, 2) if penalty else vc.RegressionSpline(2)
    result = fit(data, method, correlation=correlation, sample_weight="w")
    dense, n = DenseGls(data, matrix, penalty), result.n_subjects
    plain, gamma = dense.plain, dense.solve(np.ones(n))
    rows, residuals = plain.functionals(TIMES)[:3], plain.y - plain.U @ gamma
    assert_close(result.coef(TIMES), (rows @ gamma).T)
    assert_close(result.residuals, residuals)

    generator, order = np.random.default_rng(0), result._cohort.batch.canonical_order
    draws = [np.bincount(order[generator.integers(n, size=n)], minlength=n) for _ in range(5)]
    replicates = np.array([dense.solve(counts) for counts in draws])
    for kind, moves in {
        "sandwich": [dense.inverse @ dense.weighted[:, r] @ residuals[r] for r in plain.subjects],
        "jackknife": [gamma - dense.solve(counts) for counts in 1 - np.eye(n)],
        vc.Bootstrap(5): (replicates - replicates.mean(axis=0)) / 2,
    }.items():
        assert_close(result.se(TIMES, kind), np.linalg.norm(rows @ np.transpose(moves), axis=2).T)
    assert_close(result.cv_score(), dense.cv_score(np.arange(n)))
    assert_close(result.cv_score(4), dense.cv_score(result._cohort.folds(4)))
    hat = np.diag(plain.U @ dense.inverse @ dense.weighted)
    assert_close(result.influence()["leverage"], np.bincount(plain.ids, hat))


@pytest.mark.parametrize("cv", ["subject", 4])
@pytest.mark.parametrize("most_dense", [1200, 0])
@pytest.mark.parametrize("name", ["exchangeable", "serial", "unstructured"])
def test_the_gradient_matches_finite_differences(monkeypatch, name, most_dense, cv):
    monkeypatch.setattr(system, "MOST_DENSE", most_dense)
    method = vc.SmoothingSpline(knots=2, cv=cv)
    result = fit(uneven_cohort(name == "unstructured"), method, correlation=STRUCTURES[name][0])
    problem, strengths = result._fitted.search.problem, np.array([1e-3, 1e-5, 1e-4])

    def loss(step):
        return problem.cv_loss(strengths * np.exp(step))

    differences = [(loss(step) - loss(-step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    gradient = problem.design.sum_by_term(problem.cv_score(strengths, Detail.WITH_GRADIENT)[1:])
    assert_close(gradient[problem.curves], differences, 1e-6)


@pytest.mark.parametrize("decay", [0.0, 2.5])
def test_sums_over_pairs(decay):
    data = (
        vc.datasets.cohort(2000).data.sort_values(["id", "t"]).assign(w=lambda d: 1 + d["x2"] ** 2)
    )
    pairs = data.merge(data, on="id").query("t_x > t_y")
    d, z, w = pairs["t_x"] - pairs["t_y"], pairs["y_x"] * pairs["y_y"], pairs["w_x"] * pairs["w_y"]
    c, starts = np.exp(-decay * d), np.r_[0, np.cumsum(np.bincount(data["id"]))]
    sums = kernels.sum_pairs(starts, *(Column(data[k].to_numpy()) for k in "twy"), decay, 2)
    assert_close([sums.zc, sums.c, sums.cc], [w @ (z * c), w @ c, w @ c**2], 1e-12)
    if decay:
        assert_close([sums.dzc, sums.dcc], [w @ (d * z * c), w @ (d * c**2)], 1e-12)


def serial_cohort(subjects, noise=0.3, intercept=0.2, serial=0.5, decay=6.0):
    data, rng = vc.datasets.cohort(subjects, (8, 8)).data, np.random.default_rng(1)
    t = data["t"].to_numpy().reshape(-1, 8)
    covariance = (
        noise * np.eye(8) + intercept + serial * np.exp(-decay * abs(t[:, None] - t[..., None]))
    )
    errors = np.linalg.cholesky(covariance) @ rng.normal(size=(subjects, 8, 1))
    return data.assign(y=3 * errors.ravel() + data["x2"] * data["t"])


def test_the_serial_estimate_maximises_the_normal_likelihood():
    data = serial_cohort(3000)
    result = fit(data, correlation="serial")
    t, r = (column.to_numpy().reshape(-1, 8, 1) for column in (data["t"], result.residuals))

    def deviance(p):
        covariance = p[0] * np.eye(8) + p[1] + p[2] * np.exp(-p[3] * abs(t - t.mT))
        return np.linalg.slogdet(covariance)[1].sum() + (r * np.linalg.solve(covariance, r)).sum()

    found = np.array(list(vars(result.correlation).values()))
    moves = 1 + 1e-3 * np.vstack([np.eye(4), -np.eye(4)])
    assert deviance(found) < min(deviance(found * move) for move in moves)
    assert_close(found, [2.7, 1.8, 4.5, 6.0], 0.1)


def test_the_variogram_averages_all_pairs(data):
    result = fit(data)
    pairs = data.assign(r=result.residuals).pipe(lambda d: d.merge(d, on="id")).query("t_x > t_y")
    d = pairs["t_x"] - pairs["t_y"]
    table = result.variogram(8)
    expected = ((pairs["r_x"] - pairs["r_y"]) ** 2 / 2).groupby(np.minimum(d * 8 // d.max(), 7))
    assert_close(table["semivariance"], expected.mean() / np.mean(result.residuals**2))
    assert table["pairs"].tolist() == expected.size().tolist()


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "serial", "unstructured"])
@pytest.mark.parametrize("name", ["regression-cv", "smoothing-folds"])
def test_estimates_are_invariant_and_can_be_passed_back(name, structure):
    data = serial_cohort(150)
    data = data.assign(t=(data["t"] * 6).round() / 6).drop_duplicates(["id", "t"])
    result = fit(data, METHODS[name], correlation=structure)
    assert_same_fit(fit(data, result.method, correlation=result.correlation), result)
    moved = data.assign(id=-data["id"], t=data["t"] * 365, y=data["y"] / 50).sample(
        frac=1, random_state=0
    )
    other = fit(moved, METHODS[name], correlation=structure)
    assert_close(other.band(TIMES * 365)["upper"] * 50, result.band(TIMES)["upper"], 1e-6)
    assert structure in result.summary()


@pytest.mark.parametrize("unit", [1e-6, 3e17])
def test_ar1_in_any_unit_of_time(unit):
    data = serial_cohort(100)
    rescaled = fit(data.assign(t=data["t"] * unit), correlation="ar1")
    assert_close(rescaled.coef(), fit(data, correlation="ar1").coef(), 1e-7)


def test_a_weight_of_two_is_a_second_copy_of_the_subject(data):
    doubled = pd.concat([data, data[data["id"] < 20].assign(id=lambda d: d["id"] + 100)])
    weighted = fit(data, correlation="exchangeable", sample_weight=1 + (data["id"] < 20))
    assert_close(weighted.coef(), fit(doubled, correlation="exchangeable").coef(), 1e-7)


def test_the_right_correlation_narrows_the_errors():
    data = serial_cohort(500, noise=0.05, serial=0.75)
    errors = [
        fit(data, correlation=c).se()["x2"].mean()
        for c in ("independence", "exchangeable", "serial")
    ]
    assert errors[0] > errors[1] > 1.5 * errors[2]


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "serial"])
def test_a_subject_with_100_000_rows(correlation):
    data = vc.datasets.cohort(10_100).data
    data["id"] = np.minimum(data["id"], 100)
    data["y"] = (
        data["x2"] + np.sin(40 * data["t"]) + np.random.default_rng(0).normal(size=len(data))
    )
    fixed = {"exchangeable": vc.Exchangeable(0.2), "ar1": vc.AR1(1e-9)}.get(
        correlation, correlation
    )
    result = fit(data, vc.RegressionSpline(0), "y ~ x2", correlation=fixed)
    assert result.influence()["rows"].max() > 99_000
    assert np.isfinite(result.se()).all(axis=None)


def test_tied_times(data):
    data["t"] = data["t"].round(1)
    for correlation in ("exchangeable", "serial"):
        assert np.isfinite(fit(data, correlation=correlation).se()).all(axis=None)
    for correlation in (
        "ar1",
        "unstructured",
        vc.AR1(0.5),
        vc.Serial(noise=0, intercept=1, serial=1, decay=1),
    ):
        with pytest.raises(vc.CorrelationError, match=r"Subject '0' has two rows at t .*'serial'"):
            fit(data, correlation=correlation)
    data["t"] += 1e-15 * np.arange(len(data))
    with pytest.raises(vc.CorrelationError, match=r"too close.*'serial'"):
        fit(data, correlation=vc.AR1(0.5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vc.Exchangeable(1), "alpha"),
        (lambda: vc.Exchangeable(-0.5), "not positive definite for a subject with 15 rows"),
        (lambda: vc.AR1(-0.1), "rho"),
        (lambda: vc.Serial(noise=1, intercept=-1, serial=1, decay=1), "intercept"),
        (lambda: vc.Unstructured([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: vc.Unstructured([[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: "unstructured", "common schedule"),
        (lambda: "AR1", "Did you mean 'ar1'"),
    ],
)
def test_bad_correlations(data, make, message):
    with pytest.raises(vc.InputError, match=message):
        fit(data, correlation=make())


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"correlation": vc.AR1(0.5)}])
def test_a_local_method_refuses_and_names_another(data, options):
    with pytest.raises(vc.InputError, match=rf"not support {next(iter(options))}.*SmoothingSpline"):
        fit(data, vc.LocalPolynomial(), **options)
