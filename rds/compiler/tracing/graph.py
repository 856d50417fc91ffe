"""Expression graphs: the scalar stand-in that records arithmetic instead of doing it."""

import contextlib
import contextvars
import functools
import math
import numbers
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from rds._support.checks import SPLIT_COMPLEX, Array
from rds._support.varied import Varied, readings_so_far
from rds.compiler.tracing.operations import OPERATIONS, PREDICATES, READS, SHORTHANDS
from rds.compiler.tracing.rules import Smoothness
from rds.errors import TraceError

#: The largest graph that is compiled. Beyond this many operations LLVM needs many minutes.
MAX_OPERATIONS = 60_000
#: By default, a loop of `iterate` gives up after this many rounds.
MAX_ITERATIONS = 300
#: Whole and half powers up to this become products and a square root.
_MAX_UNROLLED_POWER = 16
#: &, | and ~, which on comparisons are the logical operations.
BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
#: Nodes whose value is that of their first argument, but whose derivative is not.
RESTATED = "held", "impulse"
_POLYNOMIAL = "add", "subtract", "multiply", "negative", "fma", "linear"

Operand: TypeAlias = "Expr | float"
_Value = TypeVar("_Value", float, Array)

IF_REMEDY = (
    "Python asked whether an expression of the state is true, where both outcomes cannot be "
    "followed. Write np.where(condition, a, b)."
)
FLOAT_REMEDY = (
    "An expression of the state was converted to a plain number, by code that cannot be traced or "
    "by an array that outlives the call. Make arrays inside the method, and keep to the functions "
    "that the manual lists."
)
INTEGER_REMEDY = (
    "An expression of the state or the time was converted to an integer, as it is when stored in "
    "an array of integers. Make that array with dtype=float."
)
INDEX_REMEDY = (
    "An expression of the state or the time was used as an index of a list that the method made, "
    "or as a count. Index an array instead, as in np.array([a, b, c])[k]."
)
BITWISE_REMEDY = "&, | and ~ are for comparisons only. Put each in brackets: (a > 0) & (b < 1)."

_decide: contextvars.ContextVar[Callable[["Expr"], bool] | None] = contextvars.ContextVar(
    "decide", default=None
)


@contextlib.contextmanager
def deciding(decide: Callable[["Expr"], bool]) -> Iterator[None]:
    """Within a ``with`` statement, let `decide` say whether a condition on the inputs is true."""
    token = _decide.set(decide)
    try:
        yield
    finally:
        _decide.reset(token)


def is_deciding() -> bool:
    """Return whether conditions on the inputs are being decided, as they are in adapted code."""
    return _decide.get() is not None


def _binary(op: str, *, swap: bool = False) -> Callable[["Expr", Operand], "Expr"]:
    """Return the method for a binary operator, or with `swap` for its reflection."""

    def method(self: "Expr", other: object) -> "Expr":
        # Sparse matrices are mostly zeros, so those are worth a short cut.
        if (other is ZERO or self is ZERO) and type(other) is Expr:
            if op == "multiply":
                return ZERO
            if op == "add":
                return other if self is ZERO else self
        pair = (other, self) if swap else (self, other)
        is_on_truths = self.op in PREDICATES and op in ("add", "multiply") and is_truth(other)
        if is_on_truths or isinstance(other, np.ndarray | list | tuple):
            # This may give an array. Type checkers learn that from the array's own operators.
            return cast("Expr", getattr(np, op)(*pair))
        return make(op, *pair)

    return method


