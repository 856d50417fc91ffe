"""Where the analysis in progress keeps its checkpoints and runs its work.

The outermost analysis says so once, and need not pass anything down.
"""

import collections
import contextlib
import contextvars
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

import attrs
import numpy as np

from rds._support.files import PathLike
from rds.theory.cocycle import Cocycle
from rds.theory.runs.provenance import to_json
from rds.work.fingerprint.data import as_argument

if TYPE_CHECKING:
    from rds.work.checkpoints import Checkpoints, Results
    from rds.work.dispatch import Executor

_Results = TypeVar("_Results", bound="Results")


@attrs.define
class Timing:
    """The seconds that one kind of task takes for each unit of its estimated work.

    No result may depend on that.
    """

    #: How many tasks were timed. Before the first, a unit is taken to be a second.
    tasks: int = 0
    latest: float = 1.0
    #: The lesser of the last two, since a first task also compiles.
    least: float = 1.0

    def note(self, work: float, seconds: float) -> None:
        """Take in a task that was timed."""
        if work > 0:
            self.least, self.latest = min(self.latest, seconds / work), seconds / work
            self.tasks += 1


@attrs.frozen
class Resources:
    """With neither `checkpoints` nor an `executor`, work is simply done here."""

    checkpoints: "Checkpoints | None" = None
    executor: "Executor | None" = None
    #: The arguments that are no code. Checkpoints of others are not used, however trusted.
    arguments: Mapping[str, str] = attrs.field(factory=dict)
    #: How long each kind of task has taken, by its name.
    timings: Mapping[str, Timing] = attrs.field(factory=lambda: collections.defaultdict(Timing))

    @property
    def is_plain(self) -> bool:
        """Whether there is neither."""
        return self.checkpoints is None and self.executor is None

    def keep(self, result: _Results) -> _Results:
        """Return the analysis's `result`, and leave it in the store, if any, for `rds.load`."""
        if self.checkpoints is not None:
            self.checkpoints.keep(result)
        return result


PLAIN = Resources()
_current = contextvars.ContextVar("resources", default=PLAIN)


def current() -> Resources:
    """Return the resources of the analysis in progress."""
    return _current.get()


@contextlib.contextmanager
def using(
    store: PathLike | None,
    executor: "Executor | None",
    analysis: str,
    call: Mapping[str, object],
    *,
    trust: bool = False,
) -> Iterator[Resources]:
    """Do the work inside with this `store` and `executor`.

    `call` is the arguments of the `analysis` that must not change for the store to resume,
    unless the user says to `trust` it.
    """
    if store is None and executor is None:
        # An analysis that a user's function calls is no part of the one that called the function.
        with at(PLAIN):
            yield PLAIN
        return
    from rds.work import checkpoints, dispatch

    with contextlib.ExitStack() as stack:
        pool, kept, arguments = stack.enter_context(dispatch.opened(executor)), None, {}
        if store is not None:
            if not isinstance(store, str | os.PathLike):
                raise TypeError(f"store must be the name of a folder, not {store!r:.80}.")
            own = {name: value for name, value in call.items() if name != "phi"}
            arguments = _described({name: _without_code(value) for name, value in own.items()})
            kept = checkpoints.Checkpoints(store, analysis, _described(call), trust=trust)
            stack.callback(kept.close)
        with at(Resources(kept, pool, arguments)):
            yield current()


@contextlib.contextmanager
def at(place: Resources) -> Iterator[None]:
    """Do the work inside at that `place`."""
    token = _current.set(place)
    try:
        yield
    finally:
        _current.reset(token)


def _without_code(value: object) -> object:
    """Return an argument with None for each function, and the keys of a dict in their order."""
    if isinstance(value, Mapping):
        return [[str(key), _without_code(each)] for key, each in value.items()]
    if isinstance(value, list | tuple):
        return [_without_code(each) for each in value]
    return None if callable(value) else value


def _described(call: Mapping[str, object]) -> dict[str, str]:
    from rds.work.fingerprint.describe import fingerprint

    call = {name: as_argument(value) for name, value in call.items()}
    if type(start := call.get("x0")) is np.ndarray:
        # A single coordinate may be given as a number.
        call["x0"] = as_argument(start.squeeze())
    found = fingerprint(call)
    found.warn_of_the_unknown()
    # A cocycle's own description comes first, since a difference in it makes the best message.
    cocycles = (value for value in call.values() if isinstance(value, Cocycle))
    return {name: text for phi in cocycles for name, text in summary(phi).items()} | found.texts


def summary(phi: Cocycle) -> dict[str, str]:
    """Return what `phi` says of itself, without the reprs of parameters, which may vary."""
    record = dict(phi.describe())
    if isinstance(given := record.get("parameters"), dict):
        record["parameters"] = {key: v for key, v in given.items() if not isinstance(v, str)}
    return {f"the {name}": to_json(as_argument(entry)) for name, entry in record.items()}
