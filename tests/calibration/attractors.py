"""Attractors and dimensions with known answers."""

import numpy as np
from calibration.problem import Problem

import rds
from rds import models


class Baker(rds.RandomMap):
    """A baker's map. Its sample measure is a Cantor set times a circle."""

    space, noise = rds.Space(rds.Angle("x", 1), "y"), rds.Uniform()

    def step(self, x, offset):
        return [2 * x[0] + offset, x[1] / 3 + np.where(x[0] > 0, 2 / 3, 0)]


def pullback(phi, box, points, time, seed):
    return rds.PullbackAttractor(phi, box, points, time, seed)(phi.base.sample(seed))


def number_of_points(model, seed):
    cloud = pullback(model.discretize(0.05), model.box, 200, None, seed)
    gaps = np.diff(np.sort(cloud.points[:, 0]))
    return rds.Estimate(1 + np.count_nonzero(gaps > 1e-6), 0)


def dimension_of_a_cube(dim, points, seed):
    return rds.correlation_dimension(np.random.default_rng(seed).random((points, dim)))


def dimension_of_a_gaussian(seed):
    return rds.correlation_dimension(np.random.default_rng(seed).normal(size=(2000, 5)))


def dimension_of_the_bakers_map(seed):
    return rds.correlation_dimension(pullback(Baker().cocycle(), rds.Box(0, 1), 3000, 25, seed))


def dimension_of_an_unconverged_cloud(seed):
    model = models.Autoparametric(sigma=0.2)
    return rds.correlation_dimension(pullback(model.discretize(0.01), model.box, 2000, 50, seed))


PROBLEMS = [
    Problem(
        "points of the multiplicative pitchfork",
        False,
        2,
        lambda seed: number_of_points(models.MultiplicativePitchfork(), seed),
    ),
    Problem("dimension of a square", False, 2, lambda seed: dimension_of_a_cube(2, 3000, seed)),
    Problem(
        "dimension of a baker's map", False, 1 + np.log(2) / np.log(3), dimension_of_the_bakers_map
    ),
    Problem(
        "points of a metastable pitchfork",
        True,
        1,
        lambda seed: number_of_points(models.AdditivePitchfork(sigma=0.3), seed),
    ),
    Problem("dimension of an unconverged cloud", True, 0, dimension_of_an_unconverged_cloud),
    Problem("dimension of an 8-cube", True, 8, lambda seed: dimension_of_a_cube(8, 3000, seed)),
    Problem("dimension of a Gaussian in 5-D", True, 5, dimension_of_a_gaussian),
]
