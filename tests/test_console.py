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


def console(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding, newline="\n", write_through=True)


def printed(thing, encoding):
    with contextlib.redirect_stdout(console(encoding)) as stream:
        print(thing)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("utf-8", "λ₁₂ = −1 ± 10⁻³ … Σô 雪"),
        ("cp1252", r"lambda12 = -1 ± 10^-3 … Sigmaô \u96ea"),
        ("ascii", r"lambda12 = -1 +/- 10^-3 ... Sigmao \u96ea"),
    ],
)
def test_only_what_the_console_lacks_is_spelled_out(encoding, text):
    assert readable("λ₁₂ = −1 ± 10⁻³ … Σô 雪", console(encoding)) == text


def test_every_kind_of_result_prints_in_ascii():
    paths = sorted((Path(__file__).parent / "formats" / "2").glob("*.nc"))
    results = {path.stem: rds.load(path) for path in paths if not path.stem.startswith("Data")}
    assert "\\" not in printed(results, "ascii")
    assert printed(results["Spectrum"], "cp1252").startswith("lambda1 = ")
    assert printed(results["Spectrum"], "utf-8").startswith("λ₁ = ")


def test_a_table_stays_aligned():
    ones = np.ones(1)
    heading, row = printed(Curve(ones, 7 * ones, ones, "σ", "y"), "ascii").splitlines()
    assert (heading, row) == ("sigma   y", "1       7.0 +/- 1.0")


def test_the_progress_bar_is_drawn_in_ascii(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_has_audience", lambda: True)
    with contextlib.redirect_stderr(console("ascii")) as stream, progress.Task("σ", 2) as task:
        task.add(1)
    assert b"sigma:  50%|#" in stream.buffer.getvalue()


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
