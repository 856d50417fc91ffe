"""What the command prints and writes."""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import numpy as np

import rds
from rds._support.console import readable
from rds._support.files import atomic, free_name
from rds.cli.options import Decorator
from rds.storage import Savable

PICTURES = (".png", ".pdf", ".svg")
DATA = (".nc", ".csv")


def options(default: Sequence[str] = ()) -> Decorator:
    """Add --output, --force and --json."""
    kinds = f"A file to write, of the kind that its name says: {' '.join(PICTURES + DATA)}."
    output = click.option(
        "--output",
        "files",
        type=Path,
        multiple=True,
        default=default or None,
        show_default=bool(default),
        help=kinds,
    )
    force = click.option("--force", is_flag=True, help="Replace an existing data file.")
    as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else.")
    return lambda command: output(force(as_json(command)))


def check(
    paths: Sequence[Path],
    *,
    force: bool = False,
    by_default: bool = False,
    kinds: Sequence[str] = PICTURES + DATA,
) -> None:
    """Refuse outputs that cannot be written, before the long work starts."""
    for path in paths:
        if path.suffix.lower() not in kinds:
            raise ValueError(f"Cannot write {path}: its name must end in {', '.join(kinds)}.")
        if not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it.")
        is_taken = path.exists() and not by_default
        if is_taken and (path.is_dir() or not os.access(path, os.W_OK)):
            raise ValueError(f"Cannot write {path}: it is a folder or is protected. Name another.")
        if path.suffix.lower() in DATA and is_taken and not force:
            raise ValueError(f"{path} exists already. Add --force to replace it, or name another.")
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise ValueError(f"Cannot write {path}: {error.strerror}. Name another.") from None


@contextlib.contextmanager
def saved(
    result: Savable,
    paths: Sequence[Path],
    *,
    force: bool = False,
    by_default: bool = False,
    quiet: bool = False,
) -> Iterator[None]:
    """Write `result` to each of `paths`, and then run the block, which prints it.

    A file that fails stops neither the others nor the printing. Its error is raised at the end.
    """
    written: dict[Path, Path] = {}
    errors: list[Exception] = []
    # The data go first, since a picture is slow and can be made again from them.
    for path in sorted(dict.fromkeys(paths), key=lambda path: path.suffix.lower() in PICTURES):
        # Another program may have made a data file since it was checked.
        replaces = not by_default and (force or path.suffix.lower() in PICTURES)
        try:
            with contextlib.nullcontext(path) if replaces else free_name(path) as name:
                _write_one(result, name)
            written[path] = name
        except Exception as error:
            errors.append(error)
    try:
        yield
        for path, name in written.items():
            if name != path or not quiet:
                say(wrote(name, path), err=quiet)
    finally:
        for other in errors[:-1]:
            say(f"Error: {message(other)}", err=True)
        if errors:
            raise errors[-1]


def wrote(name: Path, wanted: Path) -> str:
    """Return the words for a file that was written under this `name`."""
    return f"Wrote {name}" if name == wanted else f"Wrote {name}, since {wanted} exists"


def _write_one(result: Savable, path: Path) -> None:
    if path.suffix.lower() in DATA:
        rds.save(result, path)
        return
    from rds.cli.page import page

    with atomic(path, rescue=True) as temporary:
        page(result).savefig(temporary)


def say(text: str, *, err: bool = False) -> None:
    """Print `text` in the characters that the console has. Standard error escapes by itself."""
    click.echo(text if err else readable(text), err=err)


def message(error: Exception) -> str:
    """Return what `error` has to say to a person."""
    if isinstance(error, OSError) and error.strerror and not error.filename:
        return error.strerror
    # The validators of attrs put the message first, then objects for programs.
    return error.args[0] if error.args and isinstance(error.args[0], str) else str(error)


def print_json(record: object) -> None:
    """Print strict JSON, in which a number that is not finite is null."""

    def plain(value: object) -> object:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(plain(record)))
