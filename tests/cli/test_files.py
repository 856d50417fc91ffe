"""The command replaces and deletes only what it was told to, or made itself."""

import json
import os
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import rds
from rds.cli import output, requests
from rds.models.autoparametric import figures

ATTRACTOR = "attractor ornstein-uhlenbeck --dt 0.1 --time 1 --points 4"
SWEEP = "sweep ornstein-uhlenbeck --vary a=1,2 --dt 0.1 --time 5 --paths 2 --sampling-only"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("rds.cli.output.page", lambda result: Figure(figsize=(1, 1)))
    monkeypatch.setattr(figures, "figure", lambda number, full: Figure(figsize=(1, 1)))
    with rds.use_threads(1):
        yield


def is_picture(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_a_default_name_gives_way_and_a_given_one_replaces(command):
    Path("attractor.png").write_text("mine")
    Path("attractor-2.png").mkdir()
    assert "Wrote attractor-3.png, since attractor.png exists" in command(ATTRACTOR).stdout
    done = command(f"{ATTRACTOR} --force --json")
    assert "Wrote attractor-4.png" in done.stderr
    assert json.loads(done.stdout)["coordinates"] == ["x"]
    assert Path("attractor.png").read_text() == "mine"
    command(f"{ATTRACTOR} --output attractor.png")
    assert all(map(is_picture, ["attractor.png", "attractor-3.png", "attractor-4.png"]))


def test_each_plot_has_a_name_of_its_own(command):
    command(f"{SWEEP} --store alpha0.5 --output alpha0.7.nc")
    for name in ("alpha0.9", "data.png"):
        rds.save(rds.load("alpha0.5"), name)
    for name in ("alpha0.5", "alpha0.7.nc", "alpha0.9", "alpha0.5", "data.png"):
        assert command(f"plot {name}").exit_code == 0
    names = {"alpha0.5.png", "alpha0.5-2.png", "alpha0.7.png", "alpha0.9.png", "data-2.png"}
    assert {name for name in os.listdir() if Path(name).is_file() and is_picture(name)} == names


def test_the_papers_figures_replace_nothing(command):
    Path("figure1.png").write_text("mine")
    assert "Wrote figure1-2.png, since" in command("paper --figure 1 --output .").stdout
    assert Path("figure1.png").read_text() == "mine"


def test_a_data_file_that_appears_during_the_work_is_kept(command):
    Path("a.nc").write_text("mine")
    with output.saved(rds.Estimate(1, 0.1), [Path("a.nc")]):
        pass
    assert (Path("a.nc").read_text(), rds.load("a-2.nc").value) == ("mine", 1)


def interrupt(command, monkeypatch):
    """Run the sweep until its second cell, and then let its first cell fail."""
    run, fatal = requests.Exponents.run, [2]

    def stopping(self, model):
        if model.a in fatal:
            raise KeyboardInterrupt
        return run(self, model)

    monkeypatch.setattr(requests.Exponents, "run", stopping)
    assert command(f"{SWEEP} --output map.nc").exit_code == 130
    fatal[:] = [1]


@pytest.mark.parametrize("maker", ["command", "adopted", "foreign", "file"])
def test_a_sweep_leaves_what_has_the_name_of_its_cells(command, monkeypatch, maker):
    kept = Path("map.nc.cells", "cells.sqlite")
    if maker == "adopted":
        interrupt(command, monkeypatch)
    if maker in ("command", "adopted"):
        assert command(f"{SWEEP} --store map.nc.cells").exit_code == 0
    elif maker == "foreign":
        kept.parent.mkdir()
        kept.write_text("mine")
    else:
        (kept := kept.parent).write_text("mine")
    before = kept.read_bytes()
    done = command(f"{SWEEP.replace('1,2', '3,4')} --output map.nc")
    assert "kept in map.nc-2.cells" in done.stderr
    assert (kept.read_bytes(), sorted(os.listdir())) == (before, ["map.nc", "map.nc.cells"])


def test_a_sweep_resumes_from_its_own_cells_and_deletes_them(command, monkeypatch):
    Path("map.nc.cells").mkdir()
    interrupt(command, monkeypatch)
    assert command(f"{SWEEP} --output map.nc").exit_code == 0
    assert sorted(os.listdir()) == ["map.nc", "map.nc.cells"]
    assert rds.load("map.nc")["value"].values.ravel() == pytest.approx([-1, -2], abs=0.02)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.nc")
    with pytest.raises(ValueError, match="pipe"):
        rds.save(rds.Estimate(1, 0.1), pipe)
    assert pipe.is_fifo()
