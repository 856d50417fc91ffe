"""What the command prints and writes."""

import json
import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

import rds
from rds.cli.options import Decorator
from rds.files import atomic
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
    paths: Sequence[Path], *, force: bool = False, kinds: Sequence[str] = PICTURES + DATA
) -> None:
    """Refuse outputs that cannot be written, before the long work starts."""
    for path in paths:
        if path.suffix.lower() not in kinds:
            raise ValueError(f"Cannot write {path}: its name must end in {', '.join(kinds)}.")
        if not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it.")
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"Cannot write {path}: it is a folder or is protected. Name another.")
        if path.suffix.lower() in DATA and path.exists() and not force:
            raise ValueError(f"{path} exists already. Add --force to replace it, or name another.")
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise ValueError(f"Cannot write {path}: {error.strerror}. Name another.") from None


def write(result: Savable, paths: Sequence[Path], *, quiet: bool = False) -> None:
    """Write `result` to each of `paths`. The data go first, in case a picture fails."""
    for path in sorted(paths, key=lambda path: path.suffix.lower() in PICTURES):
        if path.suffix.lower() in DATA:
            rds.save(result, path)
        else:
            from rds.plot.page import page

            with atomic(path) as temporary:
                page(result).savefig(temporary)
        if not quiet:
            click.echo(f"Wrote {path}")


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
