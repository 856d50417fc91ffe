"""The table of operations: the value, derivative, smoothness and code of each.

To add an operation, add an entry to `OPERATIONS` under the name of its ufunc. If it is only
another way to write existing ones, add it to `SHORTHANDS` instead. Special functions have their
part of both in `special`.

Two more operations read recorded data at run time. The value of either node is its `Record`.
``lookup`` is ``entries[i]`` for a whole number i, and NaN where NumPy would raise an IndexError.
``search`` is ``np.searchsorted(entries, x, side="right")``.
"""

import hashlib
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.compiler.tracing import special
from rds.compiler.tracing.rules import (
    HUGE,
    Flat,
    Lowering,
    Operation,
    Partials,
    Rate,
    Smoothness,
    Term,
    if_huge,
    smooth,
    where,
)
from rds.compiler.tracing.special import SPECIAL_OPERATIONS, SPECIAL_SHORTHANDS

SMOOTH, KINK, JUMP = Smoothness.SMOOTH, Smoothness.KINK, Smoothness.JUMP
#: A power of two that brings the square of any huge number into range.
_SHRINK = 2.0**-600

READS = "lookup", "search"
#: A kernel finds these before the entries: their number, the first, and how many lie in one unit.
COUNT, FIRST, DENSITY = range(3)
#: The entries start here. Before and after them stand −∞ and ∞, which end any search.
START = 4

#: The lowest and the highest point at which a record is meant to be read.
Span: TypeAlias = tuple[float, float]
EVERYWHERE: Span = (-np.inf, np.inf)


def _unless_zero(test: Term, slope: Term) -> Term:
    # The slope of √x is infinite at 0, and ∞·0 would turn √max(x, 0) into NaN where it is flat.
    return where(test == 0, 0, slope)


def _over_root(square: Term) -> Term:
    # At the ends of their domains, arcsin and its kin are roots too.
    return _unless_zero(square, square**-0.5)


def _rate_of_sum(a: Term, b: Term, da: Term, db: Term) -> Term:
    if da.op == "multiply":
        return da.args[0].apply("fma", da.args[1], db)
    return da + db


def _rate_of_difference(a: Term, b: Term, da: Term, db: Term) -> Term:
    if da.op == "multiply":
        return da.args[0].apply("fma", da.args[1], -db)
    return da - db


def _rate_of_product(a: Term, b: Term, da: Term, db: Term) -> Term:
    if a is b:
        return (a + a).apply("multiply", da)
    return a.apply("fma", db, b.apply("multiply", da))


def _rate_of_size(a: Term, da: Term) -> Term:
    return where(a == 0, abs(da), a.apply("sign") * da)


def _rate_of_copysign(a: Term, b: Term, da: Term, db: Term) -> Term:
    # At b = 0 the sign is the one to which b moves, as in copysign(tanh |x|, x).
    side = where(b == 0, where(db == 0, b, db), b)
    one = side**0
    return _rate_of_size(a, da) * one.apply("copysign", side)


def _partials_of_power(y: Term, a: Term, b: Term) -> tuple[Term, Term]:
    by_base = _unless_zero(where(b < 1, a, 1), b * a ** (b - 1))
    by_exponent = _unless_zero(y, y * a.apply("log"))
    return by_base, by_exponent


def _partials_of_arctan2(y: Term, a: Term, b: Term) -> tuple[Term, Term]:
    square = a * a + b * b
    extremity = square + square**-1
    by_a = if_huge(extremity, (b + a * (a / b)) ** -1, b / square)
    by_b = if_huge(extremity, -((a + b * (b / a)) ** -1), -a / square)
    return by_a, by_b


def _hypot(a: Term, b: Term) -> Term:
    plain = (a * a + b * b) ** 0.5
    shrunk = ((a * _SHRINK) ** 2 + (b * _SHRINK) ** 2) ** 0.5
    # Squares do not overflow until the length is beyond HUGE².
    return if_huge(plain * (1 / HUGE), shrunk / _SHRINK, plain)


def _squared_sech(a: Term) -> Term:
    # 1 − tanh² rounds to 0 beyond |a| = 19, which would make an exponent −∞.
    decay = (-2 * abs(a)).apply("exp")
    return 4 * decay / (1 + decay) ** 2


def _with_sign_of_divisor(rest: Term, divisor: Term) -> Term:
    """Return `rest`, moved by `divisor` if their signs differ."""
    return where(rest.apply("sign") * divisor < 0, rest + divisor, rest)


def _ignoring_nan(value: np.ufunc, beats: str, sympy: str) -> Operation:
    """Return fmax or fmin, which gives its first argument if that `beats` the second."""

    def choose(a: Term, b: Term, first: Term, second: Term) -> Term:
        return where(b == b, where(a.apply(beats, b), first, second), first)

    def rate(a: Term, b: Term, da: Term, db: Term) -> Term:
        return where(a == b, da.apply(value.__name__, db), choose(a, b, da, db))

    code = Lowering(definition=lambda a, b: choose(a, b, a, b))
    return Operation(value, Rate(rate), KINK, code, sympy=sympy, arity=2)


