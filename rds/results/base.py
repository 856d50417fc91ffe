"""What all results share: provenance, read-only arrays, a picture, and how an error prints."""

import inspect
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rds._support.checks import Array
from rds._support.console import readable
from rds._support.files import PathLike
from rds._support.parameters import fields
from rds.plot.labels import axes_or_new, drawable
from rds.plot.styles import COLOUR_SCALE, restyle
from rds.results.tables import write_csv
from rds.theory.runs.provenance import attributes, space_record, to_json

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


#: The fields that label a dimension, with its name.
AXES = {"times": "time", "radii": "radius", "x": "x"}
#: The fields of the whole error. Files of format 1 lack them, and tables put them last.
ERROR_FIELDS = ("error", "time_error", "step_error")

#: The names of the dimensions, and the values.
Variable: TypeAlias = tuple[tuple[str, ...], ArrayLike]

#: A float holds no digits beyond this share of its value.
_ROUNDING = 1e-15
#: An error whose leading digits are below this keeps two of them, and any other keeps one.
_TWO_DIGITS_BELOW = 1.95
#: The powers of ten of a last digit that is written without an exponent.
_FIXED_POINT_PLACES = range(-9, 6)
_MAX_DIGITS = 12

#: A part of the error is named in print if it is at least this share of the whole.
_MATTERS = 0.3
#: The default of the field `error`.
SAME_AS_STDERR: Any = attrs.Factory(lambda result: result.stderr, takes_self=True)
#: An outcome that is expected four times is never seen in 2% of all samples. So two errors must
#: reach four counts, and one error this many.
UNSEEN = 2


class DatasetLayout(NamedTuple):
    """A result as the parts of a dataset."""

    #: The main one comes first.
    variables: dict[str, Variable]
    #: The values along each dimension that has any.
    labels: dict[str, ArrayLike]


