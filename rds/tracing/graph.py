"""Expression graphs: the scalar stand-in that records arithmetic instead of doing it."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rds.checks import SPLIT_COMPLEX
from rds.errors import TraceError

#: Functions that a kernel takes from the C library, one lane at a time, with their C names.
LIBRARY = {
    "tan": "tan",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "sinh": "sinh",
    "cosh": "cosh",
    "arcsinh": "asinh",
    "arccosh": "acosh",
    "arctanh": "atanh",
    "expm1": "expm1",
    "log1p": "log1p",
    "cbrt": "cbrt",
    "power": "pow",
}
LOGIC = {"logical_and", "logical_or", "logical_not"}
_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
PREDICATES = {"less", "less_equal", "equal", "not_equal", *LOGIC}

_IF_REMEDY = (
    "Python asked whether an expression of the state is true, which a compiled model cannot "
    "know in advance. Write np.where(condition, a, b) for `if`, & and | for `and` and `or`, "
    "np.maximum and np.minimum for max and min, and np.stack([...]) for np.array([...])."
)
_FLOAT_REMEDY = (
    "An expression of the state was converted to a plain number. Write np.sin for math.sin and "
    "its kin, fill np.zeros_like(x) instead of np.zeros(d), and drop float() and dtype=float."
)
INDEX_REMEDY = (
    "An expression was used as an index. Write np.choose(k, [a, b, ...]) or np.where, or make "
    "the array a parameter of the model, which can be indexed."
)


def _binary(op: str, *, swap: bool = False) -> Callable[["Expr", Any], Any]:
    def method(self: "Expr", other: Any) -> Any:
        # Sparse matrices are mostly zeros, so those are worth a short cut.
        if (other is ZERO or self is ZERO) and op in ("add", "multiply") and type(other) is Expr:
            return ZERO if op == "multiply" else other if self is ZERO else self
        pair = (other, self) if swap else (self, other)
        if isinstance(other, np.ndarray | list | tuple):
            return getattr(np, op)(*pair)
        return make(op, *pair)

    return method


class Expr:
    """One node: an operation, named as in NumPy, on other nodes; or a leaf.

    The leaves are ``constant`` and ``word`` (a literal float or 64-bit integer in `value`),
    ``parameter`` (a name and a number that is passed at run time), and ``input`` (a name).
    `known` says that no input is involved, so the node's value can be had while tracing.
    """

    __slots__ = ("args", "known", "op", "value")

    def __init__(self, op: str, args: tuple["Expr", ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        self.known: bool = op not in ("input", "unknown") and all(arg.known for arg in args)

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
    __eq__, __ne__ = _binary("equal"), _binary("not_equal")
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
        return bool(self._number(_IF_REMEDY))

    def __float__(self) -> float:
        return float(self._number(_FLOAT_REMEDY))

    def __int__(self) -> int:
        return int(self._number(INDEX_REMEDY))

    def __index__(self) -> int:
        raise TraceError(INDEX_REMEDY)

    def _number(self, remedy: str) -> Any:
        # Every model is traced anew, so its code may branch on the values of its parameters.
        if not self.known:
            raise TraceError(remedy)
        return evaluate([self], {})[0]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from rds.tracing.arrays import apply_ufunc

        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        from rds.tracing.arrays import apply_function

        return apply_function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # On a plain array of objects, np.sin calls each entry's .sin().
        ufunc = None if name.startswith("_") else vars(np).get(name)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"A traced number has no attribute {name!r}.")
        return lambda *others: ufunc(self, *others)

    def __repr__(self) -> str:
        return f"<traced {self.op}{'' if self.value is None else f' {self.value}'}>"


ZERO, ONE = Expr("constant", value=0.0), Expr("constant", value=1.0)


def as_expr(value: Any) -> Expr:
    """Return `value` as a node, making a constant of a plain number."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_expr(value.item())
    if isinstance(value, (float, int, numbers.Real, np.bool_)):
        return ZERO if value == 0 else ONE if value == 1 else Expr("constant", value=float(value))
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
    """Apply plus, times, and, or, xor, shl or shr to words; or ``bits``, or ``real`` to undo it."""
    return Expr(op, tuple(word(arg) if isinstance(arg, int) else arg for arg in args))


def _as_number(node: Expr) -> Expr:
    return Expr("where", (node, ONE, ZERO)) if node.op in PREDICATES else node


def _as_truth(node: Expr) -> Expr:
    return node if node.op in PREDICATES else Expr("not_equal", (node, ZERO))


