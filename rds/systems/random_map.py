"""Random maps, as users write them."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from rds.engine.cocycle import CompiledCocycle, System
from rds.noise.bernoulli import BernoulliShift, Categorical, Law
from rds.systems.drive import BernoulliDrive
from rds.systems.model import SHOWN, Model, tracer_of
from rds.theory.cocycle import Cocycle
from rds.tracing import graph
from rds.tracing.arrays import traced
from rds.tracing.graph import Expr
from rds.tracing.tracer import Tracer


class RandomMap(Model):
    """The system xₖ₊₁ = step(xₖ, ξₖ), with independent draws ξₖ.

    A subclass gives its `space`, its `noise` and its `step`.

    Examples
    --------
    >>> import numpy as np, rds
    >>> class Sierpinski(rds.RandomMap):
    ...     space = rds.Space("x", "y")
    ...     noise = rds.Categorical([1 / 3] * 3)
    ...
    ...     def step(self, x, k):
    ...         return (x + np.choose(k, [[0, 0], [1, 0], [0, 1]])) / 2
    >>> rds.lyapunov_spectrum(Sierpinski().cocycle(), [0, 0]).value.round(4)
    array([-0.6931, -0.6931])
    """

    @property
    @abc.abstractmethod
    def noise(self) -> Law | Sequence[Law]:
        """The law of ξ: `Uniform`, `Normal` or `Categorical`, or a tuple for several draws."""

    if TYPE_CHECKING:
        step: Any
    else:

        @abc.abstractmethod
        def step(self, x, draw):
            """Return the next state. `draw` is shaped like `noise`. A time `t` may follow it."""

    def cocycle(self) -> Cocycle:
        """Return the cocycle of the map, whose `dt` is 1."""
        tracer = tracer_of(self, self.space)
        laws, draws, following = self._traced(tracer)
        drive = BernoulliDrive(laws, graph.depends(following, [tracer.t]))
        channels, dt = [*draws, *[tracer.t][: drive.clock]], graph.inputs("dt", 1)[0]
        facts = {"noise": ", ".join(map(repr, laws))}
        system = System.build(self, self.space, tracer.x, channels, dt, following, drive, facts)
        return CompiledCocycle(system, 1.0, 1.0)

    def _traced(self, tracer: Tracer) -> tuple[tuple[Law, ...], list[Expr], Any]:
        several = isinstance(noise := self.noise, Sequence)
        laws = BernoulliShift(*(noise if isinstance(noise, Sequence) else [noise])).laws
        names = ["k" if isinstance(law, Categorical) else "xi" for law in laws]
        draws = [
            graph.Category("k" + str(i + 1) * several)
            if name == "k"
            else Expr("input", value=name + str(i + 1) * several)
            for i, name in enumerate(names)
        ]
        # On numbers a category must stay an integer, so it cannot be in an array of floats.
        given = draws[0] if not several else tuple(draws) if "k" in names else traced(draws)
        return laws, draws, tracer.vector("step", given, optional=[tracer.t])

    def _equations(self, tracer: Tracer, show: Callable[[Any], str]) -> list[str]:
        pairs = zip(tracer.x[:SHOWN], self._traced(tracer)[2], strict=False)
        return [rf"{show(x)} &\mapsto {show(following)}" for x, following in pairs]
