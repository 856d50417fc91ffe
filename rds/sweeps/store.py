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


def key(cell: Mapping[str, Any]) -> str:
    """Return the text that identifies a cell, given all its parameters. 2 and 2.0 are one value."""
    whole = {
        name: int(v) if isinstance(v, float) and v.is_integer() else v for name, v in cell.items()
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
            self._db = sqlite3.connect(folder / FILE, timeout=60)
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

    def claim(self, header: dict[str, Any]) -> None:
        """Make this the store of a sweep, unless it holds results of another."""
        old, new = self.header(), json.loads(to_json(header))
        differences = [
            f"{name}: {old[part].get(name)!s:.200} then, {new[part].get(name)!s:.200} now"
            for part in ("fixed", "settings")
            for name in (old[part] | new[part] if old else ())
            if old[part].get(name) != new[part].get(name)
            # A parameter that was fixed may become a dimension, and the other way round.
            and (part == "settings" or (name in old[part] and name in new[part]))
        ]
        with self._explained(), self._db:
            if differences:
                if self._db.execute("SELECT 1 FROM cells WHERE status != 'failed'").fetchone():
                    raise ValueError(
                        f"The store {self.folder} was made with other settings or equations: "
                        f"{'; '.join(differences[:5])}. Restore those, or name a new store. "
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
        facts, variables, offset = json.loads(row[1]), {}, 0
        for name, dims, dtype, shape in facts.pop("variables"):
            array = np.frombuffer(row[2], dtype, int(np.prod(shape)), offset).reshape(shape)
            variables[name], offset = (tuple(dims), array), offset + array.nbytes
        return Outcome(row[0], variables=variables, **facts)

    def put(self, cells: Iterable[tuple[str, Outcome]]) -> None:
        """Write outcomes, and return when they are on disk."""
        rows = []
        for cell, found in cells:
            facts = {
                n: getattr(found, n) for n in ("reason", "warning", "labels", "names", "provenance")
            }
            facts["variables"] = [
                (n, d, a.dtype.str, a.shape) for n, (d, a) in found.variables.items()
            ]
            data = b"".join(array.tobytes() for _, array in found.variables.values())
            rows.append((cell, found.status, to_json(facts), data))
        with self._explained(), self._db:
            self._db.executemany("INSERT OR REPLACE INTO cells VALUES (?, ?, ?, ?)", rows)
