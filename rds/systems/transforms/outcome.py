"""All that one step did, from which steps can be made that keep a record of it in named parts."""

import abc
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.kernels.backend import PlainStep, TracedStep
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.dense import RealArray
from rds.compiler.tracing.whole.tracer import WholeTracer
from rds.engine.cocycle import CompiledCocycle
from rds.engine.system import Backend, CompiledSystem
from rds.systems.interpreter import Interpreter
from rds.systems.transforms.bridge import Bridge, Draws
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space

#: The latest systems that were made of each, and how many. Threads share them without a lock,
#: since no dict is changed.
_made: weakref.WeakKeyDictionary[CompiledSystem, dict[Hashable, CompiledSystem]]
_made, _KEPT = weakref.WeakKeyDictionary(), 8


class StepOutcome(NamedTuple):
    """What one step did. Each field but the last is a vector, of stand-ins or of numbers.

    A field is empty if the model lacks what it is about. Those from `fired` to `chatters` have an
    entry for each guard of each event.
    """

    #: The next state.
    following: Values
    #: What the Brownian noise alone added to the state, g dW.
    kick: Values
    #: The next values of the noise that is carried along, as by a random ODE.
    carried: Values = ()
    #: The ends of the chord on which events are placed: the step, had no event fired.
    start: Values = ()
    end: Values = ()
    #: 1 if the guard fired, else 0.
    fired: Values = ()
    #: The share of the step at which it did.
    shares: Values = ()
    #: 1 if it fired late, since something other than the motion had put it beyond its level.
    late: Values = ()
    #: 1 if it fired so soon before its next firing that the step cannot tell the two apart.
    unresolved: Values = ()
    #: 1 if it chatters, which ends the run.
    chatters: Values = ()
    #: Not of events: the counts of `SwitchCounts`, if the drift jumps.
    stalls: Values = ()
    #: Not of events: the state after the kicks of paths that are not Brownian, which come first.
    landing: Values = ()
    #: For each guard, 1 if it can fire in the next step, and 0 if it has yet to rearm.
    armed: Values = ()
    #: A reset bends the chord. These are the start and the end of each later one, and for each
    #: guard the number of the chord on which it fired.
    later_chords: Values = ()
    chord_numbers: Values = ()
    #: How far off its chord each guard fired: the first trial kick's weights, then the second's.
    trial_weights: Values = ()
    #: The start of the chord that leads to `following` after all the resets, and for each guard
    #: the rank at which its reset changed the state, or −1.
    resumed: Values = ()
    resets: Values = ()
    #: For each coordinate, the wall that it met and the share at which it did, or `end` and −1.
    wall_place: Values = ()
    wall_shares: Values = ()
    #: 1 if it met a wall that steps meet far less often than true paths do, and else 0.
    wall_doubts: Values = ()
    #: 1 if the coordinate's Brownian bridge stays off its walls, and else 0.
    off_walls: Values = ()
    #: The Brownian noise, if there is any.
    bridge: Bridge | None = None

    def trials(self) -> tuple[Values, ...]:
        """Return the trial kicks. They carry no coordinate to a level beyond its wall."""
        trials = () if self.bridge is None else self.bridge.trials
        return tuple(trial * self.off_walls for trial in trials) if len(self.off_walls) else trials


#: The vectors that a step keeps beside the state, by name. They are parts of a run's state.
StepParts: TypeAlias = Mapping[str, Values]
#: ``rule(x, parts, outcome, t, dt)`` returns the next state and the next parts. It is written in
#: NumPy's style, and is given stand-ins or numbers. `t` is the time at the start of the step.
Rule: TypeAlias = Callable[
    [Values, StepParts, StepOutcome, Values, Values], tuple[Values, StepParts]
]


class KeptStep(abc.ABC):
    """A step with its whole `StepOutcome`, which a model's cocycle keeps. It pickles."""

    #: The kind of tracer whose stand-ins a `Rule` gets.
    tracer: type[Tracer]
    backend: Backend

    @abc.abstractmethod
    def with_rule(
        self, rule: Rule, sizes: Mapping[str, int]
    ) -> TracedStep[Channel] | PlainStep[Channel]:
        """Return the step that also has parts of these `sizes`, after all its other coordinates."""


