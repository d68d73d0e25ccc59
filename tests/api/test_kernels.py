import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vcfast as vc
import vcfast.capi
from tests import naive
from tests.helpers import TIMES, assert_close, fit
from vcfast import kernels


def as_data(table, **options):
    starts = np.r_[0, np.cumsum(np.unique(table["id"], return_counts=True)[1])]
    covariates = [None, table["x1"], table["x2"], table["x3"]]
    return kernels.Data(starts, table["t"], covariates, table["y"], **options)


def splines_for(table, penalty=0.0):
    ends = table["t"].min(), table["t"].max()
    curves = [kernels.Spline(*ends, np.linspace(*ends, k + 2)[1:-1], 3, penalty) for k in (1, 4, 2)]
    return [*curves, kernels.Spline(*ends, degree=0)]


@pytest.mark.parametrize("derivative", [0, 2])
def test_the_basis_is_scipys(derivative):
    spline = kernels.Spline(0, 1, [0.3, 0.3, 0.7], degree=4)
    first, values = spline.evaluate(TIMES, derivative)
    dense = np.zeros((len(TIMES), spline.size))
    np.put_along_axis(dense, first[:, None] + np.arange(5), values, axis=1)
    assert_close(dense, naive.spline((0, 1), [0.3, 0.3, 0.7], 4)(TIMES, derivative), 1e-13)


@pytest.mark.parametrize("penalty", [0, 0.01])
def test_a_fit_from_merged_parts_agrees_with_dense_algebra(isa, data, penalty):
    data = data.assign(id=data["id"].clip(12), w=1 + data["x2"] ** 2, x2=1e6 * data["x2"])
    dense = naive.cohort_fit(data, (1, 4, 2), weights=data["w"], penalties=[penalty] * 3 + [0])
    splines = splines_for(data, penalty)
    parts = [
        as_data(part, weight=part["w"], divide_by_visits=False)
        for _, part in data.groupby(data["id"] > 30)
    ]
    sums = kernels.Sums(splines).add(parts[0])
    sums.merge(pickle.loads(pickle.dumps(kernels.Sums(splines).add(parts[1]))))
    gram, rhs = sums.equations()
    assert_close(gram, dense.gram, 1e-13)
    assert_close(rhs, dense.U.T @ (dense.w * dense.y), 1e-13)

    solution = sums.solve()
    assert_close(solution.coefficients, dense.gamma)
    assert_close(solution.curves(TIMES, 1), dense.coef(TIMES, 1))
    for kind, find, residuals in [
        ("sandwich", solution.sandwich, dense.residuals),
        ("jackknife", solution.leave_out, dense.deleted_residuals()),
    ]:
        covariances, losses, found = zip(*map(find, parts), strict=True)
        assert_close(solution.errors(TIMES, sum(covariances)), dense.se(TIMES, kind))
        assert_close(np.concatenate(found), residuals)
        assert_close(sum(losses), dense.w @ residuals**2)


@pytest.mark.parametrize(("kernel", "degree"), [("tricube", 1), ("gaussian4", 0)])
def test_local_fits_are_those_of_the_estimator(isa, data, kernel, degree):
    expected = fit(data, vc.LocalPolynomial(0.3, degree, kernel), "y ~ x1 + x2 + x3")
    smoother = kernels.LocalSmoother(as_data(data), kernel, degree)
    assert_close(smoother.curves(TIMES, 0.3), expected.coef(TIMES), 1e-10)
    assert_close(smoother.residuals(0.3), expected.residuals, 1e-10)
    weights = 1 / data.groupby("id")["t"].transform("size")
    score = np.average(smoother.residuals(0.3, leave_out=True) ** 2, weights=weights)
    assert_close(score, expected.cv_score(), 1e-10)


