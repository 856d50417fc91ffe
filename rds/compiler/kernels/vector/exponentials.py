"""Exponential and hyperbolic functions as branch-free graphs."""

from rds.compiler.kernels.vector.floats import (
    ROUNDER,
    exact_sum,
    flip,
    polynomial,
    power_of_two,
    sign_bit,
    unless,
    with_sign_of,
)
from rds.compiler.tracing.graph import Expr, make

LN2 = (0.6931471805599453, 2.3190468138462996e-17)
#: eˣ overflows above the first, and underflows below the second.
_EXP_OVERFLOW, _EXP_UNDERFLOW = 710, -746
_TANH_POLYNOMIAL_RANGE = 0.75
#: Within this eˣ and e⁻ˣ are both normal numbers, with room to spare.
NORMAL_EXPONENT = 700
#: Below this eˣ − 1 rounds to −1.
_EXPM1_FLOOR = -40

# fmt: off
_EXP = (  # (exp r − 1 − r) / r², for |r| ≤ ln 2 / 2
    0.5000000000000011, 0.16666666666666413, 0.0416666666665297, 0.00833333333349466,
    0.0013888888943758102, 0.0001984126950649729, 2.4801492959872282e-05, 2.7557586168900023e-06,
    2.763030004198982e-07, 2.5000207761971416e-08,
)
_EXPM1 = (  # the same, with the further digits that eˣ − 1 needs
    0.5, 0.1666666666666667, 0.04166666666666667, 0.008333333333326136, 0.0013888888888883748,
    0.00019841269874820627, 2.4801587325547743e-05, 2.7557255400206422e-06, 2.75572736431103e-07,
    2.5105217004720745e-08, 2.0914686968086876e-09,
)
_SINH = (  # (sinh r − r) / r³ in r², for |r| ≤ ln 2 / 2
    0.16666666666666669, 0.008333333333330062, 0.00019841269863053618, 2.7557268459997064e-06,
    2.510038549551032e-08,
)
_COSH = (  # (cosh r − 1) / r² in r², for |r| ≤ ln 2 / 2
    0.5, 0.04166666666666668, 0.0013888888888879073, 2.4801587336442236e-05, 2.75572632790885e-07,
    2.0918137737642736e-09,
)
_TANH = (  # (tanh r − r) / r³ in r², for |r| ≤ 0.75
    -0.3333333333333327, 0.1333333333332469, -0.05396825396393972, 0.021869488427524238,
    -0.008863233912960523, 0.0035921125218386124, -0.0014557333627171827, 0.0005895672464774854,
    -0.0002376393602845877, 9.34751119398853e-05, -3.365158867406032e-05, 9.51398166989205e-06,
    -1.491621074320786e-06,
)
# fmt: on


def exp(x: Expr) -> Expr:
    """Return eˣ."""
    x = make("where", x > _EXP_OVERFLOW, _EXP_OVERFLOW, x)
    x = make("where", x < _EXP_UNDERFLOW, _EXP_UNDERFLOW, x)
    k = make("fma", x, 1 / LN2[0], ROUNDER) - ROUNDER
    r = make("fma", k, -LN2[1], make("fma", k, -LN2[0], x))
    result = make("fma", r * r, polynomial(r, _EXP), r) + 1
    # 2ᵏ is applied in two halves, so that overflow and underflow come out right.
    half = make("fma", k, 0.5, ROUNDER) - ROUNDER
    for exponent in (half, k - half):
        result *= power_of_two(exponent)
    return result


def _reduced(x: Expr) -> tuple[Expr, Expr]:
    """Return a whole k, and the exact r = x − k·LN2[0] within ±ln 2 / 2."""
    k = make("fma", x, 1 / LN2[0], ROUNDER) - ROUNDER
    return k, make("fma", k, -LN2[0], x)


def _beyond_linear(r: Expr, r_low: Expr) -> Expr:
    """Return exp(r + r_low) − 1 − r."""
    whole = r + r_low
    return make("fma", whole * whole, polynomial(whole, _EXPM1), r_low)


def exp_of_sum(x: Expr, x_low: Expr) -> Expr:
    """Return exp(x + x_low) for |x| ≤ `NORMAL_EXPONENT`, exactly if a float can hold it."""
    k, r = _reduced(x)
    head, lost = exact_sum(1, r)
    return (head + (lost + _beyond_linear(r, make("fma", k, -LN2[1], x_low)))) * power_of_two(k)


def expm1(x: Expr) -> Expr:
    """Return eˣ − 1."""
    k, r = _reduced(make("where", x < _EXPM1_FLOOR, _EXPM1_FLOOR, x))
    scale = power_of_two(k)
    usual = make("fma", scale, _beyond_linear(r, k * -LN2[1]), make("fma", scale, r, scale - 1))
    return unless(x > NORMAL_EXPONENT, "expm1", [x], with_sign_of(x, usual))


def _hyperbolic(size: Expr, sign: int) -> Expr:
    """Return (eˣ + sign·e⁻ˣ)/2 at x = `size` = k ln 2 + r, as value·cosh r + slope·sinh r."""
    k, r = _reduced(size)
    rising, falling = power_of_two(k - 1), power_of_two(-1 - k)
    value, slope = make("fma", falling, sign, rising), make("fma", falling, -sign, rising)
    r_low = k * -LN2[1]
    whole = r + r_low
    square = whole * whole
    odd_rest = make("fma", whole * square, polynomial(square, _SINH), r_low)
    even_rest = square * polynomial(square, _COSH)
    return make("fma", slope, r, value) + make("fma", value, even_rest, slope * odd_rest)


def sinh(x: Expr) -> Expr:
    """Return sinh x."""
    size = abs(x)
    return unless(size > NORMAL_EXPONENT, "sinh", [x], flip(_hyperbolic(size, -1), sign_bit(x)))


def cosh(x: Expr) -> Expr:
    """Return cosh x."""
    size = abs(x)
    return unless(size > NORMAL_EXPONENT, "cosh", [x], _hyperbolic(size, 1))


def tanh(x: Expr) -> Expr:
    """Return tanh x."""
    size, square = abs(x), x * x
    small = make("fma", size * square, polynomial(square, _TANH), size)
    large = 1 - 2 / (make("exp", size + size) + 1)
    return flip(make("where", size < _TANH_POLYNOMIAL_RANGE, small, large), sign_bit(x))
