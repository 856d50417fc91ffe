"""Time steps for du/dt = L u + source, by a Padé approximant of order 7 that damps fast modes."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from rds._support.checks import Array
from rds.analysis.generator.discretization import Discretization
from rds.analysis.generator.resolvent import Resolvent

#: The degree of the denominator, which is one more than that of the numerator.
_DEGREE = 4


def _polynomial(degree: int, sign: int) -> Polynomial:
    order, powers = 2 * _DEGREE - 1, range(degree + 1)
    return Polynomial([sign**k * math.comb(degree, k) / math.perm(order, k) for k in powers])


#: The approximant to eᶻ is their quotient.
_TOP, _BOTTOM = _polynomial(_DEGREE - 1, 1), _polynomial(_DEGREE, -1)


class Propagator:
    """Moves functions on a `grid` on by a `step` of time."""

    def __init__(self, grid: Discretization, anchors: list[Array], step: float) -> None:
        self._mass, self._step = grid.mass, step
        # Each pole above the real axis stands for its conjugate too.
        poles = [pole for pole in np.asarray(_BOTTOM.roots(), np.complex128) if pole.imag > 0]
        sizes = [complex(-2 * _TOP(pole) / _BOTTOM.deriv()(pole)) for pole in poles]
        self._terms = [
            (pole / step, size / step, Resolvent(grid, anchors, pole / step))
            for pole, size in zip(poles, sizes, strict=True)
        ]

    def __call__(self, u: Array, source: Array | float = 0.0) -> Array:
        weighted = self._mass @ u
        parts = (size * own.solve(weighted + source / shift) for shift, size, own in self._terms)
        return np.asarray(np.real(sum(parts)))

    def eigenvalue(self, multiplier: complex) -> complex:
        """Return the eigenvalue of L for a function that a step multiplies by a `multiplier`."""
        roots = (_TOP - multiplier * _BOTTOM).roots()
        return complex(roots[abs(roots - np.log(multiplier + 0j)).argmin()] / self._step)
