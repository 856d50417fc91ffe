"""What all results share: provenance, read-only arrays with named dimensions, and a picture."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from rds.checks import Array
from rds.files import PathLike
from rds.parameters import fields
from rds.results.tables import write_csv
from rds.theory.provenance import attributes, to_json

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

#: The fields that label a dimension, with its name.
AXES = {"times": "time", "radii": "radius", "x": "x"}


@attrs.frozen(eq=False, repr=False)
class Result:
    """The base of all results.

    Attributes
    ----------
    provenance
        The model, its parameters, the scheme, the step, the seed, the settings and the version.
    """

    provenance: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name in dimensions(type(self)):
            if (value := getattr(self, name)) is not None:
                view = np.asarray(value).view()
                view.flags.writeable = False
                object.__setattr__(self, name, view if view.ndim else view.item())

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw this on `ax`, or on a new figure, and return the axes."""
        from rds.plot.draw import draw

        return draw(self, ax, **options)

    def to_numpy(self) -> Array:
        """Return the main field: the values, or a set's points. ``np.asarray`` gives the same."""
        return np.array(next(iter(self._layout()[0].values()))[1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_numpy(), dtype=dtype)

    def to_xarray(self) -> "xarray.Dataset":
        """Return every field, with labelled dimensions, and the provenance as attributes."""
        import xarray

        numeric = {*dimensions(type(self)), "provenance"}
        others = {name: value for name, value in fields(self).items() if name not in numeric}
        if space := others.get("space"):
            others["space"] = list(zip(space.names, space.periods, strict=True))
        described = attributes(self.provenance) | {"rds_fields": to_json(others)}
        return xarray.Dataset(*self._layout(), described)

    def to_csv(self, path: PathLike) -> None:
        """Write the main field, with those that fit beside it, as a table."""
        write_csv(self.to_xarray(), path)

    def _layout(self) -> tuple[dict[str, tuple[tuple[str, ...], Any]], dict[str, Any]]:
        """Return the variables with their dimensions, the main one first, and the labels."""
        variables, labels, renamed = {}, {}, self._dimension_names()
        for name, declared in dimensions(type(self)).items():
            value = getattr(self, name)
            dims = tuple(renamed.get(dim, dim) for dim in declared[: np.ndim(value)])
            if name in AXES:
                labels[dims[0]] = value
            elif value is not None:
                variables[name] = dims, value
        if space := getattr(self, "space", None):
            labels["coordinate"] = list(space.names)
        return variables, labels

    def _dimension_names(self) -> dict[str, str]:
        """Return better names for some of the declared dimensions."""
        return {}

    def _long_name(self) -> str:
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
    error = max(error, 1e-15 * abs(value))
    place = math.floor(math.log10(error / 1.95))
    if -9 <= place <= 5:
        value, error = round(value, -place) + 0.0, round(error, -place)
        return f"{value:.{max(-place, 0)}f} ± {error:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - place + 1 if value else 1
    return f"{value:.{min(max(digits, 1), 12)}g} ± {error:.1e}"


def table(*columns: tuple[str, Iterable[Any]]) -> str:
    """Return columns, each a heading and its cells, as aligned text. A long middle is left out."""
    texts = []
    for heading, cells in columns:
        shown = [cell if isinstance(cell, str) else f"{cell:.4g}" for cell in cells]
        texts.append([heading, *(shown if len(shown) <= 16 else [*shown[:7], "…", *shown[-7:]])])
    rows = zip(*([cell.ljust(max(map(len, text))) for cell in text] for text in texts), strict=True)
    return "\n".join("   ".join(row).rstrip() for row in rows)
