"""An SDE under any base, with its columns sorted by how their paths move the state.

By Itô's rule, each jump acts on the state that the one before it left. Adding up a step's jumps
would not do: two that each halve the state would then erase it. By Marcus's rule, a jump moves the
state along the flow of its vector field, for a unit of time.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds._support.introspection import is_required, signature
from rds.compiler.tracing.tracer import Tracer, names_after_state
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.operators import Sparse
from rds.errors import TraceError
from rds.noise.bernoulli import BernoulliShift
from rds.noise.wiener import WienerShift
from rds.systems.interpreter import Interpreter, probes, where_defined
from rds.systems.schemes.kicks import runge_kutta
from rds.systems.schemes.plain_terms import PlainTerms
from rds.systems.schemes.scheme import Equation, row_squares
from rds.systems.schemes.terms import traced_terms
from rds.systems.stand_ins import is_zero, rarely
from rds.systems.transforms.events.findings import generic_direction
from rds.systems.transforms.walls import least_distances, with_values
from rds.theory.noise import MetricDynamicalSystem, factors_of
from rds.theory.numerics.channels import Channel, Component
from rds.theory.space import Space

_SMALL_CHANGE = 0.01
#: The kinds of path that have no speed, and cross a level again and again.
_ROUGH = "brownian", "fractional", "stable"

#: A step has room for the jumps of one so many times as long, such as a result's error needs, but
#: for this chance.
_LONGER_STEP, _RARE = 10, 1e-9
#: A step is refused if a column has more jumps than there is room for with over this chance.
_TOO_LIKELY = 1e-7
#: There is room for at most so many jumps of a column, and for so many turns of all the columns.
_MOST_JUMPS, _MOST_TURNS = 256, 1024


def equation_of(
    tracer: Tracer, *, stratonovich: bool, z: Array | None = None, columns: Indices | None = None
) -> Equation:
    """Return the equation of a tracer's model. The other arguments are those of `TracedTerms`."""
    if isinstance(tracer, Interpreter):
        return Equation(PlainTerms.of(tracer, stratonovich=stratonovich, z=z, columns=columns))
    return Equation(traced_terms(tracer, stratonovich=stratonovich, z=z, columns=columns))


class Kick(NamedTuple):
    """Some `columns` of the diffusion, as those of an equation `sde`, and whether they `flow`.

    If they are jumps that act one by one, it has their `turns`, and the `places` of each round of
    them in the channel `JUMPS`.
    """

    sde: Equation
    columns: Indices
    flows: bool
    turns: Sequence[Indices] = ()
    places: Sequence[Indices] = ()

    def moved(
        self,
        x: Array,
        t: float,
        noise: Mapping[Channel, Array],
        confined: Callable[[Array, Array], Array],
    ) -> Values:
        """Return `x` after this part of the `noise`. Each jump's end is `confined` to the walls."""

        def jump(y: Array, sizes: Array) -> Array:
            return confined(y, y + self.sde.diffusion(y, t) @ sizes)

        def field(y: Array) -> Array:
            return self.sde.diffusion(y, t) @ noise[Channel.INCREMENTS][self.columns]

        if self.turns:
            rounds = [noise[Channel.JUMPS][each] for each in self.places]
            return one_by_one(jump, x, rounds, self.turns)
        return flow_of(field, x, self.sde) if self.flows else x + field(x)


