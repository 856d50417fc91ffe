"""Stops: events that turn a moving state back, and so have a side on which it cannot be."""

from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import FlatGraph
from rds.compiler.tracing.tracer import Tracer
from rds.systems.transforms.events.functions import Event, Form, traced_guards
from rds.systems.transforms.events.probing import (
    firings,
    generic_direction,
    reset_keeps_guard,
    where_defined,
)

#: ``drift(x, t)`` on numbers.
Drift = Callable[[Array, float], Array]

#: A stop turns back a state whose changed coordinates, such as a speed, are of any of these sizes.
_SPEEDS = 1.0, -1.0, 1e-3, -1e-3, 1e6, -1e6
#: A guard's speed is a difference over this share of the state.
_SMALL_CHANGE = 1e-7
#: A state may be beyond a stop by this share of its size, for rounding.
_ROUNDING = 1e-12


@attrs.frozen(eq=False)
class Stop:
    """An event of a `model` that is a stop. `guards` has its inputs and its guards, if traced."""

    model: object
    form: Form
    guards: FlatGraph | None

    def check(self, x: Array, t: float) -> None:
        """Refuse states, of shape (n, d), of which one is beyond the stop at the time `t`."""
        for point in self.beyond(x, t):
            shown = np.array2string(x[point], precision=6, threshold=8)
            raise ValueError(
                f"Point {point} starts at {shown}, beyond the stop {self.form.name!r}, whose guard "
                f"is {self._at(x[point], t).max():.6g} there. It would pass through, since a guard "
                "fires only as it rises through 0. Start where the guard is at most 0, and keep "
                "any Box on that side."
            )

    def beyond(self, x: Array, t: float) -> Iterator[int]:
        """Yield the rows of `x` that are beyond the stop at the time `t`."""
        for point in self._suspects(x, t):
            rounding = _ROUNDING * abs(x[point]).max() * generic_direction(x.shape[1])
            guards = self._at(x[point], t)
            if (guards > abs(self._at(x[point] + rounding, t) - guards)).any():
                yield point

    def _suspects(self, x: Array, t: float) -> Sequence[int]:
        if self.guards is None or len(x) == 1:
            return range(len(x))
        nodes, dim = graph.unflatten(self.guards), x.shape[1]
        given = dict(zip(nodes[: dim + 1], [*x.T, t], strict=True))
        is_beyond = np.zeros(len(x), dtype=bool)
        for guard in graph.evaluate(nodes[dim + 1 :], given):
            is_beyond |= guard > 0
        return np.flatnonzero(is_beyond).tolist()

    def _at(self, x: Array, t: float) -> Array:
        with np.errstate(all="ignore"):
            return np.ravel(self.form.guard(self.model, x.copy(), *self.form.extras(t, ())))


def stops_among(events: Sequence[Event], tracer: Tracer, drift: Drift) -> list[Stop]:
    """Return the events that are stops. One whose guard may move with the noise's values is not."""
    found, model = [], tracer.model
    for form in (event.form for event in events if event.changes and all(event.form.takes_time)):
        if reset_keeps_guard(model, form, tracer.dim, 0) and _turns_back(tracer, form, drift):
            own, guards = traced_guards(tracer, form, 0)
            is_single = guards is not None and type(own) is Tracer
            flat = graph.flatten([*own.x, own.t, *own.nodes(guards)]) if is_single else None
            found.append(Stop(model, form, flat))
    return found


def _turns_back(tracer: Tracer, form: Form, drift: Drift) -> bool:
    """Return whether the reset ends the rise of a guard at any speed, and is no mere switch.

    A switch, such as a thermostat's, sets a coordinate that does not move, and not in proportion to
    itself as an impact sets a speed. A state may well be beyond its level.
    """
    model, has_turned, is_switch = tracer.model, False, True
    for x, t, extras, fired in firings(model, form, tracer.dim, 0):

        def reset(y: Array, fired: Array = fired, extras: Sequence[object] = extras) -> Array:
            return np.asarray(form.reset(model, y, fired, *extras), dtype=float).ravel()

        def speed(y: Array, fired: Array = fired, t: float = t) -> float:
            f = drift(y, t)
            dt = _SMALL_CHANGE / (1 + (abs(f) / (1 + abs(y))).max())
            ends = [form.guard(model, y + s * f, *form.extras(t + s, ())) for s in (0, dt)]
            return float(fired @ np.ravel(np.subtract(ends[1], ends[0])))

        with where_defined():
            changed = abs(reset(x) - x) > _SMALL_CHANGE * (1 + abs(x))
            for y in (np.where(changed, size, x) for size in _SPEEDS):
                if speed(y) > 0:
                    if speed(reset(y)) > 0:
                        return False
                    doubled = reset(np.where(changed, 2 * y, y))[changed]
                    twice = 2 * reset(y)[changed]
                    is_speed = doubled.any() and np.allclose(doubled, twice, _ROUNDING, 0)
                    is_switch &= not (is_speed or drift(y, t)[changed].any())
                    has_turned = True
    return has_turned and not is_switch
