import contextlib
import signal
import sqlite3
import subprocess
import sys
import time
import types

import attrs
import numpy as np
import pytest
import xarray

import rds
from examples import Duffing

SCRIPT = """
import resource, sys, time, numpy as np, rds
from rds.models import OrnsteinUhlenbeck

def analysis(model):
    with open("log", "a") as log:
        log.write(".")
    time.sleep(0.05)
    return np.random.default_rng(int(model.sigma)).normal(size=2000)

if sys.argv[1:] == ["full"]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
with rds.use_threads(2):
    study = rds.sweep(analysis, OrnsteinUhlenbeck(), {"sigma": range(60)}, store="store")
rds.save(study, "all.nc")
"""


@pytest.fixture(autouse=True)
def serial():
    with rds.use_threads(1):
        yield


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("mishap", ["SIGINT", "SIGKILL", "full"])
def test_a_broken_sweep_resumes(tmp_path, mishap):
    (tmp_path / "study.py").write_text(SCRIPT)
    log = tmp_path / "log"
    with subprocess.Popen(
        [sys.executable, "study.py", mishap], cwd=tmp_path, stderr=subprocess.PIPE
    ) as process:
        while (
            mishap != "full"
            and process.poll() is None
            and (not log.exists() or log.stat().st_size < 25)
        ):
            time.sleep(0.01)
        if mishap != "full":
            process.send_signal(getattr(signal, mishap))
        # The pipe closes only once the workers have gone too.
        message = process.communicate(timeout=60)[1].decode()
    assert process.returncode != 0
    assert mishap != "full" or "finished work is safe" in message
    kept = int((rds.load(tmp_path / "store")["status"] == "ok").sum())
    assert 5 < kept < 60
    log.unlink()
    subprocess.run([sys.executable, "study.py"], cwd=tmp_path, check=True)
    assert log.stat().st_size == 60 - kept
    expected = [np.random.default_rng(seed).normal(size=2000) for seed in range(60)]
    assert np.array_equal(rds.load(tmp_path / "all.nc")["value"], expected)


def test_a_larger_grid_reuses_its_cells(tmp_path):
    calls = []

    def analysis(model):
        calls.append(model)
        phi = model.discretize(0.1)
        return rds.lyapunov_spectrum(phi, [1, 0], time=10, paths=2, whole_error=False)

    rds.sweep(analysis, Duffing(), {"sigma": [1, 0.5]}, store=tmp_path)
    grid = {"damping": [0.25, 1], "sigma": np.array([0.1, 0.5, 1.0])}
    larger = rds.sweep(analysis, Duffing(), grid, store=tmp_path)
    assert len(calls) == 6
    xarray.testing.assert_identical(larger, rds.sweep(analysis, Duffing(), grid))
    xarray.testing.assert_identical(larger, rds.load(tmp_path))


CODE = """
import attrs, rds
STIFFNESS, settings = 1.0, {"paths": 2}

def force(q):
    return -STIFFNESS * q

@attrs.frozen
class Spring(rds.ItoSDE):
    sigma: float = 1.0
    damping: float = 0.5
    space = rds.Space("q", "p")
    def drift(self, x): return [x[1], force(x[0]) - self.damping * x[1]]

def analysis(model, time=1):
    return rds.lyapunov_spectrum(model.discretize(0.1), [0, 0], time=time, **settings)
"""


def sweep_with(code, store):
    notebook = types.ModuleType("notebook")
    exec(code, vars(notebook))
    return rds.sweep(notebook.analysis, notebook.Spring(), {"sigma": [1]}, store=store)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("= 0.5", "= 0.7", "damping: 0.5 then, 0.7 now"),
        ("(0.1)", "(0.2)", r"constants in the analysis: \(0.1.*then, \(0.2"),
        ("time=1)", "time=2)", "defaults of the analysis"),
        ('"paths": 2', '"paths": 3', r"\['paths'\]: 2 then, 3 now"),
        (") - self", ") + self", "the code of Spring.drift"),
        ("= 1.0, {", "= 2.0, {", "STIFFNESS in force in Spring.drift: 1.0 then, 2.0 now"),
        ("ItoSDE", "StratonovichSDE", "StratonovichSDE"),
        ('"q", "p"', 'rds.Angle("q"), "p"', "periods"),
    ],
)
def test_other_settings_or_equations_are_refused_by_name(tmp_path, old, new, named):
    first = sweep_with(CODE, tmp_path)
    with pytest.raises(ValueError, match=named):
        sweep_with(CODE.replace(old, new), tmp_path)
    xarray.testing.assert_identical(sweep_with("# A comment\n\n" + CODE, tmp_path), first)


def test_a_store_of_failures_takes_the_mended_analysis(tmp_path):
    with pytest.warns(UserWarning, match="NameError"):
        sweep_with(CODE.replace("**settings", "**setings"), tmp_path)
    assert sweep_with(CODE, tmp_path)["status"].item() == "ok"


def test_a_function_as_a_parameter_is_part_of_the_equations(tmp_path):
    model = attrs.make_class("Model", ["a", "force"])
    rds.sweep(lambda m: m.force(m.a), model(0, lambda x: x), {"a": [1]}, store=tmp_path)
    with pytest.raises(ValueError, match="model's force"):
        rds.sweep(lambda m: m.force(m.a), model(0, lambda x: -x), {"a": [1]}, store=tmp_path)


def test_a_foreign_or_newer_store_is_left_alone(tmp_path):
    (tmp_path / "cells.sqlite").write_text("notes" * 100)
    with pytest.raises(ValueError, match="damaged or foreign"):
        sweep_with(CODE, tmp_path)
    with pytest.raises(ValueError, match="must be a folder"):
        sweep_with(CODE, tmp_path / "cells.sqlite")
    assert (tmp_path / "cells.sqlite").read_text() == "notes" * 100
    sweep_with(CODE, tmp_path / "new")
    with contextlib.closing(sqlite3.connect(tmp_path / "new" / "cells.sqlite")) as db:
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match="Upgrade"):
        rds.load(tmp_path / "new")
