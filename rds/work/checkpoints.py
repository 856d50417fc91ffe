"""The folder in which a long analysis keeps its progress.

An analysis is deterministic, so it resumes by starting again: each long move that it makes is
looked up under a key of all that goes into it, and one that is found is not computed again.
"""

import contextlib
import hashlib
import json
import math
import os
import secrets
import time
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds._support.files import PathLike, atomic

#: A checkpoint is plain arrays, so that reading one runs no code.
Arrays: TypeAlias = Mapping[str, NDArray[Any]]
#: The time and the tolerance that an average was asked for. Either may be absent.
Request: TypeAlias = tuple[float | None, float | None]

HEADER, FORMAT = "checkpoints.json", 2
#: Unfinished work is saved after so many seconds.
INTERVAL = 2.0
#: Writing may take this share of the time, after so many seconds that are free.
_WRITING_SHARE, _FREE_SECONDS = 0.02, 0.05
#: A longer description of an argument is no help in a message.
_LONGEST_SHOWN = 150


class _History(NamedTuple):
    """The `requests` that an average has gone through in turn, and its `time` if it finished."""

    requests: list[Request]
    time: float | None

    def leads_to(self, request: Request) -> bool:
        """Return whether `request` asks for no less, so that it can go on from here."""
        (time, tolerance), (old_time, old_tolerance) = request, self.requests[-1]
        if time is not None and self.time is not None and self.time <= time:
            return True
        is_as_tight = old_tolerance is None or (tolerance or math.inf) <= old_tolerance
        return is_as_tight and (old_time or 0) <= (time or 0)


class _Header(NamedTuple):
    format: int
    identity: dict[str, str]
    histories: list[_History]


class Checkpoints:
    """The checkpoints in `folder`, which must have been made by a call of this `identity`."""

    def __init__(self, folder: PathLike, identity: Mapping[str, str]) -> None:
        self._folder = Path(os.path.expanduser(folder))
        self._identity = dict(identity)
        self._prefix = hashlib.sha256(json.dumps(self._identity).encode()).hexdigest()[:16]
        self._histories: list[_History] = []
        self._opened = self._last_saved = time.monotonic()
        self._seconds_writing = 0.0
        self._has_failed = False
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"store={self._folder} is a file. Name a folder for the checkpoints.")
        self._folder.mkdir(parents=True, exist_ok=True)
        header = self._read_header() if os.path.lexists(self._folder / HEADER) else None
        if header is not None and any(self._folder.glob("[!.]*.npz")):
            self._resume(header)
        elif any(path.name != HEADER for path in self._folder.glob("[!.]*")):
            raise ValueError(
                f"{self._folder} holds other files, and no checkpoints of a single run. Name a "
                "new or empty folder."
            )
        else:
            self._write_header()

    def requests(self, latest: Request) -> list[Request]:
        """Return the requests that lead up to `latest`, which is the last of them."""
        for history in self._histories:
            if history.requests[-1] == latest:
                return history.requests
        earlier = [each.requests for each in self._histories if each.leads_to(latest)]
        self._histories.append(_History([*(earlier[-1] if earlier else []), latest], None))
        self._write_header()
        return self._histories[-1].requests

    def finish(self, latest: Request, time: float) -> None:
        """Note the `time` that a request has come to."""
        self._histories = [
            each._replace(time=time) if each.requests[-1] == latest else each
            for each in self._histories
        ]
        # The note only widens what can be extended, and is not worth the result.
        with contextlib.suppress(OSError):
            self._write_header()

    def load(self, key: str) -> Arrays | None:
        """Return the checkpoint under `key`, or None if there is none or it is damaged."""
        try:
            with zipfile.ZipFile(self._path(key)) as archive:
                if archive.testzip() is not None:
                    return None
            with np.load(self._path(key)) as saved:
                arrays = {name: saved[name] for name in saved.files}
            # The zip format's checksums cover each array, but not the list of them.
            return arrays if arrays.pop("contents").tolist() == [key, *arrays] else None
        except Exception:
            # Damage can make a zip reader raise nearly anything.
            return None

    def offer(self, key: str, arrays: Callable[[], Arrays], *, finished: bool) -> None:
        """Save a checkpoint if it is time for one, and that keeps the cost of writing small."""
        now = time.monotonic()
        allowance = _FREE_SECONDS + _WRITING_SHARE * (now - self._opened)
        if self._seconds_writing <= allowance and (finished or now - self._last_saved >= INTERVAL):
            self.save(key, arrays())

    def save(self, key: str, arrays: Arrays) -> None:
        """Save a checkpoint. If that fails, warn and go on, since the run itself is not lost."""
        start, temporary = time.monotonic(), self._folder / f".{secrets.token_hex(8)}.npz"
        try:
            # No fsync: a file that a power cut has torn fails its checksum, and is made again.
            np.savez(temporary, allow_pickle=False, contents=[key, *arrays], **arrays)
            temporary.replace(self._path(key))
        except OSError as error:
            if not self._has_failed:
                warnings.warn(
                    f"A checkpoint could not be written to {self._folder} ({error}). The run goes "
                    "on, but would resume only from an earlier point. Make room on that disk.",
                    stacklevel=2,
                )
            self._has_failed = True
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink(missing_ok=True)
        self._last_saved = time.monotonic()
        self._seconds_writing += self._last_saved - start

    def discard(self, kind: str) -> None:
        """Delete this call's checkpoints whose keys start with `kind` and a hyphen."""
        for path in self._folder.glob(self._path(f"{kind}-*").name):
            with contextlib.suppress(OSError):
                path.unlink()

    def _path(self, key: str) -> Path:
        # Two calls may have found the folder empty at once. They must not see each other's work.
        return self._folder / f"{self._prefix}-{key}.npz"

    def _header(self) -> str:
        content = {"format": FORMAT, "identity": self._identity, "histories": self._histories}
        return json.dumps(content, indent=1)

    def _write_header(self) -> None:
        with atomic(self._folder / HEADER) as temporary:
            temporary.write_text(self._header(), "utf-8")

    def _read_header(self) -> _Header:
        try:
            header = json.loads((self._folder / HEADER).read_text("utf-8"))
            histories = [
                _History([(time, tolerance) for time, tolerance in requests], finished)
                for requests, finished in header["histories"]
            ]
            return _Header(int(header["format"]), dict(header["identity"]), histories)
        except (ValueError, KeyError, TypeError, IsADirectoryError, FileNotFoundError):
            raise ValueError(
                f"{self._folder / HEADER} is damaged, or was not written by rds. It is left as it "
                "is. Name another folder."
            ) from None

    def _resume(self, header: _Header) -> None:
        version, stored, self._histories = header
        if version != FORMAT:
            raise ValueError(
                f"The checkpoints in {self._folder} are of format {version}, and this rds resumes "
                f"format {FORMAT} only. They are left as they are. To resume them, "
                f"{'upgrade rds' if version > FORMAT else 'use the rds that made them'}, or else "
                "name another folder."
            )
        names = dict.fromkeys([*stored, *self._identity])
        if changed := [name for name in names if stored.get(name) != self._identity.get(name)]:
            then, now = (each.get(changed[0], "absent") for each in (stored, self._identity))
            is_short = max(len(then), len(now)) <= _LONGEST_SHOWN
            how = f"was {then}, and is now {now}" if is_short else "has changed"
            raise ValueError(
                f"The checkpoints in {self._folder} are of another run: {changed[0]} {how}. Undo "
                "the change to resume, or name another folder."
            )
