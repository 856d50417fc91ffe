"""The cells of a sweep: run one, reduce its result to plain arrays, and make a dataset of all."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds import errors
from rds._support import checks
from rds.results.base import ERROR_FIELDS, DatasetLayout, Result
from rds.results.tables import unused
from rds.theory.runs.provenance import attributes
from rds.version import VERSION
from rds.work.copies import Additions, with_values
from rds.work.fingerprint.describe import fingerprint

if TYPE_CHECKING:
    import xarray


#: The value of each varied parameter.
Cell: TypeAlias = Mapping[str, float | str]
#: Arrays of real numbers by name, each after the names of its dimensions.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], NDArray[np.generic]]]

_NOTES = ("status", "reason", "warning")
#: The memory that a cell takes apart from its arrays, counted in floats.
FLOATS_PER_CELL = 200


@attrs.define
class CellOutcome:
    """What came of a cell. It is `lasting` unless the failure may not happen again."""

    status: str = "ok"
    reason: str = ""
    warning: str = ""
    variables: Variables = attrs.field(factory=dict)
    labels: dict[str, list[float | str]] = attrs.field(factory=dict)
    names: dict[str, str] = attrs.field(factory=dict)
    provenance: dict[str, object] = attrs.field(factory=dict)
    lasting: bool = True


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
        found = CellOutcome()
        whole_errors: Variables = {}
        try:
            with errors.collected() as messages:
                _flatten(self(cell), "", found, whole_errors)
            # These give way to a key of the user's, such as "top_error" beside "top".
            for name, variable in whole_errors.items():
                found.variables[unused(name, found.variables)] = variable
            found.warning = " ".join(messages)
        except errors.DivergenceError as error:
            return CellOutcome("diverged", str(error))
        except Exception as error:
            text = error.args[0] if error.args and isinstance(error.args[0], str) else error
            lasting = not isinstance(error, OSError | MemoryError | ImportError)
            return CellOutcome("failed", f"{type(error).__name__}: {text}", lasting=lasting)
        return found


def _flatten(result: object, key: str, into: CellOutcome, whole_errors: Variables) -> None:
    """Add the arrays of `result` to an outcome or to `whole_errors`, named after `key`."""
    prefix = f"{key}_" if key else ""
    if isinstance(result, list) and result and all(isinstance(each, Result) for each in result):
        # As one array, several results would lose their errors.
        result = {f"value{number}": each for number, each in enumerate(result)}
    if isinstance(result, Mapping):
        for name, part in result.items():
            _flatten(part, f"{prefix}{name}", into, whole_errors)
        return
    variables, labels = _layout_of(result)
    if isinstance(result, Result):
        into.provenance = into.provenance or dict(result.provenance)
        into.names[key or "value"] = result.long_name()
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
        outcome = self.job.outcome(cell)
        if self.doubt:
            outcome.warning, outcome.lasting = f"{self.doubt} {outcome.warning}".strip(), False
        return outcome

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


def check_size(outcome: CellOutcome, cells: int) -> None:
    """Refuse a grid whose results, if all like this one, would not fit in memory."""
    size = sum(array.size for _, array in outcome.variables.values())
    # Each array is held twice: in its outcome, and in the dataset.
    floats = cells * (2 * size + FLOATS_PER_CELL)
    checks.fits_in_memory(
        f"The results of {cells:,} cells", floats, "Return less from each, or split the grid."
    )


def assemble(header: Mapping[str, Any], outcomes: Sequence[CellOutcome]) -> "xarray.Dataset":
    """Return the dataset. What is missing, or shorter in one cell than in another, is NaN."""
    import xarray

    grid = header["grid"]
    good = [each for each in outcomes if each.status == "ok"]
    shape = tuple(map(len, grid.values()))
    coords = dict(grid)
    cells = [dict(outcome.variables) for outcome in outcomes]
    for dim in dict.fromkeys(dim for each in good for dim in each.labels):
        labels = [each.labels[dim] for each in good if dim in each.labels]
        if all(each == labels[0] for each in labels):
            coords[unused(dim, grid)] = labels[0]
        elif np.asarray(labels[0]).dtype.kind in "fiu":
            for cell, outcome in zip(cells, outcomes, strict=True):
                if dim in outcome.labels:
                    cell[f"{dim}_values"] = (dim,), np.array(outcome.labels[dim])
    data: dict[str, tuple[object, ...]] = {}
    for name, (dims, values) in _stacked(cells).items():
        long_name = next((each.names[name] for each in good if name in each.names), None)
        labelled = (*grid, *(unused(dim, grid) for dim in dims))
        described = {"long_name": long_name} if long_name else {}
        data[unused(name, [*coords, *_NOTES])] = (
            labelled,
            values.reshape(shape + values.shape[1:]),
            described,
        )
    if not data:
        data["value"] = list(grid), np.full(shape, np.nan)
    for note in _NOTES:
        texts = np.array([getattr(outcome, note) for outcome in outcomes], dtype=object)
        data[unused(note, grid)] = list(grid), texts.reshape(shape)
    return xarray.Dataset(data, coords, attributes(_provenance(header, good)))


def _provenance(header: Mapping[str, Any], outcomes: Sequence[CellOutcome]) -> dict[str, object]:
    """Return the sweep's own record, with the entries on which all of `outcomes` agree."""
    first = outcomes[0].provenance if outcomes else {}
    record = {
        name: value
        for name, value in first.items()
        if all(outcome.provenance.get(name) == value for outcome in outcomes)
    }
    record |= {
        "model": header["model"],
        "parameters": header["fixed"],
        "varied": list(header["grid"]),
    }
    record.setdefault("version", VERSION)
    return record


def _stacked(cells: list[Variables]) -> Variables:
    """Stack each variable over the cells, padded to the longest that each dimension has been."""
    layouts: dict[tuple[str, tuple[str, ...]], list[tuple[int, NDArray[np.generic]]]] = {}
    sizes: dict[str, int] = {}
    for number, cell in enumerate(cells):
        for name, (dims, array) in cell.items():
            layouts.setdefault((name, dims), []).append((number, array))
            for dim, size in zip(dims, array.shape, strict=True):
                sizes[dim] = max(sizes.get(dim, 0), size)
    stacked: Variables = {}
    for (name, dims), arrays in layouts.items():
        values = np.full((len(cells), *(sizes[dim] for dim in dims)), np.nan)
        for number, array in arrays:
            place: tuple[int | slice, ...] = (number, *(slice(size) for size in array.shape))
            values[place] = array
        stacked[unused(name, stacked)] = dims, values
    return stacked