def _comparison(value: np.ufunc, symbol: str, condition: str, sympy: str) -> Operation:
    code = Lowering(infix=f"{{}} {symbol} {{}}", instruction=f"fcmp {condition}")
    return Operation(value, Flat(), JUMP, code, sympy=sympy, arity=2, is_predicate=True)


def _connective(value: np.ufunc, code: Lowering, sympy: str) -> Operation:
    arity = value.nin
    return Operation(
        value, Flat(), JUMP, code, sympy=sympy, arity=arity, conditions=arity, is_predicate=True
    )


#: The operations that a node can be. Like NumPy's, their definitions pass NaN on.
OPERATIONS: dict[str, Operation] = {
    # Arithmetic.
    "add": Operation(
        np.add,
        Rate(_rate_of_sum),
        SMOOTH,
        Lowering(infix="{} + {}", instruction="fadd"),
        sympy="Add",
        arity=2,
        contagious=(0, 1),
    ),
    "subtract": Operation(
        np.subtract,
        Rate(_rate_of_difference),
        SMOOTH,
        Lowering(infix="{} - {}", instruction="fsub"),
        sympy=lambda sympy, a, b: a - b,
        arity=2,
        contagious=(0, 1),
    ),
    "multiply": Operation(
        np.multiply,
        Rate(_rate_of_product),
        SMOOTH,
        Lowering(infix="{} * {}", instruction="fmul"),
        sympy="Mul",
        arity=2,
        contagious=(0, 1),
    ),
    "divide": Operation(
        np.divide,
        Partials(lambda y, a, b: (1 / b, -y * (1 / b))),
        SMOOTH,
        Lowering(infix="{} / {}", instruction="fdiv"),
        sympy=lambda sympy, a, b: a / b,
        arity=2,
        contagious=(0,),
        is_slow=True,
    ),
    "negative": Operation(
        np.negative,
        Rate(lambda a, da: -da),
        SMOOTH,
        Lowering(infix="-{}", instruction="fneg"),
        sympy=lambda sympy, a: -a,
        contagious=(0,),
    ),
    "fma": Operation(
        lambda a, b, c: a * b + c,
        Partials(lambda y, a, b, c: (b, a, 1)),
        SMOOTH,
        Lowering(intrinsic="fma"),
        sympy=lambda sympy, a, b, c: a * b + c,
        arity=3,
        contagious=(0, 1, 2),
    ),
    # Powers and logarithms.
    "sqrt": Operation(
        np.sqrt,
        Partials(lambda y, a: (_unless_zero(y, 0.5 / y),)),
        SMOOTH,
        Lowering(library="sqrt", intrinsic="sqrt"),
        sympy="sqrt",
        contagious=(0,),
        is_slow=True,
    ),
    "cbrt": smooth(np.cbrt, lambda y, a: _unless_zero(y, 1 / (3 * y * y)), "cbrt", sympy="cbrt"),
    "power": Operation(
        np.power,
        Partials(_partials_of_power),
        SMOOTH,
        Lowering(library="pow"),
        sympy="Pow",
        is_slow=True,
        arity=2,
    ),
    "exp": smooth(np.exp, lambda y, a: y, "exp", sympy="exp", is_slow=True),
    "expm1": smooth(
        np.expm1,
        lambda y, a: np.exp(a),
        "expm1",
        sympy=lambda sympy, a: sympy.exp(a) - 1,
        is_slow=True,
    ),
    # The noise needs this one, since its bits are the C library's. No back end may replace it.
    "library_expm1": smooth(np.expm1, lambda y, a: np.exp(a), "expm1", sympy=None),
    "log": smooth(np.log, lambda y, a: 1 / a, "log", sympy="log", is_slow=True),
    "log1p": smooth(
        np.log1p,
        lambda y, a: 1 / (1 + a),
        "log1p",
        sympy=lambda sympy, a: sympy.log(1 + a),
        is_slow=True,
    ),
    # Circular functions. Those of an angle may assume that it lies within ±π.
    "sin": smooth(
        np.sin, lambda y, a: np.cos(a), "sin", sympy="sin", contagious=(0,), is_slow=True
    ),
    "cos": smooth(
        np.cos, lambda y, a: -np.sin(a), "cos", sympy="cos", contagious=(0,), is_slow=True
    ),
    "sin_of_angle": smooth(
        np.sin, lambda y, a: a.apply("cos_of_angle"), "sin", sympy="sin", is_slow=True
    ),
    "cos_of_angle": smooth(
        np.cos, lambda y, a: -a.apply("sin_of_angle"), "cos", sympy="cos", is_slow=True
    ),
    "tan": smooth(np.tan, lambda y, a: 1 + y * y, "tan", sympy="tan", is_slow=True),
    "arcsin": smooth(np.arcsin, lambda y, a: _over_root((1 - a) * (1 + a)), "asin", sympy="asin"),
    "arccos": smooth(np.arccos, lambda y, a: -_over_root((1 - a) * (1 + a)), "acos", sympy="acos"),
    "arctan": smooth(np.arctan, lambda y, a: 1 / (1 + a * a), "atan", sympy="atan", is_slow=True),
    "arctan2": Operation(
        np.arctan2,
        Partials(_partials_of_arctan2),
        JUMP,
        Lowering(library="atan2"),
        sympy="atan2",
        arity=2,
    ),
    # Hyperbolic functions.
    "sinh": smooth(np.sinh, lambda y, a: np.cosh(a), "sinh", sympy="sinh", is_slow=True),
    "cosh": smooth(np.cosh, lambda y, a: np.sinh(a), "cosh", sympy="cosh", is_slow=True),
    "tanh": smooth(np.tanh, lambda y, a: _squared_sech(a), "tanh", sympy="tanh", is_slow=True),
    "arcsinh": smooth(
        np.arcsinh, lambda y, a: if_huge(a, 1 / abs(a), (a * a + 1) ** -0.5), "asinh", sympy="asinh"
    ),
    "arccosh": smooth(
        np.arccosh,
        lambda y, a: if_huge(a, 1 / a, _over_root((a - 1) * (a + 1))),
        "acosh",
        sympy="acosh",
    ),
    "arctanh": smooth(np.arctanh, lambda y, a: 1 / ((1 - a) * (1 + a)), "atanh", sympy="atanh"),
    **SPECIAL_OPERATIONS,
    **special.BESSEL_OPERATIONS,
    # A choice between two ways to compute one function, and therefore no jump.
    "if_huge": Operation(
        lambda test, a, b: np.where(abs(test) > HUGE, a, b),
        Rate(lambda test, a, b, dtest, da, db: if_huge(test, da, db)),
        SMOOTH,
        Lowering(definition=lambda test, a, b: where(abs(test) > HUGE, a, b)),
        sympy=lambda sympy, test, a, b: b,
        arity=3,
    ),
    # Kinks. On one, the slope is that of the side to which the arguments move.
    "absolute": Operation(
        np.absolute,
        Rate(_rate_of_size),
        KINK,
        Lowering(library="fabs", intrinsic="fabs"),
        sympy="Abs",
        contagious=(0,),
    ),
    "maximum": Operation(
        np.maximum,
        Rate(lambda a, b, da, db: where(a == b, np.maximum(da, db), where(a > b, da, db))),
        KINK,
        Lowering(definition=lambda a, b: where(a != a, a, where(a > b, a, b))),
        sympy="Max",
        arity=2,
    ),
    "minimum": Operation(
        np.minimum,
        Rate(lambda a, b, da, db: where(a == b, np.minimum(da, db), where(a < b, da, db))),
        KINK,
        Lowering(definition=lambda a, b: where(a != a, a, where(a < b, a, b))),
        sympy="Min",
        arity=2,
    ),
    "fmax": _ignoring_nan(np.fmax, "greater", sympy="Max"),
    "fmin": _ignoring_nan(np.fmin, "less", sympy="Min"),
    # Jumps.
    "copysign": Operation(
        np.copysign,
        Rate(_rate_of_copysign),
        JUMP,
        Lowering(intrinsic="copysign"),
        sympy=lambda sympy, a, b: abs(a) * sympy.sign(b),
        arity=2,
    ),
    "sign": Operation(
        np.sign,
        Flat(),
        JUMP,
        Lowering(definition=lambda a: where(a > 0, 1, where(a < 0, -1, a))),
        sympy="sign",
    ),
    "rint": Operation(
        np.rint, Flat(), JUMP, Lowering(library="rint", intrinsic="rint"), sympy=None
    ),
    "floor": Operation(
        np.floor, Flat(), JUMP, Lowering(library="floor", intrinsic="floor"), sympy="floor"
    ),
    "ceil": Operation(
        np.ceil, Flat(), JUMP, Lowering(library="ceil", intrinsic="ceil"), sympy="ceiling"
    ),
    "trunc": Operation(
        np.trunc,
        Flat(),
        JUMP,
        Lowering(library="trunc", intrinsic="trunc"),
        sympy=lambda sympy, a: sympy.sign(a) * sympy.floor(abs(a)),
    ),
    "fmod": Operation(
        np.fmod,
        Partials(lambda y, a, b: (1, -np.rint((a - y) / b))),
        JUMP,
        Lowering(library="fmod"),
        sympy=lambda sympy, a, b: sympy.sign(a) * sympy.Mod(abs(a), abs(b)),
        arity=2,
    ),
    "remainder": Operation(
        np.remainder,
        Partials(lambda y, a, b: (1, -(a // b))),
        JUMP,
        Lowering(definition=lambda a, b: _with_sign_of_divisor(np.fmod(a, b), b)),
        sympy="Mod",
        arity=2,
    ),
    "where": Operation(
        np.where,
        Rate(lambda test, a, b, dtest, da, db: where(test, da, db)),
        JUMP,
        Lowering(instruction="select"),
        sympy=lambda sympy, test, a, b: sympy.Piecewise((a, test), (b, True)),
        arity=3,
        conditions=1,
    ),
    # The same, for a condition that is seldom true, and a first choice that would be right anyway.
    # A kernel may skip that choice.
    "rarely": Operation(
        np.where,
        Rate(lambda test, a, b, dtest, da, db: test.apply("rarely", da, db)),
        JUMP,
        Lowering(instruction="select"),
        sympy=lambda sympy, test, a, b: sympy.Piecewise((a, test), (b, True)),
        arity=3,
        conditions=1,
    ),
    # Truth values.
    "less": _comparison(np.less, "<", "olt", sympy="Lt"),
    "less_equal": _comparison(np.less_equal, "<=", "ole", sympy="Le"),
    "equal": _comparison(np.equal, "==", "oeq", sympy="Eq"),
    "not_equal": _comparison(np.not_equal, "!=", "une", sympy="Ne"),
    "logical_and": _connective(np.logical_and, Lowering(instruction="and"), sympy="And"),
    "logical_or": _connective(np.logical_or, Lowering(instruction="or"), sympy="Or"),
    "logical_not": _connective(np.logical_not, Lowering(instruction="xor"), sympy="Not"),
}

#: Ufuncs that are written out in other operations as they are traced, and so are never nodes.
SHORTHANDS: dict[str, Callable[..., Term]] = {
    "greater": lambda a, b: b.apply("less", a),
    "greater_equal": lambda a, b: b.apply("less_equal", a),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": abs,
    "float_power": lambda a, b: a**b,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "floor_divide": lambda a, b: np.rint((a - a % b) / b),
    "hypot": _hypot,
    "exp2": lambda a: np.exp(a * math.log(2)),
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "heaviside": lambda a, at_zero: where(a == 0, at_zero, a > 0),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    **SPECIAL_SHORTHANDS,
}

#: Operations on unsigned 64-bit words, for random bits and the fields of a float. No model can
#: use them, so they have code only. ``bits`` turns a float into its word, and ``real`` undoes it.
WORD_OPERATIONS: dict[str, Lowering] = {
    "plus": Lowering(instruction="add"),
    "times": Lowering(instruction="mul"),
    "and": Lowering(instruction="and"),
    "or": Lowering(instruction="or"),
    "xor": Lowering(instruction="xor"),
    "shl": Lowering(instruction="shl"),
    "shr": Lowering(instruction="lshr"),
    "bits": Lowering(instruction="bitcast"),
    "real": Lowering(instruction="bitcast"),
}

PREDICATES = frozenset(name for name, entry in OPERATIONS.items() if entry.is_predicate)


def code_of(op: str) -> Lowering:
    """Return the code of an operation on numbers, truth values or words."""
    return OPERATIONS[op].code if op in OPERATIONS else WORD_OPERATIONS[op]


class Record:
    """A copy of some numbers, laid out for kernels. As a float it is the address of that.

    Outside its `span` it gives values that nobody has measured or asked for. No kernel reads that.
    """

    def __init__(self, entries: ArrayLike, span: Span = EVERYWHERE) -> None:
        self.span = span
        flat = np.ravel(entries).astype(np.float64)
        with np.errstate(all="ignore"):
            density = np.nan_to_num((len(flat) - 1) / (flat[-1] - flat[0]), posinf=0, neginf=0)
        self._memory = np.concatenate([[len(flat), flat[0], density, -np.inf], flat, [np.inf]])

    @property
    def entries(self) -> Array:
        """The numbers."""
        return self._memory[START:-1]

    def read(self, op: str, at: ArrayLike) -> Array:
        """Return one of the `READS` for each of `at`."""
        entries = self.entries
        if op == "search":
            return np.asarray(np.searchsorted(entries, at, side="right"), dtype=np.float64)
        index = np.asarray(at, dtype=np.float64)
        is_inside = (-len(entries) <= index) & (index < len(entries))
        return np.where(is_inside, entries[np.where(is_inside, index, 0).astype(np.int64)], np.nan)

    def __float__(self) -> float:
        return float(self._memory.ctypes.data)

    def __repr__(self) -> str:
        return f"<record {hashlib.sha256(self._memory.data).hexdigest()[:16]}>"
