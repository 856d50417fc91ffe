"""Each public function and command of rds, with the baseline that it should come near.

A case takes a `Setting`, and returns the `Race` for its small or its large input.
"""

import io
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
import oscillators
import plain_loops
import scipy.signal
import scipy.spatial
import xarray
from click.testing import CliRunner
from matplotlib import pyplot
from PIL import Image

import rds
from rds import cli

DT, START = 0.01, (1.0, 0.0)
#: Paths leave a region once their speed is this.
FAST = 1.8
SAMPLING = {"transient": 0, "whole_error": False}
#: An analysis may take so many times as long as its baseline.
TARGET = 2
SMALL, LARGE = ("small",), ("large",)


class Baseline(NamedTuple):
    name: str
    run: Callable[[], object]


class Race(NamedTuple):
    """Our call on some `work`, which may take `target` times as long as the `baseline`."""

    work: str
    run: Callable[[], object]
    baseline: Baseline | None = None
    target: float = TARGET
    #: Whether to report the peak of memory too.
    weighs: bool = False


class Case(NamedTuple):
    """What makes a race, and the public names that it times.

    On its small input an analysis is held to a fixed time, and anything else to its baseline.
    """

    make: Callable[["Setting"], Race]
    names: tuple[str, ...]
    is_analysis: bool
    sizes: tuple[str, ...]


CASES: dict[str, Case] = {}


def case(*names, is_analysis=True, sizes=(*SMALL, *LARGE)):
    """Register a case for some public `names`, or else for the one that it is called after."""

    def register(make):
        CASES[make.__name__] = Case(make, names or (make.__name__,), is_analysis, sizes)
        return make

    return register


@attrs.frozen
class Setting:
    """A `model`, the size of the input, and a `folder` for files."""

    model: object
    is_large: bool
    folder: Path
    phi: rds.Cocycle = attrs.field(
        default=attrs.Factory(lambda self: self.model.discretize(DT), takes_self=True)
    )

    def __call__(self, small, large):
        return large if self.is_large else small

    @property
    def omega(self):
        return self.phi.base.sample(0)

    @property
    def loops(self):
        return plain_loops.loops_of(self.model, DT, START)

    def points(self, count):
        return self.model.box.sample(self.model.space, count)

    def attractor(self, points, time=10):
        return rds.PullbackAttractor(self.phi, self.model.box, points, time)

    def paths(self, count, time, vectors=0, phi=None):
        """Return the bare kernel on independent paths, with so many tangent `vectors`."""
        phi, frames = phi or self.phi, np.eye(2)[:vectors] if vectors else None
        omega, move = phi.base.samples(count), "stretch" if vectors else "advance"
        return Baseline(
            "bare kernel", lambda: getattr(phi.start_run(omega, START, frames), move)(time)
        )

    def cloud(self, count, time, phi=None):
        """Return the bare kernel on points under one path."""
        phi = phi or self.phi
        return Baseline("bare kernel", partial(phi, time, self.omega, self.points(count)))

    def average(self, analysis, *args, large, vectors=0, baseline=None, phi=None, **options):
        """Return the race of an average on the `large` number of paths and time, or on few."""
        is_of_populations = "inside" in options or analysis is rds.moment_exponent
        paths, time = self((64 if is_of_populations else 8, 1), large)
        options = SAMPLING | {"paths": paths, "time": time} | options
        return Race(
            f"{paths:,} paths, T = {time:,}",
            partial(analysis, phi or self.phi, START, *args, **options),
            baseline(paths, round(time / DT)) if baseline else self.paths(paths, time, vectors),
        )


def plain(loop, *args):
    return Baseline("numba loop", partial(loop, *args))


def in_turn(name, *runs):
    return Baseline(name, lambda: [run() for run in runs])


def energy(x):
    return x[1] ** 2 / 2 + x[1] ** 4 / 4 + x[0] * x[1] ** 3


def is_slow(x):
    return abs(x[1]) < FAST


# Averages


@case()
def stationary_mean(s):
    return s.average(rds.stationary_mean, energy, large=(1024, 200))


@case("stationary_mean", sizes=LARGE)
def mean_of_a_long_run(s):
    return s.average(rds.stationary_mean, energy, large=(64, 2000))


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


# Attractors


@case("PullbackAttractor", "Box", "Cloud")
def pullback_attractor(s):
    points, time = s((10, 1), (50_000, 20))
    run = partial(s.attractor(points, time), s.omega)
    return Race(f"{points:,} points, T = {time}", run, s.cloud(points, time))


