"""Elementary functions as branch-free graphs, so that they run across vector lanes.

sin, cos, exp, log and tanh are within 2 ulp. The polynomials are minimax fits on the reduced
ranges. Rare arguments (huge, subnormal, out of the domain) go to the C library.
"""

import math
from collections.abc import Callable, Sequence

from rds.tracing.graph import Expr, as_expr, make, on_words

#: Adding this rounds a number to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
#: Beyond this the three parts of π no longer reduce an angle accurately.
_LARGEST_ANGLE = 1e9
#: Below this cos x is 1 − x²/2 to the last digit.
_TINY_ANGLE = 1e-4
#: eˣ overflows above the first, and underflows below the second.
_EXP_OVERFLOW, _EXP_UNDERFLOW = 710, -746
_TANH_POLYNOMIAL_RANGE = 0.75

# The fields of a float64.
SIGN_POSITION = 63
MANTISSA_BITS = 52
EXPONENT_BIAS = 1023
BITS_OF_ONE = EXPONENT_BIAS << MANTISSA_BITS
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
#: The bits of 2⁵², whose mantissa counts in units.
_BITS_OF_UNIT_SCALE = (EXPONENT_BIAS + MANTISSA_BITS) << MANTISSA_BITS
_SMALLEST_NORMAL = 2.0**-1022

# fmt: off
_SIN = (  # (sin r − r) / r³ in r², for |r| ≤ π/2
    -0.16666666666666666, 0.008333333333333194, -0.00019841269841209129, 2.7557319211121804e-06,
    -2.5052106871382556e-08, 1.605893963408633e-10, -7.642989604579251e-13, 2.7211549220057743e-15,
)
_EXP = (  # (exp r − 1 − r) / r², for |r| ≤ ln 2 / 2
    0.5000000000000011, 0.16666666666666413, 0.0416666666665297, 0.00833333333349466,
    0.0013888888943758102, 0.0001984126950649729, 2.4801492959872282e-05, 2.7557586168900023e-06,
    2.763030004198982e-07, 2.5000207761971416e-08,
)
_LOG = (  # (2 atanh s − 2s) / s³ in s², for |s| ≤ 3 − 2√2
    0.6666666666666734, 0.3999999999941419, 0.2857142874249634, 0.2222219856188597,
    0.18183564925875842, 0.1531403481390637, 0.14796111525558342,
)
_TANH = (  # (tanh r − r) / r³ in r², for |r| ≤ 0.75
    -0.3333333333333327, 0.1333333333332469, -0.05396825396393972, 0.021869488427524238,
    -0.008863233912960523, 0.0035921125218386124, -0.0014557333627171827, 0.0005895672464774854,
    -0.0002376393602845877, 9.34751119398853e-05, -3.365158867406032e-05, 9.51398166989205e-06,
    -1.491621074320786e-06,
)
# fmt: on


