import os
import subprocess
import sys
from pathlib import Path

import pytest

from examples import Duffing
from rds.kernels.vector import native

SCRIPT = """
from examples import Duffing
from rds.kernels.vector import native
from rds.noise import bridge
phi = Duffing().discretize(0.01)
print(phi(1, phi.base.sample(1), [1, 0]).tolist())
print(len(native.compiled))
"""


def run(cache):
    environment = os.environ | {
        "RDS_CACHE_DIR": str(cache),
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    result, compiled = done.stdout.splitlines()
    return result, int(compiled)


def test_later_processes_load_and_a_damaged_cache_is_rebuilt(tmp_path):
    result, compiled = run(tmp_path)
    assert compiled > 0
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*") if path.is_file()}
    assert any(path.suffix == ".nbc" for path in stamps)
    assert run(tmp_path) == (result, 0)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    for path in stamps:
        path.write_bytes(path.read_bytes()[:100])
    assert run(tmp_path) == (result, compiled)
    assert not list(tmp_path.rglob("*.nbi"))


def test_an_unwritable_cache_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    phi = Duffing().discretize(0.01)
    assert run(tmp_path / "file" / "cache")[0] == str(phi(1, phi.base.sample(1), [1, 0]).tolist())


def test_a_parameter_or_a_step_makes_no_new_kernel():
    def run_with(model, dt):
        phi = model.discretize(dt)
        return phi.jacobian(1, phi.base.sample(), [1, 0]), phi(1, phi.base.sample(), [1, 0])

    run_with(Duffing(), 0.1)
    loaded = set(native._loaded)
    for model in (Duffing(0, 1), Duffing(1.0, 0.0), Duffing(2, 2)):
        run_with(model, 0.05)
    assert set(native._loaded) == loaded


@pytest.mark.parametrize(("machine", "instruction"), [("x86_64", "ldmxcsr"), ("aarch64", "fpcr")])
def test_the_flush_to_zero_is_valid_code_for_each_machine(machine, instruction):
    from llvmlite import binding

    text = "declare void @body(ptr)" + native.entry("ptr %a", flush=True, machine=machine)
    module = binding.parse_assembly(text)
    module.verify()
    assert any(instruction in function.name for function in module.functions)
