"""Within a cluster the working correlation is block diagonal, with a block for each member."""

import numpy as np
import pytest

import vcfast as vc
from tests.estimators.gee.test_correlation import STRUCTURES, uneven_cohort, working_covariance
from tests.helpers import assert_close, fit
from vcfast._core import Column, kernels
from vcfast._estimators.spline.subject_pass import SubjectPass


def summed(values, firsts):
    return np.add.reduceat(values, firsts[:-1])


@pytest.mark.parametrize("name", [*STRUCTURES, "surface", "mixed"])
def test_a_cluster_is_the_sum_of_its_members(isa, name):
    data = uneven_cohort(name == "unstructured")
    correlation = working_covariance(name, data)[0]
    system = fit(data, correlation=correlation, sample_weight="w")._fitted.estimate.system
    design, rows = system.design, system.cohort.rows
    firsts = np.array([0, 2, 5, 6, 9, 11, 14, 24, 29])
    members = np.repeat(np.arange(29.0), np.diff(rows.starts))
    clusters = rows._replace(starts=rows.starts[firsts], member=Column(members))
    fold = np.repeat(np.arange(8, dtype=np.int32), np.diff(firsts))
    own = kernels.cross_products(rows, design, design.edges, 1, 8, fold)
    found = kernels.cross_products(clusters, design, design.edges, 2, 8, np.unique(fold))
    for one, other in zip(found, own, strict=True):
        assert_close(one, other)

    scores, by_cluster = np.empty((29, design.size)), np.empty((8, design.size))
    system.subject_pass(False).run(rows, 1, scores_out=scores)
    system.subject_pass(False).run(clusters, 1, scores_out=by_cluster)
    assert_close(by_cluster, summed(scores, firsts))

    whole = design.square(system.total.grams[0])
    for limit in 0, kernels.TILE_ROWS:  # the update in the unknowns, and in the rows
        deletion = system.deletion._replace(row_limit=limit)
        SubjectPass(design, system.coefficients, deletion).run(clusters, 1, scores_out=by_cluster)
        for score, gram, rhs in zip(by_cluster, *own[:2], strict=True):
            without = np.linalg.solve(whole - design.square(gram), system.total.rhs[0] - rhs)
            assert_close(score, rhs - design.square(gram) @ without)


def test_lags_follow_the_clock(isa):
    system = fit(uneven_cohort(False), correlation=STRUCTURES["serial"][0])._fitted.estimate.system
    design, rows = system.design, system.cohort.rows
    slower = rows.correlation._replace(decay=rows.correlation.decay / 4)
    timed = rows._replace(correlation=slower, clock=Column(4 * rows.time.values + 7))
    assert_close(kernels.cross_products(timed, design, design.edges, 1)[0], system.total.grams)
    scores = np.empty((2, 29, design.size))
    for deleted in False, True:
        for own, out in zip((rows, timed), scores, strict=True):
            system.subject_pass(deleted).run(own, 1, scores_out=out)
        assert_close(*scores)


@pytest.mark.parametrize("name", ["exchangeable", "ar1", "serial", "surface"])
def test_clusters_change_the_errors_but_not_the_fit(name):
    data = vc.datasets.cohort(90).data.assign(site=lambda d: d["id"] % 9)
    plain = fit(data, correlation=name)
    clustered = fit(data.sample(frac=1, random_state=0), correlation=name, cluster="site")
    assert_close(clustered.coef(), plain.coef(), 1e-6)
    times, known = [0.2, 0.7], clustered.correlation
    moves = [
        fit(data[data["site"] != site], vc.RegressionSpline(0), correlation=known).coef(times)
        for site in range(9)
    ]
    whole = fit(data, vc.RegressionSpline(0), correlation=known, cluster="site")
    expected = sum((moved - whole.coef(times)) ** 2 for moved in moves) ** 0.5
    assert_close(whole.se(times, "jackknife"), expected, 1e-6)
