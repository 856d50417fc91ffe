"""Circular functions as branch-free graphs."""

import math

from rds.compiler.kernels.vector.floats import (
    ROUNDER,
    SIGN_POSITION,
    bits,
    exact_product,
    exact_sum,
    flip,
    polynomial,
    sign_bit,
    unless,
)
from rds.compiler.tracing.graph import Expr, make, on_words

_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
#: Beyond this the three parts of π no longer reduce an angle accurately.
_LARGEST_ANGLE = 1e9
#: Below this cos x is 1 − x²/2 to the last digit.
_TINY_ANGLE = 1e-4
#: Just over tan ½, so that no arctangent under ½ is found as a difference from π/4.
_ARCTAN_POLYNOMIAL_RANGE = 0.55

# fmt: off
_SIN = (  # (sin r − r) / r³ in r², for |r| ≤ π/2
    -0.16666666666666666, 0.008333333333333194, -0.00019841269841209129, 2.7557319211121804e-06,
    -2.5052106871382556e-08, 1.605893963408633e-10, -7.642989604579251e-13, 2.7211549220057743e-15,
)
_TAN = (  # (tan r − r) / r³ in r², for |r| ≤ π/4
    0.3333333333333333, 0.13333333333333, 0.05396825396865669, 0.021869488517019683,
    0.0088632360047476, 0.0035921209631917536, 0.001455902893419782, 0.0005895746779049437,
    0.00024123023201540384, 8.99738173317227e-05, 5.561124389347579e-05, -1.1046558640843714e-05,
    3.65464597605376e-05, -1.8331699057125857e-05, 8.487285594671859e-06,
)
_ARCTAN = (  # (arctan r − r) / r³ in r², for |r| ≤ 0.55
    -0.3333333333333333, 0.19999999999999724, -0.14285714285654572, 0.11111111106023758,
    -0.09090908863985787, 0.07692301604813975, -0.06666560334352166, 0.05881083654057798,
    -0.05252496695434043, 0.04697897173031054, -0.04071743212322443, 0.03147747598887357,
    -0.018393258823799906, 0.005746109253696298,
)
# fmt: on


def _sine(r: Expr, *, positive: bool = False) -> Expr:
    """Return sin r for |r| ≤ π/2."""
    square = r * r
    y = make("fma", r * square, polynomial(square, _SIN), r)
    # Rounding may overshoot by an ulp at the crest, and √(1 − sin²) must not become NaN.
    y = make("where", y > 1, 1, y)
    return y if positive else make("where", y < -1, -1, y)


def _sine_of_rest(x: Expr, turns: Expr, rounded: Expr) -> Expr:
    """Return ±sin(x − turns·π), negated if the integer in `rounded` is odd."""
    for part in _PI:
        x = make("fma", turns, -part, x)
    return _sine(flip(x, on_words("shl", bits(rounded), SIGN_POSITION)))


def sin(x: Expr) -> Expr:
    """Return sin x."""
    rounded = make("fma", x, 1 / math.pi, ROUNDER)
    usual = _sine_of_rest(x, rounded - ROUNDER, rounded)
    return unless(abs(x) > _LARGEST_ANGLE, "sin", [x], usual)


def cos(x: Expr) -> Expr:
    """Return cos x."""
    size = abs(x)
    rounded = make("fma", size, 1 / math.pi, 0.5) + ROUNDER
    usual = _sine_of_rest(size, (rounded - ROUNDER) - 0.5, rounded)
    # Near 0 the reduced angle is rounded twice, which would cost the last digit.
    usual = make("where", size < _TINY_ANGLE, make("fma", size * size, -0.5, 1), usual)
    return unless(size > _LARGEST_ANGLE, "cos", [x], usual)


def sin_of_angle(x: Expr) -> Expr:
    """Return sin x for |x| ≤ π, which needs only a reflection."""
    size = abs(x)
    mirrored = (_PI[0] - size) + _PI[1]
    nearer = make("where", mirrored < size, mirrored, size)
    return flip(_sine(nearer, positive=True), sign_bit(x))


def cos_of_angle(x: Expr) -> Expr:
    """Return cos x for |x| ≤ π."""
    return _sine((_PI[0] / 2 - abs(x)) + _PI[1] / 2)


def tan(x: Expr) -> Expr:
    """Return tan x."""
    size = abs(x)
    quarters = make("fma", size, 2 / math.pi, ROUNDER) - ROUNDER
    # |x| = quarters·π/2 + r + r_low, and only the last part of π is rounded.
    middle, middle_low = exact_product(quarters, -_PI[1] / 2)
    r, r_low = exact_sum(make("fma", quarters, -_PI[0] / 2, size), middle)
    r_low += make("fma", quarters, -_PI[2] / 2, middle_low)
    square = r * r
    shift = make("fma", r_low, square, r_low)
    t, t_low = exact_sum(r, make("fma", r * square, polynomial(square, _TAN), shift))
    # After an odd number of quarters it is −1/(t + t_low), by one step of Newton's method.
    guess = -1 / t
    turned = make("fma", guess, make("fma", guess, t_low, make("fma", guess, t, 1)), guess)
    is_even = make("rint", quarters / 2) == quarters / 2
    usual = flip(make("where", is_even, t, turned), sign_bit(x))
    return unless(size > _LARGEST_ANGLE, "tan", [x], usual)


def arctan(x: Expr) -> Expr:
    """Return arctan x."""
    size = abs(x)
    is_small, is_large = size < _ARCTAN_POLYNOMIAL_RANGE, size > 2
    # arctan |x| is arctan r plus 0, π/4 or π/2, for r = |x|, (|x| − 1)/(|x| + 1) or −1/|x|.
    turned = make("where", is_large, -1, size - 1) / make("where", is_large, size, size + 1)
    r = make("where", is_small, size, turned)
    share_of_pi = make("where", is_small, 0, make("where", is_large, 0.5, 0.25))
    square = r * r
    rest = make("fma", r * square, polynomial(square, _ARCTAN), share_of_pi * _PI[1])
    return flip(make("fma", share_of_pi, _PI[0], r + rest), sign_bit(x))
