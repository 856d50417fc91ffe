"""The block and pendulum as a first-order SDE."""

from typing import Any

import attrs
import numpy as np
from attrs.validators import ge, gt, lt

import rds
from rds.models.autoparametric import coordinates
from rds.models.autoparametric.scheme import SemiImplicit


@attrs.frozen
class Autoparametric(rds.ItoSDE):
    r"""A block on a spring, shaken by white noise, with a pendulum hanging from it.

    .. math::

        \ddot\ell + 2\zeta_1\dot\ell + \kappa_1\ell
            - \gamma(\ddot\vartheta\sin\vartheta + \dot\vartheta^2\cos\vartheta) &= \sigma\dot W \\
        \ddot\vartheta + 2\zeta_2\dot\vartheta + (\kappa_2 - \ddot\ell)\sin\vartheta &= 0

    The state is (v₁, v₂, u₁, u₂) = (ℓ, ℓ′, ϑ, ϑ′). Itô's and Stratonovich's readings coincide.
    `discretize` returns 𝒥 ∘ φ̄ ∘ 𝒥⁻¹, where φ̄ is the paper's scheme. The defaults are those of
    Chen, Hong and Wang, *Random attractors and almost-sure stability under discretization of a
    stochastic autoparametric system*.

    Parameters
    ----------
    sigma
        The strength of the noise.
    gamma
        The bob's share of the total mass, in (0, 1).
    kappa1, kappa2
        The squared natural frequencies of the block and of the pendulum.
    zeta1, zeta2
        Their damping.
    """

    sigma: float = attrs.field(default=2.0, validator=ge(0))
    gamma: float = attrs.field(default=0.8, validator=[gt(0), lt(1)])
    kappa1: float = attrs.field(default=2.0, validator=gt(0))
    kappa2: float = attrs.field(default=0.5, validator=gt(0))
    zeta1: float = attrs.field(default=8**-0.5, validator=gt(0))
    zeta2: float = attrs.field(default=0.1, validator=ge(0))

    space = coordinates.PHYSICAL
    default_scheme = SemiImplicit()

    def drift(self, x: Any) -> Any:
        v1, v2, u1, u2 = x
        s, mass = np.sin(u1), 1 - self.gamma * np.sin(u1) ** 2
        force = -2 * self.zeta1 * v2 - self.kappa1 * v1 + self.gamma * u2**2 * np.cos(u1)
        torque = -2 * self.zeta2 * u2 - self.kappa2 * s
        return [v2, (force + self.gamma * s * torque) / mass, u2, (torque + s * force) / mass]

    def diffusion(self, x: Any) -> Any:
        s = np.sin(x[2])
        kick = self.sigma / (1 - self.gamma * s**2)
        return [[0], [kick], [0], [kick * s]]

    @property
    def J(self) -> rds.Conjugacy:
        """𝒥, from the scheme's barred variables to the physical ones."""
        return coordinates.J(self.gamma)
