"""A model's events: the decorator that marks them, and their guards and resets as functions."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar, overload

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds._support.introspection import TIME_NAMES
from rds.compiler.tracing.methods import place_of_function, read_by_name
from rds.compiler.tracing.tracer import Tracer, names_after_state
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.tracer import tracer_for
from rds.errors import TraceError
from rds.systems.interpreter import PROBED_VALUE, Interpreter, probes, with_pythons_numbers

_Method = TypeVar("_Method", bound=Callable[..., object])
_MARK = "_is_rds_event"

#: Up to so many guards are each ordered against all the others. More are ordered by their events.
_MOST_ORDERED_GUARDS = 8
#: The resets of a step are taken in at most so many rounds. The last takes all that are left.
_MOST_ROUNDS = 3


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


class Form(NamedTuple):
    """What an event's method takes and returns."""

    name: str
    #: For each argument after the state, whether it is the time rather than the values.
    takes_time: tuple[bool, ...]
    #: The shape of the guard.
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def extras(self, t: Values, z: Values) -> list[Values]:
        return [t if is_time else z for is_time in self.takes_time]

    def guard(self, model: object, x: Values, *extras: Values) -> Values:
        guard = getattr(model, self.name)(x, *extras)[0]
        return np.ravel(guard) if len(self.shape) > 1 else guard

    def reset(self, model: object, x: Values, fired: Values, *extras: Values) -> Values:
        """Return the state after the guards that have a 1 in `fired`, of which there is some."""
        reset = getattr(model, self.name)(x.copy(), *extras)[1]
        if callable(reset):
            has_fired = fired > 0.5
            reset = reset(has_fired.reshape(self.shape) if self.shape else has_fired[0])
            reset = self.in_order(model, reset)
            return np.ravel(reset) if len(self.shape) > 1 else reset
        return x if reset is None else self.in_order(model, reset)

    def in_order(self, model: object, reset: Values) -> Values:
        """Return a new state, which may have labels, in the order of the coordinates."""
        return read_by_name(model, self.name, lambda: reset)()


@attrs.frozen(eq=False)
class Event:
    """One event, whose `guard` and `reset` are functions of stand-ins or of numbers.

    Attributes
    ----------
    guards
        Where its guards lie among those of all the events.
    guard, reset
        ``guard(x, t, z)`` and ``reset(x, t, z, fired)``.
    changes
        Whether the reset does anything.
    is_selective
        Whether the reset itself heeds which guards fired.
    rearm
        How far below 0 a guard must fall before it fires again, or 0.
    """

    form: Form
    guards: slice
    guard: Callable[..., Values]
    reset: Callable[..., Values]
    changes: bool
    is_selective: bool
    rearm: float

    @property
    def name(self) -> str:
        return self.form.name


@attrs.frozen(eq=False)
class EventFunctions:
    """All the events of a model."""

    each: Sequence[Event]

    @classmethod
    def of(cls, tracer: Tracer, z: Values) -> "EventFunctions":
        """Check and trace the events of a tracer's model, which may take the values `z`."""
        found, first = [], 0
        for name, rearm in events_of(tracer.model).items():
            form, changes, is_selective = _examine(tracer, name, len(z))
            make = _on_numbers if isinstance(tracer, Interpreter) else _on_stand_ins
            guards, first = slice(first, first + form.size), first + form.size
            found.append(Event(form, guards, *make(tracer, form, z), changes, is_selective, rearm))
        return cls(found)

    def __bool__(self) -> bool:
        return bool(self.each)

    @property
    def changing(self) -> Array:
        """For each guard, 1 if its reset does anything, and else 0."""
        return self._for_each_guard([float(event.changes) for event in self.each])

    @property
    def margins(self) -> Array:
        """For each guard, its event's `rearm`."""
        return self._for_each_guard([event.rearm for event in self.each])

    @property
    def must_rearm(self) -> bool:
        """Whether any event has a `rearm`."""
        return any(event.rearm for event in self.each)

    def _for_each_guard(self, values: Sequence[float]) -> Array:
        return np.repeat(values, [event.form.size for event in self.each])

    def guards(self, x: Values, t: Values, z: Values) -> Values:
        """Return all the guards."""
        guards = [event.guard(x, t, z) for event in self.each]
        return guards[0] if len(guards) == 1 else np.concatenate(guards)

    def reset(self, x: Values, t: Values, z: Values, fired: Values) -> Values:
        """Return the state after the events, in their order, whose guards have a 1 in `fired`."""
        for event in self.each:
            if event.changes:
                own = fired[event.guards]
                new = event.reset(x, t, z, own)
                x = new if event.is_selective else np.where(own > 0.5, new, x)
        return x


