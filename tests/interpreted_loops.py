"""Run the numba back end's generated functions as Python, so that a new model compiles nothing."""

import ctypes
import re
import types

import numpy as np

from rds.compiler.kernels.memory import PACK
from rds.compiler.kernels.numba.machine_code import SIGNATURE
from rds.compiler.tracing.operations import OPERATIONS

WORDS, WORD = ctypes.POINTER(ctypes.c_int64), 8


def pack_at(address, i):
    return np.frombuffer((ctypes.c_double * PACK).from_address(address + WORD * i))


def store(address, i, pack):
    pack_at(address, i)[:] = pack


def apply(call):
    SIGNATURE(ctypes.cast(call, WORDS)[0])(call + WORD)


def on_floats(function):
    return lambda *packs: np.asarray(function(*packs), dtype=float)


NAMES = {name: on_floats(entry.value) for name, entry in OPERATIONS.items()} | {
    "INF": np.inf,
    "NAN": np.nan,
    "PACK": PACK,
    "apply": apply,
    "load": lambda address, i: pack_at(address, i).copy(),
    "spread": lambda number: np.full(PACK, float(number)),
    "store": store,
}


def interpreted(name, text):
    """Stand in for `machine_code.generated`."""
    namespace = dict(NAMES)
    exec(re.sub("@numba.*", "", text), namespace)

    @SIGNATURE
    def callback(address):
        pieces, places, sizes, operators = ctypes.cast(address, ctypes.POINTER(WORDS))[:4]
        with np.errstate(all="ignore"):
            namespace[name](pieces, ctypes.cast(places, ctypes.POINTER(WORDS)), sizes, operators)

    return types.SimpleNamespace(
        address=ctypes.cast(callback, ctypes.c_void_p).value, kept=callback
    )
