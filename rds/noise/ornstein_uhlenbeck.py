"""Coloured noise: the Ornstein–Uhlenbeck process as a base, and as a function of a Wiener path."""

import functools
import math
from typing import TYPE_CHECKING, ClassVar, Self

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.compiler.tracing.values import Values, each_node, holds_traced
from rds.noise.keyed import Keys, TreeProcess, Walker, keys_of, unpack
from rds.noise.units import Unit
from rds.noise.wiener import Brownian, WienerPath
from rds.theory.noise import Sample, Samples
from rds.theory.numerics.channels import Component
from rds.theory.time import FINE_STEP, SECOND, check_step, to_ticks

if TYPE_CHECKING:
    from rds.noise.splits import Tree

_SLOWEST, _FASTEST = 1e-12, 1e12


def _check_alpha(value: float) -> float:
    alpha = checks.real("alpha", value)
    if alpha <= 0:
        raise ValueError(
            f"alpha must be positive, not {value}, or z has no stationary law. Use 1 / (the "
            "correlation time), or rds.WienerShift for noise that never relaxes."
        )
    if not _SLOWEST <= alpha <= _FASTEST:
        raise ValueError(f"alpha={alpha} is outside [1e-12, 1e12]. Choose another unit of time.")
    return alpha


@attrs.frozen(repr=False)
class OUShift(TreeProcess):
    """Coloured noise: the stationary Ornstein–Uhlenbeck process, dz = −αz dt + dW.

    For a sample ω, ``omega(t)`` is z(t) at any real t. It is normal, with mean 0 and the covariance
    exp(−α|t − s|)/(2α) between the times t and s. That law is exact at any times. As the `base` of
    a model it is a *value*: the model gets it as an argument, ``drift(self, x, z)``, and holds it
    fixed over each step.

    Parameters
    ----------
    alpha
        The rate of relaxation α, the inverse of the correlation time. The path of a seed changes
        smoothly with it.
    dim
        The number of independent copies, each of which is one component of the noise.
    dt
        The step of the cocycle that it drives, as for `WienerShift`. A cocycle sets this itself.

    Raises
    ------
    ValueError
        If `alpha` is not between 10⁻¹² and 10¹².

    See Also
    --------
    rds.StationaryOU : The same process as a function of a given Wiener path.
    rds.PhaseShift : Bounded noise.
    rds.MetricDynamicalSystem : The methods of every noise.

    Examples
    --------
    The variance is 1/(2α), and a shift moves along the path:

    >>> import rds
    >>> base = rds.OUShift(alpha=2.0)
    >>> print(base.samples(10_000, seed=1)(0.0).var().round(2))
    0.25
    >>> omega = base.sample(seed=1)
    >>> (base.shift(-1e6, omega)(0.5) == omega(-999999.5)).item()
    True
    """

    _family: ClassVar[str] = "ou"

    alpha: float = attrs.field(converter=_check_alpha)

    def _component(self) -> Component:
        return Component("value")

    def _at(self, keys: Keys, times: Indices) -> Array:
        from rds.noise import bridge

        return bridge.values(keys, times, self._tree())

    def _walker(self, keys: Keys) -> Walker:
        from rds.noise import bridge

        return functools.partial(bridge.fill_values, keys, tree=self._tree())

    def _in_unit(self, unit: float) -> tuple[Self, float]:
        return attrs.evolve(self, alpha=self.alpha * unit), math.sqrt(unit)

    def _tree(self) -> "Tree":
        from rds.noise import splits

        return splits.ornstein_uhlenbeck(self.alpha)


#: The past beyond so many relaxation times weighs less than rounding.
_HORIZON = 37
#: How many keys share one cached sum of the past.
_LANES = 128
#: The past is summed in blocks of so many relaxation times, and so many increments at a time.
_BLOCK, _INCREMENTS_AT_ONCE = 0.5, 2**17


def transition(alpha: float, dt: float) -> tuple[float, float]:
    """Return the a and b of z′ = a z + b ΔW, which is exact if W is linear within the step."""
    return np.exp(-alpha * dt), -_expm1(-alpha * dt) / (alpha * dt)


def _expm1(x: Values) -> Values:
    """Return eˣ − 1 of a number or a stand-in, by the C library, which fixes the bits of z."""
    if holds_traced(x):
        return each_node(x, lambda node: node.apply("library_expm1"))
    return np.expm1(x)