class Expr:
    """One node: an operation, named as in NumPy, on other nodes; or a leaf.

    The leaves are ``constant`` and ``word`` (a literal float or 64-bit integer in `value`),
    ``parameter`` (a name and a number that is passed at run time), and ``input`` (a name).
    `iterate` adds nodes of its own, and so do `held`, `with_impulse` and the reading of records.

    `known` says that no input is involved, so the node's value can be had while tracing.

    A node stands for `length` numbers, to which an operation applies entry by entry. An argument of
    length 1 stands for any number of equal entries. Only the package `whole` makes longer nodes. It
    adds the leaf ``table``, an array that is passed at run time, and the node ``linear``.
    """

    __slots__ = ("args", "known", "length", "op", "value")
    _apply_ufunc: ClassVar[Callable[..., object]]
    _apply_function: ClassVar[Callable[..., object]]
    _as_pythons: ClassVar[Callable[["Expr"], "Expr"]]

    def __init__(
        self, op: str, args: tuple["Expr", ...] = (), value: Any = None, length: int = 1
    ) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.known: bool = op not in ("input", "unknown")
        # This runs for every node, and a loop is faster than all() of a generator.
        for arg in args:
            self.known &= arg.known
            if arg.length > length:
                length = arg.length
        self.length: int = value.size if op == "linear" else length

    @classmethod
    def handle_numpy_with(
        cls,
        ufuncs: Callable[..., object],
        functions: Callable[..., object],
        item: Callable[["Expr"], "Expr"],
    ) -> None:
        """Name the handlers of NumPy's ufuncs, of its other functions and of `item`, for a node."""
        cls._as_pythons = item
        cls._apply_ufunc = ufuncs
        cls._apply_function = functions

    def apply(self, op: str, *others: Operand) -> "Expr":
        """Return the operation `op` of this node and `others`."""
        return make(op, self, *others)

    def with_args(self, args: Sequence["Expr"]) -> "Expr":
        """Return the same operation of other `args`, or this very node if they are its own."""
        is_unchanged = all(map(operator.is_, args, self.args))
        return self if is_unchanged else Expr(self.op, tuple(args), self.value)

    __hash__ = object.__hash__
    __add__, __radd__ = _binary("add"), _binary("add", swap=True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", swap=True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", swap=True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", swap=True)
    __floordiv__, __rfloordiv__ = _binary("floor_divide"), _binary("floor_divide", swap=True)
    __mod__, __rmod__ = _binary("remainder"), _binary("remainder", swap=True)
    __pow__, __rpow__ = _binary("power"), _binary("power", swap=True)
    __lt__, __gt__ = _binary("less"), _binary("less", swap=True)
    __le__, __ge__ = _binary("less_equal"), _binary("less_equal", swap=True)
    __eq__ = _binary("equal")  # type: ignore[assignment]
    __ne__ = _binary("not_equal")  # type: ignore[assignment]
    __and__ = __rand__ = _binary("bitwise_and")
    __or__ = __ror__ = _binary("bitwise_or")

    def __neg__(self) -> "Expr":
        return make("negative", self)

    def __pos__(self) -> "Expr":
        return self

    def __abs__(self) -> "Expr":
        return make("absolute", self)

    def __invert__(self) -> "Expr":
        return make("invert", self)

    def __bool__(self) -> bool:
        if not self.known and (decide := _decide.get()) is not None:
            return decide(_as_truth(self))
        return bool(_as_truth(self)._number(IF_REMEDY))  # noqa: SLF001, a node like this one

    def __round__(self, digits: int | None = None) -> "Expr | int":
        if digits is None:
            return round(float(self)) if self.known else make("rint", self)
        return make("rint", self * 10.0**digits) / 10.0**digits

    def __divmod__(self, other: Operand) -> tuple["Expr", "Expr"]:
        return self // other, self % other

    def astype(self, dtype: DTypeLike) -> "Expr":
        """Return the node as a float, a whole number or a truth value, as a NumPy number does."""
        if (dtype := np.dtype(dtype)) == np.float16 or dtype.kind not in "biufcO":
            raise TraceError(f"A compiled model computes in float64, not in {dtype}.")
        is_cut = dtype.kind in "iu" and self.op not in PREDICATES
        return in_range_of(make("trunc", self) if is_cut else self, dtype)

    def __deepcopy__(self, memo: object) -> "Expr":
        return self

    def __format__(self, spec: str) -> str:
        return repr(self)

    def item(self) -> "Expr":
        """Return the node, as a NumPy number returns its value."""
        return Expr._as_pythons(self)

    def __float__(self) -> float:
        return float(self._number(FLOAT_REMEDY))

    def __int__(self) -> int:
        return int(self._number(INTEGER_REMEDY))

    def __index__(self) -> int:
        raise TraceError(INDEX_REMEDY)

    def _number(self, remedy: str) -> float:
        # Every model is traced anew, so its code may branch on the values of its parameters.
        if not self.known:
            raise TraceError(remedy)
        return value_of(self)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        return Expr._apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        args: Sequence[object],
        options: Mapping[str, object],
    ) -> object:
        return Expr._apply_function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., "Expr"]:
        # On a plain array of objects, np.sin calls each entry's .sin().
        ufunc = None if name.startswith("_") else vars(np).get(name)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"A traced number has no attribute {name!r}.")
        return lambda *others: ufunc(self, *others)

    def __repr__(self) -> str:
        return f"<traced {self.op}>" if self.value is None else f"<traced {self.op} {self.value}>"


ZERO, ONE = Expr("constant", value=0.0), Expr("constant", value=1.0)


