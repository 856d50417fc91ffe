"""Give a finished picture the label, the line properties and the colour scale of a user's."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: The options that set a scale of colours.
COLOUR_SCALE = ("cmap", "norm", "vmin", "vmax")


def restyle(ax: "Axes", drawn: Sequence["Artist"], style: Mapping[str, Any]) -> None:
    """Apply a `style` to what was `drawn` for a picture, whose main part comes first."""
    # With a third axis, an image holds the colours themselves.
    images = [each for each in drawn if np.ndim(_values(each)) in (1, 2)]
    scale = {name: style[name] for name in COLOUR_SCALE if name in style}
    others = {name: entry for name, entry in style.items() if name not in scale}
    if scale and not images:
        raise TypeError(f"This picture has no scale of colours. Leave out {', '.join(scale)}.")
    try:
        if images:
            _recolour(images, **scale)
            images[0].set(**others)
            if "label" in others and (bar := getattr(images[0], "colorbar", None)):
                bar.set_label(others["label"])
        elif drawn and others:
            _restyle_curve(ax, drawn, others)
    except AttributeError as error:
        raise TypeError(f"This picture has no such option: {error}") from None


def _values(artist: "Artist") -> Any:
    """Return the numbers that an `artist` shows by colours, or None."""
    return artist.get_array() if hasattr(artist, "get_array") else None


def _recolour(
    images: Sequence[Any],
    cmap: object = None,
    norm: object = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> None:
    from matplotlib.colors import CenteredNorm, LogNorm, Normalize, TwoSlopeNorm

    first = images[0]
    if norm is None and isinstance(first.norm, CenteredNorm) and None not in (vmin, vmax):
        # That scale would mirror one end. Zero keeps the middle colour if it lies between them.
        norm = TwoSlopeNorm(0, vmin, vmax) if (vmin or 0) < 0 < (vmax or 0) else Normalize()
    if norm is not None:
        before, is_open = first.norm, not (isinstance(norm, Normalize) and norm.scaled())
        first.set_norm(norm)
        is_logarithmic = norm == "log" or isinstance(norm, LogNorm)
        if isinstance(before, CenteredNorm) and is_open and not is_logarithmic:
            # Zero keeps the middle colour.
            first.set_clim(before.vmin, before.vmax)
        first.autoscale_None()
    first.set_clim(vmin, vmax)
    for image in images:
        image.set_norm(first.norm)
        if cmap is not None:
            image.set_cmap(cmap)


def _restyle_curve(ax: "Axes", drawn: Sequence[Any], style: Mapping[str, Any]) -> None:
    """Style the first curve, or all the bars. Their bands and error bars follow the colour."""
    from matplotlib.collections import Collection, QuadMesh
    from matplotlib.patches import Rectangle

    main, *rest = drawn
    main.set(**style)
    colour = style.get("color", style.get("c"))
    for other in rest:
        if isinstance(main, Rectangle) and isinstance(other, Rectangle):
            other.set(**{name: entry for name, entry in style.items() if name != "label"})
        elif colour is not None and isinstance(other, Collection):
            other.set_color(colour)
        elif colour is not None and getattr(other, "get_marker", str)() == "_":
            other.set_markeredgecolor(colour)
    if "label" in style and (legend := ax.get_legend()):
        if isinstance(main, QuadMesh):
            # The legend explains the colours of the cells.
            legend.set_title(style["label"])
        else:
            ax.legend(frameon=False)


def labelled(style: Mapping[str, Any], own: str, curves: int) -> dict[str, Any]:
    """Return the style of one of so many `curves`, whose `own` label follows a user's."""
    if (label := style.get("label")) is None:
        return {**style, "label": own}
    return {**style, "label": f"{label}: {own}" if curves > 1 else label}


def with_defaults(style: Mapping[str, Any], **defaults: Any) -> dict[str, Any]:
    """Return the `style` of a line over its `defaults`, even if it has short names like ``ms``."""
    from matplotlib import cbook
    from matplotlib.lines import Line2D

    return defaults | cbook.normalize_kwargs(dict(style), Line2D)
