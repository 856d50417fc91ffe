"""Checkpoints and tasks follow measured time, whatever a step costs, and change no result.

These steps cost time on a clock of their own, so the tests need not wait for it.
"""

import concurrent.futures
import contextlib
import sqlite3
import threading
import types

import attrs
import numpy as np
import pytest

import rds
from examples import Duffing
from rds import errors
from rds.estimation.series import TimeAverage
from rds.work import checkpoints
from rds.work.moves import blocks, move, pieces


class Clock(threading.local):
    """The seconds spent in this thread. At the `deadline` the process is killed."""

    seconds, deadline = 0.0, np.inf

    def spend(self, seconds):
        self.seconds += seconds
        if self.seconds > self.deadline:
            raise SystemExit

    def __call__(self):
        return self.seconds


def spend(seconds):
    # A store would otherwise take the clock for a setting.
    blocks.time.perf_counter.spend(seconds)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    module = types.SimpleNamespace(perf_counter=clock, monotonic=clock)
    monkeypatch.setattr(blocks, "time", module)
    monkeypatch.setattr(checkpoints, "time", module)
    monkeypatch.setattr(move, "perf_counter", clock)
    monkeypatch.setattr(TimeAverage, "batches", lambda *_: 2)
    with errors.collected(), rds.use_threads(1):
        yield clock


@attrs.frozen
class Relaxation(rds.ItoSDE):
    space = rds.Space("x")

    def drift(self, x):
        spend(0.005)
        # With `ravel` it is called for each state.
        return np.sin(x.ravel()) - 2 * x

    def diffusion(self, x):
        return [[1]]


class ByHand(rds.Cocycle):
    base, space, dt = rds.WienerShift(), rds.Space("x"), 0.1

    def evolve(self, t, omega, x):
        spend(0.1 * t)
        for kick in np.diff(omega(np.arange(round(t / self.dt) + 1) * self.dt), axis=0):
            x = x + (np.sin(x) - 2 * x) * self.dt + kick
        return x


def costly_square(x):
    spend(1.5e-5 * x.size)
    # A view of the bytes cannot be traced, so it is called for all the states.
    return x[:1].view(np.float64)[0] ** 2


def python_backend():
    return Relaxation().discretize(0.1, "euler", backend="python")


def cloud(phi, points, time, **where):
    return rds.PullbackAttractor(phi, rds.Box(-1, 1), points, time)(phi.base.sample(1), **where)


BRIEF = {"transient": 0, "whole_error": False}
ANALYSES = {
    "python, exponent": lambda **where: rds.lyapunov_spectrum(
        python_backend(), 0, time=100, paths=3, **BRIEF, **where
    ),
    "python, cloud": lambda **where: cloud(python_backend(), 30, 30, **where),
    "by hand, exponent": lambda **where: rds.lyapunov_spectrum(
        ByHand(), 0, time=30, paths=6, **BRIEF, **where
    ),
    "by hand, mean": lambda **where: rds.stationary_mean(
        ByHand(), 0, "x", time=30, paths=12, **BRIEF, **where
    ),
    "by hand, cloud": lambda **where: cloud(ByHand(), 50, 400, **where),
    "observable": lambda **where: rds.stationary_mean(
        Duffing().discretize(0.01), [1, 0], costly_square, time=64, paths=256, **BRIEF, **where
    ),
}


def assert_same(found, expected):
    for field in attrs.fields(type(expected)):
        np.testing.assert_equal(getattr(found, field.name), getattr(expected, field.name))


SLOW = {"python, exponent", "by hand, mean", "observable"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in ANALYSES]
)
def test_a_kill_loses_only_seconds_and_workers_change_nothing(name, clock, tmp_path):
    analysis, longest = ANALYSES[name], []
    expected, whole = analysis(), clock.seconds
    assert whole > 35
    clock.seconds, clock.deadline = 0, 0.4 * whole
    with pytest.raises(SystemExit):
        analysis(store=tmp_path)
    clock.seconds, clock.deadline = 0, np.inf
    assert_same(analysis(store=tmp_path), expected)
    assert clock.seconds < 0.6 * whole + 5
    with contextlib.closing(sqlite3.connect(tmp_path / "cells.sqlite")) as db:
        assert not [
            key for (key,) in db.execute("SELECT key FROM outcomes") if move._INTERVAL in key
        ]

    def timed(function, *arguments):
        start, outcome = clock.seconds, function(*arguments)
        longest.append((clock.seconds - start) / len(outcome[0]))
        return outcome

    class Timing(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *arguments):
            return super().submit(timed, *arguments)

    with Timing(2) as pool:
        assert_same(analysis(executor=pool), expected)
    assert len(longest) >= 4
    assert max(longest) < 5


def test_a_compiled_step_is_weighed_by_its_operations():
    class Pairs(rds.ItoSDE):
        space = rds.Space(*(f"x{index}" for index in range(500)))

        def drift(self, x):
            return np.sin(x - x[:, None]).mean(axis=1)

    phi = Pairs().discretize(0.01)
    run = phi.start_run(phi.base.samples(16), np.zeros(500))
    # A step of one path takes a millisecond or more, and a piece must not take many seconds.
    assert pieces.piece_length(run, 50) / 0.01 < 200
    assert pieces.smallest_block(run, threads=1, workers=4) == 1
