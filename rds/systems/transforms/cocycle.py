"""The cocycle of a model. It keeps its step, and so can make the others that analyses ask for.

Those count or log its events, or count the turns of an angle inside the step.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.kernels.backend import TracedStep
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.dense import RealArray
from rds.compiler.tracing.whole.operators import Gather
from rds.engine.cocycle import CompiledCocycle
from rds.engine.system import CompiledSystem
from rds.errors import TraceError
from rds.systems.transforms import watching
from rds.systems.transforms.outcome import (
    KeptStep,
    StepOutcome,
    StepParts,
    as_it_is,
    recalled,
    remembered,
    with_parts,
)
from rds.theory.cocycle import Cocycle, EventLog
from rds.theory.conditions import WatchRequest
from rds.theory.noise import Sample
from rds.theory.space import clipped
from rds.theory.state import NamedParts
from rds.theory.traits import (
    EVENT_COUNTS,
    FIRING_SHARES,
    FIRING_STEPS,
    NO_JUMPS,
    QUIET_STEPS,
    TURNS,
    SwitchCounts,
)

_SWITCHES = "switch_counts"


_ROUNDINGS = "floor", "ceil", "rint", "trunc"
#: A number is a whole number of periods if it is within this share of one, as 6.28 is of 2π.
_TOLERANCE = 1e-3
#: Each node without the turns of a period.
_Unreduced: TypeAlias = dict[tuple[Expr, float], Expr]


class ModelCocycle(CompiledCocycle):
    """Iterates a `system` that was made of the `kept` step.

    For a map that runs on numbers, `traced` makes the cocycle of a trace of it.
    """

    def __init__(
        self,
        system: CompiledSystem,
        kept: KeptStep,
        step: float,
        dt: float | None,
        traced: Callable[[], Cocycle] | None = None,
    ) -> None:
        super().__init__(system, step, dt)
        self.kept, self._traced = kept, traced

    def _at_step(self, step: float, dt: float | None) -> Cocycle:
        return ModelCocycle(self.system, self.kept, step, dt)

    def with_event_counts(self, guards: Indices) -> Cocycle:
        return with_counts(self, self.kept, guards)

    def with_event_log(self, guards: Indices, *, places: bool) -> EventLog:
        return with_log(self, self.kept, guards, places=places)

    def with_watch(self, request: WatchRequest) -> Cocycle | None:
        return watching.with_watch(self, self.kept, request)

    def candidate_lifts(self, weights: Array) -> Iterator[Cocycle]:
        yield lift(self, self.kept, weights, is_reduced=False)
        if self._traced is None:
            yield lift(self, self.kept, weights, is_reduced=True)
            return
        # Numbers do not show what was taken off an angle, but a trace of the same map does.
        with contextlib.suppress(TraceError):
            yield from self._traced().candidate_lifts(weights)

    def without_saltation(self) -> Cocycle:
        if self.system.jumps.order is None:
            return self
        step = self.kept.with_rule(as_it_is, {})
        assert isinstance(step, TracedStep)
        step = attrs.evolve(step, following=graph.without_impulses(step.following))
        kernel = self.kept.backend(step)
        system = attrs.evolve(self.system, kernel=kernel, channels=step.places(), jumps=NO_JUMPS)
        return ModelCocycle(system, self.kept, self._step, self.dt)

    def count_switches(self, omega: Sample, x: Array, steps: int) -> SwitchCounts:
        sizes = {_SWITCHES: len(SwitchCounts._fields)}
        counting = with_parts(self, self.kept, sizes, _count_switches)
        run = counting.start_run(omega, clipped(self.space, x))
        run.allow_divergence().advance(steps * self._step)
        return SwitchCounts(*np.nanmean(run.state.parts[_SWITCHES], axis=0) / steps)


def _count_switches(
    x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
) -> tuple[Values, StepParts]:
    return outcome.following, {_SWITCHES: parts[_SWITCHES] + outcome.stalls}


def with_counts(phi: CompiledCocycle, kept: KeptStep, guards: Indices) -> Cocycle:
    """Return `phi`, whose step is `kept`, with counts of how some `guards` fire."""
    sizes, rule = dict.fromkeys(EVENT_COUNTS, 1), functools.partial(_count, guards)
    key = _count, *guards.tolist()
    return recalled(phi, key) or remembered(phi, key, with_parts(phi, kept, sizes, rule))


def _count(
    guards: Indices, x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
) -> tuple[Values, StepParts]:
    fields = zip(EVENT_COUNTS, [outcome.fired, outcome.unresolved, outcome.late], strict=True)
    return outcome.following, {
        name: parts[name] + np.sum(field[guards], keepdims=True) for name, field in fields
    }


def with_log(phi: CompiledCocycle, kept: KeptStep, guards: Indices, *, places: bool) -> EventLog:
    """Return `phi` with a log of when some `guards` last fired, and at what places."""
    event = next(each for each in phi.system.events.values() if guards[0] in each.guards)
    log = _Logger(guards, phi.space.dim, event.chords * places, event.is_noisy and places)
    return EventLog(with_parts(phi, kept, log.sizes, log.rule), [*log.sizes], log.places)


class _Logger(NamedTuple):
    """Logs the shares at which some `guards` fire, and what their places need of the step."""

    guards: Indices
    dim: int
    chords: int
    is_noisy: bool

    @property
    def sizes(self) -> dict[str, int]:
        count, trials = len(self.guards), 2 * self.is_noisy
        sizes = {
            FIRING_SHARES: count,
            FIRING_STEPS: 1,
            QUIET_STEPS: 1,
            "chords": 2 * self.chords * self.dim,
            "chord_numbers": count * (self.chords > 1),
            "trial_kicks": trials * self.dim,
            "trial_weights": trials * count,
        }
        return {name: size for name, size in sizes.items() if size}

    def rule(
        self, x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
    ) -> tuple[Values, StepParts]:
        guards = self.guards
        log = {FIRING_SHARES: np.where(outcome.fired[guards] > 0, outcome.shares[guards], -1.0)}
        if self.chords:
            later = [outcome.later_chords] if self.chords > 1 else []
            log["chords"] = np.concatenate([outcome.start, outcome.end, *later])
        if self.chords > 1:
            log["chord_numbers"] = outcome.chord_numbers[guards]
        if self.is_noisy and len(weights := outcome.trial_weights):
            log["trial_kicks"] = np.concatenate(outcome.trials())
            log["trial_weights"] = weights[np.concatenate([guards, len(outcome.fired) + guards])]
        fires = np.sum(outcome.fired[guards]) > 0
        quiet = {**parts, QUIET_STEPS: parts[QUIET_STEPS] + 1}
        log = {**parts, **log, FIRING_STEPS: parts[FIRING_STEPS] + 1, QUIET_STEPS: np.zeros(1)}
        return outcome.following, {name: np.where(fires, log[name], quiet[name]) for name in parts}

    def places(self, log: NamedParts, guards: Indices) -> Array:
        count, rows = len(guards), np.arange(len(guards))
        if not self.chords:
            return np.empty((count, 0))
        number = log["chord_numbers"][rows, guards].astype(np.int64) if self.chords > 1 else 0
        ends = log["chords"].reshape(count, self.chords, 2, self.dim)[rows, number]
        places = ends[:, 0] + log[FIRING_SHARES][rows, guards, None] * (ends[:, 1] - ends[:, 0])
        if self.is_noisy:
            weights = log["trial_weights"].reshape(count, 2, len(self.guards))[rows, :, guards]
            kicks = log["trial_kicks"].reshape(count, 2, self.dim)
            places += np.einsum("nk,nkd->nd", weights, kicks)
        return np.asarray(places)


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
