import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from matplotlib import pyplot

import sm_synth as sy

# The workers inherit this. Each has a core to itself, which BLAS threads would only contend for.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    # Shrinking a failure that fits models takes minutes.
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
pyplot.switch_backend("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def hsb():
    return sy.datasets.load("hsb_schools")


@pytest.fixture
def nhanes():
    return sy.datasets.load("nhanes")
