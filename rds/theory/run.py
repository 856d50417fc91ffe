"""A run: states, and perhaps tangent vectors, moving forward under a cocycle."""

import abc
import copy
from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.blas import factorize
from rds._support.checks import Array, Indices
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples
from rds.theory.numerics import qr
from rds.theory.space import Space, as_states, in_order
from rds.theory.state import NamedParts, RunState
from rds.theory.time import Intervals, check_later
from rds.theory.traits import StepTraits

#: The time to the first QR factorisation, where time is continuous.
_FIRST_QR_INTERVAL = 0.1
#: Makes a run for some samples of ω, from states in the coordinates of its `state`.
Starter: TypeAlias = Callable[[Sample, Array], "Run"]


class Setting(Protocol):
    """What a run knows of its cocycle."""

    @property
    def base(self) -> MetricDynamicalSystem: ...

    @property
    def space(self) -> Space: ...

    @property
    def dt(self) -> float | None: ...

    @property
    def step_traits(self) -> StepTraits: ...

    def start_run(self, omega: Sample, x: ArrayLike, frames: ArrayLike | None = None) -> "Run": ...


class Run(abc.ABC):
    """States, and tangent vectors at them, that move forward under a cocycle and its noise.

    A call of a cocycle starts from time 0 each time. A run goes on from where it stopped, and can
    be saved, copied and taken back. Get one from `Cocycle.start_run` to write an analysis of your
    own. Every analysis of the library does so, and thus need not know what kind of cocycle it has.

    All times count from the start of the run. They must not decrease, and must be ones at which the
    cocycle can stop. The tangent vectors at one state are called its *frame*.

    Subclass this only to return it from the `start_run` of your own cocycle. A subclass must define
    `advance`, and keep all that changes in `state`. It may override `record` and `stretch` to make
    them faster, and set `exact_derivative` and `weak_order`.

    Parameters
    ----------
    cocycle : Cocycle
        The cocycle that is run.
    omega
        One sample for all the states, or a batch with one for each.
    x
        The states at the start, shape (n, d).
    frames
        The k tangent vectors at each, shape (n, k, d). By default there are none.

    Attributes
    ----------
    cocycle, omega
        The cocycle and the noise, as they were given.
    state : RunState
        All that the run remembers. Assign an earlier one to go back to it.

    See Also
    --------
    rds.Cocycle : Its `start_run` makes a run.
    rds.RunState : The record that a run keeps.

    Examples
    --------
    A run that is resumed from a checkpoint ends exactly where an unbroken one does:

    >>> import pickle
    >>> import numpy as np, rds
    >>> phi = rds.models.Lorenz63().discretize(0.01)
    >>> omega = phi.base.sample(0)
    >>> run = phi.start_run(omega, [1, 1, 20])
    >>> run.advance(5)
    >>> checkpoint = pickle.dumps(run.state)
    >>> resumed = phi.start_run(omega, [1, 1, 20])
    >>> resumed.state = pickle.loads(checkpoint)
    >>> resumed.advance(50)
    >>> np.array_equal(resumed.states[0], phi(50, omega, [1, 1, 20]))
    True
    """

    #: Whether tangent vectors move by the exact derivative, rather than by differences.
    exact_derivative: bool = False
    #: The power of the cocycle's `step` with which the bias of means and exponents falls.
    weak_order: float = 1.0
    #: Whether `stretch` gives each row the same bits, whichever rows move with it.
    stretches_rows_apart: bool = False
    #: Whether a state that becomes infinite or NaN just stays so. See `allow_divergence`.
    may_diverge: bool = False

    def __init__(
        self, cocycle: Setting, omega: Sample, x: Array, frames: Array | None = None
    ) -> None:
        self.cocycle, self.omega = cocycle, omega
        count, dim = x.shape
        if frames is None:
            frames = np.empty((count, 0, dim))
        self.state = RunState(0.0, x, frames, np.empty((count, 0)))

    @property
    def time(self) -> float:
        """The time since the start."""
        return self.state.time

    @property
    def states(self) -> Array:
        """The states now, shape (n, d)."""
        return self.state.states

    @property
    def frames(self) -> Array:
        """The tangent vectors now, shape (n, k, d)."""
        return self.state.frames

    @property
    def frames_in_space(self) -> Array:
        """The tangent vectors with all their d components, even if `frames` keeps only some.

        :meta private:
        """
        return self.frames

    @property
    def carries_noise(self) -> bool:
        """Whether the run remembers more of the past noise than its `states` show."""
        return bool(self.state.carried_noise.size)

    @property
    def markov(self) -> bool:
        """Whether `states` are all that the future needs to know of the past noise."""
        return self.cocycle.base.white and not self.carries_noise

    @property
    def clonable(self) -> bool:
        """Whether `select` gives each copy the right law."""
        return self.cocycle.base.white

    @property
    def stops_freely(self) -> bool:
        """Whether a stop at a multiple of the cocycle's step leaves the orbit as it is."""
        return self.cocycle.dt is not None

    @abc.abstractmethod
    def advance(self, time: float) -> None:
        """Move the states and the tangent vectors on to `time`.

        The tangent vectors are not rescaled, so over a long time use `stretch` for them.

        Parameters
        ----------
        time
            The time to stop at, counted from the start of the run and not from now.

        Raises
        ------
        DivergenceError
            If a state becomes infinite or NaN, unless `allow_divergence` was called.
        """

    def record(self, times: Array) -> Array:
        """Move through `times`, and return the states at each.

        Parameters
        ----------
        times
            An array of rising times, counted from the start of the run. It stops at the last.

        Returns
        -------
        ndarray
            The states, of shape (times, n, d).
        """
        orbit = np.empty((len(times), *self.states.shape))
        for index, time in enumerate(times):
            self.advance(float(time))
            orbit[index] = self.states
        return orbit

    def stretch(self, time: float) -> Array:
        """Move on to `time`, and return how much each tangent vector grew on the way.

        The frames are kept orthonormal by repeated QR factorisation. They are orthonormal in the
        coordinates of `state`, on which long-run growth rates do not depend.

        Parameters
        ----------
        time
            The time to stop at, counted from the start of the run.

        Returns
        -------
        ndarray
            The logarithm of each vector's growth in this move, Σ ln Rⱼⱼ, of shape (n, k). Divided
            by the length of the move, it estimates the top k Lyapunov exponents.
        """
        dt = self.cocycle.dt
        intervals = Intervals(self.state.qr_interval or dt or _FIRST_QR_INTERVAL, dt)
        time = check_later(time, self.time, dt)
        digits = qr.EXACT_DIGITS if self.exact_derivative else qr.DIFFERENCE_DIGITS
        growth = qr.stretch(self, time, intervals, digits)
        self.state = attrs.evolve(self.state, qr_interval=intervals.length)
        return growth

    def fork(self) -> Self:
        """Return a run that goes on from here on its own.

        Returns
        -------
        Run
            A copy with the same state and noise. Moving either leaves the other as it is.
        """
        return copy.copy(self)

    def combine(self, weights: Array) -> None:
        """Replace the tangent vectors by linear combinations of them, ``weights @ frames``.

        Parameters
        ----------
        weights
            A matrix with a column for each of the k vectors and a row for each new one, or such a
            matrix for each state.
        """
        self.state = attrs.evolve(self.state, frames=weights @ self.state.frames)

    def select(self, rows: Indices) -> None:
        """Replace the states by copies of some of them, as methods that clone paths do.

        Parameters
        ----------
        rows
            An array of n indices. The i-th place gets the state and the tangent vectors of the
            place ``rows[i]``, and goes on under the i-th noise. `clonable` says whether such a copy
            has the right law.
        """
        self.state = self.state.take(rows)

    def allow_divergence(self) -> Self:
        """Let states become infinite or NaN without a `DivergenceError`.

        Returns
        -------
        Run
            This run itself, and not a copy.
        """
        self.may_diverge = True
        return self

    def record_parts(self, times: Array, names: Sequence[str]) -> tuple[Array, NamedParts]:
        """Return what `record` does, and the parts of these `names` at each time as well.

        :meta private:
        """
        orbit = np.empty((len(times), *self.states.shape))
        parts = {name: np.empty((len(times), *self.state.parts[name].shape)) for name in names}
        for index, time in enumerate(times):
            self.advance(float(time))
            orbit[index] = self.states
            for name in names:
                parts[name][index] = self.state.parts[name]
        return orbit, parts

    def record_factors(self, times: Array) -> tuple[Array, Array, Array]:
        """Make the frames orthonormal at each of `times`. Return the states, the frames and each R.

        The derivative takes the frames at one time to ``R.mT @ frames`` at the next. As in
        `stretch`, they are orthonormal in the coordinates of `state`.

        :meta private:
        """
        found = []
        for time in times.tolist():
            self.advance(time)
            frames, triangles = factorize(self.state.frames)
            self.state = attrs.evolve(self.state, frames=frames)
            found.append((self.states, self.frames, triangles))
        states, frames, triangles = map(np.array, zip(*found, strict=True))
        return states, frames, triangles

    def in_one_short_move(self, times: Array) -> list[tuple[RunState, Array]] | None:
        """Return the `state` and the growth after a `stretch` to each of `times`, bit for bit.

        The run stays where it is. The answer is None unless it is faster than a call for each.

        :meta private:
        """
        return None

    def run_starter(self) -> Starter:
        """Return what makes runs like this one, in a form that can be sent to a worker.

        :meta private:
        """
        return self.cocycle.start_run


