"""An SDE under any base, with its columns sorted by how their paths move the state."""

import contextlib
import functools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing import graph
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.compiler.tracing.whole.tracer import WholeTracer
from rds.errors import TraceError
from rds.noise.bernoulli import BernoulliShift
from rds.noise.wiener import WienerShift
from rds.systems.interpreter import PROBED_VALUE, Interpreter, probes
from rds.systems.model import MAX_UNROLLED_DIMENSION
from rds.systems.schemes import jumps
from rds.systems.schemes.equation import (
    Equation,
    columns_of,
    needs_values,
    row_squares,
    takes_values,
    value_arguments,
)
from rds.systems.schemes.jumps import flow_of
from rds.systems.schemes.plain_equation import PlainEquation
from rds.systems.schemes.whole_equation import WholeEquation
from rds.systems.transforms.boundaries import least_distances, with_values
from rds.systems.transforms.events.probing import generic_direction
from rds.theory.noise import Channel, Component, MetricDynamicalSystem, ProductShift
from rds.theory.space import Space

_SMALL_CHANGE = 0.01
#: The kinds of path that have no speed, and cross a level again and again.
_ROUGH = "brownian", "fractional", "stable"


def equation_of(
    tracer: Tracer, *, stratonovich: bool, z: Values = None, columns: Indices | None = None
) -> Equation:
    """Return the equation of a tracer's model. The other arguments are those of `Equation`."""
    options = {"stratonovich": stratonovich, "z": z, "columns": columns}
    if isinstance(tracer, Interpreter):
        return PlainEquation(tracer, _without_drift(tracer, **options), **options)
    return (WholeEquation if isinstance(tracer, WholeTracer) else Equation)(tracer, **options)


def _without_drift(tracer: Tracer, *, z: Values, **options: Values) -> Equation | None:
    """Return the equation with the model's diffusion alone, if that can be traced."""
    noise = types.SimpleNamespace(drift=lambda x: x, diffusion=tracer.symbolic.diffusion)  # type: ignore[attr-defined]
    other = (Tracer if tracer.dim <= MAX_UNROLLED_DIMENSION else WholeTracer)(noise, tracer.dim)
    try:
        return equation_of(other, z=None if z is None else other.inputs("z", len(z)), **options)
    except TraceError:
        return None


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
        noise: Mapping[Channel, Values],
        confined: Callable[[Values, Values], Values],
    ) -> Values:
        """Return `x` after this part of the `noise`. Each jump's end is `confined` to the walls."""

        def jump(y: Array, sizes: Values) -> Values:
            return confined(y, y + self.sde.diffusion(y, t) @ sizes)

        def field(y: Array) -> Values:
            return self.sde.diffusion(y, t) @ noise[Channel.INCREMENTS][self.columns]

        if self.turns:
            rounds = [noise[Channel.JUMPS][each] for each in self.places]
            return jumps.one_by_one(jump, x, rounds, self.turns)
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
    z: Values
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
            count = columns_of(sde := equation())
            return cls(WienerShift(count), sde, np.arange(count), [], tracer.inputs("z", 0))
        _check_continuous_time(base, tracer.name)
        paths = [component for component in base.noise_components() if component.is_path]
        z = tracer.inputs("z", Channel.VALUES.size(base.noise_components()))
        _check_arguments(tracer, base, len(z))
        if (count := columns_of(sde := equation(z=z))) != len(paths):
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
        is_coupled = (bool(kicks) and is_multiplicative) or _diffusion_reads(z, sde, tracer)
        brownian_part = equation(z=z, columns=brownian) if kicks else sde
        return cls(base, brownian_part, brownian, kicks, z, is_coupled)

    def for_step(self, tracer: Tracer, step: float) -> "Driven":
        """Return the equation with room for all the jumps of a `step` that must act one by one."""
        paths = [each for each in self.base.noise_components() if each.is_path]
        if not self.kicks or (first := self.kicks[0]).flows:
            return self
        if paths[first.columns[0]].kind != "jump" or first.sde.noise in ("none", "additive"):
            return self
        # In an Itô equation, the first kick has all the Poisson processes.
        rate = max(paths[column].rate for column in first.columns)
        room = jumps.room_for(rate, step)
        jumps.check_room(rate, room, step)
        places = [room * np.arange(len(first.columns)) + number for number in range(room)]
        turns = jumps.turns_of(_pattern(tracer, first.sde, self.z), room)
        kicks = [first._replace(turns=turns, places=places), *self.kicks[1:]]
        return attrs.evolve(self, kicks=kicks, rate=rate, room=room)

    def with_values(self, z: Array) -> "Driven":
        """Return the plain equations in which the base has the values `z`."""
        kicks = [kick._replace(sde=_with_values(kick.sde, z)) for kick in self.kicks]
        return attrs.evolve(self, sde=_with_values(self.sde, z), kicks=kicks, z=z)


def coefficients(
    tracer: Tracer, sde: Equation, z: Values, x: Array, t: float
) -> tuple[Array, Array]:
    """Return the drift and the diffusion at a probe, as numbers. `z` stands in for the values."""
    drift = at_probe(tracer, sde, z, "drift", x, t) if sde.convertible else x
    return drift, at_probe(tracer, sde, z, "diffusion", x, t)


