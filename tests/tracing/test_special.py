"""Special functions and their derivatives, against mpmath and SciPy."""

import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from examples import sde
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.noise.ornstein_uhlenbeck import transition

NEAR_ZERO = [0, 1e-300, -1e-9, 1e-4, -0.31, 0.32, 0.999, -1.001, 2.5, -30.2]
BETWEEN_POLES = [1e-3, 0.3, 1.4, 7.5, 100.1, -0.3, -4.9]


def derivatives(function, points, order):
    """Return the compiled value and derivatives of `function`, with a row for each point."""
    (x,) = graph.inputs("x", 1)
    nodes = [function(x)]
    for _ in range(order):
        nodes += differentiate(nodes[-1:], {x: 1})
    return Elementwise([x], nodes)(np.array(points, dtype=float)[:, None])


@pytest.mark.parametrize(
    ("function", "exact", "points"),
    [
        (special.exprel, lambda x: mpmath.hyp1f1(1, 2, x), NEAR_ZERO),
        (lambda x: graph.make("sinc", x), mpmath.sincpi, NEAR_ZERO),
        (special.erfc, mpmath.erfc, NEAR_ZERO[:-1]),
        (lambda x: np.logaddexp(x, 0), lambda x: mpmath.log1p(mpmath.exp(x)), NEAR_ZERO),
        (special.logit, lambda x: mpmath.log(x / (1 - x)), [1e-9, 0.25, 0.5, 0.5001, 0.99]),
        (special.gamma, mpmath.gamma, BETWEEN_POLES),
    ],
)
def test_three_derivatives(function, exact, points):
    with mpmath.workdps(30):
        expected = [[float(each) for each in mpmath.diffs(exact, x, 3)] for x in points]
    assert_allclose(derivatives(function, points, 3), expected, rtol=1e-12, atol=1e-15)


def test_gammaln_has_derivatives_beyond_those_in_the_table():
    expected = [[float(mpmath.psi(n, x)) for n in range(6)] for x in BETWEEN_POLES]
    assert_allclose(derivatives(special.gammaln, BETWEEN_POLES, 6)[:, 1:], expected, rtol=1e-13)


@pytest.mark.parametrize("name", ["exprel", "digamma", "gammaln", "logit", "ndtr", "log_expit"])
def test_extreme_arguments_are_scipys(name):
    x, function = [0, 1, -1, 1e-300, 1e300, 800, -800.5, np.inf, np.nan], getattr(special, name)
    assert_allclose(derivatives(function, x, 0)[:, 0], function(x), rtol=1e-14)


@pytest.mark.parametrize("function", [np.logaddexp, special.xlogy])
def test_extreme_pairs_are_numpys(function):
    edges, x = [0, 1, -800, 800, np.inf, -np.inf, np.nan], graph.inputs("x", 2)
    rows = np.array([[a, b] for a in edges for b in edges])
    with np.errstate(all="ignore"):
        assert_allclose(Elementwise(x, [function(*x)])(rows)[:, 0], function(*rows.T), rtol=1e-15)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 / special.exprel(x),
        lambda x: 1 / special.gamma(x),
        lambda x: special.erfc(np.exp(x)),
        lambda x: np.logaddexp(0, -x),
    ],
)
def test_slopes_survive_an_overflow_on_the_way(function):
    assert_array_equal(derivatives(function, [800], 2), 0)


def test_a_huge_exprel_has_the_right_slope():
    expected = [float(each) for each in mpmath.diffs(lambda x: x / mpmath.expm1(x), 300, 2)]
    assert_allclose(derivatives(lambda x: 1 / special.exprel(x), [300], 2)[0], expected, rtol=1e-13)


def test_a_smooth_function_written_with_copysign_has_its_slope_at_zero():
    (x,) = graph.inputs("x", 1)
    y = np.copysign(np.tanh(abs(x)), x)
    slopes = [differentiate([y], {x: rate})[0] for rate in (1, -1)]
    assert_array_equal(Elementwise([x], slopes)(np.zeros((1, 1))), [[1, -1]])


@pytest.mark.parametrize("backend", ["vector", "numba"])
def test_the_hodgkin_huxley_rate_at_its_removable_singularity(backend):
    # The rate 0.1(V + 40)/(1 − exp(−(V + 40)/10)) is 1 at V = −40, where its slope is 1/20.
    model = sde(lambda v: 1 - 1 / special.exprel(-(v + 40) / 10))
    phi = model.discretize(0.5, "euler", backend=backend)
    omega = phi.base.sample(0)
    assert phi(1, omega, [-40]) == -40
    assert_allclose(phi.jacobian(1, omega, [-40]), (1 - 0.5 / 20) ** 2, rtol=1e-15)


def test_the_stationary_noise_keeps_the_bits_of_the_c_library():
    alpha, dt = graph.inputs("x", 2)
    rows = np.random.default_rng(0).uniform(0.1, 2, (100, 2))
    gains = Elementwise([alpha, dt], [transition(alpha, dt)[1]])(rows)[:, 0]
    assert_array_equal(gains, [-math.expm1(-a * h) / (a * h) for a, h in rows])


def test_itos_correction_and_the_tangent_compose():
    model = sde(lambda x: -x, lambda x: [[special.gammaln(2 + x[0] ** 2) + special.exprel(x[0])]])
    phi = model.discretize(0.01, "heun")
    omega, x = phi.base.sample(0), np.zeros(1)
    quotient = (phi(0.1, omega, x + 1e-6) - phi(0.1, omega, x - 1e-6)) / 2e-6
    assert_allclose(phi.jacobian(0.1, omega, x)[0], quotient, rtol=1e-8)