def pair(space: Space, omega: Sample, x: ArrayLike, name: str = "x") -> tuple[Array, bool]:
    """Return `x` with a row for each sample in `omega`, and whether the result is one state."""
    states, single = as_states(space, x, name)
    if not isinstance(omega, Samples):
        return states, single
    if single:
        what = f"{len(omega):,} paths"
        checks.fits_in_memory(what, 3 * len(omega) * space.dim, "Run slices of the batch in turn.")
        return np.repeat(states, len(omega), axis=0), False
    if len(states) != len(omega):
        raise ValueError(
            f"There are {len(omega)} samples of the noise but {len(states)} rows in {name}. Give "
            "one state for all the samples, or one for each."
        )
    return states, False


def as_frames(space: Space, frames: ArrayLike | None, states: Array) -> Array | None:
    """Return tangent vectors at `states` with shape (n, k, d), if any are given."""
    if frames is None:
        return None
    vectors, (count, dim) = checks.reals("frames", in_order(space, frames, "frames")), states.shape
    shared = vectors.ndim == 2
    if not (shared or (vectors.ndim == 3 and len(vectors) == count)) or vectors.shape[-1] != dim:
        raise ValueError(
            f"frames has shape {vectors.shape}. For k tangent vectors at each of these states it "
            f"must be ({count}, k, {dim}), or (k, {dim}) if all have the same."
        )
    return np.repeat(vectors[None], count, axis=0) if shared else vectors
