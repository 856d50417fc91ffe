import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rds.kernels.vector.elementwise import Elementwise
from rds.tracing import graph

GENERATOR = np.random.default_rng(0)
WIDE = np.exp(GENERATOR.uniform(-700, 700, 1500))
NEAR_AXES = np.arange(-300, 300) * (np.pi / 2)
ANGLES = np.concatenate(
    [GENERATOR.uniform(-np.pi, np.pi, 4000), NEAR_AXES[298:303], WIDE[WIDE < 3]]
)
ANY_ANGLES = np.concatenate([ANGLES, NEAR_AXES, GENERATOR.uniform(-2e9, 2e9, 1000), WIDE])
ARGUMENTS = {
    "sin": ANY_ANGLES,
    "cos": ANY_ANGLES,
    "sin_of_angle": ANGLES,
    "cos_of_angle": ANGLES,
    "exp": np.concatenate([ANGLES, GENERATOR.uniform(-745, 709.7, 3000)]),
    "log": np.concatenate([WIDE, 1 + ANGLES / 4, [5e-324, 1e-310]]),
    "tanh": np.concatenate([ANGLES, 10 * ANGLES, -WIDE]),
}


def compiled(name, *columns):
    x = graph.inputs("x", len(columns))
    return Elementwise(x, [graph.make(name, *x)])(np.stack(columns, axis=1))[:, 0]


@pytest.mark.parametrize("name", ARGUMENTS)
def test_within_two_ulp(name):
    x, exact = ARGUMENTS[name], getattr(mpmath, name.removesuffix("_of_angle"))
    with mpmath.workprec(100):
        for argument, value in zip(x.tolist(), compiled(name, x).tolist(), strict=True):
            true = exact(argument)
            assert abs(value - true) <= 2 * np.spacing(abs(float(true))), argument


SPECIAL = np.array([0, np.inf, -np.inf, np.nan, 1e300, -1e300, -1, 1, 5e-324, 710, -746])


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "tanh", "sign", "arctan", "sqrt"])
def test_special_arguments(name):
    with np.errstate(all="ignore"):
        assert_allclose(compiled(name, SPECIAL), getattr(np, name)(SPECIAL), rtol=5e-16)


@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_extremes_pass_nan_on(name):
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
