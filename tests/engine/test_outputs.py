"""Outputs that a kernel makes in one move agree with stopping the run for each."""

import gc
import warnings
import weakref

import numpy as np
import pytest

import rds
from rds.analysis.statistics.looks import Looking
from rds.engine import run as engine
from rds.engine import tiles
from rds.estimation.watching import watched
from rds.theory.conditions import leaving
from rds.theory.run import Run


class Forced(rds.StratonovichSDE):
    space = rds.Space(rds.Angle("q"), "p")

    def drift(self, x, t):
        return [x[1], np.cos(t) - np.sin(x[0]) - 0.3 * x[1]]

    def diffusion(self, x):
        return [[0], [0.5]]


def under(noise):
    class Kicked(rds.ItoSDE):
        space, base = rds.Space("x"), noise

        def drift(self, x):
            return -x

        def diffusion(self, x):
            return [[0.5]]

    class Modulated(rds.ItoSDE):
        space, base = Kicked.space, noise

        def drift(self, x, z):
            return z[0] - x

    return (Kicked if noise.noise_components()[0].is_path else Modulated)()


#: Times at the start, on the grid, repeated, several in one step, and many steps apart.
TIMES = np.array([0, 0.003, 0.003, 0.007, 0.01, 0.02, 0.02, 0.025, 0.035, 0.5, 0.6789, 0.68, 1.111])


def assert_records_as_it_stops(phi, omega, x, times=TIMES, frames=None):
    at_once, stopping = (phi.start_run(omega, x, frames) for _ in range(2))
    ours, theirs = at_once.record(times), Run.record(stopping, times)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)
    np.testing.assert_allclose(at_once.frames, stopping.frames, rtol=0, atol=1e-8)
    assert at_once.time == times[-1]
    assert np.ptp(ours) > 0


