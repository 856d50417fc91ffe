"""Smooth functions have finite, right derivatives where a value on the way overflows."""

import mpmath
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import special

import rds
from examples import sde
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.symbolic import to_sympy

STEEP = [-1e4, -800, -709.5, -400, -200, -100, -1, 0.5, 100, 170, 175, 200, 400, 709.5, 800, 1e4]
STEEP = np.array(STEEP) / 400
SMALL = [0, 1e-320, 1e-300, 1e-200, 1e-110, 1e-80, 1e-60, 1e-3, 0.5]
LARGE = [-1e300, -1e160, 2, 1e80, 1e110, 1e155, 1e200, 1e300]
N = graph.Expr("parameter", value=("n", 1.0))


def exp(x):
    return np.exp(400 * x)


CASES = {
    "logistic": (lambda x: 1 / (1 + exp(-x)), STEEP),
    "expit": (lambda x: special.expit(400 * x), STEEP),
    "ratio": (lambda x: exp(x) / (1 + exp(x)), STEEP),
    "softplus": (lambda x: np.log(1 + exp(x)), STEEP),
    "log1p": (lambda x: np.log1p(exp(x)), STEEP),
    "log cosh": (lambda x: np.log(np.cosh(400 * x)), STEEP),
    "sech²": (lambda x: 1 / np.cosh(400 * x) ** 2, STEEP),
    "two exponentials": (lambda x: x / (exp(x) + 2 * exp(x / 2) + exp(-x)), STEEP),
    "rate": (lambda x: x / np.expm1(400 * x), STEEP),
    "sinh": (lambda x: x / np.sinh(400 * x), STEEP),
    "Gompertz": (lambda x: x * np.exp(-exp(x)), STEEP),
    "Gumbel": (lambda x: exp(x) * np.exp(-exp(x)), STEEP),
    "product": (lambda x: exp(x) * special.expit(-400 * x), STEEP),
    "root": (lambda x: 1 / np.sqrt(1 + exp(x)), STEEP),
    "power": (lambda x: (1 + exp(x)) ** -0.3, STEEP),
    "base 10": (lambda x: 1 / (1 + 10 ** (200 * x)), STEEP),
    "saturating": (lambda x: np.tanh(exp(x)) + np.arctan(exp(x)), STEEP),
    "arcsinh": (lambda x: np.arcsinh(exp(x)), STEEP),
    "flat": (lambda x: np.exp(-1 / x**2), SMALL),
    "Hill": (lambda x: x**2.5 / (2 + x**2.5), SMALL[2:]),
    "Hill, inverted": (lambda x: 1 / (1 + (2 / x) ** 4), SMALL),
    "Hill, of order 1": (lambda x: 1 / (1 + (2 / x) ** N), SMALL),
    "two poles": (lambda x: 1 / (1 + 2 / x + 3 / x), SMALL),
    "hypot": (lambda x: np.hypot(x, 3), LARGE),
    "arctan": (lambda x: np.arctan(x**3), LARGE),
    "arctan2": (lambda x: x * np.arctan2(1, abs(x)), LARGE),
    "quartic": (lambda x: 1 / (1 + x**4), LARGE),
}


@pytest.mark.parametrize(("function", "points"), CASES.values(), ids=CASES)
def test_derivatives_are_right_wherever_the_value_is_finite(function, points):
    (x,) = graph.inputs("x", 1)
    y = function(x)
    (slope,) = differentiate([y], {x: 1})
    (bend,) = differentiate([slope], {x: 1})
    found = Elementwise([x], [y, slope, bend])(np.array(points, dtype=float)[:, None])
    symbol, n, formula = to_sympy([x, N, y])
    exact = sympy.lambdify(symbol, formula.subs(n, 1).diff(symbol), "mpmath")
    assert np.isfinite(found[:, 0]).sum() > len(points) / 2
    for point, (value, first, second) in zip(points, found, strict=True):
        # mpmath takes too long over the exponential of a huge number, which is flat anyway.
        is_flat = "exp(-exp" in str(formula) and point > 0.1
        if np.isfinite(value):
            with mpmath.workdps(30):
                expected = 0 if is_flat else float(exact(mpmath.mpf(point or "1e-330")))
            assert first == pytest.approx(expected, rel=1e-9, abs=1e-11), point
            assert np.isfinite(second), point


def test_a_tiny_slope_keeps_its_digits():
    (x,) = graph.inputs("x", 1)
    (slope,) = differentiate([special.expit(x)], {x: 1})
    found = Elementwise([x], [slope, *differentiate([slope], {x: 1})])(np.array([[-600.0]]))
    assert_allclose(found, np.exp(-600), rtol=1e-12)


@pytest.mark.parametrize("scheme", ["heun", "implicit", "taylor"])
@pytest.mark.slow
def test_a_steep_switch_that_is_off_adds_nothing_to_the_exponent(scheme):
    phi = sde(lambda x: -x - 2 + special.expit(400 * x), lambda x: [0.01]).discretize(0.001, scheme)
    found = rds.lyapunov_spectrum(phi, -1, time=10, paths=4)
    assert found.value == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("kind", [rds.ItoSDE, rds.StratonovichSDE])
@pytest.mark.parametrize("scheme", ["heun", "milstein"])
def test_a_steep_switch_in_the_noise_spoils_no_correction(kind, scheme):
    model = sde(lambda x: -x - 2, lambda x: 0.01 + 1 / (1 + exp(-x)), kind=kind)
    found = rds.lyapunov_spectrum(model.discretize(0.001, scheme), -1, time=10, paths=4)
    assert found.value == pytest.approx(-1, abs=1e-3)


def test_a_half_power_in_the_noise_lets_the_state_decay_to_zero():
    phi = sde(lambda x: -x, lambda x: 0.1 * x**1.5).discretize(0.01, "milstein")
    assert rds.lyapunov_spectrum(phi, 1, paths=4).value == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("scheme", [None, "heun", "tamed", "implicit"])
def test_polynomials_and_tame_quotients_pay_nothing(scheme):
    for model in (rds.models.Autoparametric(), rds.models.Lorenz63()):
        assert "if_huge" not in model.discretize(0.01, scheme).source(tangent=True)