def as_expr(value: object) -> Expr:
    """Return `value` as a node, making a constant of a plain number."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_expr(value.item())
    if isinstance(value, (float, int, numbers.Real, np.bool_)):
        if value == 0:
            return ZERO
        return ONE if value == 1 else Expr("constant", value=float(value))
    if isinstance(value, numbers.Complex):
        raise TraceError(f"The number {value} is complex. {SPLIT_COMPLEX}")
    raise TraceError(f"Expected a real number, but got {value!r:.80}.")


def inputs(name: str, count: int) -> list[Expr]:
    """Return `count` new input leaves."""
    return [Expr("input", value=f"{name}{index}") for index in range(count)]


class Category(Expr):
    """An input that is one of 0, 1, 2, …, so that a model may use it as an index."""

    __slots__ = ()

    def __init__(self, name: str) -> None:
        super().__init__("input", value=name)


def word(value: int) -> Expr:
    """Return a literal unsigned 64-bit integer."""
    return Expr("word", value=value % 2**64)


def on_words(op: str, *args: Expr | int) -> Expr:
    """Return the node for one of `operations.WORD_OPERATIONS`."""
    return Expr(op, tuple(word(arg) if isinstance(arg, int) else arg for arg in args))


def as_number(node: Expr) -> Expr:
    """Return `node`, as 1 or 0 if it is a truth value."""
    return Expr("where", (node, ONE, ZERO)) if node.op in PREDICATES else node


def _as_truth(node: Expr) -> Expr:
    return node if node.op in PREDICATES else Expr("not_equal", (node, ZERO))


def is_truth(value: object) -> bool:
    """Return whether `value` is a truth value, or the node of one."""
    return value.op in PREDICATES if isinstance(value, Expr) else isinstance(value, bool | np.bool_)


def in_range_of(node: Expr, dtype: np.dtype[Any]) -> Expr:
    """Return `node` as a truth value or a number. A short or unsigned integer wraps round."""
    if dtype.kind == "b":
        return _as_truth(node)
    if dtype.kind not in "iu" or dtype == np.int64 or node.op in PREDICATES:
        return as_number(node)
    low, count = float(np.iinfo(dtype).min), 2.0 ** (8 * dtype.itemsize)
    return (node - low) % count + low


def make(op: str, *operands: object) -> Expr:
    """Return the node `op` of `operands`, dropping zeros and ones but reordering nothing."""
    nodes = [as_expr(operand) for operand in operands]
    if op in SHORTHANDS:
        return as_expr(SHORTHANDS[op](*nodes))
    if op in BITWISE:
        if not all(node.op in PREDICATES or node is ZERO or node is ONE for node in nodes):
            raise TraceError(BITWISE_REMEDY)
        op = BITWISE[op]
    operation = OPERATIONS[op]
    conditions = operation.conditions
    args = (*map(_as_truth, nodes[:conditions]), *map(as_number, nodes[conditions:]))
    if not operation.is_predicate and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return as_expr(operation.value(*(arg.value for arg in args)))
    simpler = _simplify(op, *args)
    return Expr(op, args) if simpler is None else simpler


def _simplify(op: str, a: Expr, b: Expr = ZERO, c: Expr = ZERO) -> Expr | None:
    """Return a cheaper form of op(a, b, c), if an identity of arithmetic gives one."""
    match op:
        case "add" if a is ZERO or b is ZERO:
            return b if a is ZERO else a
        case "subtract" if a is ZERO or b is ZERO:
            return a if b is ZERO else -b
        case "multiply" if a is ZERO or b is ZERO:
            return ZERO
        case "multiply" if a is ONE or b is ONE:
            return b if a is ONE else a
        case "fma" if c is ZERO or any(x is ZERO or x is ONE for x in (a, b)):
            return make("add", a * b, c)
        case "divide" if a is ZERO or b is ONE:
            return a
        case "divide" if b.op == "constant" and _is_power_of_two(b.value):
            return make("multiply", a, 1 / b.value)
        case "negative" if a.op == "negative":
            return a.args[0]
        case "where" | "rarely" | "if_huge" if b is c:
            return b
        case "power" if b.op == "constant" and _is_small_power(b.value):
            return _small_power(a, b.value)
    return None


def _is_power_of_two(number: float) -> bool:
    mantissa, _ = math.frexp(number)
    return abs(mantissa) == 0.5


def _is_small_power(exponent: float) -> bool:
    return abs(exponent) <= _MAX_UNROLLED_POWER and (2 * exponent).is_integer()


def _small_power(base: Expr, exponent: float) -> Expr:
    """Return a whole or half power, by repeated squaring."""
    if exponent < 0:
        return make("divide", 1, _small_power(base, -exponent))
    if exponent == 0:
        return ONE
    if exponent % 1 == 0.5:
        return make("multiply", _small_power(base, exponent - 0.5), make("sqrt", base))
    if exponent % 2 == 1:
        return make("multiply", _small_power(base, exponent - 1), base)
    half = _small_power(base, exponent / 2)
    return make("multiply", half, half)


def iterate(
    update: Callable[[list[Expr]], tuple[Sequence[Operand], Expr]],
    guess: Sequence[Operand],
    *,
    is_differentiated: bool = False,
    most: int = MAX_ITERATIONS,
) -> list[Expr]:
    """Return y after y ← update(y)[0] has been repeated until update(y)[1], or `most` times.

    Unless it `is_differentiated`, the result counts as a constant in derivatives. Loops cannot be
    nested. The arguments of the ``loop`` node are the unknowns, their guesses, their updates, and
    the condition to stop.
    """
    unknowns = [Expr("unknown", value=is_differentiated) for _ in guess]
    following, done = update(unknowns)
    loop = Expr("loop", (*unknowns, *map(as_expr, guess), *map(as_expr, following), done), most)
    return [Expr("result", (loop,), index) for index in range(len(unknowns))]


def held(value: Expr) -> Expr:
    """Return the number `value`, as a node that counts as a constant in derivatives."""
    return value if value.known else Expr("held", (value,))


def with_impulse(value: Expr, impulse: Expr) -> Expr:
    """Return the number `value`, as a node whose derivative also has that of `impulse`."""
    return value if impulse is ZERO else Expr("impulse", (value, impulse))


def without_impulses(outputs: Sequence[Expr]) -> list[Expr]:
    """Return `outputs` without the nodes that only their derivatives need."""

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        return args[0] if node.op == "impulse" else node.with_args(args)

    return rewrite(outputs, rule)


def rewrite(
    outputs: Sequence[Expr],
    rule: Callable[[Expr, Sequence[Expr]], Expr],
    done: dict[Expr, Expr] | None = None,
) -> list[Expr]:
    """Return `outputs` with each node replaced by ``rule(node, args)``, for its replaced `args`.

    The nodes in `done` have their replacements already, and the others are added to it.
    """
    new = {} if done is None else done
    for node in walk(outputs, known=new):
        new[node] = rule(node, [new[arg] for arg in node.args])
    return [new[node] for node in outputs]


def walk(outputs: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Return each node that `outputs` need beyond the `known`, once and after its arguments."""
    return list(_in_order(outputs, known))


