"""Apply a scheme to an SDE, after checking that it suits the equation."""

import functools
from collections.abc import Callable, Collection, Mapping

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds._support.parameters import without_addresses
from rds.compiler.kernels.python import with_columns
from rds.compiler.tracing import graph, methods
from rds.compiler.tracing.forcing import forcing_rate
from rds.compiler.tracing.tracer import Tracer
from rds.engine.system import Approximation, Backend, CompiledSystem, check_clock
from rds.systems.interpreter import PROBED_VALUE, Interpreter, probes
from rds.systems.model import describe_model
from rds.systems.schemes.adaptive import Adaptive, applied_at
from rds.systems.schemes.builtin import Taylor
from rds.systems.schemes.choice import KINDS, SCHEMES, is_built_in
from rds.systems.schemes.columns import in_columns
from rds.systems.schemes.driven import (
    Driven,
    check_room,
    rough_direction,
    rough_kick,
    vanishing_powers,
)
from rds.systems.schemes.saltation import across_drift
from rds.systems.schemes.scheme import Equation, Scheme
from rds.systems.schemes.stepper import Stepper
from rds.systems.schemes.terms import NoiseKind
from rds.systems.transforms.cocycle import ModelCocycle
from rds.systems.transforms.events.findings import with_events
from rds.systems.transforms.events.placement import NO_RULES, Rules
from rds.systems.transforms.outcome import MadeStep
from rds.systems.transforms.walls import Enclosure
from rds.theory.cocycle import Cocycle
from rds.theory.conjugacy import Conjugacy
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space
from rds.theory.traits import NO_JUMPS, DriftJumps

#: The strong order that is left if a step ignores how one noise changes the strength of another.
_COUPLED_ORDER = 0.5
#: The strong order of a step that meets a wall or an event, knowing only the noise's increment.
_ORDER_AT_A_WALL = 0.5
#: The highest order across a kink, or through an event that is placed on a step's chord.
_ORDER_AT_A_KINK = 2.0


def apply_scheme(
    scheme: Scheme,
    tracer: Tracer,
    backend: Backend,
    driven: Driven,
    space: Space,
    step: float,
    dt: float | None,
) -> Cocycle:
    """Return the cocycle of `scheme` at `step`: discrete if `dt` is that too, else continuous."""
    sde, base = driven.sde, driven.base
    if (order := _order(scheme.orders, sde.noise)) is None:
        suited = [name for name, other in SCHEMES.items() if _order(other.orders, sde.noise)]
        widest = max(scheme.orders, key=KINDS.index)
        raise ValueError(
            f"The scheme {scheme.name!r} is for {'no' if widest == 'none' else widest} noise, and "
            f"that of {tracer.name} is {sde.noise}. Use one of: {', '.join(suited)}."
        )
    weak_order = _order(scheme.weak_orders, sde.noise) or 1.0
    if sde.rough or sde.terms.is_steep or not sde.terms.is_smooth:
        order = min(order, _ORDER_AT_A_KINK)
        weak_order = min(weak_order, _ORDER_AT_A_KINK if sde.terms.is_constant else 1.0)
    details: dict[str, object] = {
        "scheme": scheme.name,
        "noise": sde.noise,
        "order": order,
        "weak_order": weak_order,
    }
    if isinstance(scheme, Adaptive):
        details["substeps"] = {"rtol": scheme.rtol, "atol": scheme.atol}
        scheme = applied_at(scheme, step)
    if others := {component.kind for component in base.noise_components()} - {"brownian"}:
        _check_accepts(scheme, others, tracer.name)
        order, weak_order = min(order, *(scheme.orders_beyond_wiener[k] for k in others)), 1.0
        if driven.is_coupled:
            order = min(order, _COUPLED_ORDER)
        details |= {"order": order, "weak_order": weak_order, "base": without_addresses(repr(base))}
        kinds = [sde.noise, *(kick.sde.noise for kick in driven.kicks)]
        details["noise"] = max(kinds, key=KINDS.index)
    walls = Enclosure(space, functools.partial(vanishing_powers, driven, space))
    conjugacy, rules = scheme.conjugacy(tracer.model), Rules.of(tracer, walls, driven.z)
    driven = driven.for_step(step)
    if rules.walls or any(event.changes for event in rules.events.each):
        order = min(order, _ORDER_AT_A_KINK if sde.noise == "none" else _ORDER_AT_A_WALL)
        weak_order = walls.weak_order
        details |= {"order": order, "weak_order": weak_order}
    if rules and conjugacy is not None:
        raise ValueError(
            f"The scheme {scheme.name!r} steps in other coordinates than those of {tracer.name}, "
            "where its walls and events have no meaning. Pass scheme='rk4', or set that as the "
            "model's `default_scheme`."
        )
    own_space = space if conjugacy is None or conjugacy.domain is None else conjugacy.domain
    stepper = Stepper(driven, scheme, conjugacy is None, rules)
    made, jumps = _make_step(stepper, tracer, backend, own_space)
    system = CompiledSystem.of(
        made.step,
        backend,
        own_space,
        base,
        describe_model(tracer.model, details),
        Approximation(
            scheme.name,
            weak_order,
            scheme.damps_fast_modes,
            scheme.rtol if isinstance(scheme, Adaptive) else 0.0,
        ),
        jumps=jumps,
    )
    if isinstance(scheme, Adaptive) and not isinstance(tracer, Interpreter):
        system = _seen_through_substeps(system, tracer, sde, is_free=not (rules or others))
    check_clock(system, tracer.name)
    if not is_built_in(scheme):
        free = system
        if rules:
            without = attrs.evolve(stepper, rules=NO_RULES)
            free_step = _make_step(without, tracer, backend, own_space)[0].step
            free = CompiledSystem.of(free_step, backend, own_space, base, system.description)
        _check_consistent(scheme, tracer, driven, space, free, conjugacy)
    if rules.events:
        rough = rough_direction(driven, space.dim), functools.partial(rough_kick, driven)
        drift = functools.partial(sde.terms.drift_at_probe, stratonovich=sde.terms.is_stratonovich)
        system = with_events(system, made.kept, tracer, rules.events, len(driven.z), drift, rough)
    if driven.room:
        system = attrs.evolve(
            system, check_step=functools.partial(check_room, driven.rate, driven.room)
        )
    phi = ModelCocycle(system, made.kept, step, dt)
    return phi if conjugacy is None else conjugacy.conjugate(phi)


