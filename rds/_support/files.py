"""Write a file whole or not at all, and find names that replace nothing."""

import contextlib
import itertools
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, that replaces `path` once it is on disk.

    A finished file that cannot replace `path` is kept, and the error says where.
    """
    target = _target(path)
    temporary = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix}")
    finished, kept = False, None
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        finished = True
        temporary.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        remedy = "Nothing was replaced. Make room if the disk is full, or write elsewhere."
        if finished and not os.path.isdir(target):
            kept = _set_aside(temporary, target)
            remedy = f"Another program may have it open. The new file is kept as {kept}."
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}. {remedy}") from error
    finally:
        if kept != temporary:
            with contextlib.suppress(OSError):
                temporary.unlink()


def numbered(path: Path) -> Iterator[Path]:
    """Yield `path`, and then its name with -2, -3 and so on before the suffix."""
    yield path
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}-{number}")


@contextlib.contextmanager
def free_name(path: Path) -> Iterator[Path]:
    """Yield the first free name like `path`. An empty file holds it against other programs."""
    _check_folder(path, path.parent)
    for name in numbered(path):
        with contextlib.suppress(FileExistsError):
            name.touch(exist_ok=False)
            break
    try:
        yield name
    finally:
        with contextlib.suppress(OSError):
            if not name.stat().st_size:
                name.unlink()


def _target(path: PathLike) -> Path:
    """Return the file that `path` leads to, or refuse it."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    _check_folder(path, target.parent)
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"Cannot write {path}: it is a device or a pipe. Name a file.")
    return target


def _check_folder(path: PathLike, folder: Path) -> None:
    if not folder.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {folder}. Create it.")


def _set_aside(temporary: Path, target: Path) -> Path:
    """Give `temporary` a name like that of `target` if it can be renamed, and return its name."""
    try:
        return temporary.rename(target.with_stem(f"{target.stem}-new-{secrets.token_hex(4)}"))
    except OSError:
        return temporary
