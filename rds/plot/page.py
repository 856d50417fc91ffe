"""A whole figure of anything that can be saved, titled with what made it. It needs no display."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from rds.plot import studies
from rds.plot.labels import symbol
from rds.results.base import Result
from rds.results.sets import Cloud


def page(result: Any) -> Figure:
    """Return the figure of a result, a sweep or an orbit."""
    if isinstance(result, Result):
        record, panels = result.provenance, _of_result(result)
    else:
        record = json.loads(result.attrs.get("provenance", "{}"))
        panels = _of_sweep(result) if hasattr(result, "data_vars") else [partial(_orbit, result)]
    figure = Figure(figsize=(1 + 5.8 * len(panels), 5.2), dpi=200, layout="constrained")
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        panel(ax=ax)
    figure.suptitle(_title(record), fontsize="medium", wrap=True)
    return figure


def _of_result(result: Result) -> list[Callable[..., Any]]:
    if not isinstance(result, Cloud) or result.space.dim <= 2:
        return [result.plot]
    pairs = (0, 1), (0, 2) if result.space.dim == 3 else (2, 3)
    return [partial(result.plot, coordinates=pair) for pair in pairs]


def _of_sweep(study: Any) -> list[Callable[..., Any]]:
    if "points" in study:
        names = [str(name) for name in study["coordinate"].values]
        return [
            partial(studies.bifurcation_diagram, study, name) for name in names[1::2][:2] or names
        ]
    name = str(next(iter(study.data_vars)))
    varied = [dim for dim in study["status"].dims if study.sizes[dim] > 1 and dim != "seed"]
    return [partial(studies.stability_map if len(varied) > 1 else studies.curve, study, name)]


def _orbit(orbit: Any, ax: Any) -> None:
    for index, name in enumerate(orbit["coordinate"].values[:10]):
        paths = orbit.sel(coordinate=name).values.reshape(len(orbit), -1)[:, :20]
        ax.plot(orbit["time"], paths, color=f"C{index}", linewidth=0.8)[0].set_label(symbol(name))
    ax.set_xlabel("time")
    ax.legend(frameon=False)


def _title(record: Mapping[str, Any]) -> str:
    numbers = {k: v for k, v in record.get("parameters", {}).items() if isinstance(v, int | float)}
    settings = {k: record[k] for k in ("step", "time", "seed") if record.get(k) is not None}
    texts = [
        ", ".join(f"{symbol(name)} = {value:.6g}" for name, value in group.items())
        for group in (numbers, settings)
    ]
    return f"{record.get('model', '')}   {texts[0]}\n{texts[1]}"
