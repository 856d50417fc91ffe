"""Means under the stationary measure, or under the quasi-stationary one of a region."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.discretization import Discretization
from rds.analysis.generator.domain import STUCK, side_of
from rds.analysis.generator.principal import principal
from rds.analysis.generator.quadrature import some_of
from rds.analysis.generator.refinement import CURVE_RTOL, Pair, Problem, Solved
from rds.analysis.generator.resolvent import Resolvent
from rds.analysis.generator.survey import Setting
from rds.errors import NoGridError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Where noise does not reach every direction, the densities of the two degrees may differ by so
#: much of their mass, and their times to forget by this share.
_OF_THE_MASS, _OF_THE_TIME = 0.1, 0.2
#: The response of a conditioned mean is found by so many steps of an iteration.
_STEPS = 3
#: An observable is looked at beyond the box by these shares of that.
_BEYOND = np.geomspace(0.02, 10, 12)


class Integrals(abc.ABC):
    """Some linear functions of a density."""

    is_curve = False

    @abc.abstractmethod
    def on(self, grid: Discretization) -> "Array | csr_array":
        """Return the matrix whose columns give them on a `grid`."""

    @abc.abstractmethod
    def scales(self, grid: Discretization, rho: Array, values: Array) -> Array:
        """Return the natural size of each of their `values` under a density `rho`."""

    def changes(self, changes: Array) -> Array:
        """Return their errors, given the sizes of the `changes` between the two degrees."""
        return changes

    def unseen(self, on: Array, beyond: Array) -> Array | float:
        """Return the size that each has `beyond` a side of the box, if it is 0 `on` that side."""
        return 0.0


class Means(Integrals):
    """The means of a `function`, which takes states of shape (n, d) to a row of values each."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def _values(self, grid: Discretization) -> Array:
        points = grid.pieces.points
        return self._function(points.reshape(-1, points.shape[2])).reshape(1, *points.shape[:2], -1)

    def on(self, grid: Discretization) -> Array:
        return grid.integrals(self._values(grid))

    def scales(self, grid: Discretization, rho: Array, values: Array) -> Array:
        return np.maximum(abs(rho @ grid.integrals(abs(self._values(grid)))), abs(values))

    def unseen(self, on: Array, beyond: Array) -> Array | float:
        if not (is_blind := ~self._function(on).any(axis=0)).any() or not len(beyond):
            return 0.0
        return np.asarray(is_blind * abs(self._function(beyond)).max(axis=0))


class Firings(Integrals):
    """The mean rate at which the guards of some `numbers` fire."""

    def __init__(self, numbers: Sequence[int]) -> None:
        self._numbers = numbers

    def on(self, grid: Discretization) -> Array:
        fates = map(grid.domain.fate_of_guard, self._numbers)
        flux = np.zeros(grid.size) + sum(grid.outflow.get(fate, 0) for fate in fates)
        return flux[:, None] / len(self._numbers)

    def scales(self, grid: Discretization, rho: Array, values: Array) -> Array:
        return abs(values)


