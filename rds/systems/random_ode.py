"""Ordinary differential equations with a stationary random coefficient."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rds.engine.cocycle import CompiledCocycle, System
from rds.noise.stationary import StationaryOU, transition
from rds.systems.drive import StationaryDrive
from rds.systems.model import SHOWN, Model, tracer_of
from rds.theory.cocycle import Cocycle
from rds.theory.time import check_step
from rds.tracing import graph
from rds.tracing.arrays import traced
from rds.tracing.graph import Expr
from rds.tracing.tracer import Tracer


class RandomODE(Model):
    """The equation x′ = field(x, z(θₜω)), where z is the Ornstein–Uhlenbeck variable.

    A subclass gives its `space` and its `field`, and its `variable` unless the default will do.
    """

    @property
    def variable(self) -> StationaryOU:
        """The random variable z(ω)."""
        return StationaryOU()

    if TYPE_CHECKING:
        field: Any
    else:

        @abc.abstractmethod
        def field(self, x, z):
            """Return x′, given an entry of `z` for each Wiener process. A time `t` may follow."""

    def flow(self, step: float | None = None) -> Cocycle:
        """Return the continuous cocycle, by Heun's method on the grid of the `variable`.

        Another `step` puts the variable on that grid too.
        """
        tracer, variable = tracer_of(self, self.space), self.variable
        step = check_step(variable.step if step is None else step, "step")
        z, field = self._traced(tracer)
        dW, dt = traced(graph.inputs("dW", variable.dim)), graph.inputs("dt", 1)[0]
        decay, gain = transition(Expr("parameter", value=("alpha", variable.alpha)), dt)
        later, half = decay * z + gain * dW, field * (dt / 2)
        ends = zip(
            [*tracer.x, *z, tracer.t], [*(tracer.x + 2 * half), *later, tracer.t + dt], strict=True
        )
        following = tracer.x + (half + traced(graph.substitute(field, dict(ends))) * (dt / 2))
        clock = graph.depends(field, [tracer.t])
        drive = StationaryDrive(variable.dim, clock=clock, alpha=variable.alpha)
        facts = {"scheme": "heun", "order": 1.0, "weak_order": 1.0, "alpha": variable.alpha}
        state, channels = [*tracer.x, *z], [*dW, *[tracer.t][:clock]]
        system = System.build(
            self, self.space, state, channels, dt, [*following, *later], drive, facts
        )
        return CompiledCocycle(system, step, None)

    def _traced(self, tracer: Tracer) -> tuple[Any, Any]:
        z = traced(graph.inputs("z", self.variable.dim))
        return z, tracer.vector("field", z, optional=[tracer.t])

    def _equations(self, tracer: Tracer, show: Callable[[Any], str]) -> list[str]:
        pairs = zip(tracer.x[:SHOWN], self._traced(tracer)[1], strict=False)
        return [rf"\frac{{d{show(x)}}}{{dt}} &= {show(rate)}" for x, rate in pairs]
