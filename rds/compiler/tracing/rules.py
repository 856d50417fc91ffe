"""What an entry in the table of operations consists of."""

import enum
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import attrs


class Term(Protocol):
    """A node of a graph, as the table's formulas see it. NumPy's ufuncs work on it too."""

    op: str
    args: tuple["Term", ...]

    def apply(self, op: str, *others: "Operand") -> "Term":
        """Return the operation `op` of this term and `others`."""

    def __add__(self, other: "Operand") -> "Term": ...
    def __radd__(self, other: float) -> "Term": ...
    def __sub__(self, other: "Operand") -> "Term": ...
    def __rsub__(self, other: float) -> "Term": ...
    def __mul__(self, other: "Operand") -> "Term": ...
    def __rmul__(self, other: float) -> "Term": ...
    def __truediv__(self, other: "Operand") -> "Term": ...
    def __rtruediv__(self, other: float) -> "Term": ...
    def __pow__(self, other: "Operand") -> "Term": ...
    def __neg__(self) -> "Term": ...
    def __abs__(self) -> "Term": ...
    def __and__(self, other: "Term") -> "Term": ...
    def __lt__(self, other: "Operand") -> "Term": ...
    def __eq__(self, other: "Operand") -> "Term": ...  # type: ignore[override]


Operand: TypeAlias = Term | float
#: Beyond this a value is huge: its fourth power, which a third derivative may need, overflows.
HUGE = 1e75


def where(condition: Term, a: Operand, b: Operand) -> Term:
    """Return `a` where `condition` holds, and else `b`."""
    return condition.apply("where", a, b)


def if_huge(test: Term, extreme: Operand, ordinary: Operand) -> Term:
    """Choose between two ways to compute one smooth function, by whether |test| > `HUGE`."""
    return test.apply("if_huge", extreme, ordinary)


class Smoothness(enum.Enum):
    """The worst that an operation does as its arguments move.

    Points where the value or the slope is infinite do not count: 1/x and ∛x are smooth.
    """

    SMOOTH = "smooth"
    KINK = "is continuous, but its slope jumps"
    JUMP = "jumps"


@attrs.frozen
class Partials:
    """A derivative given by ``formula(y, a, b, …)``: the partial derivatives of y = op(a, b, …)."""

    formula: Callable[..., Sequence[Operand]]


@attrs.frozen
class Rate:
    """A derivative given by ``formula(a, b, …, da, db, …)``: how fast op(a, b, …) moves.

    This suits kinks, where the slope depends on the direction of motion.
    """

    formula: Callable[..., Term]


@attrs.frozen
class Flat:
    """The derivative of an operation that is constant between its jumps."""


@attrs.frozen(kw_only=True)
class Lowering:
    """The ways to compute an operation. A back end takes the one that suits it best.

    Attributes
    ----------
    infix
        A Python expression, with ``{}`` for each argument.
    library
        A function of the C library.
    instruction
        An LLVM instruction, with its condition if it is a comparison.
    intrinsic
        An LLVM intrinsic, without its prefix and its type.
    definition
        A formula in simpler operations.
    """

    infix: str | None = None
    library: str | None = None
    instruction: str | None = None
    intrinsic: str | None = None
    definition: Callable[..., Term] | None = None


@attrs.frozen
class Operation:
    """All that is known about one operation on real numbers or truth values.

    Attributes
    ----------
    value
        Computes it on numbers and on arrays of them.
    derivative, smoothness, code
        See their classes.
    sympy
        The name of a SymPy function, or ``formula(sympy, a, b, …)``. Without either it is shown
        as a function of which SymPy knows nothing.
    arity
        The number of arguments.
    conditions
        How many of the first arguments are truth values. The others are numbers.
    is_predicate
        Whether the result is a truth value.
    contagious
        Positions of arguments that, if infinite or NaN, always make the result so too. Leaving
        one out is safe, and costs an iterated map one instruction.
    is_slow
        Whether it runs across lanes with a long latency, which more lanes in flight would hide.
    """

    value: Callable[..., object]
    derivative: Partials | Rate | Flat
    smoothness: Smoothness
    code: Lowering
    sympy: str | Callable[..., object] | None = attrs.field(kw_only=True)
    arity: int = attrs.field(default=1, kw_only=True)
    conditions: int = attrs.field(default=0, kw_only=True)
    is_predicate: bool = attrs.field(default=False, kw_only=True)
    contagious: tuple[int, ...] = attrs.field(default=(), kw_only=True)
    is_slow: bool = attrs.field(default=False, kw_only=True)


def smooth(
    value: Callable[..., object],
    slope: Callable[..., Operand],
    library: str,
    *,
    sympy: str | Callable[..., object] | None,
    contagious: tuple[int, ...] = (),
    is_slow: bool = False,
) -> Operation:
    """Return a smooth function y of one number a, with ``slope(y, a)``, that the C library has."""
    derivative, code = Partials(lambda y, a: (slope(y, a),)), Lowering(library=library)
    return Operation(
        value,
        derivative,
        Smoothness.SMOOTH,
        code,
        sympy=sympy,
        contagious=contagious,
        is_slow=is_slow,
    )
