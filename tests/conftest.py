import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.helpers import linear_draw, town_data

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The tests' own matrices are small, and their workers already fill the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's data, which the project does not hold."""
    folder = os.environ.get("PEL_REFERENCE_DATA")
    if not folder:
        pytest.skip("PEL_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture
def small():
    """150 rows, with 8 valid and 3 invalid uncertain instruments."""
    return linear_draw(n=150, instruments=12, invalid=3)


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def towns():
    return town_data()
