"""The two systems that are timed, with what each peer needs to know of them."""

import attrs
import numpy as np

import rds
from rds.models import Autoparametric


@attrs.frozen
class Lorenz(rds.StratonovichSDE):
    """Lorenz 63 as a user would write it."""

    sigma: float = 0.5
    prandtl: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    space = rds.Space("x", "y", "z")
    default_scheme = "heun"

    def drift(self, state):
        x, y, z = state
        return [self.prandtl * (y - x), x * (self.rho - z) - y, x * y - self.beta * z]

    def diffusion(self, state):
        return self.sigma * state[:, None]


@attrs.frozen
class System:
    name: str
    model: object
    start: tuple

    @property
    def parameters(self):
        return np.array(attrs.astuple(self.model))

    def to_scheme(self, x):
        """Return states in the coordinates that the scheme steps in."""
        return self.model.J.inverse(None, x) if hasattr(self.model, "J") else np.array(x)

    def from_scheme(self, x):
        return self.model.J.forward(None, x) if hasattr(self.model, "J") else np.array(x)


SYSTEMS = [
    System("autoparametric", Autoparametric(), (0.5, 0.0, 1.0, 0.0)),
    System("lorenz", Lorenz(), (1.0, 1.0, 20.0)),
]


def slowed(system):
    """Return Lorenz's system with parameters at which a step of 2π/100 is stable."""
    if system is SYSTEMS[0]:
        return system
    return System(system.name, Lorenz(0.1, 1.0, 2.8, 0.3), (1.0, 1.0, 2.0))
