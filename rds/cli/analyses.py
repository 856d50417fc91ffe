"""The commands that analyse one model."""

from collections.abc import Callable, Sequence
from pathlib import Path
from time import perf_counter

import click

import rds
from rds import checks
from rds.cli import models, output
from rds.cli.values import NUMBER, numbers
from rds.systems.model import parameters
from rds.theory.time import nearest_time
from rds.threads import thread_count

_PAPERS_STEP, _STEP = 5e-4, 1e-3


def _report(phi: rds.Cocycle, what: str, time: float, seed: int, work: float, since: float) -> None:
    took, step = f"{perf_counter() - since:.1f} s (threads: {thread_count()})", phi.dt or phi.step
    at = f" at step {step:g}" if step else ""
    click.echo(f"{phi.describe()['model']}: {what} over T = {time:g}{at}, seed {seed}")
    click.echo(f"{work / step:.3g} point-steps in {took}" if step else f"Done in {took}")


@click.command()
@models.model_options(_PAPERS_STEP)
@click.option("--time", type=NUMBER, help="How long ago the points are released.  [default: 50]")
@click.option("--points", type=NUMBER, default=100_000, show_default=True, help="How many points.")
@click.option(
    "--output", "path", type=Path, default="attractor.png", show_default=True, help="The picture."
)
def attractor(
    name: str,
    settings: Sequence[str],
    dt: float | None,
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
    phi = models.cocycle(model, dt, scheme, _PAPERS_STEP)
    time = nearest_time(50, phi.dt) if time is None else time
    cloud = rds.PullbackAttractor(phi, models.box(model), points, time)(phi.base.sample(seed))
    _report(phi, f"pulled back {len(cloud):,} points", time, seed, len(cloud) * time, started)
    output.write(cloud, path)


@click.command()
@models.model_options(_STEP)
@click.option("--time", type=NUMBER, help="How long each path is measured.  [default: 1000]")
@click.option("--paths", type=NUMBER, default=64, show_default=True, help="How many noise paths.")
@click.option("--count", type=NUMBER, help="How many exponents, from the top.  [default: all]")
@click.option("--tolerance", type=NUMBER, help="Run on until the standard errors are this small.")
@click.option("--extrapolate", is_flag=True, help="Also run at half the step, and remove its bias.")
@click.option("--start", metavar="X1,X2,...", help="The first state.  [default: drawn from a box]")
@click.option("--output", "path", type=Path, help="A picture of the running estimates.")
def lyapunov(
    name: str,
    settings: Sequence[str],
    dt: float | None,
    scheme: str | None,
    seed: int,
    time: float | None,
    paths: int,
    count: int | None,
    tolerance: float | None,
    extrapolate: bool,
    start: str | None,
    path: Path | None,
) -> None:
    """Print the Lyapunov exponents, with their standard errors."""
    started = perf_counter()
    output.check(path)
    model = models.build(name, settings)
    phi = models.cocycle(model, dt, scheme, _STEP)
    time = nearest_time(1000, phi.dt) if time is None else time
    x0 = models.box(model) if start is None else numbers(start)
    spectrum = rds.lyapunov_spectrum(
        phi,
        x0,
        time=time,
        paths=paths,
        seed=seed,
        count=count,
        tolerance=tolerance,
        extrapolate=extrapolate,
    )
    click.echo(repr(spectrum))
    time = spectrum.provenance["time"]
    work = paths * (time + spectrum.provenance["transient"]) * (3 if extrapolate else 1)
    _report(phi, f"{paths:,.0f} paths", time, seed, work, started)
    output.write(spectrum, path)


@click.command()
@models.model_options(_STEP)
def check(
    name: str, settings: Sequence[str], dt: float | None, scheme: str | None, seed: int
) -> None:
    """Check the laws of the shift and of the cocycle on random cases."""
    from rds import testing

    model = models.build(name, settings)
    phi, seed = models.cocycle(model, dt, scheme, _STEP), checks.seed(seed)
    laws: dict[str, Callable[[], None]] = {
        "shift": lambda: testing.check_shift(phi.base, seed=seed),
        "cocycle": lambda: testing.check_cocycle(phi, box=models.box(model), seed=seed),
    }
    if isinstance(model, rds.ItoSDE | rds.StratonovichSDE):
        laws["flow"] = lambda: testing.check_cocycle(model.flow(), box=model.box, seed=seed)
    click.echo(repr(phi))
    for part, law in laws.items():
        try:
            law()
        except AssertionError as error:
            raise click.ClickException(f"{part}: {error}") from None
        click.echo(f"{part}: the laws hold")


@click.command("models")
def gallery() -> None:
    """List the models that ship, with their parameters."""
    for name, kind in models.gallery().items():
        summary = (kind.__doc__ or "").strip().splitlines()[0].split(". ")[0].rstrip(".")
        values = "  ".join(f"{key}={value:.6g}" for key, value in parameters(kind()).items())
        click.echo(f"{name}\n    {summary}.\n    {values}")
