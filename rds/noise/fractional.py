"""Fractional Brownian motion, as a sum of stationary processes of all time scales.

The critically damped process y of rate α has E (y(t) − y(0))² = 2 (1 − (1 + αt) exp(−αt)). The
integral of that against α^(−2H−1) dα is a multiple of t^2H, for every 0 < H < 1. The trapezoid rule
in log α makes it a sum of independent processes, with weights α^−H.
"""

import functools
import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.bernoulli import Normal, draws
from rds.noise.keyed import Keys, TreeProcess, Walker, in_seconds
from rds.theory.numerics.channels import Component

if TYPE_CHECKING:
    from rds.noise.splits import Tree

_RATIO = 4
#: The rates of the terms, the slowest first.
RATES = np.array([float(_RATIO**k) for k in range(-12, 13)])
#: The key of each term is so much more than that of the one before. The first is the line's.
_KEY_SPACING = 2**58
#: Below this time the sum is smoother than fractional Brownian motion.
_SHORTEST_STEP = 1e-6


def _check_hurst(value: float) -> float:
    hurst = checks.real("hurst", value)
    if not 0 < hurst < 1:
        raise ValueError(
            f"hurst must lie strictly between 0 and 1, not {value}. Use less than 0.5 for rough "
            "paths, and more for persistent ones."
        )
    return hurst


@attrs.frozen(repr=False)
class FractionalShift(TreeProcess):
    """Fractional Brownian motion B: Gaussian noise whose increments have a long memory.

    For a sample ω, ``omega(t)`` is B(t) at any real t, with B(0) = 0 and Var B(1) = 1. The shift is
    (θₜω)(s) = ω(t + s) − ω(t). As the `base` of an SDE it is a *path*: each component drives a
    column of the diffusion.

    Its increments are exactly normal and stationary. Their variance over a time t is within 0.4% of
    t^(2H) for 10⁻⁶ ≤ t ≤ 10⁶, and shorter steps are refused.

    Parameters
    ----------
    hurst
        The Hurst index H, between 0 and 1. Increments are correlated negatively below ½, and
        positively above. At ½ the law is Brownian motion's, which `WienerShift` gives exactly and
        far faster. The path of a seed changes smoothly with H.
    dim
        The number of independent copies, each of which is one component of the noise.
    dt
        The step of the cocycle that it drives, as for `WienerShift`. A cocycle sets this itself.

    Raises
    ------
    ValueError
        If `hurst` is not strictly between 0 and 1.

    See Also
    --------
    rds.WienerShift : Brownian motion, whose increments are independent.
    rds.OUShift : Gaussian noise with a short memory.
    rds.MetricDynamicalSystem : The methods of every noise.

    Notes
    -----
    B is a weighted sum of a random straight line and 25 independent Matérn-3/2 processes.

    For H > ½ an SDE is read with Young's integral, for which the usual chain rule holds. For H ≤ ½
    the column of the diffusion must not depend on the state.

    Examples
    --------
    With H = 0.75, the variance at time 4 is 4^1.5 = 8:

    >>> import numpy as np, rds
    >>> base = rds.FractionalShift(hurst=0.75)
    >>> round(float(base.samples(2000, seed=1)(4.0).var()))
    8
    >>> omega = base.sample(seed=1)
    >>> np.allclose(base.shift(3.0, omega)(0.5), omega(3.5) - omega(3.0))
    True
    """

    _family: ClassVar[str] = "fractional"

    hurst: float = attrs.field(converter=_check_hurst)

    def _component(self) -> Component:
        return Component("fractional", self.hurst)

    def for_cocycle(self, step: float, dt: float | None) -> Self:
        if step < _SHORTEST_STEP:
            raise ValueError(
                f"Fractional noise has the right variance over times of at least 1e-6, but the "
                f"step is {step}. Use a longer step, or a smaller unit of time."
            )
        return super().for_cocycle(step, dt)

    def _at(self, keys: Keys, times: Indices) -> Array:
        from rds.noise import bridge

        path = np.outer(in_seconds(times), self._slopes(keys))
        for weight, own_keys, tree in self._terms(keys):
            path += weight * bridge.values(own_keys, times, tree)
        return path

    def _walker(self, keys: Keys) -> Walker:
        from rds.noise import bridge

        slopes, terms = self._slopes(keys), self._terms(keys)

        def walk(start: int, step: int, out: Array) -> None:
            path = np.outer(in_seconds(bridge.grid(start, step, len(out) + 1)), slopes)
            for weight, own_keys, tree in terms:
                # The rows of `path` are the starts of one step more than `out` has.
                for part, term in bridge.walk(own_keys, start, step, path, tree):
                    term *= weight
                    part += term[:-1]
            np.subtract(path[1:], path[:-1], out=out)

        return walk

    def _in_unit(self, unit: float) -> tuple[Self, float]:
        return self, unit**self.hurst

    def _slopes(self, keys: Keys) -> Array:
        normals = draws((Normal(),), keys[None], np.array([0])).ravel()
        return weights_of(self.hurst).line * normals

    def _terms(self, keys: Keys) -> list[tuple[float, Keys, "Tree"]]:
        """Return the weight, the keys and the tree of each term, in the order of the sum."""
        from rds.noise import splits

        tree_of = splits.critically_damped
        weights = weights_of(self.hurst).terms
        return [
            (weight, keys + np.uint64((index + 1) * _KEY_SPACING), tree_of(rate))
            for index, (weight, rate) in enumerate(zip(weights, RATES, strict=True))
        ]


class Weights(NamedTuple):
    """The standard deviations of the line's slope, and of the term of each rate."""

    line: float
    terms: Array


@functools.lru_cache(maxsize=64)
def weights_of(hurst: float) -> Weights:
    """Return the weights that give Var B(1) = 1."""
    from rds.noise import splits

    variances = RATES ** (-2 * hurst)
    # The slower terms are as good as straight lines, with slopes of variance α² α^−2H.
    line = RATES[0] ** 2 * variances[0] / math.expm1((2 - 2 * hurst) * math.log(_RATIO))
    # The faster terms are as good as white, like the last. Their sum grows like 1/H, so it is the
    # others that are scaled.
    share_of_last = -math.expm1(-2 * hurst * math.log(_RATIO))
    line *= share_of_last
    variances[:-1] *= share_of_last
    variogram = splits.damped_variogram(RATES)
    total = line + math.fsum(variances * variogram)
    return Weights(math.sqrt(line / total), np.sqrt(variances / total))
