"""Attractors and dimensions with known answers."""

import numpy as np
from calibration.problem import Problem, Reading, hard

import rds
from examples import sde
from rds import models


class Baker(rds.RandomMap):
    """A baker's map. Its sample measure is a Cantor set times a circle."""

    space, noise = rds.Space(rds.Angle("x", 1), "y"), rds.Uniform()

    def step(self, x, offset):
        return [2 * x[0] + offset, x[1] / 3 + np.where(x[0] > 0, 2 / 3, 0)]


def pullback(phi, box, points, time, seed):
    return rds.PullbackAttractor(phi, box, points, time, seed)(phi.base.sample(seed))


def number_of_points(model, step=0.05, box=None, scheme=None):
    """Return the run that counts the points of a cloud, up to ten, with the time left open."""

    def run(seed):
        cloud = pullback(model.discretize(step, scheme), box or model.box, 200, None, seed)
        gaps = np.diff(np.sort(cloud.points[:, 0]))
        return Reading(min(1 + np.count_nonzero(gaps > 1e-5), 10), cloud.provenance)

    return run


def spread_of_the_second_angle(seed):
    def diffusion(x):
        return [[0, 0], [0.2 * np.sin(x[1]), 0.2 * np.cos(x[1])]]

    torus = sde(lambda x: [1, 1.3], diffusion, [rds.Angle("a"), rds.Angle("b")])
    cloud = pullback(torus.discretize(0.5), ROUND, 100, None, seed)
    return Reading(
        np.median(np.abs(np.sin(np.diff(cloud.points[:, 1])))).round(1), cloud.provenance
    )


def cover(model, box, gap):
    """Return the run that measures a cover's `gap` from the truth, which may be three boxes."""

    def run(seed):
        phi = model.discretize(0.02)
        omega = phi.base.sample(seed)
        found = rds.BoxAttractor(phi, box, 32, time=20)(omega)
        return Reading(gap(found, omega), found.provenance, error=1.5 * found.sides.max())

    return run


def largest_share(model):
    """Return the run that finds the share of a sample measure in its fullest cell."""

    def run(seed):
        phi = model.discretize(0.02)
        attractor = rds.PullbackAttractor(phi, model.box, 500, 50, seed)
        found = rds.sample_measure(attractor, phi.base.sample(seed), bins=10)
        fullest, total = np.argmax(found.value), found.value.sum()
        share, error = (each.flat[fullest] / total for each in (found.value, found.error))
        return Reading(share, found.provenance, error=error)

    return run


def sides_of_a_chaotic_pair(angles, low):
    """Return the run that counts the attractors that it finds: tori at x = ±1, parted by x = 0."""
    members = {"space": rds.Space("x", *(rds.Angle(f"a{k}", 1) for k in range(angles)))}
    members["noise"] = rds.Uniform()
    members["step"] = lambda _, x, w: [np.tanh(5 * x[0]), *(2.9 * np.sin(2 * np.pi * x[1:]) + w)]
    phi = type("Pair", (rds.RandomMap,), members)().cocycle()
    box = rds.Box([low] + [-0.5] * angles, [2] + [0.5] * angles)

    def run(seed):
        cloud = pullback(phi, box, 200, None, seed)
        return Reading(len(np.unique(np.sign(cloud.points[:, 0]))), cloud.provenance)

    return run


class Squaring(rds.RandomMap):
    """The unit circle attracts, and is wound twice round itself. The attractor is the disc."""

    space, noise = rds.Space("x", "y"), rds.Uniform()

    def step(self, x, draw):
        return np.array([x[0] ** 2 - x[1] ** 2, 2 * x[0] * x[1]]) / (0.02 + x @ x) ** 0.9


def cover_of_a_circle(seed):
    phi = Squaring().cocycle()
    found = rds.BoxAttractor(phi, rds.Box(0.5, 1.5), 32, time=12)(phi.base.sample(seed))
    return Reading(rds.semidistance([[0, 0]], found), found.provenance, error=found.sides.max())


