"""The paper's semi-implicit scheme."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

import rds
from rds.models.autoparametric.parameters import Parameters
from rds.models.formulas import has_equations_of


class SemiImplicit(rds.Scheme):
    """Implicit Euler in the barred variables, with the angle frozen at the start of the step.

    The step is then linear: (I − τJ(u)) x′ = x + τJ₁ + J₂ΔW in the paper's notation. Elimination
    solves it with one sine, one square root and one division. It keeps second moments bounded
    at any step size.
    """

    name = "semi-implicit"
    orders: ClassVar[Mapping[str, float]] = {"commutative": 1.0}

    def conjugacy(self, model: object) -> rds.Conjugacy:
        # The model imports its scheme, so it is looked up when it is needed.
        kind = cast("Any", rds.models).Autoparametric
        if not isinstance(model, kind):
            raise ValueError("The semi-implicit scheme is for Autoparametric alone. Use 'heun'.")
        if not has_equations_of(kind, model):
            raise ValueError(
                f"The semi-implicit scheme does not solve the equation of {type(model).__name__}, "
                "which has other terms, or resets, walls or another noise. Pass scheme='heun'."
            )
        return cast("rds.Conjugacy", model.J)

    def step(self, sde: rds.Equation, x: rds.Array, h: rds.Increment) -> ArrayLike:
        model = cast(Parameters, sde.model)
        tau = h.dt
        v, momentum, u, y = x
        c = tau * (tau * model.kappa1 + 2 * model.zeta1)
        r = 1 / (1 + c)
        s = np.sin(u)
        square = s * s
        q = np.sqrt(1 - model.gamma * square)
        a = model.sigma * h.dW[0] - tau * model.kappa1 * v
        kicked = momentum + a
        torque = s * (a - tau * model.kappa2 - c * r * kicked)
        # These are the pendulum's and the block's velocities at the end of the step.
        p = (y * q + torque) / (1 + 2 * tau * model.zeta2 - r * model.gamma * square)
        w = r * (kicked + model.gamma * s * p)
        return [v + tau * w, kicked - c * w, u + tau * p, p * q]
