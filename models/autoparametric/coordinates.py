"""The paper's changes of coordinates."""

import functools
from collections.abc import Callable

import attrs
import numpy as np

import rds

#: The block's position and velocity, and the pendulum's angle and angular velocity.
PHYSICAL = rds.Space("v1", "v2", rds.Angle("u1"), "u2")
#: The variables of the scheme, in which the kinetic energy is a sum of squares.
BARRED = rds.Space("v1_bar", "v2_bar", rds.Angle("u1_bar"), "u2_bar")
#: The positions and their momenta, in which the noise is additive.
MOMENTA = rds.Space("v", "x", rds.Angle("u"), "y")


@attrs.frozen
class J(rds.TracedConjugacy):
    """𝒥, from the barred variables to the physical ones."""

    gamma: float

    domain = BARRED
    codomain = PHYSICAL

    def transform(self, barred: rds.Array) -> list[float]:
        v, x, u, y = barred
        u2 = y / np.sqrt(1 - self.gamma * np.sin(u) ** 2)
        return [v, x + self.gamma * u2 * np.sin(u), u, u2]

    def untransform(self, physical: rds.Array) -> list[float]:
        v1, v2, u1, u2 = physical
        s = np.sin(u1)
        return [v1, v2 - self.gamma * u2 * s, u1, u2 * np.sqrt(1 - self.gamma * s**2)]


@attrs.frozen
class T(rds.TracedConjugacy):
    """𝒯, from the physical variables to those in which the noise is additive."""

    gamma: float

    domain = PHYSICAL
    codomain = MOMENTA

    def transform(self, physical: rds.Array) -> list[float]:
        v1, v2, u1, u2 = physical
        return [v1, v2 - self.gamma * u2 * np.sin(u1), u1, u2 - v2 * np.sin(u1)]

    def untransform(self, momenta: rds.Array) -> list[float]:
        v, x, u, y = momenta
        s = np.sin(u)
        mass = 1 - self.gamma * np.sin(u) ** 2
        return [v, (x + self.gamma * y * s) / mass, u, (x * s + y) / mass]


@attrs.frozen
class JTilde(rds.TracedConjugacy):
    """𝒥̃ = 𝒯 ∘ 𝒥, from the barred variables to those in which the noise is additive."""

    gamma: float

    domain = BARRED
    codomain = MOMENTA

    def transform(self, barred: rds.Array) -> list[float]:
        v, x, u, y = barred
        return [v, x, u, y * np.sqrt(1 - self.gamma * np.sin(u) ** 2) - x * np.sin(u)]

    def untransform(self, momenta: rds.Array) -> list[float]:
        v, x, u, y = momenta
        return [v, x, u, (y + x * np.sin(u)) / np.sqrt(1 - self.gamma * np.sin(u) ** 2)]


@functools.lru_cache(maxsize=64)
def shared(kind: Callable[[float], rds.Conjugacy], gamma: float) -> rds.Conjugacy:
    """Return the one map of a kind for `gamma`, which is traced once and cancels its inverse."""
    return kind(gamma)
