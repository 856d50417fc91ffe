"""The run of a compiled cocycle: from times to the time segments of a kernel."""

import weakref
from collections import Counter
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from rds._support import checks
from rds._support.blas import factorize
from rds._support.checks import Array, Indices
from rds.compiler.kernels.backend import Readings
from rds.engine.segments import CutSteps, EqualSteps, Segment
from rds.engine.system import CompiledSystem
from rds.engine.tiles import TiledMove
from rds.errors import warn, warn_caller
from rds.theory.cocycle import Cocycle
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples
from rds.theory.numerics import qr
from rds.theory.run import Run
from rds.theory.space import FEW_ANGLES, Space, check_start, within
from rds.theory.state import NamedParts, RunState
from rds.theory.time import SECOND, Intervals, check_later, check_times, split_ticks, to_ticks
from rds.theory.traits import PARAMETERS

#: An angle that a kernel left this little beyond the seam, in periods, must keep its bits.
_SEAM_SLACK = 1e-9

#: The time between QR factorisations in the kernel, as long as that is between so many steps. Only
#: the speed depends on it.
_QR_INTERVAL, _MIN_STEPS_BETWEEN_QR, _MAX_STEPS_BETWEEN_QR = 0.25, 8, 64
#: A state that lost accuracy moves again with so many times more factorisations.
_QR_REFINEMENT = 8
#: If that fails too, a long segment is cut into so many parts.
_PARTS = 8
#: Rounding leaves at most this share of a frame's size of a vector that a wall annihilates.
_ANNIHILATED = 10.0**-qr.EXACT_DIGITS

_NO_ROWS = np.empty(0, dtype=np.int64)
#: One move records at most so many times, so that planning it takes little memory.
_TIMES_IN_A_MOVE = 2**15
#: The steps of a short move compute at most so many numbers. More rows than this gain little by
#: it, and their states at every stop would add much to an analysis's memory.
_NUMBERS_OF_A_SHORT_MOVE, _ROWS_OF_A_SHORT_MOVE = 2**20, 256

#: So many numbers of costly noise take a second or more, and so few less than the move itself.
_LONG_RUN, _SLIGHT = 2e7, 256
#: How many each system has drawn, by the step's ticks and the advice on it, if it is costly.
_drawn: weakref.WeakKeyDictionary[CompiledSystem, Counter[tuple[int, str | None]]]
_drawn = weakref.WeakKeyDictionary()
_announced: weakref.WeakSet[CompiledSystem] = weakref.WeakSet()

