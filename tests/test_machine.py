"""The limits of containers, batch jobs and process pools."""

import multiprocessing
import sys

import psutil
import pytest

import rds
from examples import Duffing
from rds._support import checks, machine, threads


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def mock(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    return mock


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "200000000"}),
        (
            "0::/job/step",
            {
                "job/memory.max": "200000000",
                "job/step/memory.max": "max",
                "other/memory.max": "1000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/not/mounted\n0::/",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/job/memory.limit_in_bytes": "200000000",
            },
        ),
    ],
    ids=["container", "batch job", "version 1"],
)
def test_control_groups_limit_memory(control_groups, membership, files):
    control_groups(membership, files)
    checks.fits_in_memory("This", 1.9e7, "Use less.")
    with pytest.raises(ValueError, match=r"container or batch job allows 0\.2 GB\. Use less"):
        checks.fits_in_memory("This", 2.1e7, "Use less.")


def test_without_limits_the_whole_machine_counts(control_groups):
    control_groups("1:cpu:/\n0::/", {"memory.max": "max"})
    assert machine.memory().size == psutil.virtual_memory().total


def test_the_threads_are_the_cores_that_loky_counts(monkeypatch):
    monkeypatch.setattr(machine, "cores", machine.cores.__wrapped__)
    monkeypatch.delenv("RDS_NUM_THREADS", raising=False)
    monkeypatch.setattr("loky.cpu_count", lambda: 7)
    assert threads.thread_count() == 7


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize(("name", "taken"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_ulimit_counts_less_what_is_taken(name, taken, monkeypatch):
    import resource

    limits = {getattr(resource, name): getattr(psutil.Process().memory_info(), taken) + 2 * 10**8}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2
    )
    with pytest.raises(ValueError, match=r"ulimit leaves 0\.2 GB"):
        checks.fits_in_memory("This", 3e7, "Use less.")


def doubled_sigmas():
    with rds.use_threads(2):
        found = rds.sweep(lambda model: {"y": 2 * model.sigma}, Duffing(), {"sigma": [1, 2]})
    return found["y"].values.tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_sweep_inside_a_process_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(doubled_sigmas).get(timeout=120) == [2, 4]
