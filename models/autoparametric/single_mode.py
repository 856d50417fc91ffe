"""Stability of the single mode, in which the block moves and the pendulum hangs still."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, cast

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

#: The search for the critical σ: where it gives up, and where Newton's step takes over.
_MAX_SIGMA, _ROUGH_RTOL = 1e4, 1e-4
#: Its basis, and a smaller one that is enough from this tolerance on.
_ROUGH_BASIS, _ROUGHER_BASIS, _LOOSE = spectral.BASES[3], spectral.BASES[1], 1e-3


class _SwingScheme(rds.Scheme):
    """The paper's scheme, linearised about the single mode."""

    name = "semi-implicit"
    orders: ClassVar[Mapping[str, float]] = {"commutative": 1.0}

    def step(self, sde: rds.Equation, x: rds.Array, h: rds.Increment) -> ArrayLike:
        model = cast(Parameters, sde.model)
        tau = h.dt
        kick = model.sigma * h.dW[0]
        eta, speed, beta, rate = x
        slowing = 1 + tau * (tau * model.kappa1 + 2 * model.zeta1)
        speed = (speed + kick - tau * model.kappa1 * eta) * (1 / slowing)
        eta = eta + tau * speed
        stiffness = model.kappa2 + 2 * model.zeta1 * speed + model.kappa1 * eta
        rate = (rate + (kick - tau * stiffness) * beta) / (1 + 2 * tau * model.zeta2)
        return [eta, speed, beta + tau * rate, rate]


@attrs.frozen
class Swing(Parameters):
    """The block (η, η′) and a small swing B = (β, β′). Its exponent across B = 0 is λ₀."""

    space = rds.Space("eta", "eta_dot", "beta", "beta_dot")
    default_scheme = _SwingScheme()

    def drift(self, x: rds.Array) -> ArrayLike:
        eta, speed, beta, rate = x
        force = -self.kappa1 * eta - 2 * self.zeta1 * speed
        return [speed, force, rate, (force - self.kappa2) * beta - 2 * self.zeta2 * rate]

    def diffusion(self, x: rds.Array) -> ArrayLike:
        return [[0.0], [self.sigma], [0.0], [self.sigma * x[2]]]


class _LinearisedScheme(_SwingScheme):
    """The same in polar form."""

    def step(self, sde: rds.Equation, x: rds.Array, h: rds.Increment) -> ArrayLike:
        eta, speed, psi, log_norm, integral = x
        unit = np.array([eta, speed, np.cos(psi), np.sin(psi)])
        eta, speed, beta, rate = np.asarray(super().step(sde, unit, h))
        growth = np.log(beta**2 + rate**2) / 2
        *_, q = sde.drift(x, h.t)
        return [eta, speed, np.arctan(rate / beta), log_norm + growth, integral + h.dt * q]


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
    total = phi.space.index(_TOTALS[method])

    def gain(run: rds.Run, end: float) -> rds.Array:
        before = run.states[:, total].copy()
        run.advance(end)
        return np.asarray(run.states[:, total] - before)

    omega = phi.base.samples(paths, seed)
    found = _mean(*_rates(phi, dt, omega, None, gain, time, whole_error))
    record = phi.describe() | {"model": "Autoparametric", "method": method, "time": time}
    record |= {"transient": _transient(dt, time), "paths": paths, "seed": seed}
    record |= {"version": rds.__version__}
    return rds.Estimate(name="λ^τ", provenance=record, **found)


def swing_exponents(
    swings: Swing | rds.Family, dt: float, time: float, paths: int
) -> dict[str, rds.Array]:
    """Return the same rate of growth with its errors, for all the members of a family at once."""
    phi, along_beta = swings.discretize(dt), [[0, 0, 1, 0]]
    omegas = phi.base.samples(paths)
    # The members share each path, whose noise is then drawn only once.
    each = [_rates(phi, dt, omegas[k], along_beta, _growth, time, True) for k in range(paths)]
    rates, biases = np.stack(each, axis=1)
    rows = slice(None) if isinstance(swings, rds.Family) else 0
    return _mean(rates[:, rows], biases[:, rows])


def _growth(run: rds.Run, end: float) -> rds.Array:
    return run.stretch(end)[:, 0]


