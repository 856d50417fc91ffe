"""Functions on a regular grid over one or two coordinates."""

from typing import TYPE_CHECKING, Annotated

import attrs
import numpy as np

from rds._support.checks import Array
from rds.plot.clouds import show_counts
from rds.plot.labels import drawable, label_axes, mark_absorbed
from rds.plot.values import band, bars, image
from rds.results.base import (
    SAME_AS_STDERR,
    DatasetLayout,
    Result,
    dimensions,
    footnotes,
    known_error,
    measurements,
    with_error,
)
from rds.results.tables import unused
from rds.theory.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: Under this name a provenance has the spacing of the lattice on each axis, or 0 if it has none.
LATTICE = "lattice"


@attrs.frozen(eq=False, repr=False)
class Grid(Result):
    """The base class of results on a regular grid of cells over one or two coordinates.

    No analysis returns a plain grid. `Histogram`, `Field`, `PassageMap` and `Basins` are its kinds,
    and each has its own picture.

    Attributes
    ----------
    value : ndarray
        A number for each cell, with an axis for each coordinate. ``value[i, j]`` belongs to the
        i-th cell of the first coordinate and the j-th of the second.
    low, high : ndarray
        The grid's two corners, each with an entry for each of its one or two coordinates.
    space : Space
        Those coordinates.
    edges, centres : list of ndarray
        The edges and the centres of the cells, with an array for each coordinate.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.stationary_density, rds.finite_time_field, rds.first_passage : Return kinds of grid.

    Examples
    --------
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> grid = rds.finite_time_field(phi, phi.base.sample(), rds.Box(0, 4), time=1, resolution=4)
    >>> grid.edges[0].tolist(), grid.centres[0].tolist()
    ([0.0, 1.0, 2.0, 3.0, 4.0], [0.5, 1.5, 2.5, 3.5])
    """

    value: Annotated[Array, "first", "second"]
    low: Annotated[Array, "coordinate"]
    high: Annotated[Array, "coordinate"]
    space: Space

    @property
    def edges(self) -> list[Array]:
        """The edges of the cells, for each coordinate."""
        sides = zip(self.low, self.high, self.value.shape, strict=True)
        return [np.linspace(low, high, count + 1) for low, high, count in sides]

    @property
    def centres(self) -> list[Array]:
        """The centres of the cells, for each coordinate."""
        return [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]

    def _size(self) -> str:
        return f"{' × '.join(map(str, self.value.shape))} cells in {', '.join(self.space.names)}"

    def _dimension_names(self) -> dict[str, str]:
        """Name the dimensions after the coordinates."""
        taken = {*dimensions(type(self)), "coordinate"}
        if getattr(self, "absorbed", None) is not None:
            taken.add("wall")
        renamed: dict[str, str] = {}
        for dim, coordinate in zip(("first", "second"), self.space.names, strict=False):
            # netCDF reads a slash as a group.
            others = set(self.space.names) - {coordinate}
            renamed[dim] = unused(
                coordinate.replace("/", "_"), {*taken, *others, *renamed.values()}
            )
        return renamed

    def layout(self) -> DatasetLayout:
        variables, labels = super().layout()
        if "absorbed" in variables:
            labels["wall"] = ["low", "high"]
        dims, _ = variables["value"]
        labels.update(zip(dims, self.centres, strict=True))
        return DatasetLayout(variables, labels)

    def _draw_cells(
        self, ax: "Axes", values: Array, errors: Array | None, name: str, **scale: float
    ) -> None:
        """Draw a number for each cell: as a curve, within two `errors` if any, or as an image."""
        values = np.where(np.isfinite(values), values, np.nan)
        if self.space.dim == 2:
            image(ax, self.edges, values, drawable(name), **scale)
        else:
            if errors is None:
                ax.plot(self.centres[0], values)
            else:
                band(ax, self.centres[0], values, np.where(np.isfinite(errors), errors, np.nan))
            ax.set_ylabel(drawable(name))
        label_axes(ax, self.space)


