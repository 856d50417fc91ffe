"""Philox4x32-10 and the Box–Muller transform, as graphs for the compiler.

Philox is the counter-based generator of Salmon, Moraes, Dror and Shaw, "Parallel random numbers:
as easy as 1, 2, 3". A seed must give the same path in every version, so nothing here may change
a bit of its output.
"""

import functools
import hashlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds.compiler.kernels.vector import maths
from rds.compiler.tracing.graph import Expr, make, on_words

_LOW = 2**32 - 1
ROUNDS = 10
MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
KEY_INCREMENTS = 0x9E3779B9, 0xBB67AE85
#: 2⁶⁴ divided by the golden ratio, an odd number.
KEY_STRIDE = 0x9E3779B97F4A7C15

# fmt: off
_SIN = (  # (sin r − r) / r³ in r², for |r| ≤ π/4
    -0.16666666666666632, 0.00833333333332242, -0.0001984126982981442, 2.7557313694474412e-06,
    -2.505075854939446e-08, 1.5896822511513328e-10,
)
_COS = (  # cos r in r²
    1.0, -0.5, 0.04166666666666649, -0.0013888888888863907, 2.4801587285008214e-05,
    -2.7557313338897056e-07, 2.0875608593342283e-09, -1.1354518016019914e-11,
)
# fmt: on


def keys(family: str, seed: int, components: int, indices: ArrayLike) -> NDArray[np.uint64]:
    """Return the key of each component of each sample, shape (components, samples).

    The keys of one component are an odd stride apart, so no two samples of a seed share one.
    """
    strides = np.asarray(indices, dtype=np.uint64) * np.uint64(KEY_STRIDE)
    return _first_keys(family, seed, components) + strides


@functools.lru_cache(maxsize=8)
def _first_keys(family: str, seed: int, components: int) -> NDArray[np.uint64]:
    texts = (f"{family} {seed} {component}".encode() for component in range(components))
    firsts = [int.from_bytes(hashlib.sha256(text).digest()[:8], "little") for text in texts]
    return np.array(firsts, dtype=np.uint64).reshape(-1, 1)


def philox(key: Expr, first: Expr, second: Expr) -> tuple[Expr, Expr]:
    """Return 128 random bits for a 64-bit key and a 128-bit counter, low words first."""
    return philox_of_rounds(round_keys(key), first, second)


def round_keys(key: Expr) -> list[Expr]:
    """Return the two keys of each round, one after another. They serve every counter."""
    found = [*_halves(key)]
    for _ in range(ROUNDS - 1):
        found += [on_words("plus", *pair) for pair in zip(found[-2:], KEY_INCREMENTS, strict=True)]
    return found


def philox_of_rounds(keys: Sequence[Expr], first: Expr, second: Expr) -> tuple[Expr, Expr]:
    """Return `philox`, given the `round_keys`."""

    def joined(low: Expr, high: Expr) -> Expr:
        return on_words("or", on_words("and", low, _LOW), on_words("shl", high, 32))

    c0, c1 = _halves(first)
    c2, c3 = _halves(second)
    for k0, k1 in zip(keys[::2], keys[1::2], strict=True):
        low0, high0 = _halves(on_words("times", on_words("and", c0, _LOW), MULTIPLIERS[0]))
        low1, high1 = _halves(on_words("times", on_words("and", c2, _LOW), MULTIPLIERS[1]))
        c0, c1 = on_words("xor", high1, on_words("xor", c1, k0)), low1
        c2, c3 = on_words("xor", high0, on_words("xor", c3, k1)), low0
    return joined(c0, c1), joined(c2, c3)


def _halves(word: Expr) -> tuple[Expr, Expr]:
    # Rubbish above a 32-bit word does no harm until it is multiplied or returned.
    return word, on_words("shr", word, 32)


def one_to_two(word: Expr) -> Expr:
    """Return a uniform number in [1, 2), from the top 52 bits of `word`."""
    mantissa = on_words("shr", word, 64 - maths.MANTISSA_BITS)
    return on_words("real", on_words("or", mantissa, maths.BITS_OF_ONE))


def normals(a: Expr, b: Expr) -> tuple[Expr, Expr]:
    """Return two independent standard normal numbers, made from two random words."""
    return normals_given(exponential(a), a, b)


def exponential(a: Expr) -> Expr:
    """Return an exponential number of mean 1, made from a random word."""
    return -maths.log_of_normal(2 - one_to_two(a))


def normals_given(exponential_of_a: Expr, a: Expr, b: Expr) -> tuple[Expr, Expr]:
    """Return `normals`, of which the first part has been computed."""
    radius = make("sqrt", exponential_of_a)
    # For r uniform on ±π/4, (cos r ± sin r)/√2 is uniform on a quadrant. Two bits pick which.
    r = (one_to_two(b) - 1.5) * (math.pi / 2)
    square = r * r
    sin = make("fma", r * square, maths.polynomial(square, _SIN), r)
    cos = maths.polynomial(square, _COS)
    return (
        maths.flip(radius * (cos + sin), on_words("shl", a, maths.SIGN_POSITION)),
        maths.flip(radius * (cos - sin), on_words("shl", b, maths.SIGN_POSITION)),
    )
