"""Exponents whose tangent map is wrong, or only looks so.

A known value is the slope at a fixed point, or E f′ under the stationary density. Those with an
error of their own are from a step that is twenty times finer. Where orbits merge in a finite
time, or a reset has no derivative, no value is right.
"""

import numpy as np
from calibration.problem import Problem, Reading, hard

import rds
from examples import plain_map, random_map, sde
from rds import models

TINY = 1e-9


def top(make, x0, **options):
    options = {"time": 100, "paths": 8, "count": 1} | options
    return lambda seed: rds.lyapunov_spectrum(make(), x0, seed=seed, **options)


def flow(drift, x0, noise=lambda x: [], step=0.01, scheme=None, backend=None, **options):
    model = sde(drift, noise, "qpz"[: np.size(x0)])
    more = {"backend": backend} if backend else {}
    return top(lambda: model.discretize(step, scheme, **more), x0, **options)


def at_the_origin(term):
    """Return the exponent of dx = (term − x/2) dt + x dW/10, which is 0.495 for a term like x."""
    return flow(lambda x: -x / 2 + term(x), 0, lambda x: 0.1 * x)


def versine(x):
    return 2 * (1 - np.cos(x)) / x


def unit(x):
    return [1]


def on_the_second(x):
    return [[0], [1]]


def relay(width):
    return lambda x: [x[1], -np.tanh(x[0] / width) - x[1]]


class Pulses(rds.ItoSDE):
    """Two leaky cells, each of which sets the other off if that is near its threshold."""

    space = rds.Space("u", "v")

    def drift(self, v):
        return np.array([1.5, 1.45]) - v

    @rds.event
    def first(self, x):
        return x[0] - 1, [0, x[1] + 0.3]

    @rds.event
    def second(self, x):
        return x[1] - 1, [x[0] + 0.1, 0]


RARELY_RESET = sde(
    lambda x: [-x[0], x[0] - x[1]],
    lambda x: [[0.42], [0]],
    "vw",
    fire=rds.event(lambda _, x: (x[0] - 1, [0, 0])),
)


def slope_through_a_reset(seed):
    phi = models.IntegrateAndFire().discretize(0.02)
    return Reading(phi.jacobian(5, phi.base.sample(seed), 0), {})


def vectors_of_a_rotation(seed):
    phi = sde(lambda x: [x[1], -x[0]], space="xy").discretize(0.01)
    found = rds.oseledets_vectors(phi, phi.base.sample(seed), [0, 0], transient=10)
    return Reading(found.vectors, found.provenance)


