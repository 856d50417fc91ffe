"""The two-sided Wiener shift. In a unit of time u its paths are √u B(t/u), for the tree's B."""

import math
from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.keyed import (
    KeyedSample,
    KeyedShift,
    Keys,
    SampleIndices,
    WalkingReader,
    fill_time,
    keys_in_lanes,
    keys_of,
    unpack,
    with_unit,
)
from rds.noise.units import Unit
from rds.theory.noise import Sample, Samples
from rds.theory.numerics.channels import Channel, Component, NoiseReader
from rds.theory.time import SECOND, check_step, split_ticks, ticks_at_step

#: The shortest step, in units. The grid then moves no time by more than 0.5% of a step.
SHORTEST_STEP = 1e-6


@attrs.frozen
class Brownian:
    """The Brownian paths of some `keys`, in a `unit`. Its methods take times in ticks."""

    keys: Keys
    unit: Unit

    def values(self, times: Indices) -> Array:
        """Return W at a row of seconds and a row of ticks: shape (times, keys)."""
        from rds.noise import bridge

        return self.rescaled(bridge.values(self.keys, self.unit.times(times)))

    def increments(self, start: int, step: int, out: Array) -> None:
        """Write the increments over consecutive steps, a row for each."""
        from rds.noise import bridge

        if (even := self.unit.steps(start, step, len(out))) is None:
            path = self.values(bridge.grid(start, step, len(out) + 1))
            np.subtract(path[1:], path[:-1], out=out)
        else:
            self.rescaled(bridge.increments(self.keys, *even, len(out), out))

    def areas(self, start: int, step: int, count: int) -> Array:
        """Return ∫ (W(s) − W(t)) ds over each of `count` steps."""
        from rds.noise import bridge

        if (even := self.unit.steps(start, step, count)) is not None:
            return np.asarray(self.unit.length**1.5 * bridge.areas(self.keys, *even, count))
        if count == 1:
            # This is a flow's partial step, so short that it lies within one cell of the grid.
            return np.zeros((1, len(self.keys)))
        return np.concatenate([self.areas(start + i * step, step, 1) for i in range(count)])

    def rescaled(self, path: Array) -> Array:
        """Turn values or increments of the tree's path into those of W, in place."""
        if self.unit.length != 1:
            path *= math.sqrt(self.unit.length)
        return path


if TYPE_CHECKING:
    from rds.noise.bridge import Cursor

#: With so many processes and lanes a slice has few steps, and a reader keeps its place in the tree.
_MANY_KEYS = 1024


@attrs.frozen(repr=False)
class WienerPath(KeyedSample):
    """A path of `dim` independent Wiener processes. ``omega(t)`` is W(t), and W(0) = 0."""

    family: ClassVar[str] = "wiener"

    dim: int
    #: The unit of time in which it is built.
    unit: float = 1.0

    @property
    def tree_unit(self) -> Unit:
        return super().tree_unit if self.unit == 1 else Unit(self.unit)

    def values_of(self, indices: SampleIndices, t: ArrayLike) -> Array:
        from rds.noise import bridge

        times = checks.reals("t", t)
        checks.fits_in_memory(
            f"W at {times.size:,} times on {len(indices):,} paths",
            2 * times.size * len(indices) * self.dim,
            "Ask for fewer at once: the values do not depend on how they are grouped.",
        )
        earliest, latest = self.time + times.min(initial=0), self.time + times.max(initial=0)
        bridge.check_range(earliest, latest)
        paths = Brownian(keys_of(self, indices, self.dim).T.ravel(), self.tree_unit)
        path = paths.values(split_ticks(np.append(0, times), self.ticks))
        return np.reshape(path[1:] - path[0], (*times.shape, len(indices), self.dim))

    def _place(self) -> str:
        return super()._place() + ("" if self.unit == 1 else f", unit={self.unit}")


def _check_unit(unit: float) -> float:
    return check_step(unit, "unit")


def _count(dim: int) -> int:
    return checks.whole("dim", dim, least=0)


