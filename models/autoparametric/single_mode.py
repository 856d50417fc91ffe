"""Stability of the single mode, in which the block moves and the pendulum hangs still."""

import functools
import math
from collections.abc import Mapping
from typing import ClassVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

import rds
from rds.models.autoparametric import spectral
from rds.models.autoparametric.parameters import Parameters

#: For each method, the coordinate of `Linearised` whose rate it takes.
_TOTALS = {"growth": "log_norm", "average": "integral"}
#: The share of the time over which twice the step is compared.
_COMPARED_SHARE = 1 / 2
#: The chance that a normal variable is less than two standard deviations above its mean.
_WITHIN_TWO = 0.97725

#: The search for the critical σ: its basis, where it gives up, and the accuracy of its last λ₀.
_ROUGH_BASIS = spectral.BASES[3]
_MAX_SIGMA = 1e4
_CORRECTION_TOLERANCE = 1e-5


class _LinearisedScheme(rds.Scheme):
    """The paper's scheme, linearised about the single mode and put in polar form."""

    name = "semi-implicit"
    orders: ClassVar[Mapping[str, float]] = {"commutative": 1.0}

    def step(self, sde: rds.Equation, x: rds.Array, h: rds.Increment) -> ArrayLike:
        model = cast(Parameters, sde.model)
        tau = h.dt
        kick = model.sigma * h.dW[0]
        eta, speed, psi, log_norm, integral = x
        slowing = 1 + tau * (tau * model.kappa1 + 2 * model.zeta1)
        speed = (speed + kick - tau * model.kappa1 * eta) * (1 / slowing)
        eta = eta + tau * speed
        stiffness = model.kappa2 + 2 * model.zeta1 * speed + model.kappa1 * eta
        rate = (np.sin(psi) + (kick - tau * stiffness) * np.cos(psi)) / (1 + 2 * tau * model.zeta2)
        beta = np.cos(psi) + tau * rate
        growth = np.log(beta**2 + rate**2) / 2
        *_, q = sde.drift(x, h.t)
        return [eta, speed, np.arctan(rate / beta), log_norm + growth, integral + tau * q]


@attrs.frozen
class Linearised(Parameters):
    """The block (η, η′) and a small swing B = ‖B‖(cos ψ, sin ψ), with ln ‖B‖ and ∫Q dt."""

    space = rds.Space("eta", "eta_dot", rds.Angle("psi", np.pi), "log_norm", "integral")
    default_scheme = _LinearisedScheme()

    def drift(self, x: rds.Array) -> ArrayLike:
        eta, speed, psi = x[:3]
        sin, cos = np.sin(psi), np.cos(psi)
        force = -self.kappa1 * eta - 2 * self.zeta1 * speed
        excess = 1 - self.kappa2 + force
        square = self.sigma**2 * cos**2
        q = excess * sin * cos - 2 * self.zeta2 * sin**2 + square * (cos**2 - sin**2) / 2
        h = -1 + excess * cos**2 - (2 * self.zeta2 + square) * sin * cos
        return [speed, force, h, q, q]

    def diffusion(self, x: rds.Array) -> ArrayLike:
        sin, cos = np.sin(x[2]), np.cos(x[2])
        return [[0.0], [self.sigma], [self.sigma * cos**2], [self.sigma * sin * cos], [0.0]]


def sampled_exponent(
    model: Linearised, dt: float, method: str, time: float, paths: int, seed: int, whole_error: bool
) -> rds.Estimate:
    """Return the mean rate of one of the two totals, after a transient of a tenth of `time`."""
    if method not in _TOTALS:
        raise ValueError(f"Unknown method {method!r}. Use 'growth' or 'average'.")
    if paths < 2 or not time > 0:
        raise ValueError(f"An error bar needs time > 0 and paths ≥ 2, not {time} and {paths}.")
    phi = model.discretize(dt)
    omega = phi.base.samples(paths, seed)
    transient = dt * math.ceil(time / dt / 10)
    settled = phi.pullback(transient, omega, [0, 0, 0, 0, 0])
    total = phi.space.index(_TOTALS[method])
    early = 2 * dt * math.floor(_COMPARED_SHARE * time / (2 * dt))
    run = phi.start_run(omega, settled)
    gains = (run.record(np.array([early, time])) - settled)[:, :, total]
    record = phi.describe() | {"model": "Autoparametric", "method": method, "time": time}
    record |= {"transient": transient, "paths": paths, "seed": seed, "version": rds.__version__}
    rates = gains[1] / time
    stderr = error = float(rates.std(ddof=1)) / math.sqrt(paths)
    step_error = math.nan
    if whole_error and early:
        from scipy import special

        # The bias is of order 1, so doubling the step adds as much again.
        coarse = (phi.with_step(2 * dt)(early, omega, settled) - settled)[:, total]
        biases = (coarse - gains[0]) / early
        step_error = math.sqrt(max(biases.mean() ** 2 - biases.var(ddof=1) / paths, 0))
        error = math.hypot(stderr * special.stdtrit(paths - 1, _WITHIN_TWO) / 2, step_error)
    return rds.Estimate(
        rates.mean(), stderr, "λ^τ", error=error, step_error=step_error, provenance=record
    )


def _mode(parameters: Mapping[str, float], inverted: bool = False) -> spectral.SingleMode:
    mode = spectral.SingleMode(*(float(parameters[name]) for name in spectral.SingleMode._fields))
    return mode._replace(kappa2=-mode.kappa2) if inverted else mode


def exact_exponent(
    parameters: Mapping[str, float], tolerance: float, inverted: bool
) -> rds.Estimate:
    """Return λ₀ by the spectral method."""
    if not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance must be positive and finite, not {tolerance}.")
    value, error, basis = spectral.exponent(_mode(parameters, inverted), tolerance)
    if error > tolerance:
        rds.AccuracyWarning.issue(
            f"λ₀ has not converged: in the largest basis its error is about {error:.1g}, above "
            f"the tolerance {tolerance:g}. Accept that, or check it with discrete_exponent()."
        )
    record = {"model": "Autoparametric", "parameters": dict(parameters), "inverted": inverted}
    record |= {"basis": list(basis), "converged": error <= tolerance, "version": rds.__version__}
    return rds.Estimate(value, error, "λ₀", provenance=record)


def critical_sigma(parameters: Mapping[str, float]) -> float:
    """Find the root of λ₀ in a small basis, then correct it with an accurate value."""
    from scipy.optimize import brentq

    mode = _mode(parameters)
    if mode.zeta2 == 0:
        return 0.0

    @functools.cache
    def rough(sigma: float) -> float:
        return spectral.galerkin(mode._replace(sigma=sigma), *_ROUGH_BASIS)

    low = high = 1.0
    while rough(high) < 0:
        low, high = high, 2 * high
        if high > _MAX_SIGMA:
            raise ValueError("The single mode is stable up to sigma=1e4. Lower zeta2.")
    while rough(low) > 0:
        low, high = low / 2, low
    root: float = brentq(rough, low, high, rtol=1e-9)
    # One step of Newton's method, with the slope from a central difference.
    slope = (rough(root * 1.001) - rough(root * 0.999)) / (0.002 * root)
    accurate = exact_exponent({**parameters, "sigma": root}, _CORRECTION_TOLERANCE, inverted=False)
    return root - accurate.value / slope
