"""Refine the cells and widen the box, until the answers meet their goal.

The error of an answer is about the sum over the cells of two things: what the lower degree misses
of a function u, times what it misses of a density ρ. One is the solution, and the other tells how
the answer responds. So cells are split where they matter to it, however rarely paths go there.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.discretization import Discretization
from rds.analysis.generator.domain import Domain, lost_at, side_of
from rds.analysis.generator.layout import widened
from rds.analysis.generator.mesh import Mesh
from rds.analysis.generator.parts import Parts
from rds.analysis.generator.processes import Process
from rds.errors import NoGridError
from rds.estimation.accuracy import Goal

#: The two degrees, for a line and for a plane.
_DEGREES = {1: (8, 12), 2: (4, 6)}
#: The relative error that is aimed at by default, and the most that passes for an answer.
_DEFAULT_RTOL, _ROUGHEST = {1: 1e-8, 2: 1e-5}, 0.01
#: The one that is aimed at for the points of a curve or a map in a plane.
CURVE_RTOL = 1e-3
#: The most unknowns, by default and for a tolerance that was asked for.
_MOST_UNKNOWNS = {1: (20_000, 60_000), 2: (20_000, 45_000)}
#: A round is worth its cost if it may add this share of them.
_LEAST_ROOM = 0.1
#: There are at most so many rounds, and so many in a row that do not lower the error by a third.
_MOST_ROUNDS, _PATIENCE = 60, 8
#: They go on all the same while each lowers it by this share.
_STEADY = 0.1
#: By default a value is judged against this share of its natural scale, if it is smaller.
_NEAR_ZERO = 0.01
#: No error is smaller than this share of the natural scale.
_ROUNDING = 2e-13
#: Rounding excuses an error of up to this share.
_MOST_ROUNDING = 1e-5
#: So many rounds may be drowned in it, and have all their cells split.
_MOST_DROWNED = 3
#: On a line, a round is taken to lower the error by at least this factor.
_SLOWEST = 0.99
#: A change between rounds of over so many errors is not that of a singularity.
_BEYOND_DEGREES = 4
#: Up to so many answers each have their own pair of u and ρ.
_FEW = 8
#: Two degrees may agree by chance. So the error is at least this share of the cells' own, if those
#: are added like noise.
_OF_THE_CELLS = 0.1
#: The box's error is so many times its estimate, and may take this share of the goal.
_BOX_MARGIN, _BOX_SHARE = 4, 0.05
#: What a path would have done beyond the box is read off u at these shares of the box further in.
_INWARD = np.array([0.03, 0.1, 0.25])
#: A side gets ever more new layers each time that it is widened again, up to so many.
_MOST_LAYERS = 16
#: An answer that still depends on the box after so many layers has no limit.
_HOPELESS_LAYERS = 24
#: The cells that are left as they are have at most this share of the error.
_LEFT = 0.08
#: On a line, cells are split twice at once if the error is over so many times its aim.
_FAR_FROM_THE_AIM = 100
#: A cell is split along each axis that has this share of its error.
_OF_AN_AXIS = 0.35


class Pair(NamedTuple):
    """A function `u` and a density `rho`, whose errors multiply to that of an answer."""

    u: Array
    rho: Array


class Solved(NamedTuple):
    """The answers on one grid.

    Attributes
    ----------
    scales
        Their natural sizes, which they may be far below by cancellation.
    pair
        Gives the `Pair` of the sum of the answers with some weights.
    rounding
        Their relative error from that.
    """

    values: Array
    scales: Array
    pair: Callable[[Array], Pair]
    rounding: float = 0.0


class Problem(abc.ABC):
    """A question about a process. It may keep what it has learnt on one grid for the next."""

    #: Whether the answers are the points of curves, whose largest is the scale of each.
    is_curve = False
    #: The relative error to aim at by default in a plane, if not the usual one.
    rtol_in_plane: float | None = None
    #: The time for which an average along a path remembers its start, once that is known.
    memory = 0.0
    #: What it means if an answer depends on the box, however wide that is.
    unbounded = "there is no stationary density, or the answer is infinite"

    def __init__(self, anchor: Array) -> None:
        self.anchors = [anchor]

    @abc.abstractmethod
    def solve(self, grid: Discretization) -> Solved:
        """Return the answers on a `grid`."""

    def solve_both(self, coarse: Discretization, fine: Discretization) -> tuple[Solved, Solved]:
        """Return them for the two degrees."""
        return self.solve(coarse), self.solve(fine)

    def sizes(self, values: Array, scales: Array, *, is_default: bool) -> Array:
        """Return what the relative error that is aimed at is a share of."""
        return np.maximum(abs(values), _NEAR_ZERO * scales * (is_default and not self.is_curve))

    def changes(self, fine: Array, coarse: Array) -> Array:
        """Return the errors that the answers of the two degrees show."""
        return np.asarray(abs(fine - coarse))

    def box_error(self, fate: int, weights: Array, estimate: float) -> float:
        """Return what a side adds to a sum of the answers, given an `estimate` from its flux."""
        return estimate

    def flaw(
        self, grids: Sequence[Discretization], pairs: Sequence[Callable[[], Pair]]
    ) -> Array | None:
        """Return a weight for each cell to refine, if the answers mean nothing yet."""
        return None


@attrs.frozen(eq=False)
class Found:
    """The `values` and their `errors` on the last `grid`, with their natural `scales`."""

    values: Array
    errors: Array
    scales: Array
    grid: Discretization
    mesh: Mesh
    #: The errors that the goal allows at most.
    allowed: Array
    #: The part of the errors that is the box's.
    of_the_box: Array


def smoothed(changes: Array) -> Array:
    """Return the errors of neighbouring points, of which some are nearly 0 by chance."""
    from scipy import ndimage

    return np.asarray(ndimage.maximum_filter(changes, 3))


def default_rtol(problem: Problem, dim: int) -> float:
    """Return the relative error that is aimed at unless another is asked for."""
    return (dim > 1 and problem.rtol_in_plane) or _DEFAULT_RTOL[dim]


def converge(problem: Problem, process: Process, domain: Domain, mesh: Mesh, goal: Goal) -> Found:
    """Return the answers to a `problem`, from a first `mesh` on, or refuse them."""
    dim, layers, excesses = mesh.low.shape[1], dict[int, int](), list[float]()
    aim = goal or Goal(0.0, default_rtol(problem, dim), is_default=True)
    before, drowned = list[Array](), 0
    with np.errstate(all="ignore"):
        parts = Parts(domain, mesh.box)
        for _ in range(_MOST_ROUNDS):
            if not np.array_equal(parts.box, mesh.box):
                parts = Parts(domain, mesh.box)
            mesh = parts.separated(mesh)
            now = _Round(
                problem,
                [Discretization(process, domain, mesh, d) for d in _DEGREES[dim]],
                aim,
                before,
            )
            if now.excess <= 1 and now.flaw is None:
                break
            drowned += now.solved.rounding > _ROUGHEST
            if drowned > _MOST_DROWNED:
                raise NoGridError("its slowest mode is too sensitive to rounding, or there is none")
            excesses.append(now.excess if now.flaw is None else np.inf)
            room = _MOST_UNKNOWNS[dim][not aim.is_default] / now.grid.size - 1
            following = now.refined(mesh, room)
            for fate in now.narrow_sides():
                if layers.get(fate, 0) >= _HOPELESS_LAYERS and now.is_all_box(fate):
                    raise NoGridError(problem.unbounded)
                count = min(max(layers.get(fate, 0) // dim**2, 1), _MOST_LAYERS)
                following = widened(following, domain, *side_of(fate), count)
                layers[fate] = layers.get(fate, 0) + count
            if room < _LEAST_ROOM or _is_stalled(excesses) or len(following) == len(mesh):
                break
            mesh, before = following, [*before[-1:], now.solved.values]
    parts.check(now.grid.mesh)
    return now.found(mesh, before, goal)


def _is_stalled(excesses: list[float]) -> bool:
    """Return whether the last rounds have gained little, and not steadily."""
    earlier, last = excesses[:-_PATIENCE], excesses[-_PATIENCE:]
    is_steady = (np.diff(last[_PATIENCE // 2 :]) < -_STEADY * last[-1]).all()
    return 1.5 * min(last) > min(earlier, default=np.inf) and not is_steady


class _Round:
    """The answers on the `grids` of the two degrees, with their errors and where those arise.

    Attributes
    ----------
    excess
        How many times its `aim` the worst error is.
    flaw
        That of the problem.
    """

    def __init__(
        self, problem: Problem, grids: Sequence[Discretization], aim: Goal, before: Sequence[Array]
    ) -> None:
        coarse, self.solved = each = problem.solve_both(*grids)
        self._problem, self.grid = problem, grids[1]
        values, scales = self.solved.values, self.solved.scales
        sizes = problem.sizes(values, scales, is_default=aim.is_default)
        self._floor = _ROUNDING * (sizes if problem.is_curve else scales)
        cells = self.grid.mesh
        blur = (np.spacing(abs(cells.low)) / (cells.high - cells.low)).max()
        self._floor += (self.solved.rounding + blur) * abs(values)
        self._allowed = np.maximum(aim.tolerance, aim.rtol * sizes)
        # Rounding beyond that is the mark of a grid that is too coarse, and no excuse.
        least = np.minimum(4 * self._floor, _MOST_ROUNDING * np.maximum(scales, sizes))
        self._allowed = self._allowed.clip(least + 1e-300)
        self._errors = np.nan_to_num(
            problem.changes(values, coarse.values), nan=np.inf, posinf=np.inf
        )
        #: In units of what is allowed: for each cell along each axis, and for each open side.
        self._by_cell, self._by_side = np.zeros(self.grid.mesh.low.shape), dict[int, float]()
        self._is_high = self.grid.basis.modes.sum(axis=1) > grids[0].basis.degree
        self._box = np.zeros(len(values))
        for weights in (combinations := self._combinations()):
            self._trace(weights)
        if len(before) > 1 and self.grid.mesh.low.shape[1] == 1 and not problem.is_curve:
            self._errors = np.fmax(self._errors, self._still_to_come(*before))
        self.excess = float((self.errors / self._allowed).max())
        self.flaw = problem.flaw(
            grids, [functools.partial(own.pair, combinations[0]) for own in each]
        )

    @property
    def errors(self) -> Array:
        """The whole error of each answer."""
        return np.asarray(self._errors + self._box + self._floor)

    def _still_to_come(self, earlier: Array, last: Array) -> Array:
        """Return twice what the answers would yet move, given those of the last two rounds.

        At a singularity both degrees miss much the same, and each round gains a fixed share.
        """
        change = self.solved.values - last
        ratios = np.nan_to_num(np.real(change / (last - earlier))).clip(0, _SLOWEST)
        moves = np.minimum(abs(change) - self._floor, _BEYOND_DEGREES * self._errors)
        return np.asarray(2 * moves * ratios / (1 - ratios))

    def _combinations(self) -> Array:
        """Return rows of weights. Of many answers they take the worst, and all together."""
        count, relative = len(self._errors), np.minimum(self._errors / self._allowed, 1e100)
        rows = np.zeros((min(count, _FEW), count))
        chosen = np.argsort(-relative)[:: 1 if count <= _FEW else max(count // 100, 1)][:_FEW]
        rows[range(len(chosen)), chosen] = 1
        if count > _FEW:
            rows[-2], rows[-1] = relative / (relative.sum() or 1), 1
        return np.asarray(rows / self._allowed)

    def _trace(self, weights: Array) -> None:
        """Find where the error of a sum of the answers comes from."""
        grid, (u, rho) = self.grid, self.solved.pair(weights)
        is_high = np.resize(self._is_high, grid.size)
        parts = np.nan_to_num(is_high * u * (grid.matrix.T @ (is_high * rho))).reshape(grid.shape)
        is_single, is_for_all = np.count_nonzero(weights) == 1, len(weights) > _FEW
        if is_single:
            by_chance = _OF_THE_CELLS * np.linalg.norm(parts.sum(axis=(1, 2))) / weights.sum()
            self._errors = np.maximum(self._errors, (weights > 0) * by_chance)
        squares = grid.basis.modes**2
        by_cell = abs(parts).sum(axis=1) @ (squares / squares.sum(axis=1, keepdims=True).clip(1))
        if is_single or not np.array_equal(weights, 1 / self._allowed):
            self._by_cell += by_cell * min(weights @ self._errors, 1e100) / (by_cell.sum() or 1)
        by_side = {
            fate: self._problem.box_error(fate, weights, estimate)
            for fate, estimate in _box_errors(grid, u, rho).items()
        }
        for fate, error in by_side.items():
            self._by_side[fate] = max(self._by_side.get(fate, 0), error)
        whole = sum(by_side.values()) * self._allowed
        self._box = np.where((weights > 0) | is_for_all, np.maximum(self._box, whole), self._box)

    def narrow_sides(self) -> list[int]:
        """Return the fates of the sides at which the box must be wider."""
        least = max(
            _BOX_SHARE, 0.01 * min(float((self._errors / self._allowed).max()), self._whole)
        )
        return [fate for fate, error in self._by_side.items() if error > least]

    @property
    def _whole(self) -> float:
        return float((self.solved.scales / self._allowed).max())

    def is_all_box(self, fate: int) -> bool:
        """Return whether the answers still depend on a side of the box through and through."""
        return self._by_side[fate] > 0.1 * self._whole

    def refined(self, mesh: Mesh, room: float) -> Mesh:
        """Split the cells that cause most of the error, so that there are `room` times more."""
        excess, by_cell = float((self._errors / self._allowed).max()), self._by_cell
        if self.solved.rounding > _ROUGHEST and room > 2 ** mesh.low.shape[1]:
            return mesh.halved(mesh.can_split)[0]
        if self.flaw is not None:
            by_cell = by_cell / (by_cell.sum() or 1) + self.flaw / self.flaw.sum()
        elif excess < 0.5:
            return mesh
        by_cell = by_cell * mesh.can_split[self.grid.cells]
        totals = by_cell.sum(axis=1)
        order = np.argsort(-totals)
        left = _LEFT if self.flaw is not None else max(_LEFT, 0.3 / excess)
        count = np.searchsorted(np.cumsum(totals[order]), (1 - left) * totals.sum()) + 1
        is_marked = by_cell[order] > _OF_AN_AXIS * totals[order, None]
        added = np.cumsum(2 ** is_marked.sum(axis=1) - 1)
        count = min(count, np.searchsorted(added, room * len(order), side="right"))
        marks = np.zeros(mesh.low.shape, dtype=bool)
        marks[self.grid.cells[order[:count]]] = is_marked[:count]
        mesh, parents = mesh.halved(marks)
        # On a line a round costs more than its cells do.
        if mesh.low.shape[1] == 1 and excess > _FAR_FROM_THE_AIM:
            mesh, _ = mesh.halved(marks[parents] & mesh.can_split)
        return mesh

    def found(self, mesh: Mesh, before: Sequence[Array], goal: Goal) -> Found:
        """Return these answers as the last, given those of the round `before`."""
        values, scales, errors = self.solved.values, self.solved.scales, self.errors
        if self.flaw is not None:
            raise NoGridError("its mass lies on a curve, or on a set that is too thin for a grid")
        if self.excess > 1 and before:
            errors = np.maximum(errors, self._problem.changes(values, before[-1]))
        allowed = np.maximum(self._allowed, goal.rtol * scales * self._problem.is_curve)
        if not (errors <= np.maximum(allowed, _ROUGHEST * scales)).all():
            if (self._box > self._errors).any():
                raise NoGridError(self._problem.unbounded)
            raise NoGridError(f"the answer has not converged on {self.grid.size:,} unknowns")
        self.grid.process.confirm(mesh.low[self.grid.cells])
        return Found(values, errors, scales, self.grid, mesh, allowed, self._box)


def _box_errors(grid: Discretization, u: Array, rho: Array) -> dict[int, float]:
    """Return for each open side what the paths that are lost there would have added."""
    facets, flux, (low, high) = grid.exits.facets, grid.losses, grid.mesh.box
    lost = abs(np.einsum("rfqb,frb->rf", flux, rho.reshape(grid.shape)[facets.inner])).sum(axis=0)
    means, found = abs(u.reshape(grid.shape)[..., 0]).max(axis=1), {}
    for axis in range(len(low)):
        for side, (own, other) in enumerate([(low, high), (high, low)]):
            if not (is_there := facets.fates == lost_at(axis, side)).any():
                continue
            inside = np.repeat(facets.points[is_there].mean(axis=1), len(_INWARD), axis=0)
            inside[:, axis] = np.resize(own[axis] + _INWARD * (other - own)[axis], len(inside))
            if (
                abs(gap := own[axis] - grid.domain.ends[axis][side].place)
                < _INWARD[0] * (high - low)[axis]
            ):
                # Towards a place that is never reached, distances count by their ratios.
                inside[:: len(_INWARD), axis] = own[axis] + 16 * gap
                inside[1 :: len(_INWARD), axis] = own[axis] + 4 * gap
                inside[2 :: len(_INWARD), axis] = own[axis] + gap
            sizes, (points, cells) = np.zeros(len(inside)), grid.mesh.containing(inside)
            sizes[points] = means[cells]
            sizes = np.maximum(
                sizes.reshape(-1, len(_INWARD)).max(axis=1), means[facets.inner[is_there]]
            )
            found[lost_at(axis, side)] = _BOX_MARGIN * float(
                np.nan_to_num(lost[is_there] @ sizes, nan=np.inf)
            )
    return found
