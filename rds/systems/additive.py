"""Take the noise out of an additive SDE, by subtracting the Ornstein–Uhlenbeck variable."""

from typing import Any

import attrs
import numpy as np

from rds.noise.stationary import StationaryOU
from rds.systems.model import tracer_of
from rds.systems.random_ode import RandomODE
from rds.systems.schemes.equation import Equation
from rds.systems.traced_conjugacy import TracedConjugacy
from rds.theory.space import Space
from rds.tracing import graph
from rds.tracing.arrays import traced
from rds.tracing.tracer import takes


def variable_of(model: Any, alpha: float) -> StationaryOU:
    """Return z for all of a model's Wiener processes, if its diffusion is a constant."""
    tracer = tracer_of(model, model.space)
    g = Equation(tracer, stratonovich=False).diffusion(tracer.x, tracer.t)
    if not g.size or graph.depends(g.flat, [*tracer.x, tracer.t]):
        raise ValueError(
            f"{tracer.name} needs noise that depends on neither the state nor the time, for "
            "x − z(ω) to remove it. For other noise, write a TracedConjugacy and a RandomODE."
        )
    return StationaryOU(g.shape[1], alpha)


def _call(method: Any, x: Any, t: Any) -> Any:
    result = method(x, t) if takes(method, 2) else method(x)
    return traced(result) if x.dtype == object else np.asarray(result)


def _push(model: Any, x: Any, z: Any) -> Any:
    return _call(model.diffusion, x, 0.0).reshape(len(x), len(z)) @ z


@attrs.frozen(repr=False)
class NoiseShift(TracedConjugacy):
    """x ↦ x − g z(ω)."""

    _subject: Any
    variable: StationaryOU

    @property
    def domain(self) -> Space:  # type: ignore[override]
        space: Space = self._subject.space
        return space

    def transform(self, x: Any, z: Any) -> Any:
        return x - _push(self._subject, x, z)

    def untransform(self, y: Any, z: Any) -> Any:
        return y + _push(self._subject, y, z)

    def __repr__(self) -> str:
        return f"{type(self._subject).__name__}.ou_conjugacy({self.variable.alpha})"


@attrs.frozen(repr=False)
class ShiftedEquation(RandomODE):
    """y′ = f(y + g z) + α g z."""

    _subject: Any
    variable: StationaryOU

    @property
    def space(self) -> Space:
        space: Space = self._subject.space
        return space

    def field(self, y: Any, z: Any, t: Any) -> Any:
        push = _push(self._subject, y, z)
        return _call(self._subject.drift, y + push, t).reshape(-1) + self.variable.alpha * push

    def __repr__(self) -> str:
        return f"{self._subject!r}.random_ode({self.variable.alpha})"
