"""Each example gives what `vc.fit` does. `.ci/consumers` builds them, and then runs this."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import smoother
import trend
from numpy.testing import assert_allclose

import vcfast as vc
from vcfast.capi import VERSION

KNOTS, TIMES = [0.25, 0.5, 0.75], np.array([0.1, 0.5, 0.9])
DATA = vc.datasets.cohort(3000).data
DATA.loc[:1, "t"] = [0.0, 1.0]
STARTS = np.r_[0, np.cumsum(np.bincount(DATA["id"]))]
T, X, Y = (DATA[name].to_numpy() for name in ("t", "x2", "y"))


def fit(formula, method):
    return vc.fit(formula, DATA, subject="id", time="t", method=method)


@pytest.mark.parametrize("program", os.environ["C_PROGRAMS"].split())
def test_the_c_program(program):
    rows = DATA[["id", "t", "x2", "y"]].to_csv(sep=" ", header=False, index=False)
    printed = subprocess.run(program, input=rows, capture_output=True, text=True, check=True).stdout
    expected = fit("y ~ x2", None)
    curves, errors = np.loadtxt(printed.splitlines()).T.reshape(2, 3, 2)
    assert_allclose(curves, expected.coef(TIMES), rtol=1e-10)
    assert_allclose(errors, expected.se(TIMES), rtol=1e-10)


def test_the_cython_package():
    curves, residuals = smoother.smooth(STARTS, T, X, Y, 0.1, TIMES)
    expected, weights = fit("y ~ x2", vc.LocalPolynomial(0.1)), 1 / np.diff(STARTS)[DATA["id"]]
    assert_allclose(curves, expected.coef(TIMES), rtol=1e-10)
    assert_allclose(np.average(residuals**2, weights=weights), expected.cv_score(), rtol=1e-10)


def test_the_c_extension():
    expected = fit("y ~ 1", vc.SmoothingSpline(0.01, KNOTS))
    both = [expected.coef(0.4).iloc[0, 0], expected.se(0.4, "sandwich").iloc[0, 0]]
    assert_allclose(trend.at(STARTS, T, Y, 0.01, 0.4), both, rtol=1e-10)
    with pytest.raises(ValueError, match="beyond the ends"):
        trend.at(STARTS, T, Y, 0.01, 1.4)


@pytest.mark.parametrize("name", ["cython", "extension"])
def test_a_module_built_for_a_later_version_fails_at_import(name, tmp_path):
    shutil.copytree(Path(__file__).with_name(name), tmp_path, dirs_exist_ok=True)
    headers = Path(shutil.copytree(vc.get_include(), tmp_path / "later"))
    text = (headers / "vcfast.h").read_text()
    (headers / "vcfast.h").write_text(
        text.replace(f"VCF_API_VERSION {VERSION}", "VCF_API_VERSION 99")
    )
    options = {"cwd": tmp_path, "capture_output": True, "text": True}
    build = [sys.executable, "setup.py", "build_ext", "--inplace", "--force"]
    subprocess.run(build, env=os.environ | {"CFLAGS": f"-O0 -I{headers}"}, check=True, **options)
    module = {"cython": "smoother", "extension": "trend"}[name]
    message = subprocess.run([sys.executable, "-c", f"import {module}"], **options).stderr
    assert "ImportError: This module was built for version 99" in message
    assert f"installed vcfast has version {VERSION}. Upgrade vcfast" in message
