"""Analyses, schemes and slips on bases other than Wiener's, against closed forms."""

from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import Rotation, agrees, has_mean
from rds import models, testing

FLIP = rds.MarkovShift([[-2, 2], [2, -2]])
JUMPS, WIENER = rds.PoissonShift(2), rds.WienerShift()


def subclass(kind, **members):
    return type("Example", (kind,), {"space": rds.Space("x"), **members})()


def decay(self, x):
    return -x


def unit(self, x):
    return [[1]]


def sde(base, drift=decay, diffusion=unit, **members):
    return subclass(rds.ItoSDE, base=base, drift=drift, diffusion=diffusion, **members)


@pytest.mark.parametrize(
    "backend", ["vector", pytest.param("numba", marks=pytest.mark.slow), "python"]
)
def test_jumps_within_one_step_act_one_after_another(backend):
    base = rds.PoissonShift(20, size=-0.1) * rds.PoissonShift(10)
    halving = sde(base, lambda self, x: 0 * x, lambda self, x: [[5 * x[0], -0.75 * x[0]]])
    phi = halving.discretize(0.1, backend=backend)
    omega = phi.base.samples(5)
    first, second = np.rint(omega(0.5) / [-0.1, 1]).T
    exact = 0.5**first * 0.25**second
    assert_allclose(phi(0.5, omega, 1)[:, 0], exact, rtol=1e-9)
    assert_allclose(phi.tangent(0.5, omega, 1, [1])[:, 0], exact, rtol=1e-5)


def test_many_columns_of_jumps_act_one_after_another():
    def diffusion(self, x):
        return rds.diagonal(-x / 2)

    space = rds.Space(rds.Block("x", 10))
    phi = sde(rds.PoissonShift(20, dim=10), lambda self, x: 0 * x, diffusion, space=space)
    phi = phi.discretize(0.1)
    omega = phi.base.sample()
    assert_allclose(phi(0.5, omega, np.ones(10)), 0.5 ** omega(0.5))


def test_the_exponent_of_a_state_that_jumps_halve():
    phi = sde(JUMPS, lambda self, x: [1], lambda self, x: [-x / 2]).discretize(0.05)
    agrees(rds.lyapunov_spectrum(phi, 1, time=100), 2 * np.log(0.5), within=0.03, by="stderr")
    assert not phi.step_traits.can_jump


def test_the_exponent_of_the_neuron_under_shot_noise():
    found = rds.lyapunov_spectrum(models.ShotNoiseNeuron(weight=0.5).discretize(0.01), 0, time=50)
    agrees(found, -1 + 14 * np.log(0.5), within=0.1, by="stderr")


@pytest.mark.parametrize(
    ("base", "diffusion", "order"),
    [
        (JUMPS * WIENER, lambda self, x: [[1, 1]], 1),
        (JUMPS * WIENER, lambda self, x: [[1, np.sin(x[0])]], 0.5),
        (WIENER * FLIP, lambda self, x, z: [z], 0.5),
    ],
    ids=["additive", "jumps change the diffusion", "switches change the diffusion"],
)
def test_the_declared_order_is_that_of_the_root_mean_square_error(base, diffusion, order):
    phi = sde(base, lambda self, x: -np.sin(x), diffusion).discretize(0.001)
    assert phi.describe()["order"] == order
    found = rds.strong_error(phi, 1, [0.05, 0.025, 0.01], reference=phi, paths=2000)
    assert found.order == pytest.approx(order, abs=0.15)


class Maruyama(rds.Scheme):
    name = "maruyama"
    orders: ClassVar = {"general": 0.5}
    orders_beyond_wiener: ClassVar = {"jump": 1.0, "value": 1.0}

    def __init__(self, drift=1, noise=1):
        self.drift, self.noise = drift, noise

    def step(self, sde, x, h):
        kick = sde.diffusion(x, h.t) @ h.dW
        return x + self.drift * sde.drift(x, h.t) * h.dt + self.noise * kick


@pytest.mark.parametrize("backend", ["vector", "numba", "python"])
def test_a_users_scheme_is_checked_on_any_base(backend):
    forced = sde(JUMPS * FLIP * WIENER, lambda s, x, z: z - 3 * x, lambda s, x, z: [[3, z[0]]])
    forced.discretize(0.1, Maruyama(), backend=backend)
    for slip in (Maruyama(drift=0.5), Maruyama(noise=2)):
        with pytest.raises(ValueError, match="does not solve the equation"):
            forced.discretize(0.1, slip, backend=backend)


def test_a_users_scheme_is_checked_without_brownian_columns():
    sde(JUMPS).discretize(0.1, Maruyama())
    with pytest.raises(ValueError, match="does not solve the equation"):
        sde(JUMPS).discretize(0.1, Maruyama(drift=2))


def test_finer_runs_keep_to_the_resolution_of_stable_noise():
    linear = sde(rds.StableShift(1.5, resolution=0.01))
    phi = linear.discretize(0.01)
    omega = phi.base.sample()
    found = rds.strong_error(phi, 0, [0.1, 0.05], paths=2)
    named = rds.strong_error(phi, 0, [0.1, 0.05], paths=2, reference=phi)
    assert_allclose(found.value, named.value)
    with pytest.raises(ValueError, match="no finer run"):
        rds.strong_error(phi, 0, [0.1, 0.01])
    field = rds.finite_time_field(phi, omega, rds.Box(-1, 1), time=1, resolution=4)
    assert_allclose(field.value, -1, atol=1e-4)
    attractor = rds.PullbackAttractor(phi, rds.Box(-1, 1), points=20, time=20)
    rds.step_convergence(attractor, omega, [0.1, 0.05])


