"""Which picture each kind of result gets."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rds.plot import curves, density, film
from rds.plot.labels import axes_or_new, symbol
from rds.results import curves as studies
from rds.results import estimates, grids, sets
from rds.results.base import Result

_PAINTERS: dict[type, Callable[..., Any]] = {
    estimates.Distribution: curves.draw_distribution,
    estimates.Estimate: curves.draw_estimate,
    estimates.OseledetsVectors: curves.draw_vectors,
    estimates.Scaling: curves.draw_scaling,
    estimates.Spectrum: curves.draw_spectrum,
    grids.Field: density.draw_field,
    grids.Histogram: density.draw_histogram,
    sets.BoxCover: density.draw_cover,
    sets.Cloud: density.draw_cloud,
    sets.Film: film.draw_frame,
    studies.Absorption: curves.draw_absorption,
    studies.Convergence: curves.draw_convergence,
    studies.Curve: curves.draw_curve,
    studies.Distances: curves.draw_distances,
    studies.Moments: curves.draw_moments,
    studies.Synchronisation: curves.draw_synchronisation,
}


def draw(result: Result, ax: Axes | None, **options: Any) -> Axes:
    """Draw `result` on `ax`, or on a new figure of pyplot's."""
    chosen = options.get("coordinates")
    ax = axes_or_new(ax, solid=isinstance(chosen, list | tuple) and len(chosen) == 3)
    painter = next(_PAINTERS[kind] for kind in type(result).__mro__ if kind in _PAINTERS)
    painter(result, ax, **options)
    return ax


def page(result: Result) -> Figure:
    """Return a whole figure of `result`, titled with what made it. It needs no display."""
    panels: list[dict[str, Any]] = [{}]
    if isinstance(result, sets.Cloud) and result.space.dim > 2:
        second = (0, 2) if result.space.dim == 3 else (2, 3)
        panels = [{"coordinates": (0, 1)}, {"coordinates": second}]
    figure = Figure(figsize=(1 + 5.8 * len(panels), 5.2), dpi=200, layout="constrained")
    for ax, options in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw(result, ax, **options)
    figure.suptitle(_title(result.provenance), fontsize="medium", wrap=True)
    return figure


def _title(record: Any) -> str:
    numbers = {k: v for k, v in record.get("parameters", {}).items() if isinstance(v, int | float)}
    settings = {k: record[k] for k in ("step", "time", "seed") if record.get(k) is not None}
    texts = [
        ", ".join(f"{symbol(name)} = {value:.6g}" for name, value in group.items())
        for group in (numbers, settings)
    ]
    return f"{record.get('model', '')}   {texts[0]}\n{texts[1]}"
