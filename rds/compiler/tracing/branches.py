"""Follow both outcomes wherever Python asks whether a traced condition is true.

The function is called once for each way through it, and the results are joined by ``where``.
"""

import contextvars
import dis
import hashlib
import math
import operator
import pickle
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ZERO, Expr, as_expr, make
from rds.compiler.tracing.methods import is_library
from rds.errors import TraceError

#: The most ways through one function, and the most conditions on one way.
MAX_WAYS, MAX_CONDITIONS = 1024, 100

_Result = TypeVar("_Result")
#: For each helper called on the present way, a node that is NaN where it fails, and 0 elsewhere.
_failures: contextvars.ContextVar[list[Expr]] = contextvars.ContextVar("failures")


class Flattened(NamedTuple, Generic[_Result]):
    """A result as `nodes`, and how to `rebuild` it. Results of one `form` can be joined."""

    nodes: Sequence[Expr]
    form: Hashable
    rebuild: Callable[[Sequence[Expr]], _Result]


class CannotJoinError(TraceError):
    """The ways through a function cannot be joined at its end."""


class TooManyWaysError(TraceError):
    """A function has more ways through it than can be followed."""


class MissingKeyError(KeyError):
    """A way ends since a traced key equals none in a dict, as it would on numbers."""


def explore(
    call: Callable[[], _Result], flatten: Callable[[_Result], Flattened[_Result]]
) -> _Result:
    """Return what ``call()`` returns on whichever way the inputs will take.

    A way that ends in the model's own ``raise`` or ``assert`` gives NaN, which a run then reports.
    """
    explorer = _Explorer(call, flatten)
    first = explorer.follow([])
    if not first.conditions and not first.failures:
        return first.returned()
    if (nodes := explorer.joined(first, 0)) is None:
        return first.returned()
    *values, failure = nodes
    return explorer.rebuild([value + failure for value in values])


def explore_helper(
    call: Callable[[], _Result], flatten: Callable[[_Result], Flattened[_Result]]
) -> _Result:
    """Like `explore`, within another. Where the helper fails so does that, whatever it returns."""
    explorer = _Explorer(call, flatten)
    first = explorer.follow([])
    if not first.conditions:
        _failures.get().extend(first.failures)
        return first.returned()
    if (nodes := explorer.joined(first, 0)) is None:
        raise CannotJoinError
    *values, failure = nodes
    if failure is not ZERO:
        _failures.get().append(failure)
    return explorer.rebuild(values)


class _Way(NamedTuple, Generic[_Result]):
    """What one call returned or raised, and the conditions that it met, with their answers."""

    result: _Result | None
    error: Exception | None
    conditions: list[Expr]
    answers: list[bool]
    failures: list[Expr]

    def returned(self) -> _Result:
        if self.error is not None:
            raise self.error
        return self.result  # type: ignore[return-value]