@attrs.frozen(eq=False)
class Driven:
    """A model's equation together with its `base`.

    Attributes
    ----------
    sde
        The equation with its Brownian columns alone, which is what a scheme sees.
    brownian
        Where those lie among the paths.
    kicks
        The other columns.
    z
        The stand-in for the values, which are held fixed over a step.
    is_coupled
        Whether one noise can change the strength of another, or its own, within a step. The strong
        order is then at most ½.
    rate, room
        The highest rate of any jumps that act one by one, and how many of them fit in a step.
    """

    base: MetricDynamicalSystem
    sde: Equation
    brownian: Indices
    kicks: Sequence[Kick]
    z: Array
    is_coupled: bool = False
    rate: float = 0.0
    room: int = 0

    @classmethod
    def of(
        cls, tracer: Tracer, base: MetricDynamicalSystem | None, *, stratonovich: bool
    ) -> "Driven":
        """Trace a model. Without a `base` it has a Wiener process for each column."""
        equation = functools.partial(equation_of, tracer, stratonovich=stratonovich)
        if base is None:
            sde = equation()
            count = sde.terms.processes
            return cls(WienerShift(count), sde, np.arange(count), [], tracer.inputs("z", 0))
        _check_continuous_time(base, tracer.name)
        paths = [component for component in base.noise_components() if component.is_path]
        z = tracer.inputs("z", Channel.VALUES.size(base.noise_components()))
        _check_arguments(tracer, base, len(z))
        sde = equation(z=z)
        if (count := sde.terms.processes) != len(paths):
            raise ValueError(
                f"{tracer.name}.diffusion has {count} columns, but its base has {len(paths)} "
                f"paths: {base!r:.200}. Give it a column for each, in the order of the factors. A "
                "value, such as a Markov chain's, has no column, and is the argument z instead."
            )
        rules = np.array([_rule(path, stratonovich) for path in paths])
        brownian, kicks = np.flatnonzero(rules == "scheme"), []
        for rule in ("counted", "before", "flow", "additive"):
            if len(columns := np.flatnonzero(rules == rule)):
                part = equation(z=z, columns=columns)
                is_additive = part.noise in ("none", "additive")
                if rule == "additive" and not is_additive:
                    raise ValueError(
                        f"{tracer.name} multiplies fractional noise of H ≤ ½ by a function of the "
                        "state. No integral along the path is defined for that, without choices "
                        "that change the result. Make that column constant, or use H > ½."
                    )
                kicks.append(Kick(part, columns, flows=rule == "flow" and not is_additive))
        is_multiplicative = sde.noise not in ("none", "additive")
        is_coupled = (bool(kicks) and is_multiplicative) or sde.terms.diffusion_reads_values()
        brownian_part = equation(z=z, columns=brownian) if kicks else sde
        return cls(base, brownian_part, brownian, kicks, z, is_coupled)

    @property
    def paths(self) -> list[Component]:
        """The components of the base that drive the columns of the diffusion."""
        return [each for each in self.base.noise_components() if each.is_path]

    def for_step(self, step: float) -> "Driven":
        """Return the equation with room for all the jumps of a `step` that must act one by one."""
        paths = self.paths
        if not self.kicks or (first := self.kicks[0]).flows:
            return self
        if paths[first.columns[0]].kind != "jump" or first.sde.noise in ("none", "additive"):
            return self
        # In an Itô equation, the first kick has all the Poisson processes.
        rate = max(paths[column].rate for column in first.columns)
        room = room_for(rate, step)
        check_room(rate, room, step)
        places = [room * np.arange(len(first.columns)) + number for number in range(room)]
        turns = turns_of(first.sde.terms.pattern(), room)
        kicks = [first._replace(turns=turns, places=places), *self.kicks[1:]]
        return attrs.evolve(self, kicks=kicks, rate=rate, room=room)

    def with_values(self, z: Array) -> "Driven":
        """Return the plain equations in which the base has the values `z`."""

        def at_z(sde: Equation) -> Equation:
            return attrs.evolve(sde, terms=sde.terms.with_values(z))

        kicks = [kick._replace(sde=at_z(kick.sde)) for kick in self.kicks]
        return attrs.evolve(self, sde=at_z(self.sde), kicks=kicks, z=z)


def rough_direction(driven: Driven, dim: int) -> Array:
    """Return a small change in the coordinates that rough noise drives."""
    paths = driven.paths
    is_noisy = np.zeros(dim, dtype=bool)
    for sde, columns in [(driven.sde, driven.brownian), *(kick[:2] for kick in driven.kicks)]:
        is_rough = [paths[column].kind in _ROUGH for column in columns]
        for x, t in probes(dim) if any(is_rough) else ():
            with where_defined():
                g = sde.terms.diffusion_at_probe(x, t)
                is_noisy |= abs(g) @ np.array(is_rough, dtype=float) > 0
    return np.where(is_noisy, _SMALL_CHANGE * generic_direction(dim), 0.0)


def rough_kick(driven: Driven, x: Array, t: float) -> Array:
    """Return what one generic increment of the noises without a speed adds to the state `x`."""
    paths = driven.paths
    has_no_speed = [each.kind in _ROUGH for each in paths]
    increment, total = generic_direction(len(paths)) * has_no_speed, np.zeros(len(x))
    for sde, columns in [(driven.sde, driven.brownian), *(kick[:2] for kick in driven.kicks)]:
        if increment[columns].any():
            total += sde.terms.diffusion_at_probe(x, t) @ increment[columns]
    return total


