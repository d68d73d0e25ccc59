"""The statistic against dense algebra on the rows, and its size and power."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import vcfast as vc
from tests.scan.cases import FIXED, PVALUES, genotypes, scan
from vcfast._estimators.shapes import Shapes
from vcfast._scan import combination, tails, variance
from vcfast._scan.null_model import NullModel
from vcfast._scan.subjects import SubjectScores, shapes_at

CORRELATIONS = {
    "independence": ("independence", lambda t: len(t) * np.eye(len(t))),
    "exchangeable": (vc.Exchangeable(0.4), lambda t: 0.4 + 0.6 * np.eye(len(t))),
    "ar1": (vc.AR1(0.2), lambda t: 0.2 ** np.abs(t - t[:, None])),
}


def with_response(data, family):
    rng = np.random.default_rng(2)
    responses = {
        "gaussian": 50 * data["y"],
        "binomial": data["y"] > 0.5,
        "poisson": rng.poisson(np.exp(data["y"] / 4)),
    }
    return data.assign(y=responses[family], home=data["id"] // 3 * (data["id"] % 7 > 0))


def dense_parts(data, fit, family, covariance):
    """Each subject's scores, its information on a shift, and its mean covariates."""
    shapes = np.transpose(shapes_at(Shapes.of(fit._cohort), data["t"].to_numpy()))
    residuals = fit.residuals.to_numpy()
    means = data["y"].to_numpy(float) - residuals
    spread = np.sqrt({"gaussian": 1 + 0 * means, "binomial": means - means**2}.get(family, means))
    covariates, parts = data.assign(one=1)[["one", "x1", "x2"]].to_numpy(), []
    for rows in data.groupby("id").indices.values():
        inverse = np.linalg.inv(covariance(data["t"].to_numpy()[rows]))
        weights = spread[rows, None] * inverse * spread[rows]
        scores = shapes[rows].T @ weights @ (residuals[rows] / spread[rows] ** 2)
        ones = weights.sum(axis=1)
        parts.append((scores, ones @ shapes[rows], ones @ covariates[rows] / ones.sum()))
    return map(np.array, zip(*parts, strict=True))


@pytest.mark.parametrize(
    ("family", "correlation", "clustered"),
    [
        ("gaussian", "independence", True),
        ("gaussian", "ar1", False),
        ("binomial", "exchangeable", True),
        ("poisson", "independence", False),
    ],
)
def test_the_score_and_its_variance_are_the_dense_ones(family, correlation, clustered, monkeypatch):
    data = with_response(vc.datasets.cohort(90, seed=3).data, family)
    structure, covariance = CORRELATIONS[correlation]
    markers = genotypes(90, 5).astype(float).mask(np.eye(90, 5) > 0)
    seen = []

    def sandwich(moments, sums, directions, n_subjects, df):
        rows, columns = np.triu_indices(6)
        matrices = np.zeros((5, 6, 6))
        matrices[:, rows, columns] = matrices[:, columns, rows] = sums.sandwich
        seen.append((sums.scores, matrices + sums.pair_scores))
        along = np.einsum("mi,mij,mj->m", directions, seen[-1][1], directions)
        return variance.Variances(along, np.full(5, 1e9))

    monkeypatch.setattr("vcfast._scan.statistics.relative_variance", sandwich)
    cluster = "home" if clustered else None
    found = scan(data, markers, family=family, correlation=structure, cluster=cluster)

    scores, information, x = dense_parts(data, found.null_fit, family, covariance)
    weights = information[:, :1]
    hat = x @ np.linalg.solve(x.T @ (weights * x), (weights * x).T)
    adjusted = (np.eye(90) - hat) @ markers.fillna(markers.mean()).to_numpy()
    units = data.groupby("id")[cluster or "id"].first().to_numpy()
    for g, own, meat, row in zip(adjusted.T, *seen[0], found.tests().itertuples(), strict=True):
        total, shift = g @ scores, g**2 @ weights[:, 0]
        terms = pd.DataFrame(g[:, None] * (scores - hat.T @ scores)).groupby(units).sum().to_numpy()
        dense = terms.T @ terms * 90 / 87
        assert own @ np.linalg.solve(meat, own) == pytest.approx(
            total @ np.linalg.solve(dense, total), rel=1e-5
        )
        assert row.shift == pytest.approx(total[0] / shift, rel=1e-5)
        assert row.shift_se == pytest.approx(dense[0, 0] ** 0.5 / shift, rel=1e-5)