def _takes_time(model: object, name: str, values: int) -> tuple[bool, ...]:
    method = getattr(model, name)
    takes_time = tuple(each in TIME_NAMES for each in names_after_state(method))
    if takes_time.count(False) > (1 if values else 0):
        raise ValueError(
            f"{type(model).__name__}.{name} may take the state, the time `t`, and the values `z` "
            f"if its base has any, but nothing else.{place_of_function(method)}"
        )
    return takes_time


def trials(
    model: object, form: Form, dim: int, values: int
) -> Iterator[tuple[Array, float, list[Values], Values]]:
    """Yield states, times and further arguments that an event can take, with its results."""
    failures = []
    for x, t in (tried := list(probes(dim))):
        extras = form.extras(t, np.full(values, PROBED_VALUE))
        try:
            with np.errstate(all="ignore"):
                result = getattr(model, form.name)(x.copy(), *extras)
        except Exception as error:
            failures.append(error)
            continue
        yield x, t, extras, result
    if len(failures) == len(tried):
        failures[0].add_note(f"The event {form.name} fails at every state that was tried.")
        raise failures[0]


def _examine(tracer: Tracer, name: str, values: int) -> tuple[Form, bool, bool]:
    """Try an event on numbers. Return its form, and whether it changes and is selective."""
    model, dim = tracer.model, tracer.dim

    def refuse(problem: str) -> ValueError:
        return ValueError(
            f"{tracer.name}.{name} {problem}{place_of_function(getattr(model, name))}"
        )

    form, changes, is_selective = Form(name, _takes_time(model, name, values), ()), False, False
    for x, _, extras, result in trials(model, form, dim, values):
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise refuse(
                "must return a guard and a reset, as in `return x[0] - 1, [0]`, not "
                f"{result!r:.80}."
            )
        guard, is_selective = np.asarray(result[0]), callable(result[1])
        if guard.dtype.kind not in "fiu" or not guard.size:
            raise refuse(
                f"has the guard {result[0]!r:.80}. It must be a number that rises through 0: write "
                "x[0] - 1 for x[0] > 1."
            )
        if guard.size > 1 and not is_selective and not _is_same(form.in_order(model, result[1]), x):
            raise refuse(
                f"has {guard.size} guards, so its reset must be a function of which ones fired, "
                "as in lambda fired: np.where(fired, 0, x)."
            )
        form = form._replace(shape=guard.shape)
        with np.errstate(all="ignore"):
            none, every = (form.reset(model, x, np.full(form.size, k), *extras) for k in (0, 1))
        if np.size(every) != dim or np.ndim(every) > 1:
            raise refuse(
                f"resets to shape {np.shape(every)}, but the space has {dim} coordinates. Return "
                "the whole new state, with the coordinates that do not change."
            )
        if is_selective and not _is_same(none, x):
            raise refuse("changes the state even if no guard has fired. Use np.where(fired, …).")
        changes |= result[1] is not None and not _is_the_state(model, form, x, extras)
    return form, changes, is_selective


def _is_same(reset: Values, x: Array) -> bool:
    return reset is None or np.array_equal(np.ravel(reset), x) or bool(np.isnan(reset).any())


