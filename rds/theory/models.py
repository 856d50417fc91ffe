"""A model as an analysis sees it: a system whose cocycle is yet to be chosen."""

import abc
import operator
import weakref
from collections.abc import Callable
from typing import NamedTuple

from rds._support.parameters import shallow_copy
from rds.errors import NoGridError
from rds.theory.cocycle import Cocycle
from rds.theory.coefficients import Coefficients, Transition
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
    #: Whether that is no scheme of the library's.
    is_by_hand: bool = False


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

    def equation_coefficients(self) -> Coefficients:
        """Return the drift and the diffusion as numbers, or say why the model has no such.

        :meta private:
        """
        raise NoGridError(f"{type(self).__name__} is no SDE")

    def map_transition(self) -> Transition | None:
        """Return the same for a random map, or None for any other model.

        :meta private:
        """
        return None


def methods_of(system: object) -> list[Method]:
    """Return the methods for a `system`, or none if it is no model."""
    return system.cocycle_methods() if isinstance(system, Model) else []


class Origin(NamedTuple):
    """A `model` as it was, and the call that made a cocycle of it, in float64."""

    model: Model
    make: Callable[[Model], Cocycle]


#: These are kept apart from the cocycles, whose pickles and fingerprints have no need of them.
_origins: weakref.WeakKeyDictionary[Cocycle, Origin] = weakref.WeakKeyDictionary()


def made_by(phi: Cocycle, model: Model, method: str, *args: object, backend: str | None) -> Cocycle:
    """Return `phi`, and note that a `method` of a `model` made it from these arguments."""
    options = {} if backend is None else {"backend": backend}
    _origins[phi] = Origin(shallow_copy(model), operator.methodcaller(method, *args, **options))
    return phi


def origin_of(phi: Cocycle) -> Origin | None:
    """Return how `phi` was made, if it comes straight from a model."""
    return _origins.get(phi)
