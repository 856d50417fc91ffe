"""A list of the firings of an event."""

from typing import TYPE_CHECKING, Annotated, Any

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.plot.labels import Coordinates, drawable, label_axes, symbol
from rds.plot.styles import with_defaults
from rds.results.base import DatasetLayout, Result
from rds.theory.space import Space, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The height of a raster in points, which its rows share, and the limits of a tick's height.
_RASTER_HEIGHT, _TICK_HEIGHTS = 180, (1, 20)
#: Beyond so many rows the ticks get fainter, down to this opacity.
_OPAQUE_ROWS, _FAINTEST = 500, 0.1


@attrs.frozen(eq=False, repr=False)
class Events(Result):
    """The firings of an event, such as spikes or impacts, path by path and in the order of time.

    `rds.event_times` returns it, and ``len(events)`` is the number m of firings.

    ``plot()`` draws a raster of the times, with a row for each guard or path.
    ``plot(coordinates=...)`` draws the states instead: in two or three coordinates, as for a
    Poincaré section, or in one against the time. Other options are Matplotlib's, for the style.

    Attributes
    ----------
    times : ndarray
        When each firing happened, from the start of the orbits, of shape (m,).
    paths : ndarray of int
        The row of the start or of the sample to which it belongs, of shape (m,).
    guards : ndarray of int
        Which of an array of guards fired, counted row by row, of shape (m,). It is 0 for a single
        guard.
    states : ndarray or None
        The state just before the reset, of shape (m, d), or None if the states were not kept.
    space : Space
        The state space.
    name : str
        The name of the event.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.event_times : Returns this.
    rds.event : Declares an event.
    rds.event_rate : The rate of firings in the long run.

    Examples
    --------
    Without noise this cell fires with the period ln 6 = 1.792:

    >>> import rds
    >>> phi = rds.models.IntegrateAndFire(drive=1.2, sigma=0).discretize(0.001)
    >>> spikes = rds.event_times(phi, phi.base.sample(), [0], "spike", time=6)
    >>> len(spikes), spikes.intervals().round(3).tolist()
    (3, [1.792, 1.792])
    """

    times: Annotated[Array, "event"]
    paths: Annotated[Indices, "event"]
    guards: Annotated[Indices, "event"]
    space: Space
    name: str
    states: Annotated[Array | None, "event", "coordinate"] = None

    def __len__(self) -> int:
        return len(self.times)

    def intervals(self) -> Array:
        """Return the times between one firing and the next of the same guard on the same path.

        Returns
        -------
        ndarray
            All those intervals in one flat array, ordered by path, then by guard, then by time.
        """
        order = np.lexsort((self.times, self.guards, self.paths))
        is_same = (np.diff(self.paths[order]) == 0) & (np.diff(self.guards[order]) == 0)
        return np.asarray(np.diff(self.times[order])[is_same])

    def _text(self) -> str:
        return f"<{len(self):,} firings of {self.name!r}>"

    def layout(self) -> DatasetLayout:
        fields = {"time": self.times, "paths": self.paths, "guards": self.guards}
        found = DatasetLayout({name: (("event",), values) for name, values in fields.items()}, {})
        if self.states is not None:
            found.variables["states"] = ("event", "coordinate"), self.states
            found.labels["coordinate"] = list(self.space.names)
        return found

    def _draw(
        self,
        ax: "Axes",
        coordinates: Coordinates | None = None,
        **style: Any,
    ) -> None:
        """Draw a raster, or the states in some `coordinates`."""
        ax.set_title(drawable(f"{len(self):,} firings of {self.name}"))
        if coordinates is None:
            self._raster(ax, style)
            return
        if self.states is None:
            raise ValueError("The states were not kept. Pass states=True to event_times.")
        chosen = axes(self.space, coordinates)
        if len(chosen) > 3:
            raise ValueError(f"A section shows at most three coordinates, not {len(chosen)}.")
        columns = [*self.states[:, chosen].T]
        style = with_defaults(style, marker=".", markersize=2, linestyle="none")
        if len(chosen) == 1:
            ax.plot(self.times, *columns, **style)
            ax.set(xlabel="time", ylabel=symbol(self.space.names[chosen[0]]))
        else:
            ax.plot(*columns, **style)
            label_axes(ax, self.space, chosen)

    def _raster(self, ax: "Axes", style: dict[str, Any]) -> None:
        from matplotlib.ticker import MaxNLocator

        guards, paths = self.guards.max(initial=0) + 1, self.provenance.get("paths", 1)
        size = np.clip(_RASTER_HEIGHT / (guards * paths), *_TICK_HEIGHTS)
        # Where several rows share the height of one tick, full ink would run together into a block.
        alpha = np.clip(_OPAQUE_ROWS / (guards * paths), _FAINTEST, 1)
        ticks = {"marker": "|", "markersize": size, "color": "0.15", "alpha": alpha}
        style = with_defaults(style, linestyle="none", **ticks)
        ax.plot(self.times, self.paths * guards + self.guards, **style)
        rows = "path" if guards == 1 else "guard" if paths == 1 else "guard, path after path"
        ax.set(xlabel="time", ylabel=rows, ylim=(-0.7, guards * paths - 0.3))
        ax.set_xlim(0, self.provenance.get("time"))
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
