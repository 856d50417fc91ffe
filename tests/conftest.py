import os
import signal

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "rds",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.differing_executors],
)
settings.load_profile("rds")

# A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Test processes share the cores, and BLAS threads that wait for each other are very slow."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.fixture
def simulated(monkeypatch):
    """Have a model simulated by default, even if it fits a grid."""
    monkeypatch.setattr("rds.estimation.solving.may_solve", lambda system, options: False)
