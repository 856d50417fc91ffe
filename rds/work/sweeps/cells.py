"""The cells of a sweep: run one, and reduce its result to plain arrays."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds import errors
from rds._support.checks import Indices
from rds.results.base import ERROR_FIELDS, DatasetLayout, Result
from rds.results.tables import unused
from rds.work.copies import Additions, with_values
from rds.work.fingerprint.describe import fingerprint
from rds.work.sweeps.grid import Cell

if TYPE_CHECKING:
    import xarray


#: Arrays of real numbers by name, each after the names of its dimensions. A further, first axis has
#: an entry for each of some cells, or one for all.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], NDArray[np.generic]]]


@attrs.define
class CellOutcome:
    """What came of a cell, or of several. It is `lasting` unless a failure may not happen again."""

    status: str = "ok"
    reason: str = ""
    warning: str = ""
    variables: Variables = attrs.field(factory=dict)
    labels: dict[str, list[float | str]] = attrs.field(factory=dict)
    names: dict[str, str] = attrs.field(factory=dict)
    provenance: dict[str, object] = attrs.field(factory=dict)
    lasting: bool = True

    def of_one(self, place: int) -> "CellOutcome":
        """Return the outcome of the cell at that `place` among several."""
        variables = {
            name: (dims, array[place : place + 1] if len(array) > 1 else array)
            for name, (dims, array) in self.variables.items()
        }
        return attrs.evolve(self, variables=variables)


class Block(NamedTuple):
    """The `numbers` of some cells, in rising order, with their `outcome`."""

    numbers: Indices
    outcome: CellOutcome


class Rows(NamedTuple):
    """Results of several cells, which are like the `first` but for the `fields` with a row each."""

    first: object
    fields: Mapping[str, NDArray[np.generic]]


@attrs.frozen
class Job:
    """An analysis and a model. The names in `arguments` go to the analysis, not to the model."""

    analysis: Callable[..., object]
    model: object
    arguments: frozenset[str]
    added: Additions = attrs.field(factory=Additions)
    #: The portable texts of the caller's `code`, by which a worker checks its own.
    expected: Mapping[str, str] = attrs.field(factory=dict)
    #: Whether those include the analysis, as they must if a store is to vouch for it.
    is_stored: bool = False

    @property
    def code(self) -> dict[str, object]:
        """The things that a worker may import for itself, by their names in messages."""
        analysis = {"the analysis": self.analysis} if self.is_stored else {}
        return analysis | {"the model": type(self.model)}

    def __call__(self, cell: Cell) -> object:
        """Return what the analysis returns for a cell."""
        changed = {name: value for name, value in cell.items() if name not in self.arguments}
        keywords = {name: cell[name] for name in self.arguments}
        return self.analysis(with_values(self.model, changed, self.added), **keywords)

    def outcome(self, cell: Cell) -> CellOutcome:
        """Run a cell, and turn an error into a record."""
        return outcome_of_call(functools.partial(self, cell))


def outcome_of_call(call: Callable[[], object]) -> CellOutcome:
    """Return what a `call` returns as arrays, with its warnings, or the record of its error."""
    found = CellOutcome()
    whole_errors: Variables = {}
    try:
        with errors.collected() as messages:
            _flatten(call(), "", found, whole_errors)
        # These give way to a key of the user's, such as "top_error" beside "top".
        for name, variable in whole_errors.items():
            found.variables[unused(name, found.variables)] = variable
        found.warning = " ".join(messages)
    except Exception as error:
        return failure(error)
    return found


def failure(error: Exception) -> CellOutcome:
    """Return the outcome of a cell that has raised an `error`."""
    if isinstance(error, errors.DivergenceError):
        return CellOutcome("diverged", str(error))
    text = error.args[0] if error.args and isinstance(error.args[0], str) else error
    lasting = not isinstance(error, OSError | MemoryError | ImportError)
    return CellOutcome("failed", f"{type(error).__name__}: {text}", lasting=lasting)


def _flatten(result: object, key: str, into: CellOutcome, whole_errors: Variables) -> None:
    """Add the arrays of `result` to an outcome or to `whole_errors`, named after `key`."""
    prefix = f"{key}_" if key else ""
    if isinstance(result, list) and result and all(map(_is_a_result, result)):
        # As one array, several results would lose their errors.
        result = {f"value{number}": each for number, each in enumerate(result)}
    if isinstance(result, Mapping):
        for name, part in result.items():
            _flatten(part, f"{prefix}{name}", into, whole_errors)
        return
    result, rows = result if isinstance(result, Rows) else (result, {})
    variables, labels = _layout_of(result)
    if isinstance(result, Result):
        into.provenance = into.provenance or dict(result.provenance)
        into.names[key or "value"] = result.long_name()
    for field, (dims, values) in variables.items():
        if (
            array := rows[field] if field in rows else np.array(values)[None]
        ).dtype.kind not in "fiub":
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


def _is_a_result(value: object) -> bool:
    return isinstance(value.first if isinstance(value, Rows) else value, Result)


def _layout_of(result: object) -> DatasetLayout:
    """Return the variables and labels of a result, a labelled array, or plain numbers."""
    if isinstance(result, Result):
        return result.layout()
    if hasattr(result, "dims") and hasattr(result, "values"):
        labelled = cast("xarray.DataArray", result)
        dims = cast(tuple[str, ...], tuple(labelled.dims))
        return DatasetLayout(
            {"value": (dims, labelled.values)},
            {dim: labelled[dim].values for dim in dims if dim in labelled.coords},
        )
    values = cast(ArrayLike, result)
    dims = tuple(f"dim_{axis}" for axis in range(np.ndim(values)))
    return DatasetLayout({"value": (dims, values)}, {})


@attrs.frozen
class Runner:
    """Runs the cells of a job. On a worker that has other code than the caller, it says so."""

    job: Job
    doubt: str = ""

    def __call__(self, cell: Cell) -> CellOutcome:
        return self.doubted(self.job.outcome(cell))

    def doubted(self, outcome: CellOutcome) -> CellOutcome:
        """Return an `outcome` with the doubt of this worker, if there is one."""
        if not self.doubt:
            return outcome
        return attrs.evolve(
            outcome, warning=f"{self.doubt} {outcome.warning}".strip(), lasting=False
        )

    def __reduce__(self) -> tuple[Callable[[Job], "Runner"], tuple[Job]]:
        return _received, (self.job,)


def _received(job: Job) -> Runner:
    found = fingerprint(job.code).portable if job.expected else {}
    for name, text in job.expected.items():
        if found.get(name, text) != text:
            return Runner(
                job,
                f"The worker has another value than the caller for {name}: {found[name]}, not "
                f"{text}. Workers import modules for themselves, so set the value in its file, or "
                "restart after an edit. The cell is not stored.",
            )
    return Runner(job)


def fatal(reason: str) -> CellOutcome:
    """Return the outcome of a cell that killed its worker."""
    return CellOutcome("failed", reason, lasting=False)
