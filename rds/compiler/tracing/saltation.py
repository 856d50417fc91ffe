"""What the jumps of a field add to the derivative of one step.

A nearby orbit throws a switch a little earlier, by δs/u, where s is the switch's level and u its
speed. For that time it has the other value of the field, so it gains (f⁺ − f⁻) δs/u. That is the
saltation matrix. Where noise drives the crossing, u is the level's mean speed over the step, and
1/u estimates the local time on the surface.

The integral over the step of a node's variation that is due to such shifts is its *impulse*. One
pass carries the impulses of all the switches through the graph, as forward mode carries rates, with
secant slopes in place of derivatives. So the cost does not grow with the number of switches.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import ZERO, Expr, as_number, held, make
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.switches import levels_of, throw
from rds.compiler.tracing.whole.operators import summed_into

#: A switch is thrown by its level's own motion if that makes at least this share of the change.
_OWN_SHARE = 0.5


class Passage(NamedTuple):
    """One step. Each mapping says what becomes of some leaves of the field."""

    #: The state at the end of the step, and what the noise alone adds to it.
    end: Mapping[Expr, Expr]
    kick: Mapping[Expr, Expr]
    #: The time, and any noise that the field reads, at the end of the step.
    time: Mapping[Expr, Expr]
    noise: Mapping[Expr, Expr]
    dt: Expr
    #: The state after any resets that follow `end`, if the model has some.
    reset: Mapping[Expr, Expr]


class _Motion(NamedTuple):
    """How far one step moves a level: by the field `before` or `after` it, and by the `noise`."""

    before: Expr
    after: Expr
    noise: Expr


class Saltation:
    """The switches of a `field`, which has gone through `with_plain_switches`, over a `passage`."""

    def __init__(self, field: Sequence[Expr], passage: Passage) -> None:
        self._field, self._passage = field, passage
        self._levels = levels_of(field, [*passage.end])
        self._nodes = graph.walk([*field, *self._levels.values()])

    def is_noisy(self) -> bool:
        """Return whether noise moves any level directly."""
        motions = self._motions(self._at_end(self._passage.end))
        return any(motion.noise is not ZERO for motion in motions.values())

    def impulses(self) -> list[Expr]:
        """Return nodes whose derivatives are what the jumps add to those of the next state."""
        after = self._at_end(self._passage.end)
        motions = self._motions(after)
        last = self._at_end(self._passage.reset) if self._passage.reset else after
        # The part of each node's change that is a jump goes through the graph as its impulse does.
        jumps: dict[Expr, Expr] = {}
        impulses: dict[Expr, Expr] = {}

        def visit(node: Expr) -> None:
            if all(impulses[arg] is ZERO for arg in node.args):
                jumps[node] = impulses[node] = ZERO
            else:
                carry = _secant_map(node, after, [impulses[arg] is not ZERO for arg in node.args])
                jumps[node] = carry([jumps[arg] for arg in node.args])
                impulses[node] = carry([impulses[arg] for arg in node.args])

        for node in self._nodes:
            if node not in self._levels:
                visit(node)
                continue
            level = self._levels[node]
            for part in graph.walk([level], impulses):
                visit(part)
            jump = _finite(throw(node, node, after[node]))
            if last is not after:
                # A reset may take the state over a surface, or keep it from crossing one.
                jump = make("where", throw(node, after[node], last[node]) == 0, jump, 0)
            slope = _finite(jump * _slowness(motions[node], jumps[level], after[level] - level))
            shift = self._passage.dt * after[level] + impulses[level]
            # A level that has no finite derivative must not spoil the steps that do not cross it.
            jumps[node], impulses[node] = jump, make("where", held(jump), held(slope) * shift, 0)
        return [impulses[node] for node in self._field]

    def stalls(self) -> list[Expr]:
        """Return the shares of the switches that Euler's step throws, and that then turn it back.

        The first two are of those that no noise moves, and the last two of the others. A scheme's
        own step would not do, since it may hover beside a surface without ever crossing it.
        """
        passage = self._passage
        pairs = zip(passage.end, self._field, strict=True)
        guess = {x: x + f * passage.dt + passage.kick[x] for x, f in pairs}
        after, counts = self._at_end(guess), [ZERO] * 4
        for switch, motion in self._motions(after).items():
            level = self._levels[switch]
            into, onward = motion.before + motion.noise, motion.after + motion.noise
            is_own = abs(into) > _OWN_SHARE * abs(after[level] - level)
            is_thrown = (abs(throw(switch, switch, after[switch])) > 0) & is_own
            is_turned = is_thrown & (into * onward <= 0)
            kinds = motion.noise == 0, motion.noise != 0
            found = [kind & event for kind in kinds for event in (is_thrown, is_turned)]
            counts = [total + _sum(each) for total, each in zip(counts, found, strict=True)]
        entries = sum(switch.length for switch in self._levels)
        return [count / entries for count in counts]

    def _at_end(self, end: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Return what each node is at the end of the step, if the state is then `end`."""
        given = {**end, **self._passage.time, **self._passage.noise}
        return dict(zip(self._nodes, graph.substitute(self._nodes, given), strict=True))

    def _motions(self, after: Mapping[Expr, Expr]) -> dict[Expr, _Motion]:
        passage, levels = self._passage, [*self._levels.values()]

        def along(field: Sequence[Expr]) -> list[Expr]:
            rates = differentiate(levels, dict(zip(passage.end, field, strict=True)))
            return [rate * passage.dt for rate in rates]

        first, second = along(self._field), along([after[node] for node in self._field])
        kicks = differentiate(levels, passage.kick)
        aged = graph.substitute(levels, passage.time)
        shaken = graph.substitute(levels, {**passage.time, **passage.noise})
        motions = {}
        for i, (switch, level) in enumerate(self._levels.items()):
            ageing = ZERO if aged[i] is level else aged[i] - level
            shaking = shaken[i] - aged[i] if graph.depends([level], passage.noise) else ZERO
            motions[switch] = _Motion(first[i] + ageing, second[i] + ageing, kicks[i] + shaking)
        return motions


