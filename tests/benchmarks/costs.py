"""Costs that have no peer: latency, start-up, compilation, sweeps, and growth with size."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from functools import partial
from unittest import mock

import numpy as np
from systems import SYSTEMS
from timing import figure, header, race, row

import rds
from rds.engine import tiles
from rds.models import AdditivePitchfork, Autoparametric, Lorenz96
from rds.theory.numerics.channels import Channel

FIRST_RESULT = """
from rds.models import {name}
phi = (model := {name}()).discretize(0.01)
phi(1, phi.base.sample(), model.box.sample(model.space, 100))
"""


def limit(what, value, unit, most=None):
    goal = (
        "" if most is None else f"under {most:g} {unit}" + ("" if value < most else " **missed**")
    )
    row(what, f"{figure(value)} {unit}", goal)


def process(*arguments, cold=False):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | ({"RDS_CACHE_DIR": empty} if cold else {})
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, capture_output=True
        )
        return time.perf_counter() - start


def single_steps(phi, samples, x):
    for omega in samples:
        phi(phi.dt, omega, x)


def latency():
    """Small calls, and whole processes with Python's own start-up."""
    header("what", "cost", "target")
    for system in SYSTEMS:
        phi = system.model.discretize(1e-3)
        along = [phi.base.shift(step * 1e-3, phi.base.sample()) for step in range(256)]
        for what, samples in ("along a path", along), ("on a new path", [*phi.base.samples(256)]):
            calls = partial(single_steps, phi, samples, np.array(system.start))
            seconds = min(timeit.repeat(calls, number=1, repeat=100)) / len(samples)
            limit(f"one step on one point {what}, {system.name}", seconds * 1e6, "µs", 40)
    paper, ring = (FIRST_RESULT.format(name=name) for name in ("Autoparametric", "Lorenz96"))
    for what, arguments, cold, most in [
        ("`import rds`", ["-c", "import rds"], False, 0.5),
        ("`rds --help`", ["-m", "rds", "--help"], False, 0.5),
        ("a second process, to its first result", ["-c", paper], False, 2),
        ("the same with an empty cache", ["-c", paper], True, 5),
        ("the same for Lorenz 96 with 40 sites", ["-c", ring], True, 30),
    ]:
        limit(what, min(process(*arguments, cold=cold) for _ in range(2 if cold else 5)), "s", most)


def errors():
    """What the whole error costs beside sampling alone, and what an accuracy costs."""
    header("what", "cost", "target")
    paper, well = Autoparametric(), AdditivePitchfork()
    for what, run in {
        "exponent of the double well": partial(rds.lyapunov_spectrum, well.discretize(0.002), 0),
        "mean in the double well": partial(rds.stationary_mean, well.discretize(0.002), 0, "x"),
        "chaotic top exponent": partial(
            rds.lyapunov_spectrum, paper.discretize(0.001), paper.box, count=1
        ),
        "chaotic spectrum": partial(rds.lyapunov_spectrum, paper.discretize(0.001), paper.box),
    }.items():
        seconds = race({whole: partial(run, whole_error=whole) for whole in (True, False)}, 3)[0]
        ratio = figure(seconds[True] / seconds[False])
        row(f"whole error against sampling only, {what}", f"{ratio} ×", "about 1.5 ×")
    times = []
    for seed in range(9):
        start = time.process_time()
        rds.lyapunov_spectrum(paper, paper.box, count=1, tolerance=0.001, seed=seed)
        times.append(time.process_time() - start)
    what = "λ₁ of the block and pendulum to a whole error of 0.001, median of 9 seeds"
    limit(what, float(np.median(times)), "s", 3)


def one_second(model):
    phi = model.discretize(1e-3)
    return rds.lyapunov_spectrum(phi, model.box, time=1500, count=1, whole_error=False)


def sweeps():
    """Two workers beside one, and the cost of a cell."""
    header("what", "cost", "target")

    def timed(analysis, cells, workers, store=None):
        start = time.perf_counter()
        with rds.use_threads(workers):
            rds.sweep(analysis, Autoparametric(), {"sigma": np.linspace(1, 2, cells)}, store=store)
        return time.perf_counter() - start

    one, two = timed(one_second, 24, 1), timed(one_second, 24, 2)
    goal = "1.7 ×" + ("" if one / two >= 1.7 else " **missed**")
    row(f"24 cells of {one / 24:.1f} s, two workers against one", f"{figure(one / two)} ×", goal)
    for cells in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as store:
            seconds = timed(lambda model: model.sigma, cells, 2, store)
        limit(f"each of {cells:,} trivial cells, with a store", seconds / cells * 1e3, "ms", 5)


def share_outside_kernels(run):
    """Return the share of its time that `run` spends on anything but steps and noise.

    Unlike the time itself, that does not move with the load on the machine.
    """
    inside, move = [], tiles.TiledMove._run

    def timed(*args):
        start = time.perf_counter()
        move(*args)
        inside.append(time.perf_counter() - start)

    start = time.perf_counter()
    with mock.patch.object(tiles.TiledMove, "_run", timed):
        run()
    return 1 - sum(inside) / (time.perf_counter() - start)


