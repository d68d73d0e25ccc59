import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vcfast as vc
from tests.helpers import METHODS, TIMES, assert_close, assert_same_fit, fit
from tests.references.table import reference_table
from vcfast._estimators.spline import system
from vcfast._estimators.spline.sums import RowSums
from vcfast._estimators.spline.unit_sums import deleted_sums
from vcfast._variance.strata import Strata

SURVEY = json.loads((Path(__file__).parents[1] / "references" / "survey.json").read_text())
DESIGNS = {
    "nested": {"cluster": "unit", "strata": "region"},
    "domain": {"cluster": "unit", "strata": "region", "domain": "inside"},
    "subjects": {"strata": "region"},
}


def with_design(data):
    site = np.sqrt(3 * data["id"]).astype(int)
    return data.assign(
        site=site, region=site % 7, unit=site // 7, w=1 + data["id"] % 4,
        inside=(data["x2"] > -0.5) & (site % 11 != 3),
    )  # fmt: skip


@pytest.fixture
def survey():
    return with_design(vc.datasets.cohort(150, seed=1).data)


def check_against_r(name, response, kind, **options):
    result = vc.fit(
        f"{response} ~ x2 + const(x3)", with_design(reference_table()), subject="id", time="visit",
        method=vc.RegressionSpline([3.5]), weights="observation", **options,
    )  # fmt: skip
    times, constant = [0, 2, 5, 7], result.constants(kind).iloc[0]
    for key, curves in {"estimate": result.coef(times), "se": result.se(times, kind)}.items():
        assert_close([*np.ravel(curves, "F"), constant[key]], SURVEY[name][key], 1e-6)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("family", "response"), [("gaussian", "y"), ("binomial", "binary")])
def test_the_sandwich_is_svyglms(design, family, response):
    options = {"family": family, "sample_weight": "w", **DESIGNS[design]}
    check_against_r(f"{family} {design}", response, "sandwich", **options)


@pytest.mark.parametrize(("kind", "name"), [("sandwich", "CR0"), ("jackknife", "CR3")])
def test_clusters_match_clubsandwich(kind, name):
    check_against_r(name, "y", kind, cluster="site")


@pytest.mark.parametrize("name", ["regression-cv", "smoothing-cv", "smoothing-folds", "local-cv"])
def test_clusters_are_subjects_with_their_members_weights(survey, name):
    survey = survey.sample(frac=1, random_state=0).assign(
        site=lambda d: "s" + (d["id"] % 17).astype(str)
    )
    shares = 1 / survey.groupby("id")["y"].transform("size")
    clustered = fit(survey, METHODS[name], cluster="site")
    merged = fit(survey, METHODS[name], subject="site", weights="observation", sample_weight=shares)
    if name.endswith("folds"):  # which are dealt by a hash of the data, weights included
        merged = fit(
            survey, clustered.method, subject="site", weights="observation", sample_weight=shares
        )
    else:
        assert_close(clustered.band(TIMES).iloc[:, 2:], merged.band(TIMES).iloc[:, 2:], 1e-5)
        assert clustered.test("x1").pvalue == pytest.approx(merged.test("x1").pvalue, 1e-4)
    assert_same_fit(clustered, merged, 1e-5)
    assert_close(clustered.influence().sort_index(), merged.influence().sort_index(), 1e-5)
    assert_close(clustered.residuals, merged.residuals, 1e-5)
    assert (clustered.n_subjects, clustered.n_clusters) == (150, 17)
    assert "17 clusters (site)" in clustered.summary()


def test_every_route_to_a_stratified_variance_agrees(survey, monkeypatch):
    options = {"formula": "y ~ x1", "sample_weight": "w", **DESIGNS["domain"]}
    line = fit(survey, vc.RegressionSpline(0, degree=1), **options)
    local = fit(survey, vc.LocalPolynomial(9.0, kernel="uniform"), **options)
    for kind in ("sandwich", "jackknife"):
        assert_close(local.se(TIMES, kind), line.se(TIMES, kind), 1e-7)
    assert_close(line.se(TIMES, vc.Bootstrap(600)), line.se(TIMES), 0.15)
    monkeypatch.setattr(system, "MOST_DENSE", 0)
    assert_close(fit(survey, line.method, **options).se(TIMES), line.se(TIMES))


def test_half_samples_have_the_moments_of_a_stratified_sample():
    strata = Strata("region", np.array([2.0, 3, 5, 4]), np.array([2.0, 3, 5, 2]))
    codes, rng = np.repeat(range(4), [2, 3, 5, 2]), np.random.default_rng(0)
    counts = np.array([strata.resampled(codes, rng) for _ in range(4000)])
    same = codes[:, None] == codes
    expected = np.where(np.eye(12), 1, -1 * same / (strata.sampled[codes] - 1))
    assert np.abs(counts.mean(axis=0) - 1).max() < 4 / 4000**0.5
    assert np.abs(np.cov(counts.T) - expected).max() < 6 / 4000**0.5