def test_a_flow_at_the_resolution_knows_its_error():
    flow = sde(rds.StableShift(1.5, 0.01), diffusion=lambda self, x: [[0]]).flow(scheme="heun")
    omega = flow.base.sample()
    true = abs(flow(1, omega, 1)[0] - np.exp(-1))
    assert true < flow.error(1, omega, 1) < 4 * true


@pytest.mark.parametrize("step", [0.001, 0.01])
def test_the_rotation_number_under_stable_noise(step):
    space = rds.Space(rds.Angle("a"))
    turning = sde(rds.StableShift(2), lambda self, x: [2], lambda self, x: [[0.1]], space=space)
    agrees(
        rds.rotation_number(turning.discretize(step), 0, "a", time=10), 2, within=0.015, by="stderr"
    )


def test_a_tolerance_tries_the_resolution_before_a_finer_step():
    found = rds.lyapunov_spectrum(sde(rds.StableShift(1.5, 0.02)), 0, tolerance=6e-4, paths=4)
    assert abs(found.value[0] + 1) < 6e-4
    assert found.provenance["step"] == 0.02


def test_the_pullback_point_under_shot_noise_and_its_covering():
    phi = sde(JUMPS).discretize(0.01)
    omega, t = phi.base.sample(3), np.arange(-3000, 1) / 100
    exact = np.exp(t[:-1]) @ np.diff(omega(t)[:, 0])
    cloud = rds.PullbackAttractor(phi, rds.Box(-9, 9), points=20)(omega)
    assert_allclose(cloud.points, exact, rtol=1e-3)
    cover = rds.BoxAttractor(phi, rds.Box(-16, 16), resolution=64, time=10)(omega)
    assert rds.hausdorff_distance(cover, [[exact]]) < 1


class Centring(rds.Conjugacy):
    """x ↦ x − z(ω), for a base that has one value."""

    def forward(self, omega, x):
        return x - omega(0.0)

    def inverse(self, omega, y):
        return y + omega(0.0)


def test_a_conjugacy_that_reads_coloured_noise():
    phi = sde(rds.OUShift(2), lambda self, x, z: z - x, lambda self, x: []).discretize(0.01)
    psi = Centring().conjugate(phi)
    testing.check_cocycle(psi, examples=2)
    # Var x = Cov(x, z) = 1/12 and Var z = 1/4, so Var(x − z) = 1/6.
    has_mean(psi(6, psi.base.samples(1000), 0) ** 2, 1 / 6, within=0.02)


def test_the_laws_of_a_product_with_a_base_that_cannot_be_imported():
    class Turning(Rotation):
        def value(self, omega, times):
            return np.cos(2 * np.pi * self.translate(times, omega))

    testing.check_shift(Turning() * JUMPS, examples=1)


def random_map(step, **members):
    return subclass(rds.RandomMap, step=step, **members).cocycle()


def oscillator(base, force):
    members = {"configuration": rds.Space("q"), "base": base, "force": force}
    return type("Oscillator", (rds.MechanicalSDE,), members)().discretize(0.1)


def test_a_mechanical_system_reads_the_values():
    phi = oscillator(FLIP, lambda self, q, v, z: z)
    omega = phi.base.sample()
    assert_allclose(phi(2, omega, [0, 0])[1], 0.1 * omega(np.arange(20) / 10).sum())
    assert phi.describe()["order"] == 1


@pytest.mark.parametrize(
    ("diffusion", "order"),
    [
        (lambda self, x: rds.diagonal(np.ones(600)), 1),
        (lambda self, x, z: rds.diagonal(z[0] * np.ones(600)), 0.5),
    ],
)
def test_the_order_of_a_large_model_with_values(diffusion, order):
    space = rds.Space(rds.Block("x", 600))
    large = sde(rds.WienerShift(600) * FLIP, lambda s, x, z: z[0] - x, diffusion, space=space)
    assert large.discretize(0.1).describe()["order"] == order


def field(self, x, z):
    return z - x


SLIPS = {
    "Multiply them": lambda: sde([JUMPS]).discretize(0.1),
    "@property": lambda: sde(lambda self: JUMPS).discretize(0.1),
    "'rat'": lambda: sde(property(lambda self: rds.PoissonShift(self.rat))).discretize(0.1),
    "Name it `base`": lambda: sde(None, noise=JUMPS).discretize(0.1),
    "as its `noise`": lambda: random_map(field, noise=FLIP),
    "is a sample": lambda: sde(JUMPS.sample()).discretize(0.1),
    "OUShift": lambda: sde(rds.StationaryOU(), field).discretize(0.1),
    "whole times only": lambda: sde(rds.BernoulliShift(rds.Normal()) * JUMPS, field).flow(),
    "in one argument": lambda: sde(FLIP * FLIP * JUMPS, lambda s, x, a, b: a[0] - b[0]).flow(),
    "an ItoSDE": lambda: subclass(rds.RandomODE, base=FLIP, field=field).flow(),
    "not OUShift": lambda: subclass(rds.RandomODE, variable=rds.OUShift(1), field=field).flow(),
    "x, draw, z": lambda: random_map(lambda s, x, z, u: z, base=FLIP, noise=rds.Uniform()),
    "self, x, z": lambda: random_map(lambda s, x: x, base=FLIP),
    "named z": lambda: oscillator(FLIP, lambda self, q, v, environment: environment - q),
    "only paths": lambda: oscillator(JUMPS, lambda self, q, v, z: z - q),
    "dim=2": lambda: sde(JUMPS).discretize(0.1)(1, rds.PoissonShift(2, dim=2).sample(), 0),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_does_not_pass_for_other_noise(message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        SLIPS[message]()


def test_a_notebook_shows_no_noise_that_the_base_lacks():
    assert sde(FLIP, field)._repr_latex_() is None
