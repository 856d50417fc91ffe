"""The numbers that a step reads of its noise, and the readers that compute them."""

import abc
import enum
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.theory.time import evenly_spaced, joined_ticks, later_by

#: A user's signal is asked for so many steps at a time. Longer arrays would need fresh memory.
_STEPS_AT_ONCE = 2**15


class Component(NamedTuple):
    """What one component of a base is.

    A path drives a column of the diffusion by its increments, and is a Brownian motion, a compound
    Poisson process ("jump"), a stable one, a fractional Brownian motion, or a user's own. A value
    is a stationary argument of the model's methods.
    """

    kind: Literal["brownian", "jump", "stable", "fractional", "own", "value"]
    #: The Hurst index of a fractional Brownian motion.
    hurst: float = 0.5
    #: The rate of a Poisson process's jumps.
    rate: float = 0.0
    #: For a Markov chain, the probability of its rarest state and the rate of visits to that.
    rarest_state: tuple[float, float] | None = None

    @property
    def is_path(self) -> bool:
        """Whether it is a path, and not a value."""
        return self.kind != "value"


class Channel(enum.Enum):
    """A kind of number that a step reads. A base supplies some of them, each with its own count."""

    #: The increment of each path over the step.
    INCREMENTS = enum.auto()
    #: For each Brownian path W, the integral of W(s) − W(t) over the step that starts at t.
    AREAS = enum.auto()
    #: For each Poisson process in turn, the sizes of as many of its jumps as the step has room for,
    #: in the order of time, and then zeros. The last takes in any that are left.
    JUMPS = enum.auto()
    #: The value of each component at the start of the step.
    VALUES = enum.auto()
    #: ω's clock at the start of the step.
    TIME = enum.auto()

    # An enumeration's own hash is Python code, which a step on numbers would call several times.
    __hash__ = object.__hash__

    def size(self, components: Sequence[Component]) -> int:
        """Return how many numbers a step gets from this channel of a base with `components`."""
        kinds = [component.kind for component in components]
        return {
            Channel.INCREMENTS: len(kinds) - kinds.count("value"),
            Channel.AREAS: kinds.count("brownian"),
            Channel.JUMPS: kinds.count("jump"),
            Channel.VALUES: kinds.count("value"),
            Channel.TIME: 1,
        }[self]


class NoiseReader(abc.ABC):
    """Computes the noise of some samples, which lie side by side in lanes. One thread uses it."""

    @abc.abstractmethod
    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        """Write `channel` for consecutive steps of `step` ticks, from the tick `start` on.

        `out` has shape (steps, components, lanes), and is contiguous in its last two axes.
        """

    def fill_between(self, channel: Channel, starts: Indices, ends: Indices, out: Array) -> None:
        """Write `channel` for single steps between times, each a row of seconds and of ticks."""
        for row, start, end in zip(out, joined_ticks(starts), joined_ticks(ends), strict=True):
            self.fill(channel, start, end - start, row[None])


def signal_names(base: object) -> list[str]:
    """Return which of the methods `value` and `path` a user's own `base` has."""
    return [name for name in ("value", "path") if callable(getattr(base, name, None))]


class OwnSignal(NamedTuple):
    """The method `value` or `path` of a user's own `base`."""

    base: object
    name: str

    @classmethod
    def of(cls, base: object) -> "OwnSignal":
        if len(names := signal_names(base)) != 1:
            raise TypeError(
                f"To drive a compiled model, {type(base).__name__} needs exactly one of "
                "the methods value(self, omega, times) and path(self, omega, times), which "
                "returns shape (times, components). For both kinds of noise, multiply two bases."
            )
        return cls(base, *names)

    @property
    def is_path(self) -> bool:
        return self.name == "path"

    def at(self, omega: object, times: Array, components: int | None = None) -> Array:
        """Return the method's result, with shape (times, components)."""
        label = f"{type(self.base).__name__}.{self.name}"
        returned = getattr(self.base, self.name)(omega, times.copy())
        found = checks.reals(f"What {label} returned", returned)
        found = found[:, None] if found.ndim == 1 else found
        if found.ndim != 2 or len(found) != len(times) or components not in (None, found.shape[1]):
            raise ValueError(
                f"{label} returned shape {found.shape} for {len(times)} times. It must return a "
                "row for each time, and always the same number of components."
            )
        return found


@attrs.frozen
class OwnReader(NoiseReader):
    """Calls the `signal` once for each sample and slice of time."""

    signal: OwnSignal
    samples: Sequence[object]

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.TIME:
            out[:] = math.nan
            return
        count, is_path = len(self.samples), self.signal.is_path
        for first in range(0, len(out), _STEPS_AT_ONCE):
            block = out[first : first + _STEPS_AT_ONCE]
            times = evenly_spaced(start + first * step, step, len(block) + is_path)
            for lane, omega in enumerate(self.samples):
                found = self.signal.at(omega, times, out.shape[1])
                block[:, :, lane] = np.diff(found, axis=0) if is_path else found
        if count < out.shape[2]:
            out[:, :, count:] = out[:, :, count - 1, None]


@attrs.frozen
class ProductReader(NoiseReader):
    """The `readers` of the factors, whose clocks are ahead of the `timekeeper`'s by `offsets`."""

    #: How many numbers each factor has of each channel.
    sizes: Mapping[Channel, Sequence[int]]
    readers: list[NoiseReader]
    offsets: list[int]
    timekeeper: int

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        for reader, offset, part in self._parts(channel, out):
            reader.fill(channel, start + offset, step, part)

    def fill_between(self, channel: Channel, starts: Indices, ends: Indices, out: Array) -> None:
        for reader, offset, part in self._parts(channel, out):
            reader.fill_between(channel, later_by(starts, offset), later_by(ends, offset), part)

    def _parts(self, channel: Channel, out: Array) -> Iterator[tuple[NoiseReader, int, Array]]:
        """Yield each reader that has some of `channel`, with its offset and its part of `out`."""
        if channel is Channel.TIME:
            yield self.readers[self.timekeeper], 0, out
            return
        counts, first = self.sizes[channel], 0
        for count, reader, offset in zip(counts, self.readers, self.offsets, strict=True):
            # A component may have several numbers, as it has of its jumps.
            if count := count * (out.shape[1] // sum(counts)):
                yield reader, offset, out[:, first : first + count]
                first += count
