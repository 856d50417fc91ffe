"""The cases of attractors, and of the geometry of clouds."""

from functools import partial

import numpy as np
import scipy.spatial
from PIL import Image

import rds
from gap_cases.setting import DT, LARGE, Baseline, Race, case, in_turn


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
    by_hand = partial(s.loops.frames, s.points(points), round(10 / DT), frames, round(0.1 / DT))
    loop = Baseline("vectorised loop", by_hand)
    return Race(f"{points:,} points, {frames} frames", partial(_film, s, points, frames), loop)


@case("film", is_analysis=False, sizes=LARGE)
def film_write(s):
    frames = _film(s, 10_000, 40)

    def by_hand():
        counts = (np.histogram2d(*frame.T, 300, [(-4, 4)] * 2)[0] for frame in frames.points)
        greys = (Image.fromarray(np.uint8(np.log1p(each) * 40)) for each in counts)
        # These have as many pixels as ours, but no colours, axes or title.
        first, *rest = (each.resize((640, 560), Image.Resampling.NEAREST) for each in greys)
        first.save(s.folder / "plain.gif", save_all=True, append_images=rest)

    run = partial(frames.write, s.folder / "film.gif")
    return Race("10,000 points, 40 frames", run, Baseline("NumPy, Pillow", by_hand))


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
