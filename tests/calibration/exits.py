"""Exit times, rates, and averages over the paths that stay in a region.

The known values are closed forms, quadratures, or eigenvalues of the generator on a grid.
"""

import math

import numpy as np
from calibration.problem import Problem, hard
from scipy import integrate, special

import rds
from examples import sde, well_eigenproblem
from rds import models

OU = models.OrnsteinUhlenbeck()
SMALL = {"paths": 1024, "time": 12}


def positive(x):
    return x[0] > 0


def pulled(speed):
    """Return dX = −speed dt + dW, which leaves X > 0 at the rate speed²/2."""
    return sde(lambda x: [-speed], lambda x: [1])


def analysis(function, model, step, *arguments, **options):
    return lambda seed: function(model.discretize(step), *arguments, seed=seed, **options)


def time_to_the_saddle(sigma):
    """Return the mean time from −1 to 0 in the double well, by Pontryagin's formula."""

    def weight(z, y):
        return np.exp((y**4 / 2 - y**2 - z**4 / 2 + z**2) / sigma**2)

    return 2 / sigma**2 * integrate.dblquad(weight, -1, 0, -4, lambda y: y)[0]


def firing_rate(cell):
    """Return Siegert's formula for the leaky cell, which is reset from 1 to 0."""
    ends = (np.array([0, 1]) - cell.drive) / cell.sigma
    return 1 / math.sqrt(math.pi) / integrate.quad(lambda u: special.erfcx(-u), *ends)[0]


def to_the_saddle(sigma, **options):
    model = models.AdditivePitchfork(sigma=sigma)
    return analysis(rds.first_passage, model, 0.02, -1, positive, **options)


CELL = models.IntegrateAndFire()
GROWING = sde(lambda x: [-x[0], 0], lambda x: np.eye(2), "xy")
BOUNCING = sde(
    lambda x: [x[1], -1 - x[1]],
    lambda x: [[0], [0.3]],
    "hv",
    bounce=rds.event(lambda _, x: (-x[0], [0, -0.1 * x[1]])),
)

PROBLEMS = [
    Problem(
        "mean first-passage time, double well",
        time_to_the_saddle(1),
        to_the_saddle(1, paths=4000),
        within=0.1,
    ),
    Problem(
        "event rate, leaky cell",
        firing_rate(CELL),
        analysis(rds.event_rate, CELL, 0.02, 0, "spike", time=200),
        within=0.012,
    ),
    Problem(
        "escape rate, Ornstein–Uhlenbeck on a half-line",
        1,
        analysis(rds.escape_rate, OU, 0.02, 1, inside=positive, **SMALL),
        within=0.06,
    ),
    Problem(
        "conditioned mean, Ornstein–Uhlenbeck on a half-line",
        math.sqrt(math.pi) / 2,
        analysis(rds.stationary_mean, OU, 0.02, 1, "x", inside=positive, **SMALL),
        within=0.02,
    ),
    Problem(
        "conditioned exponent, double well",
        well_eigenproblem()[2],
        analysis(
            rds.lyapunov_spectrum,
            models.AdditivePitchfork(),
            0.02,
            0,
            inside=lambda x: abs(x[0]) < 1,
            **SMALL,
        ),
        within=0.025,
    ),
]
PROBLEMS += hard(
    Problem(
        "most paths have not left",
        time_to_the_saddle(0.3),
        to_the_saddle(0.3, time=20, paths=400),
        doubt="some paths have not left",
    ),
    Problem(
        "half the paths blow up before they leave",
        None,
        analysis(
            rds.first_passage,
            sde(lambda x: x**3, lambda x: [[1]]),
            0.01,
            0,
            lambda x: x[0] > 3,
            paths=400,
        ),
        doubt="some paths diverged",
    ),
    Problem(
        "a thin target that cannot be compiled",
        0.25,
        analysis(
            rds.first_passage,
            pulled(0),
            0.01,
            0,
            lambda x: math.frexp(abs(x[0]) - 0.5)[1] < -30 or abs(x[0]) > 1,
            paths=100,
        ),
        within=0.3,
        warning="outside the kernel",
    ),
    Problem(
        "the rate of impacts that chatter",
        None,
        analysis(rds.event_rate, BOUNCING, 0.01, [1, 0], "bounce", time=20, paths=16),
        doubt="the event chatters",
    ),
    Problem(
        "a region that no path leaves",
        0,
        analysis(rds.escape_rate, OU, 0.05, 0, inside=lambda x: x[0] < 50, time=2),
        within=0.0006,
    ),
    Problem(
        "populations of twelve paths",
        1,
        analysis(
            rds.escape_rate, OU, 0.05, 1, inside=positive, paths=192, time=200, whole_error=False
        ),
        within=0.03,
        doubt="the populations are too small",
    ),
    Problem(
        "a slow bias of survivors on a half-line",
        2,
        analysis(
            rds.stationary_mean,
            pulled(1),
            0.1,
            1,
            "x",
            inside=positive,
            paths=1024,
            time=60,
            transient=30,
        ),
        within=0.7,
        refusal="paths are too small|The survivors have not settled",
    ),
    Problem(
        "populations with a few ancestors",
        2,
        analysis(rds.escape_rate, pulled(2), 0.05, 1, inside=positive, paths=512),
        doubt="the populations are too small",
        refusal="a few of them are the ancestors",
    ),
    Problem(
        "survivors that spread for ever",
        None,
        analysis(rds.escape_rate, pulled(0), 0.1, 10, inside=positive, paths=1024),
        refusal="have not settled",
    ),
    Problem(
        "a conditioned mean that grows for ever",
        None,
        analysis(
            rds.stationary_mean,
            GROWING,
            0.05,
            [1, 0],
            lambda x: np.hypot(*x),
            inside=positive,
            time=10,
        ),
        refusal="mean is still drifting",
    ),
    Problem(
        "an infinite mean exit time",
        None,
        analysis(rds.first_passage, pulled(0), 0.05, -1, positive, time=20, paths=400),
        doubt="some paths have not left",
    ),
)
