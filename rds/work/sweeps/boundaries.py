"""Where the result of a sweep changes sign."""

from typing import TYPE_CHECKING

import numpy as np

from rds._support import checks
from rds._support.crossings import Crossing, crossings
from rds.plot.studies import with_errors
from rds.results.tables import unused

if TYPE_CHECKING:
    import xarray


def stability_boundary(
    study: "xarray.Dataset", name: str = "value", *, along: str | None = None
) -> "xarray.Dataset":
    """Find the values of a parameter at which the result of a sweep changes sign, with errors.

    For an exponent, this is the boundary of stability that `rds.plot.stability_map` draws. Of a
    Lyapunov spectrum, the top exponent is taken. If the sweep also varies ``seed``, the result is
    the mean over the seeds.

    Parameters
    ----------
    study : xarray.Dataset
        What `rds.sweep` returned, with one varied parameter or more.
    name : str, optional
        The variable whose sign matters. If the analysis returned a dict, give one of its keys.
    along : str, optional
        The parameter whose critical values are wanted, for each value of the others. By default,
        the first.

    Returns
    -------
    xarray.Dataset
        It has the dimensions of the other parameters, and ``crossing``, which counts from the
        lowest. ``value`` is the parameter at each crossing, and ``error`` its whole error, from
        those of the cells and from the interpolation between them. ``interpolation_error`` is the
        second part. ``direction`` is 1 where the result turns positive as the parameter grows, and
        −1 where it turns negative. Where there are fewer crossings, or none, all are NaN.

    Raises
    ------
    ValueError
        If there is no such variable or parameter, or the parameter's values are not numbers.

    See Also
    --------
    rds.sweep : Computes the study.
    rds.threshold : One crossing, by further runs of the analysis.
    rds.plot.stability_map : Draws the boundary of two parameters.

    Notes
    -----
    The cells are joined by straight lines, on a logarithmic scale if the grid is geometric. Two
    errors reach as far as that line is within two of the cells' errors of zero. Within such a
    stretch there is one crossing at most, and none if the sign is clearly the same on both sides.
    If no cell has a clear sign, the error is infinite.

    The error of the interpolation comes from how the lines of the neighbouring cells bend. Across
    a cell that failed, the crossing may be anywhere. What lies between two cells of the same sign
    is not seen.

    Examples
    --------
    The mean square of geometric Brownian motion grows at the rate 2a + 2σ², which is 0 at a = −σ².

    >>> import numpy as np
    >>> import rds
    >>> def rate(model):
    ...     return 2 * model.a + 2 * model.sigma**2
    >>> grid = {"a": np.linspace(-1.5, 0, 6), "sigma": [0.5, 1]}
    >>> with rds.use_threads(1):
    ...     study = rds.sweep(rate, rds.models.GeometricBrownianMotion(), grid)
    >>> rds.stability_boundary(study)["value"].values.round(3).tolist()
    [[-0.25], [-1.0]]
    """
    import xarray

    value, error = with_errors(study, name)
    varied = [str(dim) for dim in value.dims]
    if not varied:
        raise ValueError(f"{name} depends on no parameter. Sweep over two values or more.")
    if (along := varied[0] if along is None else along) not in varied:
        raise checks.unknown("varied parameter", along, varied)
    if (grid := value[along].values).dtype.kind not in "fiu":
        raise ValueError(f"The values of {along} are not numbers. Pass another as `along`.")
    others = [dim for dim in varied if dim != along]
    values, errors = (each.transpose(*others, along).values for each in (value, error))
    found = {
        row: crossings(grid, values[row], errors[row]) for row in np.ndindex(values.shape[:-1])
    }
    most = max(1, *map(len, found.values()))
    table = np.full((*values.shape[:-1], most, len(Crossing._fields)), np.nan)
    for row, each in found.items():
        table[row][: len(each)] = np.reshape(each, (-1, len(Crossing._fields)))
    dims = [*others, unused("crossing", others)]
    variables = {
        unused(field, others): (dims, column, {"long_name": along} if field == "value" else {})
        for field, column in zip(Crossing._fields, np.moveaxis(table, -1, 0), strict=True)
    }
    return xarray.Dataset(variables, {dim: value[dim].values for dim in others}, study.attrs)
