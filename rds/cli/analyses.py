"""The commands that analyse one model."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import click
from click.core import ParameterSource

import rds
from rds import errors
from rds._support import checks
from rds._support.parameters import parameters
from rds._support.sizes import fewer
from rds._support.threads import thread_count
from rds.cli import models, options, output, requests
from rds.cli.values import NUMBER, NUMBERS, comparisons
from rds.results.base import ERROR_FIELDS

#: The gallery's network and fields start from so many.
_POINTS_OF_A_FIELD = 1000
_PRINTED_OF_A_PASSAGE = (
    *("value", "stderr", *ERROR_FIELDS, "unfinished", "diverged"),
    *("targets", "probabilities", "probabilities_stderr", "probabilities_error"),
)


def _is_default(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is ParameterSource.DEFAULT


def _report(record: Mapping[str, Any], what: str, work: float, seconds: float) -> None:
    """Print what was computed and how fast. The `work` is in points × model time."""
    took = f"{seconds:.1f} s (threads: {thread_count()})"
    step = record.get("dt") or record.get("step")
    at = f" at step {step:g}" if step else ""
    seed = f", seed {record['seed']}" if record["seed"] is not None else ""
    output.say(f"{record['model']}: {what} over T = {record['time']:g}{at}{seed}")
    output.say(f"{work / step:.3g} point-steps in {took}" if step else f"Done in {took}")


def _print_json(found: rds.Spectrum, **more: object) -> None:
    numbers = {key: getattr(found, key) for key in ("value", "stderr", "bias", *ERROR_FIELDS)}
    output.print_json({**numbers, **more, "provenance": dict(found.provenance)})


@click.command()
@options.model(f"{requests.ATTRACTOR_STEP:g}")
@click.option(
    "--time",
    type=NUMBER,
    help="How long ago the points are released.  [default: 50, or until they settle]",
)
@click.option(
    "--points",
    type=NUMBER,
    default=100_000,
    show_default=True,
    help="How many points. The default is lower for a large system, or if they settle slowly.",
)
@options.dtype
@options.store
@options.scheduler
@output.options(["attractor.png"])
def attractor(
    name: str,
    settings: Sequence[str],
    store: Path | None,
    trust_store: bool,
    scheduler: str | None,
    files: Sequence[Path],
    force: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Pull a cloud of points back under one noise path, and draw it."""
    started = perf_counter()
    by_default = _is_default("files")
    output.check(files, force=force, by_default=by_default)
    model = models.build(name, settings)
    if _is_default("points"):
        usual = given["points"] if models.own_step(model) is None else _POINTS_OF_A_FIELD
        given["points"] = fewer(usual, model.space.dim, requests.FEWEST_POINTS)
    with options.connected(scheduler) as executor:
        request = requests.Attractor(**given)
        cloud = request.run(
            model,
            may_thin=_is_default("points"),
            store=store,
            trust_store=trust_store,
            executor=executor,
        )
    record = cloud.provenance
    points = cloud.points
    seconds = perf_counter() - started
    with output.saved(cloud, files, force=force, by_default=by_default, quiet=as_json):
        if as_json:
            extent = {"low": points.min(axis=0), "high": points.max(axis=0)}
            details = {"coordinates": cloud.space.names, "seconds": seconds}
            output.print_json({**extent, **details, "provenance": dict(record)})
        else:
            _report(
                record, f"pulled back {len(points):,} points", len(points) * record["time"], seconds
            )


