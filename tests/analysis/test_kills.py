"""Long runs under real kills: of the whole process, and of a cluster's worker."""

import contextlib
import json
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import rds
from examples import Duffing, agrees
from rds.analysis.attractors import measure
from rds.cli import main

LINE = "lyapunov autoparametric --dt 0.01 --count 1 --json"


def saved_in(store):
    """Return the key and the checksum of each checkpoint."""
    if not (file := store / "cells.sqlite").exists():
        return set()
    with contextlib.closing(sqlite3.connect(file, timeout=60)) as db:
        query = "SELECT key, checksum FROM outcomes WHERE key NOT IN ('note', 'result')"
        has_tables = db.execute("SELECT 1 FROM sqlite_master").fetchall()
        return set(db.execute(query)) if has_tables else set()


def start(line, store, checkpoints):
    """Start the command, and return it once its store has more than so many `checkpoints`."""
    arguments = [sys.executable, "-m", "rds", *line.split(), "--store", str(store)]
    process = subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True)
    while len(saved_in(store)) <= checkpoints:
        assert process.poll() is None
        time.sleep(0.002)
    return process


def numbers(text):
    found = json.loads(text)
    return [found[key] for key in ("value", "stderr", "error")]


@pytest.mark.slow
def test_kills_at_random_moments_change_no_bit(tmp_path):
    line, generator, saved = f"{LINE} --time 30000", random.Random(0), 0
    for _ in range(2):
        with start(line, tmp_path, saved + generator.randrange(8)) as process:
            time.sleep(generator.uniform(0, 0.03))
            process.kill()
            assert not process.stdout.read()
        saved = len(saved_in(tmp_path))
    written = saved_in(tmp_path)
    resumed = CliRunner().invoke(main, [*line.split(), "--store", str(tmp_path)])
    assert numbers(resumed.stdout) == numbers(CliRunner().invoke(main, line).stdout)
    assert len(written - saved_in(tmp_path)) <= 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.slow
def test_ctrl_c_prints_the_estimate_so_far(tmp_path):
    with start(f"{LINE} --time 20000", tmp_path, checkpoints=6) as process:
        process.send_signal(signal.SIGINT)
        found = json.loads(process.stdout.read())
    assert process.returncode == 130
    assert found["partial"]
    assert "partial" in found["provenance"]["doubts"][0]
    assert 0 < found["provenance"]["time"] < 20000
    # The paper's scheme is 0.012 low at this step.
    agrees((found["value"][0], found["stderr"][0]), 0.309, within=0.05, bias=0.002)


@pytest.mark.slow
def test_a_cluster_gives_the_same_bits_with_a_store_and_a_killed_worker(client, tmp_path):
    caller, killed = os.getpid(), str(tmp_path / "killed")

    def energy(x):
        if os.getpid() != caller and not os.path.exists(killed):
            open(killed, "w").close()
            os.kill(os.getpid(), 9)
        return x[0] ** 2

    def mean(**where):
        phi = Duffing().discretize(0.01)
        return rds.stationary_mean(phi, [1, 0], energy, time=1e4, paths=64, **where)

    client.wait_for_workers(2)
    spread, here = mean(executor=client, store=tmp_path / "run"), mean()
    assert os.path.exists(killed)
    assert (spread.value, spread.stderr, spread.error) == (here.value, here.stderr, here.error)


@pytest.mark.slow
def test_the_command_runs_on_a_scheduler(client, tmp_path):
    line = f"attractor autoparametric --points 5000 --dt 0.01 --output {tmp_path}"
    for more in ("/here.nc", f"/there.nc --scheduler {client.scheduler.address}"):
        assert CliRunner().invoke(main, (line + more).split()).exit_code == 0
    assert_array_equal(
        rds.load(tmp_path / "there.nc").points, rds.load(tmp_path / "here.nc").points
    )


@pytest.mark.slow
def test_more_points_of_a_measure_take_no_more_memory_at_the_caller(client, monkeypatch):
    monkeypatch.setattr(measure, "_BATCH", 2**17)
    phi = Duffing().discretize(0.01)
    attractor, peaks = rds.PullbackAttractor(phi, rds.Box(-2, 2), time=0.01), []
    for points in (2e5, 2e5, 4e6):
        tracemalloc.start()
        with rds.errors.collected():
            found = rds.sample_measure(
                attractor, phi.base.sample(), points=points, bins=30, executor=client
            )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert np.sum(found.value) > 0
    # The scheduler is in this process too, and keeps a log. A point alone would take 16 bytes.
    assert peaks[2] - peaks[1] < 4e6
