"""Each identity in the chain of conjugacies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rds
from examples import Duffing, has_mean
from rds import testing
from rds.models import Autoparametric, GeometricBrownianMotion

MODEL = Autoparametric()
T, J, J_TILDE = MODEL.T, MODEL.J, MODEL.J_tilde
FLOW, PHI = MODEL.flow(), MODEL.discretize(0.01)
ODE, BARRED, TILDE = (
    MODEL.random_ode().flow(),
    MODEL.discretize_barred(0.01),
    MODEL.discretize_tilde(0.01),
)
theta, omegas, states = FLOW.base.shift, testing.samples(FLOW.base), testing.states(MODEL.space)


def z(omega):
    return np.array([0, MODEL.sigma * rds.StationaryOU()(omega)[0], 0, 0])


def assert_close(x, y, tolerance=1e-11):
    assert np.max(MODEL.space.distance(x, y)) < tolerance


@given(x=states)
def test_the_maps_invert_and_compose(x):
    for h in (T, J, J_TILDE):
        assert_close(h.inverse(None, h.forward(None, x)), x)
    assert_close(J_TILDE.forward(None, x), (T @ J).forward(None, x))
    assert_allclose(J.jacobian(None, x * [1, 1, 0, 0]), np.eye(4))


@given(t=st.floats(0, 1), omega=omegas, x=states)
def test_the_flow_is_the_random_ode_seen_through_t_and_z(t, omega, x):
    moved = ODE(t, omega, T.forward(omega, x) - z(omega)) + z(theta(t, omega))
    assert_close(FLOW(t, omega, x), T.inverse(omega, moved))


@given(t=testing.times(PHI), omega=omegas, x=states)
def test_the_discrete_cocycles_are_the_scheme_seen_through_j_and_j_tilde(t, omega, x):
    assert_close(PHI(t, omega, x), J.forward(omega, BARRED(t, omega, J.inverse(omega, x))))
    moved = BARRED(t, omega, J_TILDE.inverse(omega, x + z(omega)))
    assert_close(TILDE(t, omega, x), J_TILDE.forward(omega, moved) - z(theta(t, omega)))


@given(s=st.floats(0, 1), t=st.floats(0, 1), omega=omegas, x=states)
def test_off_its_grid_the_flow_is_a_cocycle_to_the_error_of_a_step(s, t, omega, x):
    assert_close(FLOW(t + s, omega, x), FLOW(t, theta(s, omega), FLOW(s, omega, x)), 1e-4)


def test_every_link_obeys_the_laws():
    for phi in (ODE, BARRED, TILDE):
        testing.check_cocycle(phi, examples=3)
    testing.check_conjugacy(J, BARRED, PHI)
    testing.check_conjugacy(MODEL.ou_conjugacy(), PHI, TILDE, examples=3)
    testing.check_conjugacy(MODEL.ou_conjugacy(), FLOW, ODE, examples=3)
    testing.check_conjugacy(
        T, MODEL.flow(1e-5, "heun"), MODEL.additive().flow(1e-5), tolerance=1e-3
    )


def test_within_its_error_the_flow_ignores_alpha_and_solves_the_original_sde():
    paths, x = FLOW.base.samples(24), [0.3, 0.1, 1, -0.5]
    direct = MODEL.flow(1e-6, "heun")(1, paths, x)
    for alpha in (1, 20):
        flow = MODEL.flow(alpha=alpha)
        errors = MODEL.space.distance(flow(1, paths, x), direct)
        stated = flow.error(1, paths, x)
        assert errors.mean() == pytest.approx(stated.mean(), rel=0.2)
        assert (errors < 2 * stated).all()
    assert_close(MODEL.flow(alpha=20)(1, paths, x), FLOW(1, paths, x), 1e-5)


def test_attractors_move_along_the_chain():
    omega, tilde = PHI.base.sample(2), rds.PullbackAttractor(TILDE, MODEL.box, points=1000, time=50)
    carried = MODEL.ou_conjugacy().inverted().carry(tilde)
    assert_close(carried(omega).points, T.inverse(omega, tilde(omega).points + z(omega)))
    assert carried(omega).space == MODEL.space
    testing.check_attractor(carried, examples=1)


@pytest.mark.parametrize("inverted", [False, True])
def test_the_planes_are_invariant_and_their_measures_stationary(inverted):
    plane, phi = MODEL.plane(inverted=inverted), MODEL.discretize(0.01, "heun")
    x = phi(3, phi.base.samples(20_000), plane.sample(20_000))
    assert plane.distance(x).max() < 1e-10
    assert plane.distance([0, 0, plane.angle + 2 * np.pi + 0.3, 0.4]) == pytest.approx(0.5)
    has_mean(x[:, :2, None] * x[:, None, :2], plane.covariance[:2, :2], within=0.08)


def test_any_additive_model_has_its_random_ode():
    class Forced(Duffing):
        def drift(self, x, t):
            return np.stack(super().drift(x)) + np.cos(t)

        def diffusion(self, x):
            return [[0.2, 0], [self.sigma, 1]]

    for model in (Duffing(), Forced()):
        h, ode = model.ou_conjugacy(3), model.random_ode(3).flow()
        testing.check_conjugacy(h, model.flow(), ode, tolerance=1e-6, examples=3)
    with pytest.raises(ValueError, match="neither the state nor the time"):
        GeometricBrownianMotion().random_ode()
