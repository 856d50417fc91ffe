"""The decorator that marks a model's method as an event."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar, overload

from rds._support import checks

_Method = TypeVar("_Method", bound=Callable[..., object])
_MARK = "_is_rds_event"


@overload
def event(method: _Method, *, rearm: float | None = None) -> _Method: ...


@overload
def event(method: None = None, *, rearm: float | None = None) -> Callable[[_Method], _Method]: ...


def event(
    method: _Method | None = None, *, rearm: float | None = None
) -> _Method | Callable[[_Method], _Method]:
    """Mark a method of a model as an event: a spike, an impact, a switch or a section.

    The method takes the state, and if it needs them the time `t` and the noise's values `z`, as a
    drift does. It returns a pair: a *guard*, which is a number, and a *reset*, which is a state.
    When the guard rises through 0, the event *fires*, and the state becomes the reset. For a
    crossing downwards, negate the guard.

    The guard may be an array, with an entry for each cell of a network. The reset is then a
    function, which gets a Boolean array of the guards that fired and returns the new state. A reset
    that is None or the state itself changes nothing, and gives a Poincaré section.

    Parameters
    ----------
    method
        The method. Its name is the event's, for `event_rate` and `event_times`.
    rearm
        After a firing, the guard must fall below −`rearm` before it can fire again. Write
        ``@rds.event(rearm=0.5)``. A guard that noise drives crosses 0 again and again, so it needs
        this unless its reset takes it away. Every run starts armed wherever the guard is at most 0.

    Returns
    -------
    function
        The same method.

    Raises
    ------
    TypeError
        If `method` is not a plain function. Put the decorator directly above the ``def``.
    ValueError
        If `rearm` is not positive.

    See Also
    --------
    rds.event_times : Lists the firings.
    rds.event_rate : Their rate in the long run.
    rds.Interval : A wall, which keeps a coordinate inside.
    rds.first_passage : Stops a path at a condition.

    Notes
    -----
    The crossing is placed inside the step, so times and derivatives are right through it. Each
    guard fires at most once in a step, and several fire in the order of time. In a map, an event
    happens at the end of its step.

    A state that is already beyond the level fires at once, if the reset takes it back below. That
    happens at a start above a cell's threshold, or when another cell's pulse lifts it there.

    A model may have several events. A subclass removes one by setting its name to None.

    Examples
    --------
    This cell charges from 0 to its threshold 1 in the time ln 6, and is reset. A time ln 2 later it
    is halfway to 1.2 again:

    >>> import numpy as np, rds
    >>> class Cell(rds.ItoSDE):
    ...     space = rds.Space("v")
    ...
    ...     def drift(self, x):
    ...         return 1.2 - x
    ...
    ...     @rds.event
    ...     def spike(self, x):
    ...         return x[0] - 1, [0]
    >>> phi = Cell().flow(0.001)
    >>> phi(np.log(6) + np.log(2), phi.base.sample(), [0]).round(4)
    array([0.6])

    With `rearm`, the ripples on this wave do not count, and it has one rise in each period:

    >>> class Wave(rds.ItoSDE):
    ...     space = rds.Space("phase")
    ...
    ...     def drift(self, x):
    ...         return [1]
    ...
    ...     @rds.event(rearm=0.5)
    ...     def rise(self, x):
    ...         return np.sin(x[0]) + 0.2 * np.sin(40 * x[0]), None
    >>> phi = Wave().discretize(0.01)
    >>> len(rds.event_times(phi, phi.base.sample(), -1, "rise", time=18).times)
    3
    """
    if rearm is not None and checks.real("rearm", rearm) <= 0:
        raise ValueError(
            f"rearm={rearm} must be positive: it is how far below 0 the guard has to fall. Leave "
            "it out for a guard that can fire again at once."
        )
    if method is None:
        return functools.partial(event, rearm=rearm)
    if not inspect.isfunction(method):
        raise TypeError(
            f"@rds.event goes directly above a method, and got {method!r:.80}. Its option goes by "
            "name, as in @rds.event(rearm=0.5)."
        )
    setattr(method, _MARK, float(rearm or 0))
    return method


def events_of(model: object) -> dict[str, float]:
    """Return the `rearm` of each of a model's events, by name in the order of definition."""
    kind = type(model)
    declared = [
        name
        for ancestor in reversed(kind.__mro__)
        for name, value in vars(ancestor).items()
        if _is_marked(value)
    ]
    found = {}
    for name in dict.fromkeys(declared):
        if _is_marked(own := inspect.getattr_static(kind, name)):
            found[name] = vars(own)[_MARK]
        elif own is not None:
            raise TypeError(
                f"{kind.__name__}.{name} replaces an event, but is not one. Put @rds.event above "
                f"it, or write {name} = None to remove the event."
            )
    return found


def _is_marked(value: object) -> bool:
    return inspect.isfunction(value) and _MARK in vars(value)