def polynomial(x: Expr, coefficients: Sequence[float]) -> Expr:
    """Return Σ coefficients[i] xⁱ, by Horner's rule."""
    total = as_expr(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = make("fma", total, x, coefficient)
    return total


def bits(x: Expr) -> Expr:
    """Return the 64 bits of a float."""
    return on_words("bits", x)


def flip(x: Expr, sign: Expr) -> Expr:
    """Return `x`, negated where the word `sign` is 2⁶³ rather than 0."""
    return on_words("real", on_words("xor", bits(x), sign))


def _sign_bit(x: Expr) -> Expr:
    return on_words("and", bits(x), 1 << SIGN_POSITION)


def _unless(rare: Expr, name: str, args: Sequence[Expr], usual: Expr) -> Expr:
    """Return `usual`, but where `rare` holds the C library's function `name` of `args`."""
    return Expr("rare", (rare, *args, usual), name)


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
    rounded = make("fma", x, 1 / math.pi, _ROUNDER)
    usual = _sine_of_rest(x, rounded - _ROUNDER, rounded)
    return _unless(abs(x) > _LARGEST_ANGLE, "sin", [x], usual)


def cos(x: Expr) -> Expr:
    """Return cos x."""
    size = abs(x)
    rounded = make("fma", size, 1 / math.pi, 0.5) + _ROUNDER
    usual = _sine_of_rest(size, (rounded - _ROUNDER) - 0.5, rounded)
    # Near 0 the reduced angle is rounded twice, which would cost the last digit.
    usual = make("where", size < _TINY_ANGLE, make("fma", size * size, -0.5, 1), usual)
    return _unless(size > _LARGEST_ANGLE, "cos", [x], usual)


def sin_of_angle(x: Expr) -> Expr:
    """Return sin x for |x| ≤ π, which needs only a reflection."""
    size = abs(x)
    mirrored = (_PI[0] - size) + _PI[1]
    nearer = make("where", mirrored < size, mirrored, size)
    return flip(_sine(nearer, positive=True), _sign_bit(x))


def cos_of_angle(x: Expr) -> Expr:
    """Return cos x for |x| ≤ π."""
    return _sine((_PI[0] / 2 - abs(x)) + _PI[1] / 2)


def exp(x: Expr) -> Expr:
    """Return eˣ."""
    x = make("where", x > _EXP_OVERFLOW, _EXP_OVERFLOW, x)
    x = make("where", x < _EXP_UNDERFLOW, _EXP_UNDERFLOW, x)
    k = make("fma", x, 1 / _LN2[0], _ROUNDER) - _ROUNDER
    r = make("fma", k, -_LN2[1], make("fma", k, -_LN2[0], x))
    result = make("fma", r * r, polynomial(r, _EXP), r) + 1
    # 2ᵏ is applied in two halves, so that overflow and underflow come out right.
    half = make("fma", k, 0.5, _ROUNDER) - _ROUNDER
    for exponent in (half, k - half):
        biased = bits(exponent + (_ROUNDER + EXPONENT_BIAS))
        result *= on_words("real", on_words("shl", biased, MANTISSA_BITS))
    return result


def log_of_normal(x: Expr) -> Expr:
    """Return ln x for a positive, normal `x`. The noise uses this, so its bits must not change."""
    moved = on_words("plus", bits(x), BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    mantissa = on_words("and", moved, 2**MANTISSA_BITS - 1)
    exponent = on_words("shr", moved, MANTISSA_BITS)
    f = on_words("real", on_words("plus", mantissa, _BITS_OF_ROOT_HALF)) - 1
    raised = on_words("real", on_words("or", exponent, _BITS_OF_UNIT_SCALE))
    k = raised - (2**MANTISSA_BITS + EXPONENT_BIAS)
    # x = 2ᵏ(1 + f), and ln(1 + f) = 2 atanh s = f − s(f − s²P(s²)).
    s = f / (2 + f)
    square = s * s
    rest = make("fma", -s, make("fma", -square, polynomial(square, _LOG), f), f)
    return make("fma", k, _LN2[0], make("fma", k, _LN2[1], rest))


def log(x: Expr) -> Expr:
    """Return ln x."""
    is_normal = (x >= _SMALLEST_NORMAL) & (x < math.inf)
    return _unless(~is_normal, "log", [x], log_of_normal(x))


def tanh(x: Expr) -> Expr:
    """Return tanh x."""
    size, square = abs(x), x * x
    small = make("fma", size * square, polynomial(square, _TANH), size)
    large = 1 - 2 / (make("exp", size + size) + 1)
    return flip(make("where", size < _TANH_POLYNOMIAL_RANGE, small, large), _sign_bit(x))


def remainder(a: Expr, b: Expr) -> Expr:
    """Return a % b, with the sign of b."""
    rest = make("fma", -make("floor", a / b), b, a)
    # A quotient beyond 2⁵³ is rounded, and may leave many times b over.
    rest = _unless(~(abs(rest) < abs(b)), "fmod", [a, b], rest)
    return make("where", make("sign", rest) * b < 0, rest + b, rest)


#: The functions that are long polynomials.
ELEMENTARY: dict[str, Callable[..., Expr]] = {
    "sin": sin,
    "cos": cos,
    "sin_of_angle": sin_of_angle,
    "cos_of_angle": cos_of_angle,
    "exp": exp,
    "log": log,
    "tanh": tanh,
}
#: Operations for which this back end has faster code than the table of operations gives.
ACROSS_LANES: dict[str, Callable[..., Expr]] = {**ELEMENTARY, "remainder": remainder}
