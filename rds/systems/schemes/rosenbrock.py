"""One step of RODAS, Hairer and Wanner's L-stable Rosenbrock method of order 4."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.values import Values

_GAMMA = 0.25
_FIFTH_STAGE = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950


class _Stage(NamedTuple):
    """Where a stage reads the field, and what it takes from the earlier ones and from ∂f/∂t."""

    time: float
    place: tuple[float, ...]
    feedback: tuple[float, ...]
    ageing: float = 0.0


_STAGES = (
    _Stage(0.0, (), (), 0.25),
    _Stage(0.386, (1.544,), (-5.6688,), -0.1043),
    _Stage(
        0.21,
        (0.9466785280815826, 0.2557011698983284),
        (-2.430093356833875, -0.2063599157091915),
        0.1035,
    ),
    _Stage(
        0.63,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        -0.0362,
    ),
    _Stage(
        1.0,
        _FIFTH_STAGE,
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    ),
    _Stage(
        1.0,
        (*_FIFTH_STAGE, 1.0),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)


class Rosenbrock(NamedTuple):
    """Steps of one `length` with one Jacobian J, on numbers or on stand-ins.

    `factors` has those of I − γ length J, by elimination in the order of the coordinates, with the
    inverses of the pivots on its diagonal.
    """

    factors: list[list[Values]]
    length: Values

    @classmethod
    def of(cls, jacobian: Array, length: Values) -> Self:
        """Factorise the matrix. Stand-ins that are known to be 0 cost nothing."""
        rows = [[*row] for row in np.eye(len(jacobian)) - jacobian * (_GAMMA * length)]
        for i, upper in enumerate(rows):
            upper[i] = 1 / upper[i]
            for row in rows[i + 1 :]:
                row[i] = row[i] * upper[i]
                row[i + 1 :] = [b - row[i] * a for a, b in zip(upper, row, strict=True)][i + 1 :]
        return cls(rows, length)

    @property
    def outruns_growth(self) -> Values:
        """Whether a pivot has passed 0. The method would then damp a mode that grows."""
        return functools.reduce(np.minimum, [row[i] for i, row in enumerate(self.factors)]) < 0

    def solve(self, right: Array) -> Array:
        """Return (I − γ length J)⁻¹ times a vector."""
        y = right.copy()
        for i, row in enumerate(self.factors):
            y[i] = y[i] - sum(row[j] * y[j] for j in range(i))
        for i, row in reversed([*enumerate(self.factors)]):
            y[i] = (y[i] - sum(row[j] * y[j] for j in range(i + 1, len(y)))) * row[i]
        return y

    def step(
        self, field: Callable[[Array, float], Array], y: Array, t: float, ageing: Array | float
    ) -> tuple[Array, Array]:
        """Return where `y` flows to along a `field` whose rate in time is `ageing`, and the error.

        The error is that of the embedded method of order 3.
        """
        increments: list[Array] = []
        length = self.length
        for stage in _STAGES:
            place = y + sum(a * k for a, k in zip(stage.place, increments, strict=True))
            slope = field(place, t + stage.time * length) + ageing * (stage.ageing * length)
            earlier = sum(_GAMMA * c * k for c, k in zip(stage.feedback, increments, strict=True))
            increments.append(self.solve(slope * (_GAMMA * length) + earlier))
        return place + increments[-1], increments[-1]
