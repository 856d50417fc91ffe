"""The command that draws the paper's figures."""

from pathlib import Path
from time import perf_counter

import click

from rds._support.files import atomic, free_name
from rds.cli import output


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
