"""Call the methods of a model on numbers, for the back end that traces nothing."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.parameters import is_sparse
from rds.compiler.tracing import methods
from rds.compiler.tracing.adapted import bytecode
from rds.compiler.tracing.comparison import agree
from rds.compiler.tracing.graph import Category
from rds.compiler.tracing.memory import Reach
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.errors import TraceError
from rds.systems.snapshot import snapshot

#: States are tried within these intervals, until one lies in the model's domain.
_INTERVALS = (0.3, 0.8), (2, 9), (-0.8, -0.3), (-9, -2), (0, 0)
#: Neither a time nor a state is a round number, where slips could hide.
_TIMES = 0.7, 0.0
#: What every value of the base is in a probe. Any Markov chain has this state.
PROBED_VALUE = 1.0


def probes(dim: int) -> Iterator[tuple[Array, float]]:
    """Yield some states and times of several sizes and signs."""
    shares = np.cos(np.arange(dim)) ** 2
    for t, (low, high) in itertools.product(_TIMES, _INTERVALS):
        yield low + (high - low) * shares, t


@contextlib.contextmanager
def where_defined() -> Iterator[None]:
    """Leave the body of a ``with`` statement if a trial is outside the model's domain."""
    with contextlib.suppress(ArithmeticError, ValueError, LookupError), np.errstate(all="ignore"):
        yield


def with_pythons_numbers(function: Callable[..., Array], extras: Sequence[object]) -> Array:
    """Return ``function(*extras)``, with the time and single draws as Python's numbers.

    A compiled model has them so, which makes ``(t > 1) + (t > 2)`` count. Yet it gives infinity or
    NaN where Python raises an error or turns complex, as NumPy's numbers do.
    """
    try:
        return function(*_numbers_as(float, extras))
    except (ArithmeticError, TypeError):
        return function(*_numbers_as(np.float64, extras))


def _numbers_as(kind: Callable[[float], float], values: Sequence[object]) -> list[object]:
    return [
        kind(each)
        if isinstance(each, float)
        else (tuple(_numbers_as(kind, each)) if isinstance(each, tuple) else each)
        for each in values
    ]


@attrs.frozen(eq=False)
class PlainMethod:
    """A method of a model as a function of (x, *extra, t), whose result has a `shape`."""

    function: Callable[..., object]
    takes_time: bool
    shape: tuple[int, ...]

    def __call__(self, x: Array, *rest: object) -> Array:
        if given := rest if self.takes_time else rest[:-1]:
            return with_pythons_numbers(functools.partial(self._result, x), given)
        return self._result(x)

    def _result(self, x: Array, *extras: object) -> Array:
        result: Values = self.function(x.copy(), *extras)
        if is_sparse(result):
            return result  # type: ignore[no-any-return]
        return np.array(result).astype(np.float64, casting="same_kind").reshape(self.shape)


class Interpreter(Tracer):
    """Has the interface of a tracer, but its stand-ins are numbers.

    So `call` and `vector` check a method's arguments and the shape of its result, and `method` then
    has it as a function. The methods are those of a snapshot, since they run long afterwards.
    """

    def __init__(self, model: object, dim: int) -> None:
        super().__init__(snapshot(model), dim)
        # A method takes the time if it is given this very object.
        self.t = np.float64(0.5)
        self._takes_time: dict[str, bool] = {}

    @property
    def symbolic(self) -> object:
        return self.model

    def inputs(self, name: str, count: int, first: int = 0) -> Array:
        return np.full(count, 0.5)

    def stand_in(self, node: object) -> Values:
        return 0 if isinstance(node, Category) else 0.5

    def method(self, name: str, shape: tuple[int, ...]) -> PlainMethod:
        """Return a method that has been checked, with its results in a `shape`."""
        return PlainMethod(self._as_it_stands(self.model, name), self._takes_time[name], shape)

    def reach(self, name: str) -> Reach:
        """Return all the code and the numbers that a method can reach."""
        return self._reach(name)

    def _trace(self, method: str, args: Sequence[object]) -> Values:
        label, function = f"{self.name}.{method}", self._as_it_stands(self.model, method)
        self._takes_time[method] = takes_time = len(args) > 1 and args[-1] is self.t
        failures = []
        for x, t in probes(self.dim):
            given = [x, *args[1:-1], t] if takes_time else [x, *args[1:]]
            try:
                with np.errstate(all="ignore"):
                    first, second = (function(*methods.copies(given)) for _ in range(2))
            except Exception as error:
                # The user's code may raise anything outside its domain.
                failures.append(error)
                continue
            results = [
                methods.result_of(label, lambda r=r: r, [], _numbers) for r in (first, second)
            ]
            first, second = (each.tocoo().data if is_sparse(each) else each for each in results)
            methods.check_repeats(label, np.array_equal(first, second, equal_nan=True))
            self._check_negations(method, given, first)
            return results[0]
        failures[0].add_note(f"{label} fails at every state that was tried.")
        raise failures[0]

    def _check_negations(self, method: str, given: Sequence[object], expected: Array) -> None:
        """Refuse a method in which ``~`` meets one of Python's truth values, and gives −1 or −2."""
        if not any(map(bytecode.inverts, self._reach(method).codes)):
            return
        function = self._as_it_stands(self.model, method)
        try:
            with np.errstate(all="ignore"):
                found = _numbers(function(*methods.copies(_numbers_as(np.float64, given))))
        except TypeError:
            # NumPy refuses to subtract truth values, so the method was written for Python's.
            return
        if not agree(found.tocoo().data if is_sparse(found) else found, expected):
            raise TraceError(
                f"{self.name}.{method} uses ~ on comparisons of the time or of a draw, which "
                "Python and NumPy read differently. Write np.logical_not(a) for ~a."
            )


def _numbers(result: object) -> Values:
    if is_sparse(result):
        return result
    if (array := np.array(result)).dtype.kind not in "fiub":
        raise ValueError(f"It returned {result!r:.80}.")
    return array.astype(np.float64)