def test_a_survey_is_the_same_in_batches_saved_pooled_and_among_many(survey, tmp_path):
    survey = survey.sample(frac=1, random_state=0, ignore_index=True)
    survey.loc[survey["site"] == 5, "y"] = np.nan
    options = {"sample_weight": "w", **DESIGNS["domain"]}
    expected = fit(survey, **options)
    expected.save(tmp_path / "fit")
    survey.to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    many = vc.fit_many(
        ["y", "x3"], "~ x1 + x2 + const(x3)", survey, subject="id", time="t",
        method=METHODS["regression"], **options,
    )  # fmt: skip
    batches = [
        fit(source, **options) for source in (tmp_path / "rows.parquet", dd.from_pandas(survey, 3))
    ]
    for found in (*batches, vc.load(tmp_path / "fit"), many["y"], vc.pool([expected] * 2)):
        assert_close(found.interval(TIMES).iloc[:, 2:], expected.interval(TIMES).iloc[:, 2:], 1e-6)
        assert found.test("x1").pvalue == pytest.approx(expected.test("x1").pvalue, 1e-5)
    assert_close(batches[1].means("x1").se(TIMES), expected.means("x1").se(TIMES), 1e-6)
    tests = many.tests("zero", "x1").set_index("outcome")
    assert tests.loc["y", "pvalue"] == pytest.approx(expected.test("x1").pvalue)
    assert expected.test("x1").df_denominator <= expected.n_clusters - 7


def test_the_sampling_of_covariates_is_by_cluster(survey):
    survey["z"] = survey["site"] % 3
    result = fit(survey, formula="y ~ const(z)", cluster="site")
    given = result.means(
        data=survey.drop(columns="id").assign(z=survey.groupby("id")["z"].mean().mean())
    )
    deviations = (
        survey.groupby("id")["z"].first() - survey.groupby("id")["z"].first().mean()
    ) / 150
    totals = deviations.groupby(survey.groupby("id")["site"].first()).sum()
    added = totals.var() * len(totals) * result.constants()["estimate"].iloc[0] ** 2
    assert_close(result.means().se(TIMES) ** 2 - given.se(TIMES) ** 2, [[added]] * 4, 1e-6)
    assert_close(result.means(data=survey).se(TIMES), result.means().se(TIMES))


@pytest.mark.parametrize("in_batches", [False, True])
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"site": lambda d: d["site"].mask(d.index == 0, 99)},
            {"cluster": "site"},
            "Subject '0' is in two clusters of 'site': '(99|0)'.*unique",
        ),
        (
            {"region": lambda d: d["region"].mask(d.index == 0, 3)},
            {"strata": "region"},
            "Subject '0' is in two strata",
        ),
        (
            {"site": lambda d: d["site"].mask(d["id"] == 4)},
            {"cluster": "site"},
            "cluster 'site' of subject '4' is missing.*Fill",
        ),
        (
            {"region": lambda d: d["region"].mask(d["id"] == 4)},
            {"strata": "region"},
            "stratum 'region' of subject '4' is missing",
        ),
        ({"site": "Leeds"}, {"cluster": "site"}, "one cluster 'Leeds'.*drop cluster="),
        (
            {"region": lambda d: d["region"].mask(d["site"] == 9, 77)},
            DESIGNS["nested"],
            "stratum '77' of 'region' has one cluster.*Merge",
        ),
        ({"inside": False}, {"domain": "inside"}, "domain 'inside' is empty.*Widen"),
        ({}, {"domain": "site"}, "domain='site' must hold True or False.*holds"),
    ],
)
def test_a_faulty_design_is_named(survey, tmp_path, in_batches, change, options, message):
    survey.assign(**change).to_parquet(path := tmp_path / "rows.parquet")
    with pytest.raises(vc.InputError, match=message):
        fit(path if in_batches else pd.read_parquet(path), **options)


def test_what_assumes_independent_subjects_is_refused_or_replaced(survey):
    steps = fit(survey, vc.StepSpline(bins=3), "y ~ x1", cluster="site")
    assert np.isfinite(steps.test("x1").df)
    for kind in ("plugin", "covariance"):
        with pytest.raises(vc.InputError, match=f"se='{kind}'.*cluster="):
            steps.se(kind=kind)
    with pytest.raises(vc.InputError, match="cluster="):
        fit(survey, vc.LocalPolynomial(0.3, componentwise=True), "y ~ x1", cluster="site")


def test_a_fold_for_each_of_a_few_large_clusters_is_the_exact_score():
    data = vc.datasets.cohort(2500).data
    options = {"formula": "y ~ x2", "cluster": data["id"] % 12}
    by_folds, exact = (
        fit(data, vc.SmoothingSpline(cv=cv), **options) for cv in ("auto", "subject")
    )
    assert by_folds._fitted.search.folds == 12
    assert_close(by_folds.cv_score(), exact.cv_score(), 1e-5)


@pytest.mark.parametrize("case", ["plain", "lone", "perfect"])
def test_the_jackknife_from_the_clusters_own_equations_is_that_from_their_rows(survey, case):
    survey["x1"] = survey["site"] == 12 if case == "lone" else survey["x1"]
    survey["y"] = survey["x2"] if case == "perfect" else survey["y"]
    count = survey["site"].nunique() if case != "lone" else "auto"
    method = vc.SmoothingSpline(1e-3 if case == "lone" else "cv", cv=count)
    solved = fit(survey, method, cluster="site")._fitted.estimate.system
    design, solved.by_unit = solved.design, None
    own = RowSums(solved.cohort, design.edges, 3, solved.cohort.n_subjects).equations(design)
    found, expected = deleted_sums(design, own, solved.penalty), solved.score_sums(deleted=True)
    assert (found is None) == (case != "plain")
    if found:
        assert_close(found.meat, expected.meat)
        assert_close(found.loss, expected.loss)