@attrs.frozen(eq=False, repr=False)
class Histogram(Grid):
    """A probability density over one or two coordinates, averaged over each cell of a grid.

    `rds.stationary_density` and `rds.sample_measure` return it. ``plot()`` draws a curve within a
    band of two errors, or for two coordinates an image. Its colours are linear for a stationary
    density and logarithmic for a sample measure, unless you pass ``norm="log"`` or ``"linear"``.

    Values on a lattice, such as counts, get a cell and a bar for each site by default. The density
    times the size of the cell is then the site's probability, and ``provenance["lattice"]`` has the
    spacing along each axis, or 0 where there is no lattice.

    Attributes
    ----------
    value, stderr : ndarray
        The density in each cell and its standard error, with an axis for each coordinate.
    error : ndarray
        The whole error of each cell, in the same shape, as in an `Estimate`.
    time_error, step_error : ndarray or None
        Its parts from the finite time and the step: NaN if not measured, None if there is none.
    outside : float
        The probability beyond the grid, or absorbed. It and the density's integral sum to 1.
    absorbed, absorbed_error : ndarray or None
        The probability of being held at an absorbing wall, which has no density and is in no cell,
        and its whole error. Each has a row (low wall, high wall) for each coordinate, or is None if
        no wall absorbs. States on a reflecting wall are in the cell beside it.
    low, high : ndarray
        The grid's two corners, each with an entry for each of its one or two coordinates.
    space : Space
        Those coordinates.
    edges, centres : list of ndarray
        The edges and the centres of the cells, with an array for each coordinate.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.stationary_density : The density over all the noise.
    rds.sample_measure : The density under one sample of the noise.

    Examples
    --------
    Under dX = −X dt + dW the state is normal with variance ½. So each of (−1, 0) and (0, 1) has the
    probability 0.42, and 0.16 lies outside:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> density = rds.stationary_density(phi, [0], "x", bins=2, limits=(-1, 1), time=200)
    >>> density.value.round(1).tolist(), round(density.outside, 2)
    ([0.4, 0.4], 0.16)
    """

    stderr: Annotated[Array, "first", "second"]
    outside: Annotated[float, ""]
    error: Annotated[Array, "first", "second"] = attrs.field(default=SAME_AS_STDERR, kw_only=True)
    time_error: Annotated[Array | None, "first", "second"] = attrs.field(default=None, kw_only=True)
    step_error: Annotated[Array | None, "first", "second"] = attrs.field(default=None, kw_only=True)
    absorbed: Annotated[Array | None, "coordinate", "wall"] = attrs.field(
        default=None, kw_only=True
    )
    absorbed_error: Annotated[Array | None, "coordinate", "wall"] = attrs.field(
        default=None, kw_only=True
    )

    def _text(self) -> str:
        peak = measurements(self, [int(np.argmax(self.value))])[0]
        outside = f"{self.outside:.2g} of the mass lies outside"
        if held := self._absorbed_shares():
            outside += f", including {' and '.join(text for *_, text in held)}"
        return f"<Density on {self._size()}, at most {peak}; {outside}>{footnotes(self)}"

    def _absorbed_shares(self) -> list[tuple[int, float, str]]:
        """Return the axis and place of each wall that holds some mass, and how much in words."""
        shares, errors, space = self.absorbed, self.absorbed_error, self.space
        if shares is None or errors is None:
            return []
        found = []
        for axis, side in np.argwhere(shares > 0).tolist():
            wall = space.ends[axis]
            place, share = (
                wall.high if side else wall.low,
                with_error(shares[axis, side], errors[axis, side]),
            )
            found.append((axis, place, f"{share} absorbed at {space.names[axis]} = {place:g}"))
        return found

    def _draw(self, ax: "Axes") -> None:
        """Draw a density: a curve or bars with two errors, or an image."""
        if self.space.dim == 1:
            draw = bars if LATTICE in self.provenance else band
            draw(ax, self.centres[0], self.value, known_error(self))
            ax.set(ylabel="density", ylim=(0, None))
            if self.space.walls is not None:
                ax.set_xlim(self.low[0], self.high[0])
        else:
            # A measure under one sample of the noise is singular as a rule, and has no scale.
            is_stationary = not {"paths", "method"}.isdisjoint(self.provenance)
            show_counts(ax, self.value, self.edges, "density", is_linear=is_stationary)
        mark_absorbed(ax, self._absorbed_shares())
        label_axes(ax, self.space)
        # The cell of a site on a wall reaches beyond the wall.
        for axis in np.flatnonzero(self.provenance.get(LATTICE, [])):
            (ax.set_xlim, ax.set_ylim)[axis](self.low[axis], self.high[axis])


