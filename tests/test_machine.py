"""The limits of containers, batch jobs and process pools."""

import multiprocessing
import os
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
    monkeypatch.setattr(machine, "_cpu_quotas", machine._cpu_quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("RDS_NUM_THREADS", raising=False)
    return mock


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "200000000", "cpu.max": "250000 100000"}),
        (
            "0::/job/step",
            {
                "job/memory.max": "200000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "800000 100000",
                "job/step/cpu.max": "300000 100000",
                "other/memory.max": "1000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/not/mounted\n0::/",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/job/memory.limit_in_bytes": "200000000",
                "cpu/cpu.cfs_quota_us": "150000",
                "cpu/cpu.cfs_period_us": "50000",
            },
        ),
    ],
    ids=["container", "batch job", "version 1"],
)
def test_control_groups_limit_memory_and_cores(control_groups, membership, files):
    control_groups(membership, files)
    assert threads.thread_count() == 3
    checks.fits_in_memory("This", 1.9e7, "Use less.")
    with pytest.raises(ValueError, match=r"container or batch job allows 0\.2 GB\. Use less"):
        checks.fits_in_memory("This", 2.1e7, "Use less.")


def test_without_limits_the_whole_machine_counts(control_groups):
    assert machine.cores() == 64
    files = {"cpu.max": "max 100000", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}
    control_groups("1:cpu:/\n0::/", files | {"memory.max": "max"})
    assert machine.cores() == 64
    assert machine.memory().size == psutil.virtual_memory().total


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