def _seen_through_substeps(
    system: CompiledSystem, tracer: Tracer, sde: Equation, *, is_free: bool
) -> CompiledSystem:
    """Read off the equation what a loop hides. Its choices of a sub-step are no jumps."""
    declared = sde.stratonovich_drift if sde.terms.is_stratonovich else sde.drift
    (time,), drift = tracer.nodes(tracer.t), declared(tracer.x, tracer.t)
    return attrs.evolve(
        system,
        can_jump=not (is_free and sde.terms.is_smooth),
        forcing_rate=max(system.forcing_rate, forcing_rate(tracer.nodes(drift), time)),
    )


def _check_accepts(scheme: Scheme, kinds: Collection[str], name: str) -> None:
    if refused := sorted(kind for kind in kinds if kind not in scheme.orders_beyond_wiener):
        suited = [each for each, other in SCHEMES.items() if other.orders_beyond_wiener]
        raise ValueError(
            f"The scheme {scheme.name!r} is not for the {refused[0]} noise of {name}. Use one of: "
            f"{', '.join(suited)}; or declare that in your scheme's `orders_beyond_wiener`."
        )


def _make_step(
    stepper: Stepper, tracer: Tracer, backend: Backend, space: Space
) -> tuple[MadeStep, DriftJumps]:
    """Return the step on a `space`, which may not be the model's own."""
    driven, scheme = stepper.driven, stepper.scheme
    sizes = {channel: channel.size(driven.base.noise_components()) for channel in Channel}
    sizes[Channel.JUMPS] *= driven.room
    armed = stepper.rules.armed
    if isinstance(tracer, Interpreter):
        if is_built_in(scheme) and not isinstance(scheme, Taylor):
            sizes[Channel.AREAS] = 0
        made = MadeStep.on_numbers(stepper.on_numbers, backend, space, sizes, armed)
        columns = None if stepper.rules else in_columns(tracer, driven, scheme)
        return made._replace(step=with_columns(made.step, columns)), NO_JUMPS
    dW, (dt,) = tracer.inputs("dW", sizes[Channel.INCREMENTS]), graph.inputs("dt", 1)
    noise = {
        Channel.INCREMENTS: dW,
        Channel.AREAS: tracer.inputs("dZ", sizes[Channel.AREAS]),
        Channel.JUMPS: tracer.inputs("jump", sizes[Channel.JUMPS]),
        Channel.VALUES: driven.z,
        Channel.TIME: tracer.t,
    }
    outcome = stepper.on_stand_ins(tracer, tracer.stand_in(dt), noise)
    methods.check_size(
        f"One step of {tracer.name} by {scheme.name!r}", tracer.nodes(outcome.following)
    )
    outcome, jumps = across_drift(
        tracer,
        driven,
        space,
        outcome,
        dW,
        dt,
        is_own_space=stepper.is_own_space,
        has_high_order=scheme.orders.get("none", 0) > 2,
    )
    return MadeStep.traced(tracer, backend, space, outcome, noise, dt, armed=armed), jumps


def _order(orders: Mapping[str, float], noise: NoiseKind) -> float | None:
    """Return the order for the narrowest kind of noise that includes `noise`, if there is one."""
    return next((orders[kind] for kind in KINDS[KINDS.index(noise) :] if kind in orders), None)


# Check that a scheme's tiny steps have the mean and the spread of the equation.

#: The step of the probe and the error allowed in it, relative to the size of the coefficients.
_TINY_STEP, _TOLERANCE = 1e-8, 1e-5
#: A state that moves by more than this was not merely rounded.
_MOVED = 1e-9
#: Up to so many Wiener processes are kicked one at a time, and more all at once.
_FEW_PROCESSES = 64


