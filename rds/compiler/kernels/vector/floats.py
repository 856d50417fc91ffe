"""What the elementary functions are built of: the fields of a float, polynomials and exact sums."""

from collections.abc import Sequence

from rds.compiler.tracing.graph import Expr, Operand, as_expr, make, on_words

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