@pytest.mark.parametrize(
    "backend", ["vector", "python", pytest.param("numba", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("shift", [0, 0.004, -7.0123])
def test_a_flow_stops_between_its_steps(backend, shift):
    phi = Forced().flow(0.01, "heun", backend=backend)
    omega, x = phi.base.shift(shift, phi.base.sample(1)), [[1, 0], [0, 1], [2, 2]]
    assert_records_as_it_stops(phi, omega, x[0])
    assert_records_as_it_stops(phi, omega, x, frames=np.eye(2))
    assert_records_as_it_stops(phi, phi.base.shift(shift, phi.base.samples(3)), x, TIMES[:-2])


@pytest.mark.parametrize(
    "noise",
    [
        rds.WienerShift(unit=2 * np.pi),
        rds.OUShift(2),
        rds.PoissonShift(20, rds.Normal()),
        rds.MarkovShift([[-30, 30], [30, -30]]),
        rds.PhaseShift(1, 0.1),
        rds.StableShift(1.5),
        rds.FractionalShift(0.7),
    ],
    ids=lambda noise: type(noise).__name__,
)
def test_each_noise_is_read_between_steps(noise):
    phi = under(noise).flow(0.01)
    assert_records_as_it_stops(phi, phi.base.shift(0.004, phi.base.samples(2)), [1])


def test_outputs_cross_slices_tiles_and_moves(monkeypatch):
    monkeypatch.setattr(tiles, "_NOISE_IN_A_SLICE", 14)
    monkeypatch.setattr(engine, "_TIMES_IN_A_MOVE", 23)
    phi, times = Forced().flow(0.01, "heun"), np.linspace(0, 0.5, 60)
    x = rds.Box(-1, 1).sample(phi.space, 70)
    for omega in phi.base.sample(), phi.base.samples(70):
        assert_records_as_it_stops(phi, omega, x, times)


def test_a_long_step_is_cut():
    phi = rds.models.OrnsteinUhlenbeck().flow(20, "heun")
    times = np.array([0.5, 13.25, 20, 20.5])
    assert_records_as_it_stops(phi, phi.base.shift(19, phi.base.sample()), [1], times)


def test_a_divergence_between_steps_has_its_time():
    class Explosive(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x):
            return x**2

    phi, found = Explosive().flow(0.01, "heun"), []
    for record in Run.record, engine.CompiledRun.record:
        with pytest.raises(rds.DivergenceError) as caught:
            record(phi.start_run(phi.base.sample(), [1]), np.linspace(0, 2, 278))
        found.append(caught.value.time)
    assert 1 < found[0] == found[1] < 1.1


@pytest.mark.parametrize(
    "backend", ["vector", "python", pytest.param("numba", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("points", "vectors"), [(1, 2), (2, 1), (37, 2)])
@pytest.mark.parametrize("is_flow", [False, True])
def test_a_kernel_factorises_as_lapack_does(backend, points, vectors, is_flow, monkeypatch):
    monkeypatch.setattr(tiles, "_NOISE_IN_A_SLICE", 14)
    monkeypatch.setattr(tiles, "_OPERATIONS_OF_A_SHORT_MOVE", 0)
    phi = (Forced().flow if is_flow else Forced().discretize)(0.01, "heun", backend=backend)
    times = TIMES[:-2] if is_flow else np.array([0, 0.07, 0.07, 0.1, 0.5])
    omega = phi.base.shift(0.004 * vectors * is_flow, phi.base.sample())
    start = omega, rds.Box(-1, 1).sample(phi.space, points), [[1, 2], [3, 1]][:vectors]
    at_once, stopping = phi.start_run(*start), phi.start_run(*start)
    ours, theirs = at_once.record_factors(times), Run.record_factors(stopping, times)
    for own, other in zip([*ours, at_once.frames], [*theirs, stopping.frames], strict=True):
        np.testing.assert_allclose(own, other, rtol=0, atol=1e-8 if backend == "python" else 1e-13)


@pytest.mark.parametrize("paths", [slice(0, 5), [4, 4, 1, 0, 2]])
def test_short_moves_read_the_noise_of_their_own_paths(paths):
    phi = Forced().discretize(0.01, "heun")
    batches = [phi.base.samples(9, seed)[paths] for seed in range(2)]
    batches += [phi.base.samples(9)[4:], phi.base.shift(0.004, batches[0])]
    # So many steps are too many to be made ahead.
    orbits = [phi.start_run(omega, [1, 0]).record(0.03 * np.arange(1, 101)) for omega in batches]
    runs = [phi.start_run(omega, [1, 0]) for omega in batches]
    for first in range(0, 100, 25):
        for run, orbit in zip(runs, orbits, strict=True):
            for index in range(first, first + 25):
                run.advance(0.03 * (index + 1))
                assert np.array_equal(run.states, orbit[index])


@pytest.mark.parametrize("step", [0.01, 1 / 252])
def test_a_short_average_is_the_same_batch_by_batch(step, monkeypatch):
    def averages():
        phi, options = Forced().discretize(step, "heun"), {"time": 300 * step, "paths": 5}
        with warnings.catch_warnings(action="ignore", category=rds.AccuracyWarning):
            mean = rds.stationary_mean(phi, [1, 0], lambda x, t: x[1] ** 2 * t, **options)
            density = rds.stationary_density(phi, [1, 0], "p", bins=4, **options)
        return np.hstack([mean.value, mean.error, mean.stderr, density.value, density.stderr])

    in_one_move, moves = Looking.in_one_move, []
    monkeypatch.setattr(Looking, "in_one_move", lambda *args: moves.append(in_one_move(*args)))
    apart = averages()
    assert any(moves)
    monkeypatch.undo()
    assert np.array_equal(averages(), apart)


class Crossing(Forced):
    @rds.event(rearm=0.1)
    def section(self, x):
        return x[1] - 0.2, None


@pytest.mark.parametrize(("paths", "steps"), [(1, 40), (5, 2500), (200, 300)])
def test_short_exponents_and_rates_are_the_same_batch_by_batch(paths, steps, monkeypatch):
    def averages():
        phi, options = Crossing().discretize(0.01), {"time": steps / 100, "paths": paths}
        with warnings.catch_warnings(action="ignore", category=rds.AccuracyWarning):
            spectrum = rds.lyapunov_spectrum(phi, [1, 0], **options)
            rate = rds.event_rate(phi, [1, 0.3], "section", **options)
        return np.hstack([spectrum.value, spectrum.error, rate.value, rate.error])

    in_one_move, moves = engine.CompiledRun.in_one_short_move, []
    monkeypatch.setattr(
        engine.CompiledRun, "in_one_short_move", lambda *args: moves.append(in_one_move(*args))
    )
    apart = averages()
    assert {move[0][1].shape[1] for move in moves if move} >= {0, 2}
    monkeypatch.undo()
    assert np.array_equal(averages(), apart, equal_nan=True)


def test_a_watch_is_kept_only_for_the_same_condition_and_only_with_its_model():
    def is_beyond(x):
        return x[1] > level

    def watch(phi, condition=is_beyond):
        return watched(phi, [condition], keeps_before=True)

    phi, level = Forced().discretize(0.01), 0.3
    first, finer = watch(phi), watch(phi.with_step(0.005))
    assert finer.system is first.system
    assert finer.step == 0.005
    assert watch(phi, leaving(is_beyond)).system is not first.system
    assert watched(phi, [is_beyond]).system is not first.system
    for level in 0.3, 0.4:
        run = watch(phi).start_run(phi.base.samples(4), [0, 0])
        run.advance(20)
        assert run.states[:, 1] == pytest.approx(level)
    kept = weakref.ref(first.system)
    del phi, first, finer, run
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize("every", [1, 7, 300])
def test_the_derivative_carries_oseledets_vectors_through_many_legs(every):
    phi = Forced().discretize(0.01, "heun")
    omega, times = phi.base.sample(2), 0.01 * np.arange(0, 6000, every)
    found = rds.oseledets_vectors(phi, omega, [1, 0], times, transient=150)
    assert found.error.max() < 1e-6
    for index in range(0, len(times) - 1, len(times) // 19):
        later = phi.base.shift(times[index], omega)
        moved = found.vectors[index] @ phi.jacobian(0.01 * every, later, found.states[index]).T
        cosines = np.sum(moved * found.vectors[index + 1], axis=1) / np.linalg.norm(moved, axis=1)
        np.testing.assert_allclose(abs(cosines), 1, rtol=0, atol=1e-12)
