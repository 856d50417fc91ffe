"""The cocycle of a model. It keeps its step, and so can make the others that analyses ask for."""

import contextlib
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.kernels.backend import TracedStep
from rds.compiler.tracing import graph
from rds.compiler.tracing.values import Values
from rds.engine.cocycle import CompiledCocycle
from rds.engine.system import CompiledSystem
from rds.errors import TraceError
from rds.systems.transforms import lifts, watching
from rds.systems.transforms.events import counts
from rds.systems.transforms.outcome import KeptStep, StepOutcome, StepParts, as_it_is, with_parts
from rds.theory.cocycle import Cocycle, EventLog
from rds.theory.conditions import WatchRequest
from rds.theory.noise import Sample
from rds.theory.traits import NO_JUMPS, SwitchCounts
from rds.theory.walls import clipped

_SWITCHES = "switch_counts"


class ModelCocycle(CompiledCocycle):
    """Iterates a `system` that was made of the `kept` step.

    For a map that runs on numbers, `traced` makes the cocycle of a trace of it.
    """

    def __init__(
        self,
        system: CompiledSystem,
        kept: KeptStep,
        step: float,
        dt: float | None,
        traced: Callable[[], Cocycle] | None = None,
    ) -> None:
        super().__init__(system, step, dt)
        self.kept, self._traced = kept, traced

    def _at_step(self, step: float, dt: float | None) -> Cocycle:
        return ModelCocycle(self.system, self.kept, step, dt)

    def with_event_counts(self, guards: Indices) -> Cocycle:
        return counts.with_counts(self, self.kept, guards)

    def with_event_log(self, guards: Indices, *, places: bool) -> EventLog:
        return counts.with_log(self, self.kept, guards, places=places)

    def with_watch(self, request: WatchRequest) -> Cocycle | None:
        return watching.with_watch(self, self.kept, request)

    def candidate_lifts(self, weights: Array) -> Iterator[Cocycle]:
        yield lifts.lift(self, self.kept, weights, is_reduced=False)
        if self._traced is None:
            yield lifts.lift(self, self.kept, weights, is_reduced=True)
            return
        # Numbers do not show what was taken off an angle, but a trace of the same map does.
        with contextlib.suppress(TraceError):
            yield from self._traced().candidate_lifts(weights)

    def without_saltation(self) -> Cocycle:
        if self.system.jumps.order is None:
            return self
        step = self.kept.with_rule(as_it_is, {})
        assert isinstance(step, TracedStep)
        step = attrs.evolve(step, following=graph.without_impulses(step.following))
        kernel = self.kept.backend(step)
        system = attrs.evolve(self.system, kernel=kernel, channels=step.places(), jumps=NO_JUMPS)
        return ModelCocycle(system, self.kept, self._step, self.dt)

    def count_switches(self, omega: Sample, x: Array, steps: int) -> SwitchCounts:
        sizes = {_SWITCHES: len(SwitchCounts._fields)}
        counting = with_parts(self, self.kept, sizes, _count_switches)
        run = counting.start_run(omega, clipped(self.space, x))
        run.allow_divergence().advance(steps * self._step)
        return SwitchCounts(*np.nanmean(run.state.parts[_SWITCHES], axis=0) / steps)


def _count_switches(
    x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
) -> tuple[Values, StepParts]:
    return outcome.following, {_SWITCHES: parts[_SWITCHES] + outcome.stalls}
