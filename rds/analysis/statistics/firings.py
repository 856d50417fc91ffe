"""The times and the states of an event."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds.analysis.statistics.rates import chosen_guards
from rds.estimation.counting import find_event
from rds.results.events import Events
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.noise import Sample
from rds.theory.run import Run
from rds.theory.runs.provenance import describe_noise, provenance
from rds.theory.state import NamedParts
from rds.theory.time import duration
from rds.theory.traits import FIRING_SHARES, FIRING_STEPS, QUIET_STEPS
from rds.work.families.analyses import for_each_member

#: About so many numbers are recorded at once.
_NUMBERS_AT_ONCE = 2**18
#: The log is looked at after every so many steps at first.
_FIRST_SPACING = 32
#: A time within this share of a step from the grid is on it.
_ON_GRID = 1e-6


@for_each_member
def event_times(
    phi: Cocycle,
    omega: Sample,
    x0: ArrayLike,
    event: str,
    *,
    time: float,
    guards: ArrayLike | None = None,
    states: bool = True,
) -> Events:
    """List when an event fires along some orbits, and in which states.

    That gives spike trains, the speeds of impacts, and Poincaré sections.

    Parameters
    ----------
    phi : Cocycle
        The cocycle of a model that has the event, such as ``model.discretize(dt)``.
    omega : sample or Samples
        One noise path for all the starts, such as ``phi.base.sample(seed)``. Or a batch with one
        for each, such as ``phi.base.samples(n)``.
    x0 : array_like
        One start, shape (d,), or several, shape (n, d).
    event : str
        The name of a method of the model that is marked with `rds.event`.
    time : float
        How long the orbits are: a whole number of steps.
    guards : int or sequence of int, optional
        For an event with an array of guards, such as one for each cell of a network, the positions
        of those to list. By default all.
    states : bool, optional
        Whether to keep the whole state at each firing. For a large network that takes too much
        memory.

    Returns
    -------
    Events
        The firings, orbit by orbit and in the order of time. ``times``, ``paths`` and ``guards``,
        each of shape (firings,), say when, on which orbit and at which guard. ``states``, shape
        (firings, d), holds the state just before each reset, or is None. ``intervals()`` gives the
        times between firings. ``plot()`` draws a raster, or with ``coordinates`` a section.

    Raises
    ------
    ValueError
        If the model has no such event, the event has no such guards, or the list does not fit in
        memory. Also if noise drives the guard, and neither a reset nor `rearm` keeps it from firing
        again and again.
    DivergenceError
        If a state becomes infinite or NaN.

    See Also
    --------
    rds.event : Declares an event in a model.
    rds.event_rate : The long-run rate, with its error, and without a list.
    rds.first_passage : The first time at which any condition holds.

    Notes
    -----
    Each firing is placed inside its step, so the times are not multiples of the step.

    Examples
    --------
    Without noise, this neuron fires with the period ln(1.2/0.2) = 1.79176.

    >>> import rds
    >>> phi = rds.models.IntegrateAndFire(drive=1.2, sigma=0).discretize(0.001)
    >>> rds.event_times(phi, phi.base.sample(0), 0, "spike", time=6).times.round(4)
    array([1.7918, 3.5835, 5.3753])
    """
    phi = for_measuring(phi)
    known, time = find_event(phi, event), duration(time, phi.dt)
    chosen, step, plain = chosen_guards(known, guards), phi.dt or phi.step, phi.start_run(omega, x0)
    if step is None or not plain.stops_freely:
        raise ValueError(
            f"omega is shifted by no whole number of the flow's steps of {step}. Shift it by a "
            "multiple, or use model.discretize(dt)."
        )
    logged = phi.with_event_log(chosen, places=states)
    run = logged.cocycle.resume_run(omega, plain.state)
    steps, parts, count = math.ceil(time / step - _ON_GRID), [], 0
    with progress.Task("Events", len(run.states) * time, manual=True) as task:
        for numbers, path, log in _firing_steps(run, logged.parts, step, steps, task):
            row, guard = np.nonzero(log[FIRING_SHARES] >= 0)
            shares = log[FIRING_SHARES][row, guard]
            places = logged.places({name: part[row] for name, part in log.items()}, guard)
            parts.append(((numbers[row] + shares) * step, path[row], chosen[guard], places))
            count += len(row)
            checks.fits_in_memory(
                f"A list of over {count:,} events",
                5 * count * (3 + places.shape[1]),
                "Pass states=False, or list fewer guards or a shorter time.",
            )
    times, paths, fired, places = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((times, paths))
    order = order[times[order] <= time + _ON_GRID * step]
    return Events(
        times[order],
        paths[order],
        fired[order] - known.guards.start,
        phi.space,
        event,
        phi.space.wrap(places[order]) if states else None,
        provenance=provenance(phi, time=time, paths=len(run.states), **describe_noise(omega)),
    )


def _firing_steps(
    run: Run, names: Sequence[str], step: float, steps: int, task: progress.Task
) -> Iterator[tuple[Array, Indices, NamedParts]]:
    """Take so many `steps`, and yield those with a firing: their numbers, paths and logs.

    A log holds only the latest, so the looks at it come closer if a path fires twice between two.
    """
    size = run.states.size + sum(part.size for part in run.state.parts.values())
    looks, spacing, done = _NUMBERS_AT_ONCE // size + 1, _FIRST_SPACING, 0
    while done < steps:
        before, end = run.state, min(done + looks * spacing, steps)
        stops = np.append(np.arange(done + spacing, end, spacing), end)
        with progress.muted():
            log = run.record_parts(step * stops.astype(np.float64), names)[1]
        fired = np.diff(log[FIRING_STEPS], axis=0, prepend=before.parts[FIRING_STEPS][None])[..., 0]
        if fired.max() > 1:
            run.state, spacing = before, spacing // 2
            continue
        look, path = np.nonzero(fired)
        log = {name: part[look, path] for name, part in log.items()}
        yield stops[look] - 1 - log[QUIET_STEPS][:, 0], path, log
        task.add(len(run.states) * (end - done) * step)
        done = end
