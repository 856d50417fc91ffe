"""The two-sided Wiener shift."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array
from rds.noise.keyed import KeyedSample, KeyedShift, keys_of
from rds.theory.time import check_step, split_ticks, to_ticks, whole_steps


@attrs.frozen(repr=False)
class WienerPath(KeyedSample):
    """A path of `dim` independent Wiener processes. ``omega(t)`` is W(t), and W(0) = 0."""

    family: ClassVar[str] = "wiener"

    dim: int

    def _values(self, t: ArrayLike, indices: Any) -> Array:
        from rds.noise import bridge

        times = checks.reals("t", t)
        checks.fits_in_memory(
            f"W at {times.size:,} times on {len(indices):,} paths",
            2 * times.size * len(indices) * self.dim,
            "Ask for fewer at once: the values do not depend on how they are grouped.",
        )
        bridge.check_range(self.time + times.min(initial=0), self.time + times.max(initial=0))
        pairs = split_ticks(np.append(0, times), self.ticks)
        path = bridge.values(keys_of(self, indices, self.dim).T.ravel(), pairs)
        return np.reshape(path[1:] - path[0], (*times.shape, len(indices), self.dim))


def _count(dim: int) -> int:
    return checks.whole("dim", dim, least=0)


@attrs.frozen
class WienerShift(KeyedShift):
    """Wiener space with the shift (θₜω)(s) = ω(t + s) − ω(t), for all real t.

    One seed is one path, whatever the step, the order of queries, the batch or the number of
    threads, and its j-th component does not depend on `dim`.

    Parameters
    ----------
    dim
        The number of independent Wiener processes.
    dt
        The step of the cocycle that it drives, if any. A shift by n steps, up to rounding, is
        then exactly n times the shift by one. That matters for a step such as 1/3.

    Examples
    --------
    >>> base = WienerShift(2)
    >>> omega = base.sample(seed=1)
    >>> np.allclose(base.shift(3.0, omega)(0.5), omega(3.5) - omega(3.0))
    True
    """

    _kind: ClassVar[type[KeyedSample]] = WienerPath

    dim: int = attrs.field(default=1, converter=_count)
    dt: float | None = attrs.field(default=None, converter=attrs.converters.optional(check_step))

    def draw(self, seed: int, index: int) -> WienerPath:
        """Return the path of a seed and an index."""
        return WienerPath(seed, index, 0, self.dim)

    def _ticks(self, t: float) -> int:
        if self.dt is not None and (steps := whole_steps(t, self.dt)) is not None:
            return steps * to_ticks(self.dt)
        return to_ticks(t)
