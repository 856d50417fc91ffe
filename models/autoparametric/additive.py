"""The block and pendulum in the variables of 𝒯."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

import rds
from rds.models.autoparametric import coordinates
from rds.models.autoparametric.parameters import Parameters


@attrs.frozen
class AdditiveAutoparametric(Parameters):
    """Hamilton's equations with damping. The noise is a force on the block's momentum alone."""

    space = coordinates.MOMENTA

    def drift(self, state: rds.Array) -> ArrayLike:
        v, v2, u, u2 = coordinates.T(self.gamma).untransform(state)
        force = -self.kappa1 * v - 2 * self.zeta1 * v2
        torque = -self.kappa2 * np.sin(u) - 2 * self.zeta2 * u2 - v2 * u2 * np.cos(u)
        return [v2, force, u2, torque]

    def diffusion(self, state: rds.Array) -> ArrayLike:
        return [[0.0], [self.sigma], [0.0], [0.0]]