def test_a_common_marker_in_a_large_study_gets_the_full_fits_answer():
    data, markers = vc.datasets.cohort(3000, visits=(2, 4)).data, genotypes(3000, 3)
    data["y"] += 0.1 * markers["m0"].to_numpy()[data["id"]]
    found = scan(data, markers, correlation="exchangeable")
    for name, row in found.tests().set_index("marker").iterrows():
        wide = data.assign(g=markers[name].to_numpy()[data["id"]])
        options = {"subject": "id", "time": "t", "method": FIXED, "correlation": "exchangeable"}
        full = vc.fit("y ~ x1 + x2 + const(g)", wide, **options).constants("sandwich").loc["g"]
        assert row["shift"] == pytest.approx(full["estimate"], abs=0.05 * full["se"])
        assert row["shift_se"] == pytest.approx(full["se"], rel=0.03)
        assert np.log(row["pvalue_level"]) == pytest.approx(np.log(full["pvalue"]), 0.1, 0.05)


def test_the_saddlepoint_follows_the_exact_tail_of_a_count_of_events():
    events = 1.0 * (np.arange(5000) < 100)
    scores, counts = ((events - 0.02) / events.std())[None], np.array([8, 10, 14])
    points = (counts - 2)[:, None] / events.std() / 10
    values, sizes = np.full((3, 1), 0.1), np.full((3, 1), 100)
    # A continuous tail should pass through the middle of each step, on one scale or the other.
    ends = stats.binom.sf([counts, counts - 1], 100, 0.02)
    found = tails.saddlepoint_pvalues(scores, points, values, sizes) / 2
    assert ((stats.gmean(ends) < found) & (found < ends.mean(axis=0))).all()
    assert (stats.norm.sf(points[:, 0]) < found / 10).all()


def test_the_saddlepoint_is_that_of_a_general_optimiser():
    rng = np.random.default_rng(0)
    scores = rng.exponential(size=(3, 400))
    scores -= scores.mean(axis=1, keepdims=True)
    values, counts, point = np.array([0.2, -0.05]), np.array([20.0, 80.0]), np.array([5.0, -2, 1])

    def loss(tilt):
        logs = [np.log(np.exp(value * tilt @ scores).mean()) for value in values]
        return counts @ logs + tails.NORMAL_PART * tilt @ tilt / 2 - tilt @ point

    best = optimize.minimize(loss, np.zeros(3))
    moments = np.vstack([np.ones(400), scores, tails.upper_products(scores.T).T]).T / 400
    tilts, ratios, _ = tails._saddlepoints(scores, moments, point[None], values[None], counts[None])
    np.testing.assert_allclose(tilts[0], best.x, atol=0.01)
    assert ratios[0] == pytest.approx(-2 * best.fun, abs=1e-4)


def test_two_values_keep_a_markers_sums_of_powers():
    marker = np.random.default_rng(0).lognormal(size=500) - 1.6
    marker /= np.linalg.norm(marker)
    powers = np.array([[np.sum(marker**power)] for power in (3, 4, 5)])
    values, counts = tails.marker_values(powers)
    np.testing.assert_allclose(
        [(counts * values**p).sum() for p in range(2, 6)], [1, *powers[:, 0]]
    )


@pytest.mark.parametrize(
    ("weights", "df"), [((0.55, 0.2, 0.25), 6), ((0.55, 0.2, 0.25), 2), ((0.5, 0.5), 5)]
)
def test_the_combined_pvalue_is_uniform(weights, df):
    squares = np.random.default_rng(0).normal(size=(df, 100_000)) ** 2
    pvalues = [*stats.chi2.sf(squares[: len(weights) - 1], 1), stats.chi2.sf(squares.sum(0), df)]
    found = combination.combined(pvalues, weights, df)
    for level in (0.9, 0.5, 0.05, 0.002):
        assert abs((found < level).mean() - level) < 4 * (level * (1 - level) / 1e5) ** 0.5


def assert_uniform(table, levels=(0.05, 0.002)):
    for level in levels:
        counts, expected = (table < level).sum(), level * len(table)
        assert (counts < 1.15 * expected + 3.5 * expected**0.5).all()
    # With so few carriers the tests are conservative, but they must not stop rejecting.
    assert ((table < 0.05).mean() > 0.025).all()


