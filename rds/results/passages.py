"""When, where and how likely paths reach their targets."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.bins import lattice_of
from rds._support.checks import Array, Indices
from rds.plot.components import usual_axes
from rds.plot.fans import fan
from rds.plot.labels import Coordinates, drawable, label_axes, named_legend, symbol
from rds.plot.styles import labelled, with_defaults
from rds.plot.values import BINS, MOST_BARS, band
from rds.results.base import DatasetLayout, footnotes, measurements, share_error, with_error
from rds.results.combinations import PERIOD
from rds.results.curves import Curve
from rds.results.estimates import Estimate
from rds.results.grids import Grid
from rds.results.pairing import MOST_POINTS, MOST_SAMPLES
from rds.results.tables import table
from rds.theory.calendar import check_not_before
from rds.theory.space import Space, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Values that agree to this many decimals of their size share a bin.
_ONE_VALUE = 1e-6
#: In the place of a target's index: the path has reached none yet, or became infinite or NaN.
UNFINISHED, DIVERGED = -1, -2
#: Under this name a provenance has some times, and the step's error of the survival curve at each.
SURVIVAL_STEP_ERROR = "survival_step_error"
#: The points of a survival curve, by default.
_SURVIVAL_POINTS = 201
#: A survival curve that falls below this gets a logarithmic axis.
_LOGARITHMIC_BELOW = 0.1
#: The room beyond the ends of a linear one, as a share of the fall.
_MARGIN = 0.03
_GREYS = {UNFINISHED: "0.85", DIVERGED: "0.1"}


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(names)


def _target_index(targets: tuple[str, ...], target: str | int) -> int:
    """Return the position of a `target` that is given by name or by position."""
    if isinstance(target, str) and target in targets:
        return targets.index(target)
    if isinstance(target, int | np.integer) and 0 <= target < len(targets):
        return int(target)
    raise checks.unknown("target", target, targets)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Passage(Estimate):
    """When and where paths first reached a target, and which of several they reached.

    `rds.first_passage` returns it. It is an `Estimate` of the mean time. A path is *unfinished* if
    it had reached no target when the run ended. If the paths had a `start`, all times are dates.

    ``plot()`` draws the histogram of the times, and ``plot(show="places", coordinates=...)`` the
    states at which the targets were met. ``plot(show="survival")`` draws the survival curve, and
    ``plot(show="risk")`` one minus that on a logarithmic axis. All take Matplotlib's options
    of style, such as `label` and `color`.

    Attributes
    ----------
    value, stderr : float
        The mean time, and its standard error. An unfinished path counts with the whole time that it
        ran, which makes this a lower bound. A diverged path is left out.
    error : float
        The whole error of the mean time, as in an `Estimate`.
    time_error, step_error : float or None
        Its parts: an estimate of the time that the unfinished paths still lack, and the step's
        bias. A part is NaN if it was not measured, and None if there is none.
    samples : ndarray
        The time of each path, of shape (paths,): infinite if it is unfinished, NaN if it diverged.
    states : ndarray
        Where each path met its target, or else where it was at the end, of shape (paths, d). It is
        NaN if the path diverged.
    reached : ndarray of int
        The index in `targets` of each path's target, of shape (paths,): −1 if it is unfinished, and
        −2 if it diverged.
    unfinished, diverged : int
        How many paths have reached no target, and how many became infinite or NaN first.
    targets : tuple of str
        The names of the targets.
    probabilities, probabilities_stderr, probabilities_error : ndarray
        The share of all the paths that reached each target first, its standard error, and its whole
        error, which includes the share that is unfinished. Each has shape (targets,).
    space : Space
        The state space.
    name : str
        What the value is.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.first_passage : Returns this.
    rds.escape_rate : The rate at which paths leave a region in the long run.

    Examples
    --------
    Brownian motion from x leaves (0, 1) after the mean time x(1 − x), and at the top with
    probability x:

    >>> import rds
    >>> class Walk(rds.ItoSDE):
    ...     space = rds.Space("x")
    ...
    ...     def drift(self, x):
    ...         return [0]
    ...
    ...     def diffusion(self, x):
    ...         return [[1]]
    >>> phi = Walk().discretize(0.001)
    >>> ends = {"top": lambda x: x[0] > 1, "bottom": lambda x: x[0] < 0}
    >>> found = rds.first_passage(phi, [0.2], ends, paths=4000)
    >>> print(round(found.value, 2), round(found.probability("top").value, 1))
    0.16 0.2
    """

    samples: Annotated[Array, "path"]
    states: Annotated[Array, "path", "coordinate"]
    reached: Annotated[Indices, "path"]
    unfinished: Annotated[int, ""]
    diverged: Annotated[int, ""]
    targets: tuple[str, ...] = attrs.field(converter=_names)
    probabilities: Annotated[Array, "target"]
    probabilities_stderr: Annotated[Array, "target"]
    probabilities_error: Annotated[Array, "target"]
    space: Space

    def probability(self, target: str | int = 0) -> Estimate:
        """Return the probability that a `target` is the first to be reached.

        Parameters
        ----------
        target
            Its name, or its index in `targets`.

        Returns
        -------
        Estimate
            The share of all the paths that reached it first, with its errors.

        Raises
        ------
        ValueError
            If there is no such target.
        """
        index = _target_index(self.targets, target)
        return Estimate(
            self.probabilities[index],
            self.probabilities_stderr[index],
            f"P({self.targets[index]})",
            error=self.probabilities_error[index],
            provenance=self.provenance,
        )

    def survival(self, times: ArrayLike | None = None) -> Curve:
        """Return the probability of having reached no target by each of `times`.

        Unfinished paths do not bias it, and diverged ones are left out.

        Parameters
        ----------
        times
            Dates, if the paths had a `start`. By default, 201 times from the start to the last
            exit, or to the end if some paths are left.

        Returns
        -------
        Curve
            The probability at each time. Its `error` includes the step's, if that was measured.

        Raises
        ------
        ValueError
            If some paths are unfinished and a time lies beyond the end of the run, or if a date
            lies before the `start`.
        """
        samples, start, end = np.sort(self.samples[self.reached != DIVERGED]), *self._span()
        if times is None:
            times = np.linspace(start, min(samples.max(initial=start), end), _SURVIVAL_POINTS)
        at = np.ravel(checks.reals("times", times))
        if "start" in self.provenance:
            check_not_before(start, at)
        if self.unfinished and at.max(initial=end) > end + np.spacing(abs(end)):
            raise ValueError(
                f"The paths ran until time={end:.10g}, so nothing is known of t={at.max():.10g}. "
                "Run first_passage for longer."
            )
        with np.errstate(invalid="ignore"):
            share = 1 - np.searchsorted(samples, at, side="right") / len(samples)
        stderr = share_error(share, len(samples))
        curve = Curve(at, share, stderr, "time", "survival", provenance=self.provenance)
        if (measured := self.provenance.get(SURVIVAL_STEP_ERROR)) is None:
            return self._paired(curve, np.zeros(len(at)))
        step_error = np.interp(at - start, measured[0], measured[1], left=0, right=0)
        curve = attrs.evolve(curve, error=np.hypot(stderr, step_error), step_error=step_error)
        return self._paired(curve, step_error)

    def _paired(self, survival: Curve, step_error: Array) -> Curve:
        """Let a new `survival` curve be compared with another on the same paths."""
        if self.pairing is None or self.diverged or len(survival.x) > MOST_POINTS:
            return survival
        groups = [np.sort(self.samples[first::MOST_SAMPLES]) for first in range(MOST_SAMPLES)]
        sizes = np.array([len(group) for group in groups])
        gone = np.array([np.searchsorted(group, survival.x, side="right") for group in groups])
        return survival.paired_by(self.pairing.of_shares(sizes[:, None] - gone, sizes, step_error))

    def _span(self) -> tuple[float, float]:
        """Return the times or the dates at which the run began and ended."""
        start = self.provenance.get("start", 0)
        return start, start + self.provenance["time"]

    def _headline(self) -> str:
        lines = [f"{self.name} {self._mean_time_text()}"]
        if len(self.targets) > 1:
            rows = zip(self.targets, self.probabilities, self.probabilities_error, strict=True)
            lines += [f"P({name}) = {with_error(value, error)}" for name, value, error in rows]
        counts = {
            "reached a target": len(self.samples) - self.unfinished - self.diverged,
            f"had not by time {self._span()[1]:.10g}": self.unfinished,
            "diverged": self.diverged,
        }
        ends = ", ".join(f"{count:,} {end}" for end, count in counts.items() if count)
        return "\n".join(
            [*lines, f"Of {len(self.samples):,} path{'s' * (len(self.samples) > 1)}, {ends}."]
        )

    def _mean_time_text(self) -> str:
        """Return the mean time as it follows its name, as in ``= 18.4 ± 0.4 (mostly sampling)``."""
        if self.unfinished and self.error > self.value - (start := self._span()[0]):
            # Rounded to the digits of such an error, the bound would read as 0.
            return f"≥ {start + float(f'{self.value - start:.4g}'):.10g}, and may be far more"
        return f"{'≥' if self.unfinished else '='} {measurements(self)[0]}"

    def layout(self) -> DatasetLayout:
        variables, labels = super().layout()
        return DatasetLayout(variables, labels | {"target": list(self.targets)})

    def _draw(
        self,
        ax: "Axes",
        show: str = "times",
        coordinates: Coordinates | None = None,
        **style: Any,
    ) -> None:
        """Draw the histogram of the times, the survival curve, the risk, or the places."""
        _check_show(show, "times", "survival", "risk", "places")
        if show in ("survival", "risk"):
            self._draw_share(ax, style, has_left=show == "risk")
            return
        if show == "places":
            self._draw_places(ax, coordinates, style)
        else:
            self._stacked(ax, self.samples, style)
            ax.set_xlabel("first-passage time")
        ax.set_title(self._title(), fontsize="medium")
        if len(self.targets) > 1 and ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False)

    def _title(self) -> str:
        counts = {"unfinished": self.unfinished, "diverged": self.diverged}
        others = "".join(f"; {count:,} {name}" for name, count in counts.items() if count)
        return f"mean time {self._mean_time_text()}{others}"

    def _draw_share(self, ax: "Axes", style: dict[str, Any], *, has_left: bool) -> None:
        """Draw the share of the paths that has reached a target, or that has not."""
        curve, is_alone = self.survival(), not ax.lines
        share = 1 - curve.value if has_left else curve.value
        band(ax, curve.x, share, curve.error, **style)
        ax.set(xlabel="time", ylabel=f"share that has reached {'a' if has_left else 'no'} target")
        ax.locator_params(axis="x", nbins=6)  # Dates make long labels.
        # The scale suits all the curves on the axes. A logarithm would flatten a small fall.
        shares = np.concatenate([line.get_ydata() for line in ax.lines])
        least = shares.min(where=shares > 0, initial=1)
        if least < 1 and (has_left or least < _LOGARITHMIC_BELOW):
            ax.set(yscale="log", ylim=(least / 2, min(2 * np.nanmax(shares), 1.2)))
        elif not has_left and ax.get_yscale() == "linear":
            fall = min(1 - least + 2 * np.nanmax(curve.error, initial=_ONE_VALUE), 1)
            ax.set_ylim(1 - (1 + _MARGIN) * fall, 1 + _MARGIN * fall)
            ax.ticklabel_format(axis="y", useOffset=False)
        ax.set_title(self._title() if is_alone else "", fontsize="medium")
        if "label" in style:
            named_legend(ax, frameon=False)

    def _stacked(self, ax: "Axes", values: Array, style: dict[str, Any]) -> None:
        """Draw the density of the finished paths' `values`, with a layer for each target."""
        ax.set_ylabel("density")
        if not len(finished := values[self.reached >= 0]):
            return
        room = _ONE_VALUE * max(np.abs(finished).max(), 1)
        edges = np.linspace(finished.min() - room, finished.max() + room, BINS + 1)
        # The times of a map are whole numbers of its steps.
        if (lattice := lattice_of(finished)) is not None:
            edges = lattice.edges(finished.min(), finished.max(), MOST_BARS)
        elif (finished == np.rint(finished[0])).all():
            edges = finished[0] + np.array([-0.5, 0.5])
        below = np.zeros(len(edges) - 1)
        for index in range(len(self.targets)):
            density = np.histogram(values[self.reached == index], edges)[0] / np.diff(edges)
            above = below + density / len(values)
            own = self._style(index, style)
            ax.stairs(above, edges, baseline=below, fill=own.pop("fill", True), **own)
            below = above

    def _draw_places(
        self, ax: "Axes", coordinates: Coordinates | None, style: dict[str, Any]
    ) -> None:
        chosen = usual_axes(self.space) if coordinates is None else axes(self.space, coordinates)
        if len(chosen) == 1:
            self._stacked(ax, self.states[:, chosen[0]], style)
        else:
            style = with_defaults(style, marker=".", markersize=2, linestyle="none")
            for index in range(len(self.targets)):
                places = self.states[self.reached == index][:, chosen[:3]]
                ax.plot(*places.T, rasterized=True, **self._style(index, style))
        label_axes(ax, self.space, chosen)

    def _style(self, target: int, style: dict[str, Any]) -> dict[str, Any]:
        """Return the style of a target's paths. A lone one takes the axes' next colour."""
        colour = {"color": _colour(target)} if len(self.targets) > 1 else {}
        return colour | labelled(style, drawable(self.targets[target]), len(self.targets))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class PassageMap(Grid):
    """The probability of each target, and the mean time to reach one, from each cell of a grid.

    `rds.first_passage` returns it if it is given a `resolution`. Many noise paths start from the
    centre of each cell. The probability of reaching one target before the others is also called the
    committor.

    ``plot()`` draws `value`, ``plot(target=...)`` another target's probability, and
    ``plot(show="times")`` the mean time.

    Attributes
    ----------
    value, stderr, error : ndarray
        The probability that the first of the `targets` is the one reached, its standard error and
        its whole error, with an axis for each coordinate of the grid.
    targets : tuple of str
        The names of the targets.
    probabilities, probabilities_error : ndarray
        The probability and its whole error for each target, along a further first axis.
    mean_time, mean_time_error : ndarray
        The mean time and its whole error, as in a `Passage`, in the shape of `value`.
    unfinished, diverged : ndarray
        The shares of each cell's paths that have reached no target, and that diverged.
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
    rds.first_passage : Returns this.

    Examples
    --------
    Brownian motion from x reaches 1 before 0 with probability x:

    >>> import rds
    >>> class Walk(rds.ItoSDE):
    ...     space = rds.Space("x")
    ...
    ...     def drift(self, x):
    ...         return [0]
    ...
    ...     def diffusion(self, x):
    ...         return [[1]]
    >>> phi = Walk().discretize(0.001)
    >>> ends = {"top": lambda x: x[0] > 1, "bottom": lambda x: x[0] < 0}
    >>> found = rds.first_passage(phi, rds.Box(0, 1), ends, resolution=5, paths=1000)
    >>> found.centres[0].round(1).tolist()
    [0.1, 0.3, 0.5, 0.7, 0.9]
    >>> found.value.round(1).tolist()
    [0.1, 0.3, 0.5, 0.7, 0.9]
    """

    stderr: Annotated[Array, "first", "second"]
    error: Annotated[Array, "first", "second"]
    targets: tuple[str, ...] = attrs.field(converter=_names)
    probabilities: Annotated[Array, "target", "first", "second"]
    probabilities_error: Annotated[Array, "target", "first", "second"]
    mean_time: Annotated[Array, "first", "second"]
    mean_time_error: Annotated[Array, "first", "second"]
    unfinished: Annotated[Array, "first", "second"]
    diverged: Annotated[Array, "first", "second"]

    def _text(self) -> str:
        span = f"{self.value.min():.3g} to {self.value.max():.3g}"
        error = f"errors up to {self.error.max():.1g}"
        return f"<{self.long_name()} on {self._size()}: {span}, {error}>{footnotes(self)}"

    def layout(self) -> DatasetLayout:
        variables, labels = super().layout()
        return DatasetLayout(variables, labels | {"target": list(self.targets)})

    def long_name(self) -> str:
        return f"P({self.targets[0]})"

    def _draw(self, ax: "Axes", show: str = "probability", target: str | int = 0) -> None:
        """Draw the probability of a `target`, or the mean time."""
        _check_show(show, "probability", "times")
        if show == "times":
            name = "mean time (a lower bound)" if self.unfinished.any() else "mean time"
            self._draw_cells(ax, self.mean_time, self.mean_time_error, name)
            return
        index = _target_index(self.targets, target)
        values, errors = self.probabilities[index], self.probabilities_error[index]
        self._draw_cells(ax, values, errors, f"P({self.targets[index]})", vmin=0, vmax=1)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Basins(Grid):
    """The target that each cell of a grid reaches, under one sample of the noise.

    `rds.first_passage` returns it if it is given a `resolution` and one `omega`. One orbit starts
    from the centre of each cell, and the cells that reach a target make up its basin. ``plot()``
    draws the basins, and ``plot(show="times")`` the times.

    Attributes
    ----------
    value : ndarray
        The index in `targets`, as a float, with an axis for each coordinate of the grid: −1 if no
        target was reached, and −2 if the state diverged.
    targets : tuple of str
        The names of the targets.
    samples : ndarray
        The time that each cell took, in the shape of `value`: infinite or NaN in those two cases.
    step_error : float
        The share of the cells whose target is another at twice the step. NaN if not measured.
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
    rds.first_passage : Returns this.
    rds.finite_time_field : Shows the boundaries between basins as ridges.

    Examples
    --------
    Noise that is proportional to the state never changes its sign, so 0 divides the basins:

    >>> import rds
    >>> phi = rds.models.MultiplicativePitchfork().discretize(0.01)
    >>> wells = {"left": lambda x: x[0] < -1, "right": lambda x: x[0] > 1}
    >>> omega = phi.base.sample(1)
    >>> basins = rds.first_passage(phi, rds.Box(-1, 1), wells, resolution=4, omega=omega)
    >>> [basins.targets[int(index)] for index in basins.value]
    ['left', 'left', 'right', 'right']
    """

    targets: tuple[str, ...] = attrs.field(converter=_names)
    samples: Annotated[Array, "first", "second"]
    step_error: Annotated[float, ""]

    def _text(self) -> str:
        shares = [
            f"{name} {np.mean(self.value == index):.1%}"
            for index, name in _outcome_names(self.targets).items()
            if index >= 0 or (self.value == index).any()
        ]
        step = f"; {self.step_error:.1%} change with the step" if self.step_error > 0 else ""
        return f"<Basins on {self._size()}: {', '.join(shares)}{step}>"

    def _draw(self, ax: "Axes", show: str = "basins") -> None:
        """Draw each target's basin in its own colour, or the times."""
        from matplotlib.colors import to_rgba_array
        from matplotlib.patches import Patch

        _check_show(show, "basins", "times")
        if show == "times":
            self._draw_cells(ax, self.samples, None, "first-passage time")
            return
        names = _outcome_names(self.targets)
        palette = to_rgba_array([_colour(index) for index in sorted(names)])
        colours = palette[self.value.T.astype(int) - min(names)]
        if self.space.dim == 1:
            ax.pcolormesh(self.edges[0], [0, 1], colours[None])
            ax.set(yticks=[], ylim=(-2, 3))
        else:
            ax.pcolormesh(*self.edges, colours, rasterized=True)
        present = [index for index in names if (self.value == index).any()]
        handles = [Patch(color=_colour(index), label=drawable(names[index])) for index in present]
        ax.legend(handles=handles, loc="upper right")
        label_axes(ax, self.space)


