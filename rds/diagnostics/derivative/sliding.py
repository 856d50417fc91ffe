"""Find orbits that do not simply pass through a switch: they slide, chatter or are reset.

A compiled step lists its switches and guards, and counts exactly what happens at each. Its tangent
map is right as long as the orbits pass through them.

A drift such as −v/|v| or −tanh(x/10⁻⁶) has no switch that its code shows, and a step leaps over the
layer in which it turns, so the tangent map never meets its slope. What gives it away is a velocity
that is steady at a state, and yet reversed one step ahead. That finds the jumps of a black box too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds._support.sizes import fewer
from rds.diagnostics.derivative.crossings import replayed_part
from rds.diagnostics.trials import noise_of, replay, shortest_move, spaced, system_may_fail
from rds.estimation.counting import count_until
from rds.estimation.sampling import EPSILON, Visit
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Sample, Samples, refined_step
from rds.theory.run import Run
from rds.theory.walls import clipped

#: At how many visits paths are checked, and how many: fewer if each is a call of Python code.
_VISITS, _PATHS, _PLAIN_PATHS = 8, 16, 2
#: Events are counted on so many paths, from the visit that lies this share of the way to the end.
_COUNTED_PATHS, _START = 8, 0.75
#: A smaller share of late firings than this is left to the step's error.
_NEGLIGIBLE = 0.02
#: The share of crossings that the drift may turn back. Grazing orbits do that now and then, and
#: noise more often: at this share, the exponent of a noisy relay is off by about a third.
_MOST_TURNED, _MOST_TURNED_DESPITE_NOISE = 0.1, 0.25
#: If switches are thrown in this share of the steps and so many times, a step that is so much finer
#: is tried as well. It may raise their rate by this factor.
_OFTEN_THROWN, _FEWEST_THROWS, _FINER, _MOST_GAIN = 0.001, 20, 5, 1.5
#: A layer is sought at so many times.
_TIMES = 3
#: Velocities come from so many steps that are so many times finer.
_FINE_STEPS, _FINEST = 4, 64
#: A steady velocity changes by under this share in those. Noise and a resolved layer do more.
_STEADY = 0.02
#: A reversed velocity has at least this share of its size.
_REVERSED = 0.02
#: A coordinate slides if it is reversed at this share of the states, and at so many visits.
_OFTEN, _FEWEST_VISITS = 0.1, 2

SMOOTH = (
    "Smooth the jump over a width w, as in np.tanh(x/w) for np.sign(x), with a step that moves the "
    "state by well under w, and check that halving w changes little."
)
_SLIDING = (
    "The orbits slide along a jump of the drift, or stick to it as under dry friction, since "
    "the drift points at it from both sides. Nearby orbits merge there, so one exponent is −∞, "
    f"and the tangent map gives none of them rightly. {SMOOTH}"
)
_WEAK_NOISE = (
    "The drift points at a jump from both sides, and over one step the noise is too weak to "
    "carry the orbits through. Use a step well below (σ/Δ)², "
    f"where σ is the noise across the jump and Δ its size. Or: {SMOOTH}"
)
_CHATTER = (
    "The orbits cross a jump of the drift too often for the step. "
    f"Use a smaller step. If that does not help, they chatter into the jump. {SMOOTH}"
)


class Contacts(NamedTuple):
    """The `reason` why the tangent map is wrong at some contacts, and how many in a `time`."""

    reason: str
    number: float
    time: float


def irregular_resets(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Contacts | None:
    """Return the firings on a path through which the tangent map is not that of the equation."""
    guards = [event.guards for event in phi.step_traits.events.values() if event.changes]
    if not guards or phi.step is None:
        return None
    start = visits[int(_START * (len(visits) - 1))]
    rows, time = spaced(len(start.states), _COUNTED_PATHS), visits[-1].time - start.time
    omega = phi.base.shift(start.time, noise_of(run.omega, rows))
    counting = phi.with_event_counts(np.concatenate(guards))
    with system_may_fail():
        counts = count_until(counting, phi.start_run(omega, start.states[rows]), time)
    fired, late = counts.fired.mean(), counts.late.mean()
    if (reason := phi.step_traits.why_no_derivative()) is not None and fired:
        return Contacts(reason, fired, time)
    if late > _NEGLIGIBLE * fired:
        reason = (
            f"{late / fired:.0%} of the events were set off by another event's "
            "reset, and fire at the start of the next step. The tangent map misses that they move "
            "with their cause. Let the pulses act through a current."
        )
        return Contacts(reason, late, time)
    return None


def held_at_switches(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Contacts | None:
    """Return how a path fails to pass through jumps, as saltation matrices assume that it does."""
    step = shortest_move(phi, run)
    start, steps = replayed_part(visits, step, is_exact=True)
    rows = spaced(len(start.states), fewer(_PATHS, phi.space.dim, 1))
    omega, x = phi.base.shift(start.time, noise_of(run.omega, rows)), start.states[rows]
    with system_may_fail():
        shares = phi.count_switches(omega, x, steps)
    if shares.turned > _MOST_TURNED * shares.thrown:
        return Contacts(_SLIDING, shares.turned * steps, steps * step)
    if shares.turned_despite_noise > _MOST_TURNED_DESPITE_NOISE * shares.thrown_by_noise:
        return Contacts(_WEAK_NOISE, shares.turned_despite_noise * steps, steps * step)
    if shares.thrown > _OFTEN_THROWN and shares.thrown * steps > _FEWEST_THROWS:
        # An orbit that spirals into a surface is held off it by the step's error alone.
        with system_may_fail():
            fine = phi.with_step(step / _FINER).count_switches(omega, x, _FINER * steps)
        if _FINER * fine.thrown > _MOST_GAIN * shares.thrown:
            return Contacts(_CHATTER, shares.thrown * steps, steps * step)
    return None


def sliding_state(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Array | None:
    """Return a state at which the orbits of `run` slide along a hidden layer, if they often do."""
    assert phi.step is not None
    step = refined_step(phi.base, phi.step, _FINEST)
    with system_may_fail():
        fine = phi.with_step(step)
    paths = fewer(_PATHS, phi.space.dim, 1) if run.exact_derivative else _PLAIN_PATHS
    rows = spaced(len(run.states), paths)
    states = np.array([visits[index].states[rows] for index in spaced(len(visits), _VISITS)])
    x = states.reshape(-1, phi.space.dim)
    # One noise path will do for all, but a forcing may hold the orbits at some times only.
    omega = run.omega[0] if isinstance(run.omega, Samples) else run.omega
    for index in spaced(len(visits), _TIMES):
        later = phi.base.shift(visits[index].time, omega)
        found = _is_reversed(fine, later, x, phi.step, run.exact_derivative).reshape(states.shape)
        slides = found.mean(axis=(0, 1)) >= _OFTEN
        slides &= found.any(axis=1).sum(axis=0) >= _FEWEST_VISITS
        if slides.any():
            return np.asarray(states[found[:, :, slides].any(axis=2)][-1])
    return None


def _is_reversed(fine: Cocycle, omega: Sample, x: Array, step: float, is_exact: bool) -> Truths:
    """Return which coordinates of the states `x` move steadily, but the other way a `step` on."""
    assert fine.step is not None
    times = np.multiply(np.arange(1, _FINE_STEPS + 1), fine.step)

    def moves(start: Array) -> Array:
        orbit = replay(fine, omega, start, times, is_exact)
        return fine.space.difference(orbit[1:], orbit[:-1])

    here = moves(x)
    is_steady = np.ptp(here, axis=0) < _STEADY * abs(here[0])
    is_steady &= _STEADY * abs(here[0]) > EPSILON * abs(x)
    if not is_steady.any():
        return np.asarray(is_steady)
    ahead = moves(clipped(fine.space, x + np.where(is_steady, here[0], 0) * step / fine.step))
    return np.asarray(is_steady & (ahead[0] * np.sign(here[0]) < -_REVERSED * abs(here[0])))
