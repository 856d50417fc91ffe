"""The equations, derived symbolically from the two equations of motion."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

from rds.compiler.tracing.symbolic import to_sympy
from rds.models import Autoparametric
from rds.models.autoparametric import coordinates
from rds.models.autoparametric.single_mode import Linearised
from rds.systems.model import Tracer

sigma, gamma, kappa1, kappa2, zeta1, zeta2 = sympy.symbols(
    "sigma gamma kappa1 kappa2 zeta1 zeta2", real=True
)
X = sympy.symbols("x0:4", real=True)
v1, v2, u1, u2 = X
sin, cos = sympy.sin(u1), sympy.cos(u1)


def shipped(owner, method, space):
    """Return what the library's own code computes, as expressions in X."""
    return sympy.Matrix(to_sympy([*Tracer(owner, space.dim).call(method).flat]))


def equation(model):
    return [shipped(model, method, model.space) for method in ("drift", "diffusion")]


def assert_zero(matrix):
    for entry in matrix:
        top = sympy.expand(sympy.together(entry).as_numer_denom()[0])
        assert sympy.simplify(top) == 0


def ito(h, f, g, x=X):
    """Return the drift and the diffusion of h(X), by Itô's formula."""
    curvature = sympy.Matrix([(g.T * sympy.hessian(entry, x) * g)[0] / 2 for entry in h])
    return h.jacobian(x) * f + curvature, h.jacobian(x) * g


def at(matrix, point):
    return matrix.subs(dict(zip(X, point, strict=True)), simultaneous=True)


F, G = equation(Autoparametric())
T = shipped(coordinates.T(0.8), "transform", coordinates.PHYSICAL)
BAR = shipped(coordinates.J(0.8), "untransform", coordinates.PHYSICAL)


def test_the_first_order_system_solves_the_equations_of_motion():
    noise = sympy.Symbol("xi")
    rates = F + G * noise
    block = rates[1] + 2 * zeta1 * v2 + kappa1 * v1 - gamma * (rates[3] * sin + u2**2 * cos)
    pendulum = rates[3] + 2 * zeta2 * u2 + (kappa2 - rates[1]) * sin
    assert_zero([rates[0] - v2, rates[2] - u2, block - sigma * noise, pendulum])


def test_ito_and_stratonovich_coincide():
    assert_zero(G.jacobian(X) * G)


def test_t_yields_the_additive_system():
    for derived, stated in zip(ito(T, F, G), equation(Autoparametric().additive()), strict=True):
        assert_zero(derived - at(stated, T))


def test_the_inverse_of_j_yields_the_barred_system():
    s, (v, x, _, y) = 1 / sympy.sqrt(1 - gamma * sin**2), BAR
    drift = [
        x + gamma * s * y * sin,
        -kappa1 * v - 2 * zeta1 * (x + gamma * s * y * sin),
        s * y,
        -2 * s**2 * (zeta2 + zeta1 * gamma * sin**2) * y
        - s * (kappa2 + 2 * zeta1 * x + kappa1 * v) * sin,
    ]
    f, g = ito(BAR, F, G)
    assert_zero([*(f - sympy.Matrix(drift)), *(g - sympy.Matrix([0, sigma, 0, sigma * s * sin]))])


def test_j_tilde_is_t_after_j():
    assert_zero(at(shipped(coordinates.JTilde(0.8), "transform", coordinates.BARRED), BAR) - T)


@pytest.mark.slow
def test_q_and_h_are_the_linearisation_in_polar_form():
    on_plane, (b, c) = {u1: 0, u2: 0}, sympy.symbols("b c", real=True)
    swing = sympy.Matrix([b, c])
    f, g = (
        m[:2, :].subs(on_plane).col_join(m.jacobian(X)[2:, 2:].subs(on_plane) * swing)
        for m in (F, G)
    )
    polar = sympy.Matrix([v1, v2, sympy.atan(c / b), sympy.log(b**2 + c**2) / 2])
    for derived, stated in zip(
        ito(polar, f, g, [v1, v2, b, c]), equation(Linearised()), strict=True
    ):
        assert_zero(derived.subs({b: cos, c: sin}) - stated[:4, :])


@pytest.mark.parametrize("delta", [0, 0.3])
def test_the_energies_are_the_mechanical_ones(delta):
    model = Autoparametric()
    x = model.box.sample(model.space, 20)
    (block, bob), (ahead, after) = (
        model.positions(x),
        model.positions(x + 1e-7 * x[:, [1, 1, 3, 3]]),
    )
    speeds = [np.sum(((b - a) / 1e-7) ** 2, axis=1) for a, b in ((block, ahead), (bob, after))]
    momenta = model.T.forward(None, x)
    stored = (
        (0.2 * speeds[0] + 0.8 * speeds[1]) / 2 + x[:, 0] ** 2 + delta * x[:, 0] * momenta[:, 1]
    )
    assert_allclose(model.discrete_energy(momenta, delta), stored, atol=1e-5)
    weight = 0.8 * 0.5 * (1 + bob[:, 1] - block[:, 1])
    assert_allclose(model.energy(momenta, delta), stored + weight, atol=1e-5)
    with pytest.raises(ValueError, match="delta"):
        model.energy(momenta, 2)
