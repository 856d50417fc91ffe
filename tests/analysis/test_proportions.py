"""A proportion has an honest error, even if no path had the outcome, or all did."""

import math

import numpy as np
import pytest
from scipy import stats

import rds
from examples import agrees, sde
from rds import errors
from rds.results.base import share_error

WALK = sde(lambda x: [0], lambda x: [1])
OU = rds.models.OrnsteinUhlenbeck().discretize(0.05)


@pytest.mark.parametrize("trials", [1, 5, 30, 300, 10_000])
def test_two_errors_hold_any_chance(trials):
    shares = np.arange(trials + 1) / trials
    error = share_error(shares, trials)
    for chance in np.geomspace(0.01 / trials, 0.5, 100):
        holds = np.abs(shares - chance) <= 2 * error
        assert stats.binom.pmf(np.arange(trials + 1), trials, chance) @ holds > 0.945
    assert (error <= np.sqrt(shares * (1 - shares) / trials) + 2 / trials + 1e-12).all()


def test_survival_when_no_path_has_left():
    with errors.collected():
        found = rds.first_passage(WALK.discretize(0.01), 0, lambda x: x[0] > 3.5, paths=200, time=1)
    curve = found.survival([1])
    assert curve.value == 1
    assert math.erfc(3.5 / 2**0.5) < 2 * curve.error[0] < 0.03


@pytest.mark.parametrize("whole_error", [True, False])
def test_a_target_that_no_path_reaches(whole_error):
    phi = sde(lambda x: [3], lambda x: [1]).discretize(0.01)
    ends = {"low": lambda x: x[0] < -1, "high": lambda x: x[0] > 1}
    chance = rds.first_passage(phi, 0, ends, paths=100, whole_error=whole_error).probability("low")
    assert chance.value == 0
    assert 1 / (1 + math.exp(6)) < 2 * chance.stderr <= 2 * chance.error < 0.05
    cells = rds.first_passage(phi, rds.Box(0, 1), ends, resolution=3, paths=50)
    assert (cells.probabilities_error > 0.02).all()


@pytest.mark.parametrize("level", [3, 4])
def test_a_share_of_the_time_that_is_seldom_or_never_seen(level):
    with errors.collected():
        above = rds.stationary_mean(OU, 0, lambda x: x[0] > level, time=200)
        below = rds.stationary_mean(OU, 0, lambda x: 1.0 * (x[0] < level), time=200)
    agrees(above, math.erfc(level) / 2, within=0.0005, errors=2)
    assert below.error == pytest.approx(above.error, rel=0.01)


@pytest.mark.parametrize("whole_error", [True, False])
def test_an_empty_cell(whole_error):
    options = {"bins": 8, "limits": (-4, 4), "whole_error": whole_error}
    density = rds.stationary_density(OU, 0, "x", time=50, paths=16, **options)
    assert density.value[0] == 0
    assert math.erfc(3) / 2 < 2 * density.error[0] < 0.01
    attractor = rds.PullbackAttractor(OU, rds.Box(-1, 1), 1000, time=20)
    measure = rds.sample_measure(attractor, OU.base.sample(), **options)
    assert measure.error == pytest.approx(0.002)


def test_a_wall_that_has_absorbed_no_path():
    # From 1, this is absorbed with the chance exp(−6), and otherwise drifts off to rest near 20.
    space = [rds.Interval("x", low=0, boundary="absorb")]
    phi = sde(lambda x: 3 * np.tanh(20 - x), lambda x: [1], space).discretize(0.02)
    density = rds.stationary_density(phi, 1, "x", time=200, paths=32, whole_error=False)
    assert density.absorbed[0, 0] == 0
    assert math.exp(-6) < 2 * density.absorbed_error[0, 0] < 0.2
    alive = rds.stationary_mean(phi, 1, lambda x: x[0] > 0, time=200, paths=32, whole_error=False)
    assert alive.value == pytest.approx(1)
    assert math.exp(-6) < 2 * alive.error < 0.2