@case("BoxAttractor")
def box_attractor(s):
    boxes, time = s((4, 0.1), (256, 10))
    run = partial(rds.BoxAttractor(s.phi, s.model.box, boxes, time), s.omega)
    return Race(f"{boxes}², T = {time}", run, s.cloud(boxes**2, time))


@case("BoxAttractor", sizes=LARGE)
def coarse_box_attractor(s):
    run = partial(rds.BoxAttractor(s.phi, s.model.box, 64, 10), s.omega)
    return Race("64², T = 10", run, s.cloud(64**2, 10))


@case()
def sample_measure(s):
    points, time = s((10, 1), (100_000, 10))
    options = {"points": points, "whole_error": False, "bins": s(4, 200)}
    run = partial(rds.sample_measure, s.attractor(points, time), s.omega, **options)
    return Race(f"{points:,} points, T = {time}", run, s.cloud(points, time))


@case()
def finite_time_field(s):
    cells, time = s((4, 1), (200, 5))
    run = partial(rds.finite_time_field, s.phi, s.omega, s.model.box, time=time, resolution=cells)
    points = s.points(cells**2)
    bare = Baseline(
        "bare kernel", lambda: s.phi.start_run(s.omega, points, np.eye(2)).advance(time)
    )
    return Race(f"{cells}², T = {time}", run, bare)


@case()
def absorption(s):
    points, times = s((10, [0.5, 1]), (10_000, [5, 10, 20]))
    run = partial(rds.absorption, s.phi, s.omega, [1, 3], times, points=points)
    return Race(f"2 boxes of {points:,} points", run, s.cloud(2 * points, sum(times)))


@case()
def synchronization(s):
    points, times = s((10, [0.5, 1]), (1000, 0.5 * np.arange(1, 201)))
    run = partial(rds.synchronization, s.phi, s.omega, s.model.box, times, points=points)

    def by_hand():
        for x in s.phi.start_run(s.omega, s.points(points)).record(times):
            np.hypot(*(x[::2] - x[1::2]).T).mean(), _diameter(x)

    return Race(f"{points:,} points, {len(times)} times", run, Baseline("kernel, SciPy", by_hand))


def _diameter(x):
    hull = scipy.spatial.ConvexHull(x, qhull_options="QJ")
    return scipy.spatial.distance.pdist(x[hull.vertices]).max()


def _nearest(a, b):
    return scipy.spatial.KDTree(b).query(a)[0]


def _compared_clouds(s, points, *runs):
    """Return the baseline that makes a cloud for each time and cocycle, and compares each two."""
    first, *others = (s.cloud(points, time, phi).run for time, phi in runs)

    def by_hand():
        reference = first()
        return [_nearest(other(), reference) for other in others]

    return Baseline("kernel, SciPy", by_hand)


@case()
def pullback_convergence(s):
    points, times = s((10, [0.5, 1]), (10_000, [2, 5, 10]))
    run = partial(rds.pullback_convergence, s.attractor(points), s.omega, times)
    runs = [(time, s.phi) for time in (2 * times[-1], 2 * times[-1], *times)]
    return Race(f"{points:,} points", run, _compared_clouds(s, points, *runs))


@case()
def step_convergence(s):
    (points, time), steps = s((10, 1), (10_000, 10)), [0.02, 0.01]
    run = partial(rds.step_convergence, s.attractor(points, time), s.omega, steps, reference=0.005)
    runs = [(time, s.phi.with_step(step)) for step in (0.005, 0.005, *steps)]
    return Race(f"{points:,} points", run, _compared_clouds(s, points, *runs))


@case()
def invariance_defect(s):
    points, time = s((10, 1), (10_000, 20))
    run = partial(rds.invariance_defect, s.attractor(points, time), s.omega, [1, 2])
    runs = [(time + 2, s.phi), (time, s.phi), (time, s.phi)]
    return Race(f"{points:,} points", run, _compared_clouds(s, points, *runs))


def _film(s, points, frames):
    return rds.film(s.attractor(points, s(1, 10)), s.omega, 0.1 * np.arange(frames))


@case()
def film(s):
    points, frames = s((10, 2), (20_000, 100))
    bare = s.cloud(points, round(10 + 0.1 * frames))
    return Race(f"{points:,} points, {frames} frames", partial(_film, s, points, frames), bare)


@case("film", is_analysis=False, sizes=LARGE)
def film_write(s):
    frames = _film(s, 10_000, 8)

    def by_hand():
        counts = (np.histogram2d(*frame.T, 300, [(-4, 4)] * 2)[0] for frame in frames.points)
        first, *rest = (Image.fromarray(np.uint8(np.log1p(each) * 40)) for each in counts)
        first.save(s.folder / "plain.gif", save_all=True, append_images=rest)

    run = partial(frames.write, s.folder / "film.gif")
    return Race("10,000 points, 8 frames", run, Baseline("NumPy, Pillow", by_hand))


