"""The run of a compiled cocycle: from times to time segments of equal steps."""

from collections.abc import Sequence

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.engine import notices
from rds.engine.stretching import KernelStretch
from rds.engine.system import CompiledSystem
from rds.engine.tiles import EqualSteps, TiledMove
from rds.errors import warn
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.space import FEW_ANGLES, Space, within
from rds.theory.state import NamedParts, RunState
from rds.theory.time import SECOND, check_later, check_times, to_ticks
from rds.theory.walls import check_start

#: An angle that a kernel left this little beyond the seam, in periods, must keep its bits.
_SEAM_SLACK = 1e-9


class CompiledRun(Run):
    """Moves states through the kernel of a `system`, at `step`."""

    cocycle: Cocycle
    stretches_rows_apart = True

    def __init__(
        self,
        cocycle: Cocycle,
        omega: Sample,
        x: Array,
        frames: Array | None,
        system: CompiledSystem,
        step: float,
    ) -> None:
        check_start(system.space, x)
        super().__init__(cocycle, omega, within_periods(x, system.space), frames)
        self._system, self._base, self._step = system, cocycle.base, step
        self._origin = self._base.clock_ticks(omega)
        for stop in system.stops:
            stop.check(self.states, self._origin / SECOND)
        self.exact_derivative = system.kernel.is_compiled
        self._is_in_records = system.readings is not None
        self._check_records(0.0)
        self._cross_check(self.states, 0.0)
        if system.approximation is not None:
            self.weak_order = system.approximation.weak_order
        if frames is not None and system.jumps.order is not None:
            self.weak_order = min(self.weak_order, system.jumps.order)
        if system.carried_noise is not None:
            values = system.carried_noise(omega, step)
            carried = np.broadcast_to(values, (len(x), values.shape[-1]))
            self.state = attrs.evolve(self.state, carried_noise=carried)
        if system.parts:
            parts = {name: np.tile(row, (len(x), 1)) for name, row in system.parts.items()}
            self.state = attrs.evolve(self.state, parts=parts)

    @property
    def stops_freely(self) -> bool:
        # A flow's grid is fixed to the noise, and a stop off it adds a partial step.
        return self.cocycle.dt is not None or self._origin % to_ticks(self._step) == 0

    def advance(self, time: float) -> None:
        x, frames = self._coordinates(), self.frames
        for segment in self._segments(time):
            move = self._move(self.omega, segment, x, frames).advance()
            x, frames = move.states, move.frames
        self._arrive(time, x, frames)

    def record(self, times: Array) -> Array:
        orbit = self._record(times, self._system.space.dim)
        return super().record(times) if orbit is None else orbit

    def record_parts(self, times: Array, names: Sequence[str]) -> tuple[Array, NamedParts]:
        if (orbit := self._record(times, self._coordinates().shape[1])) is None:
            return super().record_parts(times, names)
        states, _, parts = self._split(orbit)
        return states, {name: parts[name] for name in names}

    def stretch(self, time: float) -> Array:
        x, frames = self._coordinates(), self.frames
        total = np.zeros(frames.shape[:2])
        stretching = KernelStretch(self._system, self._move, self._restart)
        for segment in self._segments(time):
            x, frames, growth = stretching.through(self.omega, segment, x, frames)
            total += growth
        self._arrive(time, x, frames)
        return total

    def _record(self, times: Array, width: int) -> Array | None:
        """Return so many of the kernel's coordinates at `times`, unless some are off the grid."""
        times = check_times(times, self.cocycle.dt)
        check_later(times[0], self.time, self.cocycle.dt)
        if (stops := self._steps_until(times)) is None:
            return None
        x, frames, end = self._coordinates(), self.frames, float(times[-1])
        orbit, at_once = np.empty((len(times), len(x), width)), np.searchsorted(stops, 1)
        orbit[:at_once] = x[:, :width]
        for segment in self._segments(end):
            move = self._move(self.omega, segment, x, frames)
            move.record(stops[at_once:], orbit[at_once:])
            x, frames = move.states, move.frames
        self._cross_check(orbit.reshape(-1, width), end)
        self._arrive(end, x, frames)
        return orbit

    def _coordinates(self) -> Array:
        """Return the coordinates that the kernel moves."""
        state = self.state
        if self._system.carried_noise is None and not self._system.parts:
            return state.states
        parts = [state.parts[name] for name in self._system.parts]
        return np.hstack([state.states, state.carried_noise, *parts])

    def _split(self, x: Array) -> tuple[Array, Array, dict[str, Array]]:
        """Return the states, the carried noise and the parts in the kernel's coordinates `x`."""
        if self._system.carried_noise is None and not self._system.parts:
            return x, self.state.carried_noise, {}
        names, noises = self._system.parts, self.state.carried_noise.shape[1]
        sizes = [self._system.space.dim, noises, *map(len, names.values())]
        states, carried, *parts = np.split(x, np.cumsum(sizes)[:-1], axis=-1)
        return states, carried, dict(zip(names, parts, strict=True))

    def _check_records(self, time: float) -> None:
        """Warn once if the run is outside the model's recorded data at this `time`."""
        if not self._is_in_records or (readings := self._system.readings) is None:
            return
        if message := notices.outside_records(readings, self._origin / SECOND, time):
            self._is_in_records = False
            warn(message)

    def _cross_check(self, states: Array, time: float) -> None:
        self._system.check.visit(states, self._origin / SECOND + time)

    def _arrive(self, time: float, x: Array, frames: Array) -> None:
        self._check_records(time)
        states, carried, parts = self._split(x)
        self._cross_check(states, time)
        self.state = RunState(time, states, frames, carried, parts={**self.state.parts, **parts})

    def _tick(self, time: float) -> int:
        return self._origin + self._base.shift_ticks(time) if time else self._origin

    def _segments(self, time: float) -> list[EqualSteps]:
        """Return the time segments of equal steps that lead from now to `time`."""
        dt, step = self.cocycle.dt, to_ticks(self._step)
        time = check_later(time, self.time, dt)
        if dt:
            first, last = round(self.time / dt), round(time / dt)
            segment = EqualSteps(self._origin + first * step, step, dt, last - first)
            return [segment] if last > first else []
        start, end = self._tick(self.time), self._tick(time)
        first_on_grid = min(start + -start % step, end)
        before = first_on_grid - start
        whole_steps, after = divmod(end - first_on_grid, step)
        segments = [
            EqualSteps(start, before, before / SECOND, 1),
            EqualSteps(first_on_grid, step, self._step, whole_steps),
            EqualSteps(end - after, after, after / SECOND, 1),
        ]
        return [segment for segment in segments if segment.ticks > 0 and segment.steps > 0]

    def _steps_until(self, times: Array) -> Indices | None:
        """Return the steps from now to each of `times`, or None if some are off a flow's grid."""
        if (dt := self.cocycle.dt) is not None:
            return np.rint(times / dt).astype(np.int64) - round(self.time / dt)
        now, step = self._tick(self.time), to_ticks(self._step)
        ends = [self._tick(time) for time in times.tolist()]
        if any(tick % step for tick in (now, *ends)):
            return None
        return np.array([(end - now) // step for end in ends])

    def _move(self, omega: Sample, segment: EqualSteps, x: Array, frames: Array) -> TiledMove:
        if isinstance(omega, Samples):
            notices.announce_costly_noise(self._system, self._base, segment, len(x))
        return TiledMove(
            self._system, self._base, omega, self._origin, self.may_diverge, segment, x, frames
        )

    def _restart(self, omega: Sample, segment: EqualSteps, x: Array, frames: Array) -> Run:
        """Return a run from the kernel's coordinates `x`, whose time 0 starts the `segment`."""
        omega = self._base.shift((segment.start - self._origin) / SECOND, omega)
        states, _, parts = self._split(x)
        run = self.cocycle.start_run(omega, states, frames)
        run.state = run.state.with_parts(**parts)
        return run


def within_periods(x: Array, space: Space) -> Array:
    """Return `x` with its angles where a kernel expects them: within half a period of zero."""
    layout = space.layout
    circles, reach = layout.circles, 0.5 + _SEAM_SLACK
    if len(circles) <= FEW_ANGLES and all(
        within(x[:, axis], space.periods[axis] * reach) for axis in layout.circle_list
    ):
        return x
    outside = abs(x[:, circles]) > layout.period_array[circles] * reach
    if outside.any():
        x = x.copy()
        x[:, circles] = np.where(outside, space.wrap(x)[:, circles], x[:, circles])
    return x
