"""Apply a scheme to an SDE, after checking that it suits the equation."""

import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from rds import checks
from rds.engine.cocycle import CompiledCocycle, System
from rds.errors import TraceError
from rds.noise.wiener import WienerShift
from rds.systems.drive import WienerDrive
from rds.systems.model import tracer_of
from rds.systems.schemes.builtin import SCHEMES
from rds.systems.schemes.equation import Equation, NoiseKind
from rds.systems.schemes.scheme import Increment, Scheme
from rds.theory.cocycle import Cocycle
from rds.theory.conjugacy import Conjugacy
from rds.tracing import graph, methods
from rds.tracing.arrays import traced
from rds.tracing.tracer import Tracer

_KINDS = typing.get_args(NoiseKind)


def discretization(model: Any, chosen: str | Scheme, step: float, dt: float | None) -> Cocycle:
    """Return the cocycle of a scheme at `step`: discrete if `dt` is that too, else continuous."""
    scheme, tracer = _find(chosen), tracer_of(model, model.space)
    sde = Equation(tracer, stratonovich=model._stratonovich)
    if (order := _order(scheme.orders, sde.noise)) is None:
        suited = [name for name, other in SCHEMES.items() if _order(other.orders, sde.noise)]
        raise ValueError(
            f"The scheme {scheme.name!r} is for {max(scheme.orders, key=_KINDS.index)} noise, and "
            f"that of {tracer.name} is {sde.noise}. Use one of: {', '.join(suited)}."
        )
    processes = sde.diffusion(tracer.x, tracer.t).shape[1]
    dW, dZ = (traced(graph.inputs(name, processes)) for name in ("dW", "dZ"))
    h = Increment(tracer.t, graph.inputs("dt", 1)[0], dW, dZ)
    label = f"{type(scheme).__name__}.step"
    following = methods.record(label, scheme.step, [sde, tracer.x, h])
    if following.shape != tracer.x.shape:
        raise TraceError(f"{label} returned shape {following.shape}, not {tracer.x.shape}.")

    drive = WienerDrive(processes, graph.depends(following, dZ), graph.depends(following, [h.t]))
    channels = [*dW, *(dZ if drive.area else ()), *([h.t] if drive.clock else ())]
    conjugacy = scheme.conjugacy(model)
    facts = {"scheme": scheme.name, "noise": sde.noise, "order": order}
    facts["weak_order"] = _order(scheme.weak_orders, sde.noise) or 1.0
    space = (conjugacy and conjugacy.domain) or model.space
    system = System.build(model, space, tracer.x, channels, h.dt, following, drive, facts)
    if type(scheme) not in map(type, SCHEMES.values()):
        _check_consistent(scheme, tracer, sde, system, conjugacy)
    phi = CompiledCocycle(system, step, dt)
    return phi if conjugacy is None else conjugacy.conjugate(phi)


def _find(scheme: str | Scheme) -> Scheme:
    if isinstance(scheme, str):
        if scheme not in SCHEMES:
            raise checks.unknown("scheme", scheme, SCHEMES)
        return SCHEMES[scheme]
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a name or an instance of rds.Scheme, not {scheme!r:.80}.")
    if not hasattr(scheme, "name") or not getattr(scheme, "orders", None):
        raise TypeError(f"{scheme!r} needs a `name`, and `orders` such as {{'general': 0.5}}.")
    for kind in (*scheme.orders, *scheme.weak_orders):
        if kind not in _KINDS:
            raise checks.unknown("kind of noise", kind, _KINDS)
    return scheme


def _order(orders: Mapping[str, float], noise: NoiseKind) -> float | None:
    return next((orders[kind] for kind in _KINDS[_KINDS.index(noise) :] if kind in orders), None)


def _check_consistent(
    scheme: Scheme, tracer: Tracer, sde: Equation, system: System, conjugacy: Conjugacy | None
) -> None:
    """Refuse a scheme whose tiny steps lack the equation's mean and spread.

    That catches a slip in a user's scheme, and a model's own scheme that a subclass inherits
    although it changes the equation.
    """
    x, t = 0.3 + 0.5 * np.cos(np.arange(tracer.dim)) ** 2, 0.7
    given = {**dict(zip(tracer.x, x, strict=True)), tracer.t: t}
    f, g = (
        np.reshape(graph.evaluate([*terms.flat], given), terms.shape).astype(float)
        for terms in (sde.drift(tracer.x, tracer.t), sde.diffusion(tracer.x, tracer.t))
    )
    scale, processes = max(1, *np.abs(f), *np.square(g).flat), g.shape[1]
    if not np.isfinite(f).all() or not np.isfinite(g).all():
        return
    dt = 1e-8 / scale
    kicks = np.sqrt(processes * dt) * np.vstack([np.eye(processes), -np.eye(processes)])
    kicks = kicks if processes else np.zeros((1, 0))
    drive, omega = typing.cast("WienerDrive", system.drive), WienerShift(processes).sample()
    start = x[None] if conjugacy is None else conjugacy._apply("inverse", omega, x[None])
    ends = np.repeat(start, len(kicks), axis=0)
    for end, dW in zip(ends, kicks, strict=True):
        noise = np.array([[*dW, *(dW * dt / 2)[: processes * drive.area], *[t][: drive.clock]]])
        system.map(end.reshape(1, -1, 1), noise[:, :, None], np.ones(1, dtype=np.int64), dt)
    ends = ends if conjugacy is None else conjugacy._apply("forward", omega, ends)
    moves = tracer.model.space.difference(ends, x)
    errors = [moves.mean(axis=0) / dt - f, (moves.T @ kicks / (len(kicks) * dt) - g) * scale**0.5]
    if not all((np.abs(error) <= 1e-5 * scale).all() for error in errors):
        raise ValueError(
            f"The scheme {scheme.name!r} does not solve the equation of {tracer.name}: from {x} "
            f"its steps have the mean rate {moves.mean(axis=0) / dt} where Itô's drift is {f}, or "
            "their spread is not the diffusion. Mend its step, or pass scheme='heun'."
        )
