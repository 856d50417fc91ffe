"""The switches of a graph, and whether it really jumps at any of them.

A switch is a node that is constant until its level passes some value, such as a comparison, a sign
or a floor. Many graphs with switches are continuous all the same, as np.where(x > 0, x, 0) is.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ONE, Expr, make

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
    new: dict[Expr, Expr] = {}
    for node in graph.walk(outputs):
        args = tuple(new[arg] for arg in node.args)
        if node.op in ("remainder", "fmod"):
            a, b = args
            new[node] = a - b * make("floor" if node.op == "remainder" else "trunc", a / b)
        elif node.op == "copysign":
            a, b = args
            new[node] = abs(a) * make("where", b < 0, -1, 1)
        elif node.op == "divide" and not any(arg.known for arg in args):
            (a, sign_of_a), (b, sign_of_b) = map(_without_sizes, args)
            new[node] = a / b * sign_of_a * sign_of_b
        else:
            new[node] = Expr(node.op, args, node.value) if args else node
    return [new[node] for node in outputs]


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
