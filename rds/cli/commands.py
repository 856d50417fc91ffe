"""The commands."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import attrs
import click
from click.core import ParameterSource

import rds
from rds import errors
from rds._support import checks
from rds._support.files import atomic, free_name
from rds._support.parameters import parameters
from rds._support.sizes import fewer
from rds._support.threads import thread_count
from rds.cli import models, options, output, requests
from rds.cli.options import NUMBER, comparisons, grid_values
from rds.results.base import ERROR_FIELDS
from rds.results.tables import main_table
from rds.work.sweeps.storing import Temporary

#: The gallery's network and fields start from so many.
_POINTS_OF_A_FIELD = 1000
_PRINTED_OF_A_PASSAGE = (
    *("value", "stderr", *ERROR_FIELDS, "unfinished", "diverged"),
    *("targets", "probabilities", "probabilities_stderr", "probabilities_error"),
)

#: For each analysis, how many varied parameters its picture can show.
_DRAWABLE_PARAMETERS = {"lyapunov": 2, "attractor": 1}
_MAX_ROWS = 60
_FOR_FIELDS = "more for the gallery's network and fields"
_CHOSEN_STEP = f"chosen, or {requests.EXPONENT_STEP:g} with --scheme, --backend or --sampling-only"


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
@options.model(f"{requests.ATTRACTOR_STEP:g}; {_FOR_FIELDS}")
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
@options.output(["attractor.png"])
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
@options.model(_CHOSEN_STEP)
@click.option("--time", type=NUMBER, help="How long each path is measured.  [default: chosen]")
@options.exponents("all")
@options.store
@options.scheduler
@options.output()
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
            if record.get("method") != "grid":
                work = record["paths"] * (record["time"] + record["transient"])
                # A second run, at half the step, takes twice as many steps as the first.
                work *= 3 if request.extrapolate else 1
                _report(record, f"{record['paths']:,} paths", work, seconds)


@click.command()
@options.model(f"{requests.EXPONENT_STEP:g}; {_FOR_FIELDS}")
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
@options.as_json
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
@options.model(_CHOSEN_STEP)
@click.option(
    "--until",
    multiple=True,
    required=True,
    metavar="COMPARISON",
    help='A target, such as "x > 0" or "abs(x) > 1 and y < 0". Repeat it for several targets.',
)
@options.start
@click.option("--time", type=NUMBER, help="How long a path may run.  [default: chosen]")
@click.option(
    "--paths", type=NUMBER, help="How many noise paths.  [default: chosen; with --dt, up to 10000]"
)
@options.accuracy
@click.option("--sampling-only", is_flag=True, help="Skip the error of the step.")
@options.store
@options.scheduler
@options.output()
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
    tolerance: float | None,
    rtol: float | None,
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
    with options.connected(scheduler) as executor:
        found = rds.first_passage(
            requests.system_of(model, dt, scheme, backend, sampling_only),
            models.start(model, start),
            targets,
            time=time,
            paths=paths,
            tolerance=tolerance,
            rtol=rtol,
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


@click.command()
@options.model(f"{_CHOSEN_STEP}; {requests.ATTRACTOR_STEP:g} for attractors")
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
@click.option(
    "--time", type=NUMBER, help="How long to run.  [default: chosen, or 50 for attractors]"
)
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
@options.output()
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
            request,
            model,
            grid,
            executor,
            store or temporary,
            trust_store=trust_store,
            vectorized=isinstance(request, requests.Exponents)
            and request.moves_in_families(model, grid),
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
@options.force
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
        with free_name(path) as name, atomic(name) as temporary:
            page.savefig(temporary)
        output.say(f"{output.wrote(name, path)} ({perf_counter() - started:.1f} s)")
