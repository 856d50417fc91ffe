"""The back end that compiles nothing: it calls a step on numbers, and takes differences of it."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.differences import DIFFERENCE_STEP, Bounds, differences_at
from rds.compiler.kernels.backend import Ensemble, Kernel, PlainStep, orthonormalized

_Channel = TypeVar("_Channel", bound=Hashable)

#: A step takes about as long as so many compiled operations.
_COST = 100_000


class PythonKernel(Kernel):
    """Calls a `PlainStep` for one state at a time, and twice more for each tangent vector."""

    name = "python"
    groups_share_work = is_compiled = False
    cost = _COST

    def __init__(self, step: PlainStep[_Channel]) -> None:
        self._function = step.function
        self._bounds = None if step.walls is None else _just_inside(*step.walls)
        self._places = {channel: slice(0) for channel in step.sizes} | step.places()
        self._periods = np.array(step.periods)
        self._circles = np.flatnonzero(self._periods)

    def width(self, count: int, vectors: int) -> int:
        return 1

    def load(self, states: Array, frames: Array, width: int) -> Ensemble:
        return _Rows(self, states, frames)

    def source(self, names: Sequence[str], *, tangent: bool) -> str:
        raise TypeError("With backend='python' the model's own methods run, and no other code.")

    def step(self, x: Array, frame: Array, noise: Array, dt: float) -> None:
        """Move a state `x` and the vectors of its `frame`, in place."""
        if not checks.all_finite(x):
            return
        channels = {channel: noise[place] for channel, place in self._places.items()}
        dim = len(self._periods)

        def image(state: Array) -> Array:
            whole = np.concatenate([state, x[dim:]]) if len(x) > dim else state
            return self._image(whole, channels, dt)[:dim]

        if len(frame):
            frame[:] = differences_at(image, x[:dim], frame, self._difference, self._bounds)
        x[:] = self._wrapped(self._image(x.copy(), channels, dt))

    def _difference(self, a: Array, b: Array) -> Array:
        return self._wrapped(a - b)

    def _image(self, x: Array, channels: Mapping[_Channel, Array], dt: float) -> Array:
        """Return the next state, or NaN where Python raises for what a kernel would make NaN."""
        try:
            return self._function(x, channels, dt)  # type: ignore[arg-type]
        except ArithmeticError:
            return np.full(len(x), math.nan)
        except ValueError as error:
            # These are the two ways in which `math` says so.
            if "domain error" in str(error) or str(error).startswith("expected a "):
                return np.full(len(x), math.nan)
            raise

    def _wrapped(self, x: Array) -> Array:
        if len(circles := self._circles):
            periods = self._periods[circles]
            x[..., circles] -= periods * np.rint(x[..., circles] / periods)
        return x


def _just_inside(low: Array, high: Array) -> Bounds:
    """Return bounds that keep a difference off the walls, since one that absorbs holds a state."""

    def room(wall: Array) -> Array:
        size = np.maximum(np.abs(np.where(np.isfinite(wall), wall, 0)), 1)
        return np.asarray(DIFFERENCE_STEP * np.minimum(size, high - low))

    return low + room(low), high - room(high)


class _Rows(Ensemble):
    def __init__(self, kernel: PythonKernel, states: Array, frames: Array) -> None:
        self._kernel, self._states, self._frames = kernel, states.copy(), frames.copy()
        self._growth = np.zeros(frames.shape[:2])
        self.lanes = len(states)

    def advance(self, noise: Array, dt: float) -> None:
        # The engine reuses its buffer, and a model might keep or change what it is given.
        lanes = np.array(np.broadcast_to(noise, (*noise.shape[:2], self.lanes)).transpose(2, 0, 1))
        with np.errstate(all="ignore"):
            for x, frame, own in zip(self._states, self._frames, lanes, strict=True):
                for numbers in own:
                    self._kernel.step(x, frame, numbers, dt)

    def record(self, noise: Array, dt: float, counts: Indices) -> Array:
        record = np.empty((len(counts), *self._states.shape))
        for row, block in zip(record, np.split(noise, np.cumsum(counts)[:-1]), strict=True):
            self.advance(block, dt)
            row[:] = self._states
        return record

    def stretch(self, noise: Array, dt: float, counts: Indices) -> None:
        for block in np.split(noise, np.cumsum(counts)[:-1]):
            self.advance(block, dt)
            self._frames, growth = orthonormalized(self._frames)
            self._growth += growth

    def is_finite(self) -> bool:
        return checks.all_finite(self._states)

    def states(self) -> Array:
        return self._states.copy()

    def frames(self) -> Array:
        return self._frames.copy()

    def growth(self) -> Array:
        return self._growth.copy()
