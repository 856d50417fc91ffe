"""The cases of steps, orbits and back ends."""

from functools import partial

import numpy as np
import oscillators
import systems

import rds
from gap_cases.setting import DT, LARGE, SAMPLING, START, Baseline, Race, case, plain


def _at_step(s, step):
    def run(dt):
        options = SAMPLING | {"paths": 1024, "time": 5040 * dt}
        return partial(rds.stationary_mean, s.phi.with_step(dt), START, "p", **options)

    # The noise is cheapest at a power of ten.
    decimal = Baseline(f"the step {DT}", run(DT))
    return Race("1,024 paths, 5,040 steps", run(step), decimal, 1.3)


@case("stationary_mean", sizes=LARGE)
def step_of_four_thousandths(s):
    return _at_step(s, 0.004)


@case("stationary_mean", sizes=LARGE)
def step_of_a_252nd(s):
    return _at_step(s, 1 / 252)


@case("stationary_mean", sizes=LARGE)
def step_of_a_third(s):
    return _at_step(s, 1 / 3)


@case("Cocycle", sizes=LARGE)
def orbit_at_a_linspace_spacing(s):
    def run(times):
        return partial(s.phi.with_step(times[1]).orbit, times, s.omega, START)

    decimal = Baseline("a decimal step", run(np.linspace(0, 3000, 300_001)))
    return Race("300,000 times", run(np.linspace(0, 3000, 300_000)), decimal, 1.3)


@case("WienerShift", sizes=LARGE)
def orbit_at_a_linspace_spacing_in_its_unit(s):
    times = np.linspace(0, 3000, 300_000)
    kind = type("InUnit", (type(s.model),), {"base": rds.WienerShift(unit=100 * times[1])})
    phi = kind().discretize(times[1])
    run = partial(phi.orbit, times, phi.base.sample(), START)
    return orbit_at_a_linspace_spacing(s)._replace(run=run)


@case("Cocycle")
def dense_orbit(s):
    steps = s(10, 10**6)
    run = partial(s.phi.orbit, DT * np.arange(steps), s.omega, START)
    return Race(f"{steps:,} times", run, plain(s.loops.orbits, 1, steps, 1))


@case("Cocycle")
def flow_off_its_grid(s):
    looks, time = s((4, 1), (3000, 100))
    run = partial(s.model.flow(step=DT).orbit, np.linspace(0, time, looks), s.omega, START)
    return Race(f"{looks:,} times", run, plain(s.loops.orbits, 1, round(time / DT) + looks, 1))


@case("ItoSDE", sizes=LARGE)
def python_backend(s):
    phi, paths, time = s.model.discretize(DT, backend="python"), 100, 2
    baseline = Baseline("NumPy", partial(s.loops.in_numpy, paths, round(time / DT)))
    return Race(f"{paths} paths, T = {time}", s.paths(paths, time, phi=phi).run, baseline, 3)


@case("StratonovichSDE", sizes=LARGE)
def python_backend_with_multiplicative_noise(s):
    model, paths, steps = systems.Lorenz(), 1000, 200

    def by_hand():
        x, generator = np.ones((3, paths)), np.random.default_rng(0)
        for _ in range(steps):
            kick = model.sigma * np.sqrt(DT) * generator.standard_normal(paths)
            first = np.array(model.drift(x)) * DT + kick * x
            guess = x + first
            x = x + (first + np.array(model.drift(guess)) * DT + kick * guess) / 2

    phi = model.discretize(DT, backend="python")
    run = partial(phi, steps * DT, phi.base.samples(paths), np.ones(3))
    return Race(f"Lorenz 63, {paths:,} paths, {steps} steps", run, Baseline("NumPy", by_hand), 3)


@case("RandomMap", sizes=LARGE)
def python_backend_of_a_map(s):
    model, paths, steps = oscillators.Logistic(), 1000, 200

    def by_hand():
        x, generator = np.full(paths, 0.3), np.random.default_rng(0)
        for _ in range(steps):
            x = model.step(x, generator.uniform(-1, 1, paths))

    phi = model.cocycle(backend="python")
    run = partial(phi, steps, phi.base.samples(paths), 0.3)
    return Race(f"{paths:,} paths, {steps} steps", run, Baseline("NumPy", by_hand), 3)


@case("RandomMap", "Uniform")
def random_map(s):
    phi, (paths, steps) = oscillators.Logistic().cocycle(), s((8, 100), (1024, 20_000))
    run = partial(rds.lyapunov_spectrum, phi, 0.3, paths=paths, time=steps, **SAMPLING)
    omega = phi.base.samples(paths)
    bare = Baseline("bare kernel", lambda: phi.start_run(omega, 0.3, [[1]]).stretch(steps))
    return Race(f"{paths:,} paths, {steps:,} steps", run, bare)


@case("diagonal", "Block")
def chain(s):
    cells, time = s((2, 1), (1000, 20))
    phi = oscillators.as_a_chain(s.model, cells).discretize(DT)
    run = partial(phi, time, phi.base.sample(), np.repeat(START, cells))
    baseline = plain(s.loops.orbits, cells, 1, round(time / DT))
    return Race(f"{cells:,} cells, T = {time}", run, baseline)


@case()
def use_threads(s):
    bare = s.cloud(*s((10, 1), (20_000, 10)))

    def run():
        with rds.use_threads(1):
            bare.run()

    return Race("around a cloud", run, bare)