def _is_the_state(model: object, form: Form, x: Array, extras: Sequence[Values]) -> bool:
    """Return whether the reset is the very argument, which a few equal values would not prove."""
    given = x.copy()
    with np.errstate(all="ignore"):
        return getattr(model, form.name)(given, *extras)[1] is given and np.array_equal(given, x)


def _on_numbers(tracer: Tracer, form: Form, z: Values) -> tuple[Values, Values]:
    tracer.check_has_no_memory(form.name, form.extras(tracer.t, z))
    parts = _plain_guard, _plain_reset
    guard, reset = (functools.partial(part, tracer.model, form) for part in parts)
    return guard, reset


def _plain_guard(model: object, form: Form, x: Array, t: float, z: Array) -> Array:
    def guard(t: float) -> Array:
        return _floats(form.guard(model, x.copy(), *form.extras(t, z.copy())))

    return with_pythons_numbers(guard, [t])


def _plain_reset(model: object, form: Form, x: Array, t: float, z: Array, fired: Array) -> Array:
    if not fired.any():
        return x

    def reset(t: float) -> Array:
        return _floats(form.reset(model, x, fired, *form.extras(t, z.copy())))

    return with_pythons_numbers(reset, [t])


def _floats(result: Values) -> Array:
    return np.array(result).astype(np.float64, casting="same_kind").ravel()


def _on_stand_ins(tracer: Tracer, form: Form, z: Values) -> tuple[Values, Values]:
    extras, which = form.extras(tracer.t, z), tracer.inputs("fired", form.size)
    guards = _traced(tracer, form, form.guard, extras).reshape(form.size)
    new = _traced(tracer, form, form.reset, [which, *extras])
    if new.size != tracer.dim:
        raise TraceError(f"{tracer.name}.{form.name} resets to shape {new.shape}.")

    # The values are held fixed over a step, so they need no substitution.
    def guard(x: Values, t: Values, z: Values) -> Values:
        return tracer.substitute(guards, [(tracer.x, x), (tracer.t, t)])

    def reset(x: Values, t: Values, z: Values, fired: Values) -> Values:
        given = [(tracer.x, x), (tracer.t, t), (which, fired)]
        return tracer.substitute(new.reshape(tracer.dim), given)

    return guard, reset


def traced_guards(tracer: Tracer, form: Form, values: int) -> tuple[Tracer, Values | None]:
    """Return a tracer for any back end, and its record of an event's guards if it can make one."""
    own = tracer_for(tracer.model, tracer.dim)
    try:
        return own, _traced(own, form, form.guard, form.extras(own.t, own.inputs("z", values)))
    except TraceError:
        return own, None


def _traced(
    tracer: Tracer, form: Form, part: Callable[..., Values], extras: Sequence[Values]
) -> Values:
    """Return ``part(model, x, *extras)`` in the stand-ins of `tracer`.

    A tracer takes only methods that return arrays. So the part becomes such a method, of an object
    that holds the model and goes by its name.
    """

    def method(holder: Values, *args: Values) -> Values:
        return part(holder.model, *args)

    holder = attrs.make_class(tracer.name, ["model"], class_body={form.name: method})
    other = type(tracer)(holder(tracer.model), tracer.dim)
    other.x, other.t = tracer.x, tracer.t
    return other.call(form.name, *extras)


def rounds_of(events: Sequence[Event]) -> int:
    """Return how many rounds of resets a step needs."""
    sizes = [event.form.size for event in events if event.changes]
    return min(sum(sizes) if are_few(events) else len(sizes), _MOST_ROUNDS)


def chords_of(events: Sequence[Event]) -> int:
    """Return on how many chords the guards may fire. Those without a reset follow the last one."""
    return rounds_of(events) + (not all(event.changes for event in events))


def are_few(events: Sequence[Event]) -> bool:
    """Return whether each guard is ordered against all the others."""
    return sum(event.form.size for event in events) <= _MOST_ORDERED_GUARDS
