"""Simulation and the grid share nothing but the model, and must agree on random ones."""

from functools import partial

import numpy as np
import pytest

import rds
from examples import sde


def random_model(seed, dim):
    """Return a model in random units, its unit of time, and a function to natural coordinates."""
    rng = np.random.default_rng([dim, seed])
    clock, lengths = 10.0 ** rng.integers(-6, 7), 10 ** rng.uniform(-3, 3, dim)
    slopes, tilt = 0.7 * rng.normal(size=(dim, dim)), 0.2 * rng.normal(size=dim)
    mixing = np.eye(dim) * rng.uniform(0.7, 1.1, dim) + 0.2 * rng.normal(size=(dim, dim))
    ripple, kink, growth = rng.uniform(0, 0.5, 3) * (rng.random(3) < 0.6)
    side = ["line", "wall", "angle"][seed % 3]
    first = {
        "line": "x",
        "wall": rds.Interval("x", low=-0.5 * lengths[0], boundary="reflect"),
        "angle": rds.Angle("x", period=2 * np.pi * lengths[0]),
    }[side]
    if dim == 2 and side == "line":
        # One process drives both coordinates.
        mixing, slopes = mixing[:, :1], slopes + np.array([[0, -1], [1, 0]])
    if dim == 2 and side == "wall":
        mixing = np.diag(mixing.diagonal())

    def natural(x):
        return x / lengths

    def drift(x):
        y = natural(x)
        wrapped = np.array([np.sin(y[0]) if side == "angle" else y[0], *y[1:]])
        own = ripple * np.sin(3 * y) - kink * abs(wrapped) - wrapped**3
        return lengths / clock * (slopes @ wrapped + tilt + own)

    def diffusion(x):
        return lengths[:, None] / clock**0.5 * mixing * (1 + growth * np.cos(natural(x)[-1] + 1))

    kind = rds.StratonovichSDE if rng.random() < 0.5 else rds.ItoSDE
    return sde(drift, diffusion, [first, "y"][:dim], kind), clock, natural


def agree(solved, simulated, rtol):
    assert abs(solved.value - simulated.value) < 3.5 * np.hypot(solved.error, simulated.error)
    assert simulated.error < rtol * abs(solved.value)
    assert solved.error < 1e-3 * abs(solved.value)


def cases(dim, quick, every):
    marks = [(), pytest.mark.slow]
    return [pytest.param(dim, seed, marks=marks[seed >= quick]) for seed in range(every)]


@pytest.mark.parametrize(("dim", "seed"), [*cases(1, 2, 6), *cases(2, 1, 5)])
def test_means_exits_and_exponents_agree(dim, seed):
    model, _, natural = random_model(seed, dim)
    above, below = (lambda x: natural(x)[0] > 0.6), (lambda x: natural(x)[0] < -0.4)
    questions = [
        partial(rds.stationary_mean, observable=lambda x: 1 - np.cos(natural(x).sum())),
        partial(rds.exit_probability, until=above, before=below),
        partial(rds.mean_exit_time, until=[above, below]),
    ]
    if dim == 1 and model.space.walls is None:
        questions.append(rds.lyapunov_spectrum)
    for question in questions:
        ask = partial(question, model, np.zeros(dim))
        simulated = ask(method="simulation", rtol=0.02, seed=seed)
        agree(ask(method="grid", rtol=1e-3), simulated, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "seed"), [(1, 0), (1, 1), (1, 2), (2, 1), (2, 2)])
def test_rates_of_escape_agree(dim, seed):
    model, clock, natural = random_model(seed, dim)
    ask = partial(rds.escape_rate, model, np.zeros(dim), inside=lambda x: abs(natural(x)[0]) < 0.9)
    agree(ask(method="grid", rtol=1e-3), ask(time=14 * clock, paths=2048, seed=seed), 0.04)