def hopf(sigma):
    """Return a noisy cycle of radius 1, whose top exponent is about −σ²/2."""
    return sde(lambda x: x * (1 - x @ x) + x[::-1] * [-1, 1], lambda x: sigma * np.eye(2), "xy")


def van_der_pol(sigma):
    return sde(lambda x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], lambda x: [[0], [sigma]], "qp")


def dimension_of_a_cube(dim, points, seed):
    return rds.correlation_dimension(np.random.default_rng(seed).random((points, dim)))


def dimension_of_a_gaussian(seed):
    return rds.correlation_dimension(np.random.default_rng(seed).normal(size=(2000, 5)))


def dimension_of_the_bakers_map(seed):
    return rds.correlation_dimension(pullback(Baker().cocycle(), rds.Box(0, 1), 3000, 25, seed))


def dimension_of_an_unconverged_cloud(seed):
    model = models.Autoparametric(sigma=0.2)
    return rds.correlation_dimension(pullback(model.discretize(0.01), model.box, 2000, 50, seed))


def dimension_of_a_cloud(model, time):
    def run(seed):
        return rds.correlation_dimension(pullback(model.discretize(0.05), ROUND, 1000, time, seed))

    return run


def beside_the_interval(found, omega):
    return rds.hausdorff_distance(found, PITCHFORK.attractor()(omega))


PITCHFORK, ROUND = models.MultiplicativePitchfork(), rds.Box(-np.pi, np.pi)
LOPSIDED = sde(lambda x: x + x**2 / 2 - x**3, lambda x: x / 2)
SHAKEN_RING = sde(lambda x: [x[1], -x[0]] + x * (1 - x @ x), lambda x: 0.1 * x[:, None], "xy")
#: In the coordinate ∫ da / (1 + sin(a)/2), this is a rigid rotation.
TURNING = sde(
    lambda x: 1 + np.sin(x) / 2,
    lambda x: 0.5 + np.sin(x) / 4,
    [rds.Angle("a")],
    rds.StratonovichSDE,
)
METASTABLE, TOO_SMALL = "perhaps metastable", "the box may be too small"

