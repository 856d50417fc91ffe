"""One cell of a sweep: run it, and reduce what it returns to plain arrays."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import pickle
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from rds import errors, progress
from rds.parameters import parameters
from rds.results.base import Result
from rds.theory.provenance import to_json
from rds.threads import use_threads

Variables = dict[str, tuple[tuple[str, ...], Any]]

#: A batch of cells returns after about this long, so that little is ever unsaved.
BATCH_SECONDS = 0.1


@attrs.define
class Outcome:
    """What came of a cell. It is `lasting` unless the failure may not happen again."""

    status: str = "ok"
    reason: str = ""
    warning: str = ""
    variables: Variables = attrs.field(factory=dict)
    labels: dict[str, Any] = attrs.field(factory=dict)
    names: dict[str, str] = attrs.field(factory=dict)
    provenance: dict[str, Any] = attrs.field(factory=dict)
    lasting: bool = True


def with_values(model: Any, values: Mapping[str, Any]) -> Any:
    """Return a copy of `model` with some parameters changed, through its constructor."""
    if attrs.has(type(model)):
        return attrs.evolve(model, **values)
    if dataclasses.is_dataclass(model) and not isinstance(model, type):
        return dataclasses.replace(model, **values)
    if "__init__" not in {name for base in type(model).__mro__[:-1] for name in vars(base)}:
        clone = copy.copy(model)
        vars(clone).update(values)
        return clone
    accepted = inspect.signature(type(model)).parameters
    return type(model)(**{name: getattr(model, name) for name in accepted} | dict(values))


def check_copies(model: Any) -> None:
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

    analysis: Any
    model: Any
    arguments: frozenset[str]

    def __call__(self, cell: Mapping[str, Any]) -> Any:
        """Return what the analysis returns for a cell."""
        changed = {name: value for name, value in cell.items() if name not in self.arguments}
        return self.analysis(
            with_values(self.model, changed), **{n: cell[n] for n in self.arguments}
        )

    def outcome(self, cell: Mapping[str, Any]) -> Outcome:
        """Run a cell, and turn an error into a record."""
        found = Outcome()
        try:
            with errors.collected() as messages:
                _flatten(self(cell), "", found)
            found.warning = " ".join(messages)
        except errors.DivergenceError as error:
            return Outcome("diverged", str(error))
        except Exception as error:
            text = error.args[0] if error.args and isinstance(error.args[0], str) else error
            lasting = not isinstance(error, OSError | MemoryError | ImportError)
            return Outcome("failed", f"{type(error).__name__}: {text}", lasting=lasting)
        return found


def _flatten(result: Any, key: str, into: Outcome) -> None:
    prefix = key + "_" * bool(key)
    if isinstance(result, Mapping):
        for name, part in result.items():
            _flatten(part, f"{prefix}{name}", into)
        return
    if isinstance(result, Result):
        variables, labels = result._layout()
        into.provenance = into.provenance or dict(result.provenance)
        into.names[key or "value"] = result._long_name()
    elif hasattr(result, "dims") and hasattr(result, "values"):
        variables = {"value": (tuple(result.dims), result.values)}
        labels = {dim: result[dim].values for dim in result.dims if dim in result.coords}
    else:
        variables, labels = (
            {"value": (tuple(f"dim_{i}" for i in range(np.ndim(result))), result)},
            {},
        )
    for field, (dims, values) in variables.items():
        if (array := np.array(values)).dtype.kind not in "fiub":
            raise TypeError(
                f"The analysis returned {result!r:.80}. It must return a real number, an array, a "
                "result of rds, or a dict of them."
            )
        if (name := key if key and field == "value" else prefix + field) in into.variables:
            raise ValueError(f"Two parts of the result would be called {name!r}. Rename a key.")
        into.variables[name] = tuple(prefix + dim for dim in dims), array
    into.labels |= {prefix + dim: np.asarray(values).tolist() for dim, values in labels.items()}


def run_batch(
    job: Job | bytes, cells: list[dict[str, Any]], threads: int
) -> tuple[list[Outcome], float]:
    """Run `cells` in order until the time is up. Return their outcomes and the seconds taken."""
    ready, outcomes = _unpickled(job) if isinstance(job, bytes) else job, []
    with use_threads(threads), BLAS.single(), progress.muted():
        start = time.perf_counter()
        for cell in cells:
            outcomes.append(ready.outcome(cell))
            if time.perf_counter() - start > 2 * BATCH_SECONDS:
                break
        return outcomes, time.perf_counter() - start


@functools.lru_cache(maxsize=1)
def _unpickled(job: bytes) -> Job:
    loaded: Job = pickle.loads(job)
    return loaded


class _Blas:
    """Holds BLAS to one thread while any cell runs. More would change the last bits of results."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _controller(self) -> Any:
        # SciPy brings its own BLAS, which must be loaded to be found.
        import scipy.linalg  # noqa: F401
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    @contextlib.contextmanager
    def single(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limit = self._controller.limit(limits=1)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


BLAS = _Blas()
