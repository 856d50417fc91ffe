"""What a compiled step can read of the noise."""

import abc
import enum
from typing import Literal, NamedTuple

from rds._support.checks import Array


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

    @property
    def is_path(self) -> bool:
        """Whether it is a path, and not a value."""
        return self.kind != "value"


class NoiseReader(abc.ABC):
    """Computes the noise of some samples, which lie side by side in lanes. One thread uses it."""

    @abc.abstractmethod
    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        """Write `channel` for consecutive steps of `step` ticks, from the tick `start` on.

        `out` has shape (steps, components, lanes), and is contiguous in its last two axes.
        """
