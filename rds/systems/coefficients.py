"""The coefficients of an SDE, as graphs that NumPy evaluates for many states."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import Record
from rds._support.threads import cached_property
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import jacobian
from rds.compiler.tracing.comparison import CrossCheck, collecting
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.memory import KeepsStateError
from rds.compiler.tracing.tracer import Tracer
from rds.errors import NoGridError, TraceError
from rds.noise.markov import MarkovShift
from rds.noise.wiener import WienerShift
from rds.systems.model import TracedModel, base_of, describe_model, tracer_of
from rds.systems.schemes.driven import Driven
from rds.systems.transforms.events.functions import EventFunctions
from rds.systems.transforms.state_functions import levels_of, on_states, profile_of
from rds.theory.coefficients import Coefficients, Guard
from rds.theory.noise import MetricDynamicalSystem, factors_of

#: The most coordinates, and the most regimes of all the Markov chains together.
_MOST_COORDINATES, _MOST_REGIMES = 3, 32


def regimes_of(base: MetricDynamicalSystem | None) -> tuple[Array, list[tuple[int, ...]]]:
    """Return the generator of the Markov chains of a `base`, and their states in each regime."""
    factors = () if base is None else factors_of(base)
    if others := [each for each in factors if not isinstance(each, WienerShift | MarkovShift)]:
        raise NoGridError(f"{others[0]!r:.80} is neither Wiener noise nor a Markov chain")
    chains = [np.array(each.generator) for each in factors if isinstance(each, MarkovShift)]
    if (count := np.prod([*map(len, chains)], dtype=float)) > _MOST_REGIMES:
        raise NoGridError(f"its Markov chains have {count:,.0f} states, not up to {_MOST_REGIMES}")
    joint = np.zeros((1, 1))
    for chain in chains:
        joint = np.kron(joint, np.eye(len(chain))) + np.kron(np.eye(len(joint)), chain)
    return joint, [*itertools.product(*(range(len(chain)) for chain in chains))]


def in_each_regime(
    tracer: Tracer, values: object, z: Array, regimes: Sequence[Sequence[int]]
) -> list[Expr]:
    """Return the nodes of some traced `values`, with `z` at one of the `regimes` after another."""
    if graph.depends(nodes := tracer.nodes(values), tracer.nodes(tracer.t)):
        raise NoGridError("its equations depend on the time")
    given = (dict(zip(z, regime, strict=True)) for regime in regimes)
    return [node for each in given for node in graph.substitute(nodes, each)]


@contextlib.contextmanager
def traced_for_a_grid() -> Iterator[None]:
    """Refuse the grid for a model that cannot be traced inside, which may yet be simulated."""
    try:
        yield
    except KeepsStateError:
        raise
    except TraceError as error:
        raise NoGridError(f"its equations cannot be traced: {error}".rstrip(".")) from error


class TracedCoefficients(Coefficients):
    """Those of a `model`. Each graph is kept for one regime after another."""

    def __init__(self, model: TracedModel, *, stratonovich: bool) -> None:
        self.space, base = model.space, base_of(model)
        if self.space.dim > _MOST_COORDINATES:
            raise NoGridError(f"it has {self.space.dim:,} coordinates, and a grid takes one or two")
        self.switching, self._regimes = regimes_of(base)
        self._check, self._record = CrossCheck(self.space.dim), describe_model(model, {}).record
        with collecting(self._check), traced_for_a_grid():
            self._tracer = tracer = tracer_of(model, self.space)
            driven = Driven.of(tracer, base, stratonovich=stratonovich)
            events = EventFunctions.of(tracer, driven.z)
        self._x, self._z, self._columns = [*tracer.x], driven.z, len(driven.brownian)
        self._f = self._in_each_regime(driven.sde.drift(tracer.x, tracer.t))
        self._g = self._in_each_regime(driven.sde.diffusion(tracer.x, tracer.t))
        self.profile, self.is_stratonovich = profile_of([*self._f, *self._g], self._x), stratonovich
        self.guards = [*self._guards(tracer, events)]

    def _in_each_regime(self, values: object) -> list[Expr]:
        return in_each_regime(self._tracer, values, self._z, self._regimes)

    def _guards(self, tracer: Tracer, events: EventFunctions) -> Iterator[Guard]:
        for event in events.each:
            gaps = tracer.nodes(event.guard(tracer.x, tracer.t, self._z))
            if event.changes and (event.rearm or graph.depends(gaps, [*self._z, tracer.t])):
                raise NoGridError(f"the guard of {event.name!r} needs more than the state")
            for number, (gap, fired) in enumerate(zip(gaps, np.eye(len(gaps)), strict=True)):
                reset = None
                if event.changes:
                    image = event.reset(tracer.x, tracer.t, self._z, tracer.array(fired))
                    reset = functools.partial(self._on, self._in_each_regime(image), (-1,))
                for level in levels_of([gap], self._x):
                    yield Guard(event.name, number, level, reset)

    @cached_property
    def _slopes(self) -> tuple[list[Expr], list[Expr]]:
        f, g = ([*itertools.chain(*jacobian(each, self._x))] for each in (self._f, self._g))
        return f, g

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return not self.profile.kinks and not graph.depends(itertools.chain(*self._slopes), self._x)

    def _on(self, nodes: Sequence[Expr], shape: tuple[int, ...], x: Array) -> Array:
        values = on_states(nodes, self._x, x).reshape(*x.shape[:-1], len(self._regimes), *shape)
        return np.moveaxis(values, x.ndim - 1, 0)

    def at(self, x: Array) -> tuple[Array, Array]:
        dim = self.space.dim
        return self._on(self._f, (dim,), x), self._on(self._g, (dim, self._columns), x)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        dim, (f, g) = self.space.dim, self._slopes
        return self._on(f, (dim, dim), x), self._on(g, (dim, self._columns, dim), x)

    def confirm(self, x: Array) -> None:
        self._check.visit(x, 0.0)

    def describe(self) -> Record:
        return dict(self._record)