def long_runs():
    """What checkpoints cost, and what a second worker of a Dask cluster gains."""
    from distributed import Client, LocalCluster

    header("what", "cost", "target")
    model = Autoparametric()
    phi = model.discretize(1e-3)
    cloud, omega = rds.PullbackAttractor(phi, model.box, 30_000, 50), phi.base.sample()
    analyses = {
        "exponents": partial(rds.lyapunov_spectrum, phi, model.box, time=400, paths=1024),
        "a stationary mean": partial(
            rds.stationary_mean, phi, model.box, "v2", time=600, paths=1024
        ),
        "a sample measure": partial(rds.sample_measure, cloud, omega, points=60_000),
    }

    def stored(analysis):
        with tempfile.TemporaryDirectory() as store:
            analysis(store=store)

    for name, analysis in analyses.items():
        stored(analysis)
        plain, kept = (share_outside_kernels(run) for run in (analysis, partial(stored, analysis)))
        limit(f"checkpoints of {name}", 100 * ((1 - plain) / (1 - kept) - 1), "%", 3)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, **options) as small,
        LocalCluster(n_workers=2, **options) as large,
        Client(small) as one,
        Client(large) as two,
    ):
        for name, analysis in analyses.items():
            clients = {1: partial(analysis, executor=one), 2: partial(analysis, executor=two)}
            seconds = race(clients, rounds=2)[0]
            gain = seconds[1] / seconds[2]
            goal = "1.7 ×" + ("" if gain >= 1.7 else " **missed**")
            row(f"{name}, two Dask workers against one", f"{figure(gain)} ×", goal)


def noises():
    """A step of each base on 128 independent paths, and a cloud under one path of it."""
    header("base, at step 0.001", "Wiener increments a step", "at most", "cloud, against Wiener's")
    flip = [[-100, 100], [100, -100]]
    targets = {
        rds.WienerShift(): 1,
        rds.PoissonShift(100, rds.Normal()): 2,
        rds.MarkovShift(flip): 2,
        rds.PhaseShift(1, 0.1): 2,
        rds.OUShift(2): 2,
        rds.StableShift(1.5): 6,
        rds.FractionalShift(0.7): 100,
    }
    alone = race({base: slices_of(base) for base in targets})[0]
    clouds = race({base: cloud_under(base) for base in targets}, 5)[0]
    wiener, *others = targets
    for base in others:
        cost, slowdown = alone[base] / alone[wiener], clouds[base] / clouds[wiener]
        goal = f"{targets[base]}" + ("" if cost <= targets[base] else " **missed**")
        against = f"{figure(slowdown)} ×" + ("" if slowdown <= 1.1 else " **missed**")
        row(f"`{type(base).__name__}`", figure(cost), goal, against)


def slices_of(base, lanes=128, steps=1024, step=10**15):
    out = np.empty((steps, 1, lanes))
    channel = Channel.INCREMENTS if base.noise_components()[0].is_path else Channel.VALUES

    def run():
        reader = base.noise_reader(base.samples(lanes), lanes)
        for piece in range(8):
            reader.fill(channel, piece * steps * step, step, out)

    return run


def cloud_under(noise):
    class Oscillator(rds.ItoSDE):
        space, base, default_scheme = rds.Space("q", "p"), noise, "heun"

        def drift(self, x):
            return [x[1], -np.sin(x[0]) - 0.25 * x[1]]

        def diffusion(self, x):
            return [[0], [0.1]]

    class Modulated(rds.ItoSDE):
        space, base = Oscillator.space, noise

        def drift(self, x, z):
            return [x[1], 0.1 * z[0] - np.sin(x[0]) - 0.25 * x[1]]

    phi = (Oscillator if noise.noise_components()[0].is_path else Modulated)().discretize(1e-3)
    return partial(phi, 1, phi.base.sample(), rds.Box(-2, 2).sample(phi.space, 10**5))


def distances():
    """The semi-distance between clouds of 10⁶ points in four dimensions."""
    header("what", "cost", "target")
    generator = np.random.default_rng(0)
    cloud, other = generator.normal(size=(2, 10**6, 4))
    s = generator.uniform(-3, 3, 10**6)
    targets = {
        "another": other,
        "a curve": np.stack([np.cos(s), np.sin(s), s, s * s], 1),
        "a point": 0 * other,
    }
    for name, target in targets.items():
        seconds = race({0: partial(rds.semidistance, cloud, target)}, rounds=1)[0][0]
        limit(f"semi-distance from 10⁶ scattered points to {name}", seconds, "s")


def growth():
    """Time and memory at ten times the points, the time and the dimension."""
    header("model", "points", "steps", "seconds", "peak of arrays, MB")
    for model, points, steps in [
        (Autoparametric(), 10**4, 10**3),
        (Autoparametric(), 10**5, 10**3),
        (Autoparametric(), 10**6, 10**3),
        (Autoparametric(), 10**4, 10**4),
        (Autoparametric(), 10**4, 10**5),
        (Lorenz96(n=4), 10**4, 10**3),
        (Lorenz96(n=40), 10**4, 10**3),
        (Lorenz96(n=400), 10**4, 10**3),
    ]:
        phi = model.discretize(1e-3, model.default_scheme or "heun")
        run = partial(phi, steps * 1e-3, phi.base.sample(), model.box.sample(model.space, points))
        seconds = race({0: run}, rounds=1)[0][0]
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        name = f"{type(model).__name__}, d = {model.space.dim}"
        row(name, f"{points:,}", f"{steps:,}", figure(seconds), figure(peak))
