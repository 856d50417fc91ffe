"""Start tangent vectors: in the whole space, or along or across an invariant coordinate plane."""

import functools
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from rds import checks
from rds.analysis.moves.blocks import Starter, starter_of
from rds.checks import Array
from rds.theory import qr
from rds.theory.cocycle import Cocycle
from rds.theory.intervals import Intervals
from rds.theory.noise import Sample
from rds.theory.run import Run
from rds.theory.space import Space, axes
from rds.theory.time import check_later, nearest_time

#: How far orbits may leave a plane within one interval, and the shortest such interval.
_MOST_LEAK, _SHORTEST_INTERVAL = 1e-9, 0.01
#: A leak is rounding that grows exponentially, so its strain is on a logarithmic scale from here.
_ROUNDING = 1e-15


@attrs.frozen
class Directions:
    """The coordinates that tangent vectors are `measured` in, and those `fixed` on a plane."""

    measured: list[int]
    fixed: list[int]

    @classmethod
    def of(
        cls, space: Space, along: Sequence[str] | None = None, across: Sequence[str] | None = None
    ) -> Self:
        """Read the arguments `along` and `across` of an analysis."""
        if along is not None and across is not None:
            raise ValueError("Give `along` or `across`, not both: each of them picks the plane.")
        chosen = along if across is None else across
        measured = list(range(space.dim)) if chosen is None else axes(space, chosen)
        others = [axis for axis in range(space.dim) if axis not in measured]
        return cls(measured, others if across is None else measured)

    def start(self, phi: Cocycle, omega: Sample, x: Array, count: int | None, seed: int) -> Run:
        """Return a run with `count` orthonormal vectors in general position for each state.

        They have a component for each measured coordinate. More paths or vectors leave the first
        ones as they are.
        """
        size = len(self.measured)
        count = size if count is None else checks.whole("count", count)
        if count > size:
            raise ValueError(f"count={count} is more than the {size} exponents that there are.")
        what = f"{count} tangent vectors on {len(x):,} paths"
        checks.fits_in_memory(what, 6 * count * x.size, "Use fewer paths, or a smaller `count`.")
        generators = [np.random.default_rng([checks.seed(seed), vector]) for vector in range(count)]
        drawn = np.stack([each.standard_normal((len(x), size)) for each in generators], axis=1)
        frames = qr.factorize(drawn)[0]
        if self.fixed:
            return _PlaneRun(phi, omega, x, frames, self)
        return phi.start_run(omega, x, frames)


class _PlaneRun(Run):
    """Holds states on a plane, which rounding would leave if it is unstable and not at 0.

    The derivative is block triangular there. To measure across the plane, a basis of it goes
    first in each frame, so that QR measures the other vectors modulo the plane.
    """

    cocycle: Cocycle

    def __init__(
        self, phi: Cocycle, omega: Sample, x: Array, frames: Array | None, directions: Directions
    ) -> None:
        super().__init__(phi, omega, x, frames)
        self.directions = directions
        self._measured, self._fixed = directions.measured, directions.fixed
        self._is_across = self._measured == self._fixed
        in_plane = [axis for axis in range(phi.space.dim) if axis not in self._fixed]
        self._basis = in_plane if self._is_across else []
        free = phi.start_run(omega, x)
        self.exact_derivative, self.weak_order = free.exact_derivative, free.weak_order
        self._markov = free.markov

    @property
    def markov(self) -> bool:
        return self._markov

    @property
    def clonable(self) -> bool:
        # It starts afresh from its states at each interval, so those must hold all the memory.
        return self._markov

    def advance(self, time: float) -> None:
        self._move(time, orthonormal=False)

    def stretch(self, time: float) -> Array:
        return self._move(time, orthonormal=True)

    def _move(self, time: float, *, orthonormal: bool) -> Array:
        phi, basis_size = self.cocycle, len(self._basis)
        growth = np.zeros(self.frames.shape[:2])
        shortest = nearest_time(_SHORTEST_INTERVAL, phi.dt)
        intervals = Intervals(self.state.qr_interval or shortest, phi.dt, shortest)
        for trial in intervals.between(self.time, check_later(time, self.time, phi.dt)):
            run = self._free_run()
            logs = np.zeros(run.state.frames.shape[:2])
            if orthonormal:
                logs = run.stretch(trial.length)
            else:
                run.advance(trial.length)
            # A conjugated run's frames are orthonormal in its own coordinates, not in these.
            q, r = qr.factorize(run.frames)
            x = run.states.copy()
            leak = self._leak(x, q)
            if trial.fails(np.log(max(leak / _ROUNDING, 1)) / np.log(_MOST_LEAK / _ROUNDING)):
                continue
            if not leak <= _MOST_LEAK:
                names = ", ".join(phi.space.names[axis] for axis in self._fixed)
                raise ValueError(
                    f"The plane on which {names} stay as in x0 is not invariant: orbits leave it "
                    f"by {leak:.2g} within t={trial.length:g}. Start on the plane, or choose "
                    "another."
                )
            x[:, self._fixed] = self.states[:, self._fixed]
            frames = (q if orthonormal else run.frames)[:, basis_size:, self._measured]
            growth += (logs + qr.log_diagonal(r))[:, basis_size:]
            self.state = attrs.evolve(self.state, time=trial.end, states=x, frames=frames)
        self.state = attrs.evolve(self.state, qr_interval=intervals.length)
        return growth

    def _free_run(self) -> Run:
        """Return a run from here that is not held on the plane, with vectors in the whole space."""
        phi, basis_size = self.cocycle, len(self._basis)
        count, vectors, _ = self.frames.shape
        frames = np.zeros((count, basis_size + vectors, phi.space.dim))
        frames[:, range(basis_size), self._basis] = 1
        frames[:, basis_size:, self._measured] = self.frames
        return phi.start_run(phi.base.shift(self.time, self.omega), self.states, frames)

    def _leak(self, x: Array, frames: Array) -> float:
        """Return how far the states `x`, and the vectors that lay in the plane, have left it."""
        in_plane = frames[:, : len(self._basis)] if self._is_across else frames
        offsets = self.cocycle.space.difference(x, self.states)[:, self._fixed]
        tilts = in_plane[:, :, self._fixed]
        return float(max(np.abs(offsets).max(), np.abs(tilts).max(initial=0)))


@starter_of.register
def _starter_on_a_plane(run: _PlaneRun) -> Starter:
    return functools.partial(_PlaneRun, run.cocycle, frames=None, directions=run.directions)
