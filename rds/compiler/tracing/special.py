"""The special functions in the table of operations, most of them named as in ``scipy.special``."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from rds.compiler.tracing.rules import (
    HUGE,
    Lowering,
    Operand,
    Operation,
    Partials,
    Smoothness,
    Term,
    if_huge,
    smooth,
    where,
)

SMOOTH = Smoothness.SMOOTH
#: The Taylor series of the slopes of (eˣ − 1)/x in x, and of (sin x)/x over x in x². Within ±1
#: they give all digits, and beyond it the closed forms lose few to cancellation.
_EXPREL_SLOPE = [(k + 1) / math.factorial(k + 2) for k in range(20)]
_SINC_SLOPE = [(-1) ** k * 2 * k / math.factorial(2 * k + 1) for k in range(1, 11)]
#: Bernoulli's numbers B₂, B₄, …, and the argument from which so many give all the digits of ψ.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_ASYMPTOTIC = 10
#: The positive root of ψ in two parts, and ln z − ψ(z) at z = root + `_ASYMPTOTIC`.
_ROOT_OF_PSI = (1.4616321449683622, 9.549995429965697e-17)
_STIRLING_AT_ROOT = 0.04425766880836925
#: The last derivative of ψ that is an operation. Later ones are written out, and count as jumps.
_LAST_POLYGAMMA = 3


def from_scipy(name: str, *first: int) -> Callable[..., object]:
    """Return a function of ``scipy.special``, which is imported only when that is called."""

    def value(*args: object) -> object:
        from scipy import special

        return getattr(special, name)(*first, *args)

    value.__name__ = name
    return value


def if_small(test: Term, small: Operand, ordinary: Operand) -> Term:
    """Choose between two ways to compute one smooth function, by whether |test| < 1."""
    return if_huge(HUGE / test, small, ordinary)


def series(x: Term, coefficients: Sequence[float]) -> Term:
    """Return Σ coefficients[i] xⁱ, of at least two terms."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total.apply("fma", x, coefficient)
    return total


def _slope_of_erf(a: Term) -> Term:
    return 2 / math.sqrt(math.pi) * (-(a * a)).apply("exp")


def _exprel(a: Term) -> Term:
    return where(a == 0, 1, where(a == math.inf, a, a.apply("expm1") / a))


def _slope_of_exprel(y: Term, a: Term) -> Term:
    return if_small(a, series(a, _EXPREL_SLOPE), (a.apply("exp") - y) / a)


def _sinc(a: Term) -> Term:
    angle = math.pi * a
    return where(a == 0, 1, angle.apply("sin") / angle)


def _slope_of_sinc(y: Term, a: Term) -> Term:
    angle = math.pi * a
    near_zero = math.pi * angle * series(angle * angle, _SINC_SLOPE)
    return if_small(angle, near_zero, (angle.apply("cos") - y) / a)


def _logaddexp(a: Term, b: Term) -> Term:
    # Equal infinities have no difference.
    gap = where(a == b, 0, abs(a - b))
    return a.apply("maximum", b) + (-gap).apply("exp").apply("log1p")


def _xlogy(a: Term, b: Term) -> Term:
    return where((a == 0) & (b == b), 0, a * b.apply("log"))


def _logit(a: Term) -> Term:
    centred = 2 * a - 1
    return if_small(2 * centred, (centred / (1 - a)).apply("log1p"), (a / (1 - a)).apply("log"))


def _stirling(order: int, inverse: Term) -> Term:
    """Return the terms of Stirling's series for ±ψ⁽ᵒʳᵈᵉʳ⁾ after the first, at 1/`inverse`."""
    coefficients = [
        number * math.factorial(2 * k + order - 1) / math.factorial(2 * k)
        for k, number in enumerate(_BERNOULLI, start=1)
    ]
    rest = inverse * series(inverse * inverse, coefficients) + math.factorial(order) / 2
    return rest * inverse ** (order + 1)


def _digamma_of_positive(a: Term) -> Term:
    """Return ψ(a) − ψ(root), in which most terms are multiples of a − root and cancel nothing."""
    offset = (a - _ROOT_OF_PSI[0]) - _ROOT_OF_PSI[1]
    total = _STIRLING_AT_ROOT - _stirling(0, 1 / (a + _ASYMPTOTIC))
    for shift in reversed(range(_ASYMPTOTIC)):
        total += offset / (a + shift) * (1 / (_ROOT_OF_PSI[0] + shift))
    total += (offset / (_ROOT_OF_PSI[0] + _ASYMPTOTIC)).apply("log1p")
    return where(a == math.inf, a, total)


