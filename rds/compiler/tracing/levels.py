"""Take a traced condition apart into smooth levels, joined by "and" and "or".

|x − 1| < ε becomes x − 1 < ε and 1 − x < ε. A path that passes through that set changes the sign of
both levels, however thin the set is, where the condition itself is false before and after.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ONE, ZERO, Expr, make
from rds.compiler.tracing.operations import PREDICATES
from rds.compiler.tracing.rules import Smoothness
from rds.compiler.tracing.whole.operators import Gather, Matrix, gather

#: Beyond so many levels of nesting, what is left counts as one piece.
_DEEPEST = 120
#: A sum is taken apart if it has at most so many kinks, since each doubles its levels.
_FEW_KINKS = 3
_STEPS = "floor", "ceil", "rint"
_CHOICES = {
    *("absolute", "maximum", "minimum", "where", "if_huge"),
    *("sign", "trunc", "remainder", "fmod", "arctan2", *_STEPS),
}
#: A bound this close to a whole number is that number, but for rounding.
_WHOLE = 1e-9
_INVERSES: dict[str, Callable[[Expr], Expr]] = {
    "sqrt": lambda bound: bound * abs(bound),
    "exp": lambda bound: make("log", make("maximum", bound, 0)),
    "log": lambda bound: make("exp", bound),
}


class Level(NamedTuple):
    """Holds where `gap` is above 0, or if it `is_closed` at 0 too. It seldom `can_jump`."""

    gap: Expr
    is_closed: bool
    can_jump: bool


class Join(NamedTuple):
    """Holds where all of its `parts` do, or any. With no parts it holds everywhere, or nowhere."""

    is_all: bool
    parts: tuple["Formula", ...]


class Over(NamedTuple):
    """Holds where all of so many `entries` of a `part` do, or any."""

    is_all: bool
    part: "Formula"
    entries: int


Formula: TypeAlias = Level | Join | Over


def formula_of(truth: Expr, *, is_negated: bool, starts: Mapping[Expr, Expr]) -> Formula:
    """Return the formula of a node that is 1 or 0.

    `starts` has, for each input, the one that stands for its value at the start of a step. A level
    reads those to know in which period of a floor or a remainder the step began.
    """
    return _Reader(starts).holds(truth, not is_negated, 0)


def levels_in(formula: Formula) -> list[Level]:
    """Return each level of a `formula`, once."""
    found: dict[int, Level] = {}
    seen, stack = set[int](), [formula]
    while stack:
        if id(part := stack.pop()) not in seen:
            seen.add(id(part))
            if isinstance(part, Level):
                found[id(part)] = part
            else:
                stack += part.parts if isinstance(part, Join) else [part.part]
    return [*found.values()]


def _joined(is_all: bool, parts: Iterable[Formula]) -> Formula:
    kept: list[Formula] = []
    for part in parts:
        if isinstance(part, Join) and part.is_all == is_all:
            kept += part.parts
        elif isinstance(part, Join) and not part.parts:
            return part
        else:
            kept.append(part)
    return kept[0] if len(kept) == 1 else Join(is_all, tuple(kept))


class _Folds(NamedTuple):
    """Whether a comparison with a node can be taken apart: with any bound, and with a fixed one."""

    always: bool
    if_fixed: bool
    moves: bool


class _Reader:
    def __init__(self, starts: Mapping[Expr, Expr]) -> None:
        self._starts = starts
        self._folds: dict[Expr, _Folds] = {}
        self._known: dict[tuple[Expr, Expr, bool], Formula] = {}

    def holds(self, node: Expr, is_true: bool, depth: int) -> Formula:
        """Return where a `node` is true, or where it is false."""
        if node.op == "logical_not":
            return self.holds(node.args[0], not is_true, depth)
        if node.op in ("logical_and", "logical_or"):
            parts = (self.holds(term, is_true, depth + 1) for term, _ in _terms(node))
            return _joined((node.op == "logical_and") == is_true, parts)
        a, b = node.args if node.op in PREDICATES else (node, ZERO)
        if node.op in ("less", "less_equal"):
            is_closed = (node.op == "less_equal") == is_true
            return self._above(*((b, a) if is_true else (a, b)), is_closed, depth)
        is_equal = (node.op == "equal") == is_true
        return _joined(is_equal, (self._above(*pair, is_equal, depth) for pair in [(a, b), (b, a)]))

    def _above(self, a: Expr, b: Expr, is_closed: bool, depth: int) -> Formula:
        """Return where a > b, or a ≥ b."""
        if (key := (a, b, is_closed)) not in self._known:
            found: Formula | None = None
            if a.known and b.known and a.length == b.length == 1:
                first, second = (_value(node).item() for node in (a, b))
                found = Join(first >= second if is_closed else first > second, ())
            elif depth < _DEEPEST and self._is_folded(a, b):
                found = self._unfolded(a, b, True, is_closed, depth + 1)
            elif depth < _DEEPEST and self._is_folded(b, a):
                found = self._unfolded(b, a, False, is_closed, depth + 1)
            if found is None:
                found = Level(a - b, is_closed, self._can_jump([a, b]))
            self._known[key] = found
        return self._known[key]

    def _can_jump(self, nodes: list[Expr]) -> bool:
        kinds = graph.nonsmooth(nodes).items()
        jumps = [node for node, kind in kinds if kind is Smoothness.JUMP and node.op != "where"]
        return graph.depends([node for node in jumps if not self._is_turn(node)], self._starts)

    def _is_turn(self, node: Expr) -> bool:
        """Return whether `node` is the angle turned within a step, which is far from any cut."""
        return node.op == "arctan2" and graph.depends([node], self._starts.values())

    def _unfolded(
        self, node: Expr, bound: Expr, is_above: bool, is_closed: bool, depth: int
    ) -> Formula | None:
        """Return where `node` is above the `bound`, or below it, in terms of its arguments."""

        def beyond(inner: Expr, bound: Expr, is_above: bool = is_above) -> Formula:
            return self._above(*((inner, bound) if is_above else (bound, inner)), is_closed, depth)

        a, b, c = (*node.args, ZERO, ZERO)[:3]
        match node.op:
            case "negative":
                return beyond(a, -bound, not is_above)
            case "add":
                a, b = (a, b) if self._is_folded(a, bound - b) else (b, a)
                return beyond(a, bound - b)
            case "subtract" if self._is_folded(a, bound + b):
                return beyond(a, bound + b)
            case "subtract":
                return beyond(b, a - bound, not is_above)
            case "multiply" if a is b:
                return beyond(abs(a), make("copysign", make("sqrt", abs(bound)), bound))
            case "divide" if self._folds[b].moves:
                cases = (
                    (self._above(*pair, False, depth), beyond(a, bound * b, up == is_above))
                    for up, pair in [(True, (b, ZERO)), (False, (ZERO, b))]
                )
                return _joined(False, (_joined(True, case) for case in cases))
            case "multiply" | "divide" if _sign(a) or _sign(b):
                a, b = (b, a) if a.known else (a, b)
                scaled = bound / b if node.op == "multiply" else bound * b
                return beyond(a, scaled, is_above == (_sign(b) > 0))
            case "multiply" if _is_zero(bound):
                pairs = (
                    (beyond(a, ZERO, up), beyond(b, ZERO, up == is_above)) for up in (True, False)
                )
                return _joined(False, (_joined(True, pair) for pair in pairs))
            case "absolute":
                return _joined(not is_above, (beyond(a, bound), beyond(-a, bound)))
            case "maximum" | "minimum":
                is_all, terms = (node.op == "minimum") == is_above, _terms(node)
                if bound.length > 1:
                    terms = [(a, 1), (b, 1)]
                parts = ((beyond(term, bound), count) for term, count in terms)
                return _joined(is_all, (Over(is_all, p, n) if n > 1 else p for p, n in parts))
            case "where":
                cases = (
                    (self.holds(a, up, depth), beyond(b if up else c, bound))
                    for up in (True, False)
                )
                return _joined(False, (_joined(True, case) for case in cases))
            case "if_huge":
                return beyond(c, bound)
            case op if op in _STEPS and not self._folds[bound].moves:
                return self._beyond_step(node, bound, is_above, is_closed, depth)
            case op if op in _CHOICES:
                return beyond(self._by_cases(node), bound)
            case "linear" if _is_zero(bound):
                # This is how np.any and np.all count. No count is below 0, and each is at least 0.
                if is_above == is_closed:
                    return Join(is_closed, ())
                return Over(is_closed, self.holds(a, is_above, depth), node.value.sizes[0])
            case op if op in _INVERSES:
                return beyond(a, _INVERSES[op](bound))
        return None

    def _beyond_step(
        self, node: Expr, bound: Expr, is_above: bool, is_closed: bool, depth: int
    ) -> Formula:
        """Return where a rounded number is beyond a fixed `bound`, as a level of the number."""
        whole = make("rint", bound)
        bound = make("where", abs(bound - whole) < _WHOLE, whole, bound)
        # The least whole number on the upper side.
        least = make("ceil", bound) if is_above == is_closed else make("floor", bound) + 1
        edge = least - {"floor": 0, "rint": 0.5, "ceil": 1}[node.op]
        pair = (node.args[0], edge) if is_above else (edge, node.args[0])
        return self._above(*pair, is_above == (node.op != "ceil"), depth)

    def _by_cases(self, node: Expr) -> Expr:
        """Return a `node` that jumps as a choice among smooth ones, near its value at the start."""
        a, b = (*node.args, ZERO)[:2]
        (first,) = graph.substitute([node], self._starts)
        match node.op:
            case "sign":
                return make("where", a > 0, 1, make("where", a < 0, -1, 0))
            case "trunc":
                return make("where", a < 0, make("ceil", a), make("floor", a))
            case "ceil":
                return -make("floor", -a)
            case "remainder" | "fmod":
                return a - b * make("floor" if node.op == "remainder" else "trunc", a / b)
            case "arctan2":
                y, x = graph.substitute(node.args, self._starts)
                angle = first + make("arctan2", x * a - y * b, x * b + y * a)
                within = make("where", angle < -math.pi, angle + math.tau, angle)
                return make("where", angle > math.pi, angle - math.tau, within)
        value = a + 0.5 if node.op == "rint" else a
        within = make("where", value < first + 1, first, first + 1)
        return make("where", value < first, first - 1, within)

    def _is_folded(self, node: Expr, bound: Expr) -> bool:
        for each in graph.walk([node, bound], known=self._folds):
            self._folds[each] = self._folds_of(each)
        folds = self._folds[node]
        return folds.always or (folds.if_fixed and not self._folds[bound].moves)

    def _folds_of(self, node: Expr) -> _Folds:
        args = [self._folds[arg] for arg in node.args]
        moving = [arg for arg in args if arg.moves]
        if not moving:
            return _Folds(False, False, node in self._starts)
        if node.op in _CHOICES and not self._is_turn(node):
            return _Folds(True, True, True)
        is_scaled = node.op in ("multiply", "divide") and _sign(node.args[1])
        is_scaled = is_scaled or (node.op == "multiply" and _sign(node.args[0]))
        if len(moving) == 1 and (is_scaled or node.op in ("add", "subtract", "negative")):
            return moving[0]
        if node.op in ("add", "subtract"):
            has_few = any(arg.always for arg in args) and len(graph.nonsmooth([node])) <= _FEW_KINKS
            return _Folds(has_few, has_few, True)
        is_product = node.op == "divide" or (node.op == "multiply" and len(moving) == 2)
        return _Folds(False, is_product or node.op in _INVERSES or _is_count(node), True)


def _terms(node: Expr) -> list[tuple[Expr, int]]:
    """Return the operands of a chain of one operation, and how many entries of each it folds.

    That is more than one where the chain is a reduction of a whole array.
    """
    if node.length > 1:
        return [(arg, 1) for arg in node.args]
    used: dict[Expr, NDArray[np.bool_]] = {node: np.ones(1, dtype=bool)}
    terms = []
    for each in reversed(graph.walk([node])):
        if (mask := used.get(each)) is None:
            continue
        if isinstance(each.value, Gather):
            picked = np.zeros(sum(each.value.sizes), dtype=bool)
            picked[each.value.index[mask]] = True
            masks = np.split(picked, np.cumsum(each.value.sizes)[:-1])
        elif each.op == node.op:
            masks = [mask] * len(each.args)
        else:
            entries = np.flatnonzero(mask)
            terms.append((gather([(each, each.length)], entries), len(entries)))
            continue
        for arg, own in zip(each.args, masks, strict=True):
            if own.any():
                used[arg] = used.get(arg, False) | (
                    own if arg.length > 1 else np.ones(1, dtype=bool)
                )
    return terms[::-1]


def _is_count(node: Expr) -> bool:
    """Return whether `node` is the number of the true entries of an array."""
    if not isinstance(node.value, Matrix) or node.length > 1 or node.value.matrix.min() <= 0:
        return False
    (entries,) = node.args
    return entries.op == "where" and entries.args[1] is ONE and entries.args[2] is ZERO


def _value(node: Expr) -> NDArray[np.float64]:
    return np.asarray(graph.evaluate([node], {})[0], dtype=np.float64)


def _is_zero(node: Expr) -> bool:
    return node.known and not _value(node).any()


def _sign(node: Expr) -> float:
    """Return the sign that all the entries of a finite known node have, or else 0."""
    if not node.known:
        return 0.0
    values = _value(node)
    low, high = values.min(), values.max()
    return 1.0 if 0 < low <= high < math.inf else -1.0 if -math.inf < low <= high < 0 else 0.0
