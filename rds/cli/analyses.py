"""The commands that analyse one model."""

from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

import click

import rds
from rds.cli import models, output
from rds.cli.values import NUMBER, numbers
from rds.theory.time import nearest_time
from rds.threads import thread_count


def _report(phi: rds.Cocycle, what: str, work: float, started: float) -> None:
    seconds, steps, threads = perf_counter() - started, work / (phi.dt or 1), thread_count()
    click.echo(f"{phi.describe()['model']}: {what}")
    click.echo(f"{steps:.3g} point-steps in {seconds:.1f} s (threads: {threads})")


@click.command()
@models.model_options(dt=5e-4)
@click.option("--time", type=NUMBER, help="How long ago the points are released.  [default: 50]")
@click.option("--points", type=NUMBER, default=100_000, show_default=True, help="How many points.")
@click.option(
    "--output", "path", type=Path, default="attractor.png", show_default=True, help="The picture."
)
def attractor(
    name: str,
    settings: Sequence[str],
    dt: float,
    scheme: str | None,
    seed: int,
    time: float | None,
    points: int,
    path: Path,
) -> None:
    """Pull a cloud of points back under one noise path, and draw it."""
    started = perf_counter()
    output.check(path)
    model = models.build(name, settings)
    phi = models.cocycle(model, dt, scheme)
    time = nearest_time(50, phi.dt) if time is None else time
    cloud = rds.PullbackAttractor(phi, model.box, points, time)(phi.base.sample(seed))
    what = f"pulled back {len(cloud):,} points over T = {time:g} at step {phi.dt:g}, seed {seed}"
    _report(phi, what, len(cloud) * time, started)
    output.write(cloud, path)


@click.command()
@models.model_options(dt=1e-3)
@click.option("--time", type=NUMBER, help="How long each path is measured.  [default: 1000]")
@click.option("--paths", type=NUMBER, default=64, show_default=True, help="How many noise paths.")
@click.option("--count", type=NUMBER, help="How many exponents, from the top.  [default: all]")
@click.option("--start", metavar="X1,X2,...", help="The first state.  [default: drawn from a box]")
@click.option("--output", "path", type=Path, help="A picture of the running estimates.")
def lyapunov(
    name: str,
    settings: Sequence[str],
    dt: float,
    scheme: str | None,
    seed: int,
    time: float | None,
    paths: int,
    count: int | None,
    start: str | None,
    path: Path | None,
) -> None:
    """Print the Lyapunov exponents, with their standard errors."""
    started = perf_counter()
    output.check(path)
    model = models.build(name, settings)
    phi = models.cocycle(model, dt, scheme)
    time = nearest_time(1000, phi.dt) if time is None else time
    x0 = model.box if start is None else numbers(start)
    spectrum = rds.lyapunov_spectrum(phi, x0, time=time, paths=paths, seed=seed, count=count)
    click.echo(repr(spectrum))
    what = f"{paths:,.0f} paths over T = {time:g} at step {phi.dt:g}, seed {seed}"
    _report(phi, what, paths * (time + spectrum.provenance["transient"]), started)
    output.write(spectrum, path)
