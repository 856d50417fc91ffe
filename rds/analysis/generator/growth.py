"""Lyapunov exponents by the formula of Furstenberg and Khasminskii, and moment exponents.

For a tangent vector v, E ‖v‖ᵖ u(x) evolves by the operator L + p B₁ + p² B₂. Its leading eigenvalue
is Λ(p), and the slope of that at 0 is the top exponent.
"""

from typing import TYPE_CHECKING

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.discretization import Blocks, Discretization
from rds.analysis.generator.domain import FREE, REFLECTED, STUCK
from rds.analysis.generator.long_run import Integrals
from rds.analysis.generator.principal import Principal, principal
from rds.analysis.generator.quadrature import some_of
from rds.analysis.generator.refinement import Pair, Problem, Solved
from rds.analysis.generator.resolvent import Resolvent
from rds.analysis.generator.survey import Setting
from rds.errors import NoGridError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: A coefficient jumps if it changes across a face by this share of its size.
_JUMP = 1e-3
#: Noise vanishes at a wall if it is below this share of that in the cell beside it.
_VANISHES = 1e-4
#: The shift lies above the last eigenvalue by this share of the rates. It is raised so often at
#: most, until the density has one sign but for this share of its mass.
_ABOVE, _RAISES, _NEGATIVE = 0.1, 4, 0.3


def first_order(grid: Discretization) -> "csr_array":
    """Return the form of B₁."""
    growth, cells = grid.process.growth(grid.pieces.points), grid.pieces.cells
    plain = growth.rate[..., None] * grid.plain
    for axis in range(growth.coupling.shape[-1]):
        plain += growth.coupling[..., [axis]] * grid.basis.slope(cells, grid.plain, axis)
    return grid.assembled([grid.tested(grid.basis.adapted(cells, plain)), *_at_jumps(grid)])


def _at_jumps(grid: Discretization) -> list[Blocks]:
    """Return the terms for the jumps of a drift on a line, where its slope is a point mass."""
    if grid.mesh.low.shape[1] > 1:
        return []
    walls = some_of(grid.facets, grid.facets.fates == REFLECTED)
    beside = grid.process.at((grid.mesh.low + grid.mesh.high)[walls.inner] / 2).covariance[
        ..., 0, 0
    ]
    if (grid.side(walls).variance[..., 0] > _VANISHES * beside).any():
        raise NoGridError("a wall wipes out the tangent vectors that meet it")
    facets = some_of(grid.facets, grid.facets.fates == FREE)
    # A jump is what is left of a change as the two sides draw nearer.
    near, far = (
        [
            grid.process.at(x)
            for x in (facets.points - k * facets.offsets, facets.across + k * facets.offsets)
        ]
        for k in (1, 2)
    )
    jumps = 2 * (near[1].drift - near[0].drift) - (far[1].drift - far[0].drift)
    noise_jumps = 2 * (near[1].covariance - near[0].covariance)
    noise_jumps -= far[1].covariance - far[0].covariance
    if (abs(noise_jumps) > _JUMP * (near[0].covariance + near[1].covariance)).any():
        raise NoGridError("its noise jumps, so its flow has no derivative")
    is_jump = abs(jumps) > _JUMP * abs(near[1].drift - near[0].drift)
    if (is_jump & (near[0].covariance[..., 0] == 0)).any():
        raise NoGridError("its drift jumps where it has no noise")
    sides = grid.side(facets), grid.side(facets, is_outer=True)
    quarters = np.where(is_jump, jumps, 0) / 4
    return [
        Blocks(v.cells, u.cells, quarters * (v.values.mT @ u.values)) for v in sides for u in sides
    ]


def _scale(grid: Discretization, rho: Array) -> float:
    """Return the mean size of the rate of growth, and of the variance of that."""
    rate, variance, _ = grid.process.growth(grid.pieces.points)
    return float(abs(rho @ grid.integrals((abs(rate) + variance)[..., None])).item())


class Exponent(Integrals):
    """The top exponent."""

    def on(self, grid: Discretization) -> Array:
        return np.asarray(first_order(grid) @ grid.one)[:, None]

    def scales(self, grid: Discretization, rho: Array, values: Array) -> Array:
        return np.maximum(_scale(grid, rho), abs(values))


class ConditionedExponent(Problem):
    """The top exponent of the paths that never leave, and then their escape rate."""

    def solve(self, grid: Discretization) -> Solved:
        rate, u, rho, rounding = principal(grid, _without_walls(grid, self.anchors))
        values = np.array([rho @ (first_order(grid) @ u), rate])
        scales = np.maximum([_scale(grid, rho), 0], abs(values))
        return Solved(values, scales, lambda weights: Pair(weights.sum() * u, rho), rounding)


def _without_walls(grid: Discretization, anchors: list[Array]) -> Resolvent:
    if STUCK in grid.outflow:
        raise NoGridError("there is no stationary density, since paths stay on a wall")
    return Resolvent(grid, anchors)


class Moment(Problem):
    """Λ(`p`). With targets it is that of the survivors, and their escape rate follows."""

    unbounded = "the moment exponent is infinite, or is that of paths which go ever further away"

    def __init__(self, setting: Setting, p: float) -> None:
        super().__init__(setting.anchor)
        self._p, self._shift = p, np.nan

    def solve(self, grid: Discretization) -> Solved:
        p, (rate, variance, _) = self._p, grid.process.growth(grid.pieces.points)
        second = grid.assembled([grid.tested(variance[..., None] / 2 * grid.values)])
        tilt, potential = (
            p * first_order(grid) + p**2 * second,
            (p * rate + p**2 * variance / 2) / grid.local.weight,
        )
        if np.isnan(self._shift):
            self._shift = potential.max() + _ABOVE * abs(potential).mean()
        for _ in range(_RAISES):
            resolvent = Resolvent(
                grid, self.anchors, self._shift, grid.matrix - tilt, grid.leak - tilt @ grid.one
            )
            found, shift = principal(grid, resolvent), self._shift
            if abs(grid.one * (grid.mass @ found.rho)).sum() < 1 + 2 * _NEGATIVE:
                break
            self._shift = max(shift, potential.max()) + abs(shift) + abs(potential).mean()
        scale = max(abs(p), p**2) * _scale(grid, found.rho)
        value, survivors = shift - found.rate, Principal(0.0, 0 * found.u, found.rho, 0.0)
        self._shift = value + _ABOVE * (scale + abs(value))
        if grid.domain.targets:
            survivors = principal(grid, _without_walls(grid, self.anchors))
        values = np.array([value + survivors.rate, survivors.rate])[: 1 + bool(grid.domain.targets)]

        def pair(weights: Array) -> Pair:
            own = found if weights[0] else survivors
            return Pair(weights.sum() * own.u, own.rho)

        return Solved(
            values,
            np.maximum([scale, 0][: len(values)], abs(values)),
            pair,
            found.rounding + survivors.rounding,
        )