@attrs.frozen(eq=False, repr=False)
class Field(Grid):
    """A quantity at the centre of each cell of a grid of starting points, under one noise path.

    `rds.finite_time_field` returns it. ``plot()`` draws a curve, or for two coordinates an image.

    Attributes
    ----------
    value : ndarray
        The quantity, with an axis for each coordinate of the grid.
    name : str
        What the quantity is.
    step_error : float
        The mean change at half the step, over a hundred of the cells, or NaN if there is no step.
        If the noise resolves no finer step, it is the change at twice the step.
    low, high : ndarray
        The grid's two corners, each with an entry for each of its one or two coordinates.
    space : Space
        Those coordinates.
    edges, centres : list of ndarray
        The edges and the centres of the cells, with an array for each coordinate.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.finite_time_field : Returns this.
    rds.finite_time_exponents : The same rate over many noise paths.

    Examples
    --------
    Under dX = −X dt + dW, perturbations shrink at the rate 1 wherever they start:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> field = rds.finite_time_field(phi, phi.base.sample(), rds.Box(-1, 1), time=1, resolution=3)
    >>> field.value.round(3)
    array([-1., -1., -1.])
    """

    name: str
    step_error: Annotated[float, ""]

    def _text(self) -> str:
        error = f" ± {self.step_error:.1g} (step)" if np.isfinite(self.step_error) else ""
        span = f"{self.value.min():.3g} to {self.value.max():.3g}"
        return f"<{self.name} on {self._size()}: {span}{error}>"

    def _draw(self, ax: "Axes") -> None:
        self._draw_cells(ax, self.value, None, self.name)


@attrs.frozen(eq=False, repr=False)
class ExitMap(Grid):
    """A mean exit time or an exit probability, from the centre of each cell of a grid of starts.

    `rds.mean_exit_time` and `rds.exit_probability` return it, given a `resolution`. ``plot()``
    draws a curve within two errors, or for two coordinates an image.

    Attributes
    ----------
    value, error : ndarray
        The quantity and its whole error, with an axis for each coordinate of the grid.
    name : str
        What the quantity is.
    low, high : ndarray
        The grid's two corners, each with an entry for each of its one or two coordinates.
    space : Space
        Those coordinates.
    edges, centres : list of ndarray
        The edges and the centres of the cells, with an array for each coordinate.
    provenance : mapping
        How the result was made: the model, its parameters, the method and the settings.

    See Also
    --------
    rds.mean_exit_time, rds.exit_probability : Return this.
    rds.first_passage : Simulates maps of several targets at once.

    Examples
    --------
    Brownian motion between 0 and 1 leaves at the top with the chance x:

    >>> import rds
    >>> class Brownian(rds.ItoSDE):
    ...     space = rds.Space("x")
    ...
    ...     def drift(self, x):
    ...         return [0]
    ...
    ...     def diffusion(self, x):
    ...         return [[1]]
    >>> top, bottom = (lambda x: x[0] > 1), (lambda x: x[0] < 0)
    >>> found = rds.exit_probability(Brownian(), rds.Box(0, 1), top, before=bottom, resolution=4)
    >>> found.value.round(6)
    array([0.125, 0.375, 0.625, 0.875])
    """

    name: str
    error: Annotated[Array, "first", "second"]

    def _text(self) -> str:
        span = f"{np.nanmin(self.value):.3g} to {np.nanmax(self.value):.3g}"
        error = f"{np.nanmax(self.error):.1g}"
        return f"<{self.name} on {self._size()}: {span}, within {error}>{footnotes(self)}"

    def _draw(self, ax: "Axes") -> None:
        self._draw_cells(ax, self.value, self.error, self.name)
