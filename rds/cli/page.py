"""A whole figure of anything that can be saved, titled with what made it. It needs no display."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import xarray
from matplotlib.figure import Figure

from rds.plot import orbits, studies
from rds.plot.components import MANY_COORDINATES
from rds.plot.labels import drawable, symbol
from rds.results.base import Result
from rds.results.sets import Cloud

#: Draws on the axes that it is given as `ax`.
Panel: TypeAlias = Callable[..., object]


def page(result: Result | xarray.Dataset | xarray.DataArray) -> Figure:
    """Return the figure of a result, a sweep or an orbit."""
    if isinstance(result, Result):
        record = result.provenance
        panels = _of_result(result)
    else:
        record = json.loads(result.attrs.get("provenance", "{}"))
        if isinstance(result, xarray.Dataset):
            panels = _of_sweep(result)
        else:
            panels = [partial(orbits.orbit, result)]
    figure = Figure(figsize=(1 + 5.8 * len(panels), 5.2), dpi=200, layout="constrained")
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        panel(ax=ax)
    figure.suptitle(_title(record), fontsize="medium", wrap=True)
    return figure


def _of_result(result: Result) -> list[Panel]:
    if not isinstance(result, Cloud) or not 2 < result.space.dim <= MANY_COORDINATES:
        return [result.plot]
    pairs = [(0, 1), (0, 2)] if result.space.dim == 3 else [(0, 1), (2, 3)]
    return [partial(result.plot, coordinates=pair) for pair in pairs]


def _of_sweep(study: xarray.Dataset) -> list[Panel]:
    if "points" in study:
        names = [str(name) for name in study["coordinate"].values]
        # The second and the fourth coordinate are the velocities of a mechanical system.
        shown = names[1:4:2] if len(names) > 1 else names
        return [partial(studies.bifurcation_diagram, study, name) for name in shown]
    name = str(next(iter(study.data_vars)))
    varied = [dim for dim in study["status"].dims if study.sizes[dim] > 1 and dim != "seed"]
    return [partial(studies.stability_map if len(varied) > 1 else studies.curve, study, name)]


def _title(record: Mapping[str, Any]) -> str:
    parameters = record.get("parameters", {})
    numbers = {name: value for name, value in parameters.items() if isinstance(value, int | float)}
    settings = {
        name: record[name] for name in ("step", "time", "seed") if record.get(name) is not None
    }
    return (
        f"{drawable(str(record.get('model', '')))}   {_equations(numbers)}\n{_equations(settings)}"
    )


def _equations(values: Mapping[str, float]) -> str:
    return ", ".join(f"{symbol(name)} = {value:.6g}" for name, value in values.items())
