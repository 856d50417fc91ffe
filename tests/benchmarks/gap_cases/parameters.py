"""The cases with many values of the parameters."""

import math
from functools import partial

import attrs
import numpy as np
import oscillators
import plain_loops
import xarray

import rds
from gap_cases.setting import DT, LARGE, SAMPLING, START, Baseline, Race, case, in_turn


def top_exponent(model, paths, time, whole_error=False):
    options = {"count": 1, "paths": paths, "time": time, "whole_error": whole_error}
    return rds.lyapunov_spectrum(model.discretize(DT), START, transient=0, **options)


def _map_of_exponents(s, cells, paths, time, whole_error=False, **options):
    grid = {"damping": np.linspace(0.1, 1, cells), "sigma": np.linspace(0.2, 1, cells)}
    analysis = partial(top_exponent, paths=paths, time=time, whole_error=whole_error)
    values = (each.ravel() for each in np.meshgrid(*grid.values()))
    by_hand = partial(s.loops.exponents, *values, paths, round(time / DT))
    return Race(
        f"{cells} × {cells} cells, {paths} paths, T = {time}",
        partial(rds.sweep, analysis, s.model, grid, **options),
        Baseline("vectorised loop", by_hand),
    )


@case()
def sweep(s):
    cells, paths, time = s((1, 8, 1), (2, 64, 2000))
    bare = s.paths(paths, time, 1).run
    race = _map_of_exponents(s, cells, paths, time)
    return race._replace(baseline=in_turn("bare kernel", *[bare] * cells**2))


@case("sweep", "Family", sizes=LARGE)
def vectorized_sweep(s):
    return _map_of_exponents(s, 30, 8, 100, vectorized=True)


@case("sweep", "Family", sizes=LARGE)
def vectorized_sweep_with_whole_error(s):
    return _map_of_exponents(s, 30, 8, 100, whole_error=True, vectorized=True)


@case("sweep", "Family", sizes=LARGE)
def vectorized_logistic_map(s):
    def analysis(model):
        return rds.lyapunov_spectrum(model.cocycle(), 0.3, paths=1, time=1000, **SAMPLING)

    grid = {"rate": np.linspace(2.5, 3.8, 1000), "spread": np.linspace(0, 0.2, 1000)}
    values = (each.ravel() for each in np.meshgrid(*grid.values()))
    noise = np.random.default_rng(0).uniform(-1, 1, 1000)
    return Race(
        "1,000 × 1,000 cells, 1,000 steps",
        partial(rds.sweep, analysis, oscillators.Logistic(), grid, vectorized=True),
        Baseline("vectorised loop", partial(plain_loops.logistic_exponents, *values, noise)),
        weighs=True,
    )


@case("Family")
def family(s):
    members, time = s((2, 1), (4096, 50))
    phi = rds.Family(s.model, damping=np.linspace(0.1, 1, members)).discretize(DT)
    run = s.cloud(members, time, phi).run
    return Race(f"{members:,} members, T = {time}", run, s.cloud(members, time))


def _of_an_analysis(s, function, *args):
    """Return the race of a `function` that calls an analysis, against the steps of those calls."""
    (paths, time), calls = s((8, 1), (256, 400)), []

    def analysis(model):
        calls.append(model)
        options = SAMPLING | {"paths": paths, "time": time}
        mean = rds.stationary_mean(model.discretize(DT), START, lambda x: x[1] ** 2, **options)
        return attrs.evolve(mean, value=mean.value - 0.2)

    run = partial(function, analysis, s.model, *args)
    run()
    bare = in_turn("bare kernel", *[s.paths(paths, time).run] * len(calls))
    return Race(f"{len(calls)} runs of {paths} paths, T = {time}", run, bare)


@case(sizes=LARGE)
def threshold(s):
    return _of_an_analysis(s, rds.threshold, "sigma", (0.05, 1))


@case()
def sensitivity(s):
    return _of_an_analysis(s, rds.sensitivity, "sigma")


def made_up_study(**sizes):
    """Return a dataset like that of a sweep of estimates."""
    coordinates = {name: np.linspace(0.1, 1, size) for name, size in sizes.items()}
    value = np.sin(5 * math.prod(np.ix_(*coordinates.values())))
    fields = {"value": value, "stderr": 0.01 + 0 * value, "error": 0.01 + 0 * value}
    return xarray.Dataset({name: ([*sizes], each) for name, each in fields.items()}, coordinates)


@case()
def stability_boundary(s):
    study = made_up_study(damping=(cells := s(3, 1000)), sigma=cells)

    def by_hand():
        """Interpolate each crossing, with the error that its slope gives."""
        x, y, error = study.damping.values, study.value.values, study.error.values
        row, column = np.nonzero(np.diff(y > 0, axis=0))
        slope = (y[row + 1, column] - y[row, column]) / (x[row + 1] - x[row])
        return x[row] - y[row, column] / slope, error[row, column] / np.abs(slope)

    run = partial(rds.stability_boundary, study)
    return Race(f"{cells:,}² cells", run, Baseline("NumPy", by_hand))
