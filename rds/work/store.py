"""Arrays by key on disk, for sweeps and single runs: an SQLite file, which a kill cannot tear."""

import contextlib
import hashlib
import json
import math
import secrets
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.parameters import Record
from rds.errors import warn_caller
from rds.results.tables import unused
from rds.theory.runs.provenance import to_json

_Bytes: TypeAlias = bytes | bytearray | memoryview

#: Raise this when the layout changes, and teach `Store` to read the older ones.
FORMAT = 2
#: Raise this when a release changes results beyond their errors. A header without it has 1.
METHODS = 2
FILE = "cells.sqlite"
#: SQLite holds at most 1 GB in a row, and copies each row that it writes.
PIECE_BYTES = 2**24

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
    "new store. If those changes do not affect this work, and the code is the same"
)
#: What reading bytes that were changed may raise.
_DAMAGE = (ValueError, TypeError, KeyError, AttributeError)
#: By this file an earlier release marked a folder of checkpoints, which were NumPy files.
_OLD_CHECKPOINTS = "checkpoints.json"
_MOST_DIFFERENCES_SHOWN = 5


class StoreEntry(NamedTuple):
    """What a store holds under one key. Reading it runs no code."""

    #: Any but "failed" and "note" counts as work, which protects the store from other settings.
    status: str
    facts: Record
    #: Arrays by name, each after the names of its dimensions, if it has any.
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]


