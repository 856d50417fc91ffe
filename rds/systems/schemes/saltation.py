"""Give the derivative of a step what the jumps of its drift add, and leave its states alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr, make
from rds.compiler.tracing.saltation import (
    Saltation,
    StepEnds,
    levels_of,
    may_have_switches,
    really_jumps,
    with_plain_switches,
)
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.operators import data
from rds.noise.markov import MarkovShift
from rds.systems.schemes.driven import Driven
from rds.systems.stand_ins import with_nodes
from rds.systems.transforms.outcome import StepOutcome
from rds.theory.noise import MetricDynamicalSystem, factors_of
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space
from rds.theory.traits import NO_JUMPS, DriftJumps

#: The order of the bias in growth rates, if noise drives the crossings and if not.
_NOISY_ORDER, _ORDER = 0.5, 1.0
#: The jumps are left out of a step that they would make longer than so many nodes.
_MOST_NODES = graph.MAX_OPERATIONS // 2

_IN_THE_DIFFUSION = "The diffusion jumps, and no derivative is defined there."
_MOVED_BY_VALUES = (
    "The place of the jump moves with a value z, which a step holds fixed. A RandomODE, or a "
    "coordinate in the place of z, would be differentiated through the jump."
)
_OTHER_COORDINATES = (
    "This scheme works in coordinates of its own. One such as 'heun' would be differentiated "
    "through the jump."
)
_TOO_LONG = (
    "The model is too long to be differentiated through its jumps number by number. Written with "
    "whole arrays, for backend='numba', it would be."
)


_FOUR_STAGES = (
    "Where noise drives orbits through a jump, the bias of a scheme of high order falls too "
    "unevenly to be measured. Use scheme='heun', which is as accurate there."
)


class CrossedStep(NamedTuple):
    """A step's `outcome`, and what its derivative makes of `jumps`."""

    outcome: StepOutcome
    jumps: DriftJumps


def across_drift(
    tracer: Tracer,
    driven: Driven,
    space: Space,
    outcome: StepOutcome,
    increments: Values,
    dt: Expr,
    *,
    is_own_space: bool,
    has_high_order: bool,
) -> CrossedStep:
    """Return the `outcome` of a step of an SDE, differentiated through the jumps of its drift."""
    sde, x, t = driven.sde, tracer.x, tracer.t
    state, (time,) = tracer.nodes(x), tracer.nodes(t)
    if not may_have_switches(tracer.nodes(outcome.following), state):
        return CrossedStep(outcome, NO_JUMPS)
    if not is_own_space:
        can_jump = graph.can_jump(tracer.nodes(outcome.following), state)
        return CrossedStep(
            outcome, DriftJumps(obstacle=_OTHER_COORDINATES) if can_jump else NO_JUMPS
        )
    parts = [sde, *(kick.sde for kick in driven.kicks)]
    diffusion = [node for part in parts for node in tracer.nodes(part.diffusion(x, t))]
    if really_jumps(diffusion, state, time):
        return CrossedStep(outcome, DriftJumps(obstacle=_IN_THE_DIFFUSION))
    # Speeds across a curved surface obey the chain rule in Stratonovich's form.
    drift = sde.drift(x, t) if sde.rough else sde.stratonovich_drift(x, t)
    if len(driven.z) and not _has_only_chains(driven.base):
        levels = levels_of(with_plain_switches(tracer.nodes(drift)), state)
        if graph.depends(levels.values(), tracer.nodes(driven.z)):
            has_jump = really_jumps(tracer.nodes(drift), state, time)
            return CrossedStep(
                outcome, DriftJumps(obstacle=_MOVED_BY_VALUES) if has_jump else NO_JUMPS
            )
    kick = outcome.kick if driven.kicks or sde.noise != "none" else ()
    for other in driven.kicks:
        kick = kick + other.sde.diffusion(x, t) @ increments[other.columns]
    crossing = across_field(tracer, drift, space, outcome, dt, kick=kick)
    if crossing.jumps.order == _NOISY_ORDER and has_high_order:
        return CrossedStep(outcome, DriftJumps(obstacle=_FOUR_STAGES))
    if crossing.jumps.order == _NOISY_ORDER:
        # Over a step, a path of index H outruns the drift by the factor dt^(H − 1).
        order = 1 - max([_NOISY_ORDER, *(each.hurst for each in driven.base.noise_components())])
        return crossing._replace(jumps=DriftJumps(order))
    return crossing


def across_field(
    tracer: Tracer,
    field: Values,
    space: Space,
    outcome: StepOutcome,
    dt: Expr,
    *,
    kick: Values = (),
    carried: Values = (),
) -> CrossedStep:
    """Return the `outcome` of a step along a `field`, differentiated through the jumps of that.

    Noise may add a `kick` to the state, or be `carried` along as an argument of the field.
    """
    nodes, state, (time,) = tracer.nodes, tracer.nodes(tracer.x), tracer.nodes(tracer.t)
    if (plain := jumping(tracer, field, space)) is None:
        return CrossedStep(outcome, NO_JUMPS)
    end = outcome.end if len(outcome.end) else outcome.following
    ends = StepEnds(
        dict(zip(state, nodes(end), strict=True)),
        dict(zip(state, nodes(kick) if len(kick) else [graph.ZERO] * len(state), strict=True)),
        {time: time + dt},
        dict(zip(nodes(carried), nodes(outcome.carried), strict=True)) if len(carried) else {},
        dt,
        dict(zip(state, nodes(outcome.following), strict=True)) if len(outcome.end) else {},
    )
    saltation = Saltation(plain, ends)
    following = list(map(graph.with_impulse, nodes(outcome.following), saltation.impulses()))
    if len(graph.walk(following)) > _MOST_NODES:
        return CrossedStep(outcome, DriftJumps(obstacle=_TOO_LONG))
    crossed = outcome._replace(
        following=with_nodes(tracer.x, following),
        stalls=tracer.array([tracer.stand_in(node) for node in saltation.stalls()]),
    )
    return CrossedStep(crossed, DriftJumps(_NOISY_ORDER if saltation.is_noisy() else _ORDER))


def jumping(tracer: Tracer, field: Values, space: Space) -> list[Expr] | None:
    """Return the nodes of a `field` with its switches written out, or None if it has no jump."""
    state, (time,) = tracer.nodes(tracer.x), tracer.nodes(tracer.t)
    plain = with_plain_switches([graph.as_number(node) for node in tracer.nodes(field)])
    if not levels_of(plain, state):
        return None
    plain = graph.substitute(plain, _wrapped(state, space))
    return plain if really_jumps(plain, state, time) else None


def _wrapped(state: Sequence[Expr], space: Space) -> dict[Expr, Expr]:
    """Return the angles as the next step will see them, since sign(θ) also jumps at ±π."""
    wrapped = {}
    for leaf, periods in zip(state, np.reshape(space.periods, (len(state), -1)), strict=True):
        if periods.any():
            inverses = np.divide(1, periods, out=np.zeros(len(periods)), where=periods > 0)
            wrapped[leaf] = leaf - data(periods) * make("rint", leaf * data(inverses))
    return wrapped


def _has_only_chains(base: MetricDynamicalSystem) -> bool:
    """Return whether all the values of `base` are constant between their own jumps."""
    return all(
        isinstance(factor, MarkovShift) or not Channel.VALUES.size(factor.noise_components())
        for factor in factors_of(base)
    )
