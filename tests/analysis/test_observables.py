"""An observable has, for each state, the value that it has for that state alone."""

import math
import pickle
import sys

import cloudpickle
import numpy as np
import pytest
import scipy.interpolate

import rds
from examples import agrees
from rds.analysis.observables import observe, prepared

SPACE = rds.Space("a", "b", "c")
STATES = np.random.default_rng(0).normal(size=(500, 3))
MATRIX, CENTRE = np.arange(9.0).reshape(3, 3), np.array([1.0, 2, 3])
OU = rds.models.OrnsteinUhlenbeck().discretize(0.02)


def untraceable(x):
    return float(f"{x[0]:.1f}")


FOR_ONE_STATE = {
    "if": lambda x: x[0] if x[1] > 0 else -x[2],
    "math": lambda x: math.cos(x[0]),
    "and": lambda x: x[0] > 0 and x[1] > 0,
    "max": lambda x: max(x[0], x[1]),
    "constant": lambda x: 2.5,
    "pair": lambda x: [x[0], 1],
    "norm": np.linalg.norm,
    "quadratic form": lambda x: x.T @ MATRIX @ x,
    "weights": lambda x: (CENTRE * x).sum(),
    "last axis": lambda x: x[..., 0],
    "less the mean": lambda x: x[0] - x.mean(),
    "sort": lambda x: np.sort(x)[0],
    "roll": lambda x: np.roll(x, 1)[0],
    "any": lambda x: x[0] * np.any(x > 2),
    "rarely mixed": lambda x: np.where(abs(x[0] - 2.5) < 0.5, x.mean(), x[1]),
    "unpack": lambda x: SPACE.unpack(x)[1],
    "in place": lambda x: np.multiply(x, 2, out=x).sum(),
    "untraceable": untraceable,
    "number or array": lambda x: x[:1] if x[0] > 0 else 0,
}


@pytest.mark.parametrize("name", FOR_ONE_STATE)
@pytest.mark.parametrize("first", [np.zeros((1, 3)), STATES[:3]])
def test_code_for_one_state(name, first):
    function, states = FOR_ONE_STATE[name], STATES.copy()
    observable = prepared(function, SPACE)
    for x in first, states:
        expected = np.array([np.ravel(function(row)) for row in x.copy()], dtype=float)
        assert observe(observable, SPACE, x, 0)[0] == pytest.approx(expected, rel=1e-12, abs=1e-14)
    assert np.array_equal(states, STATES)


def test_code_for_many_states_only():
    def distance(x):
        return np.linalg.norm(x - CENTRE[:, None], axis=0)

    table = scipy.interpolate.interp1d([-5, 5], [0, 10])
    assert np.allclose(observe(distance, SPACE, STATES, 0)[0].T, SPACE.distance(STATES, CENTRE))
    assert np.allclose(observe(lambda x: table(x[0, :]), SPACE, STATES, 0)[0], STATES[:, :1] + 5)


def test_ordinary_code_is_not_called_for_each_state():
    observable = prepared(lambda x: math.cos(x[0]) if x[1] > 0 else 0, SPACE)
    calls = []
    profile = sys.getprofile()
    sys.setprofile(lambda frame, event, _: calls.append(frame.f_code.co_filename == __file__))
    try:
        observe(observable, SPACE, np.tile(STATES, (20, 1)), 0)
    finally:
        sys.setprofile(profile)
    assert sum(calls) < 2000


def test_the_mean_of_code_with_branches():
    # Under the stationary variance 1/2, E cos X = exp(−1/4), and half of that is from X > 0.
    mean = rds.stationary_mean(OU, 0, lambda x: math.cos(x[0]) if x[0] > 0 else 0, time=400)
    agrees(mean, math.exp(-1 / 4) / 2, within=0.005)


def test_a_film_reads_the_clock_of_omega():
    attractor = rds.PullbackAttractor(OU, rds.Box(0, 0), points=1, time=1)
    omega = OU.base.shift(5, OU.base.sample(0))
    for function in lambda x, t: t + 0 * x[0], lambda x, time: math.sqrt(time**2):
        assert rds.film(attractor, omega, [0, 1, 2], function).points.ravel().tolist() == [5, 6, 7]


class Forced(rds.ItoSDE):
    """Its mean is (cos t + sin t) / 2, and its variance 1/2."""

    space = rds.Space("x")

    def drift(self, x, t):
        return np.cos(t) - x

    def diffusion(self, x):
        return [[1]]


FORCED = Forced().discretize(0.05)


def anomaly(x, t):
    return x[0] - (math.cos(t) + math.sin(t)) / 2


def test_the_response_to_a_forcing():
    mean = rds.stationary_mean(FORCED, 0, lambda x, t: x[0] * np.cos(t), time=400)
    agrees(mean, 1 / 4, within=0.0075)
    density = rds.stationary_density(FORCED, 0, anomaly, bins=1, limits=(-1, 1), time=400)
    agrees((density.value[0], density.error[0]), math.erf(1) / 2, within=0.0025)
    memory = rds.autocorrelation(FORCED, 0, anomaly, lags=[0, 3], time=400)
    agrees(memory, np.exp([0, -3]) / 2, within=0.012)
    assert memory.error.max() < 0.01


def test_survivors_and_sample_measures_read_the_clock():
    # No path leaves this region.
    options = {"time": 100, "paths": 512, "inside": lambda x: x[0] < 10}
    square = rds.stationary_mean(FORCED, 0, lambda x, t: anomaly(x, t) ** 2, **options)
    agrees(square, 1 / 2, within=0.0125)
    attractor = rds.PullbackAttractor(OU, rds.Box(0, 0), points=10, time=1)
    omega = OU.base.shift(5.5, OU.base.sample(0))
    found = rds.sample_measure(attractor, omega, lambda x, t: t, bins=2, limits=(4, 6))
    assert found.value.tolist() == [0, 1]


def test_a_prepared_observable_pickles():
    observable = prepared(untraceable, SPACE)
    before = observe(observable, SPACE, STATES, 0)[0]
    observable = pickle.loads(cloudpickle.dumps(observable))
    assert np.array_equal(observe(observable, SPACE, STATES, 0)[0], before)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: x[0] - x[0].mean(), ValueError, "depends on the others"),
        (lambda q, p: q * p, TypeError, "whole state as one array"),
        (lambda x: np.outer(x, x), ValueError, r"shape \(3, 3\) for one state"),
        (lambda x: math.log(x[0]), ValueError, "domain error|expected a positive"),
        (lambda x: np.log(x[0]), ValueError, "must be finite"),
        (lambda x: 1j * x[0], TypeError, "complex"),
        (lambda x: x[:, 0], ValueError, "coordinates as rows"),
    ],
)
def test_refusals(function, error, message):
    with pytest.raises(error, match=message):
        observe(function, SPACE, STATES, 0)
