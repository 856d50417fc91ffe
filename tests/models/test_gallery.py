"""Each model against its known results: closed forms, quadratures, and independent Monte Carlo."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import agrees, has_mean
from rds import models, testing
from rds.systems.model import finest_step

# A model, a start, a step, the top exponents with their errors, and the bound on the step's bias.
EXPONENTS = [
    (models.OrnsteinUhlenbeck(a=2), 0, 0.001, [-2], 0, 2e-6),
    (models.GeometricBrownianMotion(a=0.3, sigma=1), 0, 0.005, [0.3], 0, 0.002),
    (models.AdditivePitchfork(), 0, 0.005, [-1.6803949087], 0, 0.001),
    (models.MultiplicativePitchfork(), 1, 0.005, [-2], 0, 0.002),
    (models.MultiplicativePitchfork(), 0, 0.005, [1], 0, 0.002),
    (models.ShearedHopf(b=2), [1, 0], 0.002, [-0.62918053, -2.52121935], 0, 0.001),
    (models.ShearedHopf(b=8), [1, 0], 0.001, [0.37467387, -3.52507375], 0, 0.002),
    (models.ShearedCycle(b=1), [0, 0], 0.005, [-0.11215, -0.88785], 0, 0.002),
    (models.ShearedCycle(b=1.88205), [0, 0], 0.005, [0, -1], 0, 0.002),
    (models.ShearedCycle(b=5), [0, 0], 0.005, [0.375135, -1.375135], 0, 0.002),
    (models.DuffingVanDerPol(beta=-0.5), [0, 0], 0.005, [-0.134381, -0.365619], 0, 0.001),
    (models.DuffingVanDerPol(beta=-0.1), [0, 0], 0.005, [0.060438, -0.160438], 0, 0.001),
    (models.Lorenz63(sigma=0), models.Lorenz63.box, 0.001, [0.9059, 0, -14.5724], 4e-4, 0.002),
    (models.Lorenz63(), [1, 1, 20], 0.001, [0.713, -0.940, -13.434], [5e-3, 4e-3, 7e-3], 0.003),
]


@pytest.mark.parametrize(("model", "x0", "dt", "values", "errors", "bias"), EXPONENTS, ids=str)
@pytest.mark.slow
def test_exponents(model, x0, dt, values, errors, bias):
    options = {"time": 250_000 * dt, "paths": 320, "whole_error": False}
    spectrum = rds.lyapunov_spectrum(model.discretize(dt), x0, **options)
    agrees(spectrum, values, within=0.01, by="stderr", truth_error=errors, bias=bias)


@pytest.mark.slow
def test_lorenz_96_has_forty_exponents_that_sum_to_its_trace():
    model = models.Lorenz96(sigma=0)
    phi = model.discretize(0.002, "heun")
    spectrum = rds.lyapunov_spectrum(phi, model.box, time=200, paths=8)
    assert spectrum.value.sum() == pytest.approx(-40, abs=0.01)
    assert (spectrum.value > 0.015).sum() == 13


def test_lorenz_96_runs_with_256_sites():
    model = models.Lorenz96(n=256)
    phi, x = model.discretize(0.01, "euler"), model.box.sample(model.space, 1)[0]
    expected = x + 0.01 * model.drift(x) + 0.5 * phi.base.sample()(0.01)
    assert_allclose(phi(0.01, phi.base.sample(), x), expected, atol=1e-14)


def test_the_kicked_rotor_contracts_area_and_stretches_as_its_kicks_do():
    spectrum = rds.lyapunov_spectrum(
        models.KickedRotor(a=0.5, k=1e4).cocycle(), [0, 0], time=5000, count=1
    )
    agrees(spectrum, np.log(1e4 * (1 - np.exp(-0.5))), within=0.004, by="stderr", bias=1e-3)
    usual = rds.lyapunov_spectrum(models.KickedRotor().cocycle(), [0, 0])
    assert usual.value.sum() == pytest.approx(-0.5, abs=1e-12)


def test_ornstein_uhlenbeck_has_its_stationary_variance():
    phi = models.OrnsteinUhlenbeck(a=2, sigma=3).discretize(0.01)
    has_mean(phi(8, phi.base.samples(20_000), 0) ** 2, 9 / 4, within=0.06)


def test_additive_noise_collapses_the_pitchfork_to_a_point():
    phi = models.AdditivePitchfork().discretize(0.01)
    assert (
        np.ptp(rds.PullbackAttractor(phi, rds.Box(-3, 3), 100, 50)(phi.base.sample()).points)
        < 1e-12
    )


@pytest.mark.parametrize(
    "model", [models.MultiplicativePitchfork(), models.MultiplicativePitchfork(0.5, -0.7)]
)
def test_the_pitchforks_explicit_attractor_is_where_points_go(model):
    attractor, omega = model.attractor(), rds.WienerShift().sample(4)
    ends = model.flow(1e-5).pullback(100, omega, [[-5], [5]])
    assert_allclose(attractor(omega).points[[0, -1]], ends, rtol=1e-4)
    testing.check_attractor(attractor, examples=1)


def test_a_stable_pitchfork_has_the_origin_for_its_attractor():
    assert (
        not models.MultiplicativePitchfork(a=-1)
        .attractor()(rds.WienerShift().sample())
        .points.any()
    )


@pytest.mark.parametrize("alpha", [1, 5])
def test_the_pitchfork_is_conjugate_to_a_random_ode(alpha):
    model = models.MultiplicativePitchfork()
    h, ode = model.ou_conjugacy(alpha), model.random_ode(alpha).flow()
    testing.check_conjugacy(h, model.flow(), ode, tolerance=1e-4, examples=4)
    testing.check_cocycle(ode, examples=4)
    agrees(
        rds.lyapunov_spectrum(ode.with_step(0.01), 1, time=200),
        -2,
        within=0.02,
        by="stderr",
        bias=0.002,
    )


def shipped_cocycles():
    for name in models.__all__:
        kind = getattr(models, name)
        model = kind(n=5) if "n" in attrs.fields_dict(kind) else kind()
        if isinstance(model, rds.RandomMap):
            yield pytest.param(model, lambda m: m.cocycle(), id=name)
        else:
            yield pytest.param(
                model, lambda m: m.discretize(0.005 if finest_step(m) > 1e-9 else 1 / 300), id=name
            )
            yield pytest.param(model, lambda m: m.flow(), id=f"{name}-flow")
    for scheme in ("euler", "milstein", "tamed", "implicit", "taylor"):
        yield pytest.param(
            models.ShearedHopf(b=2), lambda m, s=scheme: m.discretize(0.005, s), id=scheme
        )


@pytest.mark.parametrize(("model", "make"), list(shipped_cocycles()))
def test_everything_that_ships_obeys_the_laws(model, make):
    phi = make(model)
    testing.check_shift(phi.base, examples=3)
    testing.check_cocycle(phi, box=model.box, examples=4)