def make(op: str, *operands: Any) -> Expr:
    """Return the node `op` of `operands`, dropping zeros and ones but reordering nothing."""
    nodes = [as_expr(operand) for operand in operands]
    if op in _BITWISE:
        if not all(node.op in PREDICATES or node is ZERO or node is ONE for node in nodes):
            raise TraceError(
                "&, | and ~ are for comparisons only. Put each in brackets: (a > 0) & (b < 1)."
            )
        op = _BITWISE[op]
    truths = len(nodes) if op in LOGIC else 1 if op == "where" else 0
    args = (*map(_as_truth, nodes[:truths]), *map(_as_number, nodes[truths:]))
    if op not in PREDICATES and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return as_expr(_numpy(op)(*(arg.value for arg in args)))
    simpler = _simplify(op, *args)
    return Expr(op, args) if simpler is None else simpler


def _simplify(op: str, a: Expr, b: Expr = ZERO, c: Expr = ZERO) -> Expr | None:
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
        case "divide" if b.op == "constant" and abs(math.frexp(b.value)[0]) == 0.5:
            return make("multiply", a, 1 / b.value)
        case "negative" if a.op == "negative":
            return a.args[0]
        case "where" if b is c:
            return b
        case "floor_divide":
            return make("rint", (a - a % b) / b)
        case "power" if b.op == "constant" and abs(b.value) <= 16 and (2 * b.value).is_integer():
            return _small_power(a, b.value)
    return None


def _small_power(base: Expr, exponent: float) -> Expr:
    if exponent < 0:
        return make("divide", 1, _small_power(base, -exponent))
    if exponent in (0, 0.5):
        return make("sqrt", base) if exponent else ONE
    if exponent % 2:
        part = exponent % 1 or 1
        rest = base if part == 1 else make("sqrt", base)
        return make("multiply", _small_power(base, exponent - part), rest)
    half = _small_power(base, exponent / 2)
    return make("multiply", half, half)


def _numpy(op: str) -> Any:
    return (lambda a, b, c: a * b + c) if op == "fma" else getattr(np, op)


def iterate(
    update: Callable[[list[Expr]], tuple[Sequence[Any], Expr]], guess: Sequence[Any]
) -> list[Expr]:
    """Return y after y ← update(y)[0] has been repeated until update(y)[1], or for too long.

    The result counts as a constant in derivatives. Loops cannot be nested.
    """
    unknowns = [Expr("unknown") for _ in guess]
    following, done = update(unknowns)
    loop = Expr("loop", (*unknowns, *map(as_expr, guess), *map(as_expr, following), done))
    return [Expr("result", (loop,), index) for index in range(len(unknowns))]


def walk(outputs: Iterable[Expr]) -> list[Expr]:
    """Return every node that `outputs` need, each once and after its arguments."""
    order: dict[Expr, None] = {}
    stack = [(node, False) for node in reversed(dict.fromkeys(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order[node] = None
        elif node not in order:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args) if arg not in order)
    return list(order)


def depends(outputs: Iterable[Expr], leaves: Iterable[Expr]) -> bool:
    """Return whether any of `outputs` involves any of `leaves`."""
    return not set(leaves).isdisjoint(walk(outputs))


def evaluate(outputs: Sequence[Expr], given: Mapping[Expr, Any]) -> list[Any]:
    """Compute `outputs` with NumPy, from the `given` values of the inputs."""
    values = dict(given)
    with np.errstate(all="ignore"):
        for node in walk(outputs):
            if node.args:
                values[node] = _numpy(node.op)(*(values[arg] for arg in node.args))
            elif node not in values:
                values[node] = node.value[1] if node.op == "parameter" else node.value
    return [values[node] for node in outputs]


def substitute(outputs: Sequence[Expr], given: Mapping[Expr, Any]) -> list[Expr]:
    """Return `outputs` with the `given` leaves replaced."""
    new = {leaf: as_expr(value) for leaf, value in given.items()}
    for node in walk(outputs):
        args = tuple(new[arg] for arg in node.args)
        if all(arg is old for arg, old in zip(args, node.args, strict=True)):
            new.setdefault(node, node)
        elif node.op in ("loop", "result"):
            new[node] = Expr(node.op, args, node.value)
        else:
            new[node] = make(node.op, *args)
    return [new[node] for node in outputs]


Flat = tuple[list[tuple[str, tuple[int, ...], Any]], list[int]]


def flatten(outputs: Sequence[Expr]) -> Flat:
    """Return the graph as plain lists, which `unflatten` turns back."""
    numbers = {node: number for number, node in enumerate(walk(outputs))}
    nodes = [(node.op, tuple(numbers[arg] for arg in node.args), node.value) for node in numbers]
    return nodes, [numbers[node] for node in outputs]


def unflatten(flat: Flat) -> list[Expr]:
    """Return a copy of the outputs that `flatten` was given."""
    nodes: list[Expr] = []
    for op, args, value in flat[0]:
        built = tuple(nodes[arg] for arg in args)
        nodes.append(as_expr(value) if op == "constant" else Expr(op, built, value))
    return [nodes[number] for number in flat[1]]