def _polygamma_of_positive(order: int, a: Term) -> Term:
    """Return that derivative of ψ for a ≥ 0, by ψ(a) = ψ(a + 1) − 1/a and Stirling's series."""
    if order == 0:
        return _digamma_of_positive(a)
    inverse = 1 / (a + _ASYMPTOTIC)
    total = _stirling(order, inverse) + math.factorial(order - 1) * inverse**order
    for shift in reversed(range(_ASYMPTOTIC)):
        total += math.factorial(order) / (a + shift) ** (order + 1)
    return total if order % 2 else -total


def _polygamma(order: int, a: Term) -> Term:
    """Return that derivative of ψ, for a negative a by ψ(a) = ψ(1 − a) − π cot πa."""
    positive = _polygamma_of_positive(order, where(a < 0, 1 - a, a))
    offset = a - a.apply("rint")
    # Each derivative of the cotangent is a polynomial in it, since cot′ = −1 − cot².
    in_cotangent = np.array([0.0, 1.0])
    for _ in range(order):
        slope = in_cotangent[1:] * np.arange(1, len(in_cotangent))
        in_cotangent = np.convolve(slope, [-1, 0, -1])
    poles = series(1 / (math.pi * offset).apply("tan"), in_cotangent.tolist())
    if order == 0:
        poles = where(offset == 0, math.nan, poles)
    return where(a < 0, (-1) ** order * positive - math.pi ** (order + 1) * poles, positive)


def _polygamma_operation(order: int) -> Operation:
    def slope(y: Term, a: Term) -> tuple[Term]:
        if order == _LAST_POLYGAMMA:
            return (_polygamma(order + 1, a),)
        return (a.apply(f"polygamma_{order + 1}"),)

    return Operation(
        from_scipy("polygamma", order) if order else from_scipy("psi"),
        Partials(slope),
        SMOOTH,
        Lowering(definition=functools.partial(_polygamma, order)),
        sympy=lambda sympy, a: sympy.polygamma(order, a),
        is_slow=True,
    )


SPECIAL_OPERATIONS: dict[str, Operation] = {
    "erf": smooth(from_scipy("erf"), lambda y, a: _slope_of_erf(a), "erf", sympy="erf"),
    "erfc": smooth(from_scipy("erfc"), lambda y, a: -_slope_of_erf(a), "erfc", sympy="erfc"),
    "exprel": Operation(
        from_scipy("exprel"),
        Partials(lambda y, a: (_slope_of_exprel(y, a),)),
        SMOOTH,
        Lowering(definition=_exprel),
        sympy=lambda sympy, a: (sympy.exp(a) - 1) / a,
        is_slow=True,
    ),
    "sinc": Operation(
        np.sinc,
        Partials(lambda y, a: (_slope_of_sinc(y, a),)),
        SMOOTH,
        Lowering(definition=_sinc),
        sympy=lambda sympy, a: sympy.sinc(sympy.pi * a),
        is_slow=True,
    ),
    "logaddexp": Operation(
        np.logaddexp,
        Partials(lambda y, a, b: ((a - b).apply("expit"), (b - a).apply("expit"))),
        SMOOTH,
        Lowering(definition=_logaddexp),
        sympy=lambda sympy, a, b: sympy.log(sympy.exp(a) + sympy.exp(b)),
        arity=2,
        is_slow=True,
    ),
    "xlogy": Operation(
        from_scipy("xlogy"),
        Partials(lambda y, a, b: (np.log(b), a / where((a == 0) & (b == 0), 1, b))),
        SMOOTH,
        Lowering(definition=_xlogy),
        sympy=lambda sympy, a, b: a * sympy.log(b),
        arity=2,
        is_slow=True,
    ),
    "gamma": smooth(from_scipy("gamma"), lambda y, a: y * a.apply("psi"), "tgamma", sympy="gamma"),
    "gammaln": smooth(
        from_scipy("gammaln"),
        lambda y, a: a.apply("psi"),
        "lgamma",
        sympy=lambda sympy, a: sympy.log(abs(sympy.gamma(a))),
    ),
    # This is ``scipy.special.digamma`` too.
    "psi": _polygamma_operation(0),
    **{f"polygamma_{n}": _polygamma_operation(n) for n in range(1, _LAST_POLYGAMMA + 1)},
}

