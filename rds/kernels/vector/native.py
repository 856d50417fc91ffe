"""Compile LLVM code for this machine, once, and load it."""

import contextlib
import functools
import hashlib
import os
import platform
import threading
from collections.abc import Callable

from rds.kernels import cache

#: The bits that flush subnormal numbers to zero: FTZ and DAZ in MXCSR, and FZ in FPCR.
_X86_FLUSH = 1 << 15 | 1 << 6
_ARM_FLUSH = 1 << 24

_lock = threading.RLock()
#: Each kernel's address, and the engine that owns its memory.
_loaded: dict[str, tuple[int, object]] = {}
#: The keys of the kernels that this process had to compile, rather than load.
compiled: list[str] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@functools.cache
def register_width() -> int:
    """Return how many float64 fit in one of this CPU's vector registers."""
    features = cache.processor()[1].split(",")
    if "+avx512f" in features:
        return 8
    return 4 if "+avx" in features else 2


def entry(arguments: str, *, flush: bool, machine: str = platform.machine()) -> str:
    """Return the function ``kernel``, which calls ``body``.

    With `flush`, subnormal numbers count as zero during the call. They slow some CPUs a
    hundredfold, and an ensemble that collapses onto a plane passes through them.
    """
    declare = before = after = ""
    if flush and machine.lower() in ("x86_64", "amd64"):
        declare = "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)"
        before = f"""%saved = alloca i32
            %wanted = alloca i32
            call void @llvm.x86.sse.stmxcsr(ptr %saved)
            %old = load i32, ptr %saved
            %new = or i32 %old, {_X86_FLUSH}
            store i32 %new, ptr %wanted
            call void @llvm.x86.sse.ldmxcsr(ptr %wanted)"""
        after = "call void @llvm.x86.sse.ldmxcsr(ptr %saved)"
    elif flush and machine.lower() in ("aarch64", "arm64"):
        declare = "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)"
        before = f"""%old = call i64 @llvm.aarch64.get.fpcr()
            %new = or i64 %old, {_ARM_FLUSH}
            call void @llvm.aarch64.set.fpcr(i64 %new)"""
        after = "call void @llvm.aarch64.set.fpcr(i64 %old)"
    call = f"call void @body({arguments})"
    return (
        f"\n{declare}\ndefine void @kernel({arguments}) {{\n{before}\n{call}\n{after}\nret void\n}}"
    )


def load(identity: object, write: Callable[[], str]) -> int:
    """Return the address of the function ``kernel`` in the module that `write` returns.

    `identity` must determine that text. `write` is called only if neither this process nor the
    cache on disk has the machine code already.
    """
    key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32] + ".o"
    with _lock:
        if key not in _loaded:
            with contextlib.nullcontext() if cache.read(key) else cache.turn(key):
                _loaded[key] = _build(key, write)
        return _loaded[key][0]


def _build(key: str, write: Callable[[], str]) -> tuple[int, object]:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = cache.processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    # The relocation models are those that numba gives LLVM's just-in-time linker.
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    machine = target.create_target_machine(
        cpu=name, features=features, opt=2, reloc=reloc, codemodel="jitdefault", jit=True
    )
    code = cache.read(key)
    module = binding.parse_assembly("" if code else write())
    module.triple = binding.get_process_triple()
    if code is None:
        module.verify()
        compiled.append(key)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.set_object_cache(lambda _, built: cache.write(key, built), lambda _: code)
    engine.finalize_object()
    return engine.get_function_address("kernel"), engine
