"""The back end that compiles nothing: it calls a step on numbers, and takes differences of it."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds._support.differences import DIFFERENCE_STEP, Bounds, differences_in_columns
from rds.compiler.kernels.backend import (
    Ensemble,
    Kernel,
    PlainStep,
    TracedStep,
    in_blocks,
    orthonormalized,
)

_Channel = TypeVar("_Channel", bound=Hashable)

#: A state's step takes about as long as so many compiled operations, alone and among many columns.
_COST, _COST_IN_COLUMNS = 100_000, 5000
#: The columns of one call hold at most so many numbers.
_NUMBERS_AT_ONCE = 2**13
#: With more numbers than this for each state, NumPy has enough to do in a call for one.
_MOST_NUMBERS_OF_A_COLUMN = 1024


#: The function of a `PlainStep`, for states and noise that have a last axis of columns.
ColumnStep: TypeAlias = Callable[[Array, Mapping[_Channel, Array], float], Array]


@attrs.frozen(eq=False)
class _StepWithColumns(PlainStep[_Channel]):
    columns: ColumnStep[_Channel] | None = None


def with_columns(
    step: TracedStep[_Channel] | PlainStep[_Channel], columns: ColumnStep[_Channel] | None
) -> PlainStep[_Channel]:
    """Return a plain `step` that takes many states at once, by `columns`."""
    assert isinstance(step, PlainStep)
    return _StepWithColumns(step.function, step.periods, step.sizes, step.walls, columns)


def can_take_columns(numbers: int) -> bool:
    """Return whether it pays to move states together, if a step has so many `numbers` for each."""
    return numbers <= _MOST_NUMBERS_OF_A_COLUMN


def or_nan(shape: tuple[int, ...], function: Callable[..., Array], *args: object) -> Array:
    """Return ``function(*args)``, or NaN where Python raises for what a kernel would make NaN."""
    try:
        return function(*args)
    except ArithmeticError:
        return np.full(shape, math.nan)
    except ValueError as error:
        # These are the two ways in which `math` says so.
        if "domain error" in str(error) or str(error).startswith("expected a "):
            return np.full(shape, math.nan)
        raise


class PythonKernel(Kernel):
    """Calls a `PlainStep` for each state, and for two more beside it for each tangent vector."""

    name = "python"
    groups_share_work = is_compiled = False

    def __init__(self, step: PlainStep[_Channel]) -> None:
        self._function = step.function
        self._columns = step.columns if isinstance(step, _StepWithColumns) else None
        self.cost = _COST if self._columns is None else _COST_IN_COLUMNS
        self._bounds = None if step.walls is None else _just_inside(*step.walls)
        self._places = {channel: slice(0) for channel in step.sizes} | step.places()
        self._dim = len(step.periods)
        self._circles = np.flatnonzero(step.periods)
        self._periods = np.array(step.periods)[self._circles]

    def width(self, count: int, vectors: int) -> int:
        return 1 if self._columns is None else max(min(count, _NUMBERS_AT_ONCE // self._dim), 1)

    def load(self, states: Array, frames: Array, width: int) -> Ensemble:
        return _Columns(self, states, frames)

    def source(self, names: Sequence[str], *, tangent: bool) -> str:
        raise TypeError("With backend='python' the model's own methods run, and no other code.")

    def step(self, x: Array, frames: Array, noise: Array, dt: float) -> tuple[Array, Array]:
        """Return the next states and frames. Each array has a last axis of states."""
        if not frames.size:
            return self._next(x, noise, dt), frames
        dim, vectors, following = self._dim, frames.shape[1], []
        noises = np.concatenate([noise] * (2 * vectors + 1), axis=1)

        def changes(ahead: Array, behind: Array) -> Array:
            # The states themselves go along with their neighbours.
            points = np.concatenate([ahead, behind, x[:dim, None]], axis=1).reshape(dim, -1)
            if len(x) > dim:
                points = np.concatenate([points, np.tile(x[dim:], 2 * vectors + 1)])
            found = self._next(points, noises, dt).reshape(len(x), -1, x.shape[1])
            following.append(found[:, -1])
            return self._wrapped(found[:dim, :vectors] - found[:dim, vectors:-1])

        frames = differences_in_columns(changes, x[:dim], frames, self._bounds)
        return following[0], frames

    def _next(self, x: Array, noise: Array, dt: float) -> Array:
        if self._columns is None:
            found = np.empty(x.shape)
            for column in range(x.shape[1]):
                own = {channel: noise[at, column].copy() for channel, at in self._places.items()}
                state = x[:, column].copy()
                found[:, column] = or_nan(state.shape, self._function, state, own, dt)
        elif x.shape[1] == 1:
            # NumPy adds up a single column in its own way.
            return self._next(x.repeat(2, axis=1), noise.repeat(2, axis=1), dt)[:, :1]
        else:
            own = {channel: noise[at] for channel, at in self._places.items()}
            found = or_nan(x.shape, self._columns, x, own, dt)
        return self._wrapped(found)

    def _wrapped(self, x: Array) -> Array:
        if len(circles := self._circles):
            x.T[..., circles] -= self._periods * np.rint(x.T[..., circles] / self._periods)
        return x


def _just_inside(low: Array, high: Array) -> Bounds:
    """Return bounds that keep a difference off the walls, since one that absorbs holds a state."""

    def room(wall: Array) -> Array:
        size = np.maximum(np.abs(np.where(np.isfinite(wall), wall, 0)), 1)
        return np.asarray(DIFFERENCE_STEP * np.minimum(size, high - low))

    return low + room(low), high - room(high)


class _Columns(Ensemble):
    def __init__(self, kernel: PythonKernel, states: Array, frames: Array) -> None:
        self._kernel, self._states = kernel, states.T.copy()
        self._frames = frames.T.copy()
        self._growth = np.zeros(frames.shape[:2])
        self.lanes = len(states)

    def advance(self, noise: Array, dt: float) -> None:
        x, frames, step = self._states, self._frames, self._kernel.step
        with np.errstate(all="ignore"):
            for numbers in np.broadcast_to(noise, (*noise.shape[:2], self.lanes)):
                # One sum is the quickest way to see that all the states are finite.
                if math.isfinite(np.vdot(x, x)):
                    x, frames = step(x, frames, numbers, dt)
                elif (on := np.isfinite(x).all(axis=0)).any():
                    x[:, on], frames[..., on] = step(x[:, on], frames[..., on], numbers[:, on], dt)
        self._states, self._frames = x, frames

    def stretch(self, noise: Array, dt: float, counts: Indices) -> None:
        for block in in_blocks(noise, counts):
            self.advance(block, dt)
            frames, growth = orthonormalized(self.frames())
            self._frames = frames.T.copy()
            self._growth += growth

    def states(self) -> Array:
        return self._states.T.copy()

    def frames(self) -> Array:
        return self._frames.T.copy()

    def growth(self) -> Array:
        growth, self._growth = self._growth, np.zeros_like(self._growth)
        return growth