def _rule(path: Component, stratonovich: bool) -> str:
    """Return what moves the state along a path.

    That is the scheme, a flow, or the state before: before the step, or before each jump if those
    can be counted.
    """
    if path.kind == "brownian":
        return "scheme"
    if path.kind == "fractional":
        # Young's integral obeys the chain rule, whichever calculus the rest is in.
        return "flow" if path.hurst > 0.5 else "additive"
    if stratonovich:
        return "flow"
    return "counted" if path.kind == "jump" else "before"


def _check_continuous_time(base: MetricDynamicalSystem, name: str) -> None:
    if any(isinstance(factor, BernoulliShift) for factor in factors_of(base)):
        raise ValueError(
            f"The base of {name} has a BernoulliShift, whose draws exist at whole times only, for "
            "a RandomMap. For a value in continuous time, use a MarkovShift or an OUShift."
        )


def _check_arguments(tracer: Tracer, base: MetricDynamicalSystem, values: int) -> None:
    methods = {name: getattr(tracer.model, name) for name in ("drift", "diffusion")}
    takers = [name for name, method in methods.items() if "z" in names_after_state(method)]
    if values and not takers:
        raise ValueError(
            f"The base of {tracer.name} has values, but neither method takes them. Write "
            "drift(self, x, z), where z has an entry for each."
        )
    needing = [name for name in takers if is_required(signature(methods[name]).parameters["z"])]
    if needing and not values:
        raise ValueError(
            f"{tracer.name}.{needing[0]} takes values z, but its base {base!r:.200} has only "
            "paths, which drive the columns of `diffusion`. If the argument is the time, call it t."
        )


# How fast an equation's Brownian noise vanishes at its walls.

#: The noise is compared at two distances from a wall, one so many times the other.
_RATIO = 16.0
#: The coordinates go to their walls in so many groups. It is a prime, so that in a field two of
#: one group are seldom neighbours.
_GROUPS = 61
#: A time that is no round number, where a forcing might be 0.
_TIME = 0.7


def vanishing_powers(
    driven: Driven, space: Space, levels: Array, direction: float
) -> tuple[Array, Array]:
    """Return for each coordinate the power of the distance that its noise is near its wall.

    The walls are at `levels`, and the inside is in one `direction`. The power is 0 if the noise
    does not vanish there, or cannot be seen to. The second is for all at their walls together.
    """
    alone, walled = np.zeros(space.dim), np.flatnonzero(np.isfinite(levels))
    if driven.sde.noise in ("none", "additive"):
        return alone, alone
    inside = _inside(space)

    def at(axes: Indices) -> Array:
        found, nearest = np.zeros(space.dim), direction * least_distances(levels[axes])
        with where_defined():
            variances = []
            for distances in nearest, _RATIO * nearest:
                x = with_values(inside, axes, levels[axes] + distances)
                g = driven.sde.terms.diffusion_at_probe(x, _TIME)
                variances.append(row_squares(g)[axes])
            found[axes] = np.log(variances[1] / variances[0]) / (2 * np.log(_RATIO))
        return np.where(np.isnan(found), 0, found)

    together = at(walled)
    if driven.sde.noise == "diagonal" or len(walled) == 1:
        return together, together
    return sum(
        (at(walled[group::_GROUPS]) for group in range(min(_GROUPS, len(walled)))), alone
    ), together


def _inside(space: Space) -> Array:
    """Return a state well inside the walls, whose shares of several intervals sum to under 1."""
    walls, shares = space.walls, 0.3 + 0.5 * np.cos(np.arange(space.dim)) ** 2
    assert walls is not None
    has_low, has_high = np.isfinite(walls.low), np.isfinite(walls.high)
    low, high = np.where(has_low, walls.low, 0), np.where(has_high, walls.high, 0)
    between = low + (high - low) * shares / space.dim
    above, below = low + shares * np.maximum(abs(low), 1), high - shares * np.maximum(abs(high), 1)
    return np.asarray(np.select([has_low & has_high, has_high], [between, below], above))


def room_for(rate: float, step: float) -> int:
    """Return how many jumps of one column a step takes one by one."""
    counts = np.arange(1, _MOST_JUMPS + 1)
    longer = min(_LONGER_STEP * rate * step, max(2 * rate * step, 1))
    return min(int(np.count_nonzero(_excess(counts, longer) > _RARE)) + 1, _MOST_JUMPS)


