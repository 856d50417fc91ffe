"""Where compiled code is kept between processes."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rds._support import threads

_DIGEST_SIZE = hashlib.sha256().digest_size
#: How many seconds to wait for another process that is compiling the same thing.
_PATIENCE = 60


class Processor(NamedTuple):
    """What code is compiled for, as LLVM spells it."""

    triple: str
    name: str
    features: str


@functools.cache
def processor() -> Processor:
    """Return what this process runs on. Under emulation that is not what the machine is."""
    with threads.postponed:
        from llvmlite import binding

        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


@functools.cache
def _fingerprint() -> str:
    """Hash all that compiled code depends on, since clusters share home directories."""
    import llvmlite

    digest = hashlib.sha256(repr((processor(), llvmlite.__version__, sys.version)).encode())
    package = Path(__file__).parents[2]
    for source in sorted([*package.glob("compiler/**/*.py"), *package.glob("noise/*.py")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def directory() -> Path | None:
    """Return the cache's folder for this machine and version, or None if it is not writable."""
    import platformdirs

    root = os.environ.get("RDS_CACHE_DIR") or platformdirs.user_cache_dir("rds", appauthor=False)
    folder = Path(root) / _fingerprint()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def turn(key: str) -> Iterator[None]:
    """Wait for any process that is compiling `key`, so that a sweep's workers compile it once.

    Take this before `threads.postponed`, never under it: no fork may wait for another process.
    """
    import filelock

    with contextlib.ExitStack() as stack:
        if (folder := directory()) is not None:
            # Without the lock, which some file systems lack, the work is merely done twice.
            with contextlib.suppress(OSError, NotImplementedError):
                stack.enter_context(filelock.FileLock(folder / f"{key}.lock", timeout=_PATIENCE))
        yield


def read(key: str) -> bytes | None:
    """Return what was stored under `key`, unless it is missing or damaged."""
    if (folder := directory()) is None:
        return None
    try:
        stored = (folder / key).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return content if _checksum(key, content) == checksum else None


def write(key: str, content: bytes) -> None:
    """Store `content` atomically. A failure costs only a later compilation, so it is ignored."""
    if (folder := directory()) is None:
        return
    draft = folder / f"{os.urandom(8).hex()}.tmp"
    try:
        draft.write_bytes(_checksum(key, content) + content)
        os.replace(draft, folder / key)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    """Hash the key too, so that sound code under the wrong name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()
