"""The step in tuned C."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

FLAGS = ["-O3", "-march=native", "-ffast-math"]


@functools.cache
def library():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("ensemble.c"), Path(folder) / "ensemble"
        subprocess.run(["gcc", *FLAGS, "-fPIC", "-c", source, "-o", f"{built}.o"], check=True)
        # Linking with -ffast-math would flush subnormal numbers for the whole process.
        subprocess.run(["gcc", "-shared", f"{built}.o", "-o", f"{built}.so", "-lm"], check=True)
        return ctypes.CDLL(f"{built}.so")


def ensemble(system, x, dW, dt):
    rows, parameters = np.ascontiguousarray(x.T), system.parameters
    step = getattr(library(), system.name)
    pointer, integer = ctypes.c_void_p, ctypes.c_long
    step.argtypes = [pointer, integer, pointer, integer, ctypes.c_double, pointer]
    step(rows.ctypes.data, len(x), dW.ctypes.data, len(dW), dt, parameters.ctypes.data)
    return rows.T