class LongRun(Problem):
    """Some `integrals` in the long run. With targets they are the survivors', and their escape
    rate comes last.

    Attributes
    ----------
    memory
        The time for which a mean along a path remembers its start.
    density
        The last that was found.
    """

    density: Array

    def __init__(self, setting: Setting, integrals: Integrals | None) -> None:
        super().__init__(setting.anchor)
        self._integrals, self._setting, self.memory = integrals, setting, 0.0
        self.is_curve = integrals is not None and integrals.is_curve
        self.rtol_in_plane = CURVE_RTOL if self.is_curve else None
        if setting.domain.targets:
            self.unbounded = (
                "the survivors have no quasi-stationary distribution, or the answer is infinite"
            )

    def solve(self, grid: Discretization) -> Solved:
        if STUCK in grid.outflow:
            raise NoGridError("there is no stationary density, since paths stay on a wall")
        resolvent, self._grid = Resolvent(grid, self.anchors), grid
        columns = np.zeros((grid.size, 0)) if self._integrals is None else self._integrals.on(grid)
        if grid.domain.targets:
            return self._of_survivors(grid, resolvent, columns)
        rho, masses = resolvent.density(), grid.mass @ grid.one
        scales, self.density = self._scales(grid, rho, values := rho @ columns), rho

        def pair(weights: Array) -> Pair:
            u = resolvent.solve_centred(columns @ weights - (values @ weights) * masses)
            lag = abs(grid.at_points(grid.domain.starts) @ u - rho @ (grid.mass @ u)).max()
            self.memory = float(lag / (scales @ weights).clip(1e-300))
            return Pair(u, rho)

        return Solved(values, scales, pair, resolvent.rounding)

    def _scales(self, grid: Discretization, rho: Array, values: Array) -> Array:
        return values if self._integrals is None else self._integrals.scales(grid, rho, values)

    def _of_survivors(
        self, grid: Discretization, resolvent: Resolvent, columns: "Array | csr_array"
    ) -> Solved:
        if not any(0 < fate <= len(grid.domain.targets) for fate in grid.outflow):
            raise NoGridError("its paths never leave the region")
        (rate, u, rho, rounding), masses = principal(grid, resolvent), grid.mass @ grid.one
        values, self.density = rho @ columns, rho

        def pair(weights: Array) -> Pair:
            source, response = columns @ weights[:-1] - (values @ weights[:-1]) * masses, 0 * u
            for _ in range(_STEPS * weights[:-1].any()):
                response = resolvent.solve(source + rate * (grid.mass @ response))
                response -= (rho @ (grid.mass @ response)) * u
            return Pair(response + weights[-1] * u, rho)

        scales = np.append(self._scales(grid, rho, values), abs(rate))
        return Solved(np.append(values, rate), scales, pair, rounding)

    def box_error(self, fate: int, weights: Array, estimate: float) -> float:
        """Add what an observable that starts only beyond a side would find there."""
        grid, (axis, side) = self._grid, side_of(fate)
        if self._integrals is None:
            return estimate
        facets = some_of(grid.exits.facets, grid.exits.facets.fates == fate)
        on = (facets.points - facets.offsets).reshape(-1, grid.mesh.low.shape[1])
        beyond, outward = np.repeat(on, len(_BEYOND), axis=0), 2 * side - 1
        beyond[:, axis] += outward * np.ptp(grid.mesh.box[:, axis]) * np.tile(_BEYOND, len(on))
        beyond = beyond[outward * (grid.domain.ends[axis][side].place - beyond[:, axis]) > 0]
        sizes = self._integrals.unseen(on, beyond)
        masses = abs(self.density.reshape(grid.shape)[..., 0]).sum(axis=1) * grid.basis.volumes
        own = weights[: len(weights) - bool(grid.domain.targets)]
        return estimate + float(masses[facets.inner].sum() * np.sum(own * sizes))

    def sizes(self, values: Array, scales: Array, *, is_default: bool) -> Array:
        return scales if self.is_curve else super().sizes(values, scales, is_default=is_default)

    def changes(self, fine: Array, coarse: Array) -> Array:
        changes, count = abs(fine - coarse), len(fine) - bool(self._setting.domain.targets)
        if self._integrals is not None:
            changes[:count] = self._integrals.changes(changes[:count])
        return changes

    def flaw(
        self, grids: Sequence[Discretization], pairs: Sequence[Callable[[], Pair]]
    ) -> Array | None:
        """Without noise in some direction, a grid's own diffusion may stand in for it."""
        if self._setting.is_elliptic or not np.array_equal(grids[0].cells, grids[1].cells):
            return None
        (coarse, fine), both = grids, [pair() for pair in pairs]
        gaps = both[1].rho.reshape(fine.shape).copy()
        gaps[..., : coarse.shape[2]] -= both[0].rho.reshape(coarse.shape)
        gaps = np.linalg.norm(gaps, axis=2).sum(axis=1) * fine.basis.volumes
        spreads = [_spread(grid, pair) for grid, pair in zip(grids, both, strict=True)]
        has_density = gaps.sum() < _OF_THE_MASS or fine.mesh.low.shape[1] == 1
        if has_density and (math.isclose(*spreads, rel_tol=_OF_THE_TIME) or fine.domain.targets):
            return None
        highest = both[1].rho.reshape(fine.shape)[..., coarse.shape[2] :] ** 2
        shares = highest.sum(axis=1) @ fine.basis.modes[coarse.shape[2] :] ** 2 + 1e-300
        return np.asarray(gaps[:, None] * shares / shares.sum(axis=1, keepdims=True))


def _spread(grid: Discretization, pair: Pair) -> float:
    """Return the mean deviation of u under ρ, which grows with the time to forget the start."""
    u, rho = (each.reshape(grid.shape)[..., 0] for each in pair)
    masses = rho * grid.basis.volumes[:, None]
    return float(np.sum(abs(masses * (u - np.sum(masses * u)))))
