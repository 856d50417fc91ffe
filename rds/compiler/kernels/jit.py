"""numba, for the hand-written loops that steer generated kernels. Importing this imports numba."""

import contextlib
import hashlib
import io
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar, cast

import numba
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, register_jitable

from rds._support import threads
from rds.compiler.kernels import cache

_Function = TypeVar("_Function", bound=Callable[..., object])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: _Function) -> _Function:
    """Compile `function` for use by other compiled functions only. It may not make arrays.

    It then counts no references to those that it is given, which can cost more than its work.
    """
    return cast(
        "_Function", register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)
    )


def allocating_helper(function: _Function) -> _Function:
    """Compile a `helper` that makes arrays."""
    return cast("_Function", register_jitable(error_model="numpy")(function))


def jit(signature: str) -> Callable[[_Function], _Function]:
    """Compile a function on its first call, for one signature, through the cache on disk."""

    def decorate(function: _Function) -> _Function:
        compiled: Callable[..., object] | None = None

        def call(*args: object) -> object:
            nonlocal compiled
            if compiled is None:
                key = _key(function)
                turn = contextlib.nullcontext() if cache.read(key) else cache.turn(key)
                with turn, threads.postponed:
                    compiled = compiled or _compile(function, signature, key)
            return compiled(*args)

        return cast("_Function", call)

    return decorate


def _key(function: Callable[..., object]) -> str:
    identity = function.__code__.co_filename, function.__qualname__, numba.__version__
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:32] + ".numba"


def _compile(
    function: Callable[..., object], signature: str, key: str
) -> numba.core.dispatcher.Dispatcher:
    """Compile `function`, or load it from the cache's entry `key`.

    numba runs whatever its files hold. So they are kept as one archive under a checksum, and numba
    sees only a private copy of a sound one.
    """
    # These loops call machine code by address, so they cannot run as Python.
    with configured(DISABLE_JIT=False):
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(prefix="rds-") as folder:
            if stored := cache.read(key):
                zipfile.ZipFile(io.BytesIO(stored)).extractall(folder)
            with configured(CACHE_DIR=folder):
                compiled = numba.njit(signature, cache=True, **_OPTIONS)(function)
            if compiled.stats.cache_misses:
                cache.write(key, _archive(Path(folder)))
            return compiled
        return numba.njit(signature, **_OPTIONS)(function)


def _archive(folder: Path) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", strict_timestamps=False) as archive:
        for file in folder.rglob("*"):
            archive.write(file, file.relative_to(folder))
    return content.getvalue()


@contextlib.contextmanager
def configured(**settings: object) -> Iterator[None]:
    """Change numba's settings for a while, during which no other thread compiles."""
    with global_compiler_lock:
        previous = {name: getattr(numba.config, name) for name in settings}
        vars(numba.config).update(settings)
        try:
            yield
        finally:
            vars(numba.config).update(previous)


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
