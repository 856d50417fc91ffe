"""A compiled step can be extended by a tally."""

import pickle

import pytest
from numpy.testing import assert_allclose

import rds
from rds.systems.transforms.outcome import with_tally


class Relaxing(rds.RandomODE):
    space = rds.Space("x")

    def field(self, x, z):
        return z - x


def add_up(x, tally, outcome, t, dt):
    return outcome.following, tally + outcome.kick[:1] + dt


@pytest.mark.parametrize("backend", ["vector", "numba", "python"])
def test_a_tally_adds_up_the_kicks_and_leaves_the_state_alone(backend):
    phi = rds.models.OrnsteinUhlenbeck().discretize(0.01, backend=backend)
    copy = pickle.loads(pickle.dumps(phi))
    longer = with_tally(copy, copy.kept, rds.Space("x", "sum"), add_up)
    omega = phi.base.sample(1)
    assert_allclose(longer(1, omega, [1, 0]), [*phi(1, omega, [1]), omega(1)[0] + 1], rtol=1e-12)


@pytest.mark.parametrize("backend", ["vector", "python"])
def test_a_tally_goes_beside_carried_noise(backend):
    phi = Relaxing().flow(0.01, backend=backend)
    longer, omega = with_tally(phi, phi.kept, rds.Space("x", "sum"), add_up), phi.base.sample(1)
    assert_allclose(longer(1, omega, [1, 0]), [*phi(1, omega, [1]), 1], rtol=1e-12)


@pytest.mark.parametrize("backend", ["vector", "python"])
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
