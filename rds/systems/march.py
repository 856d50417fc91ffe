"""Feed a kernel: cut an ensemble into tiles for threads, and time into short slices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from rds import progress, threads
from rds.checks import Array, Indices
from rds.errors import DivergenceError
from rds.kernels import native
from rds.kernels.iterated import IteratedMap
from rds.noise.keyed import KeyedSample, keys_of
from rds.systems.drive import Drive
from rds.theory.time import SECOND

#: Operations in one call of a kernel: some 20 ms, so that Ctrl-C and the progress bar are prompt.
_SLICE = 4e8
#: Values of the noise in one call, few enough to stay in the cache.
_NOISE = 2**16
#: Less work than this is not worth starting threads for.
_THREADED = 3e7


class Leg(NamedTuple):
    """`count` steps of `step` ticks, which is `dt` as a float, from the tick `start` on."""

    start: int
    step: int
    dt: float
    count: int  # type: ignore[assignment]


@attrs.frozen(eq=False)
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
        results = np.empty(x.shape), np.empty(frames.shape), np.empty((count, vectors + 1))
        width = self.map.width(count)
        cost = len(self.map.program.instructions) * (1 + vectors)
        shared = len(self.indices) == 1
        # Tiles do not depend on the number of threads, so neither does an error's message.
        lanes = min(count // 16, 2048 if shared else _NOISE // leg.count)
        lanes = width * max(-(-lanes // width), 1 if vectors > 4 else 32 // width, 1)

        def tile(first: int) -> Iterator[None]:
            rows = slice(first, min(first + lanes, count))
            states, size = _pack(x[rows], width), rows.stop - first
            moving = _pack(frames[rows], width) if vectors else None
            growth = native.aligned(len(states), vectors + 1, width) if every else None
            padded = len(states) * width
            keys = keys_of(
                self.omega, self.indices if shared else self.indices[rows], self.drive.components
            )
            if not shared and padded > size:
                keys = keys[:, np.minimum(np.arange(padded), size - 1)]
            length = _SLICE / (cost * max(padded, 16) * (1 if stops is None else 4))
            length = int(min(length, _NOISE / (max(self.map.channels, 1) * keys.shape[1])))
            length = max(length - length % (every or 1), every or 1)
            for done in range(0, leg.count, length):
                steps = min(length, leg.count - done)
                noise = self.drive(keys, leg.start + done * leg.step, leg.step, steps)
                noise = noise[:, :, 0] if shared else noise
                before, record = states.copy(), None
                if stops is not None and orbit is not None:
                    low, high = np.searchsorted(stops, [done + 1, done + steps + 1])
                    counts = np.diff(stops[low:high], prepend=done, append=done + steps)
                    record = np.empty((len(counts), *states.shape))
                else:
                    counts = _blocks(steps, every or steps)
                self.map(states, noise, counts, leg.dt, record=record, frames=moving, growth=growth)
                if self.strict and not np.isfinite(states).all():
                    raise self._divergence(leg, done, first, before, states, noise)
                if record is not None and orbit is not None:
                    saved = record[:-1, :, : orbit.shape[2]].swapaxes(2, 3)
                    orbit[low:high, rows] = saved.reshape(-1, padded, orbit.shape[2])[:, :size]
                progress.report(size * steps * leg.dt)
                yield
            for result, packed in zip(results, (states, moving, growth), strict=True):
                if packed is not None:
                    result[rows] = _unpack(packed, size)

        parallel = (cost + 100 * (not shared)) * count * leg.count > _THREADED
        threads.spread(tile, range(0, count, lanes), parallel=parallel)
        return results

    def _divergence(
        self, leg: Leg, done: int, first: int, before: Array, after: Array, noise: Array
    ) -> DivergenceError:
        """Replay the slice for a group that failed, to find the step at which it did."""
        group, width = int(np.argmin(np.isfinite(after).all(axis=(1, 2)))), after.shape[2]
        if noise.ndim == 3:
            noise = np.ascontiguousarray(noise[:, :, group * width : (group + 1) * width])
        record = np.empty((len(noise) + 1, 1, *after.shape[1:]))
        counts = np.minimum(np.arange(len(record)), 1)
        self.map(before[group : group + 1], noise, counts, leg.dt, record=record)
        step, lane = np.argwhere(~np.isfinite(record[:, 0]).all(axis=1))[0].tolist()
        last = record[step - 1, 0, : self.map.active, lane]
        time = (leg.start + (done + step) * leg.step - self.omega.ticks) / SECOND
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
    counts = np.full(-(-steps // every), every, dtype=np.int64)
    counts[-1] -= -steps % every
    return counts


def _pack(rows: Array, width: int) -> Array:
    """Return shape (groups, ..., width), with the last row repeated in the spare lanes."""
    if width == 1:
        return rows[..., None].copy()
    if spare := -len(rows) % width:
        rows = np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)])
    packed = native.aligned(len(rows) // width, *rows.shape[1:], width)
    packed[...] = np.moveaxis(rows.reshape(-1, width, *rows.shape[1:]), 1, -1)
    return packed


def _unpack(packed: Array, count: int) -> Array:
    if packed.shape[-1] == 1:
        return packed[..., 0]
    return np.moveaxis(packed, -1, 1).reshape(-1, *packed.shape[1:-1])[:count]
