"""The transfer operator of a random map, by collocation on ever finer and wider regular grids.

Its adjoint takes a function u to E u(step(x, draw)), which is interpolated between the nodes.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rds import errors
from rds._support.checks import Array, Indices
from rds.analysis.generator.modes import in_order, leading
from rds.analysis.generator.resolvent import Vector
from rds.errors import NoGridError
from rds.estimation.accuracy import Goal
from rds.theory.cocycle import Cocycle
from rds.theory.coefficients import Transition
from rds.theory.space import Space, clipped

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: For a line and for a plane: the nodes along a side of each grid in turn, with the points for each
#: continuous draw, and the nodes that an interpolation takes.
_LEVELS = {
    1: [(100, 32), (200, 64), (400, 128), (800, 256), (1600, 384), (3200, 512)],
    2: [(28, 16), (40, 20), (56, 24), (80, 32), (112, 40), (160, 48)],
}
_STENCIL = {1: 6, 2: 4}
#: The error that is aimed at by default, and the most that passes for an answer.
_DEFAULT_ERROR, _ROUGHEST = {1: 1e-8, 2: 1e-3}, 0.01
#: A grid is not made if its interpolations would have more terms than this.
_MOST_TERMS, _TERMS_AT_ONCE = 2.5e8, 2**21
#: The first box has a margin of this share of the cloud's width, and each later one so much more.
_MARGIN, _MORE_MARGIN = 0.3, 0.08
#: The cloud has so many paths, which are looked at between these steps.
_PATHS, _SETTLED, _STEPS = 512, 100, 400
#: Orbits may leave the box at up to this share of the rate at which they mix.
_LEAK = 0.01
#: The share of the box that is near each side, and the least error.
_OUTER, _ROUNDING = 0.1, 1e-13
#: So many more eigenvalues are found than wanted.
_SPARE = 6
#: A function belongs to unvisited states if it is below this share of its size on the others.
_UNVISITED = 1e-7


class Multipliers(NamedTuple):
    """Eigenvalues after 1 with their `errors`, and on the nodes of some `axes` their `functions`.

    Those have the shape (regimes, nodes, eigenvalues), and the `masses` that without the last axis.
    The share `leak` of those leaves the box in a step.
    """

    values: Vector
    errors: Array
    axes: list[Array]
    functions: Vector
    masses: Array
    leak: float


def multipliers(
    transition: Transition, phi: Cocycle, starts: Array, count: int, goal: Goal
) -> tuple[Multipliers, Array]:
    """Return so many eigenvalues, and the box in which orbits of `phi` from some `starts` lie."""
    space, hull, found = transition.space, _hull(phi, starts), None
    aim = goal or Goal(_DEFAULT_ERROR[space.dim], 0.0)
    for level, (nodes, draws) in enumerate(_LEVELS[space.dim]):
        each = (
            transition.images(starts[:1], draws)[0][..., 0].size * _STENCIL[space.dim] ** space.dim
        )
        if level > 1 and each * nodes**space.dim > _MOST_TERMS:
            break
        margins = (_MARGIN + level * _MORE_MARGIN) * np.outer([-1, 1], np.ptp(hull, axis=0))
        before, found = (
            found,
            _on_grid(transition, _axes(space, hull + margins, nodes), draws, count),
        )
        if before is not None:
            changes = abs(found.values[:, None] - before.values).min(axis=1, initial=np.inf)
            found = found._replace(errors=changes + found.leak + _of_the_box(space, found))
        if (found.errors <= np.maximum(aim.tolerance, aim.rtol * abs(found.values)))[:count].all():
            break
    assert found is not None
    if found.leak > max(_LEAK * abs(found.values - 1).min(initial=1), 1e-10):
        raise NoGridError("there is no stationary density, or orbits settle too slowly to find it")
    if len(found.values) < count or not (found.errors[:count] < _ROUGHEST).all():
        known = np.logical_and.accumulate(found.errors < _ROUGHEST).sum()
        raise NoGridError(f"only {known} of its eigenvalues converge, and not count={count}")
    return found._replace(
        values=found.values[:count],
        errors=found.errors[:count],
        functions=found.functions[..., :count],
    ), hull


def _of_the_box(space: Space, found: Multipliers) -> Array:
    """Return each function's share of its mean square near the open sides, and its rounding."""
    is_outer, blur = np.zeros([*map(len, found.axes)], dtype=bool), _ROUNDING
    for axis, (nodes, (low, high, _)) in enumerate(zip(found.axes, space.ends, strict=True)):
        blur += np.spacing(abs(nodes).max()) / (nodes[1] - nodes[0])
        if not space.periods[axis]:
            own, count = np.moveaxis(is_outer, axis, 0), round(_OUTER * len(nodes))
            own[:count] |= nodes[0] > low
            own[-count:] |= nodes[-1] < high
    squares = np.einsum("rn,rnk->nk", abs(found.masses), abs(found.functions) ** 2)
    return np.asarray(squares[is_outer.ravel()].sum(axis=0) / squares.sum(axis=0) + blur)


