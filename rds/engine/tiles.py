"""Feed a kernel: cut an ensemble into tiles for threads, and time into short slices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from rds import checks, progress, threads
from rds.checks import Array, Indices
from rds.errors import DivergenceError
from rds.kernels import memory
from rds.kernels.vector.iterated import IteratedMap
from rds.noise.keyed import KeyedSample, keys_of
from rds.systems.drive import Drive, Keys
from rds.theory.time import SECOND

#: Operations in one call of a kernel: some 20 ms, so that Ctrl-C and the progress bar are prompt.
_SLICE = 4e8
#: Values of the noise in one call, few enough to stay in the cache.
_NOISE = 2**17
#: Less work than this is not worth starting threads for.
_THREADED = 3e7
_rooms = memory.Pool(lambda: memory.aligned(_NOISE))


class Leg(NamedTuple):
    """`count` steps of `step` ticks, which is `dt` as a float, from the tick `start` on."""

    start: int
    step: int
    dt: float
    count: int  # type: ignore[assignment]


@attrs.define(eq=False)
class March:
    """A kernel under the samples `indices` of ω's seed: one that all states share, or one each."""

    map: IteratedMap
    drive: Drive
    omega: KeyedSample
    indices: Any
    strict: bool = True

    def rows(self, chosen: Indices) -> "March":
        """Return the march of some of the states."""
        if len(self.indices) == 1:
            return self
        return attrs.evolve(self, indices=[self.indices[row] for row in chosen])

    def __call__(
        self,
        leg: Leg,
        x: Array,
        frames: Array,
        stops: Indices | None = None,
        orbit: Array | None = None,
        every: int = 0,
    ) -> tuple[Array, Array, Array]:
        """Return the states and frames after `leg`, and the growth of the frames.

        The states after ``stops[i]`` steps go to ``orbit[i]``. If `every` is given, the frames
        are orthonormalised at that interval and at the end, and the growth has a column for each
        vector and one that marks lost accuracy.
        """
        count, vectors = frames.shape[:2]
        width, shared = self.map.width(count, vectors), len(self.indices) == 1
        cost = len(self.map.program.instructions) * (1 + vectors)
        job = _Job(self, leg, width, cost, x, frames, stops, orbit, every)
        # Tiles do not depend on the number of threads, so neither does an error's message.
        lanes = min(count // 16, 2048) if shared else min(count // 8, max(_NOISE // leg.count, 128))
        lanes = width * max(-(-lanes // width), 1 if vectors > 4 else 32 // width, 1)
        if count <= lanes:
            for _ in job.run(slice(0, count)) if count else ():
                pass
            return job.results
        tiles = [slice(first, min(first + lanes, count)) for first in range(0, count, lanes)]
        parallel = (cost + 100 * (not shared)) * count * leg.count > _THREADED
        threads.spread(job.run, tiles, parallel=parallel)
        return job.results


@attrs.define(eq=False)
class _Job:
    """One call of a `March`. Each tile of rows goes through the whole leg on its own."""

    march: March
    leg: Leg
    width: int
    cost: int
    x: Array
    frames: Array
    stops: Indices | None
    orbit: Array | None
    every: int
    results: tuple[Array, Array, Array] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        count, vectors, _ = self.frames.shape
        growth = np.empty((count, vectors + 1))
        self.results = np.empty(self.x.shape), np.empty(self.frames.shape), growth

    def run(self, rows: slice) -> Iterator[None]:
        march, leg, width, every = self.march, self.leg, self.width, self.every
        size, vectors, channels = rows.stop - rows.start, self.frames.shape[1], march.map.channels
        states, frames = _pack(self.x[rows], width), None
        if vectors:
            frames = _pack(self.frames[rows], width)
        growth = memory.aligned(len(states), vectors + 1, width) if every else None
        keys = self._keys(rows, len(states) * width)
        length = _SLICE / (
            self.cost * max(len(states) * width, 16) * (1 if self.stops is None else 4)
        )
        length = int(min(length, _NOISE / (max(channels, 1) * keys.shape[1])))
        length = max(length - length % (every or 1), every or 1)
        room = _rooms.take()
        if len(room) < length * channels * keys.shape[1]:
            room = memory.aligned(length * channels * keys.shape[1])
        for done in range(0, leg.count, length):
            steps = min(length, leg.count - done)
            noise = room[: steps * channels * keys.shape[1]].reshape(steps, channels, keys.shape[1])
            march.drive(keys, leg.start + done * leg.step, leg.step, noise)
            before = states.copy()
            if self.stops is None:
                march.map(
                    states, noise, _blocks(steps, every), leg.dt, frames=frames, growth=growth
                )
            else:
                self._record(rows, done, states, noise, frames)
            if march.strict and not checks.all_finite(states):
                raise self._divergence(done, rows.start, before, states, noise)
            progress.report(size * steps * leg.dt)
            yield
        _rooms.give(room)
        for result, packed in zip(self.results, (states, frames, growth), strict=True):
            if packed is not None:
                result[rows] = _unpack(packed, size)

    def _keys(self, rows: slice, lanes: int) -> Keys:
        omega, indices, components = (
            self.march.omega,
            self.march.indices,
            self.march.drive.components,
        )
        if len(indices) == 1:
            return keys_of(omega, indices, components)
        keys = keys_of(omega, indices[rows], components)
        return keys.take(np.arange(lanes), axis=1, mode="clip")

    def _record(
        self, rows: slice, done: int, states: Array, noise: Array, frames: Array | None
    ) -> None:
        assert self.stops is not None and self.orbit is not None
        end, dim = done + len(noise), self.orbit.shape[2]
        low, high = np.searchsorted(self.stops, [done + 1, end + 1])
        counts = np.diff(self.stops[low:high], prepend=done, append=end)
        record = np.empty((len(counts), *states.shape))
        self.march.map(states, noise, counts, self.leg.dt, record=record, frames=frames)
        saved = record[:-1, :, :dim].swapaxes(2, 3).reshape(-1, len(states) * self.width, dim)
        self.orbit[low:high, rows] = saved[:, : rows.stop - rows.start]

    def _divergence(
        self, done: int, first: int, before: Array, after: Array, noise: Array
    ) -> DivergenceError:
        """Replay the slice for a group that failed, to find the step at which it did."""
        group, width = int(np.argmin(np.isfinite(after).all(axis=(1, 2)))), after.shape[2]
        leg, kernel = self.leg, self.march.map
        if noise.shape[2] > 1:
            noise = np.ascontiguousarray(noise[:, :, group * width : (group + 1) * width])
        record = np.empty((len(noise) + 1, 1, *after.shape[1:]))
        counts = np.minimum(np.arange(len(record)), 1)
        kernel(before[group : group + 1], noise, counts, leg.dt, record=record)
        step, lane = np.argwhere(~np.isfinite(record[:, 0]).all(axis=1))[0].tolist()
        last = record[step - 1, 0, : kernel.active, lane]
        time = (leg.start + (done + step) * leg.step - self.march.omega.ticks) / SECOND
        point = first + group * width + lane
        if np.abs(last).max() > 1e10:
            remedy = (
                "Either the solution blows up, or the step is too large: try a smaller dt, or "
                "scheme='tamed' for a superlinear drift and scheme='implicit' for a stiff one."
            )
        else:
            remedy = (
                "It has probably left the domain of a root, a logarithm or a division: guard it, "
                "as in np.sqrt(np.maximum(x, 0)), or try a smaller dt."
            )
        shown = np.array2string(last, precision=4, threshold=8)
        return DivergenceError(
            f"Point {point} became infinite or NaN at t={time:.6g}, one step after it was at "
            f"{shown}. {remedy}",
            time,
            point,
        )


def _blocks(steps: int, every: int) -> Indices:
    if not every:
        return np.array([steps], dtype=np.int64)
    counts = np.full(-(-steps // every), every, dtype=np.int64)
    counts[-1] -= -steps % every
    return counts


def _pack(rows: Array, width: int) -> Array:
    """Return shape (groups, ..., width), with the last row repeated in the spare lanes."""
    if width == 1:
        return rows[..., None].copy()
    if spare := -len(rows) % width:
        rows = np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)])
    packed = memory.aligned(len(rows) // width, *rows.shape[1:], width)
    packed.reshape(len(packed), -1, width)[...] = rows.reshape(len(packed), width, -1).mT
    return packed


def _unpack(packed: Array, count: int) -> Array:
    if packed.shape[-1] == 1:
        return packed[..., 0]
    lanes = packed.reshape(len(packed), -1, packed.shape[-1]).mT
    return lanes.reshape(-1, *packed.shape[1:-1])[:count]
