"""Check that a scheme's tiny steps have the mean and the spread of the equation."""

import functools
from collections.abc import Callable

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing.tracer import Tracer
from rds.engine.system import CompiledSystem
from rds.systems.interpreter import PROBED_VALUE, probes
from rds.systems.schemes.driven import Driven, coefficients
from rds.systems.schemes.equation import Equation
from rds.systems.schemes.scheme import Scheme
from rds.theory.conjugacy import Conjugacy, coordinate_map
from rds.theory.noise import Channel
from rds.theory.space import Space

#: The step of the probe and the error allowed in it, relative to the size of the coefficients.
_TINY_STEP, _TOLERANCE = 1e-8, 1e-5
#: A state that moves by more than this was not merely rounded.
_MOVED = 1e-9
#: Up to so many Wiener processes are kicked one at a time, and more all at once.
_FEW_PROCESSES = 64


def check_consistent(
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
            f, g = coefficients(tracer, driven.sde, driven.z, x, t)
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
            "their spread is not the diffusion. Mend its step, or pass scheme='heun'."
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
    h, omega = coordinate_map(conjugacy), system.base.sample()
    return h.forward(omega, _one_step(system, brownian, h.inverse(omega, x[None])[0], t, kicks, dt))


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
