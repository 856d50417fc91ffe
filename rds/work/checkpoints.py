"""The folder in which a long analysis keeps its progress.

An analysis is deterministic, so it resumes by starting again: each long move that it makes is
looked up under a key of all that goes into it, and one that is found is not computed again.
"""

import contextlib
import json
import os
import secrets
import time
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds.files import PathLike, atomic

#: A checkpoint is plain arrays, so that reading one runs no code.
Arrays: TypeAlias = Mapping[str, NDArray[Any]]
#: The time and the tolerance that an average was asked for. Either may be absent.
Request: TypeAlias = tuple[float | None, float | None]

HEADER, FORMAT = "checkpoints.json", 1
#: Unfinished work is saved after so many seconds.
INTERVAL = 2.0
#: Writing may take this share of the time, after so many seconds that are free.
_WRITING_SHARE, _FREE_SECONDS = 0.02, 0.05


class Checkpoints:
    """The checkpoints in `folder`, which must have been made by a call of this `identity`."""

    def __init__(self, folder: PathLike, identity: Mapping[str, str]) -> None:
        self._folder = Path(os.path.expanduser(folder))
        self._identity = dict(identity)
        self._requests: list[Request] = []
        self._opened = self._last_saved = time.monotonic()
        self._seconds_writing = 0.0
        self._has_failed = False
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"store={self._folder} is a file. Name a folder for the checkpoints.")
        self._folder.mkdir(parents=True, exist_ok=True)
        if not self._claim():
            self._check_header()

    def requests(self, latest: Request) -> list[Request]:
        """Return what has been asked of this store, in order, up to and with `latest`."""
        if latest not in self._requests:
            longest = max((time or 0.0 for time, _ in self._requests), default=0.0)
            if latest[0] is not None and latest[0] < longest:
                raise ValueError(
                    f"The run in {self._folder} has time={longest:g}, and can be extended but not "
                    "shortened. Pass that time or more, or name another folder."
                )
            self._requests.append(latest)
            with atomic(self._folder / HEADER) as temporary:
                temporary.write_text(self._header(), "utf-8")
        return self._requests[: self._requests.index(latest) + 1]

    def first_time(self) -> float | None:
        """Return the time that was first asked for, if any."""
        return self._requests[0][0] if self._requests else None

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

    def _path(self, key: str) -> Path:
        return self._folder / f"{key}.npz"

    def _header(self) -> str:
        content = {"format": FORMAT, "identity": self._identity, "requests": self._requests}
        return json.dumps(content, indent=1)

    def _claim(self) -> bool:
        """Write the header of a new store. Of two calls that try at once, only one succeeds."""
        header = self._folder / HEADER
        if header.exists():
            # An empty header is that of a call that was killed as it claimed the folder.
            if header.stat().st_size or any(self._folder.glob("[!.]*.npz")):
                return False
            header.unlink()
        if any(not path.name.startswith(".") for path in self._folder.iterdir()):
            raise ValueError(
                f"{self._folder} holds other files, and no checkpoints of a single run. Name a "
                "new or empty folder."
            )
        try:
            with header.open("x", encoding="utf-8") as file:
                file.write(self._header())
                file.flush()
                os.fsync(file.fileno())
        except FileExistsError:
            return False
        return True

    def _check_header(self) -> None:
        try:
            header = json.loads((self._folder / HEADER).read_text("utf-8"))
            version, stored = header["format"], dict(header["identity"])
            self._requests = [(time, tolerance) for time, tolerance in header["requests"]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self._folder / HEADER} is damaged, so it is not known what made this store. "
                "Name another folder."
            ) from None
        if version != FORMAT:
            raise ValueError(f"{self._folder} is of format {version}: upgrade rds to resume it.")
        names = dict.fromkeys([*stored, *self._identity])
        if changed := [name for name in names if stored.get(name) != self._identity.get(name)]:
            first = changed[0]
            raise ValueError(
                f"The checkpoints in {self._folder} are of another run: {first} was "
                f"{stored.get(first, 'absent')}, and is now {self._identity.get(first, 'absent')}"
                f"{f' (and {len(changed) - 1} more differ)' if changed[1:] else ''}. Undo the "
                "change to resume, or name another folder."
            )