class Store:
    """The entries in `folder`, with a header that says what made them.

    The header has a random identity, which is renewed when other settings take over. An entry's
    checksum includes it, and it is checked with each write, so no two calls can mix their entries.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._identity = ""
        if folder.exists() and not folder.is_dir():
            raise ValueError(
                f"The store {folder} must be a folder, but it is a file. Name another."
            )
        refuse_old_checkpoints(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with self._explained():
            self._db = sqlite3.connect(folder / FILE, timeout=_LOCK_SECONDS, isolation_level=None)
        # Damaged text need not be UTF-8.
        self._db.text_factory = bytes

    def close(self) -> None:
        """Release the file."""
        self._db.close()

    def header(self) -> Record:
        """Return the header of the latest call, if any. `get` then reads that call's entries."""
        with self._reading():
            header = self._header()
        self._identity = header.get("identity", "")
        return header

    def claim(self, header: Mapping[str, object], *, trust: bool) -> None:
        """Make this the store of a call. A note stays only with the work that it is about.

        Refuse if there is work of other `settings` or `fixed` parameters, unless `trust`. The
        header of a single run also names its `analysis`, which no trust can change.
        """
        new = json.loads(to_json({**header, "methods": METHODS}))
        with self._writing(durable=True):
            written, old = self._format(), self._header()
            table = "cells" if written == 1 else "outcomes"
            query = f"SELECT 1 FROM {table} WHERE status NOT IN ('failed', 'note')"
            has_work = bool(old and self._db.execute(query).fetchone())
            if has_work and old.get("analysis") != new.get("analysis"):
                then, now = (each.get("analysis", "a sweep") for each in (old, new))
                raise ValueError(
                    f"The store {self.folder} is that of {then}, and not of {now}. Name another."
                )
            changes = old and _why_not(written, old, new)
            if changes and has_work and not trust:
                raise ValueError(
                    f"The store {self.folder} {changes}, pass trust_store=True, or --trust-store "
                    "to the command. rds.load still reads it."
                )
            if changes:
                # The change may have mended what failed.
                self._db.execute(f"DELETE FROM {table} WHERE status = 'failed'")
            if old and not has_work:
                self._db.execute(f"DELETE FROM {table} WHERE status = 'note'")
            is_kept = "identity" in old and (has_work or not changes)
            self._identity = new["identity"] = old["identity"] if is_kept else secrets.token_hex(16)
            if written < FORMAT:
                self._upgrade(written)
            elif changes or not has_work:
                self._db.execute(
                    "DELETE FROM pieces WHERE checksum NOT IN (SELECT checksum FROM outcomes)"
                )
            if (text := json.dumps(new)) != json.dumps(old):
                self._db.execute("DELETE FROM header")
                self._db.execute("INSERT INTO header VALUES (?, ?)", [text, _sum([text.encode()])])

    def get(self, keys: Iterable[str]) -> list[StoreEntry | None]:
        """Return the entry under each key, or None if there is none or a damaged one."""
        with self._reading():
            self._check_identity()
            read = self._read_format_1 if self._format() == 1 else self._read
        found: list[StoreEntry | None] = []
        damaged = 0
        for key in keys:
            try:
                # One long transaction would hold up a process that is writing.
                with self._reading():
                    found.append(read(key))
            except _DAMAGE:
                found.append(None)
                damaged += 1
        if damaged:
            warn_caller(
                f"{damaged:,} of the records in the store {self.folder} are damaged, and count as "
                "missing. The call that made them computes them again.",
                UserWarning,
            )
        return found

    def put(self, entries: Iterable[tuple[str, StoreEntry]], *, durable: bool = True) -> None:
        """Write entries, all or none. If `durable`, wait until the disk itself has them."""
        with self._writing(durable=durable):
            self._check_identity()
            for key, entry in entries:
                self._write(key, entry)

    def discard(self, prefix: str) -> None:
        """Delete the entries whose keys start with `prefix`."""
        chosen, start = "FROM outcomes WHERE substr(key, 1, ?) = ?", [len(prefix), prefix]
        with self._writing(durable=False):
            self._check_identity()
            self._db.execute(
                f"DELETE FROM pieces WHERE checksum IN (SELECT checksum {chosen})", start
            )
            self._db.execute(f"DELETE {chosen}", start)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Read with no other process's writing in between."""
        with self._explained(), self._db:
            self._db.execute("BEGIN")
            yield

    @contextlib.contextmanager
    def _writing(self, *, durable: bool) -> Iterator[None]:
        """Do all or nothing, with no other process's writing in between."""
        with self._explained(), self._db:
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn the errors of SQLite into ones that say what to do."""
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            if _is_the_machines(error):
                raise OSError(
                    f"Cannot use the store {self.folder}: {error}. Its finished work is safe: "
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

    def _header(self) -> Record:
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
                f"Another call, with other settings, has taken over the store {self.folder}. "
                "Give each a store of its own."
            )

    def _checksum(self, key: str, status: str, pieces: Iterable[_Bytes]) -> str:
        return _sum([f"{self._identity}\n{key}\n{status}\n".encode()], pieces)

    def _read(self, key: str) -> StoreEntry | None:
        query = "SELECT status, checksum FROM outcomes WHERE key = ?"
        if (row := self._db.execute(query, [key]).fetchone()) is None:
            return None
        status, checksum = (text.decode() for text in row)
        data = bytearray()
        query = "SELECT data FROM pieces WHERE checksum = ? ORDER BY number"
        for (piece,) in self._db.execute(query, [checksum]):
            data += piece
        if self._checksum(key, status, [data]) != checksum:
            raise ValueError("The checksum differs.")
        return _decoded(status, data)

    def _write(self, key: str, entry: StoreEntry) -> None:
        checksum = self._checksum(key, entry.status, _encoded(entry))
        self._db.execute(
            "DELETE FROM pieces "
            "WHERE checksum IN (?, (SELECT checksum FROM outcomes WHERE key = ?))",
            [checksum, key],
        )
        row = key, entry.status, checksum
        self._db.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?)", row)
        pieces = ((checksum, number, piece) for number, piece in enumerate(_pieces(entry)))
        self._db.executemany("INSERT INTO pieces VALUES (?, ?, ?)", pieces)

    def _read_format_1(self, key: str) -> StoreEntry | None:
        query = "SELECT status, facts, data FROM cells WHERE key = ?"
        if (row := self._db.execute(query, [key]).fetchone()) is None:
            return None
        status, facts, data = row
        return _decoded(status.decode(), facts + b"\n" + data)

    def _upgrade(self, written: int) -> None:
        """Make the tables of the present format, and move into them the cells of format 1."""
        self._db.execute("DROP TABLE IF EXISTS header")
        for table in _TABLES:
            self._db.execute(table)
        if written == 1:
            for (cell,) in self._db.execute("SELECT key FROM cells").fetchall():
                # A cell that cannot be read is left behind, and so is computed again.
                with contextlib.suppress(*_DAMAGE):
                    if entry := self._read_format_1(cell.decode()):
                        _add_unmeasured_errors(entry)
                        # The new row can then take its place in the file.
                        self._db.execute("DELETE FROM cells WHERE key = ?", [cell.decode()])
                        self._write(cell.decode(), entry)
            self._db.execute("DROP TABLE cells")
        self._db.execute(f"PRAGMA user_version = {FORMAT}")


def refuse_old_checkpoints(folder: Path) -> None:
    """Refuse a folder in which an earlier release kept the checkpoints of a single run."""
    if (folder / _OLD_CHECKPOINTS).exists() and not (folder / FILE).exists():
        raise ValueError(
            f"{folder} has a file {_OLD_CHECKPOINTS}, so it holds the checkpoints of an earlier "
            "release of rds, or was not written by rds. It is left as it is. Finish that run with "
            "the release that began it, or name another folder."
        )


def _why_not(written: int, old: Record, new: Record) -> str:
    """Return why the entries of two headers must not be mixed, and when they may, or else ""."""
    if written == 1:
        return _UNVOUCHED
    if old.get("methods") != METHODS:
        return _OTHER_METHODS
    changes = "; ".join(list(_differences(old, new))[:_MOST_DIFFERENCES_SHOWN])
    return changes and (
        f"was made with other settings or equations: {changes}. Restore those, or name a new "
        "store. If the change cannot affect the results"
    )


def _differences(old: Record, new: Record) -> Iterator[str]:
    for part in ("fixed", "settings"):
        then, now = old.get(part, {}), new.get(part, {})
        for name in then | now:
            # A parameter that was fixed may become a dimension, and the other way round.
            if part == "fixed" and not (name in then and name in now):
                continue
            before, after = then.get(name, "absent"), now.get(name, "absent")
            # NaN differs from itself, but its text does not.
            if before != after and repr(before) != repr(after):
                yield f"{name}: {before!s:.200} then, {after!s:.200} now"


def _encoded(entry: StoreEntry) -> Iterator[memoryview]:
    """Yield the bytes of an entry: a line of JSON, and then the arrays."""
    listed = [
        (name, dims, array.dtype.str, array.shape)
        for name, (dims, array) in entry.variables.items()
    ]
    yield memoryview(f"{to_json(entry.facts | {'variables': listed})}\n".encode())
    for _, array in entry.variables.values():
        yield array.ravel().view(np.uint8).data


def _pieces(entry: StoreEntry) -> Iterator[bytearray]:
    """Yield the same bytes in pieces of about `PIECE_BYTES`."""
    piece = bytearray()
    for part in _encoded(entry):
        for start in range(0, len(part), PIECE_BYTES):
            piece += part[start : start + PIECE_BYTES]
            if len(piece) >= PIECE_BYTES:
                yield piece
                piece = bytearray()
    if piece:
        yield piece


def _decoded(status: str, data: bytes | bytearray) -> StoreEntry:
    """Return the entry whose pieces, end to end, are `data`."""
    offset = data.index(b"\n") + 1
    facts = json.loads(data[:offset])
    variables = {}
    for name, dims, dtype, shape in facts.pop("variables"):
        array = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
        variables[name] = tuple(dims), array
        offset += array.nbytes
    return StoreEntry(status, facts, variables)


def _add_unmeasured_errors(entry: StoreEntry) -> None:
    """Give an ``error`` of NaN to each result of format 1 that has only a ``stderr``."""
    variables = entry.variables
    for key in entry.facts["names"]:
        is_alone = key == "value" and "value_stderr" not in variables
        prefix = "" if is_alone else f"{key}_"
        # With a prefix, "error" by itself may be a key of the user's.
        signs = ("error",) if is_alone else ("time_error", "step_error")
        if f"{prefix}stderr" in variables and not any(prefix + sign in variables for sign in signs):
            dims, stderr = variables[f"{prefix}stderr"]
            variables[unused(f"{prefix}error", variables)] = (
                dims,
                np.full(stderr.shape, np.nan),
            )


def _sum(*groups: Iterable[_Bytes]) -> str:
    """Return the SHA-256 of all the bytes, end to end."""
    total = hashlib.sha256()
    for group in groups:
        for part in group:
            total.update(part)
    return total.hexdigest()


def _is_the_machines(error: Exception) -> bool:
    name: str = getattr(error, "sqlite_errorname", "")
    return name.removeprefix("SQLITE_").startswith(_MACHINE_ERRORS)