def test_rare_markers_and_rare_events_keep_the_size():
    data, rng = vc.datasets.cohort(600).data, np.random.default_rng(1)
    data["y"] = rng.random(len(data)) < 0.01 * np.exp(rng.normal(size=600))[data["id"]]
    found = scan(data, genotypes(600, 8000, 0.02), family="binomial")
    assert_uniform(found.tests()[PVALUES])


def test_families_need_their_clusters():
    data, rng = vc.datasets.cohort(600, visits=(3, 6)).data, np.random.default_rng(1)
    data["home"] = data["id"] // 4
    data["y"] += 2 * rng.normal(size=150)[data["home"]]
    inherited = rng.binomial(1, 0.1, (150, 3000)).repeat(4, axis=0)
    markers = genotypes(600, 3000, 0.05) + inherited
    assert scan(data, markers).inflation["pvalue_level"] > 1.8
    assert_uniform(scan(data, markers, cluster="home").tests()[PVALUES])


def test_carriers_who_vary_more_do_not_pass_for_an_effect():
    rng = np.random.default_rng(0)
    data = vc.datasets.cohort(1500, visits=(2, 4)).data
    is_noisy = np.arange(1500) < 300
    data["y"] = rng.normal(size=len(data)) * np.where(is_noisy, 3, 1)[data["id"]]
    markers = genotypes(1500, 2000, np.where(is_noisy, 0.4, 0.02)[:, None])
    markers *= rng.choice([-1, 1], markers.shape)  # or they would all share one group's mean
    assert_uniform(scan(data, markers).tests()[PVALUES])


def test_the_pooled_variance_serves_where_carriers_have_no_events():
    events = 1.0 * (np.arange(4000) < 20)
    scores = SubjectScores(events[:, None], np.ones((4000, 1, 1)), np.ones((4000, 1)))
    model, zero = NullModel(scores, np.arange(4000)), np.zeros(1)
    own = model.scores[-1, 0]
    sums = variance.Standardized(
        np.array([[10 * own]]), np.array([[own**2]]), np.ones((1, 1)), np.zeros((1, 0)),
        np.array([[0.1], [0.01], [0.001]]), zero, zero, np.zeros((1, 1, 1)),
    )  # fmt: skip
    found = variance.relative_variance(model.moments, sums, np.ones((1, 1)), 4000, 1)
    assert own**2 < 0.01
    assert found.values == pytest.approx(1, abs=0.01)


def test_a_shift_is_not_taken_for_a_varying_effect_when_carriers_drop_out():
    data, markers = vc.datasets.cohort(1500).data, genotypes(1500, 2, 0.1)
    dosage = markers.to_numpy()[data["id"]]
    data["y"] += 1.5 * dosage[:, 0] + 0.8 * dosage[:, 1] * np.exp(-(((data["t"] - 0.5) / 0.1) ** 2))
    data = data[(dosage[:, 0] == 0) | (data["t"] < 0.7)]
    shift, bump = (row for _, row in scan(data, markers, "y ~ x1 + x2 + x3").tests().iterrows())
    assert shift["pvalue"] < 1e-30
    assert shift["pvalue_varying"] > 0.001
    assert bump["pvalue_varying"] < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"correlation": "mixed", "method": None},
        {"correlation": "serial", "formula": "y ~ x1 + smooth(x2) + const(x3)"},
        {"correlation": "surface", "sample_weight": "w"},
        {"correlation": "unstructured", "time": "visit", "method": vc.RegressionSpline(0, 1)},
        {"family": "negative-binomial", "formula": "count ~ x1"},
        {"period": 1, "domain": "is_adult", "cluster": "home"},
        {"family": "gamma", "formula": "np.exp(y / 5) ~ x1", "offset": "w"},
        {"family": vc.Binomial("probit", trials=3), "formula": "count ~ 0 + C(x1)"},
    ],
    ids=lambda options: str(next(iter(options.values())))[:12],
)
def test_every_kind_of_model_finds_an_effect_and_little_else(options):
    data, markers = vc.datasets.cohort(200, visits=(3, 5)).data, genotypes(200, 400)
    data["y"] += 1.5 * markers["m0"].to_numpy()[data["id"]]
    data["count"] = np.digitize(data["y"], [0, 1.5, 3])
    data = data.assign(w=1 + data["id"] % 2, visit=data.groupby("id").cumcount())
    data = data.assign(is_adult=data["id"] % 10 > 0, home=data["id"] % 70)
    table = scan(data, markers, **options).tests()
    assert table["pvalue"][0] < 1e-7
    assert stats.kstest(table["pvalue"][1:], "uniform").pvalue > 1e-3
