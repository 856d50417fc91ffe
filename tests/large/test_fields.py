"""Networks and fields against their known answers."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import agrees, has_mean
from rds import errors
from rds.models import AllenCahn, KuramotoSivashinsky, Lorenz96, RateNetwork

QUICK = {"whole_error": False, "paths": 2}


def test_a_network_at_rest_has_the_eigenvalues_of_its_weights():
    model = RateNetwork(60, gain=0.8, sigma=0)
    exact = np.sort(0.8 * np.linalg.eigvals(model.weights).real - 1)[::-1]
    with errors.collected():
        found = rds.lyapunov_spectrum(model.discretize(0.05), np.zeros(60), time=300, **QUICK)
    # Pairs of exponents settle like 1/time.
    assert_allclose(found.value, exact, atol=3 / 300)
    assert found.value.sum() == pytest.approx(-60, abs=60 * 0.05**2)


@pytest.mark.slow
def test_chaos_sets_in_as_the_gain_passes_one():
    def top(gain):
        model = RateNetwork(400, gain=gain, inputs=20)
        return rds.lyapunov_spectrum(model.discretize(0.1), model.box, time=300, paths=8, count=1)

    calm, chaotic = top(0.7), top(2.5)
    assert calm.value + 4 * calm.error < 0 < chaotic.value - 4 * chaotic.error


def test_allen_cahn_at_zero():
    model = AllenCahn(sigma=0)
    phi, k = model.discretize(0.005), np.arange(1, 4)
    found = rds.lyapunov_spectrum(phi, np.zeros(200), count=3, time=5, transient=10, **QUICK)
    # The grid adds k⁴h²/12, and the step less than that.
    assert np.all(abs(found.value - [2, -1, -6]) < k**4 * (np.pi / 201) ** 2 / 12 + 1e-3)


@pytest.mark.parametrize("n", [31, 127])
def test_white_noise_gives_a_mode_the_same_variance_on_any_grid(n):
    model = AllenCahn(n, a=-1, sigma=1e-3)
    phi, spacing = model.discretize(0.02), np.pi / (n + 1)
    mode = np.sqrt(2 / np.pi) * np.sin(spacing * np.arange(1, n + 1))
    amplitudes = phi(3, phi.base.samples(600), np.zeros(n)) @ mode * spacing
    has_mean(amplitudes**2, 1e-6 / (2 * (1 + 1)), within=4e-8)


@pytest.mark.slow
def test_kuramoto_sivashinsky():
    model = KuramotoSivashinsky(sigma=0)
    x = model.box.sample(model.space, 16)
    x -= x.mean(axis=1, keepdims=True)
    with errors.collected():
        found = rds.lyapunov_spectrum(
            model.discretize(0.05),
            x,
            count=10,
            time=400,
            transient=100,
            paths=16,
            whole_error=False,
        )
    # Cvitanović, Davidchack and Siminos. A run on 32 points differed from them by up to 0.003.
    # The step adds as much to the last.
    chosen, known = [0, 5, 6, 7, 8, 9], [0.048, -0.189, -0.256, -0.290, -0.310, -1.963]
    bias = 0.003 * np.array([1, 1, 1, 1, 1, 2])
    agrees((found.value[chosen], found.stderr[chosen]), known, within=0.012, bias=bias)


@pytest.mark.slow
def test_a_large_model_needs_no_square_of_its_size():
    model = Lorenz96(3000)
    phi = model.discretize(0.01)
    # A fast variable has a short past to read.
    conjugated = model.ou_conjugacy(20).conjugate(model.flow(0.01))
    inner = model.random_ode(20).flow(0.01)
    omega, x = phi.base.sample(), model.box.sample(phi.space, 1)[0]
    expected = inner.tangent(0.05, omega, x, x)
    assert_allclose(conjugated.tangent(0.05, omega, x, x), expected, atol=0.01)
    rds.lyapunov_spectrum(phi, x, count=2, time=0.1, **QUICK)
    tracemalloc.start()
    with errors.collected():
        rds.lyapunov_spectrum(phi, x, count=2, time=2, paths=2)
    conjugated.tangent(0.05, omega, x, x)
    assert tracemalloc.get_traced_memory()[1] < 8 * 3000**2 / 4
    tracemalloc.stop()


@pytest.mark.parametrize(("n", "inputs", "remedy"), [(20_000, None, "inputs=20"), (5, 5, "Leave")])
def test_an_impossible_network_is_refused_before_its_weights_are_drawn(n, inputs, remedy):
    with pytest.raises(ValueError, match=remedy):
        RateNetwork(n, inputs=inputs)


@pytest.mark.slow
def test_the_step_error_holds_for_a_stiff_field_under_white_noise():
    n, h, sigma = 128, 0.25, 0.7

    class Ring(rds.ItoSDE):
        space = rds.Space(rds.Block("u", n))

        def drift(self, u):
            return (np.roll(u, 1) - 2 * u + np.roll(u, -1)) / h**2 + u - u**3

        def diffusion(self, u):
            return rds.diagonal(sigma * np.ones_like(u), cell_volume=h)

    # The stationary law is a Gibbs measure on a ring, so a transfer matrix gives its moments.
    u = np.linspace(-3, 3, 400)
    wells = h * (u**4 / 4 - u**2 / 2)
    energy = (u - u[:, None]) ** 2 / (2 * h) + (wells + wells[:, None]) / 2
    values, vectors = np.linalg.eigh(np.exp(-2 * energy / sigma**2))
    exact = np.average(u**2 @ vectors**2, weights=(values / values[-1]) ** n)
    scheme = rds.LinearlyImplicit(fourier=-((2 * np.sin(np.pi * np.arange(n) / n) / h) ** 2))
    found = rds.stationary_mean(
        Ring().discretize(0.05, scheme),
        np.zeros(n),
        lambda u: np.mean(u**2, axis=0),
        paths=32,
        transient=100,
    )
    assert 4 * found.stderr < abs(found.value - exact) < 1.5 * found.error