def _in_order(outputs: Iterable[Expr], known: Container[Expr] = ()) -> Iterator[Expr]:
    seen: set[Expr] = set()
    # Each node waits on the stack with the arguments that it has yet to look at.
    stack: list[tuple[Expr | None, Iterator[Expr]]] = [(None, iter(outputs))]
    while stack:
        node, args = stack[-1]
        for arg in args:
            if arg not in seen and arg not in known:
                seen.add(arg)
                if arg.args:
                    stack.append((arg, iter(arg.args)))
                    break
                yield arg
        else:
            stack.pop()
            if node is not None:
                yield node


def is_too_large(outputs: Iterable[Expr]) -> bool:
    """Return whether `outputs` are sure to take over `MAX_OPERATIONS`. It stops counting there.

    Repeated subexpressions count once, and products not at all, since they may fuse with sums.
    """
    distinct: dict[object, int] = {}
    places: dict[Expr, int] = {}
    count = 0
    for node in _in_order(outputs):
        key = node.op, node.value, *(places[arg] for arg in node.args)
        count += key not in distinct and bool(node.args) and node.op != "multiply"
        if count > MAX_OPERATIONS:
            return True
        places[node] = distinct.setdefault(key, len(distinct))
    return False


def depends(outputs: Iterable[Expr], leaves: Iterable[Expr]) -> bool:
    """Return whether any of `outputs` involves any of `leaves`."""
    return not set(leaves).isdisjoint(walk(outputs))


def nonsmooth(outputs: Iterable[Expr]) -> dict[Expr, Smoothness]:
    """Return the nodes behind `outputs` that can jump or have a kink, and which of the two."""
    nodes = walk(outputs)
    found = {node: OPERATIONS[node.op].smoothness for node in nodes if node.op in OPERATIONS}
    found |= {node: Smoothness.JUMP for node in nodes if node.op in READS}
    return {node: kind for node, kind in found.items() if kind is not Smoothness.SMOOTH}


def can_jump(outputs: Iterable[Expr], leaves: Iterable[Expr]) -> bool:
    """Return whether `outputs` may be discontinuous in `leaves`."""
    jumps = [node for node, kind in nonsmooth(outputs).items() if kind is Smoothness.JUMP]
    # A selection jumps only where its condition does, and that is listed itself.
    return depends([node for node in jumps if node.op not in ("where", "rarely")], leaves)


