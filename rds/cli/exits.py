"""The command for first passages."""

from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

import click

import rds
from rds.analysis.exits.passage import first_passage
from rds.cli import cluster, comparisons, models, options, output, requests
from rds.cli.values import NUMBER, NUMBERS
from rds.results.base import ERROR_FIELDS

_PRINTED = (
    *("value", "stderr", *ERROR_FIELDS, "unfinished", "diverged"),
    *("targets", "probabilities", "probabilities_stderr", "probabilities_error"),
)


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
    scheduler: str | None,
    files: Sequence[Path],
    force: bool,
    as_json: bool,
) -> None:
    """Print the mean time until a target is reached, and the probability of each."""
    started = perf_counter()
    output.check(files, force=force)
    model = models.build(name, settings)
    targets = {text.strip(): comparisons.parse(text, model.space) for text in until}
    phi = models.cocycle(model, dt, scheme, backend, requests.EXPONENT_STEP)
    with cluster.connected(scheduler) as executor:
        found = first_passage(
            phi,
            models.start(model, start),
            targets,
            time=requests.EXPONENT_TIME if time is None else time,
            paths=paths,
            seed=seed,
            whole_error=not sampling_only,
            store=store,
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
            numbers = {key: getattr(found, key) for key in _PRINTED}
            output.print_json({**numbers, "seconds": seconds, "provenance": record})
        else:
            step = f" at step {record['step']:g}" if record.get("step") else ""
            output.say(f"{found!r}\n{record['model']}{step}, seed {seed}, in {seconds:.1f} s")
