"""The special functions in the table of operations, most of them named as in ``scipy.special``."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from rds.compiler.tracing.rules import (
    HUGE,
    Code,
    Operand,
    Operation,
    Partials,
    Smoothness,
    Term,
    if_huge,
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
        Code(definition=functools.partial(_polygamma, order)),
        sympy=lambda sympy, a: sympy.polygamma(order, a),
        is_slow=True,
    )


SPECIAL_OPERATIONS: dict[str, Operation] = {
    "erf": Operation(
        from_scipy("erf"),
        Partials(lambda y, a: (_slope_of_erf(a),)),
        SMOOTH,
        Code(library="erf"),
        sympy="erf",
    ),
    "erfc": Operation(
        from_scipy("erfc"),
        Partials(lambda y, a: (-_slope_of_erf(a),)),
        SMOOTH,
        Code(library="erfc"),
        sympy="erfc",
    ),
    "exprel": Operation(
        from_scipy("exprel"),
        Partials(lambda y, a: (_slope_of_exprel(y, a),)),
        SMOOTH,
        Code(definition=_exprel),
        sympy=lambda sympy, a: (sympy.exp(a) - 1) / a,
        is_slow=True,
    ),
    "sinc": Operation(
        np.sinc,
        Partials(lambda y, a: (_slope_of_sinc(y, a),)),
        SMOOTH,
        Code(definition=_sinc),
        sympy=lambda sympy, a: sympy.sinc(sympy.pi * a),
        is_slow=True,
    ),
    "logaddexp": Operation(
        np.logaddexp,
        Partials(lambda y, a, b: ((a - b).apply("expit"), (b - a).apply("expit"))),
        SMOOTH,
        Code(definition=_logaddexp),
        sympy=lambda sympy, a, b: sympy.log(sympy.exp(a) + sympy.exp(b)),
        arity=2,
        is_slow=True,
    ),
    "xlogy": Operation(
        from_scipy("xlogy"),
        Partials(lambda y, a, b: (np.log(b), a / where((a == 0) & (b == 0), 1, b))),
        SMOOTH,
        Code(definition=_xlogy),
        sympy=lambda sympy, a, b: a * sympy.log(b),
        arity=2,
        is_slow=True,
    ),
    "gamma": Operation(
        from_scipy("gamma"),
        Partials(lambda y, a: (y * a.apply("psi"),)),
        SMOOTH,
        Code(library="tgamma"),
        sympy="gamma",
    ),
    "gammaln": Operation(
        from_scipy("gammaln"),
        Partials(lambda y, a: (a.apply("psi"),)),
        SMOOTH,
        Code(library="lgamma"),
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
