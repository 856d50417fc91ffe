"""Coloured noise: the shift on the paths of a stationary Ornstein–Uhlenbeck process."""

import functools
from typing import TYPE_CHECKING, ClassVar

import attrs

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.keyed import Keys
from rds.noise.process import TreeProcess, Walker
from rds.theory.noise import Component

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

        fill_values = bridge.fill_values
        return functools.partial(fill_values, keys, tree=self._tree())

    def _tree(self) -> "Tree":
        from rds.noise import gauss_markov

        return gauss_markov.ornstein_uhlenbeck(self.alpha)
