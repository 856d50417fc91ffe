"""Feed a kernel: cut the states into tiles for threads, and a time segment into short slices."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Self, TypeAlias

import numpy as np

from rds._support import checks, progress, threads
from rds._support.checks import Array, Indices
from rds.compiler.kernels import memory
from rds.compiler.kernels.backend import Ensemble, in_blocks
from rds.engine import ahead
from rds.engine.divergence import explain_divergence
from rds.engine.segments import EqualSteps, Segment, counts_of
from rds.engine.system import CompiledSystem
from rds.errors import DivergenceError
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples
from rds.theory.time import SECOND

#: Operations in one call of a kernel: some 20 ms, so that Ctrl-C and the progress bar are prompt.
_OPERATIONS_IN_A_SLICE = 4e8
#: Values of the noise in one call, few enough to stay in the cache.
_NOISE_IN_A_SLICE = 2**17
#: But it is for at least so many steps, since each slice also copies and checks the states.
_SHORTEST_SLICE = 5
#: Up to so many values of one path are made once, for all the tiles that move under it.
_NOISE_IN_COMMON = 2**19
#: Fewer operations than this are not worth starting threads for.
_OPERATIONS_FOR_THREADS = 3e7
#: A move of fewer than this is not cut at all.
_OPERATIONS_OF_A_SHORT_MOVE = 1e6
#: A path's noise costs about so many operations a step, and recording slows a step so many times.
_NOISE_COST, _RECORDING_FACTOR = 100, 4
#: Fewer lanes than this take as long as this many.
_FULL_SPEED_LANES = 16
#: How many tiles to aim at, under one path and under independent ones.
_TILES_SHARED, _TILES_INDEPENDENT = 16, 8
#: The most states in a tile under one path, and the fewest that the noise is made for at once.
_LARGEST_SHARED_TILE, _NOISE_LANES = 2048, 128
#: Otherwise a tile has so many groups only so that they share the making of one path's noise.
_GROUPS_ON_ONE_NOISE, _FEWEST_TILES = 16, 4
#: The fewest states in a tile, unless each has more than a few tangent vectors.
_SMALLEST_TILE, _FEW_VECTORS = 32, 4

_noise_buffers = memory.Pool(lambda: memory.aligned(_NOISE_IN_A_SLICE))


#: Takes a tile through one slice, given its ensemble, its rows, the steps before, and the noise.
_SliceAction: TypeAlias = Callable[[Ensemble, slice, int, Array], None]


def _long_repeats(omega: Sample) -> Indices | None:
    """Return the rows at which a batch has another sample, if those are far apart."""
    rows = omega.changes() if isinstance(omega, Samples) else None
    return rows if rows is not None and len(rows) * _NOISE_LANES <= len(omega) else None


def _blocks_of(steps: int, most: int) -> Indices:
    """Return the steps in each block, of which all but the last have the `most`."""
    whole, rest = divmod(steps - 1, most)
    counts = np.full(whole + 1, most)
    counts[-1] = rest + 1
    return counts


class TiledMove:
    """The motion of states `x` and their `frames` through one time segment.

    Call one method. Only those that record can take steps that are cut. The attributes `states` and
    `frames` then hold the result. Each tile of rows goes through the whole segment on its own.
    """

    def __init__(
        self,
        system: CompiledSystem,
        base: MetricDynamicalSystem,
        omega: Sample,
        origin: int,
        may_diverge: bool,
        segment: Segment,
        x: Array,
        frames: Array,
    ) -> None:
        self._system, self._base, self._omega, self._origin = system, base, omega, origin
        self._may_diverge, self._segment = may_diverge, segment
        self._first_states, self._first_frames = x, frames
        self.states, self.frames = np.empty(x.shape), np.empty(frames.shape)
        count, vectors, _ = frames.shape
        is_wide = count >= _NOISE_LANES and system.kernel.groups_share_work
        #: The first row under each path, if many rows in turn have the same, as in a family.
        self._paths = _long_repeats(omega) if is_wide else None
        #: Whether all the rows of a tile have one path.
        self._shared = self._paths is not None or not isinstance(omega, Samples)
        self._width = system.kernel.width(count, vectors)
        self._cost = system.kernel.cost * (1 + vectors)
        self._common_noise: Array | None = None

    def advance(self) -> Self:
        """Just move."""
        dt = self._segment.dt
        self._run(lambda ensemble, rows, done, noise: ensemble.advance(noise, dt), self._cost)
        return self

    def record(self, stops: Indices, orbit: Array) -> None:
        """Move, and write the states after ``stops[i]`` steps to ``orbit[i]``."""

        def act(ensemble: Ensemble, rows: slice, done: int, noise: Array) -> None:
            end = done + len(noise)
            low, high = stops.searchsorted([done + 1, end + 1])
            blocks = self._segment.blocks(done, stops[low:high], end)
            states = ensemble.record(noise, blocks.dt, blocks.counts)
            orbit[low:high, rows] = states[blocks.stops, :, : orbit.shape[2]]

        self._run(act, _RECORDING_FACTOR * self._cost)

    def record_factors(self, stops: Indices) -> tuple[Array, Array, Array]:
        """Move, and return the states, and Q and R of the frames, after each of `stops` steps.

        Each partial step must have a stop at either end.
        """
        count, vectors, _ = self._first_frames.shape
        shapes = self.states.shape, self.frames.shape, (count, vectors, vectors)
        orbit, frames, triangles = (np.empty((len(stops), *shape)) for shape in shapes)

        def act(ensemble: Ensemble, rows: slice, done: int, noise: Array) -> None:
            end, segment = done + len(noise), self._segment
            some = slice(*stops.searchsorted([done + 1 if done else 0, end + 1]))
            counts = counts_of(done, stops[some], end)
            if len(counts) > 1:
                found = ensemble.record_factors(noise, segment.dt_before(stops[some]), counts[:-1])
                orbit[some, rows], frames[some, rows], triangles[some, rows] = found
            if rest := counts[-1]:
                ensemble.advance(noise[-rest:], segment.dt)

        self._run(act, _RECORDING_FACTOR * self._cost)
        return orbit, frames, triangles

    def stretch(self, steps_between_qr: int) -> Array:
        """Move, with a QR factorisation at that interval and at the end, and return the growth."""
        growth = np.empty(self.frames.shape[:2])

        def act(ensemble: Ensemble, rows: slice, done: int, noise: Array) -> None:
            ensemble.stretch(noise, self._segment.dt, _blocks_of(len(noise), steps_between_qr))
            if done + len(noise) == self._segment.steps:
                growth[rows] = ensemble.growth()

        self._run(act, self._cost, steps_between_qr)
        return growth

    def record_stretches(self, stops: Indices, steps_between_qr: int) -> tuple[Array, Array, Array]:
        """Return the states, the frames and the growth of a `stretch` to each of `stops` in turn.

        It is all one slice, so the segment must be short.
        """
        shapes = self.states.shape, self.frames.shape, self.frames.shape[:2]
        orbit, frames, growth = (np.empty((len(stops), *shape)) for shape in shapes)

        def act(ensemble: Ensemble, rows: slice, done: int, noise: Array) -> None:
            for index, own in enumerate(in_blocks(noise, np.diff(stops, prepend=0))):
                ensemble.stretch(own, self._segment.dt, _blocks_of(len(own), steps_between_qr))
                orbit[index, rows], frames[index, rows] = ensemble.states(), ensemble.frames()
                growth[index, rows] = ensemble.growth()

        self._run(act, self._cost, self._segment.steps)
        return orbit, frames, growth

    def _run(self, act: _SliceAction, cost: int, block: int = 1) -> None:
        """Apply `act` to each slice of each tile. A slice is a multiple of `block` steps."""
        count, segment, system = len(self.states), self._segment, self._system
        work = cost * max(count, _FULL_SPEED_LANES) * segment.steps
        if work <= _OPERATIONS_OF_A_SHORT_MOVE and self._paths is None and count:
            lanes = 1 if self._shared else memory.rounded_up(count, self._width)
            is_short = segment.steps <= ahead.steps_ahead(system, lanes)
            if is_short and system.kernel.groups_share_work and isinstance(segment, EqualSteps):
                self._run_at_once(
                    act, ahead.noise_of(system, self._base, self._omega, segment, lanes)
                )
                return
        tiles, steps, inputs = self._tiles(), segment.steps, system.inputs
        has_one_path = not isinstance(self._omega, Samples)
        if has_one_path and len(tiles) > 1 and steps * max(inputs, 1) <= _NOISE_IN_COMMON:
            self._common_noise = memory.aligned(steps * inputs).reshape(steps, inputs, 1)
            reader = self._base.noise_reader(self._omega, 1)
            segment.fill(system, reader, 0, self._common_noise)
        parallel = system.kernel.is_compiled and self._is_worth_threads()
        threads.spread(
            functools.partial(self._run_tile, act, cost, block), tiles, parallel=parallel
        )

    def _run_at_once(self, act: _SliceAction, noise: Array) -> None:
        """Make a short move as one slice of one tile, since planning would be most of its cost."""
        before = self._first_states
        ensemble = self._system.kernel.load(before, self._first_frames, self._width)
        self.states = self._slice(act, ensemble, slice(0, len(before)), 0, before, noise)
        self.frames = ensemble.frames()

    def _slice(
        self,
        act: _SliceAction,
        ensemble: Ensemble,
        rows: slice,
        done: int,
        before: Array,
        noise: Array,
    ) -> Array:
        """Take the `ensemble` of some `rows` through a slice, and return its states."""
        act(ensemble, rows, done, noise)
        after = ensemble.states()
        if not (self._may_diverge or checks.all_finite(after)):
            raise self._divergence(rows.start, done, before, after, noise)
        progress.report(len(after) * len(noise) * self._segment.dt)
        return after

    def _is_worth_threads(self) -> bool:
        cost = self._cost + (0 if self._shared else _NOISE_COST)
        return bool(cost * len(self.states) * self._segment.steps > _OPERATIONS_FOR_THREADS)

    def _tiles(self) -> list[slice]:
        if len(self.states) == 1:
            return [slice(0, 1)]
        firsts, size = [0], self._tile_size()
        if self._paths is not None:
            # Each tile makes its own noise, which a short segment repays only over many rows.
            tiles = _OPERATIONS_FOR_THREADS / (
                self._cost * self._segment.steps * _LARGEST_SHARED_TILE
            )
            firsts, size = self._paths.tolist(), _LARGEST_SHARED_TILE * max(int(tiles), 1)
        return [
            slice(first, min(first + size, end))
            for start, end in itertools.pairwise([*firsts, len(self.states)])
            for first in range(start, end, size)
        ]

    def _tile_size(self) -> int:
        """Return the rows in a tile. Nothing depends on the threads, not even an error's text."""
        count, vectors, _ = self._first_frames.shape
        if not self._system.kernel.groups_share_work:
            groups = np.clip(count // (_FEWEST_TILES * self._width), 1, _GROUPS_ON_ONE_NOISE)
            return self._width * (int(groups) if self._shared else 1)
        if self._shared:
            tiles = _TILES_SHARED if self._is_worth_threads() else 1
            size = min(count // tiles, _LARGEST_SHARED_TILE)
        else:
            in_one_slice = _NOISE_IN_A_SLICE // self._segment.steps
            tiles = _TILES_INDEPENDENT if self._is_worth_threads() else 1
            size = min(count // tiles, max(in_one_slice, _NOISE_LANES))
        fewest_groups = 1 if vectors > _FEW_VECTORS else max(_SMALLEST_TILE // self._width, 1)
        return self._width * max(-(-size // self._width), fewest_groups)

    def _run_tile(self, act: _SliceAction, cost: int, block: int, rows: slice) -> Iterator[None]:
        """Move one tile, and yield after each slice."""
        system, segment, before = self._system, self._segment, self._first_states[rows]
        ensemble = system.kernel.load(before, self._first_frames[rows], self._width)
        lanes, inputs = 1 if self._shared else ensemble.lanes, system.inputs
        if isinstance(omega := self._omega, Samples):
            omega = omega[rows.start if self._shared else rows]
        reader = self._base.noise_reader(omega, lanes)
        by_work = _OPERATIONS_IN_A_SLICE / (cost * max(ensemble.lanes, _FULL_SPEED_LANES))
        by_noise = max(_NOISE_IN_A_SLICE / (max(inputs, 1) * lanes), _SHORTEST_SLICE)
        length = block * max(int(min(by_work, by_noise)) // block, 1)
        buffer = _noise_buffers.take()
        if len(buffer) < (needed := min(length, segment.steps) * inputs * lanes):
            buffer = memory.aligned(needed)
        for done in range(0, segment.steps, length):
            steps = min(length, segment.steps - done)
            if self._common_noise is None:
                noise = buffer[: steps * inputs * lanes].reshape(steps, inputs, lanes)
                segment.fill(system, reader, done, noise)
            else:
                noise = self._common_noise[done : done + steps]
            before = self._slice(act, ensemble, rows, done, before, noise)
            yield
        _noise_buffers.give(buffer)
        self.states[rows], self.frames[rows] = before, ensemble.frames()

    def _divergence(
        self, first_row: int, done: int, before: Array, after: Array, noise: Array
    ) -> DivergenceError:
        """Replay a slice for the first state that failed in it, to find the step where it did."""
        row, dim = int(np.argmin(np.isfinite(after).all(axis=1))), self._system.space.dim
        alone = self._system.kernel.load(before[row : row + 1], np.empty((1, 0, dim)), self._width)
        if not self._shared:
            noise = np.repeat(noise[:, :, row : row + 1], alone.lanes, axis=2)
        end = done + len(noise)
        blocks = self._segment.blocks(done, np.arange(done + 1, end + 1), end)
        orbit = alone.record(noise, blocks.dt, blocks.counts)[blocks.stops, 0]
        finite_steps = int(np.argmin(np.isfinite(orbit).all(axis=1)))
        past = np.vstack([self._first_states[first_row + row], before[row], orbit[:finite_steps]])
        time = (self._segment.tick_after(done + finite_steps + 1) - self._origin) / SECOND
        names = self._system.space.names

        if (explain := self._system.explain) is not None:
            channels = self._system.channels.items()
            own = past.shape[1] - self._system.kernel.varied
            read = {channel: noise[finite_steps, place, 0] for channel, place in channels}
            dt = np.asarray(self._segment.dt_before(np.array(done + finite_steps + 1))).item()
            if (reason := explain(past[-1, :own], read, dt)) is not None:
                point = first_row + row
                shown = np.array2string(past[-1, : len(names)], precision=4, threshold=8)
                message = f"Point {point} cannot go on from {shown} at t={time:.6g}. {reason}"
                return DivergenceError(message, time, point)

        def kick(x: Array) -> Array:
            # In a step of no length, only the noise acts.
            probe = self._system.kernel.load(x[None], np.empty((1, 0, dim)), self._width)
            if self._system.approximation is not None:
                probe.advance(noise[:1], 0.0)
            return np.asarray(probe.states()[0] - x)

        return explain_divergence(
            self._system, first_row + row, time, past, kick, noise[:, :, 0], self._segment.dt
        )
