"""Read a file or a store back."""

import contextlib
from pathlib import Path
from typing import Any

from rds import storage
from rds._support.files import PathLike
from rds.work.sweeps.cells import Block, CellOutcome
from rds.work.sweeps.dataset import Assembly
from rds.work.sweeps.grid import Grid


def load(path: PathLike) -> Any:
    """Read a file that `save` wrote, or a store.

    No code in the file is run. A file that one version of the library wrote opens in every later
    one.

    Parameters
    ----------
    path : str or path
        A netCDF file from `save`, or the folder that was the `store` of a sweep or of a single
        analysis. A CSV file cannot be loaded.

    Returns
    -------
    Result, list or dict of Result, xarray.Dataset or xarray.DataArray
        What was saved: a result of the same class, a sweep or an orbit. A sweep's store gives the
        dataset of its latest grid, with the status "missing" where a cell is unfinished. The store
        of a single analysis gives what its latest finished call returned.

    Raises
    ------
    FileNotFoundError
        If there is nothing at `path`.
    ValueError
        If the file is damaged, was not written by `save`, or has a newer format than this version
        reads. Also if a folder is not a store, or its single analysis has not finished.

    See Also
    --------
    rds.save : Write a file.
    rds.sweep : Fill a store.

    Examples
    --------
    >>> import pathlib
    >>> import tempfile
    >>> import rds
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rate.nc")
    ...     rds.save(rds.Estimate(0.25, 0.03, "rate"), path)
    ...     print(rds.load(path))
    rate = 0.25 ± 0.03
    """
    if not (folder := Path(path).expanduser()).is_dir():
        return storage.read(path)
    from rds.work import checkpoints, store
    from rds.work.sweeps.storing import missing_from, stored_blocks

    store.refuse_old_checkpoints(folder)
    if not (folder / store.FILE).is_file():
        raise ValueError(f"{folder} is a folder, but not the store of a sweep or of an analysis.")
    with contextlib.closing(store.Store(folder)) as disk:
        if not (header := disk.header()):
            raise ValueError(f"The store {folder} is empty.")
        if "analysis" in header:
            return checkpoints.kept_result(disk)
        blocks = stored_blocks(disk, header["fixed"], grid := Grid(header["grid"]))
    if len(missing := missing_from(blocks, grid)):
        blocks.append(Block(missing, CellOutcome("missing")))
    cells = Assembly(header)
    cells.add(blocks)
    return cells.dataset()
