"""Take the resets of the guards that fire along one chord.

A guard that crosses 0 at the share θ of a step fires there. The step then ends between "reset, then
move" and "move, then reset", with the weights 1 − θ and θ. That is right to second order in the
step, so its derivative is the saltation matrix. It has no loop, and so cannot hang.

A scheme with sub-steps ends its chord so that it meets the guard where and when the flow does. The
reset is then taken at that place, and the flow goes on for the rest of the step.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ZERO, Expr, as_expr, make
from rds.compiler.tracing.values import Values, holds_traced
from rds.systems.stand_ins import derivative, nodes_of, with_nodes
from rds.systems.transforms.bridge import Bridge
from rds.systems.transforms.events.functions import EventFunctions
from rds.systems.transforms.walls import Enclosure

#: Guards are read this share of a step late. A guard such as sin 2πt is then not 0 on the grid,
#: where the rounding of the time could show one step's end and the next one's start on two sides.
_DELAY = 2.0**-20
#: A state may end beyond a barrier by this share of its step, for rounding.
_SHARE_OF_CHORD = 1e-9


class BrownianNoise(NamedTuple):
    """The Brownian noise of a step.

    Attributes
    ----------
    bridge_at
        The bridge of a step from any state.
    trials
        Returns the trial kicks of the step itself, in the coordinates that stay off the walls.
    spread
        Returns the standard deviation of each coordinate's kick.
    """

    bridge_at: Callable[[Values], Bridge]
    trials: Callable[[], tuple[Values, ...]]
    spread: Callable[[], Values]


class FreeStep(NamedTuple):
    """One step without its events.

    Attributes
    ----------
    x, start, end
        The state before the step, after the jumps with which the step begins, and after the step.
    move
        Takes a state through the rest of the step, walls included.
    drift
        ``drift(x, t)``.
    resume
        If the scheme has sub-steps, this takes a state through the given last share of the step.
    """

    x: Values
    start: Values
    end: Values
    t: Values
    dt: Values
    z: Values
    move: Callable[[Values], Values]
    drift: Callable[[Values, Values], Values]
    noise: BrownianNoise | None = None
    resume: Callable[[Values, Values], Values] | None = None

    @property
    def times(self) -> tuple[Values, Values]:
        """The times at which the guards are read."""
        first = self.t + _DELAY * self.dt
        return first, first + self.dt


class Chord(NamedTuple):
    """The straight line that a step follows, from some firings on.

    After a reset, its `start` is where the step would have begun to reach its `end` without one.
    `anchor` is the true start, with those resets taken there.
    """

    start: Values
    end: Values
    anchor: Values


class FiredGuards(NamedTuple):
    """Which guards fire, and as a `BridgeCrossing` says where. All is 0 for the others."""

    has_fired: Values
    left: Values
    weights: Sequence[Values]


@attrs.frozen(eq=False)
class Resets:
    """Takes the resets of some `events` within a `motion`."""

    events: EventFunctions
    walls: Enclosure
    motion: FreeStep
    #: False if every reset is known to take the state away from its guard, as a spike's does.
    has_barriers: bool

    def taken(
        self, chord: Chord, firings: FiredGuards, rises: Values
    ) -> tuple[Chord, Values, Values]:
        """Return the chord after the `firings`, which rebounds are short, and which chatter.

        `rises` is how much each guard changes along the `chord`.
        """
        motion, fired = self.motion, ones(firings.has_fired)
        t0, t1 = motion.times
        if motion.resume is not None and not firings.weights:
            return self._resumed(motion.resume, chord, firings)

        def both_orders(fired: Values) -> tuple[Values, Values, Values]:
            """Return the start reset, that moved, and the end reset."""
            reset = self._reset(chord.start, t0, fired)
            return reset, motion.move(reset), self._reset(chord.end, t1, fired)

        def change_by(fired: Values) -> Values:
            _, first, last = both_orders(fired)
            return first - last

        reset, first, last = both_orders(fired)
        gain = _weighted(change_by, fired, firings.left, first - last)
        for trial, weights in enumerate(firings.weights):
            turned = functools.partial(self._turned_kick, chord.start, trial)
            gain = gain - _weighted(turned, fired, weights, turned(fired))
        end, never = self.walls.confined(chord.end, last + gain), fired < 0
        anchor = reset if chord.anchor is chord.start else self._reset(chord.anchor, t0, fired)
        start = self.walls.confined(reset, end - (first - reset))
        if not self.has_barriers:
            return Chord(start, end, anchor), never, never
        # A barrier turns the state back, which must not slip through it after a slow impact. The
        # impact then counts from the start of the step. If even so the rebound is over within the
        # step, the state waits at the start.
        beyond = self.events.guards(end, t1, motion.z) > _SHARE_OF_CHORD * rises
        slips = firings.has_fired & beyond & self._turns_back(t1, chord.end, last)
        for weights in firings.weights:
            slips = slips & (weights == 0)
        is_short = slips & (self.events.guards(first, t1, motion.z) > 0)
        start, end = (np.where(any_of(slips), *pair) for pair in [(reset, start), (first, end)])
        start, end = (np.where(any_of(is_short), anchor, each) for each in (start, end))
        return Chord(start, end, anchor), is_short, self._chatters(is_short, chord.end, last)

    def _resumed(
        self, resume: Callable[[Values, Values], Values], chord: Chord, firings: FiredGuards
    ) -> tuple[Chord, Values, Values]:
        """Return what `taken` does, by a reset at the guard and a move from there."""
        motion, fired, (_, t1) = self.motion, ones(firings.has_fired), self.motion.times
        left = np.sum(firings.left) / np.maximum(np.sum(fired), 1)
        # From a start beyond the guard, the flow may have no end.
        place = np.where(
            left < 1, chord.start + (1 - left) * (chord.end - chord.start), chord.start
        )
        reset = self._reset(place, t1 - left * motion.dt, fired)
        end, is_short = resume(reset, left), fired < 0
        if self.has_barriers:
            # If the rebound is over within the step, the state waits at the barrier.
            is_beyond = self.events.guards(end, t1, motion.z) > 0
            is_short = firings.has_fired & is_beyond & self._turns_back(t1, place, reset)
            is_short = is_short & (left > _DELAY)
            end = np.where(any_of(is_short), reset, end)
        start = self.walls.confined(reset, end - (end - reset) / np.maximum(left, _DELAY))
        return Chord(start, end, reset), is_short, self._chatters(is_short, place, reset)

    def _chatters(self, is_short: Values, before: Values, after: Values) -> Values:
        """Return which short rebounds, from a state `before` a reset to one `after`, go on."""
        motion = self.motion
        if motion.noise is None:
            return is_short
        # Only noise can end a series of short rebounds.
        push = abs(motion.drift(before, motion.times[1]) * motion.dt)
        return is_short & ~any_of((after != before) & (motion.noise.spread() > push))

    def _reset(self, x: Values, t: Values, fired: Values) -> Values:
        return self.walls.confined(x, self.events.reset(x, t, self.motion.z, fired))

    def _turned_kick(self, x: Values, trial: int, fired: Values) -> Values:
        """Return how much more a trial kick adds after the reset than it does before it.

        A noisy path meets the guard off the chord. The kick that took it there is spent before the
        reset, and is missing from the rest of the step.
        """
        noise, t = self.motion.noise, self.motion.times[0]
        assert noise is not None

        def reset(y: Values) -> Values:
            return self._reset(self.walls.for_model(x, y), t, fired)

        before, after = (noise.bridge_at(y).trials[trial] for y in (x, reset(x)))
        return after - derivative(reset, x, before)

    def _turns_back(self, t: Values, before: Values, after: Values) -> Values:
        """Return which guards move the other way, or stop, when a reset leads to `after`."""
        motion = self.motion

        def rise(y: Values) -> Values:
            onward = self.walls.confined(y, y + motion.drift(y, t) * motion.dt)
            later = self.events.guards(onward, t + motion.dt, motion.z)
            return later - self.events.guards(y, t, motion.z)

        incoming, outgoing = rise(before), rise(after)
        return (incoming * outgoing <= 0) & (incoming != outgoing)


def _weighted(
    change_by: Callable[[Values], Values], fired: Values, weights: Values, change: Values
) -> Values:
    """Return ``change = change_by(fired)``, with what each guard adds weighed on its own."""
    if len(fired) == 1:
        return weights * change
    if not holds_traced(fired):
        return _weighted_on_numbers(change_by, fired, weights)
    given = dict(zip(nodes_of(fired), nodes_of(weights), strict=True))
    if (parts := _weighted_in_graph(nodes_of(change), given)) is None:
        return np.sum(weights) / np.maximum(np.sum(fired), 1) * change
    return with_nodes(change, parts)


def ones(mask: Values) -> Values:
    """Return 1 where `mask` is true, and 0 elsewhere."""
    return mask.astype(float)


def any_of(mask: Values) -> Values:
    """Return ``np.any``, which for one entry is that entry."""
    return mask[0] if len(mask) == 1 else np.any(mask)


def _weighted_on_numbers(change: Callable[[Array], Array], fired: Array, weights: Array) -> Array:
    """Return Σ weight × what each guard adds to ``change(fired)``, in the order of their times."""
    so_far, before, total = np.zeros_like(fired), np.zeros(1), np.zeros(1)
    for guard in sorted(np.flatnonzero(fired), key=lambda guard: -weights[guard]):
        so_far[guard] = 1
        after = change(so_far)
        total, before = total + weights[guard] * (after - before), after
    return total


def _weighted_in_graph(outputs: Sequence[Expr], weights: Mapping[Expr, Expr]) -> list[Expr] | None:
    """Return the weighted change of `outputs` as the nodes in `weights` go from 0 to their values.

    In a large network several cells fire in every step, each at its own time. To place them all in
    one pass, each node of the graph carries its value had none fired, and its weighted change. That
    is exact wherever a nonlinear operation feels only one of them. It is None if the change
    passes through a loop.
    """
    idle: dict[Expr, Expr] = dict.fromkeys(weights, ZERO)
    parts = {node: node * weight for node, weight in weights.items()}
    for node in graph.walk(outputs, known=weights):
        if any(arg in idle for arg in node.args):
            if node.op == "loop":
                return None
            args = [idle.get(arg, arg) for arg in node.args]
            idle[node] = graph.folded(node, args)
            parts[node] = _part(node, idle[node], args, [parts.get(arg, ZERO) for arg in node.args])
    return [parts.get(node, ZERO) for node in outputs]


def _part(node: Expr, idle: Expr, idle_args: list[Expr], parts: list[Expr]) -> Expr:
    """Return the weighted change of `node`, given that of each argument in `parts`."""
    if node.op == "linear":
        operands = len(node.value.sizes)
        return as_expr(node.value(*parts[:operands], *node.args[operands:]))
    if node.op in ("add", "subtract", "negative"):
        return make(node.op, *parts)
    if node.op == "divide" and parts[1] is ZERO:
        return parts[0] / node.args[1]
    pairs = list(zip(node.args, idle_args, strict=True))
    if node.op in ("multiply", "fma"):
        a, b = (now if now is before else (now + before) * 0.5 for now, before in pairs[:2])
        return sum(parts[2:], parts[0] * b + parts[1] * a)
    changes = [ZERO if now is before else now - before for now, before in pairs]
    if node.op == "where":
        chosen = make("where", node.args[0], parts[1], parts[2])
        if changes[0] is ZERO:
            return chosen
        return make("where", changes[0] != 0, (node - idle) * (parts[0] * changes[0]), chosen)
    norm = sum((change * change for change in changes), ZERO)
    total = sum((part * change for part, change in zip(parts, changes, strict=True)), ZERO)
    return make("where", norm > 0, (node - idle) * (total / norm), 0)
