"""What a sweep keeps in its store: its settings, and each cell under a key."""

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np

from rds._support.checks import Indices
from rds._support.files import numbered
from rds._support.parameters import Record, fields, is_sparse, recorded, stored
from rds.work.copies import Additions, with_values
from rds.work.fingerprint.data import as_parameter
from rds.work.fingerprint.describe import Fingerprint, fingerprint
from rds.work.fingerprint.parts import is_cache
from rds.work.store import FILE, Store, StoreEntry
from rds.work.sweeps.cells import Block, CellOutcome, Job
from rds.work.sweeps.grid import Grid

#: A parameter of one of these types is written in full in the key of each cell.
_IN_KEYS = (type(None), bool, int, float, str, np.float64, np.int64)
#: The fields of an `CellOutcome` that are kept as JSON.
_FACTS = ("reason", "warning", "labels", "names", "provenance")


def settings(job: Job) -> Fingerprint:
    """Describe all that results depend on but the cells' keys, and warn of what cannot be."""
    model = with_values(job.model, {}, Additions())
    in_keys = {name for name, value in fields(model).items() if type(value) in _IN_KEYS}
    state = {
        name: as_parameter(value)
        for name, value in stored(model).items()
        if name not in in_keys and not is_cache(model, name)
    }
    state |= job.added.values
    found = fingerprint(job.code | {f"the model's {name}": state[name] for name in sorted(state)})
    found.warn_of_the_unknown()
    return found


def as_in_store(
    fixed: Record, job: Job, header: Mapping[str, Any], texts: Mapping[str, str]
) -> Record:
    """Return the `fixed` parameters, spelled as in the keys of a store with this `header`.

    An older store has a large array in full, and a sparse one by its repr, in place of a digest.
    Its settings hold the values of both. So do the `texts` of an object whose repr varies, as
    that of a set does.
    """
    given, spelled = fields(job.model), dict(fixed)
    for name, old in header.get("fixed", {}).items():
        if header["settings"] == texts and name in fixed and type(given.get(name)) not in _IN_KEYS:
            spelled[name] = old
        elif isinstance(fixed.get(name), dict) and not isinstance(old, dict):
            if is_sparse(given.get(name)):
                is_same = old == repr(given[name])
            else:
                is_same = recorded(np.array(old)) == fixed[name]
            if is_same:
                spelled[name] = old
    return spelled


def key(cell: Mapping[str, object]) -> str:
    """Return the text that identifies a cell, given all its parameters. 2 and 2.0 are one value."""
    whole = {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in cell.items()
    }
    return json.dumps(whole, sort_keys=True)


def keep(blocks: Sequence[Block], disk: Store, fixed: Record, grid: Grid) -> None:
    """Write each cell of some `blocks` under its own key, unless its failure may pass."""
    disk.put(
        (key({**fixed, **cell}), _entry_of(outcome.of_one(place)))
        for numbers, outcome in blocks
        if outcome.lasting
        for place, cell in enumerate(grid.cells(numbers))
    )


def stored_blocks(disk: Store, fixed: Record, grid: Grid) -> list[Block]:
    """Return each cell of a `grid` that a store has."""
    numbers = np.arange(len(grid))
    entries = disk.get(key({**fixed, **cell}) for cell in grid.cells(numbers))
    pairs = zip(numbers[:, None], entries, strict=True)
    return [Block(number, _outcome_of(entry)) for number, entry in pairs if entry]


def missing_from(stored: Sequence[Block], grid: Grid) -> Indices:
    """Return the numbers of the cells that are not among the `stored_blocks`."""
    return np.delete(np.arange(len(grid)), [block.numbers[0] for block in stored])


def _entry_of(outcome: CellOutcome) -> StoreEntry:
    facts = {name: getattr(outcome, name) for name in _FACTS}
    variables = {name: (dims, array[0, ...]) for name, (dims, array) in outcome.variables.items()}
    return StoreEntry(outcome.status, facts, variables)


def _outcome_of(entry: StoreEntry) -> CellOutcome:
    variables = {name: (dims, array[None]) for name, (dims, array) in entry.variables.items()}
    return CellOutcome(entry.status, variables=variables, **entry.facts)


@attrs.frozen
class Temporary:
    """The path of a store that lasts only until its results are written elsewhere.

    Its header says so, until a sweep names the folder as a store like any other.
    """

    folder: Path

    @classmethod
    def near(cls, wanted: Path) -> Self:
        """Return the first name like `wanted` that is free, or holds such a store."""
        stores = map(cls, numbered(wanted))
        return next(each for each in stores if not os.path.lexists(each) or each.is_there())

    def __fspath__(self) -> str:
        return os.fspath(self.folder)

    def is_there(self) -> bool:
        """Return whether the folder holds a temporary store."""
        if not (self.folder / FILE).is_file():
            return False
        with (
            contextlib.suppress(ValueError, OSError),
            contextlib.closing(Store(self.folder)) as disk,
        ):
            return "temporary" in disk.header()
        return False

    def discard(self) -> None:
        """Delete the store, and its folder unless that holds something else."""
        if self.is_there():
            with contextlib.suppress(OSError):
                (self.folder / FILE).unlink()
                self.folder.rmdir()
