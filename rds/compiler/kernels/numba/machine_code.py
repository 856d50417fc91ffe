"""Have numba compile a function, and keep the result as any other kernel is kept.

So it has a checksum on disk, is freed when nothing uses it, and loads without numba.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rds.compiler.kernels import memory
from rds.compiler.kernels.numba import writer
from rds.compiler.kernels.vector import native

#: Every kernel of this back end takes the address of its arguments, each of which is one word.
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_MOST_ARGUMENTS = 8


class NativeCall:
    """Machine `code` with its arguments, as the block of words that a kernel's ``apply`` takes.

    It keeps the code, and the arrays among the arguments, alive.
    """

    def __init__(self, code: native.MachineCode, *args: "int | NDArray[Any] | NativeCall") -> None:
        self.words = np.zeros(1 + _MOST_ARGUMENTS, dtype=np.int64)
        self.address = memory.address(self.words)
        self.point_at(code, *args)

    def point_at(self, code: native.MachineCode, *args: "int | NDArray[Any] | NativeCall") -> None:
        """Replace the code and its arguments."""
        self._kept = code, args
        self.words[: 1 + len(args)] = [code.address, *map(word_of, args)]

    def __call__(self) -> None:
        SIGNATURE(int(self.words[0]))(self.address + memory.WORD_BYTES)


def word_of(arg: "int | NDArray[Any] | NativeCall") -> int:
    """Return what a kernel is given for an argument."""
    if isinstance(arg, np.ndarray):
        return memory.address(arg)
    return arg.address if isinstance(arg, NativeCall) else arg


def routine(name: str) -> native.MachineCode:
    """Return the function `name` of `routines`."""

    def compiled() -> Any:
        import numba

        from rds.compiler.kernels.numba import packs, routines

        function = getattr(routines, name)
        signature = numba.void(*routines.ARGUMENTS[function])
        return numba.njit(signature, error_model="numpy", **packs.NO_WRAPPERS)(function)

    # All else runs inside the loop over time.
    return native.load(("routine", name), lambda: _as_llvm(compiled, flush=name == "iterate"))


def generated(name: str, function: str) -> native.MachineCode:
    """Return the function `name`, given its text."""

    def compiled() -> Any:
        namespace: dict[str, object] = {"__name__": "rds_kernel"}
        exec(compile(writer.module(function), "<kernel>", "exec"), namespace)
        return namespace[name]

    return native.load(("generated", function), lambda: _as_llvm(compiled, flush=False))


def _as_llvm(compiled: Callable[[], Any], *, flush: bool) -> str:
    """Return numba's LLVM code for a function, with an entry that reads its arguments."""
    from rds.compiler.kernels import jit

    with jit.configured(DISABLE_JIT=False):
        dispatcher = compiled()
    (signature,) = dispatcher.signatures
    lines, args = [], []
    for position, kind in enumerate(signature):
        word = "i64" if str(kind) == "int64" else "ptr"
        lines.append(f"%place{position} = getelementptr i64, ptr %words, i64 {position}")
        lines.append(f"%arg{position} = load {word}, ptr %place{position}")
        args.append(f"{word} %arg{position}")
    # numba's functions first take room for their result and for an exception, and these have none.
    name = dispatcher.overloads[signature].fndesc.llvm_func_name
    call = f'call i32 @"{name}"({", ".join(["ptr %unused", "ptr %no_error", *args])})'
    body = "\n".join(["%unused = alloca ptr", "%no_error = alloca ptr", *lines, call, "ret void"])
    entry = native.entry("ptr %words", flush=flush)
    return (
        f"{dispatcher.inspect_llvm(signature)}\ndefine void @body(ptr %words) {{\n{body}\n}}{entry}"
    )
