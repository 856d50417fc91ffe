"""The commands for parameter studies and their files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import click

import rds
from rds._support.parameters import parameters
from rds.cli import cluster, models, options, output, requests
from rds.cli.values import NUMBER, grid_values
from rds.results.base import ERROR_FIELDS
from rds.results.tables import main_table
from rds.work.sweeps.storing import Temporary

#: For each analysis, how many varied parameters its picture can show.
_DRAWABLE_PARAMETERS = {"lyapunov": 2, "attractor": 1}
_MAX_ROWS = 60


@click.command()
@options.model(f"{requests.EXPONENT_STEP:g}, or {requests.ATTRACTOR_STEP:g} for attractors")
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="A parameter, seed or dt, with FIRST:LAST:COUNT or a list such as 0.05,0.1.",
)
@click.option(
    "--analysis",
    type=click.Choice(["lyapunov", "attractor"]),
    default="lyapunov",
    show_default=True,
)
@click.option("--time", type=NUMBER, help="How long to run.  [default: 1000, or 50 for attractors]")
@options.exponents("1")
@click.option(
    "--points", type=NUMBER, default=1000, show_default=True, help="Points of an attractor."
)
@options.dtype
@click.option(
    "--store", type=Path, help="Keep the cells here.  [default: beside the output, until done]"
)
@click.option(
    "--trust-store", is_flag=True, help="Keep the stored cells although the code has changed."
)
@options.scheduler
@output.options()
def sweep(
    name: str,
    settings: Sequence[str],
    backend: str | None,
    dtype: str | None,
    vary: Sequence[str],
    analysis: str,
    store: Path | None,
    trust_store: bool,
    scheduler: str | None,
    files: Sequence[Path],
    force: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Compute the top exponent, or attractors, over a grid. Repeat the command to resume it."""
    output.check(files, force=force)
    model = models.build(name, settings)
    given["count"] = given["count"] or 1
    grid = _grid(model, vary)
    varied = [key for key, values in grid.items() if len(values) > 1 and key != "seed"]
    if len(varied) > _DRAWABLE_PARAMETERS[analysis]:
        output.check(files, force=force, kinds=output.DATA)
    kind: type[requests.Attractor | requests.Exponents] = requests.Attractor
    if analysis == "lyapunov":
        kind = requests.exponents_kind(auto=given["auto"], sampling_only=given["sampling_only"])
    elif given["auto"]:
        raise ValueError("--auto is for exponents. Leave it out for attractors.")
    request = kind(**{field.name: given[field.name] for field in attrs.fields(kind)})
    cell = requests.with_options(request, backend, dtype)
    temporary = _temporary_store(files[0]) if files and not store else None
    with cluster.connected(scheduler) as executor:
        study = rds.sweep(cell, model, grid, executor, store or temporary, trust_store=trust_store)
    if (study["status"] == "failed").all():
        _discard(temporary)
        raise ValueError(f"Every cell failed. {study['reason'].values.flat[0]}")
    shown = [
        key
        for key in ("value", "stderr", "bias", *ERROR_FIELDS, "status", "reason")
        if key in study
    ]
    with output.saved(study, files, force=force, quiet=as_json):
        if as_json:
            output.print_json({"grid": grid, **{key: study[key].values for key in shown}})
        elif analysis == "lyapunov":
            table = main_table(study[[key for key in shown if key != "reason"]])
            output.say(table.to_string(max_rows=_MAX_ROWS, float_format="%.5g"))
    _discard(temporary)


def _temporary_store(file: Path) -> Temporary:
    wanted = file.with_name(f"{file.name}.cells")
    store = Temporary.near(wanted)
    if store.folder != wanted:
        output.say(
            f"The cells are kept in {store.folder} until done, since {wanted} exists. If that is a "
            "store to resume, name it with --store.",
            err=True,
        )
    return store


def _discard(store: Temporary | None) -> None:
    if store is not None:
        store.discard()


def _grid(model: models.System, vary: Sequence[str]) -> dict[str, list[float]]:
    grid = {}
    for setting in vary:
        key, text = models.split_setting(setting, [*parameters(model), "seed", "dt"])
        if key in grid:
            raise ValueError(f"{key} is varied twice. Give all its values at once.")
        try:
            grid[key] = grid_values(text)
        except ValueError as error:
            raise ValueError(f"--vary {setting}: {error}") from None
    return grid


@click.command()
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--output", "files", type=Path, multiple=True, help="What to write.  [default: FILE.png]"
)
@click.option("--force", is_flag=True, help="Replace an existing data file.")
def plot(file: Path, files: Sequence[Path], force: bool) -> None:
    """Draw a saved result, or the finished cells of a store. It also converts them to .csv."""
    by_default, files = not files, files or [_picture_of(file)]
    output.check(files, force=force, by_default=by_default)
    with output.saved(rds.load(file), files, force=force, by_default=by_default):
        pass


def _picture_of(file: Path) -> Path:
    """Return the default name of a picture. In alpha0.5, the .5 is no suffix."""
    file = file.resolve() if file.name in ("", "..") else file
    has_suffix = file.is_file() and file.suffix[1:2].isalpha()
    return file.with_name(f"{file.stem if has_suffix else file.name}.png")