def _hull(phi: Cocycle, starts: Array) -> Array:
    with errors.collected():
        run = phi.start_run(phi.base.samples(_PATHS), np.resize(starts, (_PATHS, starts.shape[1])))
        orbits = run.allow_divergence().record(np.arange(_SETTLED, _STEPS, dtype=np.float64))
    if not np.isfinite(orbits).all():
        raise NoGridError("there is no stationary density, since some orbits go to infinity")
    if not (orbits[-1].std(axis=0) > 1e-12 * abs(orbits).max(axis=(0, 1))).all():
        raise NoGridError(f"its mass lies on a {'point' if phi.space.dim == 1 else 'curve'}")
    return np.asarray(np.quantile(orbits, [1e-4, 1 - 1e-4], axis=(0, 1)))


def _axes(space: Space, box: Array, nodes: int) -> list[Array]:
    """Return the nodes along each axis. Those of an angle go all round, without a last one."""
    sides = zip(*clipped(space, box), space.periods, strict=True)
    return [
        period * ((np.arange(nodes) + 0.5) / nodes - 0.5)
        if period
        else np.linspace(low, high, nodes)
        for low, high, period in sides
    ]


def interpolation(space: Space, axes: list[Array], x: Array) -> tuple[Indices, Array]:
    """Return the nodes and the weights that give a function at states `x`. It is 0 beyond them."""
    size = _STENCIL[space.dim]
    places, weights = np.zeros((*x.shape[:-1], 1), dtype=np.int64), np.ones((*x.shape[:-1], 1))
    for own, nodes, period in zip(np.moveaxis(x, -1, 0), axes, space.periods, strict=True):
        position = np.nan_to_num((own - nodes[0]) / (nodes[1] - nodes[0]), nan=-1e9).clip(-1e9, 1e9)
        first = np.floor(position).astype(np.int64) - (size // 2 - 1)
        first = first if period else first.clip(0, len(nodes) - size)
        powers = np.polynomial.polynomial.polyvander(
            (position - first - (size - 1) / 2).clip(-size, size), size - 1
        )
        is_inside = period or (position[..., None] > -1e-9) & (
            position[..., None] < len(nodes) - 1 + 1e-9
        )
        each = (first[..., None] + np.arange(size)) % len(nodes)
        places = (places[..., None] * len(nodes) + each[..., None, :]).reshape(*own.shape, -1)
        weights = (
            weights[..., None]
            * (powers @ _lagrange(size) * np.not_equal(is_inside, 0))[..., None, :]
        ).reshape(*own.shape, -1)
    return places, weights


@functools.cache
def _lagrange(size: int) -> Array:
    return np.linalg.inv(
        np.polynomial.polynomial.polyvander(np.arange(size) - (size - 1) / 2, size - 1)
    )


def _matrix(transition: Transition, axes: list[Array], draws: int) -> "csr_array":
    from scipy import linalg, sparse

    space, nodes = (
        transition.space,
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)),
    )
    each = transition.images(nodes[:1], draws)[0][..., 0].size * _STENCIL[space.dim] ** space.dim
    blocks: list[list[csr_array]] = [[] for _ in transition.switching]
    for some in np.array_split(nodes, -(-each * len(nodes) // _TERMS_AT_ONCE)):
        images, chances = transition.images(some, draws)
        for own, places, weights in zip(blocks, *interpolation(space, axes, images), strict=True):
            starts = np.arange(len(some) + 1) * places[0].size
            entries = (weights * chances[:, None]).ravel(), places.ravel(), starts
            # A product adds up the terms for each node without sorting them.
            own.append(
                sparse.csr_array(entries, (len(some), len(nodes)))
                @ sparse.eye_array(len(nodes), format="csr")
            )
    moves = sparse.block_diag([sparse.vstack(own) for own in blocks], format="csr")
    return moves @ sparse.kron(
        linalg.expm(transition.switching), sparse.eye_array(len(nodes)), format="csr"
    )


def _on_grid(transition: Transition, axes: list[Array], draws: int, count: int) -> Multipliers:
    with np.errstate(all="ignore"):
        matrix, regimes = _matrix(transition, axes, draws), len(transition.switching)
    size = matrix.shape[0]
    # Half a step of laziness makes 1 the largest, even if there is a cycle.
    masses = leading(lambda x: x + matrix.T @ x, size, 1, 1e-10)[1][:, 0]
    masses = np.real(masses / masses.sum())
    values, functions = leading(matrix.dot, size, 1 + count + _SPARE, 1e-12)
    kept = np.flatnonzero(
        np.sqrt(abs(masses) @ abs(functions) ** 2) > _UNVISITED * abs(functions).max(axis=0)
    )
    leak, kept = abs(values[kept] - 1).min(), np.delete(kept, abs(values[kept] - 1).argmin())
    kept = kept[in_order(-np.log(abs(values[kept]).clip(1e-300)), np.angle(values[kept]))]
    unknown = np.full(len(kept), np.inf)
    return Multipliers(
        values[kept],
        unknown,
        axes,
        functions[:, kept].reshape(regimes, size // regimes, -1),
        masses.reshape(regimes, -1),
        float(leak),
    )