PROBLEMS = [
    Problem("points of the multiplicative pitchfork", 2, number_of_points(PITCHFORK), within=0),
    Problem(
        "points on either side of a fixed boundary",
        2,
        number_of_points(LOPSIDED, box=ROUND),
        within=0,
    ),
    Problem(
        "points of a double well without noise",
        2,
        number_of_points(models.AdditivePitchfork(sigma=0)),
        within=0,
    ),
    Problem(
        "points of the block and pendulum, σ = 0.5",
        1,
        number_of_points(models.Autoparametric(sigma=0.5), 0.025),
        within=0,
    ),
    Problem(
        "dimension of a square", 2, lambda seed: dimension_of_a_cube(2, 3000, seed), within=0.2
    ),
    Problem(
        "dimension of a baker's map",
        1 + np.log(2) / np.log(3),
        dimension_of_the_bakers_map,
        within=0.08,
    ),
]
PROBLEMS += hard(
    Problem(
        "points of a metastable pitchfork",
        1,
        number_of_points(models.AdditivePitchfork(sigma=0.3)),
        within=0,
        doubt=METASTABLE,
    ),
    Problem(
        "points of a pitchfork that takes ages to switch",
        1,
        number_of_points(models.AdditivePitchfork(sigma=0.1)),
        within=0,
        doubt=METASTABLE,
    ),
    Problem(
        "points that a mirror attracts",
        1,
        number_of_points(models.MultiplicativePitchfork(a=-0.02, sigma=1)),
        within=0,
    ),
    Problem(
        "points from a box that misses a part",
        2,
        number_of_points(PITCHFORK, box=rds.Box(0.1, 3)),
        within=0,
        doubt=TOO_SMALL,
    ),
    Problem(
        "points from a box beside the attractor",
        2,
        number_of_points(PITCHFORK, 0.01, rds.Box(5, 6)),
        within=0,
        doubt=TOO_SMALL,
    ),
    Problem(
        "points of a slow contraction",
        1,
        number_of_points(models.OrnsteinUhlenbeck(a=1e-4, sigma=0.01), 5, ROUND),
        within=0,
    ),
    Problem(
        "points of a system with no attractor",
        None,
        number_of_points(sde(lambda x: [1], lambda x: [1]), 0.5, ROUND),
        doubt="the cloud has not converged",
    ),
    Problem(
        "points of a cycle under weak noise", 1, number_of_points(hopf(0.15), 0.1, ROUND), within=0
    ),
    Problem(
        "points of a contraction that is too slow to wait for",
        1,
        number_of_points(models.OrnsteinUhlenbeck(a=1e-5, sigma=0.01), 0.05, ROUND),
        refusal="settles too slowly",
    ),
    Problem(
        "points of a cycle whose exponent is too small to measure",
        1,
        number_of_points(van_der_pol(0.02), 0.02, ROUND),
        within=0,
        doubt="the exponent may be negative",
        refusal="settles too slowly",
    ),
    Problem(
        "points of a ring whose radius is shaken",
        10,
        number_of_points(SHAKEN_RING, 0.02, ROUND),
        within=0,
    ),
    Problem(
        "a slow contraction beside a neutral direction", 0, spread_of_the_second_angle, within=0
    ),
    Problem(
        "a cover from a box that misses a part",
        0,
        cover(PITCHFORK, rds.Box(0.1, 3), beside_the_interval),
        within=0.4,
        doubt=TOO_SMALL,
    ),
    Problem(
        "a cover that lacks the disc inside a cycle",
        0,
        cover(hopf(0), rds.Box(0.5, 1.5), lambda found, _: rds.semidistance([[0, 0]], found)),
        within=0.12,
        doubt=TOO_SMALL,
    ),
    Problem(
        "a cover of metastable clusters",
        0,
        cover(models.AdditivePitchfork(sigma=0.2), ROUND, lambda found, _: found.volume),
        within=0.8,
        doubt=METASTABLE,
    ),
    Problem(
        "a sample measure that has not collapsed",
        1,
        largest_share(models.Autoparametric(sigma=0.2)),
        within=0.5,
        doubt="has not collapsed",
    ),
    Problem(
        "a sample measure of metastable clusters",
        1,
        largest_share(models.AdditivePitchfork(sigma=0.2)),
        within=0.12,
        doubt=METASTABLE,
    ),
    Problem(
        "dimension of an unconverged cloud",
        0,
        dimension_of_an_unconverged_cloud,
        within=0.4,
        doubt="the exponent is negative",
    ),
    Problem(
        "dimension of a cycle under weak noise",
        0,
        dimension_of_a_cloud(van_der_pol(0.2), 20),
        within=0.05,
        doubt="negative",
    ),
    Problem(
        "dimension of an 8-cube",
        8,
        lambda seed: dimension_of_a_cube(8, 3000, seed),
        within=4,
        doubt="too few points",
    ),
    Problem(
        "dimension of a 6-cube from 500 points",
        6,
        lambda seed: dimension_of_a_cube(6, 500, seed),
        within=4,
        refusal="too few close pairs",
        doubt="too few points",
    ),
    Problem(
        "dimension of a Gaussian in 5-D",
        5,
        dimension_of_a_gaussian,
        within=2,
        doubt="too few points",
    ),
    Problem(
        "a second attractor that draws few points",
        2,
        sides_of_a_chaotic_pair(4, 0.98),
        doubt=TOO_SMALL,
    ),
    Problem(
        "a second attractor in many dimensions",
        2,
        sides_of_a_chaotic_pair(10, 0.1),
        doubt=TOO_SMALL,
    ),
    Problem("a cover that only lacks unstable orbits", 0, cover_of_a_circle, doubt=TOO_SMALL),
    Problem(
        "points of a circle that only the scheme contracts",
        10,
        number_of_points(TURNING, 0.05, ROUND, "euler"),
        within=0,
        # The scheme's own exponent is about −7e-5, so its cloud does keep moving.
        doubt="the exponent may be negative|the cloud has not converged",
    ),
)
