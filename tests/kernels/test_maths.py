import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph

GENERATOR = np.random.default_rng(0)
WIDE = np.exp(GENERATOR.uniform(-700, 700, 1500))
NEAR_AXES = np.arange(-300, 300) * (np.pi / 2)
ANGLES = np.concatenate(
    [GENERATOR.uniform(-np.pi, np.pi, 4000), NEAR_AXES[298:303], WIDE[WIDE < 3]]
)
ANY_ANGLES = np.concatenate([ANGLES, NEAR_AXES, GENERATOR.uniform(-2e9, 2e9, 1000), WIDE])
GROWING = np.concatenate([ANGLES[::4], 15 * ANGLES[:300], 225 * ANGLES[:300]])
ARGUMENTS = {
    "sin": ANY_ANGLES,
    "cos": ANY_ANGLES,
    "sin_of_angle": ANGLES,
    "cos_of_angle": ANGLES,
    "exp": np.concatenate([ANGLES, GENERATOR.uniform(-745, 709.7, 3000)]),
    "log": np.concatenate([WIDE, 1 + ANGLES / 4, [5e-324, 1e-310]]),
    "tanh": np.concatenate([ANGLES, 10 * ANGLES, -WIDE]),
    "tan": np.concatenate([ANY_ANGLES[::4], NEAR_AXES, -WIDE[:100]]),
    "arctan": np.concatenate([ANGLES[::3], -WIDE[:300]]),
    "expm1": np.concatenate([GROWING, [709.78]]),
    "sinh": np.concatenate([GROWING, [-710.4]]),
    "cosh": np.concatenate([GROWING, [-710.4]]),
    "log1p": np.concatenate([ANGLES[::4] / 3.2, WIDE[:300], np.exp(-10 * abs(ANGLES[:300])) - 1]),
}


def compiled(name, *columns):
    x = graph.inputs("x", len(columns))
    return Elementwise(x, [graph.make(name, *x)])(np.stack(columns, axis=1))[:, 0]


@pytest.mark.parametrize("name", ARGUMENTS)
def test_within_two_ulp(name):
    x, exact = ARGUMENTS[name], getattr(mpmath, name.removesuffix("_of_angle").replace("arc", "a"))
    with mpmath.workprec(100):
        for argument, value in zip(x.tolist(), compiled(name, x).tolist(), strict=True):
            true = exact(argument)
            assert abs(value - true) <= 2 * np.spacing(abs(float(true))), argument


SPECIAL = np.array([0, np.inf, -np.inf, np.nan, 1e300, -1e300, -1, 1, 5e-324, 710, -746])


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "tanh", "sign", "arctan", "sqrt"])
def test_special_arguments(name):
    with np.errstate(all="ignore"):
        assert_allclose(compiled(name, SPECIAL), getattr(np, name)(SPECIAL), rtol=5e-16)


EDGES = np.array([0, 5e-324, 1e-310, 1e-200, 0.5, 1, 2, 3, 705, 710, 711, 2.0**53, 1.7e308, np.inf])
EDGES = np.concatenate([EDGES, -EDGES, [np.nan]])


def assert_same_with_signs(found, expected):
    assert_allclose(found, expected, rtol=5e-16)
    assert_array_equal(np.signbit(found[expected == 0]), np.signbit(expected[expected == 0]))


@pytest.mark.parametrize("name", ["tan", "arctan", "expm1", "sinh", "cosh", "log1p"])
def test_zeros_subnormals_and_overflow_are_numpys(name):
    with np.errstate(all="ignore"):
        assert_same_with_signs(compiled(name, EDGES), getattr(np, name)(EDGES))


def test_special_powers_are_numpys():
    a, b = (grid.ravel() for grid in np.meshgrid(EDGES, [*EDGES, 2.0**52 + 1, -1074, 1023]))
    with np.errstate(all="ignore"):
        assert_same_with_signs(compiled("power", a, b), np.power(a, b))


def test_powers_are_within_two_ulp():
    # The logarithm's error counts most under a large exponent, and for a base near √2 or √½.
    bases = np.concatenate([WIDE[:300], 1 + ANGLES[:600] / 7, 1 + ANGLES[:100] * 1e-12])
    exponents = np.random.default_rng(1).uniform(-745, 709, len(bases)) / np.log(bases)
    a = np.concatenate([bases, abs(ANGLES[:300]), ANGLES[:300]])
    b = np.concatenate([exponents, ANGLES[300:600], np.rint(20 * ANGLES[300:600])])
    with mpmath.workprec(100):
        for base, exponent, value in np.stack([a, b, compiled("power", a, b)], axis=1).tolist():
            true = mpmath.power(base, exponent)
            assert abs(value - true) <= 2 * np.spacing(abs(float(true))), (base, exponent)


def test_a_power_that_a_float_can_hold_is_exact():
    cases = [(a, b, a**b) for a in range(-30, 31) for b in range(11)]
    cases += [(a * a, 0.5, a) for a in range(100)] + [(2, b, 2.0**b) for b in range(-1074, 1024)]
    a, b, expected = np.array(cases).T
    assert_array_equal(compiled("power", a, b), expected)


@pytest.mark.parametrize("name", ["maximum", "minimum", "fmax", "fmin", "copysign"])
def test_nan_is_treated_as_in_numpy(name):
    a, b = (grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL))
    assert_array_equal(compiled(name, a, b), getattr(np, name)(a, b))


def test_remainder_has_the_sign_of_the_divisor():
    a, b = (g.ravel() for g in np.meshgrid([*ANGLES[:99], 1.0, 0.3, -1e-20, 6.0], [0.1, -3.0, 1.0]))
    assert_allclose(compiled("remainder", a, b), a % b, atol=1e-15)
    assert_array_equal(compiled("floor_divide", a, b), a // b)


def test_remainder_is_exact_for_any_quotient():
    assert compiled("remainder", np.array([1e17]), np.array([3.0])) == 1
    sizes = np.concatenate([WIDE[:150], 2.0 ** GENERATOR.uniform(48, 58, 150), SPECIAL])
    a, b = (g.ravel() for g in np.meshgrid([*sizes, *-sizes], [3, -0.7, 1e-200, *SPECIAL]))
    with np.errstate(all="ignore"):
        assert_array_equal(compiled("remainder", a, b), a % b)


@pytest.mark.parametrize("suffix", ["", "_of_angle"])
def test_sine_and_cosine_stay_within_one(suffix):
    near = np.linspace(-2e-8, 2e-8, 200_001)
    assert compiled("sin" + suffix, np.pi / 2 + near).max() == 1
    assert compiled("sin" + suffix, -np.pi / 2 + near).min() == -1
    assert compiled("cos" + suffix, np.pi - abs(near)).min() == -1
    assert compiled("cos" + suffix, np.zeros(1)) == 1