PROBLEMS = hard(
    Problem(
        "a relay under noise",
        -2,
        flow(lambda x: -np.sign(x), 0, unit, time=200, paths=64),
        within=0.8,
    ),
    Problem("at rest on a kink", -1.5, flow(lambda x: -x + abs(x) / 2, -1), within=0.00015),
    Problem("at rest near a jump", -1, flow(lambda x: -x + (x > 0.2), 0), within=5e-5),
    Problem(
        "a jump of the diffusion that no orbit meets",
        -1,
        flow(lambda x: -x, 0, lambda x: 1 + 0.5 * (x > 20)),
        within=5e-5,
    ),
    Problem(
        "sliding that the tangent vector does not feel",
        0.175,
        top(
            lambda: sde(
                lambda x: [-np.sign(x[0]), 0.3 * x[1]], lambda x: [[0], [0.5 * x[1]]], "uv"
            ).discretize(0.01),
            [1, 0],
            across=["v"],
        ),
        within=0.05,
        doubt="a jump on the orbit",
    ),
    Problem(
        "the jumps of the doubling map",
        np.log(2),
        top(lambda: random_map(lambda x, w: (2 * x + w) % 1), 0.3),
        within=1e-12,
    ),
    Problem(
        "a guard against 0/0 on the orbit",
        0.495,
        at_the_origin(lambda x: np.where(x != 0, versine(x), 0)),
        refusal="guard against 0/0",
    ),
    Problem(
        "a band around 0/0 on the orbit",
        0.495,
        at_the_origin(lambda x: np.where(x > 1e-8, np.sin(x) ** 2 / x, 0)),
        refusal="guard against 0/0",
    ),
    Problem(
        "cancellation in the derivative",
        -1.5,
        flow(lambda x: x / np.expm1(x) - 1 - x, 0.3),
        refusal="Cancellation",
    ),
    Problem(
        "a term that cancellation has lost",
        -2,
        flow(lambda x: versine(x) - 3 * x, 0.3),
        refusal="Cancellation",
    ),
    Problem(
        "a wrong `linearize`",
        np.log(0.5),
        top(lambda: plain_map(lambda x, w: x / 2 + w, lambda x: 0.6), 0),
        refusal="`linearize` is not the derivative",
    ),
    Problem(
        "differences on too large a scale",
        np.log(0.75),
        top(lambda: plain_map(lambda x, w: x / 2 + TINY * np.tanh(x / TINY) / 4), 0),
        refusal="differences are too coarse",
    ),
    Problem(
        "at rest on a jump that repels",
        None,
        flow(lambda x: [np.sign(x[0]) - x[0], -x[1]], [0, 0], on_the_second),
        refusal="sits on a jump",
    ),
    Problem(
        "a jump of the diffusion",
        None,
        flow(lambda x: -x, 0, lambda x: 1 + (x > 0)),
        refusal="cross a jump",
    ),
    Problem(
        "a small jump of a map",
        None,
        top(lambda: random_map(lambda x, w: x - 0.01 * np.sign(x) + 0.1 * w), 0),
        doubt="a jump on the orbit",
    ),
    Problem(
        "stalled at a jump, on the python back end",
        None,
        flow(lambda x: -np.sign(x), 1.003, backend="python", time=5, paths=2),
        refusal="jump",
    ),
    Problem(
        "dry friction",
        None,
        flow(lambda x: [x[1], -x[0] - 0.3 * np.sign(x[1])], [1, 1], count=2),
        refusal="slide along a jump of the drift",
    ),
    Problem(
        "a relay under weak noise",
        -5000,
        flow(lambda x: -np.sign(x), 1, lambda x: [0.02]),
        refusal="noise is too weak",
    ),
    Problem(
        "a relay that spirals into its jump",
        None,
        flow(lambda x: [x[1], -np.sign(x[0]) - x[1]], [1, 1], scheme="euler", count=2),
        refusal="too often for the step",
    ),
    Problem(
        "friction in a layer that the step leaps over",
        None,
        flow(lambda x: -x / np.linalg.norm(x), [1.003, 0.5], count=2),
        refusal="turns round within one step",
    ),
    Problem(
        "noise through a layer that the step leaps over",
        -2,
        flow(lambda x: -np.tanh(x / 1e-7), 1, unit, paths=64),
        refusal="too steep for the step",
    ),
    Problem(
        "noise on a reset",
        None,
        top(lambda: models.IntegrateAndFire().discretize(0.02), 0, time=40),
        refusal="no derivative is defined",
    ),
    Problem(
        "the slope through a noisy reset",
        None,
        slope_through_a_reset,
        warning="no derivative is defined",
    ),
    Problem(
        "pulses that set each other off",
        None,
        top(lambda: Pulses().discretize(0.01), [0, 0.2], time=20, count=2),
        refusal="set off by another event",
    ),
    Problem(
        "the Oseledets vectors of a rotation",
        None,
        vectors_of_a_rotation,
        doubt="the vectors have not converged",
    ),
    Problem(
        "the large jumps of a map that contracts",
        np.log(0.5),
        top(lambda: random_map(lambda x, w: x / 2 - np.sign(x) + w / 2), 0.3),
        within=1e-12,
    ),
    Problem(
        "a small jump of a map that expands",
        np.log(2),
        top(
            lambda: random_map(lambda x, w: 2 * x + w + 0.03 * (x > 0.3), [rds.Angle("a", 1)]), 0.3
        ),
        within=1e-12,
    ),
    Problem(
        "noise on a reset that is seldom reached",
        None,
        top(lambda: RARELY_RESET.discretize(0.02), [0, 0], paths=64, count=2),
        refusal="no derivative is defined",
    ),
    Problem(
        "a smooth relay that only a finer step resolves",
        -0.189,
        flow(relay(0.001), [1, 0], on_the_second, time=300, paths=64),
        truth_error=0.01,
        refusal="too steep for the step",
    ),
    Problem(
        "a smooth relay that the step resolves",
        -0.198,
        flow(relay(0.01), [1, 0], on_the_second, time=300, paths=64),
        within=0.04,
        truth_error=0.005,
    ),
    Problem(
        "a jump of the diffusion that a cycle goes round",
        0,
        flow(
            lambda x: x * (1 - x @ x) + 3 * x[::-1] * [1, -1],
            [1, 0],
            lambda x: 0.05 * (1 + (x @ x < 0.25)) * x[:, None],
            time=200,
        ),
        within=0.0012,
    ),
)