def _slowness(motion: _Motion, jump: Expr, chord: Expr) -> Expr:
    """Return 1/(u dt) for a level that changes by `chord`, of which another switch makes `jump`."""
    before, after, noise = motion
    distance, braking = before + noise + jump, before - after
    if noise is not ZERO:
        # Noise crosses with a chance in proportion to the chord. With that as the mean of the two
        # speeds, the logarithm of their ratio is unbiased to second order, under any scheme.
        share = _finite(noise * noise / (noise * noise + before * before + after * after))
        distance = distance + share * (chord + braking / 2 - distance)
    slowness = 1 / make("where", distance * chord > 0, distance, chord)
    if noise is ZERO:
        return slowness
    # The ratio of the speeds is 1 − loss. A flow keeps orientation, so a negative one is mirrored.
    loss = braking * slowness
    return make("where", loss > 1, make("maximum", 2 - loss, 0) / braking, slowness)


def _secant_map(
    node: Expr, after: Mapping[Expr, Expr], can_jump: Sequence[bool]
) -> Callable[[Sequence[Expr]], Expr]:
    """Return the linear map that takes the changes of a node's arguments to its own."""
    if node.op == "linear":
        operands = len(node.value.sizes)
        return lambda changes: Expr(
            node.op, (*changes[:operands], *node.args[operands:]), node.value
        )
    if node.op in ("add", "subtract", "negative"):
        return lambda changes: make(node.op, *changes)
    slopes = {i: held(_finite(_slope(node, after, i))) for i in np.flatnonzero(can_jump).tolist()}
    return lambda changes: sum((slope * changes[i] for i, slope in slopes.items()), ZERO)


def _slope(node: Expr, after: Mapping[Expr, Expr], position: int) -> Expr:
    """Return the secant slope of `node` by the argument at `position`."""
    old, new = node.args, [after[arg] for arg in node.args]

    def mean(index: int) -> Expr:
        return as_number(old[index]) if old[index] is new[index] else (old[index] + new[index]) / 2

    if node.op == "multiply":
        return mean(1 - position)
    change = new[position] - old[position]
    if node.op == "where":
        if position:
            return mean(0) if position == 1 else 1 - mean(0)
        # A branch may have no value on the side on which it is not taken.
        gap = mean(1) - mean(2)
        return make("where", abs(gap) < math.inf, gap, (after[node] - node) * change)

    def moved(count: int) -> Expr:
        args = (*new[:count], *old[count:])
        return make(node.op, *args) if node.op in OPERATIONS else Expr(node.op, args, node.value)

    return (moved(position + 1) - moved(position)) / change


def _finite(value: Expr) -> Expr:
    return value if value.op == "constant" else make("where", abs(value) < math.inf, value, 0)


def _sum(entries: Expr) -> Expr:
    number = as_number(entries)
    return number if number.length == 1 else summed_into(number, np.zeros(number.length, int), 1)
