"""The pytest-benchmark suite: `pytest bench`."""

import numpy as np
import pytest

from bench import baseline
from bench.cohort_peers import check_agreement
from bench.workloads import TEN_KNOTS, WORKLOADS, fit
from vcfast._core import kernels


def assert_finite(result):
    if isinstance(result, str):  # a summary
        assert "x3" in result
        assert "nan" not in result.lower().split()
        return
    numbers = result.select_dtypes("number") if hasattr(result, "columns") else result
    assert np.isfinite(np.asarray(numbers)).all()


@pytest.mark.benchmark(group="public calls")
@pytest.mark.parametrize("name", WORKLOADS)
def test_workload(benchmark, cohort, name):
    assert_finite(benchmark(WORKLOADS[name], cohort))


@pytest.mark.benchmark(group="public calls")
def test_baseline(benchmark, cohort):
    assert check_agreement(fit(cohort, TEN_KNOTS), *benchmark(baseline.fit, cohort)) < 1e-7


@pytest.mark.benchmark(group="instruction sets")
@pytest.mark.parametrize("isa", kernels.AVAILABLE_ISAS)
def test_instruction_set(benchmark, cohort, monkeypatch, isa):
    monkeypatch.setenv("VCFAST_ISA", isa)
    assert_finite(benchmark(lambda: fit(cohort, TEN_KNOTS).se()))
