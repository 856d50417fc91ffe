"""Jumps at the times of a Poisson process."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import ClassVar

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.bernoulli import Law, Normal, from_standard
from rds.noise.keyed import (
    Keys,
    Process,
    Walker,
    WalkingReader,
    grid_in_seconds,
    in_seconds,
    keys_in_lanes,
)
from rds.theory.noise import Sample
from rds.theory.numerics.channels import Channel, Component, NoiseReader

#: Beyond so many mean gaps from time 0, a float no longer places an arrival well.
_FARTHEST = 2.0**42
#: So many cells are listed at a time.
_CELLS_AT_ONCE = 2**16


def _rate(value: float) -> float:
    if (rate := checks.real("rate", value)) < 0:
        raise ValueError(f"rate={rate} is negative. For jumps downwards, give a negative `size`.")
    return rate


def _size(value: float | Law) -> float | Law:
    return value if isinstance(value, Law) else checks.real("size", value)


@attrs.frozen(repr=False)
class PoissonShift(Process):
    """Shot noise: a compound Poisson process N, which jumps at random times and rests between.

    For a sample ω, ``omega(t)`` is N(t) at any real t: the sum of the jumps since time 0. The
    process is not compensated, so the mean of N(t) is `rate` times t times the mean `size`. As the
    `base` of an SDE it is a *path*: each component drives a column of the diffusion g.

    In an `ItoSDE`, a jump ΔN adds g(x) ΔN to the state x just before it. A `StratonovichSDE`
    follows Marcus's rule: the state flows along the field g ΔN for a unit of time.

    Parameters
    ----------
    rate
        The mean number of jumps in a unit of time. Another rate gives the same path, run faster or
        slower.
    size
        The size of each jump: a number, or a `Uniform`, `Normal` or `Categorical` distribution.
    dim
        The number of independent copies, each of which is one component of the noise.
    dt
        The step of the cocycle that it drives, as for `WienerShift`. A cocycle sets this itself.

    Raises
    ------
    ValueError
        If `rate` is negative.

    See Also
    --------
    rds.StableShift : Jumps with heavy tails.
    rds.models.ShotNoiseNeuron : A model that this drives.
    rds.MetricDynamicalSystem : The methods of every noise.

    Notes
    -----
    Jumps whose effect depends on the state act one after another, even within a step. A step may
    then have up to about 128 of each component on average.

    Examples
    --------
    Five jumps in a unit of time, of mean size 0.2, balance a decay at the rate 1 when x = 1:

    >>> import rds
    >>> class Shot(rds.ItoSDE):
    ...     space = rds.Space("x")
    ...     base = rds.PoissonShift(rate=5, size=rds.Normal(0.2, 0.1))
    ...
    ...     def drift(self, x):
    ...         return -x
    ...
    ...     def diffusion(self, x):
    ...         return [[1]]
    >>> round(rds.stationary_mean(Shot().discretize(0.01), 0, "x").value, 1)
    1.0
    """

    _family: ClassVar[str] = "poisson"
    white = True

    rate: float = attrs.field(default=1.0, converter=_rate)
    size: float | Law = attrs.field(default=1.0, converter=_size)

    def noise_reader(self, omega: Sample, lanes: int) -> NoiseReader:
        keys = keys_in_lanes(omega, self.dim, lanes).ravel()
        return _JumpReader(self._walker(keys), functools.partial(self._list_jumps, keys))

    def _component(self) -> Component:
        return Component("jump", rate=self.rate)

    def _at(self, keys: Keys, times: Indices) -> Array:
        edges, order = np.unique(in_seconds(times), return_inverse=True)
        rises = np.zeros((len(edges), len(keys)))
        self._add_jumps(keys, edges, rises[1:])
        return np.cumsum(rises, axis=0)[order]

    def _walker(self, keys: Keys) -> Walker:
        def walk(start: int, step: int, out: Array) -> None:
            rises = out if out.flags.c_contiguous else np.empty(out.shape)
            rises[:] = 0
            self._add_jumps(keys, grid_in_seconds(start, step, len(out) + 1), rises)
            out[:] = rises

        return walk

    def _list_jumps(self, keys: Keys, start: int, step: int, out: Array) -> None:
        """Write the channel `JUMPS`."""
        out = out.reshape(len(out), self.dim, -1, out.shape[2])
        steps, components, room, lanes = out.shape
        found = self._jumps(keys, grid_in_seconds(start, step, steps + 1))
        slots, sizes = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(slots, kind="stable")
        slots, sizes = slots[order], sizes[order]
        ranks = np.minimum(np.arange(len(slots)) - np.searchsorted(slots, slots), room - 1)
        row, component, lane = np.unravel_index(slots, (steps, components, lanes))
        out[:] = 0
        np.add.at(out, (row, component, ranks, lane), sizes)

    def _add_jumps(self, keys: Keys, times: Array, rises: Array) -> None:
        """Add each jump between two of the rising `times` to its row, in the order of time."""
        for slots, sizes in self._jumps(keys, times):
            np.add.at(rises.reshape(-1), slots, sizes)

    def _jumps(self, keys: Keys, times: Array) -> Iterator[tuple[Indices, Array]]:
        """Yield the slots of `arrivals.list_arrivals` and the sizes, for some cells at a time."""
        from rds.noise import arrivals

        size = self.size
        edges, length = unit_times(self.rate, times), max(_CELLS_AT_ONCE // len(keys), 1)
        end = math.floor(edges[-1]) + 1
        for first in range(math.floor(edges[0]), end, length):
            last = min(first + length, end)
            room = 0
            found = 2 * (last - first) * len(keys) + arrivals.MOST_IN_A_CELL
            while found > room:
                room = found
                slots, uniforms = np.empty(room, dtype=np.int64), np.empty(room)
                found = arrivals.list_arrivals(keys, edges, first, last, slots, uniforms)
            yield slots[:found], _sizes(size, uniforms[:found])


@attrs.frozen(eq=False)
class _JumpReader(WalkingReader):
    list_jumps: Callable[[int, int, Array], None]

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.JUMPS:
            self.list_jumps(start, step, out)
        else:
            super().fill(channel, start, step, out)


def unit_times(rate: float, times: Array) -> Array:
    """Return the times at which a process of rate 1 is read, to give one of this `rate`."""
    if np.abs(scaled := rate * times).max(initial=0) > _FARTHEST:
        raise ValueError(
            f"At the rate {rate:g}, this noise is defined for times within "
            f"±{_FARTHEST / rate:.2g}. Use a time nearer to 0."
        )
    return scaled


def _sizes(size: float | Law, uniforms: Array) -> Array:
    if isinstance(size, float):
        return np.full(len(uniforms), size)
    if isinstance(size, Normal):
        from scipy import special

        uniforms = special.ndtri(uniforms)
    return from_standard(size, uniforms)
