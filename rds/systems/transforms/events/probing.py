"""What trials of an event on numbers show: how noise meets it, and whether it is a barrier."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.values import Values
from rds.systems.transforms.events.functions import Form, trials

#: What one fixed, generic increment of the rough noises adds to a state at a time.
Kick = Callable[[Array, float], Array]

_SMALL_CHANGE = 1e-6
#: Two kicks differ if they do so by this share of the larger.
_DIFFERENT = 1e-3
#: A kick runs along a level if it moves the guard by less than this share of what it could.
_ALONG = 1e-5
_SECANT_STEPS, _ON_THE_GUARD = 30, 1e-12


def generic_direction(dim: int) -> Array:
    """Return a direction along which no ordinary function is constant by accident."""
    return 2 + np.cos(np.arange(dim))


def guard_moves(model: object, form: Form, values: int, direction: Array) -> bool:
    """Return whether an event's guard changes if the state moves in a `direction`."""
    for x, _, extras, (guard, _) in trials(model, form, len(direction), values):
        with np.errstate(all="ignore"):
            change = np.subtract(form.guard(model, x + direction, *extras), np.ravel(guard))
            if (np.abs(change) > 0).any():
                return True
    return False


def noise_crosses_guard(model: object, form: Form, dim: int, values: int, kick: Kick) -> bool:
    """Return whether a kick moves a guard that is at 0. Noise may run along that level instead."""
    for x, t, extras, fired in firings(model, form, dim, values):
        with where_defined():
            change = _SMALL_CHANGE * kick(x, t)
            across = abs(change).max() * generic_direction(dim)
            here, kicked, moved = (
                _guard(model, form, x + y, extras, fired) for y in (0, change, across)
            )
            if abs(kicked - here) > _ALONG * abs(moved - here):
                return True
    return False


def reset_turns_noise(model: object, form: Form, dim: int, values: int, kick: Kick) -> bool:
    """Return whether a kick before the reset has another effect than the same kick after it.

    Two nearby orbits fire a time δ apart. Meanwhile one feels the noise before the reset, and the
    other after it. If the effects differ, they part by the noise's increment over δ, which is far
    more than δ, and the reset has no derivative.
    """
    if not guard_moves(model, form, values, generic_direction(dim)):
        # All orbits fire at the same moment.
        return False
    for x, t, extras, fired in firings(model, form, dim, values):
        with contextlib.suppress(ArithmeticError, ValueError, LookupError):
            with np.errstate(all="ignore"):
                reset = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
                before, after = kick(x, t), kick(reset, t)
                moved = form.reset(model, x + _SMALL_CHANGE * before, fired, *extras)
                carried = (np.asarray(moved, dtype=float) - reset) / _SMALL_CHANGE
            if np.abs(carried - after).max() > _DIFFERENT * np.abs([before, after]).max():
                return True
    return False


def angles_added_to(
    model: object, form: Form, periods: Sequence[float], values: int
) -> tuple[int, ...]:
    """Return the angles that come out of the reset one turn further if they go in so."""
    turn, fired = np.array(periods), np.ones(form.size)
    adds = turn > 0
    for x, _, extras, _ in trials(model, form, len(turn), values) if adds.any() else ():
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            further, reset = (form.reset(model, y, fired, *extras) for y in (x + turn, x))
            adds &= ~(np.abs(np.subtract(further, reset) - turn) > _SMALL_CHANGE * turn)
    return tuple(np.flatnonzero(adds).tolist())


def reset_leaves_guard(model: object, form: Form, dim: int, values: int) -> bool:
    """Return whether the reset takes a guard from 0 to well below 0, in every trial."""
    for x, _, extras, fired in firings(model, form, dim, values):
        try:
            with np.errstate(all="ignore"):
                reset = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
                before, after = (fired @ form.guard(model, y, *extras) for y in (x, reset))
        except (ArithmeticError, ValueError, LookupError):
            return False
        if not (abs(before) < _ON_THE_GUARD and after < -_SMALL_CHANGE):
            return False
    return True


def reset_keeps_guard(model: object, form: Form, dim: int, values: int) -> bool:
    """Return whether the reset leaves a guard that is at 0 where it is, in every trial."""
    for x, _, extras, fired in firings(model, form, dim, values):
        with where_defined():
            reset = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
            before, after = (_guard(model, form, y, extras, fired) for y in (x, reset))
            # A mirror keeps only a guard that is exactly at 0.
            if abs(after) > 2 * abs(before) or (after != before and abs(before) > _ON_THE_GUARD):
                return False
    return True


def reset_settles(model: object, form: Form, dim: int, values: int) -> bool:
    """Return whether a second reset changes nothing, as when it only sets a switch."""
    for x, _, extras, fired in firings(model, form, dim, values):
        with where_defined():
            once = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
            twice = np.asarray(form.reset(model, once, fired, *extras), dtype=float)
            if (
                abs(twice - once) > _DIFFERENT * _SMALL_CHANGE * (abs(once) + abs(twice) + abs(x))
            ).any():
                return False
    return True


@contextlib.contextmanager
def where_defined() -> Iterator[None]:
    """Leave the body of a ``with`` statement if a trial is outside the model's domain."""
    with contextlib.suppress(ArithmeticError, ValueError, LookupError), np.errstate(all="ignore"):
        yield


def _guard(model: object, form: Form, x: Array, extras: Sequence[Values], fired: Array) -> float:
    return float(fired @ np.ravel(form.guard(model, x, *extras)))


def firings(
    model: object, form: Form, dim: int, values: int
) -> Iterator[tuple[Array, float, Sequence[Values], Array]]:
    """Yield some states at which the first or the last guard fires, with the time and the rest."""
    for x, t, extras, _ in trials(model, form, dim, values):
        for which in {0, form.size - 1}:

            def guard(y: Array, which: int = which, extras: Sequence[Values] = extras) -> float:
                return float(np.ravel(form.guard(model, y, *extras))[which])

            yield _onto(guard, x), t, extras, 1.0 * (np.arange(form.size) == which)


def _onto(guard: Callable[[Array], float], x: Array) -> Array:
    """Return a state at which `guard` is 0, or `x` if the secant method finds none from there."""
    direction = generic_direction(len(x))
    with where_defined():
        last, last_value, reach = 0.0, guard(x.copy()), _SMALL_CHANGE
        for _ in range(_SECANT_STEPS):
            if abs(value := guard(x + reach * direction)) < _ON_THE_GUARD:
                return x + reach * direction
            slope = (value - last_value) / (reach - last)
            last, last_value, reach = reach, value, reach - value / slope
    return x
