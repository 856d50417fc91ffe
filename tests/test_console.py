import contextlib
import io
import types
from pathlib import Path

import numpy as np
import pytest

import rds
from rds._support import progress
from rds._support.console import readable
from rds.results.curves import Curve


def console(encoding, errors="strict"):
    return io.TextIOWrapper(io.BytesIO(), encoding, errors, newline="\n", write_through=True)


def printed(thing, encoding):
    with contextlib.redirect_stdout(console(encoding)) as stream:
        print(thing)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("utf-8", "λ = 1 ± 2 … ô 雪"),
        ("cp1252", r"\u03bb = 1 ± 2 … ô \u96ea"),
        ("ascii", r"\u03bb = 1 \xb1 2 \u2026 \xf4 \u96ea"),
    ],
)
def test_only_what_the_console_lacks_is_escaped(encoding, text):
    with contextlib.redirect_stdout(console(encoding)):
        assert readable("λ = 1 ± 2 … ô 雪") == text


def test_every_kind_of_result_prints_in_ascii():
    paths = sorted((Path(__file__).parent / "formats" / "2").glob("*.nc"))
    results = {path.stem: rds.load(path) for path in paths if not path.stem.startswith("Data")}
    assert printed(results, "ascii").count("\n") >= len(results)
    assert printed(results["Spectrum"], "cp1252").startswith(r"\u03bb\u2081 = ")
    assert printed(results["Spectrum"], "utf-8").startswith("λ₁ = ")


def test_a_table_stays_aligned():
    ones = np.ones(1)
    heading, row = printed(Curve(ones, 7 * ones, ones, "σ", "y"), "ascii").splitlines()
    assert (heading, row) == (r"\u03c3   y", r"1        7.0 \xb1 1.0")


def test_the_progress_bar_is_drawn_in_ascii(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_has_audience", lambda: True)
    stream = console("ascii", "backslashreplace")
    with contextlib.redirect_stderr(stream), progress.Task("σ", 2) as task:
        task.add(1)
    assert rb"\u03c3:  50%|#" in stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("total", "expected"),
    [
        (21, ""),
        (361, "rds: Averaging: about 3.0 hours left.\n"),
        (None, "rds: Averaging: still going after 10 minutes.\n"),
    ],
)
def test_very_long_work_says_so_once_in_a_pipe(total, expected, monkeypatch, capsys):
    clock = types.SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.delenv("RDS_PROGRESS", raising=False)
    with progress.Task("Averaging", total) as task:
        for _ in range(21):
            clock.now += 30
            task.add(1)
    assert capsys.readouterr().err == expected


@pytest.mark.parametrize("stalls", [[0], [1], [0, 1], [0, 2]])
def test_time_spent_compiling_does_not_make_short_work_seem_long(stalls, monkeypatch, capsys):
    clock = types.SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.delenv("RDS_PROGRESS", raising=False)
    with progress.Task("Averaging", 300) as task:
        for piece in range(300):
            clock.now += 21 if piece in stalls else 0.1
            task.add(1)
    assert capsys.readouterr().err == ""
