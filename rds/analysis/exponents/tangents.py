"""Start tangent vectors: in the whole space, or along or across an invariant plane."""

import functools
from typing import Self

import attrs
import numpy as np

from rds._support import checks
from rds._support.blas import factorize
from rds._support.checks import Array
from rds._support.sizes import LARGE
from rds.analysis.exponents.planes import Chosen, Plane, plane_of
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.numerics import qr
from rds.theory.run import Run, Starter
from rds.theory.space import Space
from rds.theory.time import Intervals, check_later
from rds.theory.traits import PARAMETERS

#: How far orbits may leave a plane within one interval, and the shortest if there is no step.
_MOST_LEAK, _SHORTEST_INTERVAL = 1e-9, 0.01
#: A leak is rounding that grows exponentially, so its strain is on a logarithmic scale from here.
_ROUNDING = 1e-15
#: Beyond so many directions, a vector for each is carried only if `count` asks for that.
_MOST_BY_DEFAULT = 4 * LARGE


@attrs.frozen
class Directions:
    """The directions that tangent vectors are measured in: along a `plane`, or across it."""

    plane: Plane

    @classmethod
    def of(cls, space: Space, along: Chosen | None = None, across: Chosen | None = None) -> Self:
        """Read the arguments `along` and `across` of an analysis."""
        return cls(plane_of(space, along, across))

    def vectors(self, count: int | None) -> int:
        """Read the argument `count` of an analysis, for which None means all."""
        size = self.plane.measured
        if count is None and size > _MOST_BY_DEFAULT:
            raise ValueError(
                f"Without `count`, each path would carry {size:,} tangent vectors of {size:,} "
                f"numbers. Pass count=1 for the top one, or count={size} to insist on all."
            )
        count = size if count is None else checks.whole("count", count)
        if count > size:
            raise ValueError(f"count={count} is more than the {size} exponents that there are.")
        return count

    def start(
        self, phi: Cocycle, omega: Sample, x: Array, count: int | None, seed: int, members: int = 1
    ) -> Run:
        """Return a run with `count` orthonormal vectors in general position for each state.

        They have a component for each measured direction. More paths or vectors leave the first
        ones as they are. So many `members` of a family in turn get the same.
        """
        size, count = self.plane.measured, self.vectors(count)
        what = f"{count} tangent vectors on {len(x):,} paths"
        checks.fits_in_memory(what, 6 * count * x.size, "Use fewer paths, or a smaller `count`.")
        generators = [np.random.default_rng([checks.seed(seed), vector]) for vector in range(count)]
        drawn = [each.standard_normal((len(x) // members, size)) for each in generators]
        frames = np.repeat(factorize(np.stack(drawn, axis=1))[0], members, axis=0)
        if self.plane.is_across or size < phi.space.dim:
            return _PlaneRun(phi, omega, x, frames, self.plane)
        return phi.start_run(omega, x, frames)


class _PlaneRun(Run):
    """Holds states on a plane, which rounding would leave if it is unstable and not at 0.

    The derivative is block triangular there. To measure across the plane, a basis of it goes
    first in each frame, so that QR measures the other vectors modulo the plane. Of a large
    plane only one vector goes first, to show any leak, and the others are projected across it.
    """

    cocycle: Cocycle

    def __init__(
        self, phi: Cocycle, omega: Sample, x: Array, frames: Array | None, plane: Plane
    ) -> None:
        super().__init__(phi, omega, x, frames)
        self.plane = plane
        self._basis = plane.vectors_within() if plane.is_across else np.empty((0, phi.space.dim))
        self._projects = plane.is_across and len(self._basis) + plane.measured < phi.space.dim
        free = self._free_run() if frames is not None else phi.start_run(omega, x)
        if PARAMETERS in free.state.parts:
            self.state = self.state.with_parts(**{PARAMETERS: free.state.parts[PARAMETERS]})
        self.exact_derivative, self.weak_order = free.exact_derivative, free.weak_order
        self._carries_noise = free.carries_noise

    @property
    def carries_noise(self) -> bool:
        return self._carries_noise

    @property
    def clonable(self) -> bool:
        # It starts afresh from its states at each interval, so those must hold all the memory.
        return self.markov

    @property
    def frames_in_space(self) -> Array:
        return self.plane.embedded(self.frames)

    def run_starter(self) -> Starter:
        return functools.partial(_PlaneRun, self.cocycle, frames=None, plane=self.plane)

    def advance(self, time: float) -> None:
        self._move(time, orthonormal=False)

    def stretch(self, time: float) -> Array:
        return self._move(time, orthonormal=True)

    def _move(self, time: float, *, orthonormal: bool) -> Array:
        phi, basis_size = self.cocycle, len(self._basis)
        growth = np.zeros(self.frames.shape[:2])
        shortest = phi.dt or phi.step or _SHORTEST_INTERVAL
        intervals = Intervals(self.state.qr_interval or shortest, phi.dt, shortest)
        for trial in intervals.between(self.time, check_later(time, self.time, phi.dt)):
            run = self._free_run()
            logs = np.zeros(run.state.frames.shape[:2])
            if orthonormal:
                logs = run.stretch(trial.length)
            else:
                run.advance(trial.length)
            # A conjugated run's frames are orthonormal in its own coordinates, not in these.
            q, r = factorize(run.frames)
            logs = logs + qr.log_diagonal(r)
            leak = self._leak(run.states, q)
            strain = np.log(max(leak / _ROUNDING, 1)) / np.log(_MOST_LEAK / _ROUNDING)
            if leak > _MOST_LEAK:
                # Rounding tilts a vector that a step nearly wipes out, and that is no true leak.
                leak = self._leak(run.states, q * np.exp(np.minimum(logs, 0))[:, :, None])
            frames = self.plane.components((q if orthonormal else run.frames)[:, basis_size:])
            logs = logs[:, basis_size:]
            if orthonormal and self._projects:
                frames, r = factorize(frames)
                logs += qr.log_diagonal(r)
                strain = max(strain, qr.distortion(r) / qr.MAX_DISTORTION)
            if trial.fails(strain):
                continue
            if not leak <= _MOST_LEAK:
                raise ValueError(
                    f"The plane {self.plane.phrase()} is not invariant: orbits leave it by "
                    f"{leak:.2g} within t={trial.length:g}. Start on the plane, or choose another."
                )
            x = self.plane.held(run.states, self.states)
            growth += logs
            self.state = attrs.evolve(self.state, time=trial.end, states=x, frames=frames)
        self.state = attrs.evolve(self.state, qr_interval=intervals.length)
        return growth

    def _free_run(self) -> Run:
        """Return a run from here that is not held on the plane, with vectors in the whole space."""
        phi, basis_size = self.cocycle, len(self._basis)
        count, vectors, _ = self.frames.shape
        frames = np.zeros((count, basis_size + vectors, phi.space.dim))
        frames[:, :basis_size] = self._basis
        frames[:, basis_size:] = self.plane.embedded(self.frames)
        run = phi.start_run(phi.base.shift(self.time, self.omega), self.states, frames)
        if PARAMETERS in self.state.parts:
            run.state = run.state.with_parts(**{PARAMETERS: self.state.parts[PARAMETERS]})
        return run

    def _leak(self, x: Array, frames: Array) -> float:
        """Return how far the states `x`, and the vectors that lay in the plane, have left it."""
        in_plane = frames[:, : len(self._basis)] if self.plane.is_across else frames
        offsets = self.plane.offsets(x, self.states)
        tilts = self.plane.tilts(in_plane, exact=self.exact_derivative)
        return float(max(np.abs(offsets).max(), np.abs(tilts).max(initial=0)))
