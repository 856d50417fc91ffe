"""A run: states, and perhaps tangent vectors, moving forward under a cocycle.

Analyses drive a run, so that they need not know what kind of cocycle made it. This one works for
any; the compiled and the conjugated cocycle have their own.
"""

import copy
import functools
import math
from typing import TYPE_CHECKING, Self

import numpy as np

from rds import progress
from rds.checks import Array, Indices
from rds.errors import DivergenceError, warn
from rds.theory.noise import Sample
from rds.theory.rows import for_each_sample
from rds.theory.time import elapsed, nearest_time

if TYPE_CHECKING:
    from rds.theory.cocycle import Cocycle

#: The logarithm of the largest distortion between two QR factorisations.
_DISTORTION = 7.0


class Run:
    """States of shape (n, d) and `frames` of shape (n, k, d), k tangent vectors for each.

    `omega` is one sample for all the states, or a batch with one for each. All times count from
    the start. Arrays are replaced and never changed, so a `fork` is cheap.
    """

    #: If False, a point that diverges just stays infinite or NaN.
    strict = True

    def __init__(self, cocycle: "Cocycle", omega: Sample, x: Array, frames: Array | None) -> None:
        self.cocycle, self.omega, self.time = cocycle, omega, 0.0
        self._x = x
        self._frames = np.empty((len(x), 0, x.shape[1])) if frames is None else frames
        self._interval = cocycle.dt or 0.1

    @property
    def states(self) -> Array:
        """The states now."""
        return self._x

    @property
    def frames(self) -> Array:
        """The tangent vectors now."""
        return self._frames

    def lenient(self) -> Self:
        """Let points diverge without an error from now on, and return this run."""
        self.strict = False
        return self

    def fork(self) -> Self:
        """Return a run that goes on from here on its own."""
        return copy.copy(self)

    def combine(self, weights: Array) -> None:
        """Replace each frame by ``weights @ frame``."""
        self._frames = weights @ self._frames

    @property
    def markov(self) -> bool:
        """Whether `states` are all that the future needs to know of the past noise."""
        return self.cocycle.base.white and self._x.shape == self.states.shape

    @property
    def clonable(self) -> bool:
        """Whether `select` gives each copy the right law."""
        return self.cocycle.base.white

    def select(self, rows: Indices) -> None:
        """Give each place the state and frame of one of `rows`, with its own noise from now on."""
        self._x, self._frames = self._x[rows], self._frames[rows]

    def advance(self, time: float) -> None:
        """Move on to `time`."""
        phi, dim = self.cocycle, self.cocycle.space.dim
        if not (t := elapsed(self.time, time, phi.dt)) or not len(self._x):
            return
        omega = phi.base.shift(self.time, self.omega)
        with np.errstate(all="ignore"):
            x = for_each_sample(functools.partial(phi.evolve, t), omega, self._x, (dim,))
            if self.strict and not np.isfinite(x).all():
                point = int(np.argmin(np.isfinite(x).all(axis=1)))
                raise DivergenceError(
                    f"Point {point} became infinite or NaN between t={self.time:.6g} and "
                    f"t={time:.6g}. Check the parameters, and the step if there is one.",
                    time,
                    point,
                )
            if self._frames.shape[1]:
                linearize = functools.partial(phi.linearize, t)
                jacobians = for_each_sample(linearize, omega, self._x, (dim, dim))
                self._frames = self._frames @ jacobians.swapaxes(1, 2)
            self._x, self.time = phi.space.wrap(x), time
        progress.report(len(x) * t)

    def record(self, times: Array) -> Array:
        """Move through `times`, and return the states at each: shape (times, n, d)."""
        orbit = np.empty((len(times), *self.states.shape))
        for index, time in enumerate(times.tolist()):
            self.advance(time)
            orbit[index] = self.states
        return orbit

    def stretch(self, time: float) -> Array:
        """Move on to `time` keeping the frames orthonormal, and return Σ ln |Rⱼⱼ|: (n, k)."""
        return self.stretch_slowly(time, digits=7)

    def stretch_slowly(self, time: float, *, digits: int, longest: float = math.inf) -> Array:
        """Do `stretch` by Householder's QR, at intervals short enough to lose no direction.

        The derivative is trusted to so many `digits`.
        """
        dt, growth = self.cocycle.dt, np.zeros(self._frames.shape[:2])
        shortest, span, unresolved = dt or min(1e-6, longest), time - self.time, 0.0
        while elapsed(self.time, time, dt) > 0:
            interval = min(self._interval, longest, time - self.time)
            trial = self.fork()
            trial.advance(time if interval == time - self.time else self.time + interval)
            frames, logs = orthonormalised(trial._frames)
            largest = math.log(max(np.abs(trial._frames).max(), 1))
            distortion = largest - min(logs.min(), 0)
            if not distortion <= _DISTORTION and interval > 1.5 * shortest:
                self._interval = nearest_time(interval / 4, dt)
                continue
            if np.isnan(logs).any() or logs.max() == math.inf:
                raise DivergenceError(
                    f"The derivative became infinite or NaN at t={trial.time:.6g}. Exponents "
                    "need a cocycle that is differentiable along its orbits.",
                    trial.time,
                )
            lowest = np.where(logs > -math.inf, logs, math.inf).min(axis=1)
            unresolved += interval * np.mean(logs.max(axis=1) > lowest + digits * math.log(10))
            if distortion < _DISTORTION / 3 and interval == self._interval:
                self._interval = nearest_time(2 * interval, dt)
            vars(self).update(vars(trial), _frames=frames, _interval=self._interval)
            growth += logs
        if unresolved > 0.1 * span > 0:
            warn(
                f"One step contracts some direction over 1e{digits} times more than another, "
                "which is below the derivative's accuracy. The lowest exponents may be upper "
                "bounds only (−∞ if the step is singular). Ask for fewer, with `count`."
            )
        return growth


def orthonormalised(frames: Array) -> tuple[Array, Array]:
    """Return Q for frames of shape (n, k, d), and ln |Rⱼⱼ|."""
    with np.errstate(all="ignore"):
        q, r = np.linalg.qr(frames.swapaxes(1, 2))
        diagonal = np.diagonal(r, axis1=1, axis2=2)
        signs = np.where(diagonal < 0, -1.0, 1.0)
        return q.swapaxes(1, 2) * signs[:, :, None], np.log(np.abs(diagonal))
