"""sdeint, on Lorenz 63 alone: it has Heun's scheme, and no way to take the paper's."""

import numpy as np
import sdeint


def solve(system, x, steps, dt, dW=None):
    model, times = system.model, np.arange(steps + 1) * dt

    def drift(state, t):
        return np.array(model.drift(state))

    return sdeint.stratHeun(drift, lambda state, t: model.diffusion(state), x[0], times, dW)[-1:]


def ensemble(system, x, dW, dt):
    return solve(system, x, len(dW), dt, dW[:, None])


def paths(system, x, steps, dt):
    return solve(system, x, steps, dt)
