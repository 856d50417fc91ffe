from pathlib import Path

import pytest

from rds.cli.models import gallery

FILE = """
import attrs, numpy as np, rds

@attrs.frozen
class Decay(rds.ItoSDE):
    rates: np.ndarray = attrs.field(default=(1, 2), converter=np.array)
    space = rds.Space("x", "y")
    def drift(self, x): return -self.rates * x

class Forgetful(rds.Cocycle):
    base, space = rds.WienerShift(), rds.Space("x")
    def evolve(self, t, omega, x): return x + omega(t) ** 2
"""


def test_a_model_comes_from_a_file(command):
    Path("own.py").write_text(FILE)
    done = command("lyapunov own.py:Decay --set rates=[0.5,3] --dt 0.01 --time 100 --paths 2")
    assert [float(line.split()[2]) for line in done.stdout.splitlines()[:2]] == pytest.approx(
        [-0.5, -3], abs=1e-5
    )
    assert command("attractor own.py:Decay --points 10 --time 1 --output a.pdf").exit_code == 0
    assert command("check own.py:Decay").stdout.count("the laws hold") == 3
    failed = command("check own.py:Forgetful")
    assert failed.exit_code == 1
    assert "φ(t + s, ω, x)" in failed.stderr


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (FILE, "own.py:decay", "Did you mean 'Decay'"),
        (FILE, "own.py", "Decay, Forgetful"),
        (FILE, "other.py:Decay", "no file other.py"),
        (FILE, "own.py:Forgetful --dt 0.1", "not an SDE"),
        ("x = 1\ny = z", "own.py:A", "line 2 (y = z): NameError"),
        ("def", "own.py:A", "SyntaxError"),
        (FILE.replace("-self.rates * x", "x[x > 0]"), "own.py:Decay", "np.where"),
    ],
)
def test_a_mistake_in_a_file_is_named(command, text, name, message):
    Path("own.py").write_text(text)
    assert message in command(f"check {name}").stderr


# So short a run has too few of Lévy noise's large jumps, and says so.
@pytest.mark.filterwarnings("default:The error may be far too small for the exponent")
# White noise leaves the resets of the cell and of the impact oscillator without a derivative.
@pytest.mark.filterwarnings("default:.*Noise .* no derivative is defined")
@pytest.mark.parametrize("name", gallery())
def test_each_model_is_listed_and_runs(command, name):
    assert f"{name}\n" in command("models").stdout
    assert "λ₁ = " in command(f"lyapunov {name} --time 2 --count 1 --sampling-only").stdout
