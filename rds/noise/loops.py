"""The loops that make a relaxation or a phase of a Wiener path. Importing this imports numba."""

import math

import numpy as np

from rds._support.checks import Array
from rds.compiler.kernels.jit import helper, jit


@jit("void(f8[::1], f8[:, ::1], f8, f8)")
def relax(z: Array, increments: Array, decay: float, gain: float) -> None:
    """Apply z ← decay·z + gain·ΔW for each row of `increments`."""
    for step in range(len(increments)):
        for lane in range(len(z)):
            z[lane] = decay * z[lane] + gain * increments[step, lane]


@helper
def _wrapped(angle: float) -> float:
    angle -= math.tau * np.floor(angle * (1 / math.tau))
    # Rounding can leave an angle just outside the interval, on either side of 0 ≡ 2π.
    return angle if 0 <= angle < math.tau else 0.0


@jit("void(f8[:, ::1], f8[::1], f8[::1], f8)")
def wind(path: Array, initial: Array, turned: Array, sigma: float) -> None:
    """Replace each W of `path` by initial[key] + turned[time] + σW, modulo 2π."""
    if len(initial) == 1:
        # With one key, it is the times that fill the vectors.
        column, first = path.ravel(), initial[0]
        for time in range(len(turned)):
            column[time] = _wrapped(first + turned[time] + sigma * column[time])
        return
    for time in range(len(turned)):
        for key in range(len(initial)):
            path[time, key] = _wrapped(initial[key] + turned[time] + sigma * path[time, key])
