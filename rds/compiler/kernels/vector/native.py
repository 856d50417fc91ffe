"""Compile LLVM code for this machine, once, and load it."""

import collections
import contextlib
import functools
import hashlib
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import attrs

from rds._support import threads
from rds.compiler.kernels import cache

if TYPE_CHECKING:
    from llvmlite import binding

#: The bits that flush subnormal numbers to zero: FTZ and DAZ in MXCSR, and FZ in FPCR.
_X86_FLUSH = 1 << 15 | 1 << 6
_ARM_FLUSH = 1 << 24

#: So many of the latest kernels stay loaded although nothing uses them.
_SPARE_KERNELS = 32


@attrs.frozen(eq=False)
class MachineCode:
    """A kernel's machine code, which stays at `address` only while this object lives."""

    address: int

    def function(self, signature: Callable[[int], Callable[..., None]]) -> Callable[..., None]:
        """Return a function of the ctypes `signature`, which keeps the code alive."""
        function = signature(self.address)
        vars(function)["code"] = self
        return function


class _Loaded(NamedTuple):
    """A kernel, and the objects of LLVM that own its memory."""

    code: weakref.ref[MachineCode]
    engine: "binding.ExecutionEngine"
    context: "binding.ContextRef"


_loaded: dict[str, _Loaded] = {}
_latest: collections.OrderedDict[str, MachineCode] = collections.OrderedDict()
#: The keys of the kernels that this process had to compile, rather than load.
compiled: list[str] = []


@functools.cache
def register_width() -> int:
    """Return how many float64 fit in one of this CPU's vector registers."""
    features = cache.processor().features.split(",")
    if "+avx512f" in features:
        return 8
    return 4 if "+avx" in features else 2


def entry(arguments: str, *, flush: bool) -> str:
    """Return the function ``kernel``, which calls ``body``.

    With `flush`, subnormal numbers count as zero during the call. They slow some CPUs a
    hundredfold, and an ensemble that collapses onto a plane passes through them.
    """
    architecture = cache.processor().triple.partition("-")[0]
    declare = before = after = ""
    if flush and architecture == "x86_64":
        declare = "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)"
        before = f"""%saved = alloca i32
            %wanted = alloca i32
            call void @llvm.x86.sse.stmxcsr(ptr %saved)
            %old = load i32, ptr %saved
            %new = or i32 %old, {_X86_FLUSH}
            store i32 %new, ptr %wanted
            call void @llvm.x86.sse.ldmxcsr(ptr %wanted)"""
        after = "call void @llvm.x86.sse.ldmxcsr(ptr %saved)"
    elif flush and architecture in ("aarch64", "arm64"):
        declare = "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)"
        before = f"""%old = call i64 @llvm.aarch64.get.fpcr()
            %new = or i64 %old, {_ARM_FLUSH}
            call void @llvm.aarch64.set.fpcr(i64 %new)"""
        after = "call void @llvm.aarch64.set.fpcr(i64 %old)"
    call = f"call void @body({arguments})"
    return (
        f"\n{declare}\ndefine void @kernel({arguments}) {{\n{before}\n{call}\n{after}\nret void\n}}"
    )


def load(identity: object, write: Callable[[], str]) -> MachineCode:
    """Return the function ``kernel`` in the module that `write` returns.

    `identity` must determine that text. `write` is called only if neither this process nor the
    cache on disk has the machine code already.
    """
    key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32] + ".o"
    is_built = key in _loaded or cache.read(key)
    with contextlib.nullcontext() if is_built else cache.turn(key), threads.postponed:
        code = _loaded[key].code() if key in _loaded else None
        if code is None:
            _free_unused()
            code = _build(key, write)
        _latest[key] = code
        _latest.move_to_end(key)
        if len(_latest) > _SPARE_KERNELS:
            _latest.popitem(last=False)
        return code


def target_machine() -> "binding.TargetMachine":
    """Return LLVM's code generator for this process."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = cache.processor()
    target = binding.Target.from_triple(triple)
    # The relocation models are those that numba gives LLVM's just-in-time linker.
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        cpu=name, features=features, opt=2, reloc=reloc, codemodel="jitdefault", jit=True
    )


def _free_unused() -> None:
    """Free the kernels that nothing holds. A finalizer could do so in the middle of a fork."""
    for key in [key for key, loaded in _loaded.items() if loaded.code() is None]:
        _, engine, context = _loaded.pop(key)
        engine.close()
        context.close()


def _build(key: str, write: Callable[[], str]) -> MachineCode:
    from llvmlite import binding

    stored = cache.read(key)
    # LLVM's global context would keep every constant for ever.
    context = binding.create_context()
    module = binding.parse_assembly("" if stored else write(), context)
    module.triple = cache.processor().triple
    if stored is None:
        module.verify()
        compiled.append(key)
    engine = binding.create_mcjit_compiler(module, target_machine())
    engine.set_object_cache(lambda _, built: cache.write(key, built), lambda _: stored)
    engine.finalize_object()
    code = MachineCode(engine.get_function_address("kernel"))
    _loaded[key] = _Loaded(weakref.ref(code), engine, context)
    return code
