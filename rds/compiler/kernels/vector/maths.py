"""The functions that run across vector lanes, as branch-free graphs.

The elementary ones are within 2 ulp. Their polynomials are minimax or Chebyshev fits on the reduced
ranges. Rare arguments (huge, subnormal, out of the domain) go to the C library.
"""

from collections.abc import Callable

from rds.compiler.kernels.vector import circular, exponentials, logarithms
from rds.compiler.kernels.vector.floats import (
    BITS_OF_ONE,
    MANTISSA_BITS,
    SIGN_POSITION,
    bits,
    flip,
    polynomial,
    unless,
)
from rds.compiler.kernels.vector.logarithms import log_of_normal
from rds.compiler.tracing.graph import Expr, make

#: The tables below, and what the noise builds its own functions of.
__all__ = [
    "ACROSS_LANES",
    "BITS_OF_ONE",
    "ELEMENTARY",
    "MANTISSA_BITS",
    "SIGN_POSITION",
    "bits",
    "flip",
    "log_of_normal",
    "polynomial",
]


def remainder(a: Expr, b: Expr) -> Expr:
    """Return a % b, with the sign of b."""
    rest = make("fma", -make("floor", a / b), b, a)
    # A quotient beyond 2⁵³ is rounded, and may leave many times b over.
    rest = unless(~(abs(rest) < abs(b)), "fmod", [a, b], rest)
    return make("where", make("sign", rest) * b < 0, rest + b, rest)


#: The functions of one argument that are long polynomials.
ELEMENTARY: dict[str, Callable[..., Expr]] = {
    "sin": circular.sin,
    "cos": circular.cos,
    "sin_of_angle": circular.sin_of_angle,
    "cos_of_angle": circular.cos_of_angle,
    "tan": circular.tan,
    "arctan": circular.arctan,
    "exp": exponentials.exp,
    "expm1": exponentials.expm1,
    "sinh": exponentials.sinh,
    "cosh": exponentials.cosh,
    "tanh": exponentials.tanh,
    "log": logarithms.log,
    "log1p": logarithms.log1p,
}
#: Operations for which this back end has faster code than the table of operations gives.
ACROSS_LANES: dict[str, Callable[..., Expr]] = {
    **ELEMENTARY,
    "power": logarithms.power,
    "remainder": remainder,
}