def at_probe(tracer: Tracer, sde: Equation, z: Values, method: str, x: Array, t: float) -> Values:
    """Return the numbers of one `method` of an equation."""
    values = np.full(len(z), PROBED_VALUE)
    sde = sde.with_values(values) if isinstance(sde, PlainEquation) else sde
    function = getattr(sde, method)
    if isinstance(sde, PlainEquation) or not len(z):
        return tracer.at(function, x, t)
    fixed = [(z, tracer.array(values))]
    return tracer.at(lambda y, s: tracer.substitute(function(y, s), fixed), x, t)


def _pattern(tracer: Tracer, sde: Equation, z: Values) -> Values:
    """Return a sparse matrix that has an entry wherever the diffusion may have one."""
    from scipy import sparse

    matrix = sparse.coo_array
    if isinstance(sde, PlainEquation):
        found = [matrix((tracer.dim, columns_of(sde)))]
        for x, t in probes(tracer.dim):
            with contextlib.suppress(ArithmeticError, ValueError, LookupError):
                found.append(abs(matrix(at_probe(tracer, sde, z, "diffusion", x, t))))
        return sum(found)
    g: Values = sde.diffusion(tracer.x, tracer.t)
    if isinstance(g, SparseArray):
        return matrix((np.ones(len(g.rows)), (g.rows, g.columns)), g.shape)
    return matrix(np.array([[entry is not graph.ZERO for entry in row] for row in g]))


def rough_direction(tracer: Tracer, driven: Driven) -> Array:
    """Return a small change in the coordinates that rough noise drives."""
    paths = [each for each in driven.base.noise_components() if each.is_path]
    is_noisy = np.zeros(tracer.dim, dtype=bool)
    for sde, columns in [(driven.sde, driven.brownian), *(kick[:2] for kick in driven.kicks)]:
        is_rough = [paths[column].kind in _ROUGH for column in columns]
        for x, t in probes(tracer.dim) if any(is_rough) else ():
            with contextlib.suppress(ArithmeticError, ValueError, LookupError):
                g = coefficients(tracer, sde, driven.z, x, t)[1]
                is_noisy |= abs(g) @ np.array(is_rough, dtype=float) > 0
    return np.where(is_noisy, _SMALL_CHANGE * generic_direction(tracer.dim), 0.0)


def rough_kick(tracer: Tracer, driven: Driven, x: Array, t: float) -> Array:
    """Return what one generic increment of the noises without a speed adds to the state `x`."""
    paths = [each for each in driven.base.noise_components() if each.is_path]
    has_no_speed = [each.kind in _ROUGH for each in paths]
    increment, total = generic_direction(len(paths)) * has_no_speed, np.zeros(tracer.dim)
    for sde, columns in [(driven.sde, driven.brownian), *(kick[:2] for kick in driven.kicks)]:
        if increment[columns].any():
            total += coefficients(tracer, sde, driven.z, x, t)[1] @ increment[columns]
    return total


def _with_values(sde: Equation, z: Array) -> Equation:
    assert isinstance(sde, PlainEquation)
    return sde.with_values(z)


def _diffusion_reads(z: Values, sde: Equation, tracer: Tracer) -> bool:
    """Return whether the diffusion may depend on the values `z`."""
    if not len(z) or not columns_of(sde):
        return False
    if isinstance(tracer, Interpreter):
        return takes_values(tracer.model.diffusion)  # type: ignore[attr-defined]
    return graph.depends(tracer.nodes(sde.diffusion(tracer.x, tracer.t)), tracer.nodes(z))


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
    factors = base.factors if isinstance(base, ProductShift) else [base]
    if any(isinstance(factor, BernoulliShift) for factor in factors):
        raise ValueError(
            f"The base of {name} has a BernoulliShift, whose draws exist at whole times only, for "
            "a RandomMap. For a value in continuous time, use a MarkovShift or an OUShift."
        )


def _check_arguments(tracer: Tracer, base: MetricDynamicalSystem, values: int) -> None:
    takers = [name for name in ("drift", "diffusion") if takes_values(getattr(tracer.model, name))]
    for name in takers:
        if len(arguments := value_arguments(getattr(tracer.model, name))) > 1:
            raise ValueError(
                f"{tracer.name}.{name} takes {' and '.join(arguments)}, but all the values of a "
                f"base come in one argument. Write {name}(self, x, z), with z[0], z[1] and so on "
                "in the order of the factors. If an argument is the time, call it t."
            )
    if values and not takers:
        raise ValueError(
            f"The base of {tracer.name} has values, but neither method takes them. Write "
            "drift(self, x, z), where z has an entry for each."
        )
    needing = [name for name in takers if needs_values(getattr(tracer.model, name))]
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
    tracer: Tracer, driven: Driven, space: Space, levels: Array, direction: float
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
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            variances = []
            for distances in nearest, _RATIO * nearest:
                x = with_values(inside, axes, levels[axes] + distances)
                g = at_probe(tracer, driven.sde, driven.z, "diffusion", x, _TIME)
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
