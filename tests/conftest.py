import pytest
from hypothesis import HealthCheck, settings

import pyscpb  # noqa: F401  (before highspy, whose C++ library is too old for conda's Ipopt)
from tests.clocks import Clock, Solvers
from tests.support import has_ipopt, require, smps_folder

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


@pytest.fixture
def solvers(monkeypatch, clock):
    return Solvers(monkeypatch, clock)


@pytest.fixture(scope="session")
def smps():
    folder = smps_folder()
    require(folder.is_dir(), f"no SMPS instances at {folder}: set PYSCPB_SMPS_DIR")
    return folder


@pytest.fixture(scope="session")
def ipopt():
    require(has_ipopt(), "IPOPT IS NOT TESTED: cyipopt or casadi is missing (see environment.yml)")