def test_bad_arrays_are_refused(data):
    sums, ones = kernels.Sums(splines_for(data)), np.ones(4)
    for call, message in [
        (lambda: kernels.Data([0, 5], ones, [None], ones), "from 0 to 4"),
        (lambda: kernels.Data([0.0, 4.0], ones, [None], ones), "whole numbers"),
        (lambda: kernels.Data([0, 4], ones, [ones[1:]], ones), r"shape \(4,\)"),
        (lambda: kernels.Data([0, 4], list("abcd"), [None], ones), "must hold numbers"),
        (lambda: sums.add(kernels.Data([0, 9, 4], ones, [None] * 4, ones)), "out of range"),
        (lambda: sums.add(as_data(data.assign(y=np.nan))), "NaN"),
        (lambda: sums.add(as_data(data.assign(t=2.0))), "beyond the ends"),
        (lambda: sums.merge(kernels.Sums(splines_for(data[5:40]))), "out of range"),
        (lambda: kernels.Spline(0, 1, [0.6, 0.3]), "knots must rise"),
        (lambda: kernels.Sums([]), "out of range"),
        (sums.solve, "do not determine"),
        (lambda: sums.add(as_data(data)).solve().errors(TIMES, np.eye(3)), "shape"),
    ]:
        with pytest.raises(vc.InputError, match=message):
            call()


def _scheduled(table):
    """Every subject has the same times, so that the covariates decide the folds."""
    table = table.assign(t=table.groupby("id").cumcount() / 4)
    return table[table["t"] <= 1]


def _wiggly(table):
    return table.assign(y=table["y"] + 9 * np.sin(45 * table["t"]))


@pytest.mark.parametrize(
    ("subjects", "cv", "change"),
    [
        (40, "auto", pd.DataFrame.copy),
        (150, "auto", _wiggly),
        (2100, "auto", _wiggly),
        (60, 5, _scheduled),
        (60, 5, lambda table: _scheduled(table).assign(w=lambda rows: 1 + rows["x2"] ** 2)),
        (60, "subject", lambda table: table.assign(t=2e3 * table["t"] ** 2, x2=1e5 * table["x2"])),
    ],
)
def test_the_automatic_choice_is_that_of_fit(subjects, cv, change):
    table = change(vc.datasets.cohort(subjects).data)
    data = as_data(table, weight=table.get("w"), divide_by_visits=True)
    splines = kernels.choose_splines(data, constant=[3], cv=cv)
    expected = vc.fit(
        "y ~ x1 + x2 + const(x3)", table, subject="id", time="t", method=vc.SmoothingSpline(cv=cv),
        sample_weight=table.get("w"),
    )  # fmt: skip
    times = np.linspace(table["t"].min(), table["t"].max(), 20)
    curves = kernels.Sums(splines).add(data).solve().curves(times)
    assert_close(curves[:, :3], expected.coef(times).iloc[:, :3], 1e-6)
    assert (splines[0].size > 16) == (change is _wiggly)


def test_the_automatic_choice_refuses_what_it_cannot_do():
    table = vc.datasets.cohort(20).data
    for options in ({"constant": range(4)}, {"constant": [4]}, {"cv": 21}, {"cv": "all"}):
        with pytest.raises(vc.InputError):
            kernels.choose_splines(as_data(table), **options)
    for change in ({"t": 1.0}, {"x1": table["x2"]}, {"x1": 1.0 * (table["id"] == 0)}):
        with pytest.raises(vc.IdentificationError):
            kernels.choose_splines(as_data(table.assign(**change)))


def test_the_header_the_table_and_the_pxd_declare_the_same():
    folder = Path(vc.get_include())
    header, for_python = ((folder / name).read_text() for name in ("vcfast.h", "vcfast_python.h"))
    declarations = Path(vcfast.capi.__file__).with_suffix(".pxd").read_text()
    functions = set(re.findall(r"VCF_PUBLIC [\w *]+?(vcf_\w+)\(", header))
    assert len(functions) == 22
    assert set(re.findall(r"#define (vcf_\w+)\(", for_python)) == functions
    assert set(re.findall(r"(vcf_\w+)\(", declarations)) == functions | {"vcf_import"}
    assert set(re.findall(r"(VCF_\w+) = \d", header)) < set(declarations.split())
    assert f"#define VCF_API_VERSION {vcfast.capi.VERSION}\n" in header
