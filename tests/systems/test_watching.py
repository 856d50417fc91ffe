"""A watched cocycle is the cocycle itself, until a condition holds."""

import math

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from rds.estimation.watching import GridWatch, watched
from rds.theory.conditions import MET, TIME_RUN, leaving


class Spiral(rds.ItoSDE):
    space = rds.Space("x", "y")

    def drift(self, x):
        return np.array([0.5 * x[0] - x[1], x[0] + 0.5 * x[1]])

    def diffusion(self, x):
        return [[0], [0]]


class Doubling(rds.Cocycle):
    base, space, dt = rds.WienerShift(), rds.Space("x"), 1.0

    def evolve(self, t, omega, x):
        return 2**t * x


def stopped(watch, time, omega, x):
    """Return each state at `time`, and then the condition that it met and when."""
    run = watch.start_run(omega, x)
    run.advance(time)
    return np.hstack([run.states, run.state.parts[MET], run.state.parts[TIME_RUN]])


@pytest.mark.parametrize("backend", ["vector", "numba", "python"])
@pytest.mark.slow
def test_a_state_and_its_tangents_freeze_at_the_first_condition(backend):
    phi = Spiral().discretize(0.01, backend=backend)
    omega = phi.base.sample(0)
    watch = watched(phi, [lambda x, t: t > 9, leaving(lambda x: x[0] > 0 or x[1] < 0)])
    assert not isinstance(watch, GridWatch)
    assert_allclose(stopped(watch, 1, omega, [1, 0]), [[*phi(1, omega, [1, 0]), 0, 1]])
    assert_allclose(stopped(watch, 3, omega, [1, 0]), [[*phi(1.58, omega, [1, 0]), 2, 1.58]])
    assert_array_equal(stopped(watch, 3, omega, [-1, 1]), [[-1, 1, 2, 0]])
    tangent = watch.tangent(3, omega, [1, 0], [0, 1])
    assert_allclose(tangent, phi.tangent(1.58, omega, [1, 0], [0, 1]), atol=1e-6)


def test_a_conjugated_cocycle_is_watched_in_its_own_coordinates():
    phi = rds.models.Autoparametric(sigma=0).discretize(0.01)
    omega, x = phi.base.sample(0), [0, 0, 2, 0]
    watch = watched(phi, [lambda x: x[3] < -0.6])
    assert not isinstance(watch, GridWatch)
    orbit = phi.orbit(np.arange(300) * 0.01, omega, x).values
    steps = np.argmax(orbit[:, 3] < -0.6)
    assert_allclose(stopped(watch, 3, omega, x), [[*orbit[steps], 1, steps * 0.01]])
    tangent = watch.tangent(3, omega, x, [0, 0, 1, 0])
    assert_allclose(tangent, phi.tangent(steps * 0.01, omega, x, [0, 0, 1, 0]))
    before, after = orbit[steps - 1 : steps + 1]
    share = (-0.6 - before[3]) / (after[3] - before[3])
    found = rds.first_passage(phi, x, lambda x: x[3] < -0.6, omega=omega)
    assert_allclose(found.value, (steps - 1 + share) * 0.01, atol=0.01**2)


def test_any_cocycle_is_watched_on_its_grid():
    watch = watched(Doubling(), [lambda x: x[0] > 10, lambda x: x[0] < -3])
    omega = watch.base.sample(0)
    found = stopped(watch, 6, omega, [[1], [-1], [0], [11]])
    assert_array_equal(found, [[16, 1, 4], [-4, 2, 2], [0, 0, 6], [11, 1, 0]])
    assert_allclose(watch.tangent(6, omega, [1], [1]), [16], rtol=1e-6)


def test_a_condition_that_cannot_be_traced_is_tested_outside_with_a_warning():
    phi = Spiral().discretize(0.01)
    with pytest.warns(rds.AccuracyWarning, match="outside the kernel"):
        watch = watched(phi, [lambda x: math.frexp(x[1])[1] > 1])
    assert 2 < watch(3, phi.base.sample(0), [1, 0])[1] < 2.02


def test_the_cocycle_law_holds_with_noise():
    watch = watched(rds.models.OrnsteinUhlenbeck().discretize(0.01), [lambda x: x[0] > 0.5])
    omega = watch.base.samples(50)
    run = watch.start_run(omega, [0])
    run.advance(1)
    assert 0 < run.state.parts[MET].mean() < 1
    later = watch.resume_run(watch.base.shift(1, omega), attrs.evolve(run.state, time=0.0))
    later.advance(1)
    ends = np.hstack([later.states, later.state.parts[MET], later.state.parts[TIME_RUN]])
    assert_array_equal(ends, stopped(watch, 2, omega, [0]))
