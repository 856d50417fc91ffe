"""First passage: from one start, from a grid of them, and under one noise path."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.files import PathLike
from rds._support.parameters import Record
from rds._support.sizes import fewer
from rds.analysis.exits.estimates import Experiment, doubts_about, survival_step_error
from rds.analysis.exits.following import Exits, Watch
from rds.estimation.doubts import announce
from rds.results.passages import (
    DIVERGED,
    SURVIVAL_STEP_ERROR,
    UNFINISHED,
    Basins,
    Passage,
    PassageMap,
)
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.conditions import Condition, as_condition, check_resolved
from rds.theory.noise import Sample, Samples
from rds.theory.provenance import describe_noise, provenance
from rds.theory.run import pair
from rds.theory.sets import Box, corners
from rds.theory.space import Space, as_states, subspace
from rds.theory.time import DefaultTime, duration
from rds.work.workplace import working

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

_Function: TypeAlias = Callable[..., object]
Until: TypeAlias = _Function | Sequence[_Function] | Mapping[str, _Function]

#: The default number of paths from one start, the least for a large system, and that of a grid.
_PATHS, _FEWEST_PATHS, _PATHS_OF_A_CELL = 10_000, 100, 100
#: The floats that a path takes at the peak: for each coordinate, for each target, and besides.
_FLOATS_FOR_A_COORDINATE, _FLOATS_FOR_A_TARGET, _FLOATS_FOR_A_PATH = 10, 4, 20


@overload
def first_passage(
    phi: Cocycle,
    x0: ArrayLike | Box,
    until: Until,
    *,
    time: float = ...,
    paths: int | None = None,
    seed: int = 0,
    omega: Sample | None = None,
    resolution: None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
) -> Passage: ...


@overload
def first_passage(
    phi: Cocycle,
    x0: Box,
    until: Until,
    *,
    time: float = ...,
    paths: int | None = None,
    seed: int = 0,
    omega: Sample | None = None,
    resolution: int,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
) -> PassageMap | Basins: ...


def first_passage(
    phi: Cocycle,
    x0: ArrayLike | Box,
    until: Until,
    *,
    time: float = DefaultTime(1000),
    paths: int | None = None,
    seed: int = 0,
    omega: Sample | None = None,
    resolution: int | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
) -> Passage | PassageMap | Basins:
    """Find when and where paths first reach a target, and which of several they reach first.

    A target is the set of states at which a condition holds. Each path is followed until its
    first-passage time, the first t ≥ 0 at which φ(t, ω, x0) is in a target. That gives the mean
    time to tip or to die out, the probability of each outcome and, from a grid of starts, maps of
    those.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    until : callable, list of callable or dict
        The target: a function of one state that returns True or False, such as
        ``lambda x: x[0] > 0``. It may take the time `t` too. Several targets are a list of such
        functions, or a dict from their names to them. Where two hold at once, the first counts.
    time : float, optional
        How long a path is followed at the most, in the model's unit of time. A path that has
        finished is dropped, so a generous time costs little.
    paths : int, optional
        The number of independent noise paths. By default it is 10,000, or fewer for a large system;
        one for each start if `x0` is several; and 100 for each cell of a grid.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    omega : sample or Samples, optional
        The noise itself, in place of `paths`: one noise path under which all the starts move, or a
        batch of them.
    resolution : int, optional
        Start from the centres of a grid with so many cells along each side. `x0` must then be a box
        with width in one or two coordinates, which the grid spans. Every cell gets the same noise
        paths. By default there is no grid.
    whole_error : bool, optional
        Whether to measure the error from the step, by running some paths again at other steps.
        Leaving that out saves a tenth of the time, as a rule.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. A call with a longer `time` extends the run. By default nothing is written.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the paths among. The result is the same to the last bit. By default the
        work is done by threads of this process.

    Returns
    -------
    Passage
        Without `resolution`. ``value`` is the mean time, and ``error`` its whole error.
        ``samples``, shape (paths,), and ``states``, shape (paths, d), hold each path's time and
        place. ``probabilities``, shape (targets,), says how often each target came first, and
        ``survival()`` gives the chance of having reached none against time.
    PassageMap
        With `resolution`. ``probabilities`` holds a grid for each target, and ``mean_time`` the
        grid of the mean times.
    Basins
        With `resolution` and a single `omega`. ``value`` is the grid of the index of the target
        that each cell reaches under that noise, and ``samples`` that of the times.

    Raises
    ------
    TypeError
        If there is a `resolution` and `x0` is not a box.
    ValueError
        If both `omega` and `paths` are given, or a box under a single `omega` has no `resolution`.
        Also if a target is smaller than the noise of one step in two directions, as a tiny disc is.

    Warns
    -----
    AccuracyWarning
        If some paths have reached no target within `time`, so that the mean is a lower bound. Also
        if paths diverge, or if a condition cannot be compiled.

    See Also
    --------
    rds.escape_rate : The long-run rate at which paths leave a region.
    rds.event_times : Every firing of an event, not only the first.

    Notes
    -----
    A path can cross a boundary and return between two steps. Looking only at the ends of the steps
    would bias the times by the square root of the step. So each comparison in a condition is
    crossed with the chance that a Brownian bridge between the step's ends has, and at that bridge's
    mean time. That is exact for a constant drift and diffusion and a flat boundary, and otherwise
    leaves a bias of the order of the step. A path that passes through a target has met it, however
    thin that is.

    References
    ----------
    Gobet, *Weak approximation of killed diffusion using Euler schemes* (2000).

    Examples
    --------
    In this double well, the exact mean time from the bottom at −1 to the barrier at 0 is 18.426.

    >>> import rds
    >>> phi = rds.models.AdditivePitchfork(sigma=0.5).discretize(0.01)
    >>> tipping = rds.first_passage(phi, -1, until=lambda x: x[0] > 0, paths=1000)
    >>> abs(tipping.value - 18.426) < 2 * tipping.error, tipping.unfinished
    (True, 0)

    From the barrier, both wells are equally likely to come first.

    >>> wells = {"left": lambda x: x[0] < -1, "right": lambda x: x[0] > 1}
    >>> rds.first_passage(phi, 0, wells, paths=1000).probabilities.round(1)
    array([0.5, 0.5])
    """
    phi = for_measuring(phi)
    (names, conditions), time = _targets(until), duration(time, phi.dt)
    grid = None if resolution is None else _Grid(x0, phi.space, resolution)
    noise, record = _noise(phi, x0, omega, paths, seed, is_grid=grid is not None)
    count = len(noise) if isinstance(noise, Samples) else 1
    groups = 1 if grid is None else math.prod(grid.shape)
    _check_memory(groups * count, phi.space.dim, len(names))
    if grid is None:
        given = x0.sample(phi.space, count, seed) if isinstance(x0, Box) else x0
        rows = as_states(phi.space, given, "x0")[0]
        starts = pair(phi.space, noise, rows[0] if len(rows) == 1 else rows, "x0")[0]
    else:
        starts = np.repeat(grid.centres(), count, axis=0)
        noise = noise[np.tile(np.arange(count), groups)] if isinstance(noise, Samples) else noise
    # The cocycle itself refuses starts that it cannot have, as beyond a wall.
    phi.start_run(noise[0] if isinstance(noise, Samples) else noise, starts)
    call = {"phi": phi, "x0": x0, "until": until, "resolution": resolution, "omega": omega}
    record = provenance(phi, time=time, **record)
    with working(store, executor, "first_passage", call | {"paths": count, "seed": seed}):
        experiment = Experiment(
            phi, Watch(phi, conditions), noise, starts, time, groups, len(names)
        )
        if grid is None:
            return _passage(experiment, names, record, whole_error)
        draw = _map if isinstance(noise, Samples) else _basins
        return draw(experiment, grid, names, record, whole_error)


def _targets(until: Until) -> tuple[tuple[str, ...], list[Condition]]:
    """Return the name and the condition of each target."""
    if isinstance(until, Mapping):
        names, functions = [*map(str, until)], [*until.values()]
    else:
        functions = [*until] if isinstance(until, list | tuple) else [cast("_Function", until)]
        names = [getattr(function, "__name__", "<lambda>") for function in functions]
        if "<lambda>" in names or len(set(names)) < len(names):
            names = [f"target {index}" for index in range(len(names))]
    if not functions:
        raise ValueError("until is empty. Give at least one target, as in `lambda x: x[0] > 0`.")
    return tuple(names), [as_condition(function, "until") for function in functions]


def _noise(
    phi: Cocycle,
    x0: ArrayLike | Box,
    omega: Sample | None,
    paths: int | None,
    seed: int,
    *,
    is_grid: bool,
) -> tuple[Sample, Record]:
    """Return one sample or the batch for one start, and what the result records of it."""
    if omega is not None and paths is not None:
        raise ValueError("omega is the noise of the paths already. Leave out `paths`.")
    if isinstance(omega, Samples):
        return omega, describe_noise(omega[0]) | {"paths": len(omega)}
    if omega is not None:
        if isinstance(x0, Box) and not is_grid:
            raise ValueError(
                "Under one ω, give a box a `resolution` such as 200 for its basins, or pass the "
                "starts themselves."
            )
        return omega, describe_noise(omega)
    if paths is None and is_grid:
        paths = _PATHS_OF_A_CELL
    elif paths is None:
        rows = 1 if isinstance(x0, Box) else len(as_states(phi.space, x0, "x0")[0])
        paths = rows if rows > 1 else fewer(_PATHS, phi.space.dim, _FEWEST_PATHS)
    batch = phi.base.samples(checks.whole("paths", paths), seed)
    return batch, {"paths": len(batch), "seed": checks.seed(seed)}


def _check_memory(paths: int, dim: int, targets: int) -> None:
    each = _FLOATS_FOR_A_COORDINATE * dim + _FLOATS_FOR_A_TARGET * targets + _FLOATS_FOR_A_PATH
    checks.fits_in_memory(f"{paths:,} paths", paths * each, "Use fewer, or a lower resolution.")


class _Grid:
    """Equal cells across the coordinates in which a box has width."""

    def __init__(self, box: ArrayLike | Box, space: Space, resolution: int) -> None:
        if not isinstance(box, Box):
            raise TypeError("With `resolution`, x0 must be the rds.Box that the grid spans.")
        self._corner, high = corners(box, space)
        self._free = np.flatnonzero(high > self._corner)
        if len(self._free) not in (1, 2):
            raise ValueError(
                f"The box has width in {len(self._free)} coordinates. Leave it in one or two, and "
                "set low = high in the others to choose a slice."
            )
        self.shape = (checks.whole("resolution", resolution),) * len(self._free)
        self.low, self.high = self._corner[self._free], high[self._free]
        self.space = subspace(space, self._free)

    def centres(self) -> Array:
        """Return the state at the centre of each cell."""
        shares = (np.indices(self.shape).reshape(len(self.shape), -1).T + 0.5) / self.shape
        states = np.tile(self._corner, (len(shares), 1))
        states[:, self._free] += shares * (self.high - self.low)
        return states


def _exits(experiment: Experiment, names: Sequence[str]) -> Exits:
    exits = experiment.watch.follow(experiment.omega, experiment.starts, experiment.time)
    check_resolved(experiment.watch.step, exits.tallies, [f"The target {name!r}" for name in names])
    return exits


def _passage(
    experiment: Experiment, names: tuple[str, ...], record: Record, whole_error: bool
) -> Passage:
    exits = _exits(experiment, names)
    found, companion = experiment.estimates(exits, whole_error=whole_error)
    if companion is not None:
        record = record | {
            SURVIVAL_STEP_ERROR: survival_step_error(exits, companion, experiment.time)
        }
    value, stderr, time_error, step_error, error = (part[0] for part in found)
    return Passage(
        value[0],
        stderr[0],
        "mean first-passage time",
        error=error[0],
        time_error=time_error[0],
        step_error=step_error[0],
        samples=exits.times,
        states=exits.states,
        reached=exits.reached,
        unfinished=int(np.count_nonzero(exits.reached == UNFINISHED)),
        diverged=int(np.count_nonzero(exits.reached == DIVERGED)),
        targets=names,
        probabilities=value[1:],
        probabilities_stderr=stderr[1:],
        probabilities_error=error[1:],
        space=experiment.phi.space,
        provenance=record | announce(doubts_about(exits, experiment, has_mean=True)),
    )


def _map(
    experiment: Experiment, grid: _Grid, names: tuple[str, ...], record: Record, whole_error: bool
) -> PassageMap:
    exits = _exits(experiment, names)
    found, _ = experiment.estimates(exits, whole_error=whole_error)
    value, stderr, _, _, error = (part.T.reshape(-1, *grid.shape) for part in found)
    reached = exits.reached.reshape(*grid.shape, -1)
    return PassageMap(
        value[1],
        grid.low,
        grid.high,
        grid.space,
        stderr=stderr[1],
        error=error[1],
        targets=names,
        probabilities=value[1:],
        probabilities_error=error[1:],
        mean_time=value[0],
        mean_time_error=error[0],
        unfinished=(reached == UNFINISHED).mean(axis=-1),
        diverged=(reached == DIVERGED).mean(axis=-1),
        provenance=record | announce(doubts_about(exits, experiment, has_mean=True)),
    )


def _basins(
    experiment: Experiment, grid: _Grid, names: tuple[str, ...], record: Record, whole_error: bool
) -> Basins:
    exits = _exits(experiment, names)
    step, changed = experiment.watch.step, math.nan
    if step is None:
        changed = 0.0
    elif whole_error and (other := experiment.at_other_step(2 * step, 1)) is not None:
        changed = float(np.mean(other.reached != exits.reached))
    return Basins(
        exits.reached.reshape(grid.shape).astype(np.float64),
        grid.low,
        grid.high,
        grid.space,
        targets=names,
        samples=exits.times.reshape(grid.shape),
        step_error=changed,
        provenance=record | announce(doubts_about(exits, experiment, has_mean=False)),
    )
