"""jitcsde on Lorenz 63.

jitcsde gives each coordinate its own Wiener process, so it cannot take X∘dW with a single one.
It solves for Y = X exp(−σW) instead, with W as a fourth coordinate. The noise is then additive,
which is its best case.
"""

import contextlib
import functools
import tempfile

import numpy as np
import symengine
from jitcsde import jitcsde, y

TOLERANCE = 1e-5  # its default


@functools.cache
def solver(system):
    sigma, prandtl, rho, beta = system.parameters
    gain = symengine.exp(sigma * y(3))
    drift = [
        prandtl * (y(1) - y(0)),
        y(0) * (rho - gain * y(2)) - y(1),
        gain * y(0) * y(1) - beta * y(2),
        0,
    ]
    built = jitcsde(drift, [0, 0, 0, 1], additive=True, verbose=False)
    # It builds with setuptools, which would read the pyproject.toml of the current folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        built.compile_C()
    return built


def solve(system, time, seed, tolerance=TOLERANCE, pinned=0):
    built = solver(system)
    built.reset_integrator()
    built.set_seed(seed)
    built.set_initial_value([*system.start, 0.0], 0.0)
    built.set_integration_parameters(atol=tolerance, rtol=tolerance, first_step=1e-3)
    if pinned:
        built.pin_noise(pinned, 1.01 * time / pinned)
    *state, w = built.integrate(time)
    return np.array(state) * np.exp(system.parameters[0] * w)


def ends(system, time, count):
    return np.array([solve(system, time, seed) for seed in range(count)])


def error(system):
    """Return its median error at t = 1, against a tight solve on the same finely pinned noise."""
    pairs = [
        [solve(system, 1, seed, tol, 50_000) for tol in (TOLERANCE, 1e-7)] for seed in range(50)
    ]
    return np.median([np.linalg.norm(rough - fine) for rough, fine in pairs])
