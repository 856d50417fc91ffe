import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import rds
from examples import agrees
from rds.models import Autoparametric


def test_attractor_writes_a_picture_and_says_what_it_did(command):
    done = command("attractor autoparametric --points 1e3 --dt 1/1000 --time 2 --set sigma=1.5")
    assert done.exit_code == 0
    assert "1,000 points over T = 2 at step 0.001" in done.stdout
    assert done.stderr == ""
    assert Path("attractor.png").read_bytes().startswith(b"\x89PNG")


def test_lyapunov_prints_what_the_library_computes(command):
    done = command("lyapunov autoparametric --set sigma=1 --dt 0.01 --time 200 --paths 8 --seed 3")
    model = Autoparametric(sigma=1)
    expected = rds.lyapunov_spectrum(model.discretize(0.01), model.box, time=200, paths=8, seed=3)
    assert done.stdout.startswith(repr(expected))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("autoparametrik", "Did you mean 'autoparametric'"),
        ("autoparametric --set sigma=1,5", "decimals with a point"),
        ("autoparametric --set Sigma=2", "Did you mean 'sigma'"),
        ("autoparametric --set sigma", "like sigma=1.5"),
        ("autoparametric --set sigma=nan", "finite"),
        ("autoparametric --set gamma=1.5", "'gamma' must be < 1"),
        ("autoparametric --dt 0", "positive"),
        ("autoparametric --dt 1/0", "not a number"),
        ("autoparametric --dt 0.3 --time 1", "time=0.9 or time=1.2"),
        ("autoparametric --points 0", "at least 1"),
        ("autoparametric --points 2.5", "whole number"),
        ("autoparametric --seed -1", "at least 0"),
        ("autoparametric --output missing/a.png", "no folder"),
        ("autoparametric --output a.doc", "must end in"),
        ("autoparametric --output taken.png", "Cannot write"),
        ("autoparametric --scheme euler --dt 1 --points 9 --time 500", "infinite or NaN"),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(command, line, message):
    Path("taken.png").mkdir()
    done = command(f"attractor {line}")
    assert done.exit_code != 0
    assert message in done.stderr
    assert os.listdir() == ["taken.png"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_stops_the_run(tmp_path):
    import termios

    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    line = [sys.executable, "-m", "rds", "attractor", "autoparametric", "--time", "1e6"]
    with subprocess.Popen(line, cwd=tmp_path, stderr=theirs) as process:
        os.close(theirs)
        try:
            seen = b""
            while b"%|" not in seen:
                seen += os.read(ours, 1000)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130
            assert b"Traceback" not in os.read(ours, 100_000)
        finally:
            process.kill()
            os.close(ours)


def test_the_whole_error_is_printed_unless_it_is_turned_off(command):
    line = "lyapunov ornstein-uhlenbeck --dt 0.1 --scheme euler --time 50"
    assert "-1.05 ± 0.05 (mostly step)" in command(line).stdout
    assert "(sampling only)" in command(f"{line} --sampling-only").stdout
    found = json.loads(command(f"{line} --json").stdout)
    assert found["error"] == pytest.approx([abs(found["value"][0] + 1)], rel=0.1)


def test_auto_chooses_the_step(command):
    found = json.loads(command("lyapunov ornstein-uhlenbeck --auto --tolerance 1e-5 --json").stdout)
    assert found["error"][0] <= 1e-5
    assert found["value"] == pytest.approx([-1], abs=2e-5)


def test_a_model_that_does_not_fit_a_grid_gets_the_reason_and_the_remedy(command):
    done = command("lyapunov autoparametric --method grid")
    assert done.exit_code
    assert "4 coordinates" in done.stderr
    assert "simulation" in done.stderr


def test_without_a_step_all_is_chosen_in_any_unit_of_time(command):
    slow = "ornstein-uhlenbeck --set a=1e-4 --set sigma=1e-2"
    assert "Chosen for rtol 0.01: 'rk4'" in command(f"lyapunov {slow} --method simulation").stdout
    assert "Solved exactly" in command(f"lyapunov {slow}").stdout
    # From 0 to 1, dX = −X dt + dW takes 4.0377 by quadrature.
    found = json.loads(command(f"exit {slow} --start 0 --until x>1 --rtol 0.03 --json").stdout)
    agrees((found["value"], found["error"]), 4.0377e4, within=1300)


@pytest.mark.parametrize("option", ["--dt 0.1", "--scheme euler", "--sampling-only"])
def test_auto_refuses_what_it_would_ignore(command, option):
    done = command(f"lyapunov ornstein-uhlenbeck --auto {option}")
    assert done.exit_code
    assert "--auto" in done.stderr


@pytest.mark.slow
def test_a_field_of_the_gallery_has_defaults_that_suit_it(command):
    done = command("attractor allen-cahn --time 0.02 --output cloud.nc")
    assert "1,000 points over T = 0.02 at step 0.01" in done.stdout


@pytest.mark.parametrize(
    "line",
    [
        "attractor dawson.py --points 3 --time 1 --output cloud.nc",
        "lyapunov dawson.py --paths 2 --time 2 --sampling-only",
        "sweep dawson.py --paths 2 --time 2 --sampling-only --vary seed=1",
    ],
)
def test_the_way_out_that_a_refusal_names_works(command, line):
    Path("dawson.py").write_text(
        "import rds, scipy.special\n"
        "class Dawson(rds.ItoSDE):\n"
        "    space = rds.Space('x')\n"
        "    def drift(self, x):\n"
        "        return -scipy.special.dawsn(x)\n"
    )
    assert "--backend python" in command(f"{line} --dt 0.5").stderr
    assert command(f"{line} --dt 0.5 --backend python").exit_code == 0


@pytest.mark.slow
def test_a_cloud_in_float32(command):
    options = "additive-pitchfork --points 20 --time 1 --dt 0.01 --dtype float32"
    command(f"attractor {options} --output cloud.nc")
    cloud = rds.load("cloud.nc")
    assert cloud.provenance["dtype"] == "float32"
    assert (cloud.points == cloud.points.astype("float32")).all()
    command(f"sweep {options} --analysis attractor --vary seed=0,1 --output study.nc")
    assert (rds.load("study.nc")["points"].sel(seed=0) == cloud.points).all()
    assert "--dtype is for attractors" in command(f"sweep {options} --vary seed=0,1").stderr


@pytest.mark.slow
def test_without_a_time_a_slow_cloud_is_pulled_back_until_it_has_settled(command):
    line = "attractor sheared-hopf --set b=0 --set sigma=0.1 --dt 0.1 --json"
    found = json.loads(command(line).stdout)
    assert found["low"] == pytest.approx(found["high"], abs=1e-4)
    assert found["provenance"]["points"] < 5000
    quick = json.loads(command("attractor autoparametric --dt 0.01 --points 200 --json").stdout)
    assert quick["provenance"]["time"] == 50