@click.command()
@options.model(f"{requests.EXPONENT_STEP:g}")
@click.option("--time", type=NUMBER, help="How long each path is measured.  [default: 1000]")
@options.exponents("all")
@options.store
@options.scheduler
@output.options()
def lyapunov(
    name: str,
    settings: Sequence[str],
    store: Path | None,
    trust_store: bool,
    scheduler: str | None,
    files: Sequence[Path],
    force: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Print the Lyapunov exponents, with their errors."""
    started = perf_counter()
    output.check(files, force=force)
    request = requests.Exponents(**given)
    model = models.build(name, settings)
    try:
        with options.connected(scheduler) as executor:
            found = request.run(model, store=store, trust_store=trust_store, executor=executor)
    except KeyboardInterrupt as interrupt:
        if (so_far := getattr(interrupt, errors.PARTIAL, None)) is None:
            raise
        if as_json:
            _print_json(so_far, partial=True)
        else:
            output.say(f"\nPartial, after T = {so_far.provenance['time']:g}:\n{so_far!r}")
        raise
    record = found.provenance
    seconds = perf_counter() - started
    with output.saved(found, files, force=force, quiet=as_json):
        if as_json:
            _print_json(found, seconds=seconds)
        else:
            output.say(repr(found))
            work = record["paths"] * (record["time"] + record["transient"])
            if request.extrapolate:
                # The second run, at half the step, takes twice as many steps as the first.
                work *= 3
            _report(record, f"{record['paths']:,} paths", work, seconds)


@click.command()
@options.model(f"{requests.EXPONENT_STEP:g}")
def check(
    name: str,
    settings: Sequence[str],
    dt: float | None,
    scheme: str | None,
    backend: str | None,
    seed: int,
) -> None:
    """Check the laws of the shift and of the cocycle on random cases."""
    from rds import testing

    model = models.build(name, settings)
    phi = models.cocycle(model, dt, scheme, backend, requests.EXPONENT_STEP)
    seed = checks.seed(seed)
    laws: dict[str, Callable[[], None]] = {
        "shift": lambda: testing.check_shift(phi.base, seed=seed),
        "cocycle": lambda: testing.check_cocycle(phi, box=models.box(model), seed=seed),
    }
    if isinstance(model, rds.ItoSDE | rds.StratonovichSDE):
        step = models.own_step(model)
        if step is None:
            flow = model.flow(scheme=scheme, **models.as_option(backend))
        else:
            flow = model.flow(step, scheme, **models.as_option(backend))
        laws["flow"] = lambda: testing.check_cocycle(flow, box=model.box, seed=seed)
    output.say(repr(phi))
    for part, law in laws.items():
        try:
            law()
        except AssertionError as error:
            raise ValueError(f"{part}: {error}") from None
        output.say(f"{part}: the laws hold")


@click.command("models")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else.")
def gallery(as_json: bool) -> None:
    """List the models that ship, with their parameters."""
    defaults = {name: parameters(kind()) for name, kind in models.gallery().items()}
    if as_json:
        output.print_json(defaults)
        return
    for name, kind in models.gallery().items():
        first_line = (kind.__doc__ or "").strip().splitlines()[0]
        summary = first_line.split(". ")[0].rstrip(".")
        numbers = {key: v for key, v in defaults[name].items() if isinstance(v, int | float)}
        values = "  ".join(f"{key}={value:.6g}" for key, value in numbers.items())
        output.say(f"{name}\n    {summary}.\n    {values}")


@click.command("exit")
@options.model(f"{requests.EXPONENT_STEP:g}")
@click.option(
    "--until",
    multiple=True,
    required=True,
    metavar="COMPARISON",
    help='A target, such as "x > 0" or "abs(x) > 1 and y < 0". Repeat it for several targets.',
)
@click.option(
    "--start",
    type=NUMBERS,
    help="The first state, by coordinates or by blocks.  [default: from a box]",
)
@click.option("--time", type=NUMBER, help="How long a path may run.  [default: 1000]")
@click.option(
    "--paths", type=NUMBER, help="How many noise paths.  [default: 10000; fewer if it is large]"
)
@click.option("--sampling-only", is_flag=True, help="Skip the error of the step.")
@options.store
@options.scheduler
@output.options()
def exit_command(
    name: str,
    settings: Sequence[str],
    dt: float | None,
    scheme: str | None,
    backend: str | None,
    seed: int,
    until: Sequence[str],
    start: list[float] | None,
    time: float | None,
    paths: int | None,
    sampling_only: bool,
    store: Path | None,
    trust_store: bool,
    scheduler: str | None,
    files: Sequence[Path],
    force: bool,
    as_json: bool,
) -> None:
    """Print the mean time until a target is reached, and the probability of each."""
    started = perf_counter()
    output.check(files, force=force)
    model = models.build(name, settings)
    targets = {text.strip(): comparisons(text, model.space) for text in until}
    phi = models.cocycle(model, dt, scheme, backend, requests.EXPONENT_STEP)
    with options.connected(scheduler) as executor:
        found = rds.first_passage(
            phi,
            models.start(model, start),
            targets,
            time=time,
            paths=paths,
            seed=seed,
            whole_error=not sampling_only,
            store=store,
            trust_store=trust_store,
            executor=executor,
        )
    if start is None and (at_once := int((found.samples == 0).sum())):
        rds.AccuracyWarning.issue(
            f"The starts are drawn from the model's box, and {at_once:,} of them lie in a target "
            "already, which counts as the time 0. Choose one state with --start."
        )
    seconds, record = perf_counter() - started, dict(found.provenance)
    with output.saved(found, files, force=force, quiet=as_json):
        if as_json:
            numbers = {key: getattr(found, key) for key in _PRINTED_OF_A_PASSAGE}
            output.print_json({**numbers, "seconds": seconds, "provenance": record})
        else:
            step = f" at step {record['step']:g}" if record.get("step") else ""
            output.say(f"{found!r}\n{record['model']}{step}, seed {seed}, in {seconds:.1f} s")
