"""Every analysis works on a user's own noise, cocycle, conjugacy and scheme."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import Rotation, Shear, agrees, sde
from rds import testing

RATES = np.array([-0.5, -1.5])


class Driven(rds.Cocycle):
    """Linear decay towards a point that a rotation of the circle moves about."""

    base, space, dt = Rotation(), rds.Space("x", "y"), 0.25

    def evolve(self, t, omega, x):
        before, after = (np.cos(2 * np.pi * w) for w in (omega, self.base.shift(t, omega)))
        return after + (x - before) * np.exp(RATES * t)


class Exponential(rds.Scheme):
    """Exact for the drift of the one equation that it is used on."""

    name, orders = "exponential", {"additive": 1.0}

    def step(self, sde, x, h):
        return np.exp(RATES * h.dt) * (x + sde.diffusion(x, h.t) @ h.dW)


OWN_SCHEME = sde(lambda x: RATES * x, lambda x: [[0.3], [0.1]], "xy").discretize(
    0.25, Exponential()
)
COCYCLES = {
    "noise and cocycle": Driven(),
    "scheme": OWN_SCHEME,
    "conjugacy": Shear().conjugate(OWN_SCHEME),
}
BOX = rds.Box(-6, 6)
cocycles = pytest.mark.parametrize("phi", COCYCLES.values(), ids=COCYCLES)


@cocycles
def test_attractors(phi):
    omega, attractor = phi.base.sample(), rds.PullbackAttractor(phi, BOX, points=200)
    testing.check_cocycle(phi)
    testing.check_attractor(attractor, examples=1)
    point = phi.pullback(80, omega, [0, 0])
    assert_allclose(attractor(omega).points, [point] * 200, atol=1e-9)
    cover = rds.BoxAttractor(phi, BOX, 32, time=30)(omega)
    assert cover.contains(point)
    assert len(cover) <= 9
    assert rds.pullback_convergence(attractor, omega).value[-1] < 1e-9
    assert rds.invariance_defect(attractor, omega, [1]).semidistance[0] < 1e-9
    assert (
        rds.sample_measure(attractor, omega, bins=1, limits=np.add.outer(point, [-1, 1])).value
        == 0.25
    )
    assert_allclose(rds.film(attractor, omega, [2]).points[0, 0], phi(2, omega, point), atol=1e-6)
    assert rds.synchronization(phi, omega, BOX, [50], points=20).together[0] == 1
    assert rds.absorption(phi, omega, [1, 1e3], [0, 50], points=9).absorbed_by[1] == 50
    assert rds.correlation_dimension(attractor(omega)).value == 0


@cocycles
def test_exponents_and_averages(phi):
    options = {"time": 20, "paths": 8, "transient": 30}
    assert_allclose(rds.lyapunov_spectrum(phi, BOX, **options).value, RATES, atol=1e-6)
    agrees(
        rds.finite_time_exponents(phi, BOX, time=100, paths=4),
        -0.5,
        within=0.002,
        by="stderr",
        bias=0.01,
    )
    field = rds.finite_time_field(phi, phi.base.sample(), BOX, time=100, resolution=2)
    assert_allclose(field.value, -0.5, atol=0.01)
    assert rds.moment_exponent(phi, BOX, 2, time=8, paths=16, transient=30).value == pytest.approx(
        -1
    )
    found = rds.oseledets_vectors(phi, phi.base.sample(), [0, 0], transient=30)
    assert abs(found.vectors[0, 1, 1]) == pytest.approx(1)
    agrees(rds.rotation_number(phi, BOX, **options), 0, within=0.03, by="stderr", bias=np.pi / 20)
    agrees(rds.stationary_mean(phi, BOX, "x", **options), 0, within=0.08, by="stderr")
    assert rds.stationary_density(
        phi, BOX, "x", bins=1, limits=(-5, 5), **options
    ).value == pytest.approx(0.1)
    assert rds.second_moments(phi, [0, 0], [30], paths=8).value[0] < 3
