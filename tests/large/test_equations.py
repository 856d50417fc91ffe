"""Schemes see the same equation in whole arrays as in single numbers."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import rds
from examples import Duffing, sde
from rds import models
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.whole.tracer import WholeTracer
from rds.systems.schemes.builtin import Euler
from rds.systems.schemes.driven import equation_of

D = 10
X, BLOCK = np.cos(np.arange(D)), [rds.Block("x", D)]
DIFFUSIONS = {
    "additive": (lambda x: 0.5 * np.eye(D), "additive"),
    "own": (lambda x: rds.diagonal(np.sin(x), cell_volume=0.1), "diagonal"),
    "np.diag": (lambda x: 2 * np.diag(x**2), "diagonal"),
    "np.eye": (lambda x: np.eye(D) * x[:, None], "diagonal"),
    "a neighbour's": (lambda x: rds.diagonal(np.roll(x, 1) ** 2), "general"),
    "one process": (lambda x: np.tanh(x * x.mean())[:, None], "commutative"),
    "two processes": (lambda x: np.stack([x * x[::-1], np.ones(D)], axis=1), "general"),
    "banded": (lambda x: np.diag(x) + np.diag(x[:-1] ** 2, 1), "general"),
}


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_itos_correction_and_the_kind_of_noise(name):
    diffusion, kind = DIFFUSIONS[name]
    drifts = []
    for tracer_type in (Tracer, WholeTracer):
        tracer = tracer_type(sde(lambda x: -x, diffusion, BLOCK), D)
        equation = equation_of(tracer, stratonovich=False)
        assert equation.noise == kind
        drifts.append(tracer.evaluate(equation.stratonovich_drift(tracer.x, tracer.t), X, 0.0))
    assert_allclose(*drifts, atol=1e-14)


def test_noise_that_cannot_be_converted_is_taken_as_it_is_declared():
    def diffusion(x):
        return rds.diagonal(1 + x * x.mean())

    space = [rds.Block("x", 600)]
    phi = sde(lambda x: 0 * x, diffusion, space).discretize(0.1)
    omega, x = phi.base.sample(), np.ones(600)
    assert_allclose(phi(0.1, omega, x), x + 2 * omega(0.1))
    with pytest.raises(rds.TraceError, match="Use 'rk4', 'heun'"):
        sde(lambda x: -x, diffusion, space, rds.StratonovichSDE).discretize(0.1, "euler")


@pytest.mark.parametrize("diffusion", [lambda x: 0.5 * np.eye(len(x)), np.diag, rds.diagonal])
def test_a_diagonal_matrix_is_never_multiplied(diffusion):
    source = sde(lambda x: -x, diffusion, [rds.Block("x", 1000)]).discretize(0.1).source()
    assert "apply(operators" not in source


def test_a_users_scheme_is_checked_without_a_matrix():
    class Own(Euler):
        name = "own"

    class Slip(Own):
        def step(self, sde, x, h):
            return x + sde.drift(x, h.t) * h.dt + sde.diffusion(x, h.t) @ h.dW[::-1]

    model = models.Lorenz96(5000)
    model.discretize(0.01, Own())
    tracemalloc.start()
    with pytest.raises(ValueError, match="does not solve the equation"):
        model.discretize(0.01, Slip())
    assert tracemalloc.get_traced_memory()[1] < 200 * 8 * 5000
    tracemalloc.stop()


def test_the_linearly_implicit_scheme_is_heuns_without_a_linear_part():
    model, scheme = Duffing(), rds.LinearlyImplicit(np.zeros((2, 2)))
    ends = [
        phi(1, phi.base.sample(), [1, 0])
        for phi in (model.discretize(0.01, s) for s in (scheme, "heun"))
    ]
    assert_allclose(*ends, atol=1e-13)


def test_it_has_second_order_on_a_stiff_ring_by_matrix_and_by_fourier_modes():
    ring = scipy.linalg.circulant(300 * np.array([-2, 1.002, 0, 0, 0, 0, 0, 0, 0, 0.998]))
    model, x = sde(lambda x: ring @ x - x, space=BLOCK), 1 + X
    exact = scipy.linalg.expm(ring - np.eye(D)) @ x
    by_matrix = model.discretize(0.1, rds.LinearlyImplicit(scipy.sparse.csr_array(ring)))
    by_modes = model.discretize(0.1, rds.LinearlyImplicit(fourier=np.fft.fft(ring[:, 0])))
    omega = by_matrix.base.sample()
    assert_allclose(by_modes(0.1, omega, x), by_matrix(0.1, omega, x), atol=1e-12)
    errors = [abs(by_matrix.with_step(dt)(1, omega, x) - exact).max() for dt in (0.02, 0.01)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either as a `matrix`"),
        ({"matrix": np.ones(D)}, "square matrix"),
        ({"matrix": np.eye(3)}, "there are 10 coordinates"),
        ({"matrix": np.full((D, D), np.nan)}, "matrix"),
        ({"fourier": np.ones(7)}, "fits no grid"),
        ({"fourier": np.ones((2, 5)), "axes": [0]}, "last axis"),
    ],
)
def test_a_wrong_linear_part_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sde(lambda x: -x, space=BLOCK).discretize(0.1, rds.LinearlyImplicit(**arguments))


def test_the_name_of_the_linearly_implicit_scheme_is_not_enough():
    with pytest.raises(ValueError, match=r"Pass rds.LinearlyImplicit\(matrix\)"):
        Duffing().discretize(0.1, "linearly-implicit")