@attrs.frozen
class StationaryOU:
    r"""The stationary Ornstein–Uhlenbeck variable z(ω), a function of a Wiener path's past.

    .. math:: z(\omega) = \int_{-\infty}^0 e^{\alpha s}\,d\omega(s)

    Along the shifts of ω, z(θₜω) solves dz = −αz dt + dW for all t. Each component is normal with
    mean 0 and variance 1/(2α). Subtracting it takes additive noise out of an SDE, and leaves a
    `RandomODE`.

    This is not itself a noise that can be a model's `base`. For that, use `OUShift`.

    Parameters
    ----------
    dim
        How many of ω's Wiener processes to take.
    alpha
        The rate of relaxation α. A first value on a path reads 37/(α·step) increments, and values
        at nearby times reuse that work.
    step
        The integral runs over a grid of this step, which does not move when ω is shifted.

    Raises
    ------
    ValueError
        If `alpha` is not positive, or α·step is below 10⁻⁸.

    See Also
    --------
    rds.OUShift : The same process as a noise of its own.
    rds.RandomODE, rds.TracedConjugacy : What takes this as its `variable`.

    Examples
    --------
    It is where the solution of dX = −2X dt + dW is now, if that started long ago:

    >>> import numpy as np, rds
    >>> phi = rds.models.OrnsteinUhlenbeck(a=2).discretize(0.001)
    >>> omega = phi.base.sample(seed=1)
    >>> z = rds.StationaryOU(alpha=2, step=0.001)
    >>> np.allclose(z(omega), phi.pullback(10, omega, [0]), atol=1e-4)
    True
    """

    _traces_parameters: ClassVar[bool] = True

    dim: int = 1
    alpha: float = 1.0
    step: float = FINE_STEP

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "dim", checks.whole("dim", self.dim, least=0))
        if checks.positive("alpha", self.alpha) * check_step(self.step, "step") < 1e-8:
            raise ValueError(
                f"alpha={self.alpha} with step={self.step} would read billions of increments "
                "for each value. Raise either."
            )

    def __call__(self, omega: Sample) -> Array:
        """Return z(ω).

        Parameters
        ----------
        omega
            A sample of a `WienerShift`, or a batch of n.

        Returns
        -------
        ndarray
            Of shape (dim,) for one sample, or (n, dim) for a batch.
        """
        first, indices = unpack(omega, WienerPath)
        keys, unit = keys_of(first, indices, self.dim).T.ravel(), first.tree_unit
        tiles = (keys[start : start + _LANES].tobytes() for start in range(0, len(keys), _LANES))
        z = np.concatenate([[], *(_value(self, tile, unit, first.ticks) for tile in tiles)])
        return z.reshape(len(indices), self.dim) if isinstance(omega, Samples) else z


@functools.lru_cache(maxsize=1024)
def _value(variable: StationaryOU, keys: bytes, unit: Unit, ticks: int) -> Array:
    """Sum the past in blocks that are fixed to the key, so that nearby times share the work."""
    alpha, step = variable.alpha, to_ticks(variable.step)
    length = math.ceil(_BLOCK / (alpha * variable.step))
    span = alpha * length * variable.step
    steps, rest = divmod(ticks, step)
    block, extra = divmod(steps, length)
    z = np.zeros(len(keys) // 8)
    for past in range(block - math.ceil(_HORIZON / span), block):
        z = math.exp(-span) * z + _response(alpha, keys, unit, past * length * step, step, length)
    for start, size, count in ((block * length * step, step, extra), (ticks - rest, rest, 1)):
        if size and count:
            decay = math.exp(-alpha * count * size / SECOND)
            z = decay * z + _response(alpha, keys, unit, start, size, count)
    return z


@functools.lru_cache(maxsize=16_384)
def _response(alpha: float, keys: bytes, unit: Unit, start: int, step: int, count: int) -> Array:
    """Return z after `count` steps from z = 0."""
    from rds.noise import loops

    decay, gain = transition(alpha, step / SECOND)
    lanes = np.frombuffer(keys, np.uint64).copy()
    z, length = np.zeros(len(lanes)), _INCREMENTS_AT_ONCE // len(lanes)
    for done in range(0, count, length):
        dW = np.empty((min(length, count - done), len(lanes)))
        Brownian(lanes, unit).increments(start + done * step, step, dW)
        loops.relax(z, dW, decay, gain)
    return z