class _Explorer(Generic[_Result]):
    def __init__(
        self, call: Callable[[], _Result], flatten: Callable[[_Result], Flattened[_Result]]
    ) -> None:
        self._call, self._flatten = call, flatten
        self._ways = 0
        self._shared: dict[Hashable, Expr] = {}
        self._twins: dict[Expr, Expr] = {}
        self._example: Flattened[_Result] | None = None

    def rebuild(self, nodes: Sequence[Expr]) -> _Result:
        """Return a result of the form that all ways gave, made of `nodes`."""
        assert self._example is not None
        return self._example.rebuild(nodes)

    def joined(self, outcome: _Way[_Result], depth: int) -> list[Expr] | None:
        """Return the nodes of all ways that share the first `depth` answers of `outcome`.

        One more node is NaN on the ways that fail. If all fail, this returns None.
        """
        if depth == len(outcome.conditions):
            return self._nodes(outcome)
        if_true = self.joined(outcome, depth + 1)
        if_false = self.joined(self.follow([*outcome.answers[:depth], False]), depth + 1)
        if if_true is None and if_false is None:
            return None
        failed = [as_expr(math.nan)] * len(if_true or if_false or ())
        pairs = zip(if_true or failed, if_false or failed, strict=True)
        return self._share([make("where", outcome.conditions[depth], a, b) for a, b in pairs])

    def follow(self, given: list[bool]) -> _Way[_Result]:
        """Call the function with the `given` answers, and True after them."""
        self._ways += 1
        decided: dict[Expr, bool] = {}

        def decide(condition: Expr) -> bool:
            (condition,) = self._share([condition])
            if condition not in decided:
                if (answer := implied(condition, decided)) is not None:
                    return answer
                if self._ways > MAX_WAYS or len(decided) >= MAX_CONDITIONS:
                    raise TooManyWaysError(
                        f"Its branches make over {MAX_WAYS:,} ways through it, or a loop whose end "
                        "depends on the state. Write np.where for `if`, or move each `if` into a "
                        "function of single numbers; and give a loop a fixed number of rounds."
                    )
                decided[condition] = given[len(decided)] if len(decided) < len(given) else True
            return decided[condition]

        result, ending = None, None
        failures: list[Expr] = []
        token = _failures.set(failures)
        try:
            with graph.deciding(decide):
                result = self._call()
        except Exception as error:
            # The user's code may raise anything, on stand-ins and on a way that no state takes.
            if not decided or not _is_a_dead_end(error):
                raise
            ending = error
        finally:
            _failures.reset(token)
        return _Way(result, ending, [*decided], [*decided.values()], failures)

    def _nodes(self, outcome: _Way[_Result]) -> list[Expr] | None:
        if outcome.result is None:
            return None
        flat = self._flatten(outcome.result)
        self._example = self._example or flat
        if flat.form != self._example.form:
            raise CannotJoinError(
                f"Its branches return different shapes, {self._example.form!s:.80} and "
                f"{flat.form!s:.80}. Return the same shape from each."
            )
        return self._share([*flat.nodes, sum(outcome.failures, ZERO)])

    def _share(self, outputs: Sequence[Expr]) -> list[Expr]:
        """Return `outputs`, made of the very nodes that earlier calls made for the same values.

        So what does not depend on a condition is computed once, and needs no ``where``.
        """

        def twin(node: Expr, args: Sequence[Expr]) -> Expr:
            if node.op == "input" or (node.op == "parameter" and node.value[0]):
                return node
            key = node.op, _content(node.value), tuple(args)
            shared = self._shared.setdefault(key, node.with_args(args))
            self._twins.setdefault(shared, shared)
            return shared

        return graph.rewrite(outputs, twin, self._twins)


def _content(value: object) -> Hashable:
    if value is None or isinstance(value, float | int | tuple):
        return repr(value)
    return hashlib.sha256(pickle.dumps(value)).digest()


def _is_a_dead_end(error: Exception) -> bool:
    """Return whether a way ended as it would on numbers, and not for want of them."""
    if isinstance(error, MissingKeyError):
        return True
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or isinstance(error, TraceError):
        return False
    code = last.tb_frame.f_code
    if is_library(code.co_filename):
        return False
    is_raised = dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    # Conditions that exclude each other can leave a way on which a variable is never set.
    return is_raised or isinstance(error, UnboundLocalError)


# What earlier comparisons with fixed numbers say about a later one.
#
# After ``t < 10`` there is no need to follow ``t > 20``. So a schedule of n intervals has about 2n
# ways through it, and not 3ⁿ.


class _Ray(NamedTuple):
    """The values of `node` above or below an `end`, with or without that."""

    node: Expr
    is_above: bool
    end: float
    is_closed: bool

    def complement(self) -> "_Ray":
        return _Ray(self.node, not self.is_above, self.end, not self.is_closed)

    def lies_in(self, other: "_Ray") -> bool:
        if self.node is not other.node or self.is_above != other.is_above:
            return False
        if self.end == other.end:
            return other.is_closed or not self.is_closed
        return bool((operator.gt if self.is_above else operator.lt)(self.end, other.end))


def implied(condition: Expr, decided: Mapping[Expr, bool]) -> bool | None:
    """Return the answer to `condition`, if it follows from those `decided`."""
    if (asked := _ray(condition)) is None:
        return None
    answers = [(_ray(earlier), answer) for earlier, answer in decided.items()]
    answers_here = [(ray, answer) for ray, answer in answers if ray and ray.node is asked.node]
    known = [ray if answer else ray.complement() for ray, answer in answers_here]
    if any(ray.lies_in(asked.complement()) for ray in known):
        return False
    # NaN fails every comparison, so only one that held shows that there is a number.
    is_a_number = any(answer for _, answer in answers_here)
    return True if is_a_number and any(ray.lies_in(asked) for ray in known) else None


def _ray(condition: Expr) -> _Ray | None:
    if condition.op not in ("less", "less_equal"):
        return None
    (low, high), is_closed = condition.args, condition.op == "less_equal"
    if (end := _fixed(low)) is not None:
        return _Ray(high, True, end, is_closed)
    if (end := _fixed(high)) is not None:
        return _Ray(low, False, end, is_closed)
    return None


def _fixed(node: Expr) -> float | None:
    """Return the number that a node is, unless it is a named parameter, which may be changed."""
    if node.op == "constant":
        return float(node.value)
    return float(node.value[1]) if node.op == "parameter" and not node.value[0] else None