def _two_clouds(s):
    points = s(10, 50_000)
    return [s.cloud(points, time).run() for time in (5, 6)], f"{points:,} points"


@case()
def semidistance(s):
    clouds, work = _two_clouds(s)
    run = partial(rds.semidistance, *clouds, s.model.space)
    return Race(work, run, Baseline("SciPy", partial(_nearest, *clouds)))


@case()
def hausdorff_distance(s):
    (a, b), work = _two_clouds(s)
    baseline = in_turn("SciPy", partial(_nearest, a, b), partial(_nearest, b, a))
    return Race(work, partial(rds.hausdorff_distance, a, b, s.model.space), baseline)


@case()
def diameter(s):
    (x, _), work = _two_clouds(s)
    run = partial(rds.diameter, x, s.model.space)
    return Race(work, run, Baseline("SciPy", partial(_diameter, x)))


@case()
def correlation_dimension(s):
    x, radii = s.cloud(s(200, 4000), 5).run(), np.logspace(-6, 1, 57)
    run = partial(rds.correlation_dimension, x, s.model.space, whole_error=False)

    def by_hand():
        return (tree := scipy.spatial.KDTree(x)).count_neighbors(tree, radii)

    return Race(f"{len(x):,} points", run, Baseline("SciPy", by_hand))


# Steps, orbits and back ends


def _at_step(s, step):
    def run(dt):
        options = SAMPLING | {"paths": 1024, "time": 5040 * dt}
        return partial(rds.stationary_mean, s.phi.with_step(dt), START, "p", **options)

    decimal = Baseline("a decimal step", run(float(f"{step:.1g}")))
    return Race("1,024 paths, 5,040 steps", run(step), decimal, 1.3)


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


# Many values of the parameters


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
    cells, paths, time = s((1, 8, 1), (2, 64, 500))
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
    (paths, time), calls = s((8, 1), (64, 200)), []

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


# Files and pictures


def _saved_cloud(s):
    cloud = rds.Cloud(s.points(s(10, 10**6)), s.model.space)
    dataset = xarray.Dataset({"points": (("point", "coordinate"), cloud.points)})
    save, to_netcdf = (
        partial(rds.save, cloud, s.folder / "cloud.nc"),
        partial(dataset.to_netcdf, s.folder / "plain.nc"),
    )
    return Race(f"{len(cloud.points):,} points", save, Baseline("xarray", to_netcdf))


@case(is_analysis=False)
def save(s):
    return _saved_cloud(s)


@case(is_analysis=False)
def load(s):
    saving = _saved_cloud(s)
    saving.run(), saving.baseline.run()
    baseline = Baseline("xarray", partial(xarray.load_dataset, s.folder / "plain.nc"))
    return Race(saving.work, partial(rds.load, s.folder / "cloud.nc"), baseline)


def _drawn(draw):
    figure, ax = pyplot.subplots()
    draw(ax=ax)
    figure.savefig(io.BytesIO(), format="png")
    pyplot.close(figure)


def _picture(work, draw, by_hand):
    return Race(work, partial(_drawn, draw), Baseline("Matplotlib", partial(_drawn, by_hand)))


def _study(**sizes):
    """Return a dataset like that of a sweep of estimates."""
    coordinates = {name: np.linspace(0.1, 1, size) for name, size in sizes.items()}
    value = np.sin(5 * math.prod(np.ix_(*coordinates.values())))
    fields = {"value": value, "stderr": 0.01 + 0 * value, "error": 0.01 + 0 * value}
    return xarray.Dataset({name: ([*sizes], each) for name, each in fields.items()}, coordinates)


@case("plot.curve", is_analysis=False)
def plot_curve(s):
    study = _study(sigma=s(3, 2000))
    x, y, error = study.sigma.values, study.value.values, study.error.values
    draw = partial(rds.plot.curve, study)
    return _picture(f"{len(x):,} cells", draw, lambda ax: ax.errorbar(x, y, error))


@case("plot.stability_map", is_analysis=False)
def plot_stability_map(s):
    study = _study(damping=(cells := s(3, 500)), sigma=cells)

    def by_hand(ax):
        ax.figure.colorbar(ax.pcolormesh(study.value.values))
        ax.contour(study.value.values, [0])

    return _picture(f"{cells}² cells", partial(rds.plot.stability_map, study), by_hand)