def check_room(rate: float, room: int, step: float) -> None:
    """Refuse a `step` that often has more jumps than the `room` for them."""
    if _excess(room, rate * step) <= _TOO_LIKELY:
        return
    remedy = "Call the model's discretize with this step"
    if _excess(_MOST_JUMPS, rate * step) > _TOO_LIKELY:
        remedy = f"Use a step of at most {_MOST_JUMPS / 2 / rate:.2g}"
    raise ValueError(
        f"A step of {step:g} has {rate * step:.3g} jumps on average. Their effect depends on the "
        f"state, so they act one by one, and there is room for {room}. {remedy}."
    )


def _excess(count: int | Indices, mean: float) -> Array:
    """Return the chance that a Poisson number exceeds `count`."""
    from scipy import special

    return np.asarray(special.pdtrc(count, mean))


def turns_of(pattern: Sparse, room: int) -> list[Indices]:
    """Return groups of the columns that can jump together, since they move different coordinates.

    `pattern` is a sparse matrix with the entries of the diffusion that may not be 0.
    """
    columns, turns = pattern.tocsc(), np.zeros(pattern.shape[1], dtype=np.int64)
    if np.bincount(columns.indices, minlength=1).max() > 1:
        next_free = np.zeros(pattern.shape[0], dtype=np.int64)
        for column, rows in enumerate(np.split(columns.indices, columns.indptr[1:-1])):
            turns[column] = next_free[rows].max(initial=0)
            next_free[rows] = turns[column] + 1
    if (count := int(turns.max()) + 1) * room > _MOST_TURNS:
        raise ValueError(
            f"Some coordinate is moved by {count:,} columns of jumps whose effect depends on the "
            f"state, and that is too many to take in turns; {math.floor(_MOST_TURNS / room)} would "
            "do. Merge them into one PoissonShift of their total rate, or let the jumps add to a "
            "further coordinate, such as a conductance, that acts through the drift."
        )
    return [np.flatnonzero(turns == turn) for turn in range(count)]


def one_by_one(
    jump: Callable[[Array, Array], Array],
    x: Array,
    rounds: Sequence[Array],
    turns: Sequence[Indices],
) -> Values:
    """Return `x` after some `rounds`, of which the k-th has the size of each column's k-th jump.

    ``jump(y, sizes)`` returns the state after one jump of each column.
    """

    def after(y: Array, rounds: Sequence[Array]) -> Array:
        for sizes in rounds:
            for turn in turns if holds_traced(sizes) or sizes.any() else ():
                y = jump(y, sizes if len(turns) == 1 else _only(sizes, turn))
        return y

    first, later = after(x, rounds[:1]), rounds[1:]
    # A jump may have the size 0, so any later round may be the first that does something.
    return rarely(np.any(sum(map(abs, later)) > 0), after(first, later), first) if later else first


def _only(row: Array, columns: Indices) -> Array:
    chosen = np.zeros_like(row)
    chosen[columns] = row[columns]
    return chosen


#: The field may change by about this share within one stage, which is then right to about 10⁻⁷.
_LONGEST_STAGE = 0.1


def flow_of(field: Callable[[Array], Array], x: Array, sde: Equation) -> Array:
    """Return y(1) for y′ = field(y) and y(0) = x, by Runge–Kutta stages that suit the jump's size.

    It is NaN if a jump needs more stages than there are.
    """
    # A field may be constant along itself, as a force that depends on the position is.
    if holds_traced(x) and is_zero(sde.derivative(field, x, field(x))):
        return x + field(x)
    if not sde.terms.can_iterate:
        raise TraceError(
            "In a large model, noise other than Wiener's must be additive, unless it consists of "
            "jumps in an ItoSDE. Write what one jump does to the state as a column of an ItoSDE."
        )

    def longest_stage(y: Array) -> Values:
        slopes = [sde.derivative(field, y, axis) for axis in np.eye(len(y))]
        speed = np.sum(abs(field(y))) / (1 + np.sum(abs(y)))
        return _LONGEST_STAGE / np.maximum(
            sum(np.sum(abs(each)) for each in slopes) + speed, _LONGEST_STAGE
        )

    def update(unknowns: Array) -> tuple[Sequence[object], object]:
        y, left = unknowns[:-1], unknowns[-1]
        length = longest_stage(y)
        return [*(y + runge_kutta(field, y, length)), left - length], ~(left > length)

    found = sde.terms.iterate(update, [*x, 1], is_differentiated=True)
    y, left = found[:-1], found[-1]
    return y + runge_kutta(field, y, left + np.where(left > longest_stage(y), math.nan, 0))
