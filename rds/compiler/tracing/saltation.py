"""The switches of a field, and what their jumps add to the derivative of one step.

A switch is a node that is constant until its level passes some value, such as a comparison, a sign
or a floor. Many graphs with switches are continuous all the same, as np.where(x > 0, x, 0) is.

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

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate, finite
from rds.compiler.tracing.graph import ONE, ZERO, Expr, as_number, held, make
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.whole.operators import summed_into

_COMPARISONS = "less", "less_equal"
#: The angle arctan2(a, b) is no constant, but it too jumps only as its first argument passes 0.
_OF_FIRST_ARGUMENT = "sign", "floor", "ceil", "rint", "trunc", "search", "arctan2"
#: Jumps are sought on chords between random states of these sizes: so many, or so few if a graph
#: of whole arrays must take them one by one.
_SIZES, _CHORDS, _WHOLE_CHORDS = (1.0, 30.0, 0.03, 1000.0), 256, 16
#: The values of a Markov chain are tried up to this, and times up to this.
_CATEGORIES, _LATEST = 3, 10.0
#: A chord is halved so many times, twice over. A jump then keeps its size within this factor.
_HALVINGS, _KEPT = 14, 2.0
#: A smaller share of the values at a chord's ends is the seam of a series, and no jump.
_SEAM = 1e-4
#: The |x| of a quotient is looked for within so many products.
_DEEPEST_FACTOR = 4


def may_have_switches(outputs: Sequence[Expr], state: Sequence[Expr]) -> bool:
    """Return False if it is clear at a glance that the `state` throws no switch of `outputs`."""
    roots = [node for node in graph.walk(outputs) if node.op == "sqrt"]
    return graph.depends([*graph.nonsmooth(outputs), *roots], state)


def with_plain_switches(outputs: Sequence[Expr]) -> list[Expr]:
    """Return `outputs` with the switches in remainders, copied signs and x/|x| written out."""

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        if node.op in ("remainder", "fmod"):
            a, b = args
            return a - b * make("floor" if node.op == "remainder" else "trunc", a / b)
        if node.op == "copysign":
            a, b = args
            return abs(a) * make("where", b < 0, -1, 1)
        if node.op == "divide" and not any(arg.known for arg in args):
            (a, sign_of_a), (b, sign_of_b) = map(_without_sizes, args)
            return a / b * sign_of_a * sign_of_b
        return node.with_args(args)

    return graph.rewrite(outputs, rule)


def _without_sizes(product: Expr, depth: int = _DEEPEST_FACTOR) -> tuple[Expr, Expr]:
    """Return `product` with x in place of each factor |x|, and the sign that this takes out."""
    if product.op == "absolute":
        return product.args[0], make("sign", product.args[0])
    if product.op == "sqrt" and (square := product.args[0]).op == "multiply":
        if square.args[0] is square.args[1]:
            return square.args[0], make("sign", square.args[0])
    elif product.op in ("multiply", "negative") and depth:
        factors, signs = zip(*(_without_sizes(arg, depth - 1) for arg in product.args), strict=True)
        return make(product.op, *factors), math.prod(signs, start=ONE)
    return product, ONE


def levels_of(outputs: Sequence[Expr], state: Sequence[Expr]) -> dict[Expr, Expr]:
    """Return each switch behind `outputs` that the `state` can throw, with its level."""
    moving, levels = set(state), {}
    for node in graph.walk(outputs):
        if not moving.isdisjoint(node.args):
            moving.add(node)
            if node.op in _COMPARISONS:
                levels[node] = node.args[0] - node.args[1]
            elif node.op in _OF_FIRST_ARGUMENT:
                levels[node] = node.args[0]
    return levels


def throw(switch: Expr, before: Expr, after: Expr) -> Expr:
    """Return by how much a `switch` has jumped between two of its values."""
    change = after - before
    if switch.op == "arctan2":
        return math.tau * make("rint", change / math.tau)
    return change


def really_jumps(outputs: Sequence[Expr], state: Sequence[Expr], time: Expr) -> bool:
    """Return whether a search finds states at which `outputs` are discontinuous.

    It halves chords until their ends lie just either side of a switch. Finding none proves nothing.
    """
    outputs = [graph.as_number(node) for node in with_plain_switches(outputs)]
    if not (switches := [*levels_of(outputs, state)]):
        return False
    nodes = graph.walk([*outputs, *state])
    others = [node for node in nodes if node.op == "input" and node not in set(state)]
    is_whole = any(node.length > 1 or node.op == "linear" for node in nodes)
    generator = np.random.default_rng(0)
    batches = np.arange(_WHOLE_CHORDS)[:, None] if is_whole else np.arange(_CHORDS)[None]
    with np.errstate(all="ignore"):
        return any(
            _Chords(state, others, time, numbers, generator).meet_a_jump(outputs, switches)
            for numbers in batches
        )


class _Chords:
    """Random chords, along which the `others` are fixed. Their `numbers` say of what kind.

    An array of values has an entry for each chord, or if there is only one, for each of a node's.
    """

    def __init__(
        self,
        state: Sequence[Expr],
        others: Sequence[Expr],
        time: Expr,
        numbers: Array,
        generator: np.random.Generator,
    ) -> None:
        self._count, self._generator = len(numbers), generator
        rounds, kinds = np.divmod(numbers, len(_SIZES))
        sizes = np.take(_SIZES, kinds)

        def draw(leaf: Expr) -> Array:
            values = sizes * generator.normal(size=leaf.length * self._count)
            # Many models are defined for positive states only.
            return np.asarray(np.where(rounds % 2, np.abs(values), values))

        def draw_fixed(leaf: Expr) -> Array:
            if leaf is time:
                return generator.uniform(0, _LATEST, self._count)
            categories = generator.integers(_CATEGORIES, size=leaf.length * self._count)
            return np.where(rounds // 2 % 2, draw(leaf), categories)

        self._ends = {leaf: (draw(leaf), draw(leaf)) for leaf in state}
        self._fixed: Mapping[Expr, Array] = {leaf: draw_fixed(leaf) for leaf in others}

    def meet_a_jump(self, outputs: Sequence[Expr], switches: Sequence[Expr]) -> bool:
        """Return whether `outputs` jump at a switch that is picked at random for each chord."""
        low, high = np.zeros(self._count), np.ones(self._count)
        sizes = np.fmax(*(np.abs(self._values(outputs, end)) for end in (low, high)))
        is_angle = np.concatenate([np.full(n.length, n.op == "arctan2") for n in switches])
        least_throw = np.where(is_angle, math.pi, 0)[:, None]
        first = self._values(switches, low)
        is_thrown = np.abs(self._values(switches, high) - first) > least_throw
        if not is_thrown.any():
            return False
        picked = np.argmax(is_thrown * self._generator.random(first.shape), axis=0)
        gaps = []
        for _ in range(2):
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                thrown = np.abs(self._values(switches, middle) - first) > least_throw
                is_past = thrown[picked, np.arange(self._count)]
                low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
            gaps.append(np.abs(self._values(outputs, high) - self._values(outputs, low)))
        wide, narrow = gaps
        is_kept = (narrow > wide / _KEPT) & (narrow < wide * _KEPT)
        return bool((is_kept & (narrow > _SEAM * sizes)).any())

    def _values(self, nodes: Sequence[Expr], shares: Array) -> Array:
        """Return a row for each entry of `nodes`, at `shares` of the way along the chords."""
        states = {leaf: a + shares * (b - a) for leaf, (a, b) in self._ends.items()}
        found = graph.evaluate(nodes, {**self._fixed, **states})
        rows = [
            np.broadcast_to(values, node.length * self._count).reshape(node.length, self._count)
            for node, values in zip(nodes, found, strict=True)
        ]
        return np.concatenate(rows, dtype=np.float64)


#: A switch is thrown by its level's own motion if that makes at least this share of the change.
_OWN_SHARE = 0.5


class StepEnds(NamedTuple):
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


class _LevelChange(NamedTuple):
    """How far one step moves a level: by the field `before` or `after` it, and by the `noise`."""

    before: Expr
    after: Expr
    noise: Expr


class Saltation:
    """The switches of a `field`, which has gone through `with_plain_switches`, over a `ends`."""

    def __init__(self, field: Sequence[Expr], ends: StepEnds) -> None:
        self._field, self._ends = field, ends
        self._levels = levels_of(field, [*ends.end])
        self._nodes = graph.walk([*field, *self._levels.values()])

    def is_noisy(self) -> bool:
        """Return whether noise moves any level directly."""
        motions = self._motions(self._at_end(self._ends.end))
        return any(motion.noise is not ZERO for motion in motions.values())

    def impulses(self) -> list[Expr]:
        """Return nodes whose derivatives are what the jumps add to those of the next state."""
        after = self._at_end(self._ends.end)
        motions = self._motions(after)
        last = self._at_end(self._ends.reset) if self._ends.reset else after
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
            jump = finite(throw(node, node, after[node]))
            if last is not after:
                # A reset may take the state over a surface, or keep it from crossing one.
                jump = make("where", throw(node, after[node], last[node]) == 0, jump, 0)
            slope = finite(jump * _slowness(motions[node], jumps[level], after[level] - level))
            shift = self._ends.dt * after[level] + impulses[level]
            # A level that has no finite derivative must not spoil the steps that do not cross it.
            jumps[node], impulses[node] = jump, make("where", held(jump), held(slope) * shift, 0)
        return [impulses[node] for node in self._field]

    def stalls(self) -> list[Expr]:
        """Return the shares of the switches that Euler's step throws, and that then turn it back.

        The first two are of those that no noise moves, and the last two of the others. A scheme's
        own step would not do, since it may hover beside a surface without ever crossing it.
        """
        ends = self._ends
        pairs = zip(ends.end, self._field, strict=True)
        guess = {x: x + f * ends.dt + ends.kick[x] for x, f in pairs}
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
        given = {**end, **self._ends.time, **self._ends.noise}
        return dict(zip(self._nodes, graph.substitute(self._nodes, given), strict=True))

    def _motions(self, after: Mapping[Expr, Expr]) -> dict[Expr, _LevelChange]:
        ends, levels = self._ends, [*self._levels.values()]

        def along(field: Sequence[Expr]) -> list[Expr]:
            rates = differentiate(levels, dict(zip(ends.end, field, strict=True)))
            return [rate * ends.dt for rate in rates]

        first, second = along(self._field), along([after[node] for node in self._field])
        kicks = differentiate(levels, ends.kick)
        aged = graph.substitute(levels, ends.time)
        shaken = graph.substitute(levels, {**ends.time, **ends.noise})
        motions = {}
        for i, (switch, level) in enumerate(self._levels.items()):
            ageing = ZERO if aged[i] is level else aged[i] - level
            shaking = shaken[i] - aged[i] if graph.depends([level], ends.noise) else ZERO
            motions[switch] = _LevelChange(
                first[i] + ageing, second[i] + ageing, kicks[i] + shaking
            )
        return motions


def _slowness(motion: _LevelChange, jump: Expr, chord: Expr) -> Expr:
    """Return 1/(u dt) for a level that changes by `chord`, of which another switch makes `jump`."""
    before, after, noise = motion
    distance, braking = before + noise + jump, before - after
    if noise is not ZERO:
        # Noise crosses with a chance in proportion to the chord. With that as the mean of the two
        # speeds, the logarithm of their ratio is unbiased to second order, under any scheme.
        share = finite(noise * noise / (noise * noise + before * before + after * after))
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
    slopes = {i: held(finite(_slope(node, after, i))) for i in np.flatnonzero(can_jump).tolist()}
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


def _sum(entries: Expr) -> Expr:
    number = as_number(entries)
    return number if number.length == 1 else summed_into(number, np.zeros(number.length, int), 1)
