"""Take the noise out of an additive SDE, by subtracting the Ornstein–Uhlenbeck variable."""

from collections.abc import Callable
from typing import Protocol, cast

import attrs
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds._support.parameters import without_addresses
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.methods import dense
from rds.compiler.tracing.tracer import Tracer, takes
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.reductions import operand
from rds.engine.system import Backend, Description
from rds.noise.ornstein_uhlenbeck import StationaryOU
from rds.noise.wiener import WienerShift
from rds.systems import backends
from rds.systems.model import base_of, describe_model
from rds.systems.random_ode import RandomODE
from rds.systems.schemes.driven import equation_of
from rds.systems.traced_conjugacy import TracedConjugacy
from rds.systems.transforms.events.declaration import events_of
from rds.theory.noise import MetricDynamicalSystem
from rds.theory.space import Space


class AdditiveSDE(Protocol):
    """The parts of an SDE that the change of variables needs."""

    drift: Callable[..., ArrayLike]
    diffusion: Callable[..., ArrayLike]

    @property
    def space(self) -> Space: ...


def variable_of(model: AdditiveSDE, alpha: float) -> StationaryOU:
    """Return z for all of a model's Wiener processes, if its diffusion is a constant."""
    if model.space.walls is not None:
        raise ValueError(
            f"{type(model).__name__} has walls, which x − z(ω) would move with the noise, so no "
            "random ODE on a fixed space has the same flow. Use the model's own flow()."
        )
    if events_of(model):
        raise ValueError(
            f"{type(model).__name__} has events, which its random ODE would lack, so the two would "
            "not have the same flow. Use the model's own flow()."
        )
    if (base := base_of(model)) is not None and not isinstance(base, WienerShift):
        raise ValueError(
            f"x − z(ω) removes Wiener noise only, and the base is {base!r:.200}. For other noise, "
            "write a Conjugacy of your own."
        )

    def processes(tracer: Tracer, backend: Backend) -> int:
        sde = equation_of(tracer, stratonovich=False)
        g = sde.diffusion(tracer.x, tracer.t)
        if not g.size or graph.depends(tracer.nodes(g), tracer.nodes((tracer.x, tracer.t))):
            raise ValueError(
                f"{tracer.name} needs noise that depends on neither the state nor the time, for "
                "x − z(ω) to remove it. For other noise, write a TracedConjugacy and a RandomODE."
            )
        return int(g.shape[1])

    return StationaryOU(backends.build(model, model.space, None, processes), alpha)


def _call(method: Callable[..., ArrayLike], x: Array, t: float) -> Values:
    """Return what a method of the model gives, as one array of the same kind as `x`."""
    result = method(x, t) if takes(method, 2) else method(x)
    return traced(dense(result)) if x.dtype == object else operand(result)


def _push(model: AdditiveSDE, x: Array, z: Array) -> Array:
    """Return g z."""
    g = _call(model.diffusion, x, 0.0)
    return cast("Array", (g if g.ndim == 2 else g.reshape(len(x), len(z))) @ z)


@attrs.frozen(repr=False)
class NoiseShift(TracedConjugacy):
    """x ↦ x − g z(ω)."""

    sde: AdditiveSDE
    variable: StationaryOU

    @property
    def domain(self) -> Space:  # type: ignore[override]
        return self.sde.space

    def transform(self, x: Array, z: Array) -> Array:
        return x - _push(self.sde, x, z)

    def untransform(self, y: Array, z: Array) -> Array:
        return y + _push(self.sde, y, z)

    def __repr__(self) -> str:
        return f"{type(self.sde).__name__}.ou_conjugacy({self.variable.alpha})"


@attrs.frozen(repr=False)
class ShiftedEquation(RandomODE):
    """y′ = f(y + g z) + α g z."""

    sde: AdditiveSDE
    variable: StationaryOU

    @property
    def base(self) -> MetricDynamicalSystem | None:
        return base_of(self.sde)

    @property
    def space(self) -> Space:
        return self.sde.space

    def field(self, y: Array, z: Array, t: float) -> Array:
        push = _push(self.sde, y, z)
        drift: Array = _call(self.sde.drift, y + push, t).reshape(-1)
        return drift + self.variable.alpha * push

    def _description_of_cocycle(self, **details: object) -> Description:
        return attrs.evolve(describe_model(self.sde, details), title=without_addresses(repr(self)))

    def __repr__(self) -> str:
        return f"{self.sde!r}.random_ode({self.variable.alpha})"
