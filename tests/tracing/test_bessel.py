"""Bessel's functions and their derivatives are SciPy's, on both compiled back ends."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import rds
from examples import agrees, sde
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.special import BESSEL_ORDERS

_SIZES = np.concatenate([[1e-200, 1e-9, 24, 700], np.linspace(0.3, 40, 24)])
POINTS = np.concatenate([[0], _SIZES, -_SIZES[::3]])
EXACT = {
    "jv": mpmath.besselj,
    "iv": mpmath.besseli,
    "ive": lambda n, x: mpmath.besseli(n, x) * mpmath.exp(-abs(x)),
}


@pytest.mark.parametrize("family", EXACT)
@pytest.mark.parametrize("order", BESSEL_ORDERS)
def test_values_have_all_digits(family, order):
    (x,) = graph.inputs("x", 1)
    found = Elementwise([x], [getattr(special, family)(order, x)])(POINTS[:, None])[:, 0]
    with mpmath.workdps(30):
        expected = np.array([float(EXACT[family](order, mpmath.mpf(v))) for v in POINTS])
    amplitude = (abs(POINTS) > 1) / np.sqrt(1 + abs(POINTS)) if family == "jv" else 0
    assert (abs(found - expected) <= 4e-15 * (abs(expected) + amplitude)).all()


@pytest.mark.parametrize("name", ["y0", "y1", "k0", "k1", "k0e", "k1e"])
def test_values_of_the_second_kind(name):
    (x,), sizes = graph.inputs("x", 1), np.append(_SIZES[:20:2], [1.49, 1.5, 2.9, 23.9, 700])
    found = Elementwise([x], [getattr(special, name)(x)])(sizes[:, None])[:, 0]
    function, scaling = getattr(mpmath, f"bessel{name[0]}"), name.endswith("e")
    with mpmath.workdps(20):
        expected = [float(function(int(name[1]), v) * mpmath.exp(scaling * v)) for v in sizes]
    amplitude = 1 / np.sqrt(1 + sizes) if name[0] == "y" else 0
    assert (abs(found - expected) <= 4e-15 * (np.abs(expected) + amplitude)).all()


@pytest.mark.parametrize(("family", "exact"), [("jv", special.jvp), ("iv", special.ivp)])
@pytest.mark.parametrize("order", [-1, 0, 4])
def test_three_derivatives(family, exact, order):
    (x,) = graph.inputs("x", 1)
    nodes = [getattr(special, family)(order, x)]
    for _ in range(3):
        nodes += differentiate(nodes[-1:], {x: 1})
    points = np.array([0, 0.7, -3, 23.9, 24.1, -60])
    expected = [exact(order, points, n) for n in range(4)]
    assert_allclose(graph.evaluate(nodes, {x: points}), expected, rtol=1e-12, atol=1e-14)


def mixture(x):
    first = (
        special.j0(x) + special.j1(x) + special.jn(2, x) + special.y1(abs(x)) + special.k0(abs(x))
    )
    return first + special.i1(x) / np.i0(x) + special.i0e(x) * special.i1e(x) + 1 / special.i0(x)


@pytest.mark.parametrize("backend", ["vector", pytest.param("numba", marks=pytest.mark.slow)])
def test_a_step_and_its_derivative(backend):
    phi = sde(mixture).discretize(1, "euler", backend=backend)
    omega, x = phi.base.sample(), np.array([[0.3], [-7], [50]])
    assert_allclose(phi(1, omega, x) - x, mixture(x), rtol=1e-12)
    quotient = (mixture(x + 1e-5) - mixture(x - 1e-5)) / 2e-5
    assert_allclose(phi.jacobian(1, omega, x)[:, 0] - 1, quotient, rtol=1e-7)


def test_a_stationary_mean():
    def moment(power):
        return integrate.quad(lambda x: x**power * np.exp(-6 * special.j0(x) - x * x), -9, 9)[0]

    phi = sde(lambda x: 3 * special.j1(x) - x, lambda x: [[1]]).discretize(0.02)
    mean = rds.stationary_mean(phi, 1, lambda x: x[0] ** 2, time=300)
    agrees(mean, moment(2) / moment(0), within=0.06, by="stderr")
    assert mean.stderr < 0.03


@pytest.mark.parametrize("order", [0.5, 9])
def test_other_orders_are_refused(order):
    with pytest.raises(rds.TraceError, match="fixed whole order"):
        sde(lambda x: special.jv(order, x)).discretize(0.1)