@case("plot.orbit", is_analysis=False)
def plot_orbit(s):
    orbit = s.phi.orbit(DT * np.arange(s(10, 10**5)), s.omega, START)
    draw = partial(rds.plot.orbit, orbit, "p")
    return _picture(f"{len(orbit):,} times", draw, lambda ax: ax.plot(orbit.values[:, 1]))


@case("plot.bifurcation_diagram", is_analysis=False)
def plot_bifurcation_diagram(s):
    cells, points = s((3, 10), (30, 10_000))

    def cloud(model):
        return rds.Cloud(model.sigma * s.points(points), model.space)

    study = rds.sweep(cloud, s.model, {"sigma": np.linspace(0.1, 1, cells)})
    x, y = np.repeat(study.sigma.values, points), study.points.values[..., 1].ravel()
    draw = partial(rds.plot.bifurcation_diagram, study, "p")
    return _picture(f"{cells} × {points:,} points", draw, lambda ax: ax.hist2d(x, y, (cells, 300)))


# Commands, without the start of Python


def _invoke(*arguments):
    result = CliRunner().invoke(cli.main, [*map(str, arguments)], catch_exceptions=False)
    if result.exit_code:
        raise SystemExit(f"rds {arguments[0]} failed: {result.output}")


def _command(s, name, options, *outputs):
    model = f"{oscillators.__file__}:{type(s.model).__name__}"
    files = [each for output in outputs for each in ("--output", s.folder / output, "--force")]
    return partial(_invoke, name, model, "--dt", DT, *options.split(), *files)


def _in_python(run):
    return Baseline("the same in Python", run)


@case("rds lyapunov", is_analysis=False)
def lyapunov_command(s):
    paths, time = s((8, 1), (64, 1000))
    run = _command(s, "lyapunov", f"--start 1,0 --paths {paths} --time {time} --sampling-only")
    options = {"paths": paths, "time": time, "whole_error": False}
    same = _in_python(lambda: rds.lyapunov_spectrum(s.model.discretize(DT), START, **options))
    return Race(f"{paths} paths, T = {time:,}", run, same)


@case("rds exit", is_analysis=False)
def exit_command(s):
    paths, level = s((8, 0.1), (4000, 1.3))
    run = _command(s, "exit", f"--start 1,0 --paths {paths} --until p>{level} --sampling-only")
    options = {"until": lambda x: x[1] > level, "paths": paths, "whole_error": False}
    same = _in_python(lambda: rds.first_passage(s.model.discretize(DT), START, **options))
    return Race(f"{paths:,} paths", run, same)


@case("rds attractor", is_analysis=False)
def attractor_command(s):
    points, time = s((10, 1), (50_000, 20))
    run = _command(s, "attractor", f"--points {points} --time {time}", "attractor.nc")
    same = _in_python(lambda: rds.save(s.attractor(points, time)(s.omega), s.folder / "cloud.nc"))
    return Race(f"{points:,} points, T = {time}", run, same)


@case("rds sweep", is_analysis=False)
def sweep_command(s):
    cells, paths, time = s((2, 8, 1), (8, 64, 200))
    options = f"--vary sigma=0.2:1:{cells} --paths {paths} --time {time} --sampling-only"
    grid, names = {"sigma": np.linspace(0.2, 1, cells)}, iter(range(10**6))

    def run():
        # An old store would be resumed.
        _command(s, "sweep", f"{options} --start 1,0", f"sweep-{cells}-{next(names)}.nc")()

    def same():
        study = rds.sweep(partial(top_exponent, paths=paths, time=time), s.model, grid)
        rds.save(study, s.folder / "study.nc")

    return Race(f"{cells} cells, {paths} paths, T = {time}", run, _in_python(same))


@case("rds plot", is_analysis=False)
def plot_command(s):
    (saving := _saved_cloud(s)).run()
    run = partial(_invoke, "plot", s.folder / "cloud.nc", "--output", s.folder / "cloud.png")
    same = _in_python(lambda: _drawn(rds.load(s.folder / "cloud.nc").plot))
    return Race(saving.work, run, same)


@case("rds check", is_analysis=False, sizes=LARGE)
def check_command(s):
    def same():
        rds.testing.check_shift(s.phi.base)
        rds.testing.check_cocycle(s.phi)

    return Race("its own cases", _command(s, "check", ""), _in_python(same))


@case("rds models", sizes=SMALL)
def models_command(s):
    return Race("the gallery", partial(_invoke, "models"))


@case("rds paper", is_analysis=False, sizes=LARGE)
def paper_command(s):
    run = partial(_invoke, "paper", "--figure", 1, "--output", s.folder)
    return Race("Figure 1, a sketch", run, Baseline("empty axes", partial(_drawn, lambda ax: None)))