def _outcome_names(targets: tuple[str, ...]) -> dict[int, str]:
    """Return the name of each value that `Passage.reached` can have."""
    return dict(enumerate(targets)) | {UNFINISHED: "unfinished", DIVERGED: "diverged"}


def _check_show(show: str, *known: str) -> None:
    if show not in known:
        raise checks.unknown("picture", show, known)


def _colour(index: int) -> str:
    return _GREYS.get(index, f"C{index}")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Ensemble(Curve):
    """The mean, the spread and the quantiles of an observable over many paths, at m times.

    `rds.ensemble` returns it. ``plot()`` draws a fan: the mean with two whole errors, in a shaded
    range for each pair of quantiles, or else for one standard deviation. It takes Matplotlib's
    options of style, such as `label` and `color`.

    Attributes
    ----------
    times, x : ndarray
        The times, or the dates, of shape (m,).
    value, stderr, error : ndarray
        The mean at each, its standard error from sampling, and its whole error, of shape (m,).
    time_error, step_error : ndarray or None
        The first does not apply. The second is the step's part of `error`: NaN if it was not
        measured, and None if there is no step.
    std, std_error : ndarray
        The standard deviation among the paths, and its whole error, of shape (m,).
    levels : ndarray
        The levels of the k quantiles, as they were asked for.
    quantiles, quantiles_error : ndarray
        The quantiles and their whole errors, of shape (k, m). An error is infinite if under four
        paths are expected beyond its quantile.
    period : float
        The period if the observable is an angle, and otherwise 0.
    x_name, name : str
        What `x` and the observable are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.ensemble : Returns this.

    Examples
    --------
    The median of a geometric Brownian motion lies below its mean:

    >>> import rds
    >>> model = rds.models.GeometricBrownianMotion(0, 1)
    >>> found = rds.ensemble(model, 1, [0, 0.5], "x", quantiles=[0.5])
    >>> found.times.tolist(), found.value.round(1).tolist(), found.quantiles.round(1).tolist()
    ([0.0, 0.5], [1.0, 1.3], [[1.0, 1.0]])
    """

    std: Annotated[Array, "x"]
    std_error: Annotated[Array, "x"]
    levels: Annotated[Array, "quantile"]
    quantiles: Annotated[Array, "quantile", "x"]
    quantiles_error: Annotated[Array, "quantile", "x"]
    period: float

    @property
    def times(self) -> Array:
        """The times, or the dates."""
        return self.x

    def _record_of_a_point(self) -> Mapping[str, object]:
        return {**self.provenance, PERIOD: self.period} if self.period else self.provenance

    def _text(self) -> str:
        spreads = [
            (heading, [*map(with_error, values, errors)])
            for heading, values, errors in [
                ("std", self.std, self.std_error),
                *zip(self._percents(), self.quantiles, self.quantiles_error, strict=True),
            ]
        ]
        times = self.x_name, [f"{time:.10g}" for time in self.x]
        return table(times, (self.long_name(), measurements(self)), *spreads) + footnotes(self)

    def _percents(self) -> list[str]:
        return [f"{100 * level:g}%" for level in self.levels]

    def long_name(self) -> str:
        return f"mean of {self.name}"

    def layout(self) -> DatasetLayout:
        variables, labels = super().layout()
        # A table has no room for the second dimension.
        for level, row in zip(self.levels, self.quantiles, strict=True):
            variables[f"quantile_{level:g}"] = (self.x_name,), row
        return DatasetLayout(variables, labels | {"quantile": self.levels})

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw the fan."""
        order = np.argsort(self.levels)
        edges, shown = (
            self.quantiles[order],
            "quantiles " + ", ".join(np.take(self._percents(), order)),
        )
        if not len(order):
            edges, shown = self.value + np.outer([-1, 1], self.std), "one standard deviation"
        fan(ax, self.x, self.value, self.error, edges, self.period, **style)
        ax.set(xlabel=symbol(self.x_name), ylabel=symbol(self.name))
        ax.set_title(f"mean and {shown}", fontsize="medium")
        if "label" in style:
            named_legend(ax, frameon=False)
