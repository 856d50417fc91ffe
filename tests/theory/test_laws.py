"""The defining identities, written so that they can be checked by eye."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import Duffing, ExactGrowth, Shear
from rds.models import Autoparametric

COCYCLES = {
    "paper": Autoparametric().discretize(0.01),
    "euler": Autoparametric().discretize(1 / 300, "euler"),
    "heun": Duffing().discretize(2**-7),
    "numpy": ExactGrowth(),
    "conjugated": Shear().conjugate(Duffing().discretize(0.01)),
}
cocycles = pytest.mark.parametrize("phi", COCYCLES.values(), ids=COCYCLES)
seeds, steps = st.integers(0, 2**64 - 1), st.integers(0, 200)
decimals = st.integers(-(10**12), 10**12).map(lambda n: n / 10**6)
points = st.lists(st.floats(-2, 2), min_size=4, max_size=4).map(np.array)


@given(s=decimals, t=decimals, seed=seeds)
def test_shift_is_a_flow(s, t, seed):
    base = rds.WienerShift(2)
    theta, omega = base.shift, base.sample(seed)
    assert theta(0, omega) == omega
    assert theta(round(t + s, 6), omega) == theta(t, theta(s, omega))
    assert_allclose(theta(s, omega)(t), omega(round(t + s, 6)) - omega(s), atol=1e-11)


@cocycles
@given(seed=seeds, x=points)
def test_identity_at_time_zero(phi, seed, x):
    x = x[: phi.space.dim]
    omega = phi.base.sample(seed)
    assert_array_equal(phi(0, omega, x), x)
    # That call takes a short cut. These go through the cocycle's own code.
    run = phi.start_run(omega, x, np.eye(len(x)))
    run.advance(0)
    assert_allclose(run.states, [x], atol=1e-14)
    assert_allclose(run.frames, [np.eye(len(x))], atol=1e-9)
    assert_allclose(phi.orbit([0], omega, x), [x], atol=1e-14)


@cocycles
@given(s=steps, t=steps, seed=seeds, x=points)
def test_cocycle_property(phi, s, t, seed, x):
    omega, theta, x = phi.base.sample(seed), phi.base.shift, x[: phi.space.dim]
    s, t = s * (phi.dt or 0.01), t * (phi.dt or 0.01)
    whole, parts = phi(t + s, omega, x), phi(t, theta(s, omega), phi(s, omega, x))
    assert phi.space.distance(whole, parts) < 1e-11


@given(s=steps, t=steps, seed=seeds, x=points)
def test_compiled_cocycle_property_holds_bit_for_bit(s, t, seed, x):
    phi = COCYCLES["euler"]
    omega, theta, s, t = phi.base.sample(seed), phi.base.shift, s * phi.dt, t * phi.dt
    assert_array_equal(phi(t + s, omega, x), phi(t, theta(s, omega), phi(s, omega, x)))


@given(t=steps, seed=seeds, x=points)
def test_conjugacy_identity(t, seed, x):
    h, phi = Shear(), COCYCLES["heun"]
    psi, omega, t, x = h.conjugate(phi), phi.base.sample(seed), t * phi.dt, x[:2]
    later = phi.base.shift(t, omega)
    assert_allclose(
        psi(t, omega, h.forward(omega, x)), h.forward(later, phi(t, omega, x)), atol=1e-11
    )


@cocycles
def test_jacobian_is_the_derivative_and_obeys_the_chain_rule(phi):
    omega, x, dim = (
        phi.base.sample(3),
        np.array([0.3, -0.4, 1.0, 0.2])[: phi.space.dim],
        phi.space.dim,
    )
    steps = 1e-6 * np.eye(dim)
    numeric = phi.space.difference(phi(2, omega, x + steps), phi(2, omega, x - steps)).T / 2e-6
    assert_allclose(phi.jacobian(2, omega, x), numeric, atol=1e-6)
    second = phi.jacobian(1, phi.base.shift(1, omega), phi(1, omega, x))
    assert_allclose(second @ phi.jacobian(1, omega, x), numeric, atol=1e-6)
    assert_allclose(phi.tangent(2, omega, x, x), numeric @ x, atol=1e-6)
