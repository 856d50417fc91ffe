"""Energies, invariant planes and positions of the block and pendulum."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

import rds
from rds.models.autoparametric.coordinates import MOMENTA, PHYSICAL
from rds.models.autoparametric.parameters import Parameters


def energy(model: Parameters, states: ArrayLike, delta: float, *, gravity: bool) -> rds.Array:
    """Return the Lyapunov function of the paper's absorption estimates."""
    if not 0 <= delta < model.kappa1**0.5:
        raise ValueError(f"delta must be in [0, √kappa1) for a positive energy, not {delta}.")
    v, x, u, y = MOMENTA.split(states)
    gamma = model.gamma
    kinetic = (x**2 + gamma * y**2 + 2 * gamma * x * y * np.sin(u)) / (1 - gamma * np.sin(u) ** 2)
    weight = gamma * model.kappa2 * (1 - np.cos(u)) if gravity else 0
    total: rds.Array = (kinetic + model.kappa1 * v**2) / 2 + weight + delta * v * x
    return total


def positions(states: ArrayLike) -> tuple[rds.Array, rds.Array]:
    """Return where the block and the bob are. The paper's ℓ points down."""
    depth, _, angle, _ = PHYSICAL.split(states)
    block = np.stack([np.zeros_like(depth), -depth], axis=-1)
    return block, block + np.stack([np.sin(angle), -np.cos(angle)], axis=-1)


@attrs.frozen
class InvariantPlane:
    """The states (v₁, v₂, `angle`, 0), with the Gaussian measure that is stationary on them."""

    angle: float
    position_variance: float
    velocity_variance: float

    @property
    def mean(self) -> rds.Array:
        """The measure's mean, which is a point of the plane."""
        return np.array([0, 0, self.angle, 0], dtype=float)

    @property
    def covariance(self) -> rds.Array:
        """The measure's covariance, shape (4, 4)."""
        return np.diag([self.position_variance, self.velocity_variance, 0, 0])

    def sample(self, n: int, seed: int = 0) -> rds.Array:
        """Return `n` independent states from the measure."""
        return self.mean + np.random.default_rng(seed).normal(size=(n, 4)) @ self.covariance**0.5

    def distance(self, x: ArrayLike) -> rds.Array:
        """Return the distance of states from the plane."""
        _, _, angle, spin = PHYSICAL.split(PHYSICAL.difference(x, self.mean))
        return np.hypot(angle, spin)