SPECIAL_SHORTHANDS: dict[str, Callable[..., Term]] = {
    "expit": lambda a: 1 / (1 + np.exp(-a)),
    "log_expit": lambda a: -np.logaddexp(0, -a),
    "logit": _logit,
    "ndtr": lambda a: 0.5 * (a * -math.sqrt(0.5)).apply("erfc"),
}


# Bessel's functions: Jₙ and Iₙ of small whole orders, and Yₙ and Kₙ of the orders 0 and 1.
#
# Near 0, Jₙ comes from Miller's recurrence, Yₙ from Neumann's series in those, and Iₙ and Kₙ from
# power series. Far from 0, Kₙ is an integral, and the others come from Hankel's expansions. They
# are within 4 · 10⁻¹⁵ of their values, or for Jₙ and Yₙ of their amplitudes.

#: SciPy's functions of an order and a point, and what it calls those of one order.
BESSEL_FAMILIES = {"jv": "j{}", "iv": "i{}", "ive": "i{}e"}
#: The orders that are operations. The next ones, which only a derivative needs, are written out.
BESSEL_ORDERS = range(5)
#: From here on, so many of Hankel's terms give all digits.
_FAR, _HANKEL_TERMS = 24.0, 20
#: Up to there, the recurrence must start at this order, and the series needs so many terms.
_MILLER_START, _SERIES_TERMS = 60, 42
#: From here on, the trapezoid rule with this step and so many points gives all the digits of Kₙ.
_K_FAR, _K_STEP, _K_POINTS = 1.5, 0.25, 26


def bessel_of_order(family: str, order: int, a: Term) -> Term:
    """Return the function of any whole `order`, in one of the `BESSEL_FAMILIES`."""
    n = abs(order)
    value = (
        a.apply(BESSEL_FAMILIES[family].format(n))
        if n in BESSEL_ORDERS
        else _DEFINITIONS[family](n, a)
    )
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
    lower, higher = bessel_of_order(family, n - 1, a), bessel_of_order(family, n + 1, a)
    slope = (lower - higher if family == "jv" else lower + higher) * 0.5 if n else lower
    return (slope - a.apply("sign") * y if family == "ive" else slope,)


def bessel_logarithmic_slope(op: str, a: Term) -> Term:
    """Return Iₙ′/Iₙ, for one of the operations that are `GROWING_BESSEL`."""
    n = GROWING_BESSEL[op]
    return (bessel_of_order("ive", n - 1, a) + bessel_of_order("ive", n + 1, a)) / (
        2 * bessel_of_order("ive", n, a)
    )


def _spelling(name: str, n: int, scaling: int = 0) -> Callable[..., object]:
    """Return SymPy's function of that `name` and order, times exp(`scaling` |a|)."""
    return lambda sympy, a: getattr(sympy, name)(n, a) * sympy.exp(scaling * abs(a))


def _of_first_kind(family: str, n: int) -> Operation:
    return Operation(
        from_scipy(BESSEL_FAMILIES[family].format(n)) if n < 2 else from_scipy(family, n),
        Partials(functools.partial(_slope, family, n)),
        Smoothness.KINK if (family, n) == ("ive", 0) else Smoothness.SMOOTH,
        Lowering(definition=functools.partial(_DEFINITIONS[family], n)),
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
        Lowering(definition=functools.partial(definition, int(name[1]))),
        sympy=_spelling(f"bessel{name[0]}", int(name[1]), int(name.endswith("e"))),
        is_slow=True,
    )


BESSEL_OPERATIONS = {
    **{
        name.format(n): _of_first_kind(f, n)
        for f, name in BESSEL_FAMILIES.items()
        for n in BESSEL_ORDERS
    },
    "y0": _of_second_kind("y0", _y, lambda y, a: -a.apply("y1")),
    "y1": _of_second_kind("y1", _y, lambda y, a: a.apply("y0") - y / a),
    "k0": _of_second_kind("k0", _k, lambda y, a: -a.apply("k1")),
    "k1": _of_second_kind("k1", _k, lambda y, a: -a.apply("k0") - y / a),
    "k0e": _of_second_kind("k0e", _scaled_k, lambda y, a: y - a.apply("k1e")),
    "k1e": _of_second_kind("k1e", _scaled_k, lambda y, a: y - a.apply("k0e") - y / a),
}
#: The operations that grow exponentially, with their orders.
GROWING_BESSEL = {BESSEL_FAMILIES["iv"].format(n): n for n in BESSEL_ORDERS}
