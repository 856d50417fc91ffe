"""A seed keeps the noise that it had in a release, and short orbits keep their ends to rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from rds import models

NOISES = {
    "wiener": (rds.WienerShift(2), [-1e6, 2**-10]),
    "bernoulli": (rds.BernoulliShift(rds.Normal(1, 2), rds.Uniform(-1, 0)), [-7, 10**9]),
    "product": (rds.WienerShift() * rds.WienerShift() * rds.PoissonShift(3), [-2.5]),
    "coloured": (rds.OUShift(2) * rds.PhaseShift(1, 0.5), [12.345]),
    "rough": (rds.StableShift(1.5) * rds.FractionalShift(0.3), [0.5]),
}
ORBITS = {
    "pendulum": lambda: models.Autoparametric().discretize(0.01),
    "lorenz": lambda: models.Lorenz63().discretize(0.001, "heun"),
    "implicit": lambda: models.DuffingVanDerPol().discretize(0.01, "implicit"),
    "flow": lambda: models.ShearedCycle().flow(0.003, "milstein"),
    "random ODE": lambda: models.MultiplicativePitchfork().random_ode().flow(0.01),
    "jumps": lambda: models.ShotNoiseNeuron().discretize(0.01, "heun"),
    "map": lambda: models.KickedRotor().cocycle(),
}
#: What commit 8837b84 gives.
RELEASED = {
    "wiener": [
        112.80650238957844,
        -1948.4999802647499,
        -0.01759155190231276,
        -0.008677141388196606,
    ],
    "bernoulli": [
        -1.4476531513652056,
        -0.5517029020232781,
        0.6971485833197215,
        -0.7679794896771154,
    ],
    "product": [-0.10043068712183702, -1.716251105066638, -2.0],
    "coloured": [0.2648969560786334, 2.9598786818976563],
    "rough": [0.18516764278876552, 0.5360417188375237],
    "pendulum": [-1.314978294717621, 1.5247525188716766, -0.82722466461972, -2.3135009540980085],
    "lorenz": [11.482729336558432, -2.3445715359200645, 43.87213025301136],
    "implicit": [-0.2709808497978309, -0.9500978947591684],
    "flow": [-0.6171952532154243, -0.3500211340437343],
    "random ODE": [0.772293138758679],
    "jumps": [0.3273307368460572],
    "map": [1.0590258386505773, 2.4977981328967105],
}


def noise(name):
    base, times = NOISES[name]
    return base.samples(3, seed=5)[2](times).ravel()


def end_of_orbit(name):
    phi = ORBITS[name]()
    omega = phi.base.shift(-3, phi.base.sample(seed=2))
    return phi(2, omega, np.linspace(0.3, 0.9, phi.space.dim))


@pytest.mark.parametrize("name", ["wiener", "bernoulli", "product"])
def test_the_noise_keeps_its_bits(name):
    assert_array_equal(noise(name), RELEASED[name])


@pytest.mark.parametrize("name", ["coloured", "rough"])
def test_noise_that_uses_the_c_library_agrees_to_rounding(name):
    assert_allclose(noise(name), RELEASED[name], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ORBITS)
def test_a_short_orbit_agrees_to_rounding(name):
    assert_allclose(end_of_orbit(name), RELEASED[name], rtol=1e-10, atol=1e-10)
