"""The equation of a model as numbers, for the methods that solve what others sample."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.theory.space import Space


class Level(NamedTuple):
    """The states at which `gap` is 0. It takes shape (..., d), and reads only some `axes`."""

    gap: Callable[[Array], Array]
    axes: tuple[int, ...]


class Profile(NamedTuple):
    """Some functions, with their `values` along a last axis.

    They are smooth but at their `kinks`, and may be steep only about their `centres`.
    """

    values: Callable[[Array], Array]
    kinks: Sequence[Level]
    centres: Sequence[Level]


class Guard(NamedTuple):
    """The guard of that `number` of an `event`, which fires where its `level` rises through 0.

    `reset` takes states of shape (n, d) to shape (regimes, n, d). It is None if nothing changes.
    """

    event: str
    number: int
    level: Level
    reset: Callable[[Array], Array] | None


class Coefficients(abc.ABC):
    """Itô's form of dX = f(X, Z) dt + g(X, Z) dW, where Z is a Markov chain on some *regimes*.

    Attributes
    ----------
    switching
        The generator of Z, which is [[0]] if there is none.
    profile
        That of f and g.
    is_stratonovich
        Whether the model was written so, and f holds the correction.
    is_affine
        Whether the slopes of f and g are the same at all states.
    """

    space: Space
    switching: Array
    profile: Profile
    is_stratonovich: bool
    guards: Sequence[Guard]
    is_affine: bool

    @abc.abstractmethod
    def at(self, x: Array) -> tuple[Array, Array]:
        """Return f and g at states of shape (..., d): (regimes, ..., d), (regimes, ..., d, m)."""

    @abc.abstractmethod
    def slopes(self, x: Array) -> tuple[Array, Array]:
        """Return their derivatives, each with a last axis for the direction."""

    @abc.abstractmethod
    def confirm(self, x: Array) -> None:
        """Raise a `TraceError` unless the model's own methods agree at states of shape (n, d)."""

    @abc.abstractmethod
    def describe(self) -> Record:
        """Return what a result records of the model."""


class Transition(abc.ABC):
    """A random map, in regimes that follow a Markov chain with the generator `switching`."""

    space: Space
    switching: Array

    @abc.abstractmethod
    def images(self, x: Array, count: int) -> tuple[Array, Array]:
        """Return where states of shape (n, d) go under some draws, and the weights of those.

        The shape is (regimes, n, draws, d). The draws are a quadrature of their law, with about
        `count` points for each one that is continuous.
        """

    @abc.abstractmethod
    def describe(self) -> Record:
        """Return what a result records of the model."""
