"""A model's events as two functions: all their guards, and the reset of those that fired."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.signatures import TIME_NAMES
from rds.compiler.tracing.methods import read_by_name
from rds.compiler.tracing.places import place_of_function
from rds.compiler.tracing.tracer import Tracer, names_after_state
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.tracer import WholeTracer
from rds.errors import TraceError
from rds.systems.interpreter import PROBED_VALUE, Interpreter, probes, with_pythons_numbers
from rds.systems.model import MAX_UNROLLED_DIMENSION
from rds.systems.transforms.events.declaration import events_of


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
    kind = Tracer if tracer.dim <= MAX_UNROLLED_DIMENSION else WholeTracer
    own = kind(tracer.model, tracer.dim)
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
