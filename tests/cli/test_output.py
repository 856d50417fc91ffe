import contextlib
import errno
import io
import os
from pathlib import Path

import click
import pytest

import rds
from rds.cli import main, output

LYAPUNOV = "lyapunov ornstein-uhlenbeck --dt 0.1 --scheme euler --time 50"
ATTRACTOR = "attractor ornstein-uhlenbeck --dt 0.1 --time 1 --points 4"


@pytest.mark.parametrize("line", [LYAPUNOV, ATTRACTOR, f"{LYAPUNOV} --json"])
def test_the_result_is_saved_before_anything_is_printed(command, monkeypatch, line):
    def closed(*args, **more):
        raise OSError(errno.EIO, "The terminal is gone")

    monkeypatch.setattr(click, "echo", closed)
    assert command(f"{line} --output a.nc").exit_code == 1
    assert rds.load("a.nc").provenance["model"] == "OrnsteinUhlenbeck"


def test_a_file_held_open_stops_neither_the_others_nor_the_printing(command, monkeypatch):
    def replace(source, target):
        if target.stem == "held":
            raise OSError(errno.EACCES, "Access is denied")
        os.replace(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    done = command(f"{LYAPUNOV} --output held.nc --output held.csv --output free.csv")
    assert done.exit_code == 1
    assert "-1.05 ± 0.05" in done.stdout
    assert done.stdout.endswith(")\nWrote free.csv\n")
    table, data = sorted(Path().resolve().glob("held-new-*"), key=lambda path: path.suffix)
    assert f"kept as {table}" in done.stderr
    assert f"kept as {data}" in done.stderr
    assert rds.load(data).value == pytest.approx([-1.05], abs=0.01)


def test_a_failed_print_does_not_hide_where_the_result_is(tmp_path):
    result = rds.Estimate(1, 0.1)
    with pytest.raises(ValueError, match="no folder"), output.saved(result, [tmp_path / "a/b.nc"]):
        raise BrokenPipeError


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_the_command_prints_on_any_console(encoding, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    errors = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace", write_through=True)
    lines = ["--help", "models", f"{LYAPUNOV} --output σ.csv", "lyapunov θ"]
    for line in [*lines, *(f"{name} --help" for name in main.commands)]:
        with (
            contextlib.redirect_stdout(stream),
            contextlib.redirect_stderr(errors),
            pytest.raises(SystemExit) as stop,
        ):
            main(line.split())
        assert stop.value.code == (line == "lyapunov θ")
    text = stream.buffer.getvalue().decode(encoding)
    assert r"\u03bb\u2081 = -1.05 " in text
    assert r"Wrote \u03c3.csv" in text
    assert b"Unknown model" in errors.buffer.getvalue()
