"""The recursion of the Ornstein–Uhlenbeck variable. It is apart since it imports numba."""

from rds._support.checks import Array
from rds.compiler.kernels.jit import jit


@jit("void(f8[::1], f8[:, ::1], f8, f8)")
def relax(z: Array, increments: Array, decay: float, gain: float) -> None:
    """Apply z ← decay·z + gain·ΔW for each row of `increments`."""
    for step in range(len(increments)):
        for lane in range(len(z)):
            z[lane] = decay * z[lane] + gain * increments[step, lane]
