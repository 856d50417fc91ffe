"""The functions that run across vector lanes, as branch-free graphs.

The elementary ones are within 2 ulp. Their polynomials are minimax or Chebyshev fits on the reduced
ranges. Rare arguments (huge, subnormal, out of the domain) go to the C library.
"""

import math
from collections.abc import Callable, Sequence

from rds.compiler.kernels.memory import WORD_BYTES
from rds.compiler.tracing.graph import Expr, Operand, as_expr, make, on_words
from rds.compiler.tracing.operations import COUNT, DENSITY, FIRST, START

# What the elementary functions are built of: the fields of a float, polynomials and exact sums.

#: Adding this rounds a number to an integer, and leaves that integer in the low bits.
ROUNDER = 1.5 * 2.0**52
SMALLEST_NORMAL = 2.0**-1022

# The fields of a float64.
SIGN_POSITION = 63
MANTISSA_BITS = 52
EXPONENT_BIAS = 1023
BITS_OF_ONE = EXPONENT_BIAS << MANTISSA_BITS
#: The bits of 2⁵², whose mantissa counts in units.
_BITS_OF_UNIT_SCALE = (EXPONENT_BIAS + MANTISSA_BITS) << MANTISSA_BITS

#: Adding this leaves a whole number below it in the low bits.
_UNIT_SCALE = 2**52

#: The binary search, for a record whose entries are not evenly spaced.
SEARCH = f"""define linkonce_odr double @rds_search(double %address, double %x) {{
entry:
  %word = fptosi double %address to i64
  %record = inttoptr i64 %word to ptr
  %size = load double, ptr %record
  %count = fptosi double %size to i64
  %entries = getelementptr double, ptr %record, i64 {START}
  br label %head
head:
  %low = phi i64 [0, %entry], [%next_low, %halve]
  %high = phi i64 [%count, %entry], [%next_high, %halve]
  %open = icmp slt i64 %low, %high
  br i1 %open, label %halve, label %done
halve:
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %place = getelementptr double, ptr %entries, i64 %middle
  %there = load double, ptr %place
  %before = fcmp olt double %x, %there
  %beyond = add i64 %middle, 1
  %next_low = select i1 %before, i64 %low, i64 %beyond
  %next_high = select i1 %before, i64 %middle, i64 %high
  br label %head
done:
  %found = sitofp i64 %low to double
  ret double %found
}}"""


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


def sign_bit(x: Expr) -> Expr:
    return on_words("and", bits(x), 1 << SIGN_POSITION)


def unless(rare: Expr, name: str, args: Sequence[Expr], usual: Expr) -> Expr:
    """Return `usual`, but where `rare` holds the C library's function `name` of `args`."""
    return Expr("rare", (rare, *args, usual), name)


def with_sign_of(x: Expr, y: Expr) -> Expr:
    """Return `y`, which has the sign of `x` or is 0, with that sign even if it is 0."""
    return on_words("real", on_words("or", bits(y), sign_bit(x)))


def power_of_two(k: Expr) -> Expr:
    """Return 2ᵏ for a whole `k` from −1022 to 1023."""
    biased = bits(k + (ROUNDER + EXPONENT_BIAS))
    return on_words("real", on_words("shl", biased, MANTISSA_BITS))


def exponent_and_mantissa(x: Expr, lowest: int) -> tuple[Expr, Expr]:
    """Return k and m with x = 2ᵏm, for a positive, normal `x`.

    m is at least the number in (½, 1] whose bits are `lowest`, and below twice that.
    """
    moved = on_words("plus", bits(x), BITS_OF_ONE - lowest)
    mantissa = on_words("and", moved, 2**MANTISSA_BITS - 1)
    exponent = on_words("shr", moved, MANTISSA_BITS)
    raised = on_words("real", on_words("or", exponent, _BITS_OF_UNIT_SCALE))
    k = raised - (2**MANTISSA_BITS + EXPONENT_BIAS)
    return k, on_words("real", on_words("plus", mantissa, lowest))


def exact_sum(larger: Operand, smaller: Expr) -> tuple[Expr, Expr]:
    """Return a rounded sum and what the rounding lost. `larger` may also be 0."""
    total = larger + smaller
    return total, (larger - total) + smaller


def exact_product(a: Expr, b: Operand) -> tuple[Expr, Expr]:
    """Return a rounded product and what the rounding lost."""
    # Adding −0 changes no number, but keeps the product from being fused into a later sum.
    product = Expr("fma", (a, as_expr(b), Expr("constant", value=-0.0)))
    return product, make("fma", a, b, -product)


# Circular functions as branch-free graphs.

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


# Exponential and hyperbolic functions as branch-free graphs.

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


# Logarithms, and the powers that are made of them, as branch-free graphs.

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


# The tables of the functions that a kernel computes in this way.


def remainder(a: Expr, b: Expr) -> Expr:
    """Return a % b, with the sign of b."""
    rest = make("fma", -make("floor", a / b), b, a)
    # A quotient beyond 2⁵³ is rounded, and may leave many times b over.
    rest = unless(~(abs(rest) < abs(b)), "fmod", [a, b], rest)
    return make("where", make("sign", rest) * b < 0, rest + b, rest)


#: The functions of one argument that are long polynomials.
ELEMENTARY: dict[str, Callable[..., Expr]] = {
    "sin": sin,
    "cos": cos,
    "sin_of_angle": sin_of_angle,
    "cos_of_angle": cos_of_angle,
    "tan": tan,
    "arctan": arctan,
    "exp": exp,
    "expm1": expm1,
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "log": log,
    "log1p": log1p,
}
#: Operations for which this back end has faster code than the table of operations gives.
ACROSS_LANES: dict[str, Callable[..., Expr]] = {
    **ELEMENTARY,
    "power": power,
    "remainder": remainder,
}


def _fetch(address: Expr, position: Operand) -> Expr:
    """Return the number at a `position` that lies within the record's memory."""
    place = make("fma", position, WORD_BYTES, address + _UNIT_SCALE)
    return Expr("fetch", (on_words("and", on_words("bits", place), _UNIT_SCALE - 1),))


def lookup(address: Expr, index: Expr) -> Expr:
    """Return the entry at `index`, which counts from the end if it is negative."""
    count = _fetch(address, COUNT)
    index = make("where", index < 0, index + count, index)
    is_inside = (index >= 0) & (index < count)
    entry = _fetch(address, make("where", is_inside, make("floor", index), 0) + START)
    return make("where", is_inside, entry, math.nan)


def search(address: Expr, x: Expr) -> Expr:
    """Return how many entries are at most `x`. If they are evenly spaced, a guess is right."""
    count = _fetch(address, COUNT)
    guess = make("floor", (x - _fetch(address, FIRST)) * _fetch(address, DENSITY)) + 1
    guess = make("where", guess > 0, make("where", guess < count, guess, count), 0)
    is_right = (_fetch(address, guess + (START - 1)) <= x) & (x < _fetch(address, guess + START))
    return Expr("rare", (~is_right, address, x, guess), "rds_search")


#: How a kernel reads a `Record`, given its address as a float.
READINGS: dict[str, Callable[..., Expr]] = {"lookup": lookup, "search": search}
