"""A sweep's finished cells on disk: a folder with an SQLite file, which a crash cannot tear."""

import contextlib
import hashlib
import json
import os
import secrets
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import attrs

from rds._support.files import numbered
from rds.theory.provenance import to_json
from rds.work.sweeps.cells import Outcome
from rds.work.sweeps.encoding import add_unmeasured_errors, decoded, encoded
from rds.work.sweeps.settings import differences

#: Raise this when the layout changes, and teach `Store` to read the older ones.
FORMAT = 2
#: Raise this when a release changes results beyond their errors. A header without it has 1.
METHODS = 2
FILE = "cells.sqlite"

_TABLES = (
    "CREATE TABLE header (json TEXT, checksum TEXT)",
    "CREATE TABLE outcomes (key TEXT PRIMARY KEY, status TEXT, checksum TEXT)",
    "CREATE TABLE pieces (checksum TEXT, number INTEGER, data BLOB, "
    "PRIMARY KEY (checksum, number))",
)
#: How long to wait for another process that is writing.
_LOCK_SECONDS = 60
#: The errors of SQLite that come from the machine, and not from what the file holds.
_MACHINE_ERRORS = ("FULL", "IOERR", "READONLY", "CANTOPEN", "PERM", "BUSY", "LOCKED", "NOLFS")
_UNVOUCHED = (
    "is of format 1, and may have been made with other settings or equations, since it does not "
    "record them all. If they are the same"
)
_OTHER_METHODS = (
    "was made by another release of rds, whose results may differ, as the changelog says. Name a "
    "new store. If those changes do not affect this study, and the code is the same"
)
#: What reading bytes that were changed may raise.
_DAMAGE = (ValueError, TypeError, KeyError, AttributeError)


def key(cell: Mapping[str, object]) -> str:
    """Return the text that identifies a cell, given all its parameters. 2 and 2.0 are one value."""
    whole = {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in cell.items()
    }
    return json.dumps(whole, sort_keys=True)


