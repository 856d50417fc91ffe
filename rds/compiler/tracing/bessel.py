"""Bessel's functions: Jₙ and Iₙ of small whole orders, and Yₙ and Kₙ of the orders 0 and 1.

Near 0, Jₙ comes from Miller's recurrence, Yₙ from Neumann's series in those, and Iₙ and Kₙ from
power series. Far from 0, Kₙ is an integral, and the others come from Hankel's expansions. They are
within 4 · 10⁻¹⁵ of their values, or for Jₙ and Yₙ of their amplitudes.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from rds.compiler.tracing.rules import Code, Operation, Partials, Smoothness, Term, where
from rds.compiler.tracing.special import from_scipy, if_small, series

#: SciPy's functions of an order and a point, and what it calls those of one order.
FAMILIES = {"jv": "j{}", "iv": "i{}", "ive": "i{}e"}
#: The orders that are operations. The next ones, which only a derivative needs, are written out.
ORDERS = range(5)
#: From here on, so many of Hankel's terms give all digits.
_FAR, _HANKEL_TERMS = 24.0, 20
#: Up to there, the recurrence must start at this order, and the series needs so many terms.
_MILLER_START, _SERIES_TERMS = 60, 42
#: From here on, the trapezoid rule with this step and so many points gives all the digits of Kₙ.
_K_FAR, _K_STEP, _K_POINTS = 1.5, 0.25, 26


def of_order(family: str, order: int, a: Term) -> Term:
    """Return the function of any whole `order`, in one of the `FAMILIES`."""
    n = abs(order)
    value = a.apply(FAMILIES[family].format(n)) if n in ORDERS else _DEFINITIONS[family](n, a)
    return -value if family == "jv" and order < 0 and n % 2 else value


def _hankel(n: int) -> list[float]:
    """Return the coefficients of 1/xᵏ in Hankel's expansions, without their signs."""
    terms = [1.0]
    for k in range(1, _HANKEL_TERMS):
        terms.append(terms[-1] * (4 * n * n - (2 * k - 1) ** 2) / (8 * k))
    return terms


def _with_parity(n: int, a: Term, of_size: Term) -> Term:
    """Return a function of the order `n` at `a`, given its value at |a|, which is not 0."""
    return of_size * (a / abs(a)) if n % 2 else of_size


def _miller(a: Term) -> list[Term]:
    """Return J₀, J₁, … by the recurrence for gₖ = k! (2/a)ᵏ Jₖ, scaled so that J₀ + 2 Σ J₂ₖ = 1."""
    square = a * a * 0.25
    g = {_MILLER_START + 1: a * 0, _MILLER_START: a**0}
    total = g[_MILLER_START]
    for k in range(_MILLER_START, 0, -1):
        g[k - 1] = g[k] - square * (1 / (k * (k + 1))) * g[k + 1]
        if k % 2:
            total = total * (square * (1 / (k * (k + 1)))) + g[k - 1] * (1 if k > 1 else 0.5)
    factors = [0.5 / total]
    for k in range(1, _MILLER_START):
        factors.append(factors[-1] * (a * (0.5 / k)))
    return [factor * g[k] for k, factor in enumerate(factors)]


def _wave(n: int, x: Term, quarter_turns: int) -> Term:
    """Return Jₙ far from 0, or with its phase one of the `quarter_turns` later, Yₙ."""
    terms, inverse = _hankel(n), 1 / x
    p, q = (series(-(inverse * inverse), terms[first::2]) for first in (0, 1))
    # These are √2 cos and √2 sin of x − π/4 − nπ/2. To subtract the angles would lose digits.
    cosine, sine = x.apply("cos") + x.apply("sin"), x.apply("sin") - x.apply("cos")
    for _ in range(n + quarter_turns):
        cosine, sine = sine, -cosine
    return (p * cosine - q * inverse * sine) * (inverse * (1 / math.pi)) ** 0.5


def _i_near(n: int, a: Term) -> Term:
    terms = [1 / (math.factorial(k) * math.factorial(k + n)) for k in range(_SERIES_TERMS)]
    return (a * 0.5) ** n * series(a * a * 0.25, terms)


def _scaled_i_far(n: int, x: Term) -> Term:
    inverse = 1 / x
    return series(-inverse, _hankel(n)) * (inverse * (1 / math.tau)) ** 0.5


def _j(n: int, a: Term) -> Term:
    return if_small(a / _FAR, _miller(a)[n], _with_parity(n, a, _wave(n, abs(a), 0)))


def _scaled_i(n: int, a: Term) -> Term:
    near = _i_near(n, a) * (-abs(a)).apply("exp")
    return if_small(a / _FAR, near, _with_parity(n, a, _scaled_i_far(n, abs(a))))


def _i(n: int, a: Term) -> Term:
    far = _scaled_i_far(n, abs(a)) * abs(a).apply("exp")
    return if_small(a / _FAR, _i_near(n, a), _with_parity(n, a, far))


