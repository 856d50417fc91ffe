"""Elementary functions as branch-free graphs, so that they run across vector lanes.

sin, cos, exp, log and tanh are within 2 ulp. The polynomials are minimax fits on the reduced
ranges. Rare arguments (huge, subnormal, out of the domain) go to the C library.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rds.tracing.graph import Expr, make, on_words

#: Adding this rounds a number to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_LARGEST_ANGLE = 1e9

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


def polynomial(x: Expr, coefficients: Sequence[float]) -> Any:
    """Return Σ coefficients[i] xⁱ, by Horner's rule."""
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = make("fma", total, x, coefficient)
    return total


def bits(x: Expr) -> Expr:
    """Return the 64 bits of a float."""
    return on_words("bits", x)


def flip(x: Expr, sign: Expr) -> Expr:
    """Return `x`, negated where the word `sign` is 2⁶³ rather than 0."""
    return on_words("real", on_words("xor", bits(x), sign))


def _unless(rare: Expr, name: str, x: Expr, usual: Expr) -> Expr:
    return Expr("rare", (rare, x, usual), name)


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
    return _sine(flip(x, on_words("shl", bits(rounded), 63)))


def sin(x: Expr) -> Expr:
    """Return sin x."""
    rounded = make("fma", x, 1 / math.pi, _ROUNDER)
    return _unless(abs(x) > _LARGEST_ANGLE, "sin", x, _sine_of_rest(x, rounded - _ROUNDER, rounded))


def cos(x: Expr) -> Expr:
    """Return cos x."""
    size = abs(x)
    rounded = make("fma", size, 1 / math.pi, 0.5) + _ROUNDER
    usual = _sine_of_rest(size, (rounded - _ROUNDER) - 0.5, rounded)
    # Near 0 the reduced angle is rounded twice, which would cost the last digit.
    usual = make("where", size < 1e-4, make("fma", size * size, -0.5, 1), usual)
    return _unless(size > _LARGEST_ANGLE, "cos", x, usual)


def sin_of_angle(x: Expr) -> Expr:
    """Return sin x for |x| ≤ π, which needs only a reflection."""
    size = abs(x)
    mirrored = (_PI[0] - size) + _PI[1]
    nearer = make("where", mirrored < size, mirrored, size)
    return flip(_sine(nearer, positive=True), on_words("and", bits(x), 2**63))


def cos_of_angle(x: Expr) -> Expr:
    """Return cos x for |x| ≤ π."""
    return _sine((_PI[0] / 2 - abs(x)) + _PI[1] / 2)


def exp(x: Expr) -> Expr:
    """Return eˣ."""
    x = make("where", x > 710, 710, x)
    x = make("where", x < -746, -746, x)
    k = make("fma", x, 1 / _LN2[0], _ROUNDER) - _ROUNDER
    r = make("fma", k, -_LN2[1], make("fma", k, -_LN2[0], x))
    near_one: Expr = make("fma", r * r, polynomial(r, _EXP), r) + 1
    # 2ᵏ is applied in two halves, so that overflow and underflow come out right.
    half = make("fma", k, 0.5, _ROUNDER) - _ROUNDER
    for exponent in (half, k - half):
        near_one *= on_words("real", on_words("shl", bits(exponent + (_ROUNDER + 1023)), 52))
    return near_one


def log_of_normal(x: Expr) -> Expr:
    """Return ln x for a positive, normal `x`. The noise uses this, so its bits must not change."""
    root_half, one = 0x3FE6A09E667F3BCD, 0x3FF0000000000000
    moved = on_words("plus", bits(x), one - root_half)
    f = on_words("real", on_words("plus", on_words("and", moved, 2**52 - 1), root_half)) - 1
    k = on_words("real", on_words("or", on_words("shr", moved, 52), 0x433 << 52)) - (2**52 + 1023)
    # x = 2ᵏ(1 + f), and ln(1 + f) = 2 atanh s = f − s(f − s²P(s²)).
    s = f / (2 + f)
    square = s * s
    rest = make("fma", -s, make("fma", -square, polynomial(square, _LOG), f), f)
    return make("fma", k, _LN2[0], make("fma", k, _LN2[1], rest))


def log(x: Expr) -> Expr:
    """Return ln x."""
    return _unless(~((x >= 2.0**-1022) & (x < math.inf)), "log", x, log_of_normal(x))


def tanh(x: Expr) -> Expr:
    """Return tanh x."""
    size, square = abs(x), x * x
    small = make("fma", size * square, polynomial(square, _TANH), size)
    large = 1 - 2 / (make("exp", size + size) + 1)
    return flip(make("where", size < 0.75, small, large), on_words("and", bits(x), 2**63))


def _remainder(a: Expr, b: Expr) -> Expr:
    rest = make("fma", -make("floor", a / b), b, a)
    return make("where", make("sign", rest) * b < 0, rest + b, rest)


#: Operations that the emitter builds from simpler ones. Like NumPy's, they pass NaN on.
DEFINITIONS: dict[str, Callable[..., Expr]] = {
    "sin": sin,
    "cos": cos,
    "sin_of_angle": sin_of_angle,
    "cos_of_angle": cos_of_angle,
    "exp": exp,
    "log": log,
    "tanh": tanh,
    "remainder": _remainder,
    "maximum": lambda a, b: make("where", a != a, a, make("where", a > b, a, b)),
    "minimum": lambda a, b: make("where", a != a, a, make("where", a < b, a, b)),
    "sign": lambda a: make("where", a > 0, 1, make("where", a < 0, -1, a)),
}
