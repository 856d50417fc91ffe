"""The paper's semi-implicit scheme."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

import rds


class SemiImplicit(rds.Scheme):
    """Implicit Euler in the barred variables, with the angle frozen at the start of the step.

    The step is then linear: (I − τJ(u)) x′ = x + τJ₁ + J₂ΔW in the paper's notation. Elimination
    solves it with one sine, one square root and one division. It keeps second moments bounded
    at any step size.
    """

    name = "semi-implicit"
    orders: ClassVar[Mapping[str, float]] = {"commutative": 1.0}

    def conjugacy(self, model: Any) -> rds.Conjugacy:
        if not isinstance(getattr(model, "J", None), rds.Conjugacy):
            raise ValueError("The semi-implicit scheme is for Autoparametric alone. Use 'heun'.")
        conjugacy: rds.Conjugacy = model.J
        return conjugacy

    def step(self, sde: rds.Equation, x: Any, h: rds.Increment) -> Any:
        model, tau = sde.model, h.dt
        v, x, u, y = x
        c = tau * (tau * model.kappa1 + 2 * model.zeta1)
        r = 1 / (1 + c)
        s = np.sin(u)
        square = s * s
        q = np.sqrt(1 - model.gamma * square)
        a = model.sigma * h.dW[0] - tau * model.kappa1 * v
        kicked = x + a
        torque = s * (a - tau * model.kappa2 - c * r * kicked)
        # These are the pendulum's and the block's velocities at the end of the step.
        p = (y * q + torque) / (1 + 2 * tau * model.zeta2 - r * model.gamma * square)
        w = r * (kicked + model.gamma * s * p)
        return [v + tau * w, kicked - c * w, u + tau * p, p * q]