class KeptGraph(KeptStep):
    """The graph of a traced `step`, and of its `outcome`."""

    def __init__(
        self, tracer: Tracer, backend: Backend, step: TracedStep[Channel], outcome: StepOutcome
    ) -> None:
        self.tracer, self.backend, self._periods = type(tracer), backend, step.periods
        *fields, bridge = outcome
        fields += (
            [(), (), ()] if bridge is None else [bridge.probe, bridge.form, bridge.draws.increments]
        )
        self._channels, self._sizes = [*step.noise], [len(field) for field in fields]
        groups = [step.state, step.x[len(step.state) :], [step.dt], *step.noise.values()]
        groups += [tracer.nodes(field) if len(field) else [] for field in fields]
        self._ends = np.cumsum([len(group) for group in groups]).tolist()
        # The graph is kept flat, since deep chains of nodes do not pickle.
        self._graph = graph.flatten([node for group in groups for node in group])

    def with_rule(self, rule: Rule, sizes: Mapping[str, int]) -> TracedStep[Channel]:
        nodes, tracer = graph.unflatten(self._graph), self.tracer(None, len(self._periods))
        state, carried, (dt,), *rest = (
            nodes[start:end] for start, end in zip([0, *self._ends], self._ends, strict=False)
        )
        noise = dict(zip(self._channels, rest, strict=False))
        x = tracer.x
        given = dict(zip(state, tracer.nodes(x), strict=True))
        fields = rest[len(noise) :]
        # One substitution for all the fields keeps what they have in common.
        moved = iter(graph.substitute([node for field in fields for node in field], given))
        own = [[next(moved) for _ in field] for field in fields]
        *vectors, probe, form, increments = map(self._stand_in, own, self._sizes)

        def kick_by(dW: Values) -> Values:
            return tracer.substitute(form, [(probe, dW)])

        bridge = Bridge(kick_by, Draws(increments, tracer.stand_in(dt)), probe)
        outcome = StepOutcome(*vectors)._replace(bridge=bridge if len(probe) else None)
        (time,) = noise[Channel.TIME]
        flat = tracer.inputs("part", sum(sizes.values())) if sizes else ()
        image, parts = rule(
            x, _named(flat, sizes), outcome, tracer.stand_in(time), tracer.stand_in(dt)
        )
        before = [*tracer.nodes(x), *carried, *tracer.nodes(flat)]
        after = [
            *tracer.nodes(tracer.array(image)),
            *own[StepOutcome._fields.index("carried")],
            *own[StepOutcome._fields.index("armed")],
        ]
        if sizes:
            after += tracer.nodes(np.concatenate([tracer.array(parts[name]) for name in sizes]))
        return TracedStep(before, [*map(graph.as_number, after)], self._periods, noise, dt, time)

    def _stand_in(self, nodes: Sequence[Expr], size: int) -> Values:
        if not size:
            return ()
        return RealArray.of(nodes[0], [size]) if self.tracer is WholeTracer else traced(nodes)


#: ``function(x, noise, dt, armed)`` takes a step on numbers. `x` ends with any carried noise.
StepFunction: TypeAlias = Callable[[Array, Mapping[Channel, Array], float, Array], StepOutcome]


@attrs.frozen(eq=False)
class KeptFunction(KeptStep):
    """A step on numbers, which carries the flags of so many `guards` after its noise."""

    function: StepFunction
    space: Space
    guards: int
    inputs: Mapping[Channel, int]
    backend: Backend
    tracer = Interpreter

    def with_rule(self, rule: Rule, sizes: Mapping[str, int]) -> PlainStep[Channel]:
        function = functools.partial(self._following, rule, sizes)
        return PlainStep(function, self.space.periods, self.inputs, self.space.bounds)

    def _following(
        self,
        rule: Rule,
        sizes: Mapping[str, int],
        whole: Array,
        noise: Mapping[Channel, Array],
        dt: float,
    ) -> Array:
        first_part = len(whole) - sum(sizes.values())
        first_flag = first_part - self.guards
        outcome = self.function(whole[:first_flag].copy(), noise, dt, whole[first_flag:first_part])
        x, parts = whole[: self.space.dim], _named(whole[first_part:], sizes)
        image, parts = rule(x, parts, outcome, noise[Channel.TIME][0], dt)
        vectors = [image, outcome.carried, outcome.armed, *(parts[name] for name in sizes)]
        return np.concatenate(vectors, dtype=np.float64)