def _logarithm(a: Term) -> Term:
    return (a * 0.5).apply("log") + np.euler_gamma


def _y(n: int, a: Term) -> Term:
    j = _miller(a)
    total = _logarithm(a) * j[n] - n * j[0] / a
    for k in reversed(range(1, _MILLER_START // 2)):
        total += (j[2 * k - 1] - j[2 * k + 1] if n else -2 * j[2 * k]) * ((-1) ** k / k)
    return if_small(a / _FAR, where(a == 0, -math.inf, total * (2 / math.pi)), _wave(n, a, 1))


def _k_near(n: int, a: Term) -> Term:
    harmonic = np.cumsum([0, *1 / np.arange(1, _HANKEL_TERMS + 1)]).tolist()
    terms = [
        (harmonic[k] + harmonic[k + n]) / (2 * math.factorial(k) * math.factorial(k + n))
        for k in range(_HANKEL_TERMS)
    ]
    rest = (a * 0.5) ** n * series(a * a * 0.25, terms) - _logarithm(a) * _i_near(n, a)
    return where(a == 0, math.inf, 1 / a - rest if n else rest)


def _scaled_k_far(n: int, x: Term) -> Term:
    """Return eˣKₙ, the integral of exp(−u²) (1 + u²/x)ⁿ / √(2x + u²) over the whole line."""
    total = x * 0
    for k in reversed(range(_K_POINTS)):
        square = (k * _K_STEP) ** 2
        weight = (2 if k else 1) * _K_STEP * math.exp(-square)
        total += weight * (1 + n * square / x) / (2 * x + square) ** 0.5
    return total


def _k(n: int, a: Term) -> Term:
    return if_small(a / _K_FAR, _k_near(n, a), _scaled_k_far(n, a) * (-a).apply("exp"))


def _scaled_k(n: int, a: Term) -> Term:
    return if_small(a / _K_FAR, _k_near(n, a) * a.apply("exp"), _scaled_k_far(n, a))


_DEFINITIONS = {"jv": _j, "iv": _i, "ive": _scaled_i}


def _slope(family: str, n: int, y: Term, a: Term) -> tuple[Term]:
    lower, higher = of_order(family, n - 1, a), of_order(family, n + 1, a)
    slope = (lower - higher if family == "jv" else lower + higher) * 0.5 if n else lower
    return (slope - a.apply("sign") * y if family == "ive" else slope,)


def logarithmic_slope(op: str, a: Term) -> Term:
    """Return Iₙ′/Iₙ, for one of the operations that are `GROWING`."""
    n = GROWING[op]
    return (of_order("ive", n - 1, a) + of_order("ive", n + 1, a)) / (2 * of_order("ive", n, a))


def _spelling(name: str, n: int, scaling: int = 0) -> Callable[..., object]:
    """Return SymPy's function of that `name` and order, times exp(`scaling` |a|)."""
    return lambda sympy, a: getattr(sympy, name)(n, a) * sympy.exp(scaling * abs(a))


def _of_first_kind(family: str, n: int) -> Operation:
    return Operation(
        from_scipy(FAMILIES[family].format(n)) if n < 2 else from_scipy(family, n),
        Partials(functools.partial(_slope, family, n)),
        Smoothness.KINK if (family, n) == ("ive", 0) else Smoothness.SMOOTH,
        Code(definition=functools.partial(_DEFINITIONS[family], n)),
        sympy=_spelling("besselj" if family == "jv" else "besseli", n, -(family == "ive")),
        is_slow=True,
    )


def _of_second_kind(
    name: str, definition: Callable[[int, Term], Term], slope: Callable[[Term, Term], Term]
) -> Operation:
    return Operation(
        from_scipy(name),
        Partials(lambda y, a: (slope(y, a),)),
        Smoothness.SMOOTH,
        Code(definition=functools.partial(definition, int(name[1]))),
        sympy=_spelling(f"bessel{name[0]}", int(name[1]), int(name.endswith("e"))),
        is_slow=True,
    )


OPERATIONS = {
    **{name.format(n): _of_first_kind(f, n) for f, name in FAMILIES.items() for n in ORDERS},
    "y0": _of_second_kind("y0", _y, lambda y, a: -a.apply("y1")),
    "y1": _of_second_kind("y1", _y, lambda y, a: a.apply("y0") - y / a),
    "k0": _of_second_kind("k0", _k, lambda y, a: -a.apply("k1")),
    "k1": _of_second_kind("k1", _k, lambda y, a: -a.apply("k0") - y / a),
    "k0e": _of_second_kind("k0e", _scaled_k, lambda y, a: y - a.apply("k1e")),
    "k1e": _of_second_kind("k1e", _scaled_k, lambda y, a: y - a.apply("k0e") - y / a),
}
#: The operations that grow exponentially, with their orders.
GROWING = {FAMILIES["iv"].format(n): n for n in ORDERS}
