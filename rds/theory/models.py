"""A model as an analysis sees it: a system whose cocycle is yet to be chosen."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

from rds.theory.cocycle import Cocycle
from rds.theory.space import Space


class Model(Protocol):
    """An SDE, a random ODE or a random map."""

    @property
    def space(self) -> Space: ...


class Method(NamedTuple):
    """A way to turn a model into a cocycle."""

    #: Returns the cocycle at a step. A random map has just one, whatever the step.
    cocycle: Callable[[float], Cocycle]
    #: About what a step costs, in steps of Heun's scheme.
    cost: float = 1.0
    #: Whether it is worth trying only where the others are held back by their stability.
    for_stiff: bool = False
    #: Whether it is the model's own choice, with which the others must agree.
    is_own: bool = False


@functools.singledispatch
def methods_of(model: object) -> list[Method]:
    """Return the methods for `model`, the usual best first, or none if it is no model."""
    return []
