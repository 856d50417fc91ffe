"""The cases of commands, without the start of Python."""

from functools import partial

import numpy as np
import oscillators
from click.testing import CliRunner

import rds
from gap_cases.files import drawn, saved_cloud
from gap_cases.parameters import top_exponent
from gap_cases.setting import DT, LARGE, SMALL, START, Baseline, Race, case
from rds import cli


def _invoke(*arguments):
    result = CliRunner().invoke(cli.main, [*map(str, arguments)], catch_exceptions=False)
    if result.exit_code:
        raise SystemExit(f"rds {arguments[0]} failed: {result.output}")


def _command(s, name, options, *outputs):
    model = f"{oscillators.__file__}:{type(s.model).__name__}"
    files = [each for output in outputs for each in ("--output", s.folder / output, "--force")]
    return partial(_invoke, name, model, "--dt", DT, *options.split(), *files)


def _in_python(run):
    return Baseline("the same in Python", run)


@case("rds lyapunov", is_analysis=False)
def lyapunov_command(s):
    paths, time = s((8, 1), (64, 1000))
    run = _command(s, "lyapunov", f"--start 1,0 --paths {paths} --time {time} --sampling-only")
    options = {"paths": paths, "time": time, "whole_error": False}
    same = _in_python(lambda: rds.lyapunov_spectrum(s.model.discretize(DT), START, **options))
    return Race(f"{paths} paths, T = {time:,}", run, same)


@case("rds exit", is_analysis=False)
def exit_command(s):
    paths, level = s((8, 0.1), (4000, 1.3))
    run = _command(s, "exit", f"--start 1,0 --paths {paths} --until p>{level} --sampling-only")
    options = {"until": lambda x: x[1] > level, "paths": paths, "whole_error": False}
    same = _in_python(lambda: rds.first_passage(s.model.discretize(DT), START, **options))
    return Race(f"{paths:,} paths", run, same)


@case("rds attractor", is_analysis=False)
def attractor_command(s):
    points, time = s((10, 1), (50_000, 20))
    run = _command(s, "attractor", f"--points {points} --time {time}", "attractor.nc")
    same = _in_python(lambda: rds.save(s.attractor(points, time)(s.omega), s.folder / "cloud.nc"))
    return Race(f"{points:,} points, T = {time}", run, same)


@case("rds sweep", is_analysis=False)
def sweep_command(s):
    cells, paths, time = s((2, 8, 1), (8, 64, 200))
    options = f"--vary sigma=0.2:1:{cells} --paths {paths} --time {time} --sampling-only"
    grid, names = {"sigma": np.linspace(0.2, 1, cells)}, iter(range(10**6))

    def run():
        # An old store would be resumed.
        _command(s, "sweep", f"{options} --start 1,0", f"sweep-{cells}-{next(names)}.nc")()

    def same():
        study = rds.sweep(partial(top_exponent, paths=paths, time=time), s.model, grid)
        rds.save(study, s.folder / "study.nc")

    return Race(f"{cells} cells, {paths} paths, T = {time}", run, _in_python(same))


@case("rds plot", is_analysis=False)
def plot_command(s):
    (saving := saved_cloud(s)).run()
    run = partial(_invoke, "plot", s.folder / "cloud.nc", "--output", s.folder / "cloud.png")
    same = _in_python(lambda: drawn(rds.load(s.folder / "cloud.nc").plot))
    return Race(saving.work, run, same)


@case("rds check", is_analysis=False, sizes=LARGE)
def check_command(s):
    def same():
        rds.testing.check_shift(s.phi.base)
        rds.testing.check_cocycle(s.phi)

    return Race("its own cases", _command(s, "check", ""), _in_python(same))


@case("rds models", sizes=SMALL)
def models_command(s):
    return Race("the gallery", partial(_invoke, "models"))


@case("rds paper", is_analysis=False, sizes=LARGE)
def paper_command(s):
    run = partial(_invoke, "paper", "--figure", 1, "--output", s.folder)
    return Race("Figure 1, a sketch", run, Baseline("empty axes", partial(drawn, lambda ax: None)))
