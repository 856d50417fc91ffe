"""Periodic forcing with a random phase, which may diffuse."""

import functools
import math
from typing import ClassVar, Self

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.bernoulli import Uniform, draws
from rds.noise.keyed import Keys, TreeProcess, Walker, in_seconds
from rds.theory.noise import Samples
from rds.theory.numerics.channels import Component
from rds.theory.time import SECOND

#: The counter of the initial phase. The Brownian tree never uses it, so W is independent of it.
_INITIAL_COUNTER = 255
_LARGEST = 1e12


def _check_frequency(value: float) -> float:
    frequency = checks.real("frequency", value)
    if abs(frequency) > _LARGEST:
        raise ValueError(f"frequency={frequency} is beyond ±1e12. Choose a smaller unit of time.")
    return frequency


def _check_sigma(value: float) -> float:
    sigma = checks.real("sigma", value)
    if sigma < 0:
        raise ValueError(f"sigma={sigma} is negative. Use sigma={-sigma}, which has the same law.")
    if sigma > math.sqrt(_LARGEST):
        raise ValueError(f"sigma={sigma} is beyond 1e6. Choose a smaller unit of time.")
    return sigma


@attrs.frozen(repr=False)
class PhaseShift(TreeProcess):
    """A phase that turns steadily and may also diffuse, for periodic forcing or bounded noise.

    The phase is z(t) = z₀ + νt + σW(t) modulo 2π, where z₀ is uniform on the circle and W is
    Brownian motion. For a sample ω, ``omega(t)`` is z(t), in [0, 2π), at any real t. As the `base`
    of a model it is a *value*: the model gets it as an argument, ``drift(self, x, z)``, and holds
    it fixed over each step.

    If σ = 0, cos z is periodic forcing with a random phase. Otherwise it is bounded noise, with the
    covariance ½ cos(νt) exp(−σ²|t|/2) over a time t.

    Parameters
    ----------
    frequency
        The angular frequency ν, in radians per unit of time. The period is 2π/ν.
    sigma
        The strength σ of the phase's diffusion.
    dim
        The number of independent copies, each of which is one component of the noise.
    dt
        The step of the cocycle that it drives, as for `WienerShift`. A cocycle sets this itself.

    Raises
    ------
    ValueError
        If `sigma` is negative or above 10⁶, or `frequency` is beyond ±10¹².

    See Also
    --------
    rds.OUShift : Coloured noise that is not bounded.
    rds.MetricDynamicalSystem : The methods of every noise.

    Examples
    --------
    Without diffusion, the phase is the same after five whole periods:

    >>> import numpy as np, rds
    >>> omega = rds.PhaseShift(frequency=2 * np.pi).sample(seed=1)
    >>> np.allclose(omega(0.3), omega(-4.7))
    True
    """

    _family: ClassVar[str] = "phase"

    frequency: float = attrs.field(default=1.0, converter=_check_frequency)
    sigma: float = attrs.field(default=0.0, converter=_check_sigma)

    def _component(self) -> Component:
        return Component("value")

    def _at(self, keys: Keys, times: Indices) -> Array:
        if self.sigma:
            from rds.noise import bridge

            path: Array = bridge.values(keys, times)
        else:
            path = np.zeros((times.shape[1], len(keys)))
        self._wind(path, _initial_phases(keys), times)
        return path

    def _walker(self, keys: Keys) -> Walker:
        return functools.partial(self._walk, keys, _initial_phases(keys))

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        return super().cheaper_step(start, step, steps) if self.sigma else None

    def samples_in_unit(self, batch: Samples, unit: float) -> Samples:
        return super().samples_in_unit(batch, unit) if self.sigma else batch

    def _in_unit(self, unit: float) -> tuple[Self, float]:
        frequency, sigma = self.frequency * unit, self.sigma * math.sqrt(unit)
        return attrs.evolve(self, frequency=frequency, sigma=sigma), 1.0

    def _walk(self, keys: Keys, initial: Array, start: int, step: int, out: Array) -> None:
        from rds.noise import bridge

        path = out if out.flags.c_contiguous else np.empty(out.shape)
        if self.sigma:
            bridge.fill_values(keys, start, step, path)
        else:
            bridge.check_range(start // SECOND, (start + len(out) * step) // SECOND)
            path[:] = 0
        self._wind(path, initial, bridge.grid(start, step, len(out)))
        if path is not out:
            out[:] = path

    def _wind(self, path: Array, initial: Array, times: Indices) -> None:
        from rds.noise import loops

        turned = self.frequency * in_seconds(times)
        loops.wind(path, initial, turned, self.sigma)


def _initial_phases(keys: Keys) -> Array:
    return draws((Uniform(0, math.tau),), keys[None], np.array([_INITIAL_COUNTER])).ravel()