@attrs.frozen(eq=False, repr=False)
class Result:
    """The base class of all that the analyses return.

    A result is immutable, and its arrays are read-only. It prints as a short summary with its
    errors, draws itself with `plot`, and converts with `to_numpy`, `to_xarray` and `to_csv`.
    `rds.save` writes it to a file, and `rds.load` gives it back whole.

    You can make an `Estimate` or a `Cloud` yourself. Of the other results, the attributes and the
    methods are public, and the constructors are not.

    Attributes
    ----------
    provenance : mapping
        How the result was made: the model, its parameters, the scheme, the step, the seed, the
        settings and the library's version. If the analysis found reasons to doubt the result, they
        are listed under ``"doubts"``.

    See Also
    --------
    rds.Estimate, rds.Spectrum, rds.Cloud : The most common results.
    rds.save, rds.load : Results in files.

    Examples
    --------
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> result = rds.lyapunov_spectrum(phi, [0], time=20, seed=3)
    >>> [result.provenance[key] for key in ("model", "scheme", "step", "seed")]
    ['OrnsteinUhlenbeck', 'rk4', 0.01, 3]
    >>> result.to_numpy().round(3)
    array([-1.])
    """

    provenance: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name in dimensions(type(self)):
            if (value := getattr(self, name)) is not None:
                view = np.asarray(value).view()
                view.flags.writeable = False
                object.__setattr__(self, name, view if view.ndim else view.item())

    def __repr__(self) -> str:
        return readable(self._text())

    def _text(self) -> str:
        """Return how this prints on a console that has every character."""
        return object.__repr__(self)

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Axes":
        """Draw the result with Matplotlib.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.
        **options
            What to show. Each class of result describes its own picture and its options, such as
            `coordinates` and `bins` for a `Cloud`. A curve also takes a `label` and Matplotlib's
            other properties, such as `color` and `linestyle`. An image takes a `label` for its
            colour bar, and `cmap`, `vmin`, `vmax` and `norm`, which may be "linear" or "log".

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        chosen = options.get("coordinates")
        ax = axes_or_new(ax, three_d=isinstance(chosen, list | tuple) and len(chosen) == 3)
        if isinstance(label := options.get("label"), str):
            options["label"] = drawable(label)
        own = inspect.signature(self._draw).parameters
        takes_style = any(each.kind is each.VAR_KEYWORD for each in own.values())
        style = {
            name: options.pop(name)
            for name in [*options]
            if name in COLOUR_SCALE or not (takes_style or name in own)
        }
        before = set(ax.get_children())
        self._draw(ax, **options)
        restyle(ax, [each for each in ax.get_children() if each not in before], style)
        return ax

    def _draw(self, ax: "Axes", *args: Any, **options: Any) -> None:
        """Draw the picture of this kind of result. Each kind names its own options.

        Unless it takes a ``**style`` too, that is applied afterwards to what it has drawn first.
        """
        raise NotImplementedError

    def to_numpy(self) -> Array:
        """Return the main field as an array. ``np.asarray(result)`` gives the same.

        Returns
        -------
        ndarray
            A copy of `value`, or in a result without one of its main array, such as a set's points.
        """
        _, values = next(iter(self.layout().variables.values()))
        return np.array(values)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_numpy(), dtype=dtype)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the whole result as labelled arrays.

        Returns
        -------
        xarray.Dataset
            Every numeric field, with named dimensions, and the provenance as attributes.
        """
        import xarray

        arguments = {field.name for field in attrs.fields(type(self)) if field.init}
        plain = arguments - {*dimensions(type(self)), "provenance"}
        others = {name: value for name, value in fields(self).items() if name in plain}
        if space := others.get("space"):
            others["space"] = space_record(space)
        described = attributes(self.provenance) | {"rds_fields": to_json(others)}
        variables, labels = self.layout()
        return xarray.Dataset(variables, labels, described)

    def to_csv(self, path: PathLike) -> None:
        """Write the main field, with those that fit beside it, as a table for a spreadsheet.

        The table cannot be loaded back as a result. For that, use `rds.save`.

        Parameters
        ----------
        path
            The file to write. One that is already there is replaced.
        """
        write_csv(self.to_xarray(), path)

    def layout(self) -> DatasetLayout:
        """Return the variables with their dimensions, and the labels of those.

        :meta private:
        """
        renamed = self._dimension_names()
        variables: dict[str, Variable] = {}
        labels: dict[str, ArrayLike] = {}
        for name, declared in dimensions(type(self)).items():
            value = getattr(self, name)
            dims = tuple(renamed.get(dim, dim) for dim in declared[: np.ndim(value)])
            if name in AXES:
                labels[dims[0]] = value
            elif value is not None:
                variables[name] = dims, value
        if "stderr" in variables:
            for name in filter(variables.__contains__, ERROR_FIELDS):
                variables[name] = variables.pop(name)
        if space := getattr(self, "space", None):
            labels["coordinate"] = list(space.names)
        return DatasetLayout(variables, labels)

    def _dimension_names(self) -> dict[str, str]:
        """Return the name in a dataset of each declared dimension that has another there."""
        return {}

    def long_name(self) -> str:
        """Return what the main variable measures, for the label of an axis.

        :meta private:
        """
        return str(getattr(self, "name", ""))


def dimensions(kind: type[Result]) -> dict[str, tuple[str, ...]]:
    """Return the numeric fields, declared as ``Annotated[Array, "dimension", ...]``.

    A single number has the one dimension "".
    """
    annotated = [field for field in attrs.fields(kind) if hasattr(field.type, "__metadata__")]
    return {field.name: tuple(filter(None, field.type.__metadata__)) for field in annotated}


