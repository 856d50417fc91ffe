"""Logarithms, and the powers that are made of them, as branch-free graphs."""

import math

from rds.compiler.kernels.vector.exponentials import LN2, NORMAL_EXPONENT, exp_of_sum
from rds.compiler.kernels.vector.floats import (
    SMALLEST_NORMAL,
    exact_product,
    exact_sum,
    exponent_and_mantissa,
    flip,
    polynomial,
    power_of_two,
    sign_bit,
    unless,
    with_sign_of,
)
from rds.compiler.tracing.graph import Expr, make

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_THREE_QUARTERS = 0x3FE8000000000000
#: ln 2 in two parts, of which the first is so short that its product with any exponent is exact.
_SHORT_LN2 = (0.6931471805598903, 5.497923018708371e-14)
_TWO_THIRDS = (2 / 3, 3.700743415417188e-17)
#: Up to here a number's reciprocal is normal too.
_LARGEST_INVERTIBLE = 2.0**1021

# fmt: off
_LOG = (  # (2 atanh s − 2s) / s³ in s², for |s| ≤ 3 − 2√2
    0.6666666666666734, 0.3999999999941419, 0.2857142874249634, 0.2222219856188597,
    0.18183564925875842, 0.1531403481390637, 0.14796111525558342,
)
_LOG1P = (  # the same, for |s| ≤ 1/5
    0.6666666666666666, 0.400000000000078, 0.2857142856733919, 0.22222223037807243,
    0.18181738454723026, 0.15388834677801916, 0.1321036048513262, 0.13604015707124079,
)
_LONG_LOG = (  # (2 atanh s − 2s − 2s³/3) / s⁵ in s², for |s| ≤ 3 − 2√2
    0.4, 0.28571428571429364, 0.22222222221656232, 0.18181818335314404, 0.15384594970895457,
    0.13334804238225345, 0.11706248540922386, 0.11723051028097753,
)
# fmt: on


def log_of_normal(x: Expr) -> Expr:
    """Return ln x for a positive, normal `x`. The noise uses this, so its bits must not change."""
    k, mantissa = exponent_and_mantissa(x, _BITS_OF_ROOT_HALF)
    f = mantissa - 1
    # x = 2ᵏ(1 + f), and ln(1 + f) = 2 atanh s = f − s(f − s²P(s²)).
    s = f / (2 + f)
    square = s * s
    rest = make("fma", -s, make("fma", -square, polynomial(square, _LOG), f), f)
    return make("fma", k, LN2[0], make("fma", k, LN2[1], rest))


def log(x: Expr) -> Expr:
    """Return ln x."""
    is_normal = (x >= SMALLEST_NORMAL) & (x < math.inf)
    return unless(~is_normal, "log", [x], log_of_normal(x))


def log1p(x: Expr) -> Expr:
    """Return ln(1 + x)."""
    k, _ = exponent_and_mantissa(1 + x, _BITS_OF_THREE_QUARTERS)
    # 1 + x = 2ᵏ(1 + f) as in `log_of_normal`, but f comes from x, which has lost no digits.
    scale = power_of_two(-k)
    f = make("fma", x, scale, scale - 1)
    s = f / (2 + f)
    square = s * s
    rest = make("fma", -s, make("fma", -square, polynomial(square, _LOG1P), f), k * LN2[1])
    usual = with_sign_of(x, make("fma", k, LN2[0], f + rest))
    return unless(~((x > -1) & (x < _LARGEST_INVERTIBLE)), "log1p", [x], usual)


def _long_log(x: Expr) -> tuple[Expr, Expr]:
    """Return ln x to about 64 bits, as the sum of two floats, for a positive, normal `x`."""
    k, m = exponent_and_mantissa(x, _BITS_OF_ROOT_HALF)
    # ln m = 2s + 2s³/3 + s⁵P(s²), for s = (m − 1)/(m + 1). The first two terms need two floats.
    above, (below, below_low) = m - 1, exact_sum(1, m)
    inverse = 1 / below
    s = above * inverse
    s_low = make("fma", -s, below_low, make("fma", -s, below, above)) * inverse
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    cubic, low = exact_product(cube, _TWO_THIRDS[0])
    low = make("fma", make("fma", square_low, s, cube_low), _TWO_THIRDS[0], low)
    low = make("fma", cube, _TWO_THIRDS[1], low)
    low = make("fma", s_low, polynomial(square, (2, 2, 2)), low)
    low = make("fma", k, _SHORT_LN2[1], low)
    rest = make("fma", cube * square, polynomial(square, _LONG_LOG), low)
    total, first_loss = exact_sum(k * _SHORT_LN2[0], s + s)
    total, second_loss = exact_sum(total, cubic)
    return exact_sum(total, rest + (first_loss + second_loss))


def power(a: Expr, b: Expr) -> Expr:
    """Return aᵇ."""
    size = abs(a)
    logarithm, logarithm_low = _long_log(size)
    exponent, exponent_low = exact_product(b, logarithm)
    usual = exp_of_sum(exponent, make("fma", b, logarithm_low, exponent_low))
    # Models often meet a base of 0, or a negative one under a whole exponent, so those stay here.
    vanishes = (a == 0) & (b > 0)
    usual = make("where", vanishes, 0, usual)
    is_odd = abs(b - 2 * make("rint", b / 2)) == 1
    usual = flip(usual, sign_bit(make("where", is_odd, a, 0)))
    is_real = (a > 0) | (make("rint", b) == b)
    is_normal = (size >= SMALLEST_NORMAL) & (size < math.inf) & (abs(exponent) < NORMAL_EXPONENT)
    return unless(~(vanishes | (is_real & is_normal)), "pow", [a, b], usual)
