"""Write a file whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike, *, rescue: bool = False) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, that replaces `path` once it is on disk.

    With `rescue`, a finished file that cannot replace `path` is kept, and the error says where.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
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
        if rescue and finished and not os.path.isdir(target):
            kept = _set_aside(temporary, target)
            remedy = f"Another program may have it open. The new file is kept as {kept}."
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}. {remedy}") from error
    finally:
        if kept != temporary:
            with contextlib.suppress(OSError):
                temporary.unlink()


def _set_aside(temporary: Path, target: Path) -> Path:
    """Give `temporary` a name like that of `target` if it can be renamed, and return its name."""
    try:
        return temporary.rename(target.with_stem(f"{target.stem}-new-{secrets.token_hex(4)}"))
    except OSError:
        return temporary
