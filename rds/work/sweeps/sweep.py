"""The sweep itself."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from rds._support import checks, progress
from rds._support.files import PathLike
from rds._support.introspection import signature
from rds._support.parameters import Record, parameters
from rds.errors import warn
from rds.work.copies import additions, with_values
from rds.work.families.family import Family
from rds.work.fingerprint.describe import fingerprint
from rds.work.sweeps.cells import Block, Job
from rds.work.sweeps.dataset import Assembly
from rds.work.sweeps.grid import Grid, grid_of

if TYPE_CHECKING:
    import xarray

    from rds.work.dispatch import Executor


def sweep(
    analysis: Callable[..., object],
    model: object,
    grid: Mapping[str, Iterable[object]],
    executor: "Executor | None" = None,
    store: PathLike | None = None,
    *,
    trust_store: bool = False,
    vectorized: bool = False,
) -> "xarray.Dataset":
    """Run an analysis for every combination of some parameter values, in parallel.

    Each combination is a *cell* of the grid. For each, the model is copied with those values, and
    ``analysis(model)`` is called. The results are gathered in one labelled dataset. A cell that
    raises an error or diverges is NaN there, and the others go on.

    Parameters
    ----------
    analysis : callable
        A function of the model. It returns a number, an array, a result of this library, or a dict
        of those.
    model : object
        An instance of the model. It supplies the parameters that are not varied, and is not
        changed.
    grid : dict
        The name of each varied parameter, with its values: distinct numbers or strings. A name that
        is not the model's is passed to `analysis` as a keyword, as in ``lambda model, seed: ...``.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        The workers that run the cells. By default a process for each local core, which
        `use_threads` limits.
    store : str or path, optional
        A folder in which each cell is kept as soon as it is finished. The same call, or one with a
        larger grid, then computes only what is missing. A store that was filled by other code, or
        with other fixed parameters, is refused. By default nothing is written.
    trust_store : bool, optional
        Whether to keep the store's cells in spite of such a difference, which you know not to
        affect them.
    vectorized : bool, optional
        Whether `analysis` is handed a `Family` of many cells at once, in the place of the model.
        The dataset is the same, to rounding, but many short runs of `lyapunov_spectrum` or
        `stationary_mean` take far less time. The analysis must return a result for each member, or
        an array with a first axis for them, or a dict of those. A few cells are also run alone,
        and if one of them disagrees, all are.

    Returns
    -------
    xarray.Dataset
        It has a dimension for each name in `grid`. A number or an array becomes the variable
        ``value``. A result's fields become ``value``, ``stderr``, ``error`` and so on, and a dict's
        entries ``key``, ``key_stderr`` and so on. ``status`` is "ok", "diverged" or "failed" for
        each cell, with the ``reason`` beside it, and ``warning`` holds the cell's warnings.

    Raises
    ------
    TypeError
        If `model` is a class, or `analysis` cannot be called with the model and the grid.
    ValueError
        If a name in `grid` belongs to neither the model nor the analysis, or the store is refused.

    Warns
    -----
    UserWarning
        If some cells have no result, or the analysis cannot be `vectorized`.
    AccuracyWarning
        If some cells warned that they may be inaccurate.

    See Also
    --------
    rds.threshold : Find where a result changes sign, without a grid.
    rds.plot.curve : Draw a sweep over one parameter.
    rds.plot.stability_map : Draw a sweep over two.
    rds.load : Read a store, even while the sweep runs.

    Notes
    -----
    Cells that use the same seed share their noise, so curves come out smooth, and their errors are
    correlated. The numbers do not depend on where the cells run.

    Examples
    --------
    The Ornstein–Uhlenbeck process has the exponent −a, whatever σ. This sweep is too small to be
    worth starting processes, so it is held to one core.

    >>> import rds
    >>> def exponent(model):
    ...     return rds.lyapunov_spectrum(model.discretize(0.01), 0, time=10).value[0]
    >>> grid = {"a": [1, 2, 3], "sigma": [0.5, 1]}
    >>> with rds.use_threads(1):
    ...     study = rds.sweep(exponent, rds.models.OrnsteinUhlenbeck(), grid)
    >>> study["value"].dims
    ('a', 'sigma')
    >>> study["value"].sel(sigma=1).values.round(1)
    array([-1., -2., -3.])
    """
    from rds.work import dispatch
    from rds.work.store import Store
    from rds.work.sweeps import storing
    from rds.work.sweeps.running import cell_by_cell
    from rds.work.sweeps.vectorized import by_families

    if vectorized not in (True, False):
        raise TypeError(f"vectorized must be True or False, not {vectorized!r:.80}.")
    job = make_job(analysis, model, grid)
    cells = grid_of(grid, vectorized=vectorized)
    fixed = {name: value for name, value in _parameters(job).items() if name not in cells.values}
    header = {"model": type(model).__name__, "fixed": fixed, "grid": cells.values}
    done = Assembly(header)
    job = attrs.evolve(job, is_stored=store is not None)
    described = storing.settings(job) if job.is_stored else fingerprint(job.code)
    job = attrs.evolve(job, expected=described.portable)
    with contextlib.ExitStack() as stack:
        pool, disk = stack.enter_context(dispatch.opened(executor)), None
        if store is not None:
            disk = stack.enter_context(contextlib.closing(Store(Path(store).expanduser())))
            fixed = storing.as_in_store(fixed, job, disk.header(), described.texts)
            claim: Record = {**header, "fixed": fixed, "settings": described.texts}
            if isinstance(store, storing.Temporary):
                claim["temporary"] = True
            disk.claim(claim, trust=trust_store)
            done.add(storing.stored_blocks(disk, fixed, cells))
        missing = storing.missing_from(done.blocks, cells)
        task = stack.enter_context(progress.Task("Sweep", len(missing), manual=True))
        finishing = (by_families if vectorized else cell_by_cell)(job, cells, missing, pool)
        for blocks in stack.enter_context(contextlib.closing(finishing)):
            if disk is not None:
                storing.keep(blocks, disk, fixed, cells)
            done.check_size(max(blocks, key=lambda block: len(block.numbers)))
            done.add(blocks)
            task.add(sum(len(numbers) for numbers, _ in blocks))
    _report(cells, done.blocks)
    return done.dataset()


def make_job(analysis: Callable[..., object], model: object, names: Mapping[str, object]) -> Job:
    """Return the job in which each of `names` goes to the model or else to the analysis."""
    if not callable(analysis) or isinstance(model, type):
        raise TypeError(
            "Pass a function of the model and then an instance of the model, as in "
            "rds.sweep(lambda model: ..., Autoparametric(), {'sigma': [1, 2]})."
        )
    if not isinstance(names, Mapping) or not names:
        raise TypeError(
            f"The grid must map names to values, as in {{'sigma': [1, 2]}}, not {names!r:.80}."
        )
    if isinstance(model, Family):
        raise TypeError("Pass the model itself, with the values of the family in the grid.")
    added = additions(model)
    own = parameters(model)
    extra = frozenset(name for name in names if name not in own)
    try:
        accepted = signature(analysis)
    except ValueError:
        return Job(analysis, model, extra, added)
    for name in extra:
        try:
            accepted.bind_partial(model, **{name: None})
        except TypeError:
            hint = f" If it is the analysis's, write lambda model, {name}: ..."
            raise ValueError(f"{checks.unknown('parameter', name, own)}{hint}") from None
    try:
        accepted.bind(model, **dict.fromkeys(extra))
    except TypeError as error:
        raise TypeError(
            f"The analysis cannot be called with the model and the grid: {error}."
        ) from None
    return Job(analysis, model, extra, added)


def _parameters(job: Job) -> Record:
    """Return the parameters of the model as its cells have it, which is without its caches."""
    return parameters(with_values(job.model, {}, job.added))


def _report(grid: Grid, blocks: list[Block]) -> None:
    """Warn of the cells that failed, and of those that warned."""
    if summary := _summary(grid, blocks, "have no result", "reason"):
        warnings.warn(summary, stacklevel=3)
    if summary := _summary(grid, blocks, "may be inaccurate", "warning"):
        warn(summary)


def _summary(grid: Grid, blocks: list[Block], what: str, variable: str) -> str:
    if not (noted := [block for block in blocks if getattr(block.outcome, variable)]):
        return ""
    numbers, outcome = min(noted, key=lambda block: block.numbers[0])
    count = sum(len(block.numbers) for block in noted)
    return (
        f"{count:,} of {len(grid):,} cells {what}. See the variable `{variable}`. The first, at "
        f"{grid.cell(numbers[0])}: {getattr(outcome, variable)}"
    )
