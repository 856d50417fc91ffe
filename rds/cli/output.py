"""Files that the command writes."""

import os
from pathlib import Path
from typing import Any

import click

PICTURES = (".png", ".pdf", ".svg")


def check(path: Path | None) -> None:
    """Refuse an output that cannot be written, before the long work starts."""
    if path is None:
        return
    if path.suffix.lower() not in PICTURES:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(PICTURES)}.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it.")
    existed = os.path.lexists(path)
    try:
        path.open("ab").close()
    except OSError as error:
        raise ValueError(
            f"Cannot write {path}: {error.strerror}. Choose another --output."
        ) from None
    if not existed:
        path.unlink()


def write(result: Any, path: Path | None) -> None:
    """Write a picture of `result`."""
    if path is None:
        return
    from rds.plot.draw import page

    page(result).savefig(path)
    click.echo(f"Wrote {path}")
