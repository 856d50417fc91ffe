"""What the command prints and writes: text, JSON, data files and figures."""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click
import numpy as np

import rds
from rds._support.console import readable
from rds._support.files import atomic, free_name
from rds.errors import NoGridError
from rds.plot import datasets
from rds.plot.components import MANY_COORDINATES
from rds.plot.labels import drawable, symbol
from rds.results.base import Result
from rds.results.sets import Cloud
from rds.storage import Savable

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


PICTURES = (".png", ".pdf", ".svg")
DATA = (".nc", ".csv")

#: Draws on the axes that it is given as `ax`.
Panel: TypeAlias = Callable[..., object]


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
    with atomic(path) as temporary:
        page(result).savefig(temporary)


def say(text: str, *, err: bool = False) -> None:
    """Print `text` in the characters that the console has. Standard error escapes by itself."""
    click.echo(text if err else readable(text), err=err)


def message(error: Exception) -> str:
    """Return what `error` has to say to a person."""
    if isinstance(error, OSError) and error.strerror and not error.filename:
        return error.strerror
    if isinstance(error, NoGridError):
        return str(error)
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


def page(result: Savable) -> "Figure":
    """Return a whole figure of `result`, titled with what made it. It needs no display."""
    import xarray
    from matplotlib.figure import Figure

    if isinstance(result, Result):
        record = result.provenance
        panels = _of_result(result)
    else:
        record = json.loads(result.attrs.get("provenance", "{}"))
        if isinstance(result, xarray.Dataset):
            panels = _of_sweep(result)
        else:
            panels = [partial(datasets.orbit, result)]
    figure = Figure(figsize=(1 + 5.8 * len(panels), 5.2), dpi=200, layout="constrained")
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        panel(ax=ax)
    figure.suptitle(_title(record), fontsize="medium", wrap=True)
    return figure


def _of_result(result: Result) -> list[Panel]:
    if not isinstance(result, Cloud) or not 2 < result.space.dim <= MANY_COORDINATES:
        return [result.plot]
    pairs = [(0, 1), (0, 2)] if result.space.dim == 3 else [(0, 1), (2, 3)]
    return [partial(result.plot, coordinates=pair) for pair in pairs]


def _of_sweep(study: "xarray.Dataset") -> list[Panel]:
    if "points" in study:
        names = [str(name) for name in study["coordinate"].values]
        # The second and the fourth coordinate are the velocities of a mechanical system.
        shown = names[1:4:2] if len(names) > 1 else names
        return [partial(datasets.bifurcation_diagram, study, name) for name in shown]
    name = str(next(iter(study.data_vars)))
    varied = [dim for dim in study["status"].dims if study.sizes[dim] > 1 and dim != "seed"]
    return [partial(datasets.stability_map if len(varied) > 1 else datasets.curve, study, name)]


def _title(record: Mapping[str, Any]) -> str:
    parameters = record.get("parameters", {})
    numbers = {name: value for name, value in parameters.items() if isinstance(value, int | float)}
    settings = {
        name: record[name] for name in ("step", "time", "seed") if record.get(name) is not None
    }
    return (
        f"{drawable(str(record.get('model', '')))}   {_equations(numbers)}\n{_equations(settings)}"
    )


def _equations(values: Mapping[str, float]) -> str:
    return ", ".join(f"{symbol(name)} = {value:.6g}" for name, value in values.items())
