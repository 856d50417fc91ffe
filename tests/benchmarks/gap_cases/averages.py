"""The cases of averages, and of other analyses along paths."""

from functools import partial

import numpy as np
import oscillators
import scipy.signal

import rds
from gap_cases.setting import (
    DT,
    LARGE,
    SAMPLING,
    SMALL,
    START,
    Baseline,
    Race,
    case,
    in_turn,
    plain,
)

#: Paths leave a region once their speed is this.
FAST = 1.8


def energy(x):
    return x[1] ** 2 / 2 + x[1] ** 4 / 4 + x[0] * x[1] ** 3


def is_slow(x):
    return abs(x[1]) < FAST


@case()
def stationary_mean(s):
    return s.average(rds.stationary_mean, energy, large=(1024, 200))


@case("stationary_mean", sizes=LARGE)
def mean_of_a_long_run(s):
    return s.average(rds.stationary_mean, energy, large=(64, 2000))


@case("stationary_mean", sizes=LARGE)
def mean_of_a_short_run(s):
    return s.average(rds.stationary_mean, energy, large=(64, 200))


@case()
def stationary_density(s):
    def baseline(paths, steps):
        return plain(s.loops.histogram, paths, steps, 100)

    return s.average(
        rds.stationary_density, ["q", "p"], bins=s(4, 100), large=(256, 200), baseline=baseline
    )


@case()
def lyapunov_spectrum(s):
    return s.average(rds.lyapunov_spectrum, large=(64, 1000), vectors=2)


@case("lyapunov_spectrum", sizes=LARGE)
def many_exponents(s):
    cells, paths, time = 100, 2, 16
    phi, start = oscillators.as_a_chain(s.model, cells).discretize(DT), np.repeat(START, cells)
    run = partial(rds.lyapunov_spectrum, phi, start, paths=paths, time=time, **SAMPLING)
    by_hand = partial(s.loops.spectrum_of_a_ring, cells, round(time / DT))
    work = f"{2 * cells} exponents, {paths} paths, T = {time}"
    return Race(work, run, in_turn("numba loop, LAPACK", *[by_hand] * paths))


@case()
def moment_exponent(s):
    return s.average(rds.moment_exponent, 1, large=(2048, 50), vectors=1)


def _inside(s, analysis, *args, large=(4096, 100), loop="survivors", **options):
    def baseline(paths, steps):
        return plain(getattr(s.loops, loop), paths, steps, FAST)

    return s.average(analysis, *args, large=large, baseline=baseline, inside=is_slow, **options)


@case()
def escape_rate(s):
    return _inside(s, rds.escape_rate)


@case("stationary_mean")
def mean_inside(s):
    return _inside(s, rds.stationary_mean, "p")


@case("stationary_mean", sizes=LARGE)
def mean_inside_of_few_paths(s):
    return _inside(s, rds.stationary_mean, "p", large=(512, 16))


@case("stationary_density")
def density_inside(s):
    return _inside(s, rds.stationary_density, "p")


@case("lyapunov_spectrum")
def exponents_inside(s):
    return _inside(s, rds.lyapunov_spectrum, loop="growth_of_survivors", count=1)


@case()
def finite_time_exponents(s):
    return s.average(rds.finite_time_exponents, large=(10_000, 10), vectors=2)


@case("rotation_number")
def rotation_of_a_tangent(s):
    baseline = partial(plain, s.loops.windings)
    return s.average(rds.rotation_number, large=(64, 400), baseline=baseline)


@case("rotation_number")
def rotation_of_the_state(s):
    def baseline(paths, steps):
        return plain(s.loops.crossings, paths, steps, 0.0)

    angle = "q" if s.model.space.periods[0] else ["q", "p"]
    return s.average(rds.rotation_number, angle, large=(64, 1000), baseline=baseline)


