"""Bessel's functions Jₙ and Iₙ of small whole orders, and Iₙ scaled by exp(−|x|).

Near 0, Jₙ comes from Miller's recurrence and Iₙ from its power series. Far from 0 both come from
Hankel's expansions. They are within 2 · 10⁻¹⁵ of their values, or for Jₙ of its amplitude.
"""

import functools
import math

from rds.tracing.rules import Code, Operation, Partials, Smoothness, Term
from rds.tracing.special import from_scipy, if_small, series

#: SciPy's functions of an order and a point, and what it calls those of one order.
FAMILIES = {"jv": "j{}", "iv": "i{}", "ive": "i{}e"}
#: The orders that are operations. The next ones, which only a derivative needs, are written out.
ORDERS = range(5)
#: From here on, so many of Hankel's terms give all digits.
_FAR, _HANKEL_TERMS = 24.0, 20
#: Up to there, the recurrence must start at this order, and the series needs so many terms.
_MILLER_START, _SERIES_TERMS = 60, 42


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


def _j_near(n: int, a: Term) -> Term:
    """Return Jₙ by the recurrence for gₖ = k! (2/a)ᵏ Jₖ, scaled so that J₀ + 2 Σ J₂ₖ = 1."""
    square = a * a * 0.25
    g = {_MILLER_START + 1: a * 0, _MILLER_START: a**0}
    total = g[_MILLER_START]
    for k in range(_MILLER_START, 0, -1):
        g[k - 1] = g[k] - square * (1 / (k * (k + 1))) * g[k + 1]
        if k % 2:
            total = total * (square * (1 / (k * (k + 1)))) + g[k - 1] * (1 if k > 1 else 0.5)
    return (a * 0.5) ** n * g[n] / (total * (2 * math.factorial(n)))


def _j_far(n: int, x: Term) -> Term:
    terms, inverse = _hankel(n), 1 / x
    p, q = (series(-(inverse * inverse), terms[first::2]) for first in (0, 1))
    # These are √2 cos and √2 sin of x − π/4 − nπ/2. To subtract the angles would lose digits.
    cosine, sine = x.apply("cos") + x.apply("sin"), x.apply("sin") - x.apply("cos")
    for _ in range(n):
        cosine, sine = sine, -cosine
    return (p * cosine - q * inverse * sine) * (inverse * (1 / math.pi)) ** 0.5


def _i_near(n: int, a: Term) -> Term:
    terms = [1 / (math.factorial(k) * math.factorial(k + n)) for k in range(_SERIES_TERMS)]
    return (a * 0.5) ** n * series(a * a * 0.25, terms)


def _scaled_i_far(n: int, x: Term) -> Term:
    inverse = 1 / x
    return series(-inverse, _hankel(n)) * (inverse * (1 / math.tau)) ** 0.5


def _j(n: int, a: Term) -> Term:
    return if_small(a / _FAR, _j_near(n, a), _with_parity(n, a, _j_far(n, abs(a))))


def _scaled_i(n: int, a: Term) -> Term:
    near = _i_near(n, a) * (-abs(a)).apply("exp")
    return if_small(a / _FAR, near, _with_parity(n, a, _scaled_i_far(n, abs(a))))


def _i(n: int, a: Term) -> Term:
    far = _scaled_i_far(n, abs(a)) * abs(a).apply("exp")
    return if_small(a / _FAR, _i_near(n, a), _with_parity(n, a, far))


_DEFINITIONS = {"jv": _j, "iv": _i, "ive": _scaled_i}


def _slope(family: str, n: int, y: Term, a: Term) -> tuple[Term]:
    lower, higher = of_order(family, n - 1, a), of_order(family, n + 1, a)
    slope = (lower - higher if family == "jv" else lower + higher) * 0.5 if n else lower
    return (slope - a.apply("sign") * y if family == "ive" else slope,)


def logarithmic_slope(op: str, a: Term) -> Term:
    """Return Iₙ′/Iₙ, for one of the operations that are `GROWING`."""
    n = GROWING[op]
    return (of_order("ive", n - 1, a) + of_order("ive", n + 1, a)) / (2 * of_order("ive", n, a))


def _operation(family: str, n: int) -> Operation:
    def spelled(sympy: object, a: Term) -> object:
        value = getattr(sympy, "besselj" if family == "jv" else "besseli")(n, a)
        return value * sympy.exp(-abs(a)) if family == "ive" else value  # type: ignore[attr-defined]

    return Operation(
        from_scipy(FAMILIES[family].format(n)) if n < 2 else from_scipy(family, n),
        Partials(functools.partial(_slope, family, n)),
        Smoothness.KINK if (family, n) == ("ive", 0) else Smoothness.SMOOTH,
        Code(definition=functools.partial(_DEFINITIONS[family], n)),
        sympy=spelled,
        is_slow=True,
    )


OPERATIONS = {
    name.format(n): _operation(family, n) for family, name in FAMILIES.items() for n in ORDERS
}
#: The operations that grow exponentially, with their orders.
GROWING = {FAMILIES["iv"].format(n): n for n in ORDERS}
