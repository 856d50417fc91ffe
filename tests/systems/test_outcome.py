"""A compiled step can be extended by named parts."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from rds.systems.transforms.outcome import with_parts


class Relaxing(rds.RandomODE):
    space = rds.Space("x")

    def field(self, x, z):
        return z - x


def add_up(x, parts, outcome, t, dt):
    return outcome.following, {"sum": parts["sum"] + outcome.kick[:1] + dt}


@pytest.mark.parametrize("backend", ["vector", "numba", "python"])
def test_a_part_adds_up_the_kicks_and_leaves_the_state_alone(backend):
    phi = rds.models.OrnsteinUhlenbeck().discretize(0.01, backend=backend)
    copy, omega = pickle.loads(pickle.dumps(phi)), phi.base.sample(1)
    run = with_parts(copy, copy.kept, {"sum": 1}, add_up).start_run(omega, [1])
    times = np.array([0, 0.5, 1])
    orbit, parts = run.record_parts(times, ["sum"])
    assert_allclose(orbit[:, 0], phi.orbit(times, omega, [1]), rtol=1e-12)
    assert_allclose(parts["sum"][:, 0], omega(times) + times[:, None], rtol=1e-12)


@pytest.mark.parametrize("backend", ["vector", "python"])
def test_a_part_goes_beside_carried_noise_and_parts_that_the_step_does_not_know(backend):
    phi = Relaxing().flow(0.01, backend=backend)
    omega = phi.base.sample(1)
    plain = phi.start_run(omega, [1])
    plain.advance(0.5)
    state = plain.state.with_parts(weight=np.array([7.0]))
    run = with_parts(phi, phi.kept, {"sum": 1}, add_up).resume_run(omega, state)
    run.advance(1.005)
    assert_allclose(run.states[0], phi(1.005, omega, [1]), rtol=1e-12)
    assert_allclose([run.state.parts["sum"].item(), run.state.parts["weight"].item()], [0.505, 7])


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.slow
def test_a_watched_path_fails_with_the_message_of_the_path_itself(backend):
    class Ball(rds.ItoSDE):
        space = rds.Space("h", "v")

        def drift(self, x):
            return [x[1], -1]

        @rds.event
        def bounce(self, x):
            return -x[0], [0, -0.5 * x[1]]

    phi = Ball().discretize(0.01, backend=backend)
    with pytest.raises(rds.DivergenceError, match="'bounce' chatters") as plain:
        phi(1, phi.base.sample(), [0.01, 0])
    with pytest.raises(rds.DivergenceError) as watched:
        rds.escape_rate(phi, [0.01, 0], inside=lambda x: x[0] < 2, paths=64, time=10)
    assert str(watched.value) == str(plain.value)
