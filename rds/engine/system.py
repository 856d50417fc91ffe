"""A random map that is ready to run, at any step."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol, Self

import attrs

from rds._support.checks import Array
from rds._support.threads import cached_property
from rds.compiler.kernels.backend import Backend as Backend
from rds.compiler.kernels.backend import CrossCheck, Kernel, PlainStep, Readings, TracedStep
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space
from rds.theory.traits import NO_JUMPS, DriftJumps, KnownEvent


@attrs.frozen
class Approximation:
    """How a random map approximates a continuous system."""

    scheme: str
    #: The power of the step with which the bias of means and exponents falls.
    weak_order: float
    #: Whether it stays stable at a step that does not resolve the fastest modes.
    damps_fast_modes: bool = False
    #: If it takes sub-steps, their relative error, which a smaller step does not lower.
    substep_error: float = 0.0


@attrs.frozen
class Description:
    """What a cocycle says of itself in its repr and in results. No computation reads it."""

    title: str
    record: Mapping[str, object]


class Barrier(Protocol):
    """A surface beyond which no state can be."""

    def check(self, x: Array, t: float) -> None:
        """Refuse states of which one is beyond it at the time `t`."""

    def beyond(self, x: Array, t: float) -> Iterable[int]:
        """Return the rows of `x` that are."""


@attrs.frozen(eq=False, slots=False)
class CompiledSystem:
    """A kernel with the noise that drives it.

    Attributes
    ----------
    channels
        Where each channel of the noise lies among the kernel's inputs.
    approximation
        None for a map that is the system itself, and so has no step to change.
    carried_noise
        If the kernel carries functions of ω beside the state, this gives their values at ω, for
        a step: shape (c,), or (n, c) for a batch.
    can_jump
        Whether the step may be discontinuous in the state.
    readings
        If the step reads recorded data, this tells whether a time lies outside them.
    events
        What is known of each event, by name.
    explain
        Given the state, the noise and the length of a step that failed, this may know why.
    jumps
        What the derivative makes of the jumps of a drift.
    check
        Compares the model's methods with what was compiled of them, at the states of runs.
    parts
        The first row of each named part of a run's state. The kernel carries them after all else.
    stops
        Each knows starts, at ω's clock, that the system cannot have although its space can.
    forcing_rate
        The highest angular frequency with which the step reads the time.
    check_step
        Refuses a step for which the kernel was not made.
    parameters
        A table of the kernel's varied parameters. The rows of a run take its rows in turn.
    is_polynomial
        Whether the step is known to be a polynomial in the state.
    """

    space: Space
    kernel: Kernel
    base: MetricDynamicalSystem
    channels: Mapping[Channel, slice]
    description: Description
    approximation: Approximation | None
    carried_noise: Callable[[Sample, float], Array] | None
    can_jump: bool
    readings: Readings | None
    events: Mapping[str, KnownEvent] = attrs.field(factory=dict)
    explain: Callable[[Array, Mapping[Channel, Array], float], str | None] | None = None
    jumps: DriftJumps = NO_JUMPS
    check: CrossCheck = attrs.field(factory=CrossCheck)
    parts: Mapping[str, Array] = attrs.field(factory=dict)
    stops: Sequence[Barrier] = ()
    forcing_rate: float = 0.0
    check_step: Callable[[float], None] | None = None
    parameters: Array | None = None
    is_polynomial: bool = False

    @classmethod
    def of(
        cls,
        step: TracedStep[Channel] | PlainStep[Channel],
        backend: Backend,
        space: Space,
        base: MetricDynamicalSystem,
        description: Description,
        approximation: Approximation | None = None,
        carried_noise: Callable[[Sample, float], Array] | None = None,
        jumps: DriftJumps = NO_JUMPS,
    ) -> Self:
        """Return the system of a `step` that a `backend` runs."""
        details = description, approximation, carried_noise, step.can_jump(), step.readings()
        made = cls(space, backend(step), base, step.places(), *details, check=backend.check)
        return attrs.evolve(
            made, jumps=jumps, forcing_rate=step.forcing_rate(), is_polynomial=step.is_polynomial()
        )

    @cached_property
    def inputs(self) -> int:
        """How many numbers of the noise one step reads."""
        return sum(place.stop - place.start for place in self.channels.values())

    @cached_property
    def moves_states_alone(self) -> bool:
        """Whether the kernel's coordinates are those of the space, and no more."""
        return self.carried_noise is None and not self.parts and not self.kernel.varied


def check_clock(system: CompiledSystem, name: str) -> None:
    """Refuse a step that reads the time, if its base has no clock."""
    reads_time = system.kernel.is_compiled and Channel.TIME in system.channels
    if reads_time and not system.base.has_clock():
        raise ValueError(
            f"{name} depends on the time, which is ω's clock, and your own base has none. Multiply "
            "it by rds.WienerShift(0), which has a clock and no components."
        )
