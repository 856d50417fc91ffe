"""Start tangent vectors: in the whole space, or along or across an invariant coordinate plane."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from rds import checks
from rds.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.run import Run, orthonormalised
from rds.theory.space import Space, axes
from rds.theory.time import elapsed, nearest_time


@attrs.frozen
class Directions:
    """The coordinates that tangent vectors are `measured` in, and those `fixed` on a plane."""

    measured: list[int]
    fixed: list[int]

    @classmethod
    def of(cls, space: Space, along: Sequence[str] | None, across: Sequence[str] | None) -> Self:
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
        frames = orthonormalised(drawn)[0]
        return _PlaneRun(self, phi, omega, x, frames) if self.fixed else phi._run(omega, x, frames)


class _PlaneRun(Run):
    """Holds states on the plane, which rounding would leave if it is unstable and not at 0.

    The derivative is block triangular there. To measure across the plane, a basis of it goes
    first in each frame, so that QR measures the other vectors modulo the plane. It moves by
    `stretch` alone.
    """

    def __init__(
        self, chosen: Directions, phi: Cocycle, omega: Sample, x: Array, frames: Array
    ) -> None:
        super().__init__(phi, omega, x, frames)
        self._chosen, self._interval = chosen, nearest_time(0.01, phi.dt)
        free = [axis for axis in range(phi.space.dim) if axis not in chosen.fixed]
        self._leading = free if chosen.measured == chosen.fixed else []

    @property
    def clonable(self) -> bool:
        # It starts afresh from its states at each interval, so those must hold all the memory.
        return self.cocycle._run(self.omega, self._x, None).markov

    def stretch(self, time: float) -> Array:
        phi, growth = self.cocycle, np.zeros(self._frames.shape[:2])
        shortest = nearest_time(0.01, phi.dt)
        while (left := elapsed(self.time, time, phi.dt)) > 0:
            interval = min(self._interval, left)
            x, frames, logs, leak = self._try(interval)
            if leak <= 1e-9:
                self._x, self._frames, growth = x, frames, growth + logs
                self.time = time if interval == left else self.time + interval
                self._interval *= 2 if leak < 1e-13 and interval == self._interval else 1
            elif interval > shortest:
                self._interval = max(nearest_time(interval / 4, phi.dt), shortest)
            else:
                names = ", ".join(phi.space.names[axis] for axis in self._chosen.fixed)
                raise ValueError(
                    f"The plane on which {names} stay as in x0 is not invariant: orbits leave it "
                    f"by {leak:.2g} within t={interval:g}. Start on the plane, or choose another."
                )
        return growth

    def _try(self, interval: float) -> tuple[Array, Array, Array, float]:
        """Return the states, frames and growth after `interval`, and their gap to the plane."""
        phi, lead, (measured, fixed) = self.cocycle, len(self._leading), attrs.astuple(self._chosen)
        whole = np.zeros((len(self._x), lead + self._frames.shape[1], phi.space.dim))
        whole[:, range(lead), self._leading] = 1
        whole[:, lead:, measured] = self._frames
        run = phi._run(phi.base.shift(self.time, self.omega), self._x, whole)
        logs, x = run.stretch(interval), run.states.copy()
        # A conjugated run's frames are orthonormal in its own coordinates, not in these.
        whole, more = orthonormalised(run.frames)
        inside = whole[:, :lead] if measured == fixed else whole
        drift = phi.space.difference(x, self._x)[:, fixed]
        leak = max(np.abs(drift).max(), np.abs(inside[:, :, fixed]).max(initial=0))
        x[:, fixed] = self._x[:, fixed]
        return x, whole[:, lead:, measured], (logs + more)[:, lead:], float(leak)
