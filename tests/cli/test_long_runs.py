"""The options of the commands that run long: the store, and the tolerances."""

import json

import pytest
from click.testing import CliRunner

import rds
from rds.cli import main
from rds.work import store


def run(line, *more):
    return CliRunner().invoke(main, [*line.split(), *map(str, more)])


@pytest.mark.parametrize(
    "line",
    [
        "lyapunov ornstein-uhlenbeck --dt 0.1 --time 10 --sampling-only",
        "attractor ornstein-uhlenbeck --dt 0.1 --time 10 --points 20",
        "exit ornstein-uhlenbeck --dt 0.1 --start 0 --until x>1 --paths 50 --sampling-only",
    ],
)
def test_the_store_of_another_release_resumes_once_trusted(line, tmp_path, monkeypatch):
    line, folder = f"{line} --force --output", tmp_path / "run"
    where = tmp_path / "found.nc", "--store", folder
    assert run(line, *where).exit_code == 0
    monkeypatch.setattr(store, "METHODS", store.METHODS + 1)
    assert "--trust-store" in run(line, *where).stderr
    assert run(line, *where, "--trust-store").exit_code == 0
    assert repr(rds.load(folder)) == repr(rds.load(tmp_path / "found.nc"))


def test_rtol_is_a_share_of_the_exponent():
    def found(options):
        line = "lyapunov geometric-brownian-motion --set a=-2 --dt 0.01 --time 5 --start 1 --json"
        printed = json.loads(run(f"{line} {options}").stdout)
        return printed["value"][0], printed["error"][0]

    (_, rough), (value, error) = found(""), found("--rtol 0.004")
    assert error <= 0.004 * abs(value) < rough
    assert abs(value + 2) < 4 * error
