"""numba, for the hand-written loops that steer generated kernels. Importing this imports numba."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from rds.kernels import cache

_Function = TypeVar("_Function", bound=Callable[..., object])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_lock = threading.Lock()


def helper(function: _Function) -> _Function:
    """Compile `function` for use by other compiled functions only."""
    return cast("_Function", register_jitable(error_model="numpy")(function))


def jit(signature: str) -> Callable[[_Function], _Function]:
    """Compile a function on its first call, for one signature, through the cache on disk."""

    def decorate(function: _Function) -> _Function:
        compiled: Callable[..., object] | None = None

        def call(*args: object) -> object:
            nonlocal compiled
            if compiled is None:
                with _lock:
                    compiled = compiled or _compile(function, signature)
            return compiled(*args)

        return cast("_Function", call)

    return decorate


def _compile(function: Callable[..., object], signature: str) -> numba.core.dispatcher.Dispatcher:
    if (folder := cache.directory()) is not None:
        files = f"*/*.{function.__name__}-*"
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            is_cached = any(folder.glob(f"{files}.nbc"))
            with contextlib.nullcontext() if is_cached else cache.turn("numba"):
                return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:
            # A damaged or full cache fails in many ways. The next process will rebuild it.
            for damaged in folder.glob(files):
                with contextlib.suppress(OSError):
                    damaged.unlink()
        finally:
            numba.config.CACHE_DIR = previous
    return numba.njit(signature, **_OPTIONS)(function)


def _call_rows(
    typing: object, kernel: object, rows: object, parameters: object, count: object
) -> tuple[object, Callable[..., ir.Value]]:
    """Return the signature and the code generator of a numba intrinsic."""

    def generate(
        context: numba.core.base.BaseContext,
        builder: ir.IRBuilder,
        signature: object,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        word = ir.IntType(64)
        kind = ir.FunctionType(ir.VoidType(), [word] * 3)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 4), generate


#: ``call_rows(kernel, rows, parameters, count)`` calls what `compile_rows` made, by address.
call_rows = intrinsic(_call_rows)