def is_polynomial(outputs: Iterable[Expr], leaves: Iterable[Expr]) -> bool:
    """Return whether `outputs` are polynomials in `leaves`, whatever their coefficients are."""
    moving = set(leaves)
    for node in walk(outputs):
        if not moving.isdisjoint(node.args):
            is_scaled = node.op == "divide" and node.args[1] not in moving
            if not (is_scaled or node.op in _POLYNOMIAL):
                return False
            moving.add(node)
    return True


def evaluate(outputs: Sequence[Expr], given: Mapping[Expr, _Value]) -> list[_Value]:
    """Compute `outputs` with NumPy, from the `given` values of the inputs."""
    values: dict[Expr, object] = dict(given)
    with np.errstate(all="ignore"):
        for node in walk(outputs):
            if node.op == "linear":
                values[node] = node.value.apply(*(values[arg] for arg in node.args))
            elif node.op in READS:
                values[node] = node.value.read(node.op, values[node.args[0]])
            elif node.op in RESTATED:
                values[node] = values[node.args[0]]
            elif node.op == "table":
                values[node] = node.value.entries
            elif node.args:
                values[node] = OPERATIONS[node.op].value(*(values[arg] for arg in node.args))
            elif node not in values:
                values[node] = node.value[1] if node.op == "parameter" else node.value
    return [cast("_Value", values[node]) for node in outputs]


def value_of(node: Expr) -> float:
    """Return the number of a `known` node, for a choice that is then compiled in."""
    if (readings := readings_so_far()) is not None and varied_in([node]):
        readings.append(functools.partial(_for_each_member, node))
    no_inputs: dict[Expr, float] = {}
    return evaluate([node], no_inputs)[0]


def varied_in(outputs: Iterable[Expr]) -> list[Expr]:
    """Return the parameters behind `outputs` of which each lane has its own value."""
    parameters = (node for node in walk(outputs) if node.op == "parameter")
    return [node for node in parameters if isinstance(node.value[1], Varied)]


def _for_each_member(node: Expr, table: Array) -> Array:
    given = {leaf: table[:, leaf.value[1].column] for leaf in varied_in([node])}
    return evaluate([node], given)[0]


def substitute(outputs: Sequence[Expr], given: Mapping[Expr, Operand]) -> list[Expr]:
    """Return `outputs` with the `given` leaves replaced."""

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        if all(map(operator.is_, args, node.args)):
            return node
        return make(node.op, *args) if node.op in OPERATIONS else node.with_args(args)

    return rewrite(outputs, rule, {leaf: as_expr(value) for leaf, value in given.items()})


def folded(node: Expr, args: Sequence[Expr]) -> Expr:
    """Return `node` of other `args`, with the choices that are then settled taken out."""
    if node.op == "linear":
        return as_expr(node.value(*args))
    if node.op not in OPERATIONS:
        return node.with_args(args)
    if node.op == "where" and args[0].op == "constant":
        return args[1] if args[0].value else args[2]
    if node.op in PREDICATES and all(arg.op in ("constant", "parameter") for arg in args):
        return as_expr(value_of(node.with_args(args)))
    if node.op == "logical_and" and ZERO in set(args):
        return ZERO
    return make(node.op, *args)


class FlatGraph(NamedTuple):
    """A graph whose nodes name each other by position, so that it can be pickled and compared."""

    nodes: list[tuple[str, tuple[int, ...], Any, int]]
    outputs: list[int]


def flatten(outputs: Sequence[Expr]) -> FlatGraph:
    """Return the graph as plain lists, which `unflatten` turns back."""
    positions = {node: position for position, node in enumerate(walk(outputs))}
    return FlatGraph(
        [
            (node.op, tuple(positions[arg] for arg in node.args), node.value, node.length)
            for node in positions
        ],
        [positions[node] for node in outputs],
    )


def unflatten(flat: FlatGraph) -> list[Expr]:
    """Return a copy of the outputs that `flatten` was given."""
    nodes: list[Expr] = []
    for op, args, value, length in flat.nodes:
        built = tuple(nodes[arg] for arg in args)
        nodes.append(as_expr(value) if op == "constant" else Expr(op, built, value, length))
    return [nodes[position] for position in flat.outputs]


def identical(first: Sequence[Expr], second: Sequence[Expr]) -> bool:
    """Return whether two graphs are the same, node for node."""
    a, b = flatten(first), flatten(second)
    # A constant NaN is unequal to itself, but is written the same.
    return a == b or repr(a) == repr(b)
