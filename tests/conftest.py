import gc
import json
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import vcfast as vc
from tests.helpers import METHODS
from vcfast._core import kernels

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def _quick_session():
    """Otherwise the collector rescans every module, and BLAS spins on other workers' cores."""
    gc.freeze()
    with threadpool_limits(1):
        yield


@pytest.fixture(params=kernels.INSTRUCTION_SETS)
def isa(request, monkeypatch):
    if request.param not in kernels.AVAILABLE_ISAS:
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("VCFAST_ISA", request.param)
    return request.param


@pytest.fixture(params=list(METHODS))
def method(request):
    """Every estimator, with its smoothing both fixed and chosen."""
    return METHODS[request.param]


@pytest.fixture
def data():
    return vc.datasets.cohort(60, seed=1).data


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("VCFAST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "reference.json").exists():
        reason = "the CD4 data are absent; set VCFAST_DATA to their folder"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def reference(data_folder):
    return json.loads((data_folder / "reference.json").read_text())


@pytest.fixture(scope="session")
def cd4(data_folder):
    return pd.read_csv(data_folder / "macs_cd4_percent.csv")


@pytest.fixture(scope="session")
def cd4_counts(data_folder):
    return pd.read_csv(data_folder / "macs_cd4_count.csv")