_BEFORE_A_RECORD = (
    "This run starts before the recorded data that the model reads, as a long pullback does. There "
    "it gets what NumPy or SciPy make up: the first value, an extrapolation, or the record's end. "
    "Pull back less far, or from a later ω = base.shift(t, omega), or extend the record."
)
_OUTSIDE_A_RECORD = (
    "This run {} the recorded data that the model reads. There it gets what NumPy or SciPy make "
    "up: the nearest value, or an extrapolation. {} If you mean to go beyond the record, say what "
    "holds there, with `left=` and `right=` of np.interp, or read it at np.clip(t, first, last)."
)
_STARTS_OUTSIDE = _OUTSIDE_A_RECORD.format(
    "starts outside",
    "The time of a new sample is 0, so subtract the record's first time from its times, or start "
    "from ω = base.shift(first, omega).",
)
_LEAVES = _OUTSIDE_A_RECORD.format(
    "goes beyond the end of",
    "Give a shorter `time`, to which an average adds its transient, or extend the record.",
)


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
            parts = {name: row[None].repeat(len(x), axis=0) for name, row in system.parts.items()}
            self.state = self.state.with_parts(**parts)
        # A run of any other rows is given its state, and cannot move before that.
        if (table := system.parameters) is not None and not len(x) % len(table):
            rows = np.tile(table, (len(x) // len(table), 1))
            self.state = self.state.with_parts(**{PARAMETERS: rows})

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
        return self._record(times, self._system.space.dim)

    def record_parts(self, times: Array, names: Sequence[str]) -> tuple[Array, NamedParts]:
        states, _, parts = self._split(self._record(times, self._coordinates().shape[1]))
        return states, {name: parts[name] for name in names}

    def record_factors(self, times: Array) -> tuple[Array, Array, Array]:
        (segment, stops), end = self._segment_through(times), times.item(-1)
        if not segment.steps:
            return super().record_factors(times)
        move = self._move(self.omega, segment, self._coordinates(), self.frames)
        if isinstance(segment, EqualSteps):
            orbit, frames, triangles = move.record_factors(stops)
        else:
            ends = segment.block_ends(0, stops, segment.steps)
            (orbit, frames, triangles), at = move.record_factors(ends), ends.searchsorted(stops)
            orbit, frames, triangles = orbit[at], frames[at], _products(triangles, at)
        self._cross_check(orbit.reshape(-1, orbit.shape[2]), end)
        self._arrive(end, move.states, move.frames)
        return self._split(orbit)[0], frames, triangles

    def stretch(self, time: float) -> Array:
        x, frames = self._coordinates(), self.frames
        total = np.zeros(frames.shape[:2])
        stretching = KernelStretch(self._system, self._move, self._restart)
        for segment in self._segments(time):
            x, frames, growth = stretching.through(self.omega, segment, x, frames)
            total += growth
        self._arrive(time, x, frames)
        return total

    def in_one_short_move(self, times: Array) -> list[tuple[RunState, Array]] | None:
        system, (count, vectors, _) = self._system, self.frames.shape
        if self.cocycle.dt is None or not system.kernel.is_compiled:
            return None
        (segment, stops), x = self._segment_through(times), self._coordinates()
        numbers = segment.steps * count * max(system.inputs, x.shape[1] * (1 + vectors))
        is_short = numbers <= _NUMBERS_OF_A_SHORT_MOVE and count <= _ROWS_OF_A_SHORT_MOVE
        if not (is_short and np.diff(stops, prepend=0).all()):
            return None
        move = self._move(self.omega, segment, x, self.frames)
        if vectors:
            between = _steps_between_qr(system, segment.dt, vectors)
            orbit, frames, growth = move.record_stretches(stops, between)
        else:
            orbit = np.empty((len(stops), *x.shape))
            move.record(stops, orbit)
            frames = np.empty((len(stops), *self.frames.shape))
            growth = np.empty(frames.shape[:3])
        if np.isnan(growth).any():
            return None
        self._cross_check(orbit.reshape(-1, orbit.shape[2]), times.item(-1))
        self._check_records(times.item(-1))
        states = map(self._state_at, times.tolist(), orbit, frames)
        return [*zip(states, growth, strict=True)]

    def _record(self, times: Array, width: int) -> Array:
        """Return so many of the kernel's coordinates at `times`."""
        times = check_times(times, self.cocycle.dt)
        orbit = np.empty((len(times), len(self.states), width))
        for first in range(0, len(times), _TIMES_IN_A_MOVE):
            some = slice(first, first + _TIMES_IN_A_MOVE)
            self._record_in_one_move(times[some], orbit[some])
        return orbit

    def _record_in_one_move(self, times: Array, orbit: Array) -> None:
        (segment, stops), end = self._segment_through(times), times.item(-1)
        x, frames, at_once = self._coordinates(), self.frames, stops.searchsorted(1)
        orbit[:at_once] = x[:, : orbit.shape[2]]
        if segment.steps:
            move = self._move(self.omega, segment, x, frames)
            move.record(stops[at_once:], orbit[at_once:])
            x, frames = move.states, move.frames
        self._cross_check(orbit.reshape(-1, orbit.shape[2]), end)
        self._arrive(end, x, frames)

    def _coordinates(self) -> Array:
        """Return the coordinates that the kernel moves."""
        state, varied = self.state, self._system.kernel.varied
        if self._system.moves_states_alone:
            return state.states
        parts = [state.parts[name] for name in self._system.parts]
        if varied:
            parts.append(state.parts[PARAMETERS][:, :varied])
        return np.concatenate([state.states, state.carried_noise, *parts], axis=1)

    def _split(self, x: Array) -> tuple[Array, Array, dict[str, Array]]:
        """Return the states, the carried noise and the parts in the kernel's coordinates `x`."""
        if self._system.moves_states_alone:
            return x, self.state.carried_noise, {}
        dim = self._system.space.dim
        first, parts = dim + self.state.carried_noise.shape[1], {}
        carried = x[..., dim:first]
        for name, row in self._system.parts.items():
            parts[name], first = x[..., first : first + len(row)], first + len(row)
        return x[..., :dim], carried, parts

    def _check_records(self, time: float) -> None:
        """Warn once if the run is outside the model's recorded data at this `time`."""
        if not self._is_in_records or (readings := self._system.readings) is None:
            return
        if message := outside_records(readings, self._origin / SECOND, time):
            self._is_in_records = False
            warn(message)

    def _cross_check(self, states: Array, time: float) -> None:
        self._system.check.visit(states, self._origin / SECOND + time)

    def _arrive(self, time: float, x: Array, frames: Array) -> None:
        self._check_records(time)
        state = self._state_at(time, x, frames)
        self._cross_check(state.states, time)
        self.state = state

    def _state_at(self, time: float, x: Array, frames: Array) -> RunState:
        states, carried, parts = self._split(x)
        return RunState(time, states, frames, carried, parts={**self.state.parts, **parts})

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

    def _segment_through(self, times: Array) -> tuple[Segment, Indices]:
        """Return the segment from now through `times`, and the steps up to each."""
        dt, step = self.cocycle.dt, to_ticks(self._step)
        check_later(times.item(0), self.time, dt)
        if dt is None:
            ticks = split_ticks(times, self._origin)
            cut, stops = CutSteps.through(self._tick(self.time), ticks, step, self._step)
            return cut if len(cut.cuts) else cut.grid, stops
        first, ratios = round(self.time / dt), times / dt
        stops = np.rint(ratios, out=ratios).astype(np.int64)
        stops -= first
        segment = EqualSteps(self._origin + first * step, step, dt, stops.item(-1))
        return segment, stops

    def _move(self, omega: Sample, segment: Segment, x: Array, frames: Array) -> TiledMove:
        if isinstance(omega, Samples) and isinstance(segment, EqualSteps):
            announce_costly_noise(self._system, self._base, segment, len(x))
        return TiledMove(
            self._system, self._base, omega, self._origin, self.may_diverge, segment, x, frames
        )

    def _restart(self, omega: Sample, segment: EqualSteps, x: Array, frames: Array) -> Run:
        """Return a run from the kernel's coordinates `x`, whose time 0 starts the `segment`."""
        omega = self._base.shift((segment.start - self._origin) / SECOND, omega)
        states, _, parts = self._split(x)
        if varied := self._system.kernel.varied:
            parts[PARAMETERS] = x[:, -varied:]
        run = self.cocycle.start_run(omega, states, frames)
        run.state = run.state.with_parts(**parts)
        return run


def _steps_between_qr(system: CompiledSystem, dt: float, vectors: int) -> int:
    if system.approximation is not None:
        return int(min(max(_QR_INTERVAL / dt, _MIN_STEPS_BETWEEN_QR), _MAX_STEPS_BETWEEN_QR))
    # One step of a map may align several vectors, but a single one can only leave the range.
    return _MIN_STEPS_BETWEEN_QR if vectors == 1 else 1


def _products(triangles: Array, lasts: Indices) -> Array:
    """Return the R of some intervals in turn, given those of their parts and each one's last."""
    firsts = np.append(0, lasts[:-1] + 1)
    products = np.tile(np.eye(triangles.shape[2]), (len(lasts), triangles.shape[1], 1, 1))
    with np.errstate(all="ignore"):
        for part in range((lasts - firsts).max() + 1):
            has = firsts + part <= lasts
            products[has] = triangles[firsts[has] + part] @ products[has]
    return products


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


@attrs.frozen(eq=False)
class KernelStretch:
    """Takes the kernel's coordinates x of a `system`, and their frames, through time segments.

    The frames are stretched by QR in the kernel, and again with care where that lost accuracy.
    """

    system: CompiledSystem
    #: ``move(omega, segment, x, frames)`` prepares a move of the kernel.
    move: Callable[[Sample, EqualSteps, Array, Array], TiledMove]
    #: With the same arguments, this returns a run that has the start of the segment as its time 0.
    restart: Callable[[Sample, EqualSteps, Array, Array], Run]

    def through(
        self, omega: Sample, segment: EqualSteps, x: Array, frames: Array
    ) -> tuple[Array, Array, Array]:
        """Return the states, the frames and their growth after `segment`.

        The kernel factorises at fixed intervals, and only the states that lost accuracy move
        again, with shorter ones. So a state's result does not depend on the others.
        """
        steps_between_qr = _steps_between_qr(self.system, segment.dt, frames.shape[1])
        move = self.move(omega, segment, x, frames)
        growth = move.stretch(steps_between_qr)
        while len(lost := self._lost_accuracy(growth, move.states)) and steps_between_qr > 1:
            steps_between_qr = max(steps_between_qr // _QR_REFINEMENT, 1)
            again = self.move(_rows_of(omega, lost), segment, x[lost], frames[lost])
            growth[lost] = again.stretch(steps_between_qr)
            move.frames[lost] = again.frames
        if len(lost):
            has_walls = self.system.space.walls is not None
            slowly = self._stretch_at_walls if has_walls else self._stretch_singular
            move.frames[lost], growth[lost] = slowly(omega, segment, lost, x, frames)
        return move.states, move.frames, growth

    @staticmethod
    def _lost_accuracy(growth: Array, states: Array) -> Indices:
        """Return the rows whose growth is unknown although their states have not diverged."""
        if checks.all_finite(growth):
            return _NO_ROWS
        return np.flatnonzero(np.isnan(growth).any(axis=1) & np.isfinite(states).all(axis=1))

    def _stretch_singular(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Take steps that are singular, or nearly so, for which Gram–Schmidt will not do."""
        if segment.steps > _PARTS * _MAX_STEPS_BETWEEN_QR:
            return self._stretch_in_parts(_rows_of(omega, rows), segment, x[rows], frames[rows])
        run, each_step = self._step_by_step(omega, segment, rows, x, frames)
        digits = qr.EXACT_DIGITS if run.exact_derivative else qr.DIFFERENCE_DIGITS
        growth = qr.stretch(run, segment.steps * segment.dt, each_step, digits)
        return run.frames, growth

    def _stretch_in_parts(
        self, omega: Sample, segment: EqualSteps, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Stretch a long `segment` part by part, so that one singular step slows only its own."""
        total, length = np.zeros(frames.shape[:2]), -(-segment.steps // _PARTS)
        for done in range(0, segment.steps, length):
            start, steps = segment.start + done * segment.ticks, min(length, segment.steps - done)
            part = segment._replace(start=start, steps=steps)
            x, frames, growth = self.through(omega, part, x, frames)
            total += growth
        return frames, total

    def _step_by_step(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Run, Intervals]:
        """Return a run of some `rows` from the start of `segment`, and intervals of one step."""
        run = self.restart(_rows_of(omega, rows), segment, x[rows], frames[rows])
        return run, Intervals(segment.dt, segment.dt, longest=segment.dt)

    def _stretch_at_walls(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Take single steps, but only until a wall has annihilated each frame's last vector."""
        run, each_step = self._step_by_step(omega, segment, rows, x, frames)
        growth, is_killed = np.zeros(run.frames.shape[:2]), np.zeros(len(rows), dtype=bool)
        for _, r in qr.factorizations(run, segment.steps * segment.dt, each_step):
            growth += qr.log_diagonal(r)
            is_killed |= r[:, -1, -1] <= _ANNIHILATED * np.abs(r).max(axis=(1, 2))
            if is_killed.all():
                break
        moved = run.frames.copy()
        if len(killed := rows[is_killed]):
            moved[is_killed], growth[is_killed] = self._stretch_rest(
                omega, segment, killed, x, frames
            )
        return moved, growth

    def _stretch_rest(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Move frames whose last vector is annihilated. The others do not depend on it."""
        leading, last = frames[rows, :-1], frames[rows, -1:]
        growth = np.full(frames[rows].shape[:2], -np.inf)
        if leading.size:
            some = _rows_of(omega, rows)
            _, leading, growth[:, :-1] = self.through(some, segment, x[rows], leading)
        return factorize(np.concatenate([leading, last], axis=1))[0], growth


def _rows_of(omega: Sample, rows: Indices) -> Sample:
    return omega[rows] if isinstance(omega, Samples) else omega


def announce_costly_noise(
    system: CompiledSystem, base: MetricDynamicalSystem, segment: EqualSteps, paths: int
) -> None:
    """Count the noise of a move, and give the notice before the one that makes the run long.

    An analysis also runs at other steps, to measure its error. Advice on those would not suit the
    caller's own step, so only the step that has drawn the most is named.
    """
    # A single step is the end of a flow's move, off its grid.
    numbers = paths * segment.steps * system.inputs
    if numbers < _SLIGHT or segment.steps == 1 or system in _announced:
        return
    advice = base.cheaper_step(segment.start, segment.ticks, segment.steps)
    drawn, step = _drawn.setdefault(system, Counter()), (segment.ticks, advice)
    drawn[step] += numbers
    if advice is not None and drawn[step] >= max(_LONG_RUN, *drawn.values()):
        _announced.add(system)
        warn_caller(
            f"At the step {segment.dt:.6g}, most of the time of this run goes into the noise of "
            f"its independent paths, which can be many times cheaper. {advice}",
            UserWarning,
        )


def outside_records(readings: Readings, start: float, time: float) -> str | None:
    """Return the warning for a run from ω's clock `start`, if it is outside the data at `time`."""
    if not time and start and readings.is_before_start(start):
        return _BEFORE_A_RECORD
    if readings.is_made_up(start + time):
        return _LEAVES if time else _STARTS_OUTSIDE
    return None
