import collections
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from examples import Duffing
from rds.compiler.kernels import cache
from rds.compiler.kernels.program import Program
from rds.compiler.kernels.vector import iterated, native
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph

SCRIPT = """
from examples import Duffing
from rds.compiler.kernels.vector import native
from rds.noise import bridge
phi = Duffing().discretize(0.01)
print(phi(1, phi.base.sample(1), [1, 0]).tolist())
print(len(native.compiled))
"""


FORK = """
import os, signal, threading, time
from examples import Duffing
from rds._support import threads
def call(scheme=None):
    phi = Duffing().discretize(0.01, scheme)
    return phi(1, phi.base.sample(1), [1, 0]).tolist()
call("euler")  # This imports all that a call needs.
thread = threading.Thread(target=call)
thread.start()
while thread.is_alive() and threads.postponed.acquire(blocking=False):
    threads.postponed.release()
    time.sleep(0.001)
if os.fork() == 0:
    signal.alarm(30)
    print(call(), flush=True)
    os._exit(0)
print(os.wait()[1])
"""


def run(folder, script=SCRIPT, **variables):
    environment = (
        os.environ
        | variables
        | {
            "RDS_CACHE_DIR": str(folder),
            "PYTHONPATH": str(Path(__file__).parents[1]),
        }
    )
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    result, compiled = done.stdout.splitlines()
    return result, int(compiled)


@pytest.mark.slow
def test_later_processes_load_and_a_damaged_cache_is_rebuilt(tmp_path):
    result, compiled = run(tmp_path)
    assert compiled > 0
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*") if path.is_file()}
    assert {path.suffix for path in stamps} - {".lock"} == {".o", ".numba"}
    assert run(tmp_path) == (result, 0)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    damaged = {}
    for path in [*tmp_path.rglob("*.o"), *tmp_path.rglob("*.numba")]:
        content = path.read_bytes()
        damaged[path] = (content[:1000] + bytes(4096) + content[5096:])[: len(content)]
        path.write_bytes(damaged[path])
    # Debuggers and coverage tools switch numba off, which must not stop the compilation.
    assert run(tmp_path, NUMBA_DISABLE_JIT="1") == (result, compiled)
    assert all(path.read_bytes() != content for path, content in damaged.items())


def test_an_entry_that_is_changed_cut_or_misnamed_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setenv("RDS_CACHE_DIR", str(tmp_path))
    cache.write("a", b"code")
    assert cache.read("a") == b"code"
    file = cache.directory() / "a"
    sound = file.read_bytes()
    for at, byte in enumerate(sound):
        for content in sound[:at], sound[:at] + bytes([byte ^ 1]) + sound[at + 1 :]:
            file.write_bytes(content)
            assert cache.read("a") is None
    file.with_name("b").write_bytes(sound)
    assert cache.read("b") is None


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_a_fork_while_another_thread_compiles():
    phi = Duffing().discretize(0.01)
    expected = str(phi(1, phi.base.sample(1), [1, 0]).tolist())
    assert run(cache.directory().parent, FORK) == (expected, 0)


def test_unused_kernels_are_freed_and_used_ones_are_kept(monkeypatch):
    def adding(number):
        (x,) = graph.inputs("x", 1)
        function = Elementwise([x], [x + number])
        assert function(np.ones((1, 1))) == 1 + number
        return function

    monkeypatch.setattr(native, "_SPARE_KERNELS", 1)
    monkeypatch.setattr(native, "_latest", collections.OrderedDict())
    monkeypatch.setattr(native, "_loaded", {})
    kept, engines = adding(0.5), []
    for number in range(2, 8):
        adding(number)
        engines.append([*native._loaded.values()][-1].engine)
    assert [engine.closed for engine in engines] == [True] * 4 + [False] * 2
    assert kept(np.ones((1, 1))) == 1.5
    adding(2)


@pytest.mark.slow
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
    assert set(native._loaded) <= loaded


@pytest.mark.parametrize(
    ("triple", "cpu", "flush"),
    [
        ("x86_64-unknown-linux-gnu", "skylake-avx512", "ldmxcsr"),
        ("x86_64-apple-darwin", "haswell", "ldmxcsr"),
        ("x86_64-pc-windows-msvc", "x86-64", "ldmxcsr"),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", "fpcr"),
        ("arm64-apple-darwin", "apple-m1", "fpcr"),
        ("aarch64-pc-windows-msvc", "generic", "fpcr"),
    ],
)
def test_code_is_emitted_for_other_machines(triple, cpu, flush, monkeypatch):
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this build of LLVM lacks the target")
    x, w, v = (graph.inputs(name, 1) for name in "xwv")
    following = np.sin(x[0]) + np.exp(w[0]) * np.arctan(x[0])
    inputs = {"x": x, "w": w, "v": v, "dt": graph.inputs("dt", 1)}
    program = Program.of(inputs, {"x": [following], "v": [v[0] * x[0]]})
    monkeypatch.setattr(cache, "processor", lambda: cache.Processor(triple, cpu, ""))
    module = binding.parse_assembly(
        iterated._module(program, 1, None, 0, 2, shared=False, kind="double")
    )
    module.triple = triple
    module.verify()
    assert flush in native.target_machine().emit_assembly(module.clone()).lower()
    assert native.target_machine().emit_object(module)