def with_error(value: float, error: float) -> str:
    """Return text such as ``0.1234 ± 0.0006``, with the digits that the error justifies."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.10g} ± {error:g}"
    error = max(error, _ROUNDING * abs(value))
    place = math.floor(math.log10(error / _TWO_DIGITS_BELOW))
    if place in _FIXED_POINT_PLACES:
        decimals = max(-place, 0)
        # Adding zero turns −0.0 into 0.0.
        rounded = round(value, -place) + 0.0
        return f"{rounded:.{decimals}f} ± {round(error, -place):.{decimals}f}"
    digits = math.floor(math.log10(abs(value))) - place + 1 if value else 1
    return f"{value:.{min(max(digits, 1), _MAX_DIGITS)}g} ± {error:.1e}"


class Measured(Protocol):
    """A result with a whole error and its parts."""

    @property
    def value(self) -> float | Array: ...
    @property
    def stderr(self) -> float | Array: ...
    @property
    def error(self) -> float | Array: ...
    @property
    def time_error(self) -> float | Array | None: ...
    @property
    def step_error(self) -> float | Array | None: ...
    @property
    def provenance(self) -> Mapping[str, Any]: ...


def known_error(result: Measured) -> Array:
    """Return `error`, or `stderr` where that is unknown, as it is in a file of format 1."""
    return np.where(np.isnan(result.error), result.stderr, result.error)


def measurements(result: Measured, indices: Iterable[int] | None = None) -> list[str]:
    """Return text such as ``0.31 ± 0.01 (sampling 0.003, step 0.01)`` for all or some values."""
    values, errors = np.ravel(result.value), np.ravel(known_error(result))
    return [
        with_error(values[index], errors[index]) + _parts(result, index, errors[index])
        for index in (range(len(values)) if indices is None else indices)
    ]


def _parts(result: Measured, index: int, error: float) -> str:
    """Return the parts of one value's `error` that matter, in brackets."""
    given = {"finite time": result.time_error, "step": result.step_error}
    others = {name: np.ravel(part)[index] for name, part in given.items() if part is not None}
    if not others or result.provenance.get("method") == "grid":
        return ""
    if all(map(math.isnan, others.values())):
        return " (sampling only)"
    parts = {"sampling": np.ravel(result.stderr)[index], **others}
    large = {name: size for name, size in parts.items() if size >= _MATTERS * error > 0}
    words = [f"{name} {size:.1g}" for name, size in large.items()]
    if len(large) == 1 and max(large.values()) > error / 2:
        words = [f"mostly {name}" for name in large]
    words += [f"{name} not measured" for name, size in others.items() if math.isnan(size)]
    return f" ({', '.join(words)})" if words else ""


def footnotes(result: Result) -> str:
    """Return last lines: what was chosen, conditioned on or left out, and any cause for doubt."""
    record, lines = result.provenance, []
    if record.get("method") == "grid":
        size = (
            f"on a grid of {record['unknowns']:,} unknowns" if record.get("unknowns") else "exactly"
        )
        checked = ", and a short simulation agrees" if record.get("checked") else ""
        lines.append(f"Solved {size}{checked}.")
    elif record.get("chosen"):
        method = f"{record['scheme']!r} at step {record['step']:g}, " if record.get("step") else ""
        goal = " or ".join(
            f"{key} {record[key]:g}" for key in ("tolerance", "rtol") if key in record
        )
        size = f"{record['paths']:,} paths"
        if record.get("grown", "time") == "time":
            size += f", transient {record['transient']:.15g} and time {record['time']:.15g}"
        lines.append(f"Chosen{f' for {goal}' if goal else ''}: {method}{size}.")
    if measure := record.get("conditioned"):
        lines.append(f"Conditioned on staying inside, under the {measure} measure.")
        if "escape_rate" in record:
            rate = with_error(record["escape_rate"], record["escape_rate_error"])
            lines.append(f"Paths escape at the rate {rate}.")
    if (blocks := record.get("blocks")) and record.get("step") and hasattr(result, "error"):
        lines.append(f"If {' or '.join(blocks)} is a field, the error leaves out that of its grid.")
    if causes := record.get("doubts"):
        lines.append(f"In doubt: {'; '.join(causes)}.")
    return "".join(f"\n{line}" for line in lines)


def beyond_noise(difference: Array | float, noise: Array | float) -> Array:
    """Return the size of the true `difference`: what is left once its `noise` is taken out."""
    size = np.abs(difference)
    # The squares themselves might overflow.
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(size <= noise, 0.0, np.sqrt(size - noise) * np.sqrt(size + noise))


def share_error(share: Array, count: Array | int) -> Array:
    """Return the error of a `share` of so many independent trials.

    This is the binomial standard error, widened as in Wilson's interval. The chance lies within two
    errors at least 95% of the time, even if no trial had the outcome, or all did.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = share * (1 - share) / count + np.divide(UNSEEN, count) ** 2
    return np.asarray(np.minimum(np.sqrt(variance), 1 / 2))
