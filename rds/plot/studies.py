"""The numbers that the pictures of a sweep show, from its dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.plot import clouds
from rds.theory.space import Space, axes, outer_walls, subspace

if TYPE_CHECKING:
    import xarray

#: The bins of a bifurcation diagram, by default.
_DIAGRAM_BINS = 250


def with_errors(
    study: "xarray.Dataset", name: str, dims: int | None = None
) -> tuple["xarray.DataArray", "xarray.DataArray"]:
    """Return a variable and its error: of the top exponent, and averaged over spare seeds.

    Its dimensions are sorted. It is refused unless it has so many `dims`, if those are given.
    """
    if not hasattr(study, "data_vars"):
        raise TypeError(f"Expected the dataset that rds.sweep returned, not {study!r:.80}.")
    if name not in study.data_vars:
        raise checks.unknown("variable", name, map(str, study.data_vars))
    prefix = "" if name == "value" else f"{name}_"
    has_error = f"{prefix}stderr" in study
    value = study[name]
    stderr = study[f"{prefix}stderr"] if has_error else 0 * value
    # Cells of format 1 have no whole error, and a key of the user's may have its name.
    named = [key for key in (f"{prefix}error_", f"{prefix}error") if has_error and key in study]
    error = study[named[0]].fillna(stderr) if named else stderr
    top = {dim: 0 for dim in value.dims if str(dim).endswith("exponent")}
    value, stderr, error = (each.isel(top).squeeze() for each in (value, stderr, error))
    if value.ndim > (dims or 1) and "seed" in value.dims:
        variance = (stderr**2).mean("seed") if has_error else value.var("seed", ddof=1)
        # More seeds lower the sampling error, but not the bias that they share.
        shared = (error**2 - stderr**2).mean("seed").clip(min=0)
        error = (variance / value.count("seed") + shared) ** 0.5
        value = value.mean("seed")
    if dims and value.ndim != dims:
        raise ValueError(
            f"This picture needs {dims} varied parameter(s), but {name} has the dimensions "
            f"{value.dims}. Select with .sel(...) first."
        )
    value.attrs = study[name].attrs
    return value.sortby(list(value.dims)), error.sortby(list(error.dims))


def _by_column(variable: "xarray.DataArray", own: Sequence[str]) -> "xarray.DataArray":
    """Arrange a `variable` by its one parameter, its seeds, and the result's `own` dimensions."""
    varied = [dim for dim in variable.dims if dim not in own and variable.sizes[dim] > 1]
    dims = [dim for dim in varied if dim != "seed"] or varied
    if len(dims) != 1:
        raise ValueError(
            f"This picture needs 1 varied parameter, but {variable.name} has the dimensions "
            f"{variable.dims}. Select with .sel(...) first."
        )
    return variable.sortby(dims[0]).transpose(dims[0], ..., *own)


def cloud_columns(
    study: "xarray.Dataset", name: str, space: Space, coordinate: str, bins: int | None
) -> tuple["xarray.DataArray", Array, Array, float]:
    """Return the parameter, the edges of bins, each cloud's shares in those, and one point's.

    The clouds of several seeds are pooled.
    """
    if name not in study.data_vars:
        raise checks.unknown("variable", name, map(str, study.data_vars))
    chosen, prefix = axes(space, coordinate), name.removesuffix("points")
    own = [f"{prefix}point", f"{prefix}coordinate"]
    sets = _by_column(study[name].isel({own[1]: chosen}), own)
    finite = sets.values[np.isfinite(sets.values)]
    wall = outer_walls(subspace(space, chosen))
    edges = clouds.bin_edges(finite, clouds.limits(finite, 0, wall), bins, _DIAGRAM_BINS)
    shares = np.array([np.histogram(cloud, edges)[0] / cloud.size for cloud in sets.values])
    return sets[sets.dims[0]], edges, shares, 1 / sets[0].size


def density_columns(
    study: "xarray.Dataset", name: str, space: Space, coordinate: str, bins: int | None
) -> tuple["xarray.DataArray", Array, Array]:
    """Return the parameter, the edges of bins, and each cell's density of a `coordinate` in those.

    A density may have a grid of its own, and be padded with NaN. Those of several seeds are
    averaged, and a column in which all failed is 0.
    """
    prefix, axis = "" if name == "value" else f"{name}_", axes(space, coordinate)[0]
    lows, highs = (
        _by_column(study[prefix + end], [f"{prefix}coordinate"]) for end in ("low", "high")
    )
    densities = study[name].sortby(lows.dims[0]).transpose(*lows.dims[:-1], ...).values
    cells = []
    for cell in map(tuple, np.argwhere(np.isfinite(lows.values[..., axis]))):
        density, low, high = densities[cell], lows.values[cell], highs.values[cell]
        density = density[tuple(slice(own.max() + 1) for own in np.nonzero(~np.isnan(density)))]
        masses = np.moveaxis(density, axis, 0) * np.prod((high - low) / density.shape)
        below = np.append(0, np.cumsum(masses.reshape(len(masses), -1).sum(axis=1)))
        cells.append((cell[0], np.linspace(low[axis], high[axis], len(below)), below))
    edges, *others = grids = [grid for _, grid, _ in cells]
    if bins is not None or not all(np.array_equal(edges, other) for other in others):
        count = _DIAGRAM_BINS if bins is None else checks.whole("bins", bins)
        edges = np.linspace(min(own[0] for own in grids), max(own[-1] for own in grids), count + 1)
    shown, seeds = np.zeros((len(lows), len(edges) - 1)), np.bincount([cell[0] for cell in cells])
    for column, grid, below in cells:
        shown[column] += np.diff(np.interp(edges, grid, below)) / np.diff(edges) / seeds[column]
    return lows[lows.dims[0]], edges, shown
