import pytest
from hypothesis import HealthCheck, settings

import sm_synth as sy

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def hsb():
    return sy.datasets.load("hsb_schools")


@pytest.fixture
def nhanes():
    return sy.datasets.load("nhanes")
