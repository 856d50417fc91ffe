"""The commands for parameter studies and pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import attrs
import click

import rds
from rds._support.files import atomic, free_name
from rds._support.parameters import parameters
from rds.cli import models, options, output, requests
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
@options.trust_store
@options.scheduler
@output.options()
def sweep(
    name: str,
    settings: Sequence[str],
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
    request = _request(analysis, given)
    temporary = _temporary_store(files[0]) if files and not store else None
    with options.connected(scheduler) as executor:
        study = rds.sweep(
            request, model, grid, executor, store or temporary, trust_store=trust_store
        )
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


def _request(analysis: str, given: Mapping[str, Any]) -> requests.Attractor | requests.Exponents:
    """Return the analysis of the cells, made from those of the `given` options that it takes."""
    if analysis == "attractor" and given["auto"]:
        raise ValueError("--auto is for exponents. Leave it out for attractors.")
    if analysis == "lyapunov" and given["dtype"] == "float32":
        raise ValueError("--dtype is for attractors. Exponents are always computed in float64.")
    if given["dtype"] == "float64":
        # A store must not take the default for a change.
        given = {**given, "dtype": None}
    kind = requests.Exponents if analysis == "lyapunov" else requests.Attractor
    return kind(**{field.name: given[field.name] for field in attrs.fields(kind)})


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
    """Draw a saved result, or what is finished in a store. It also converts them to .csv."""
    by_default, files = not files, files or [_picture_of(file)]
    output.check(files, force=force, by_default=by_default)
    if isinstance(found := rds.load(file), list | dict):
        raise ValueError(f"{file} holds {len(found)} results. Pick one from rds.load in Python.")
    with output.saved(found, files, force=force, by_default=by_default):
        pass


def _picture_of(file: Path) -> Path:
    """Return the default name of a picture. In alpha0.5, the .5 is no suffix."""
    file = file.resolve() if file.name in ("", "..") else file
    has_suffix = file.is_file() and file.suffix[1:2].isalpha()
    return file.with_name(f"{file.stem if has_suffix else file.name}.png")


@click.command()
@click.option(
    "--figure", "numbers", type=click.IntRange(1, 5), multiple=True, help="Only this one."
)
@click.option("--full", is_flag=True, help="Use the paper's sizes, which take about half an hour.")
@click.option(
    "--output", "folder", type=Path, default="figures", show_default=True, help="A folder."
)
@click.option("--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png")
def paper(numbers: tuple[int, ...], full: bool, folder: Path, suffix: str) -> None:
    """Draw Figures 1 to 5 of Chen, Hong and Wang's paper on the block and pendulum."""
    from rds.models.autoparametric.figures import figure

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    paths = {number: folder / f"figure{number}.{suffix}" for number in numbers or range(1, 6)}
    output.check(list(paths.values()), by_default=True)
    for number, path in paths.items():
        started = perf_counter()
        page = figure(number, full=full)
        with free_name(path) as name, atomic(name, rescue=True) as temporary:
            page.savefig(temporary)
        output.say(f"{output.wrote(name, path)} ({perf_counter() - started:.1f} s)")
