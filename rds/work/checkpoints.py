"""What a single long analysis keeps in its store: its progress, a note, and its result."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rds import storage
from rds._support.files import PathLike
from rds.errors import warn_caller
from rds.results.base import Result
from rds.theory.runs.provenance import to_json
from rds.work.store import FILE, Store, StoreEntry, refuse_old_checkpoints

#: A checkpoint is plain arrays, so that reading one runs no code.
Arrays: TypeAlias = Mapping[str, np.ndarray]
#: What an analysis may return.
Results: TypeAlias = Result | Sequence[Result] | Mapping[str, Result]

#: Unfinished work is saved after so many seconds.
INTERVAL = 2.0
#: Writing may take this share of the time, after so many seconds that are free.
_WRITING_SHARE, _FREE_SECONDS = 0.02, 0.05
#: The key of a checkpoint is a string of JSON, so none is one of these.
_NOTE, _RESULT = "note", "result"


class Checkpoints:
    """The progress of an `analysis` in `folder`, which must have been made with these `settings`.

    Once it is open, a store that fails costs a warning and never the run.
    """

    def __init__(
        self, folder: PathLike, analysis: str, settings: Mapping[str, str], *, trust: bool
    ) -> None:
        folder = Path(os.path.expanduser(folder))
        refuse_old_checkpoints(folder)
        if any(folder.glob("[!.]*")) and not (folder / FILE).exists():
            raise ValueError(
                f"{folder} holds other files, and no store. Name a new or empty folder."
            )
        self._store = Store(folder)
        self._opened = self._last_saved = time.monotonic()
        self._seconds_writing = 0.0
        self._has_failed = False
        with contextlib.ExitStack() as refusal:
            refusal.callback(self.close)
            self._store.claim({"analysis": analysis, "settings": settings}, trust=trust)
            (noted,) = self._store.get([_NOTE])
            refusal.pop_all()
        #: What `write_note` was last given, as JSON gives it back. Without any work it is None.
        self.note: Any = noted.facts["note"] if noted else None

    def close(self) -> None:
        """Release the store."""
        self._store.close()

    def write_note(self, value: object) -> None:
        """Replace the `note`. A store that holds nothing else is free for any other call."""
        self.note = json.loads(to_json(value))
        with self._attempt():
            self._store.put([(_NOTE, StoreEntry("note", {"note": value}, {}))], durable=False)

    def load(self, key: str) -> Arrays | None:
        """Return the checkpoint under `key`, or None if there is none or it is damaged."""
        entry = None
        with self._attempt():
            (entry,) = self._store.get([json.dumps(key)])
        if entry is None:
            return None
        # The copies are aligned in memory, as kernels need.
        return {name: array.copy() for name, (_, array) in entry.variables.items()}

    def offer(self, key: str, arrays: Callable[[], Arrays], *, finished: bool) -> None:
        """Save a checkpoint if it is time for one, and that keeps the cost of writing small."""
        now = time.monotonic()
        allowance = _FREE_SECONDS + _WRITING_SHARE * (now - self._opened)
        if self._seconds_writing <= allowance and (finished or now - self._last_saved >= INTERVAL):
            self.save(key, arrays())

    def save(self, key: str, arrays: Arrays) -> None:
        """Save a checkpoint, without waiting for the disk."""
        start = time.monotonic()
        entry = StoreEntry(
            "ok", {}, {name: ((), np.asarray(array)) for name, array in arrays.items()}
        )
        with self._attempt():
            self._store.put([(json.dumps(key), entry)], durable=False)
        self._last_saved = time.monotonic()
        self._seconds_writing += self._last_saved - start

    def discard(self, kind: str) -> None:
        """Delete the checkpoints whose keys start with `kind` and a hyphen."""
        with self._attempt():
            self._store.discard(json.dumps(f"{kind}-").removesuffix('"'))

    def keep(self, results: Results) -> None:
        """Save what the analysis returns, for `kept_result`, as a netCDF file for each result."""
        if isinstance(results, Result):
            shape, named = "result", {"": results}
        elif isinstance(results, Mapping):
            shape, named = "dict", dict(results)
        else:
            shape, named = "list", {str(index): each for index, each in enumerate(results)}
        try:
            files = {name: np.frombuffer(storage.encoded(named[name]), np.uint8) for name in named}
            entry = StoreEntry("ok", {"shape": shape}, {name: ((), files[name]) for name in files})
            self._store.put([(_RESULT, entry)])
        except (OSError, ValueError, MemoryError) as error:
            warn_caller(
                f"The result could not be written to {self._store.folder}, so rds.load will not "
                f"find it there. It is returned all the same: keep it with rds.save. ({error})",
                UserWarning,
            )

    @contextlib.contextmanager
    def _attempt(self) -> Iterator[None]:
        """Go on if the store is full, damaged or taken over, with a warning the first time."""
        try:
            yield
        except (OSError, ValueError) as error:
            if not self._has_failed:
                warn_caller(
                    "A checkpoint could not be written or read. The run goes on, but would resume "
                    f"only from an earlier point. ({error})",
                    UserWarning,
                )
            self._has_failed = True


def kept_result(store: Store) -> object:
    """Return what `Checkpoints.keep` was last given, from a `store` whose header has been read."""
    (entry,) = store.get([_RESULT])
    if entry is None:
        raise ValueError(
            f"The store {store.folder} holds no finished result. Repeat the call that made it, "
            "which goes on from its checkpoints."
        )
    named = {
        name: storage.decoded(file.tobytes(), f"The result in {store.folder}")
        for name, (_, file) in entry.variables.items()
    }
    if entry.facts["shape"] == "result":
        return named[""]
    return named if entry.facts["shape"] == "dict" else list(named.values())
