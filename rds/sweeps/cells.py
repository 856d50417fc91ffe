"""One cell of a sweep: run it, and reduce what it returns to plain arrays."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Container, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds import errors
from rds.parameters import parameters
from rds.results.base import ERROR_FIELDS, Layout, Result, layout, long_name
from rds.theory.provenance import to_json

if TYPE_CHECKING:
    import xarray

#: The value of each varied parameter.
Cell: TypeAlias = Mapping[str, float | str]
#: Arrays of real numbers by name, each after the names of its dimensions.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], NDArray[np.generic]]]


@attrs.define
class Outcome:
    """What came of a cell. It is `lasting` unless the failure may not happen again."""

    status: str = "ok"
    reason: str = ""
    warning: str = ""
    variables: Variables = attrs.field(factory=dict)
    labels: dict[str, list[float | str]] = attrs.field(factory=dict)
    names: dict[str, str] = attrs.field(factory=dict)
    provenance: dict[str, object] = attrs.field(factory=dict)
    lasting: bool = True


def fatal(reason: str) -> Outcome:
    """Return the outcome of a cell that killed its worker."""
    return Outcome("failed", reason, lasting=False)


def with_values(model: object, values: Mapping[str, object]) -> object:
    """Return a copy of `model` with some parameters changed, through its constructor."""
    if attrs.has(type(model)):
        return attrs.evolve(cast(Any, model), **values)
    if dataclasses.is_dataclass(model) and not isinstance(model, type):
        return dataclasses.replace(model, **values)
    if not any("__init__" in vars(base) for base in type(model).__mro__ if base is not object):
        clone = copy.copy(model)
        vars(clone).update(values)
        return clone
    accepted = inspect.signature(type(model)).parameters
    return type(model)(**{name: getattr(model, name) for name in accepted} | dict(values))


def check_copies(model: object) -> None:
    """Refuse a model that its own attributes do not build again, as each cell must."""
    try:
        is_same = to_json(parameters(with_values(model, {}))) == to_json(parameters(model))
    except (AttributeError, TypeError):
        is_same = False
    if not is_same:
        raise TypeError(
            f"{type(model).__name__} cannot be copied with other parameters. Keep each argument of "
            "its constructor unchanged, under its own name, as @attrs.frozen does, and compute "
            "derived values in properties."
        )


@attrs.frozen
class Job:
    """An analysis and a model. The names in `arguments` go to the analysis, not to the model."""

    analysis: Callable[..., object]
    model: object
    arguments: frozenset[str]

    def __call__(self, cell: Cell) -> object:
        """Return what the analysis returns for a cell."""
        changed = {name: value for name, value in cell.items() if name not in self.arguments}
        keywords = {name: cell[name] for name in self.arguments}
        return self.analysis(with_values(self.model, changed), **keywords)

    def outcome(self, cell: Cell) -> Outcome:
        """Run a cell, and turn an error into a record."""
        found = Outcome()
        whole_errors: Variables = {}
        try:
            with errors.collected() as messages:
                _flatten(self(cell), "", found, whole_errors)
            # These give way to a key of the user's, such as "top_error" beside "top".
            for name, variable in whole_errors.items():
                found.variables[unused_name(name, found.variables)] = variable
            found.warning = " ".join(messages)
        except errors.DivergenceError as error:
            return Outcome("diverged", str(error))
        except Exception as error:
            text = error.args[0] if error.args and isinstance(error.args[0], str) else error
            lasting = not isinstance(error, OSError | MemoryError | ImportError)
            return Outcome("failed", f"{type(error).__name__}: {text}", lasting=lasting)
        return found


def _flatten(result: object, key: str, into: Outcome, whole_errors: Variables) -> None:
    """Add the arrays of `result` to an outcome or to `whole_errors`, named after `key`."""
    prefix = f"{key}_" if key else ""
    if isinstance(result, Mapping):
        for name, part in result.items():
            _flatten(part, f"{prefix}{name}", into, whole_errors)
        return
    variables, labels = _layout_of(result)
    if isinstance(result, Result):
        into.provenance = into.provenance or dict(result.provenance)
        into.names[key or "value"] = long_name(result)
    for field, (dims, values) in variables.items():
        if (array := np.array(values)).dtype.kind not in "fiub":
            raise TypeError(
                f"The analysis returned {result!r:.80}. It must return a real number, an array, a "
                "result of rds, or a dict of them."
            )
        name = key if key and field == "value" else prefix + field
        target = whole_errors if "stderr" in variables and field in ERROR_FIELDS else into.variables
        if name in target:
            raise ValueError(f"Two parts of the result would be called {name!r}. Rename a key.")
        target[name] = tuple(prefix + dim for dim in dims), array
    into.labels |= {prefix + dim: np.asarray(values).tolist() for dim, values in labels.items()}


def unused_name(name: str, taken: Container[str]) -> str:
    """Return `name`, with as many underscores after it as it needs to be new."""
    while name in taken:
        name += "_"
    return name


def _layout_of(result: object) -> Layout:
    """Return the variables and labels of a result, a labelled array, or plain numbers."""
    if isinstance(result, Result):
        return layout(result)
    if hasattr(result, "dims") and hasattr(result, "values"):
        labelled = cast("xarray.DataArray", result)
        dims = cast(tuple[str, ...], tuple(labelled.dims))
        return Layout(
            {"value": (dims, labelled.values)},
            {dim: labelled[dim].values for dim in dims if dim in labelled.coords},
        )
    values = cast(ArrayLike, result)
    dims = tuple(f"dim_{axis}" for axis in range(np.ndim(values)))
    return Layout({"value": (dims, values)}, {})
