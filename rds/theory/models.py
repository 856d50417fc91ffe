"""A model as an analysis sees it: a system whose cocycle is yet to be chosen."""

import abc
from collections.abc import Callable
from typing import NamedTuple

from rds.theory.cocycle import Cocycle
from rds.theory.space import Space


class Method(NamedTuple):
    """A way to turn a model into a cocycle."""

    #: Returns the cocycle at a step. A random map has just one, whatever the step.
    cocycle: Callable[[float], Cocycle]
    #: The shortest step at which the noise can be read.
    finest: float = 0.0
    #: About what a step costs, in explicit steps.
    cost: float = 1.0
    #: Whether it can step over modes that are far faster than the rest.
    for_stiff: bool = False
    #: Whether it is the model's own choice, with which the others must agree.
    is_own: bool = False


class Model(abc.ABC):
    """An SDE, a random ODE or a random map."""

    @property
    @abc.abstractmethod
    def space(self) -> Space:
        """The state space. A class attribute will do, unless it depends on a parameter."""

    @abc.abstractmethod
    def cocycle_methods(self) -> list[Method]:
        """Return the ways to make a cocycle of the model, the usual best first.

        :meta private:
        """


def methods_of(system: object) -> list[Method]:
    """Return the methods for a `system`, or none if it is no model."""
    return system.cocycle_methods() if isinstance(system, Model) else []