@attrs.frozen(repr=False)
class WienerShift(KeyedShift):
    """White noise: the paths of Brownian motion W, for all times past and future.

    This is the base of every SDE that names no other. For a sample ω, ``omega(t)`` is W(t) at any
    real t or array of times, with the components last, and W(0) = 0. The shift starts the path
    again from time t: (θₜω)(s) = ω(t + s) − ω(t).

    One seed is one path, whatever the step, the order of queries, the batch or the number of
    threads, and its j-th component does not depend on `dim`.

    Parameters
    ----------
    dim
        The number of independent Wiener processes.
    dt
        The step of the cocycle that it drives, if any, which a cocycle sets itself. A shift by n
        steps, up to rounding, is then exactly n times the shift by one. That matters for a step
        such as 1/3.
    unit
        The time whose decimal fractions are the cheap steps. With ``unit=2 * np.pi``, independent
        paths cost as little at the step 2π/1000 as they otherwise do at 0.001. The law is the same
        for every unit, but the path of a seed is not. Other units than 1 resolve times to 10⁻⁸ of
        the unit, and take steps from 10⁻⁶ of it. An analysis that draws its own paths needs none.

    See Also
    --------
    rds.MetricDynamicalSystem : The methods of every noise.
    rds.OUShift, rds.PoissonShift, rds.StableShift, rds.FractionalShift : Other noises.

    Notes
    -----
    No path is stored. W(t) is computed on demand, by splitting ever shorter intervals with the
    Brownian bridge, from random numbers that depend only on the seed and the interval.

    Examples
    --------
    >>> import numpy as np, rds
    >>> base = rds.WienerShift(dim=2)
    >>> omega = base.sample(seed=1)
    >>> omega([-1.0, 0.5, 1e6]).shape
    (3, 2)
    >>> np.allclose(base.shift(3.0, omega)(0.5), omega(3.5) - omega(3.0))
    True
    """

    dim: int = attrs.field(default=1, converter=_count)
    dt: float | None = attrs.field(default=None, converter=attrs.converters.optional(check_step))
    unit: float = attrs.field(default=1.0, kw_only=True, converter=_check_unit)

    def draw(self, seed: int, index: int) -> WienerPath:
        """Return the path of a seed and an index."""
        return WienerPath(seed, index, 0, self.dim, self.unit)

    def noise_components(self) -> list[Component]:
        return [Component("brownian")] * self.dim

    def shift_ticks(self, t: float) -> int:
        return ticks_at_step(t, self.dt)

    def for_cocycle(self, step: float, dt: float | None) -> "WienerShift":
        if self.unit != 1 and step < SHORTEST_STEP * self.unit * (1 - 1e-9):
            raise ValueError(
                f"The step {step} is less than a millionth of the noise's unit, {self.unit}. Use a "
                f"smaller one, such as unit={1000 * step:.15g}."
            )
        return attrs.evolve(self, dt=dt)

    def samples_in_unit(self, batch: Samples, unit: float) -> Samples:
        return with_unit(batch, unit) if self.unit == 1 else batch

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        from rds.noise import bridge

        unit = self.unit
        even = Unit(unit).steps(start, step, steps)
        if even is not None and bridge.is_cheap(*even):
            return None
        if (from_zero := Unit(unit).steps(0, step, steps)) and bridge.is_cheap(*from_zero):
            return bridge.SHIFT_BY_STEPS
        length = step / SECOND
        suitable = float(f"{length / 10 ** math.floor(math.log10(length)):.15g}")
        return (
            f"Use the step {bridge.cheap_step_near(length / unit) * unit:.15g}, or give the model "
            f"base = rds.WienerShift({self.dim}, unit={suitable:.15g}), which has other paths."
        )

    def clock_ticks(self, omega: Sample) -> int:
        first = unpack(omega, WienerPath)[0]
        if first.unit != self.unit:
            raise ValueError(
                f"omega is a path with unit={first.unit}, but this system's noise has "
                f"unit={self.unit}. Get one from phi.base.sample(seed)."
            )
        return first.ticks

    def noise_reader(self, omega: Sample, lanes: int) -> NoiseReader:
        keys = keys_in_lanes(omega, self.dim, lanes).ravel()
        return _WienerReader(Brownian(keys, unpack(omega, WienerPath)[0].tree_unit))

    def __repr__(self) -> str:
        unit = "" if self.unit == 1 else f", unit={self.unit}"
        return f"{type(self).__name__}(dim={self.dim}, dt={self.dt}{unit})"


def with_dim(base: WienerShift | None, dim: int) -> WienerShift:
    """Return the shift of `dim` processes, in the unit of `base`."""
    return WienerShift(dim, unit=1 if base is None else base.unit)


@attrs.define(eq=False)
class _WienerReader(NoiseReader):
    paths: Brownian
    _cursor: "Cursor | None" = None

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.INCREMENTS:
            self._increments(start, step, out.reshape(len(out), -1))
        elif channel is Channel.AREAS:
            out[:] = self.paths.areas(start, step, len(out)).reshape(out.shape)
        else:
            fill_time(start, step, out)

    def fill_between(self, channel: Channel, starts: Indices, ends: Indices, out: Array) -> None:
        if channel is Channel.AREAS:
            super().fill_between(channel, starts, ends, out)
        else:
            reader = WalkingReader(self._increments, at=self.paths.values)
            reader.fill_between(channel, starts, ends, out)

    def _increments(self, start: int, step: int, out: Array) -> None:
        keys, unit = self.paths.keys, self.paths.unit
        if len(keys) < _MANY_KEYS or (even := unit.steps(start, step, len(out))) is None:
            self.paths.increments(start, step, out)
            return
        from rds.noise import bridge

        self._cursor = self._cursor or bridge.Cursor(keys)
        self._cursor.increments(*even, out)
        self.paths.rescaled(out)
