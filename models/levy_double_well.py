"""A double well under stable Lévy noise."""

import attrs
from attrs.validators import gt, le
from numpy.typing import ArrayLike

import rds


@attrs.frozen
class LevyDoubleWell(rds.ItoSDE):
    r"""A particle that changes wells by single large jumps, and not by climbing the barrier.

    .. math:: dX = (aX - X^3)\,dt + \sigma\,dL

    L is a symmetric α-stable Lévy process. An explicit step would explode after a large jump, so
    the default scheme is implicit. Known exactly: at a = 0 and α = σ = 1 the stationary density is
    1/(π(1 − x² + x⁴)), which has two humps although there is one well.

    Parameters
    ----------
    a
        The growth rate at 0. For a > 0 there are two wells, at ±√a.
    alpha
        The index α of the noise, in (0, 2]. The smaller it is, the heavier are the tails.
    sigma
        The strength σ of the noise.

    See Also
    --------
    rds.StableShift : Its noise.

    Examples
    --------
    That density puts 0.74 of the probability within ±1:

    >>> import rds
    >>> model = rds.models.LevyDoubleWell(a=0, alpha=1, sigma=1)
    >>> share = rds.stationary_mean(model, 0, lambda x: abs(x[0]) < 1, tolerance=0.002)
    >>> print(f"{share.value:.2f}")
    0.74
    """

    a: float = 1.0
    alpha: float = attrs.field(default=1.5, validator=[gt(0), le(2)])
    sigma: float = 0.3

    space = rds.Space("x")

    @property
    def base(self) -> rds.StableShift:
        """The noise L."""
        return rds.StableShift(self.alpha)

    def drift(self, x: rds.Array) -> ArrayLike:
        return self.a * x - x**3

    def diffusion(self, x: rds.Array) -> ArrayLike:
        return [[self.sigma]]