def _transient(dt: float, time: float) -> float:
    return dt * math.ceil(time / dt / 10)


def _rates(
    phi: rds.Cocycle,
    dt: float,
    omega: object,
    frames: ArrayLike | None,
    gain: Callable[[rds.Run, float], rds.Array],
    time: float,
    whole_error: bool,
) -> tuple[rds.Array, rds.Array]:
    """Return the rate of a `gain` in each row of a run, and its bias if that is measured."""
    transient = _transient(dt, time)
    run = phi.start_run(phi.base.shift(-transient, omega), np.zeros(phi.space.dim), frames)
    gain(run, transient)
    settled = run.states, None if frames is None else run.frames
    early = 2 * dt * math.floor(_COMPARED_SHARE * time / (2 * dt))
    run = phi.start_run(omega, *settled)
    first = gain(run, early)
    rates = (first + gain(run, time)) / time
    if not (whole_error and early):
        return rates, np.full_like(rates, np.nan)
    # The bias is of order 1, so doubling the step adds as much again.
    return rates, (gain(phi.with_step(2 * dt).start_run(omega, *settled), early) - first) / early


def _mean(rates: rds.Array, biases: rds.Array) -> dict[str, Any]:
    """Return the mean over the paths, which are along the first axis, and its errors."""
    from scipy import special

    paths = len(rates)
    stderr = rates.std(axis=0, ddof=1) / math.sqrt(paths)
    step = np.sqrt(np.maximum(biases.mean(axis=0) ** 2 - biases.var(axis=0, ddof=1) / paths, 0))
    whole = np.hypot(stderr * special.stdtrit(paths - 1, _WITHIN_TWO) / 2, step)
    error = np.fmax(whole, stderr)
    return {"value": rates.mean(axis=0), "stderr": stderr, "error": error, "step_error": step}


def _mode(parameters: Mapping[str, float], inverted: bool = False) -> spectral.SingleMode:
    mode = spectral.SingleMode(*(float(parameters[name]) for name in spectral.SingleMode._fields))
    return mode._replace(kappa2=-mode.kappa2) if inverted else mode


def _check_tolerance(tolerance: float) -> None:
    if not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance must be positive and finite, not {tolerance}.")


def exact_exponent(
    parameters: Mapping[str, float], tolerance: float, inverted: bool
) -> rds.Estimate:
    """Return λ₀ by the spectral method."""
    _check_tolerance(tolerance)
    value, error, basis = spectral.exponent(_mode(parameters, inverted), tolerance)
    if error > tolerance:
        rds.AccuracyWarning.issue(
            f"λ₀ has not converged: in the largest basis its error is about {error:.1g}, above "
            f"the tolerance {tolerance:g}. Accept that, or check it with discrete_exponent()."
        )
    record = {"model": "Autoparametric", "parameters": dict(parameters), "inverted": inverted}
    record |= {"basis": list(basis), "converged": error <= tolerance, "version": rds.__version__}
    return rds.Estimate(value, error, "λ₀", provenance=record)


def critical_sigma(parameters: Mapping[str, float], tolerance: float) -> float:
    """Find the root of λ₀ in a small basis, then correct it with an accurate value."""
    from scipy.optimize import brentq

    _check_tolerance(tolerance)
    mode = _mode(parameters)
    if mode.zeta2 == 0:
        return 0.0

    basis = _ROUGH_BASIS if tolerance < _LOOSE else _ROUGHER_BASIS

    @functools.cache
    def rough(sigma: float) -> float:
        return spectral.galerkin(mode._replace(sigma=sigma), *basis)

    low = high = 1.0
    while rough(high) < 0:
        low, high = high, 2 * high
        if high > _MAX_SIGMA:
            raise ValueError("The single mode is stable up to sigma=1e4. Lower zeta2.")
    while rough(low) > 0:
        low, high = low / 2, low
    root: float = brentq(rough, low, high, rtol=_ROUGH_RTOL)
    # One step of Newton's method, with the slope from a central difference.
    slope = (rough(root * 1.001) - rough(root * 0.999)) / (0.002 * root)
    accurate = exact_exponent({**parameters, "sigma": root}, tolerance, inverted=False)
    return root - accurate.value / slope
