import pytest

import vcfast as vc


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--subjects", type=int, default=100_000, help="the size of the cohort")


@pytest.fixture(scope="session")
def cohort(request: pytest.FixtureRequest) -> object:
    return vc.datasets.cohort(request.config.getoption("--subjects")).data
