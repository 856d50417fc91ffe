"""What earlier comparisons with fixed numbers say about a later one.

After ``t < 10`` there is no need to follow ``t > 20``. So a schedule of n intervals has about 2n
ways through it, and not 3ⁿ.
"""

import operator
from collections.abc import Mapping
from typing import NamedTuple

from rds.compiler.tracing.graph import Expr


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
