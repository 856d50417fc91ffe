"""The run of a cocycle that is given by its `evolve` and `linearize` alone."""

import functools
from collections.abc import Callable
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.differences import directional_differences
from rds.errors import DivergenceError
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run, Setting
from rds.theory.space import check_start, first_beyond
from rds.theory.state import RunState
from rds.theory.time import check_later, elapsed

#: Up to so many coordinates the whole Jacobian costs little, and gives each its own offset.
_FEW_COORDINATES = 8


class Evolving(Setting, Protocol):
    """A cocycle's own formulas."""

    def evolve(self, t: float, omega: Sample, x: Array) -> ArrayLike: ...

    def linearize(self, t: float, omega: Sample, x: Array) -> ArrayLike: ...


class PlainRun(Run):
    """Calls the cocycle's own methods, once for each move and each sample of the noise.

    If the cocycle's `linearize` is just the default one, `by_differences`, then k tangent vectors
    move by differences along themselves, and no Jacobian is made.
    """

    cocycle: Evolving

    def __init__(
        self,
        cocycle: Evolving,
        omega: Sample,
        x: Array,
        frames: Array | None = None,
        *,
        by_differences: bool = False,
    ) -> None:
        check_start(cocycle.space, x)
        super().__init__(cocycle, omega, x, frames)
        self._by_differences = by_differences

    def advance(self, time: float) -> None:
        phi, state = self.cocycle, self.state
        dim = phi.space.dim
        t = elapsed(state.time, check_later(time, state.time, phi.dt), phi.dt)
        x, frames = state.states, state.frames
        if t and len(x):
            omega = phi.base.shift(state.time, self.omega)
            with np.errstate(all="ignore"):
                moved = for_each_sample(functools.partial(phi.evolve, t), omega, x, (dim,))
                if not self.may_diverge:
                    _check_finite(moved, state.time, time)
                if (found := first_beyond(phi.space, moved)) is not None:
                    raise ValueError(
                        f"{found}, at t={time:.6g}. A cocycle's own `evolve` must keep to the "
                        "walls of its space. Only the steps of a model are held there for you."
                    )
                if frames.shape[1]:
                    frames = self._moved_frames(t, omega, x, frames)
                x, state = phi.space.wrap(moved), self._noting_move(state, moved)
            progress.report(len(x) * t)
        self.state = attrs.evolve(state, time=time, states=x, frames=frames)

    def _noting_move(self, state: RunState, moved: Array) -> RunState:
        """Return `state` with what its parts keep of the states `moved`, before they wrap."""
        return state

    def _moved_frames(self, t: float, omega: Sample, x: Array, frames: Array) -> Array:
        """Return Dφ(t, ω, x) v for each vector v of the `frames`."""
        phi, (count, vectors, dim) = self.cocycle, frames.shape
        if isinstance(omega, Samples) and dim > _FEW_COORDINATES:
            # One path at a time, so that only its own offsets or Jacobian are held.
            rows = zip(omega, x[:, None], frames[:, None], strict=True)
            return np.concatenate([self._moved_frames(t, *row) for row in rows])
        if self._by_differences and dim > max(vectors, _FEW_COORDINATES):
            evolve = functools.partial(phi.evolve, t)
            return directional_differences(
                lambda points: for_each_sample(evolve, omega, points, (dim,)),
                x,
                frames,
                phi.space.difference,
                phi.space.bounds,
            )
        checks.fits_in_memory(
            f"The Jacobians of {dim:,} × {dim:,} from `linearize`",
            2 * count * dim**2,
            "Without that method, a few tangent vectors move by differences and need no matrix.",
        )
        return (
            frames @ for_each_sample(functools.partial(phi.linearize, t), omega, x, (dim, dim)).mT
        )


def _check_finite(x: Array, start: float, end: float) -> None:
    if not np.isfinite(x).all():
        point = int(np.argmin(np.isfinite(x).all(axis=1)))
        raise DivergenceError(
            f"Point {point} became infinite or NaN between t={start:.6g} and t={end:.6g}. "
            "Check the parameters, and the step if there is one.",
            end,
            point,
        )


def for_each_sample(
    function: Callable[[Sample, Array], ArrayLike], omega: Sample, x: Array, shape: tuple[int, ...]
) -> Array:
    """Return ``function(omega, x)``, whose rows have `shape`, pairing a batch of ω with rows."""
    if isinstance(omega, Samples):
        rows = zip(omega, x, strict=True)
        return np.concatenate([for_each_sample(function, w, row[None], shape) for w, row in rows])
    result = np.asarray(function(omega, x.copy()))
    name = getattr(getattr(function, "func", function), "__qualname__", "The function")
    if result.dtype.kind not in "fiu":
        raise TypeError(f"{name} must return real numbers, not {result.dtype} ones.")
    if result.shape != (len(x), *shape):
        raise ValueError(
            f"{name} returned shape {result.shape} for {len(x)} states. It receives an array of "
            f"shape {x.shape}, one state a row, and must return shape {(len(x), *shape)}."
        )
    return result.astype(np.float64)