def _signals(s, reduce, every, paths, steps):
    orbits = partial(s.loops.orbits, paths, steps // every, every)
    return Baseline("numba loop, SciPy", lambda: reduce(orbits()[:, :, 1]))


@case()
def autocorrelation(s):
    def correlate(p):
        return scipy.signal.fftconvolve(p, p[:, ::-1], axes=1).mean(axis=0)

    lags, baseline = DT * np.arange(s(3, 2000)), partial(_signals, s, correlate, 1)
    return s.average(rds.autocorrelation, "p", lags=lags, large=(64, 640), baseline=baseline)


@case()
def power_spectrum(s):
    baseline = partial(_signals, s, partial(scipy.signal.welch, nperseg=2048), 4)
    options = {"resolution": s(150, 0.08), "highest": s(300, 6), "baseline": baseline}
    return s.average(rds.power_spectrum, "p", large=(64, 1300), **options)


@case("event_rate", "event")
def event_rate(s):
    def baseline(paths, steps):
        return plain(s.loops.crossings, paths, steps, 0.5)

    phi = oscillators.with_section(s.model).discretize(DT)
    return s.average(rds.event_rate, "section", large=(64, 1000), baseline=baseline, phi=phi)


@case()
def event_times(s):
    phi, (paths, time) = oscillators.with_section(s.model).discretize(DT), s((1, 1), (64, 1000))
    run = partial(rds.event_times, phi, phi.base.samples(paths), START, "section", time=time)
    baseline = plain(s.loops.crossings, paths, round(time / DT), 0.5)
    return Race(f"{paths} paths, T = {time:,}", run, baseline)


@case()
def first_passage(s):
    paths, level = s((8, 0.1), (4000, 1.3))
    options = {"paths": paths, "whole_error": False}
    run = partial(rds.first_passage, s.phi, START, lambda x: abs(x[1]) > level, **options)
    return Race(f"{paths:,} paths", run, plain(s.loops.exits, paths, level))


def _one_number(s, analysis, **options):
    paths, level = s((8, 0.1), (4000, 1.3))
    options |= {"paths": paths, "whole_error": False}
    run = partial(analysis, s.phi, START, lambda x: abs(x[1]) > level, **options)
    return Race(f"{paths:,} paths", run, plain(s.loops.exits, paths, level))


@case()
def mean_exit_time(s):
    return _one_number(s, rds.mean_exit_time)


@case()
def exit_probability(s):
    return _one_number(s, rds.exit_probability, within=1000)


@case(sizes=LARGE)
def resonances(s):
    return Race("3 eigenvalues", partial(rds.resonances, s.model, START, 3))


@case()
def ensemble(s):
    paths, looks = s((8, 2), (4096, 100))
    times, quantiles = 0.2 * np.arange(1, looks + 1), [0.05, 0.95]
    options = {"paths": paths, "quantiles": quantiles, "whole_error": False}

    def by_hand():
        p = s.loops.orbits(paths, looks, 20)[:, :, 1]
        return p.mean(axis=0), p.std(axis=0), np.quantile(p, quantiles, axis=0)

    run = partial(rds.ensemble, s.phi, START, times, "p", **options)
    return Race(f"{paths:,} paths, {looks} times", run, Baseline("numba loop, NumPy", by_hand))


@case()
def second_moments(s):
    paths, looks = s((8, 2), (4096, 100))
    run = partial(rds.second_moments, s.phi, START, 0.2 * np.arange(1, looks + 1), paths=paths)
    return Race(f"{paths:,} paths, {looks} times", run, plain(s.loops.orbits, paths, looks, 20))


@case()
def strong_error(s):
    (paths, time), steps = s((8, 0.2), (1000, 8)), [0.04, 0.02, 0.01]
    options = {"time": time, "paths": paths, "reference": s.phi.with_step(0.001)}
    run = partial(rds.strong_error, s.phi, START, steps, **options)
    bare = [s.paths(paths, time, phi=s.phi.with_step(step)).run for step in [*steps, 0.001]]
    return Race(f"{paths:,} paths, 3 steps", run, in_turn("bare kernel", *bare))


@case()
def exponent_bias(s):
    (paths, time), steps = s((8, 1), (64, 1000)), s([0.02, 0.01], [0.04, 0.02, 0.01])
    run = partial(rds.exponent_bias, s.phi, START, steps, 0, time=time, paths=paths, transient=0)
    bare = [s.paths(paths, time, 1, s.phi.with_step(step)).run for step in steps]
    return Race(f"{paths} paths, T = {time:,}", run, in_turn("bare kernel", *bare))


@case()
def oseledets_vectors(s):
    looks = s(2, 10_000)
    times = 0.1 * np.arange(looks)
    run = partial(rds.oseledets_vectors, s.phi, s.omega, START, times, transient=s(1, 50))
    return Race(f"{looks:,} times", run, plain(s.loops.covariant_vectors, looks + 1000, 10))


@case(sizes=SMALL)
def kaplan_yorke_dimension(s):
    cells = 20
    phi, start = oscillators.as_a_chain(s.model, cells).discretize(DT), np.repeat(START, cells)
    spectrum = rds.lyapunov_spectrum(phi, start, paths=8, time=2, **SAMPLING)
    return Race(f"{2 * cells} exponents", partial(rds.kaplan_yorke_dimension, spectrum))
