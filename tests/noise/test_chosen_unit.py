"""The unit of time that an analysis chooses for its own paths, where its step is no decimal."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import ExactGrowth, Shear, agrees, has_mean, sde
from rds.estimation.paths import Paths, draw
from rds.noise import bridge
from rds.theory.time import to_ticks

DAY = 1 / 252
OU = rds.models.OrnsteinUhlenbeck()


def integral_of(base):
    """Return the model whose state is the rise of a path, or the integral of a value."""
    if base.noise_components()[0].is_path:
        return sde(lambda x: [0], lambda x: [[1]], base=base)
    members = {"drift": lambda _, x, z: z, "diffusion": lambda _, x: [], "base": base}
    return type("Integral", (rds.ItoSDE,), {"space": rds.Space("x"), **members})()


BASES = [rds.WienerShift(), rds.FractionalShift(0.7), rds.OUShift(2), rds.PhaseShift(3, 0.8)]


@pytest.mark.parametrize("step", [DAY, 1 / 3])
def test_each_noise_keeps_its_law(step):
    wiener, fractional, coloured, phase = (
        draw(integral_of(base).discretize(step), 4000, 1)([0.0, 0.5])[..., 0] for base in BASES
    )
    has_mean(wiener[1] ** 2, 0.5, within=0.03)
    has_mean(fractional[1] ** 2, 0.5**1.4, within=0.02)
    has_mean(coloured[0] * coloured[1], np.exp(-1) / 4, within=0.01)
    has_mean(np.cos(phase[1] - phase[0]), np.cos(1.5) * np.exp(-0.16), within=0.02)


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("step", [DAY, 2 * DAY, DAY / 2, DAY / 7, 1e-9])
def test_any_step_reads_the_same_path(base, step):
    step = max(step, 1e-6) if isinstance(base, rds.FractionalShift) else step
    omega = draw(integral_of(base).discretize(DAY), 3, 1)
    assert omega != base.samples(3, 1)
    phi = integral_of(base).discretize(step, "euler")
    omega = phi.base.shift(-7 * step, omega)
    path = omega(step * np.arange(21))
    expected = path[-1] if base.noise_components()[0].is_path else step * path[:-1].sum(axis=0)
    assert np.all(expected != 0)
    assert_allclose(phi(20 * step, omega, 0), expected, rtol=1e-6)


@pytest.mark.parametrize("factor", [1, 2, 5, 10, 0.5, 0.2])
@pytest.mark.parametrize("step", [DAY, 1 / 3, 1000 / 3, 2**-10, 1e-3 * np.pi])
def test_companions_are_cheap_far_from_zero(step, factor):
    unit = draw(OU.discretize(step), 2, 0).template.tree_unit
    own = to_ticks(factor * step)
    assert bridge.is_cheap(*unit.steps(10**8 * (to_ticks(step) + own), own, 1000))


@pytest.mark.parametrize(
    "step", [0.01, 0.005, 0.125, 0.013, np.linspace(0, 100, 10_001)[9999] - 99.98]
)
def test_a_decimal_step_keeps_the_paths_of_the_seed(step):
    phi = OU.discretize(step)
    assert phi.dt == round(step, 3)
    paths = Paths.of(phi, 0, 4, 1)
    assert paths.omega == phi.base.samples(4, 1)
    assert "noise_unit" not in paths.record()


def test_what_reads_the_noise_at_other_times_keeps_them_too():
    own, plane = ExactGrowth(), sde(lambda x: -x, lambda x: [[1], [0]], "xy").discretize(DAY)
    own.dt = DAY
    in_turns = integral_of(rds.WienerShift(unit=2 * np.pi)).discretize(DAY)
    for phi in own, Shear().conjugate(plane), in_turns:
        assert draw(phi, 4, 1) == phi.base.samples(4, 1)


def test_a_product_has_the_unit_in_its_factors_on_the_tree():
    base = rds.PoissonShift(3) * rds.WienerShift()
    paths = Paths.of(sde(lambda x: -x, lambda x: [[1, 1]], base=base).discretize(DAY), 0, 4, 1)
    unit = paths.record()["noise_unit"]
    same = (rds.PoissonShift(3) * rds.WienerShift(unit=unit)).samples(4, 1)
    assert_array_equal(pickle.loads(pickle.dumps(paths.omega))(500 * DAY), same(500 * DAY))


def test_a_short_call_tells_the_units_apart():
    phi = integral_of(rds.WienerShift()).discretize(DAY)
    for omega in phi.base.sample(1), draw(phi, 1, 1)[0]:
        assert_allclose(phi(DAY, omega, 0), omega(DAY))


def test_the_provenance_reproduces_a_mean():
    options = {"time": 100, "paths": 32, "seed": 3}
    found = rds.stationary_mean(OU.discretize(DAY), 0, lambda x: x[0] ** 2, **options)
    agrees(found, 0.5, within=0.04)
    base = rds.WienerShift(unit=found.provenance["noise_unit"])
    phi = sde(lambda x: -x, lambda x: [[1]], base=base).discretize(DAY)
    again = rds.stationary_mean(phi, 0, lambda x: x[0] ** 2, **options)
    assert again.value == pytest.approx(found.value, rel=1e-10)