class Store:
    """The cells in `folder`, with a header that says what made them.

    The header has a random identity, which is renewed when other settings take over. A cell's
    checksum includes it, and it is checked with each write, so no two sweeps can mix their cells.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._identity = ""
        if folder.exists() and not folder.is_dir():
            raise ValueError(
                f"The store {folder} must be a folder, but it is a file. Name another."
            )
        folder.mkdir(parents=True, exist_ok=True)
        with self._explained():
            self._db = sqlite3.connect(folder / FILE, timeout=_LOCK_SECONDS, isolation_level=None)
        # Damaged text need not be UTF-8.
        self._db.text_factory = bytes

    def close(self) -> None:
        """Release the file."""
        self._db.close()

    def header(self) -> dict[str, Any]:
        """Return the header of the latest sweep, if any. `get` then reads that sweep's cells."""
        with self._transaction("DEFERRED"):
            header = self._header()
        self._identity = header.get("identity", "")
        return header

    def claim(self, header: Mapping[str, object], *, trust: bool) -> None:
        """Make this the store of a sweep. Refuse if it holds another's results, unless `trust`."""
        new = json.loads(to_json({**header, "methods": METHODS}))
        with self._transaction("IMMEDIATE"):
            written, old = self._format(), self._header()
            changes = old and _why_not(written, old, new)
            table = "cells" if written == 1 else "outcomes"
            query = f"SELECT 1 FROM {table} WHERE status != 'failed'"
            if changes and not trust and self._db.execute(query).fetchone():
                raise ValueError(
                    f"The store {self.folder} {changes}, pass trust_store=True, or --trust-store "
                    "to the command. rds.load still reads it."
                )
            if changes:
                # The change may have mended them.
                self._db.execute(f"DELETE FROM {table} WHERE status = 'failed'")
            is_kept = "identity" in old and (trust or not changes)
            self._identity = new["identity"] = old["identity"] if is_kept else secrets.token_hex(16)
            if written < FORMAT:
                self._upgrade(written)
            elif changes:
                self._db.execute(
                    "DELETE FROM pieces WHERE checksum NOT IN (SELECT checksum FROM outcomes)"
                )
            if (text := json.dumps(new)) != json.dumps(old):
                self._db.execute("DELETE FROM header")
                self._db.execute("INSERT INTO header VALUES (?, ?)", [text, _sum([text.encode()])])

    def get(self, cells: Iterable[str]) -> list[Outcome | None]:
        """Return the outcome of each cell, or None if it has none or a damaged one."""
        found: list[Outcome | None] = []
        damaged = 0
        # One long transaction would hold up a sweep that is writing.
        with self._explained():
            self._check_identity()
            read = self._read_format_1 if self._format() == 1 else self._read
            for cell in cells:
                try:
                    found.append(read(cell))
                except (sqlite3.DatabaseError, *_DAMAGE) as error:
                    if _is_the_machines(error):
                        raise
                    found.append(None)
                    damaged += 1
        if damaged:
            warnings.warn(
                f"{damaged:,} of the cells in the store {self.folder} are damaged, and count as "
                "missing. A sweep computes them again.",
                stacklevel=3,
            )
        return found

    def put(self, cells: Iterable[tuple[str, Outcome]]) -> None:
        """Write outcomes, and return when they are on disk."""
        with self._transaction("IMMEDIATE"):
            self._check_identity()
            for cell, outcome in cells:
                self._write(cell, outcome)

    @contextlib.contextmanager
    def _transaction(self, kind: str) -> Iterator[None]:
        """Do all or nothing, with no other process's writing in between."""
        with self._explained():
            self._db.execute(f"BEGIN {kind}")
            try:
                yield
                if kind == "IMMEDIATE":
                    self._db.commit()
            finally:
                self._db.rollback()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn the errors of SQLite into ones that say what to do."""
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            if _is_the_machines(error):
                raise OSError(
                    f"Cannot use the store {self.folder}: {error}. Its finished cells are safe: "
                    "free some space or mend the permissions, and repeat the call."
                ) from error
            raise self._damaged(str(error)) from error

    def _damaged(self, sign: str) -> ValueError:
        return ValueError(f"The store {self.folder} is damaged or foreign ({sign}). Name another.")

    def _format(self) -> int:
        """Return the format of the file, which is 0 if it is empty."""
        (written,) = self._db.execute("PRAGMA user_version").fetchone()
        if written > FORMAT:
            raise ValueError(
                f"The store {self.folder} has the newer format {written}. Upgrade rds."
            )
        if written < 1 and self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise self._damaged("it has no format")
        return int(written)

    def _header(self) -> dict[str, Any]:
        if not (written := self._format()):
            return {}
        columns = "text" if written == 1 else "json, checksum"
        row = self._db.execute(f"SELECT {columns} FROM header").fetchone()
        if written == 1 and row is None:
            return {}
        with contextlib.suppress(*_DAMAGE):
            if written == 1 or _sum([row[0]]) == row[1].decode():
                return dict(json.loads(row[0]))
        raise self._damaged("its header is not as it was written")

    def _check_identity(self) -> None:
        if self._header().get("identity", "") != self._identity:
            raise ValueError(
                f"Another sweep, with other settings, has taken over the store {self.folder}. "
                "Give each sweep a store of its own."
            )

    def _checksum(self, cell: str, status: str, pieces: Iterable[bytes | bytearray]) -> str:
        return _sum([f"{self._identity}\n{cell}\n{status}\n".encode()], pieces)

    def _read(self, cell: str) -> Outcome | None:
        query = "SELECT status, checksum FROM outcomes WHERE key = ?"
        if (row := self._db.execute(query, [cell]).fetchone()) is None:
            return None
        status, checksum = (text.decode() for text in row)
        data = bytearray()
        query = "SELECT data FROM pieces WHERE checksum = ? ORDER BY number"
        for (piece,) in self._db.execute(query, [checksum]):
            data += piece
        if self._checksum(cell, status, [data]) != checksum:
            raise ValueError("The checksum differs.")
        return decoded(status, data)

    def _write(self, cell: str, outcome: Outcome) -> None:
        checksum = self._checksum(cell, outcome.status, encoded(outcome))
        self._db.execute(
            "DELETE FROM pieces "
            "WHERE checksum IN (?, (SELECT checksum FROM outcomes WHERE key = ?))",
            [checksum, cell],
        )
        row = cell, outcome.status, checksum
        self._db.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?)", row)
        pieces = ((checksum, number, piece) for number, piece in enumerate(encoded(outcome)))
        self._db.executemany("INSERT INTO pieces VALUES (?, ?, ?)", pieces)

    def _read_format_1(self, cell: str) -> Outcome | None:
        query = "SELECT status, facts, data FROM cells WHERE key = ?"
        if (row := self._db.execute(query, [cell]).fetchone()) is None:
            return None
        status, facts, data = row
        return decoded(status.decode(), facts + b"\n" + data)

    def _upgrade(self, written: int) -> None:
        """Make the tables of the present format, and move into them the cells of format 1."""
        self._db.execute("DROP TABLE IF EXISTS header")
        for table in _TABLES:
            self._db.execute(table)
        if written == 1:
            for (cell,) in self._db.execute("SELECT key FROM cells").fetchall():
                # A cell that cannot be read is left behind, and so is computed again.
                with contextlib.suppress(*_DAMAGE):
                    if outcome := self._read_format_1(cell.decode()):
                        add_unmeasured_errors(outcome)
                        # The new row can then take its place in the file.
                        self._db.execute("DELETE FROM cells WHERE key = ?", [cell.decode()])
                        self._write(cell.decode(), outcome)
            self._db.execute("DROP TABLE cells")
        self._db.execute(f"PRAGMA user_version = {FORMAT}")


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


def _why_not(written: int, old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Return why the cells of two headers must not be mixed, and when they may, or else ""."""
    if written == 1:
        return _UNVOUCHED
    if old.get("methods") != METHODS:
        return _OTHER_METHODS
    changes = differences(old, new)
    return changes and (
        f"was made with other settings or equations: {changes}. Restore those, or name a new "
        "store. If the change cannot affect the results"
    )


def _sum(*groups: Iterable[bytes | bytearray]) -> str:
    """Return the SHA-256 of all the bytes, end to end."""
    total = hashlib.sha256()
    for group in groups:
        for part in group:
            total.update(part)
    return total.hexdigest()


def _is_the_machines(error: Exception) -> bool:
    name: str = getattr(error, "sqlite_errorname", "")
    return name.removeprefix("SQLITE_").startswith(_MACHINE_ERRORS)
