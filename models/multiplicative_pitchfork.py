"""The pitchfork with multiplicative noise, its explicit attractor and its random ODE."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

import rds
from rds.models.formulas import has_equations_of

_LINE = rds.Space("x")
_RESCALED = rds.Space("y")

_ATTRACTOR_POINTS = 1001
#: The integral for d(ω) takes this step, divided by a if a > 1, unless that needs too many nodes.
_QUADRATURE_STEP = 1e-4
_MAX_NODES = 1e6


@attrs.frozen
class MultiplicativePitchfork(rds.StratonovichSDE):
    r"""A pitchfork whose bifurcation survives the noise.

    .. math:: dX = (aX - X^3)\,dt + \sigma X \circ dW

    Known exactly: for a > 0 the attractor is the interval [−d(ω), d(ω)], with

    .. math:: d(\omega) = \Big(2\int_{-\infty}^0 e^{2at + 2\sigma W(t)}\,dt\Big)^{-1/2},

    and the Lyapunov exponent is −2a at ±d and a at 0. For a ≤ 0 the attractor is {0}.

    Parameters
    ----------
    a
        The growth rate at 0.
    sigma
        The strength σ of the noise.

    See Also
    --------
    rds.models.AdditivePitchfork : The same drift, with noise that destroys the bifurcation.

    References
    ----------
    Arnold, *Random Dynamical Systems*.

    Examples
    --------
    A positive state that was released long ago is now at d(ω):

    >>> import numpy as np, rds
    >>> model = rds.models.MultiplicativePitchfork()
    >>> phi = model.discretize(0.001)
    >>> omega = phi.base.sample(1)
    >>> np.allclose(phi.pullback(20, omega, [1]), model.attractor()(omega).points.max(), rtol=0.01)
    True
    """

    a: float = 1.0
    sigma: float = 0.5

    space = _LINE

    def drift(self, x: rds.Array) -> ArrayLike:
        return self.a * x - x**3

    def diffusion(self, x: rds.Array) -> ArrayLike:
        return [self.sigma * x]

    def attractor(self) -> rds.RandomAttractor:
        """Return the explicit attractor of `flow`, as 1,001 evenly spaced points."""
        self._check_equations()
        return _RandomInterval(self)

    def ou_conjugacy(self, alpha: float = 1.0) -> rds.Conjugacy:
        """Return y = x exp(−σz(ω)), which turns `flow` into that of `random_ode`."""
        self._check_equations()
        return _Rescaling(self.sigma, alpha)

    def random_ode(self, alpha: float = 1.0) -> rds.RandomODE:
        """Return y′ = (a + σαz) y − exp(2σz) y³."""
        self._check_equations()
        return _RescaledPitchfork(self.a, self.sigma, alpha)

    def _check_equations(self) -> None:
        if not has_equations_of(MultiplicativePitchfork, self):
            raise ValueError(
                f"{type(self).__name__} changes the equation, or has resets, walls or another "
                "noise, so the pitchfork's formulas do not apply. Use rds.PullbackAttractor, or "
                "write a TracedConjugacy and a RandomODE of your own."
            )


@attrs.frozen
class _RandomInterval(rds.RandomAttractor):
    model: MultiplicativePitchfork

    @property
    def cocycle(self) -> rds.Cocycle:
        return self.model.flow()

    def __call__(self, omega: Any) -> rds.Cloud:
        end = self._end(omega) if self.model.a > 0 else 0.0
        return rds.Cloud(np.linspace(-end, end, _ATTRACTOR_POINTS)[:, None], _LINE)

    def _end(self, omega: Callable[[rds.Array], rds.Array]) -> float:
        """Return d(ω), by the trapezoidal rule."""
        a, sigma = self.model.a, self.model.sigma
        # Beyond this horizon at exceeds 18 + 6|σ|√t, and the integrand is below rounding.
        horizon = ((3 * abs(sigma) + np.sqrt(9 * sigma**2 + 18 * a)) / a) ** 2
        step = max(10 ** np.ceil(np.log10(horizon / _MAX_NODES)), _QUADRATURE_STEP / max(a, 1))
        t = -step * np.arange(np.ceil(horizon / step))
        integrand = np.exp(2 * a * t + 2 * sigma * omega(t)[:, 0])
        return float((2 * np.trapezoid(integrand, dx=step)) ** -0.5)


@attrs.frozen
class _Rescaling(rds.TracedConjugacy):
    sigma: float
    alpha: float

    domain = _LINE
    codomain = _RESCALED

    @property
    def variable(self) -> rds.StationaryOU:
        return rds.StationaryOU(alpha=self.alpha)

    def transform(self, x: rds.Array, z: rds.Array) -> ArrayLike:
        return x * np.exp(-self.sigma * z)

    def untransform(self, y: rds.Array, z: rds.Array) -> ArrayLike:
        return y * np.exp(self.sigma * z)


@attrs.frozen
class _RescaledPitchfork(rds.RandomODE):
    a: float
    sigma: float
    alpha: float

    space = _RESCALED

    @property
    def variable(self) -> rds.StationaryOU:
        return rds.StationaryOU(alpha=self.alpha)

    def field(self, y: rds.Array, z: rds.Array) -> ArrayLike:
        return (self.a + self.sigma * self.alpha * z) * y - np.exp(2 * self.sigma * z) * y**3