def _check_consistent(
    scheme: Scheme,
    tracer: Tracer,
    driven: Driven,
    space: Space,
    system: CompiledSystem,
    conjugacy: Conjugacy | None,
) -> None:
    """Refuse a scheme that solves another equation than the model's.

    That catches a slip in a user's scheme, and a model's own scheme that a subclass inherits
    although it changes the equation. Paths that are not Brownian rest meanwhile, since a scheme
    never sees them, and values are fixed.
    """
    sde = driven.sde
    was_moved: object = False
    for x, t in probes(space.dim):
        try:
            f = sde.terms.drift_at_probe(x, t) if sde.convertible else x
            g = sde.terms.diffusion_at_probe(x, t)
        except (ArithmeticError, ValueError, LookupError):
            continue
        if not np.isfinite([*f, abs(g).max() if g.shape[1] else 0]).all():
            continue
        step = functools.partial(_ends, system, driven.brownian, conjugacy, x, t)
        # A scheme with a wall moves a state that lies beyond it, even in a step of no length.
        was_moved = space.distance(step(np.zeros((1, g.shape[1])), 0.0)[0], x) > _MOVED
        if not was_moved:
            return _check_moments(scheme, tracer.name, sde, space, step, x, f, g)
    if was_moved:
        raise ValueError(
            f"The scheme {scheme.name!r} does not solve the equation of {tracer.name}: it moves "
            "every state that was tried, even in a step of no length. Mend its step."
        )


def _check_moments(
    scheme: Scheme,
    name: str,
    sde: Equation,
    space: Space,
    step: Callable[[Array, float], Array],
    x: Array,
    f: Array,
    g: Array,
) -> None:
    """Check the `step` from `x`, where the equation has the drift `f` and the diffusion `g`."""
    processes = g.shape[1]
    largest = abs(g).max() if processes else 0.0
    scale = max(1, np.abs(f).max(), largest**2)
    dt = _TINY_STEP / scale
    kicks = _kicks(processes, dt)
    moves = space.difference(step(kicks, dt), x)
    mean_rate, half = moves.mean(axis=0) / dt, len(kicks) // 2
    # Opposite kicks cancel the mean, and leave twice what the diffusion does.
    spread = (moves[:half] - moves[half : 2 * half]).T / 2 - g @ kicks[:half].T
    # One pair of kicks has the right squares, but not the right products of different processes.
    has_mean = processes <= _FEW_PROCESSES or sde.noise in ("additive", "diagonal")
    is_mean_right = np.allclose(mean_rate, f, rtol=0, atol=_TOLERANCE * scale)
    room = _TOLERANCE * scale**0.5 * np.abs(kicks).max(initial=0)
    if (has_mean and sde.convertible and not is_mean_right) or not (np.abs(spread) <= room).all():
        raise ValueError(
            f"The scheme {scheme.name!r} does not solve the equation of {name}: from {x} "
            f"its steps have the mean rate {mean_rate} where Itô's drift is {f}, or "
            "their spread is not the diffusion. Mend its step, or pass scheme='rk4'."
        )


def _ends(
    system: CompiledSystem,
    brownian: Indices,
    conjugacy: Conjugacy | None,
    x: Array,
    t: float,
    kicks: Array,
    dt: float,
) -> Array:
    """Return `_one_step`, in the model's own coordinates."""
    if conjugacy is None:
        return _one_step(system, brownian, x, t, kicks, dt)
    h, omega = conjugacy.for_runs(), system.base.sample()
    return h.forward_rows(
        omega, _one_step(system, brownian, h.inverse_rows(omega, x[None])[0], t, kicks, dt)
    )


def _kicks(processes: int, dt: float) -> Array:
    """Return a few increments, one a row, with the mean and the covariance of Wiener's."""
    if not processes:
        return np.zeros((1, 0))
    if processes > _FEW_PROCESSES:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], processes)
        return np.asarray(np.sqrt(dt) * np.vstack([signs, -signs]))
    return np.asarray(np.sqrt(processes * dt) * np.vstack([np.eye(processes), -np.eye(processes)]))


def _one_step(
    system: CompiledSystem, brownian: Indices, x: Array, t: float, kicks: Array, dt: float
) -> Array:
    """Return where `x` is after one step under each row of `kicks` of the `brownian` paths."""
    increments = np.zeros(Channel.INCREMENTS.size(system.base.noise_components()))
    ends = np.empty((len(kicks), len(x)))
    for end, dW in zip(ends, kicks, strict=True):
        increments[brownian] = dW
        values = {
            Channel.INCREMENTS: increments,
            Channel.AREAS: dW * dt / 2,
            Channel.JUMPS: 0.0,
            Channel.VALUES: PROBED_VALUE,
            Channel.TIME: t,
        }
        noise = np.empty((1, system.inputs, 1))
        for channel, place in system.channels.items():
            noise[0, place, 0] = values[channel]
        ensemble = system.kernel.load(x[None], np.empty((1, 0, len(x))), width=1)
        ensemble.advance(noise, dt)
        end[:] = ensemble.states()[0]
    return ends