def _named(flat: Values, sizes: Mapping[str, int]) -> StepParts:
    """Return the parts of these `sizes` that lie one after another in a vector."""
    pairs = zip(sizes.items(), itertools.accumulate(sizes.values()), strict=True)
    return {name: flat[end - size : end] for (name, size), end in pairs}


def as_it_is(
    x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
) -> tuple[Values, StepParts]:
    """The `Rule` that changes nothing about a step."""
    return outcome.following, parts


def with_parts(
    phi: CompiledCocycle, kept: KeptStep, sizes: Mapping[str, int], rule: Rule
) -> CompiledCocycle:
    """Return `phi`, whose step is `kept`, with parts of these `sizes` that a `rule` keeps.

    The parts start at 0. Unless the rule says otherwise, the states are those of `phi`.
    """
    old, step = phi.system, kept.with_rule(rule, sizes)
    system = attrs.evolve(
        old,
        kernel=kept.backend(step),
        channels=step.places(),
        readings=step.readings(),
        parts={**old.parts, **{name: np.zeros(size) for name, size in sizes.items()}},
        explain=old.explain
        and functools.partial(_explain_without, sum(sizes.values()), old.explain),
        # Its runs go on from those of `phi`, at times when a moving stop is elsewhere.
        stops=(),
    )
    return CompiledCocycle(system, phi.step or 1.0, phi.dt)


def recalled(phi: CompiledCocycle, key: Hashable) -> CompiledCocycle | None:
    """Return what has been `remembered` for `phi` at any step, now at the step of `phi`."""
    system = _made.get(phi.system, {}).get(key)
    return None if system is None else CompiledCocycle(system, phi.step or 1.0, phi.dt)


def remembered(phi: CompiledCocycle, key: Hashable, made: CompiledCocycle) -> CompiledCocycle:
    """Keep and return what was `made` of `phi`. Any `key` holds all else that went into it."""
    if key is not None:
        _made[phi.system] = dict([*_made.get(phi.system, {}).items(), (key, made.system)][-_KEPT:])
    return made


def _explain_without(
    last: int,
    explain: Callable[[Array, Mapping[Channel, Array], float], str | None],
    x: Array,
    noise: Mapping[Channel, Array],
    dt: float,
) -> str | None:
    return explain(x[:-last], noise, dt)


class MadeStep(NamedTuple):
    """A step for a back end, and the same as it is kept."""

    step: TracedStep[Channel] | PlainStep[Channel]
    kept: KeptStep

    @classmethod
    def traced(
        cls,
        tracer: Tracer,
        backend: Backend,
        space: Space,
        outcome: StepOutcome,
        noise: Mapping[Channel, Values],
        dt: Expr,
        carried: Values = (),
        armed: Values = (),
    ) -> "MadeStep":
        """Return the step that has an `outcome`, given the stand-ins for what it reads."""
        nodes = tracer.nodes
        leaves = {channel: nodes(inputs) for channel, inputs in noise.items()}
        pairs = (tracer.x, outcome.following), (carried, outcome.carried), (armed, outcome.armed)
        before = [node for old, _ in pairs if len(old) for node in nodes(old)]
        after = [node for old, new in pairs if len(old) for node in nodes(new)]
        step = TracedStep(before, after, space.periods, leaves, dt, *leaves[Channel.TIME])
        return cls(step, KeptGraph(tracer, backend, step, outcome))

    @classmethod
    def on_numbers(
        cls,
        function: StepFunction,
        backend: Backend,
        space: Space,
        sizes: Mapping[Channel, int],
        armed: Values = (),
    ) -> "MadeStep":
        """Return the step of a `function`, which reads so many numbers of each channel."""
        kept = KeptFunction(function, space, len(armed), sizes, backend)
        return cls(kept.with_rule(as_it_is, {}), kept)
