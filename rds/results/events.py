"""A list of the firings of an event."""

from typing import Annotated

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.results.base import Layout, Result, layout
from rds.theory.space import Space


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


@layout.register
def _layout_of_events(events: Events) -> Layout:
    fields = {"time": events.times, "paths": events.paths, "guards": events.guards}
    found = Layout({name: (("event",), values) for name, values in fields.items()}, {})
    if events.states is not None:
        found.variables["states"] = ("event", "coordinate"), events.states
        found.labels["coordinate"] = list(events.space.names)
    return found
