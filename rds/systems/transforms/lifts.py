"""The lift of a compiled cocycle, which counts the turns of an angle inside the step."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.operators import Gather
from rds.compiler.tracing.whole.real import RealArray
from rds.engine.cocycle import CompiledCocycle
from rds.systems.transforms.outcome import KeptStep, StepOutcome, StepParts, with_parts
from rds.theory.cocycle import Cocycle
from rds.theory.traits import TURNS

_ROUNDINGS = "floor", "ceil", "rint", "trunc"
#: A number is a whole number of periods if it is within this share of one, as 6.28 is of 2π.
_TOLERANCE = 1e-3
#: Each node without the turns of a period.
_Unreduced: TypeAlias = dict[tuple[Expr, float], Expr]


class _CountedAngle(NamedTuple):
    """An angle that gives `weight` turns for a unit. The resets of some guards are `setting` it."""

    axis: int
    weight: float
    period: float
    setting: Indices


def lift(phi: CompiledCocycle, kept: KeptStep, weights: Array, *, is_reduced: bool) -> Cocycle:
    """Return `phi`, whose step is `kept`, counting `weights` turns for a unit of each angle.

    If the step `is_reduced`, the whole turns that it takes off an angle count too.
    """
    angles = []
    for axis in weights.nonzero()[0].tolist():
        events = [each for each in phi.system.events.values() if axis not in each.adds_to]
        setting = np.array([guard for each in events for guard in each.guards], dtype=np.int64)
        angles.append(_CountedAngle(axis, weights[axis], phi.space.periods[axis], setting))
    return with_parts(phi, kept, {TURNS: 1}, functools.partial(_turn, angles, is_reduced))


def _turn(
    angles: Sequence[_CountedAngle],
    is_reduced: bool,
    x: Values,
    parts: StepParts,
    outcome: StepOutcome,
    t: Values,
    dt: Values,
) -> tuple[Values, StepParts]:
    """Add the move of each of the `angles` to the turns."""
    turns, has_events = parts[TURNS], len(outcome.end) > 0
    end = outcome.end if has_events else outcome.following
    for axis, weight, period, setting in angles:
        move = end[axis] - x[axis]
        if is_reduced:
            move = move + period * np.rint((_unreduced(end[axis], period) - end[axis]) / period)
        if has_events:
            jump = outcome.following[axis] - end[axis]
            if len(setting):
                is_set = np.sum(outcome.fired[setting]) > 0
                jump = jump - np.where(is_set, period * np.rint(jump / period), 0.0)
            move = move + jump
        turns = turns + weight * move
    return outcome.following, {TURNS: turns}


def _unreduced(angle: Values, period: float) -> Values:
    """Return a stand-in without the whole periods that its code took off at the end.

    That code may be ``y % 1``, ``y - np.floor(y)``, ``y - 1 if y > 1 else y`` or
    ``np.arctan2(np.sin(y), np.cos(y))``, within any sum and in any unit.
    """
    root = angle.node if isinstance(angle, RealArray) else graph.as_expr(angle)
    nodes, periods = graph.walk([root]), defaultdict[Expr, set[float]](set, {root: {period}})
    for node in reversed(nodes):
        for own in periods[node]:
            for arg, of_arg in _summands(node, own):
                periods[arg].add(of_arg)
    new: _Unreduced = {}
    for node in nodes:
        for own in periods[node]:
            new[node, own] = node if node.known else _without_turns(node, new, own)
    found = new[root, period]
    return RealArray.of(found, angle.shape) if isinstance(angle, RealArray) else found


def _summands(node: Expr, period: float) -> list[tuple[Expr, float]]:
    """Return the arguments that a `node` is linear in but for whole periods, with their periods."""
    if node.op in ("add", "subtract", "negative") or isinstance(node.value, Gather):
        return [(arg, period) for arg in node.args]
    if node.op == "where":
        return [(arg, period) for arg in node.args[1:]]
    if node.op in ("remainder", "fmod") and _is_whole(node.args[1], period):
        return [(node.args[0], period)]
    if node.op == "arctan2" and [arg.op for arg in node.args] == ["sin", "cos"]:
        first, second = (arg.args[0] for arg in node.args)
        if graph.identical([first], [second]) and _is_whole(graph.as_expr(2 * np.pi), period):
            return [(first, period)]
    pairs = {"multiply": [node.args, node.args[::-1]], "divide": [node.args]}.get(node.op, [])
    for inner, factor in pairs:
        sizes = np.unique(np.abs(graph.evaluate([factor], {})[0])) if factor.known else np.empty(0)
        if len(sizes) == 1 and 0 < (size := float(sizes[0])) < np.inf:
            return [(inner, period / size if node.op == "multiply" else period * size)]
    return []


def _without_turns(node: Expr, new: _Unreduced, period: float) -> Expr:
    changed = {arg: new[arg, own] for arg, own in _summands(node, period)}
    if changed and node.op in ("remainder", "fmod", "arctan2"):
        return next(iter(changed.values()))
    if node.op in _ROUNDINGS and _is_whole(graph.ONE, period):
        return graph.ZERO
    if node.op == "multiply":
        for factor, other in (node.args, node.args[::-1]):
            if other.op in _ROUNDINGS and _is_whole(factor, period):
                return graph.ZERO
    args = tuple(changed.get(arg, arg) for arg in node.args)
    if node.op == "where":
        for shifted, kept in (args[1:], args[:0:-1]):
            is_shift = shifted.op in ("add", "subtract") and _is_whole(shifted.args[1], period)
            if is_shift and graph.identical([shifted.args[0]], [kept]):
                return kept
    is_same = all(a is b for a, b in zip(args, node.args, strict=True))
    return node if is_same else Expr(node.op, args, node.value, node.length)


def _is_whole(node: Expr, period: float) -> bool:
    """Return whether a node is known to be a whole number of periods, other than 0."""
    if not node.known:
        return False
    turns = np.asarray(graph.evaluate([node], {})[0], dtype=float) / period
    return bool(np.all((np.abs(turns - np.rint(turns)) < _TOLERANCE) & (np.abs(turns) > 1 / 2)))
