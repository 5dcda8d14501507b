import os
import signal

# Before NumPy loads: the matrices are small, and the tests run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings
from oracles import QUIET, nile_model

import ssm_gpo as ssm

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell starts a background job with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="session")
def river():
    return nile_model()


@pytest.fixture(scope="session")
def river_fit(river):
    return ssm.fit(model=river, filter_type="bootstrap", **QUIET)
