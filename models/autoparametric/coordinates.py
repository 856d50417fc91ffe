"""The paper's changes of coordinates."""

from typing import Any

import attrs
import numpy as np

import rds

#: The block's position and velocity, and the pendulum's angle and angular velocity.
PHYSICAL = rds.Space("v1", "v2", rds.Angle("u1"), "u2")
#: The variables of the scheme, in which the kinetic energy is a sum of squares.
BARRED = rds.Space("v1_bar", "v2_bar", rds.Angle("u1_bar"), "u2_bar")


@attrs.frozen
class J(rds.TracedConjugacy):
    """𝒥, from the barred variables to the physical ones."""

    gamma: float

    domain = BARRED
    codomain = PHYSICAL

    def transform(self, barred: Any) -> Any:
        v, x, u, y = barred
        u2 = y / np.sqrt(1 - self.gamma * np.sin(u) ** 2)
        return [v, x + self.gamma * u2 * np.sin(u), u, u2]

    def untransform(self, physical: Any) -> Any:
        v1, v2, u1, u2 = physical
        s = np.sin(u1)
        return [v1, v2 - self.gamma * u2 * s, u1, u2 * np.sqrt(1 - self.gamma * s**2)]
