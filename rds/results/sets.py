"""Sets of states, as attractors return them."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support.checks import Array
from rds._support.files import PathLike
from rds.plot import clouds
from rds.plot.components import usual_axes
from rds.plot.labels import Coordinates, label_axes
from rds.results.base import Result, footnotes
from rds.theory.sets import PointSet
from rds.theory.space import Space, as_states, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False)
class Cloud(Result, PointSet):
    """A finite set of states, such as the points that approximate an attractor.

    Calling a `PullbackAttractor` returns one, and you can make one from any points. ``len(cloud)``
    is their number, and NumPy reads a cloud as its `points`. Each parameter is also an attribute.

    Parameters
    ----------
    points
        The states, of shape (n, d).
    space
        The `Space` that they lie in, which gives their names and their distances.
    provenance
        A mapping that says how they were made: the model, its parameters, the step, the seed and
        the settings. It is empty by default.

    Raises
    ------
    TypeError
        If `space` is not a `Space`.
    ValueError
        If there is no point, or the points do not fit the space or are not finite.

    See Also
    --------
    rds.PullbackAttractor : Returns clouds.
    rds.diameter, rds.hausdorff_distance, rds.correlation_dimension : Measure them.

    Notes
    -----
    ``plot(ax=None, coordinates=None, bins=None, colorbar=True)`` shows the density of the points,
    on a logarithmic scale, in one or two `coordinates`, or in three on 3-D axes. There are 400
    `bins` on a side by default. Far outliers are left out of the view, and a note counts them.
    Beyond 16 coordinates it shows the principal components by default, in fewer bins if the points
    are few. The name of a block picks the components of that block.

    Examples
    --------
    >>> import rds
    >>> cloud = rds.Cloud([[0, 0], [3, 0], [0, 4]], rds.Space("x", "y"))
    >>> cloud
    <Cloud of 3 points in Space('x', 'y')>
    >>> float(rds.diameter(cloud))
    5.0
    """

    points: Annotated[Array, "point", "coordinate"]
    space: Space

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.space, Space):
            raise TypeError(f"A cloud needs an rds.Space, not {self.space!r:.80}.")
        points = as_states(self.space, self.points, "points")[0]
        if not len(points):
            raise ValueError("A cloud needs at least one point.")
        object.__setattr__(self, "points", points)
        super().__attrs_post_init__()

    def in_coordinates(self, points: Array, space: Space) -> "Cloud":
        record = {**self.provenance, "coordinates": list(space.names)}
        return Cloud(points, space, provenance=record)

    def _text(self) -> str:
        return f"<Cloud of {len(self):,} points in {self.space!r:.80}>{footnotes(self)}"

    def _draw(
        self,
        ax: "Axes",
        coordinates: Coordinates | None = None,
        bins: int | None = None,
        colorbar: bool = True,
    ) -> None:
        clouds.density(ax, self.points, self.space, coordinates, bins, colorbar=colorbar)


@attrs.frozen(eq=False, repr=False)
class BoxCover(Cloud):
    """Equal boxes that together cover a set, such as an attractor.

    Calling a `BoxAttractor` returns it. It is the `Cloud` of the boxes' centres, with their size,
    and ``len(cover)`` is their number. ``plot(coordinates=None)`` draws the boxes, projected on one
    or two coordinates.

    Attributes
    ----------
    points : ndarray
        The centres of the boxes, of shape (n, d).
    sides : ndarray
        Their size in each coordinate, which is the cover's resolution, of shape (d,).
    volume : float
        The length, area or volume that is covered.
    space : Space
        The state space.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.BoxAttractor : Returns this.
    rds.Cloud : Its base class.

    Examples
    --------
    The attractor of x′ = x − x³, without noise, is the interval from −1 to 1:

    >>> import rds
    >>> phi = rds.models.AdditivePitchfork(sigma=0).discretize(0.01)
    >>> cover = rds.BoxAttractor(phi, rds.Box(-2, 2), resolution=512, time=10)(phi.base.sample())
    >>> round(cover.volume, 1), cover.contains([[0.5], [1.5]]).tolist()
    (2.0, [True, False])
    """

    sides: Annotated[Array, "coordinate"]

    @property
    def volume(self) -> float:
        """The length, area or volume that is covered."""
        return len(self) * float(np.prod(self.sides))

    def contains(self, x: ArrayLike) -> bool | NDArray[np.bool_]:
        """Return whether each state lies in one of the boxes.

        Parameters
        ----------
        x
            One state, of shape (d,), or n states, of shape (n, d).

        Returns
        -------
        bool or ndarray of bool
            One answer, or an array of shape (n,).
        """
        states, single = as_states(self.space, x)
        # How many boxes go round each circle, and 0 for a line.
        periods = np.rint(self.space.periods / self.sides).astype(int).tolist()

        def cells(points: Array) -> Iterator[tuple[int, ...]]:
            for row in np.rint((points - self.points[0]) / self.sides).astype(int).tolist():
                yield tuple(
                    i % count if count else i for i, count in zip(row, periods, strict=True)
                )

        covered = set(cells(self.points))
        if (walls := self.space.walls) is not None:
            # A state on a wall belongs to the box on the inner side.
            inner = np.clip(states, walls.low + self.sides / 2, walls.high - self.sides / 2)
            states = np.where(walls.beyond(states), states, inner)
        found = np.array([cell in covered for cell in cells(states)], dtype=bool)
        return bool(found[0]) if single else found

    def _text(self) -> str:
        size = " × ".join(f"{side:.3g}" for side in self.sides)
        return f"<Cover by {len(self):,} boxes of {size} in {self.space!r}>{footnotes(self)}"

    def _draw(
        self,
        ax: "Axes",
        coordinates: Coordinates | None = None,
        bins: int | None = None,
        colorbar: bool = True,
    ) -> None:
        chosen = usual_axes(self.space) if coordinates is None else axes(self.space, coordinates)
        if len(chosen) > 2:
            super()._draw(ax, coordinates, bins, colorbar)
        else:
            clouds.boxes(ax, self.points[:, chosen], self.sides[chosen])
            label_axes(ax, self.space, chosen)


@attrs.frozen(eq=False, repr=False)
class Film(Result):
    """A cloud of points at a series of times, which shows how an attractor moves with the noise.

    `rds.film` returns it. `write` makes an animation of it. ``plot(frame=-1, bins=None)`` draws one
    frame, by default the last, on axes that hold them all.

    Attributes
    ----------
    times : ndarray
        The time of each frame, of shape (m,).
    points : ndarray
        The n points in each frame, in single precision, of shape (m, n, 1) or (m, n, 2).
    space : Space
        The one or two coordinates that the film shows.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.film : Returns this.
    rds.Cloud : The points at one time, with all their coordinates.

    Examples
    --------
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> attractor = rds.PullbackAttractor(phi, rds.Box(-1, 1), points=100, time=20)
    >>> film = rds.film(attractor, phi.base.sample(1), times=[0, 0.5, 1])
    >>> film.points.shape
    (3, 100, 1)
    """

    times: Annotated[Array, "time"]
    points: Annotated[NDArray[np.float32], "time", "point", "coordinate"]
    space: Space

    def write(self, path: PathLike, *, fps: int = 20, bins: int | None = None) -> None:
        """Write the film as an animation of the density of its points.

        Parameters
        ----------
        path
            The file to write. Its name ends in ``.gif``, or in ``.mp4`` if ffmpeg is installed.
        fps
            The frames per second.
        bins
            The number of bins along each coordinate. By default 300, or one for each site of a
            lattice.

        Raises
        ------
        ValueError
            If the name has another ending, or ffmpeg is needed and missing.
        """
        clouds.write_film(Path(path), self.times, self.points, self.space, fps, bins)

    def _text(self) -> str:
        frames, points, _ = self.points.shape
        return f"<Film of {points:,} points: {frames} frames up to t={self.times[-1]:g}>"

    def _draw(self, ax: "Axes", frame: int = -1, bins: int | None = None) -> None:
        edges = clouds.common_edges(self.points, self.space, bins)
        clouds.draw_frame(ax, self.times[frame], self.points[frame], self.space, edges)
