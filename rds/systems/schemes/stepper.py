"""One step of an SDE: paths that are not Brownian kick the state, and then a scheme steps."""

import functools
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.errors import TraceError
from rds.systems.schemes.adaptive import Adaptive
from rds.systems.schemes.driven import Driven
from rds.systems.schemes.scheme import (
    Equation,
    Increment,
    Scheme,
    has_one_process_a_row,
    row_squares,
)
from rds.systems.transforms.bridge import Bridge, Draws
from rds.systems.transforms.events.placement import Rules
from rds.systems.transforms.events.resets import BrownianNoise, FreeStep
from rds.systems.transforms.outcome import StepOutcome
from rds.systems.transforms.walls import Diffusion
from rds.theory.numerics.channels import Channel

#: Calls a function of the state that may run the user's code, and returns its result as a state.
_Caller = Callable[[Callable[[Values], object], Values], Values]


@attrs.frozen(eq=False)
class Stepper:
    """Steps an equation by a `scheme`, which may not work in the model's own space."""

    driven: Driven
    scheme: Scheme
    is_own_space: bool
    rules: Rules

    def on_stand_ins(
        self, tracer: Tracer, dt: Values, noise: Mapping[Channel, Values]
    ) -> StepOutcome:
        """Trace the step."""
        label = f"{type(self.scheme).__name__}.step"

        def call(function: Callable[[Values], object], x: Values) -> Values:
            result = tracer.record(label, function, [x])
            if result.shape != x.shape:
                raise TraceError(f"{label} returned shape {result.shape}, not {x.shape}.")
            return result

        h = Increment(tracer.t, dt, noise[Channel.INCREMENTS], noise[Channel.AREAS])
        probe = tracer.inputs("probe", len(self.driven.brownian))
        return self._outcome(self.driven, self.rules, call, tracer.x, h, noise, probe)

    def on_numbers(
        self, x: Array, noise: Mapping[Channel, Array], dt: float, armed: Array
    ) -> StepOutcome:
        """Take the step, if the equations are plain ones."""
        z = noise[Channel.VALUES]
        driven = self.driven.with_values(z) if len(z) else self.driven
        h = Increment(noise[Channel.TIME][0], dt, noise[Channel.INCREMENTS], noise[Channel.AREAS])
        return self._outcome(driven, self.rules.with_armed(armed), _on_numbers, x, h, noise, ())

    def _outcome(
        self,
        driven: Driven,
        rules: Rules,
        call: _Caller,
        x: Values,
        whole: Increment,
        noise: Mapping[Channel, Values],
        probe: Values,
    ) -> StepOutcome:
        """Return what the step does, given the increments of all the paths in `whole`."""
        walls, sde = rules.walls, driven.sde
        has_resets = any(event.changes for event in rules.events.each)
        guards = functools.partial(rules.guards_of_resets, z=driven.z) if has_resets else None

        def equation(sde: Equation, y: Values) -> Equation:
            """Return `sde` for a move from `y`."""
            confine = functools.partial(walls.confined, y) if walls else None
            return attrs.evolve(sde, confine=confine, guards=guards) if rules else sde

        start, h = x, whole
        for kick in driven.kicks:
            own = kick._replace(sde=equation(kick.sde, start))
            kicked = call(
                functools.partial(own.moved, t=h.t, noise=noise, confined=walls.confined), start
            )
            start, h = walls.confined(start, kicked), attrs.evolve(h, dW=whole.dW[driven.brownian])

        def free_move(y: Values, h: Increment = h) -> Values:
            own = attrs.evolve(h, dW=h.dW.copy(), dZ=h.dZ.copy())
            return call(functools.partial(self.scheme.step, equation(sde, y), h=own), y)

        def kick_by(y: Values, dW: Values) -> Values:
            if self.is_own_space:
                return call(lambda y: sde.diffusion(y, h.t) @ dW, y)
            # In a step of no length, only the noise acts.
            return free_move(y, attrs.evolve(h, dt=0 * h.dt, dW=dW, dZ=0 * h.dZ)) - y

        def bridge_at(y: Values) -> Bridge:
            return Bridge(functools.partial(kick_by, y), draws, probe)

        draws = Draws(h.dW, h.dt)
        bridge = bridge_at(start) if len(h.dW) and sde.noise != "none" else None
        of_noise = {
            "kick": 0 * x if bridge is None else bridge.kick,
            "bridge": bridge,
            "landing": start if driven.kicks else (),
        }
        if not rules:
            return StepOutcome(free_move(start), **of_noise)

        def diffusion_at(y: Values) -> Diffusion:
            return _diffusion(sde, h, y, bridge_at(y), free_move, diffusion_at)

        def end_of(step: Diffusion) -> Values:
            if bridge is None:
                return walls.confined(step.start, step.free())
            return walls.after_diffusion(step)

        def drift(y: Values, t: Values) -> Values:
            # Only the direction of a smooth motion matters, for which either calculus will do.
            return (sde.stratonovich_drift if sde.terms.is_stratonovich else sde.drift)(y, t)

        diffusion = diffusion_at(start)
        end = end_of(diffusion)
        if walls:
            of_noise |= walls.contact(diffusion, end, has_noise=bridge is not None)._asdict()
        motion = FreeStep(
            x, start, end, h.t, h.dt, driven.z, lambda y: end_of(diffusion_at(y)), drift
        )
        if isinstance(self.scheme, Adaptive):

            def resume(y: Values, left: Values) -> Values:
                rest = attrs.evolve(h, t=h.t + (1 - left) * h.dt, dt=left * h.dt, dW=left * h.dW)
                return walls.confined(y, free_move(y, rest))

            motion = motion._replace(resume=resume)
        if bridge is not None:
            trials, variance = StepOutcome(end, **of_noise).trials, diffusion.variance
            motion = motion._replace(
                noise=BrownianNoise(bridge_at, trials, lambda: np.sqrt(variance()))
            )
        return rules.after_motion(motion)._replace(**of_noise)


def _diffusion(
    sde: Equation,
    h: Increment,
    y: Values,
    bridge: Bridge,
    move: Callable[[Values], Values],
    restarted: Callable[[Values], Diffusion],
) -> Diffusion:
    """Return the step from `y`, as walls need it."""
    g = functools.cache(lambda: sde.diffusion(y, h.t))

    def squares() -> Values:
        if has_one_process_a_row(g()):
            # The angle of the draws cancels, and with it most of their cost.
            return row_squares(g(), bridge.draws.squares)
        first, second = bridge.trials
        return first * first + second * second

    def push() -> Values:
        has_ito_drift = sde.convertible or not sde.terms.is_stratonovich
        return (sde.drift if has_ito_drift else sde.stratonovich_drift)(y, h.t) * h.dt

    variance = functools.cache(lambda: row_squares(g()) * h.dt)
    free = functools.cache(lambda: move(y))
    return Diffusion(y, bridge, free, variance, functools.cache(squares), push, restarted)


def _on_numbers(function: Callable[[Array], object], x: Array) -> Array:
    return np.array(function(x.copy()), dtype=np.float64).reshape(len(x))
