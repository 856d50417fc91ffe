"""Changes that make a step's graph fit to be iterated."""

import math
from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.compiler.kernels.program import fuse_first, fuse_second
from rds.compiler.tracing.graph import ZERO, Expr, make, walk
from rds.compiler.tracing.operations import OPERATIONS, PREDICATES
from rds.compiler.tracing.whole.operators import data


def for_iteration(
    x: Sequence[Expr], following: Sequence[Expr], periods: Sequence[float]
) -> list[Expr]:
    """Return the map x ↦ `following` with its angles wrapped and its cheaper forms found."""
    wrapped, angles, first = list(following), set(), 0
    for position, leaf in enumerate(x):
        own = np.array(periods[first : first + leaf.length])
        first += leaf.length
        if own.any():
            wrapped[position] = _wrapped(wrapped[position], own)
            if own.min() > 0 and own.max() <= 2 * math.pi:
                angles.add(leaf)
    return _cheapen(x, angles, _keep_divergence(x, _with_truths_kept(wrapped)))


def with_unlike_terms_fused(x: Sequence[Expr], dt: Expr, following: Sequence[Expr]) -> list[Expr]:
    """Fuse a·b ± c·d too, if the terms are of different kinds, and so cannot mirror each other.

    One may have the step as a factor, as in f·dt + g·dW, or a parameter, as in x·y − β·z. This is
    for float32 alone, since it would change the last bits of released states.
    """
    moving, timed = set(x), {dt}

    def rank(term: Expr) -> tuple[bool, bool]:
        """Return a key by which the greater of two terms is the one to fuse."""
        has_step = not timed.isdisjoint(term.args)
        has_fixed_factor = not moving.issuperset(term.args)
        return has_step, has_fixed_factor

    new: dict[Expr, Expr] = {}
    for node in walk(following):
        args = tuple(new[arg] for arg in node.args)
        new[node] = Expr(node.op, args, node.value) if args else node
        if node.op in ("add", "subtract") and all(arg.op == "multiply" for arg in args):
            first, second = map(rank, args)
            if first != second:
                new[node] = (fuse_first if first > second else fuse_second)(new[node])
        if not moving.isdisjoint(args):
            moving.add(new[node])
        elif not timed.isdisjoint(args):
            timed.add(new[node])
    return [new[node] for node in following]


def _wrapped(node: Expr, periods: Array) -> Expr:
    """Return each entry of `node` within half its period of zero. A period of 0 is a line."""
    inverses = np.divide(1, periods, out=np.zeros(len(periods)), where=periods > 0)
    if (periods == periods[0]).all():
        return make("fma", make("rint", node * inverses[0].item()), -periods[0].item(), node)
    return make("fma", make("rint", node * data(inverses)), data(-periods), node)


def _with_truths_kept(following: Sequence[Expr]) -> list[Expr]:
    """Skip a truth value's round trip through numbers, as in where(c, 1, 0) > ½.

    Events and conditions make many of those, since a traced function can return only numbers.
    """
    new: dict[Expr, Expr] = {}
    for node in walk(following):
        args = tuple(new[arg] for arg in node.args)
        new[node] = Expr(node.op, args, node.value) if args else node
        if node.op == "less" and args[0].op == "constant" and args[1].op == "where":
            level, (condition, yes, no) = args[0].value, args[1].args
            are_constant = yes.op == no.op == "constant"
            if are_constant and condition.op in PREDICATES and no.value <= level < yes.value:
                new[node] = condition
    return [new[node] for node in following]


def _keep_divergence(x: Sequence[Expr], following: Sequence[Expr]) -> list[Expr]:
    """Make sure that a state that is not finite stays so, so one check at the end suffices.

    x + f(x)·dt has that property already. A map such as 1/x gets 0·x added to it.
    """
    reached: set[Expr] = set()
    stack = list(following)
    while stack:
        if (node := stack.pop()) not in reached:
            reached.add(node)
            if node.op in OPERATIONS:
                stack += [node.args[position] for position in OPERATIONS[node.op].contagious]
            elif node.op == "nudged":
                stack.append(node.args[0])
    return [
        new if old in reached else Expr("fma", (old, ZERO, new))
        for old, new in zip(x, following, strict=True)
    ]


def _cheapen(x: Sequence[Expr], angles: set[Expr], following: Sequence[Expr]) -> list[Expr]:
    """Skip the reduction of wrapped angles, and turn (σ·x)·dW into x·(σ·dW), which lanes share."""
    moving = set(x)
    new: dict[Expr, Expr] = {}
    for node in walk(following):
        args = [new[arg] for arg in node.args]
        new[node] = Expr(node.op, tuple(args), node.value) if args else node
        if node.op in ("sin", "cos") and args[0] in angles:
            new[node] = Expr(f"{node.op}_of_angle", tuple(args))
        elif node.op == "multiply":
            scale, rest = _moving_last(args, moving)
            if scale not in moving and rest in moving and rest.op == "multiply":
                factor, rest = _moving_last(rest.args, moving)
                if factor not in moving:
                    new[node] = Expr("multiply", (rest, factor * scale))
        elif node.op == "less_equal" and args[0] is ZERO and args[1].op == "subtract":
            new[node] = _compared(new[node])
        elif node.op in ("add", "subtract") and all(arg.op == "multiply" for arg in args):
            new[node] = _fused(new[node], moving)
        if not moving.isdisjoint(args):
            moving.add(new[node])
    return [new[node] for node in following]


def _compared(comparison: Expr) -> Expr:
    """Turn 0 ≤ a − b into b ≤ a, unless a fused multiply-add would have rounded otherwise."""
    a, b = comparison.args[1].args
    return comparison if "multiply" in (a.op, b.op) else Expr("less_equal", (b, a))


def _moving_last(factors: Sequence[Expr], moving: set[Expr]) -> tuple[Expr, Expr]:
    """Return two factors, exchanged if only the first involves the state."""
    a, b = factors
    return (b, a) if a in moving and b not in moving else (a, b)


def _fused(total: Expr, moving: set[Expr]) -> Expr:
    """Fuse a·b ± c·d if one term does not involve the state, and so cannot mirror the other."""
    first, second = total.args
    if first not in moving:
        return fuse_second(total)
    if second not in moving:
        return fuse_first(total)
    return total
