"""The error of a share of the time that is spent in a set which few paths visit, or none.

The spread between paths then says too little, and with no visit it is 0. As for a count of trials,
the error is at least what two visits would add.
"""

import math

import attrs
import numpy as np

from rds._support import progress
from rds._support.checks import Array
from rds.analysis.conditioning import Conditioned
from rds.analysis.observables import Bins, Observable, observe_run
from rds.estimation.loop import Average
from rds.results.whole_error import UNSEEN
from rds.theory.space import Space
from rds.theory.time import nearest_time

#: So many visits show how long one lasts, and beyond so many the spread between paths will do.
_FEWEST_VISITS, _MANY_VISITS = 4, 100
#: The paths' memory is sought from this share of the time on, or from one step.
_SHORTEST_MEMORY = 2.0**-16


def with_unseen_visits(found: Average, observable: Observable) -> Average:
    """Return the mean of `observable` with the error of a share, if it takes only 0 and 1."""
    run, share, stderr = found.accumulator.run, found.value[0], found.stderr[0]
    rarer = min(share, 1 - share)
    visits = (rarer / stderr) ** 2 if stderr > 0 else 0
    values = observe_run(observable, run)[0]
    if visits > _MANY_VISITS or not np.isin(values, (0, 1)).all():
        return found
    if _absorbs(run.cocycle.space) and not isinstance(found.accumulator, Conditioned):
        visit = 1 / found.record["paths"]
    else:
        visit = rarer / visits if visits >= _FEWEST_VISITS else _longest_visit(found)
    sampling_error = np.array(found.sampling_error)
    sampling_error[0] = np.hypot(sampling_error[0], UNSEEN * visit)
    return attrs.evolve(found, sampling_error=sampling_error)


def unseen_in_cells(found: Average, grid: Bins, shares: Array, looks: float) -> Array:
    """Return the least error of the `shares` of the cells, which come from so many `looks`."""
    stderr = found.stderr[: len(shares)]
    visited = (shares > 0) & (shares < 1) & (stderr > 0)
    visit = np.median(stderr[visited] ** 2 / shares[visited]) if visited.any() else None
    visits = np.full(len(shares), max(visit or _longest_visit(found), 1 / looks))
    if not isinstance(found.accumulator, Conditioned):
        # A visit to an absorbing wall lasts for ever.
        visits[math.prod(grid.shape) : -1] = 1 / found.record["paths"]
    return np.asarray(UNSEEN * visits)


def _absorbs(space: Space) -> bool:
    walls = space.walls
    return walls is not None and bool((walls.absorbs_low | walls.absorbs_high).any())


def _longest_visit(found: Average) -> float:
    """Return the share of all the time that a visit makes if it lasts until the state is forgotten.

    By then each coordinate has moved by its standard deviation over the paths.
    """
    accumulator, time = found.accumulator, found.record["time"]
    if isinstance(accumulator, Conditioned):
        # The paths are looked at once in each generation.
        return 1 / (accumulator.run.pace.generations * len(accumulator.run.states))
    run = accumulator.run.fork()
    phi, start, x = run.cocycle, run.time, run.states
    spread = np.var(phi.space.difference(x, x[0]), axis=0)
    lag = nearest_time(_SHORTEST_MEMORY * time, phi.dt)
    remembers = np.ones(phi.space.dim, dtype=bool)
    with progress.muted():
        while lag < time:
            run.advance(start + lag)
            remembers &= np.mean(phi.space.difference(run.states, x) ** 2, axis=0) < spread
            if not remembers.any():
                break
            lag *= 2
    return float(min(lag / time, 1) / len(x))
