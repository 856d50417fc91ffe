"""A sweep's finished cells on disk: a folder with an SQLite file, which a crash cannot tear."""

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rds.sweeps.cells import Outcome
from rds.theory.provenance import to_json

#: Raise this when the layout changes, and teach `Store` to read the older ones.
FORMAT = 1
FILE = "cells.sqlite"

#: The fields of an `Outcome` that the column ``facts`` holds as JSON, under these names.
_JSON_FIELDS = ("reason", "warning", "labels", "names", "provenance")
#: How long to wait for another process that is writing.
_LOCK_SECONDS = 60
_MAX_DIFFERENCES_SHOWN = 5


def key(cell: Mapping[str, object]) -> str:
    """Return the text that identifies a cell, given all its parameters. 2 and 2.0 are one value."""
    whole = {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in cell.items()
    }
    return json.dumps(whole, sort_keys=True)


class Store:
    """The cells in `folder`, with a header that says what made them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if folder.exists() and not folder.is_dir():
            raise ValueError(
                f"The store {folder} must be a folder, but it is a file. Name another."
            )
        folder.mkdir(parents=True, exist_ok=True)
        with self._explained():
            self._db = sqlite3.connect(folder / FILE, timeout=_LOCK_SECONDS)
            (written,) = self._db.execute("PRAGMA user_version").fetchone()
            if written > FORMAT:
                self.close()
                raise ValueError(f"The store {folder} has the newer format {written}. Upgrade rds.")
            if not written:
                self._db.executescript(
                    "BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS header (text TEXT);"
                    "CREATE TABLE IF NOT EXISTS cells (key TEXT PRIMARY KEY, status TEXT, "
                    f"facts TEXT, data BLOB); PRAGMA user_version = {FORMAT}; COMMIT;"
                )

    def close(self) -> None:
        """Release the file."""
        self._db.close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn the errors of SQLite into ones that say what to do."""
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(
                f"Cannot use the store {self.folder}: {error}. Its finished cells are safe: free "
                "some space or mend the permissions, and repeat the call."
            ) from error
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"The store {self.folder} is damaged or foreign ({error}). Name another."
            ) from error

    def header(self) -> dict[str, Any]:
        """Return the settings, the fixed parameters and the grid of the latest sweep, if any."""
        with self._explained():
            row = self._db.execute("SELECT text FROM header").fetchone()
        return dict(json.loads(row[0])) if row else {}

    def claim(self, header: Mapping[str, object]) -> None:
        """Make this the store of a sweep, unless it holds results of another."""
        old = self.header()
        new = json.loads(to_json(header))
        differences = list(_differences(old, new)) if old else []
        with self._explained(), self._db:
            if differences:
                if self._db.execute("SELECT 1 FROM cells WHERE status != 'failed'").fetchone():
                    raise ValueError(
                        f"The store {self.folder} was made with other settings or equations: "
                        f"{'; '.join(differences[:_MAX_DIFFERENCES_SHOWN])}. "
                        "Restore those, or name a new store. "
                        "rds.load still reads this one."
                    )
                self._db.execute("DELETE FROM cells")
            if new != old:
                self._db.execute("DELETE FROM header")
                self._db.execute("INSERT INTO header VALUES (?)", [json.dumps(new)])

    def get(self, cell: str) -> Outcome | None:
        """Return the outcome of a cell, if it has one."""
        with self._explained():
            query = "SELECT status, facts, data FROM cells WHERE key = ?"
            if (row := self._db.execute(query, [cell]).fetchone()) is None:
                return None
        return _decoded(*row)

    def put(self, cells: Iterable[tuple[str, Outcome]]) -> None:
        """Write outcomes, and return when they are on disk."""
        rows = [(cell, *_encoded(outcome)) for cell, outcome in cells]
        with self._explained(), self._db:
            self._db.executemany("INSERT OR REPLACE INTO cells VALUES (?, ?, ?, ?)", rows)


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Yield a text for each fixed parameter and each setting in which two headers differ."""
    for part in ("fixed", "settings"):
        then, now = old[part], new[part]
        for name in then | now:
            # A parameter that was fixed may become a dimension, and the other way round.
            if part == "fixed" and not (name in then and name in now):
                continue
            if then.get(name) != now.get(name):
                yield f"{name}: {then.get(name)!s:.200} then, {now.get(name)!s:.200} now"


def _encoded(outcome: Outcome) -> tuple[str, str, bytes]:
    """Return the status, the description as JSON, and the arrays end to end."""
    description = {name: getattr(outcome, name) for name in _JSON_FIELDS}
    description["variables"] = [
        (name, dims, array.dtype.str, array.shape)
        for name, (dims, array) in outcome.variables.items()
    ]
    data = b"".join(array.tobytes() for _, array in outcome.variables.values())
    return outcome.status, to_json(description), data


def _decoded(status: str, text: str, data: bytes) -> Outcome:
    """Undo `_encoded`."""
    description = json.loads(text)
    variables = {}
    offset = 0
    for name, dims, dtype, shape in description.pop("variables"):
        array = np.frombuffer(data, dtype, int(np.prod(shape)), offset).reshape(shape)
        variables[name] = tuple(dims), array
        offset += array.nbytes
    return Outcome(status, variables=variables, **description)
