"""Copy and drop the paths of a run, so that each copy meets noise of the right law.

A copy takes over the noise of the path that it replaces. If the noise has a memory, as a Markov
chain has its state, a path may therefore replace only one whose noise remembers the same.
"""

import numpy as np

from rds._support.checks import Array, Indices
from rds.theory.run import Run

#: A draw stays so far from 0 and 1, so that rounding cannot carry it into another group.
_MARGIN = 1e-6


def can_clone(run: Run) -> bool:
    """Return whether the paths of `run` can be copied, or refuse noise under which they cannot.

    It is False only for a base of the user's own that is not white, or a run that carries white
    noise which it cannot copy.
    """
    base = run.cocycle.base
    if base.white or base.markov_state(run.omega[:1]) is None:
        return run.clonable
    if run.carries_noise:
        raise ValueError(
            "Paths cannot be cloned through a random conjugacy under noise with memory. Use the "
            "cocycle that was conjugated."
        )
    return True


def exchangeable(run: Run, populations: int) -> Indices:
    """Return a label for each path, from 0 on, that is equal if they may replace one another."""
    base, count = run.cocycle.base, len(run.state.states)
    population = np.arange(count) // (count // populations)
    if base.white:
        return population
    memory = base.markov_state(base.shift(run.time, run.omega))
    assert memory is not None
    labels = np.unique(np.column_stack([population, memory]), axis=0, return_inverse=True)[1]
    return labels.ravel()


def resample(
    weights: Array, groups: Indices, generator: np.random.Generator
) -> tuple[Indices, Array]:
    """Return the row that each place gets a copy of, and the mean weight of its group.

    Within each group, rows are chosen systematically in proportion to their `weights`.
    """
    weights = np.maximum(weights, np.finfo(float).tiny)
    sizes, totals = np.bincount(groups), np.bincount(groups, weights)
    order = np.argsort(groups, kind="stable")
    group = groups[order]
    rank = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[group]
    offsets = generator.uniform(_MARGIN, 1 - _MARGIN, len(sizes))
    bounds = np.cumsum(weights[order] / totals[group])
    rows = np.empty_like(order)
    rows[order] = order[np.searchsorted(bounds, group + (rank + offsets[group]) / sizes[group])]
    return rows, (totals / sizes)[groups]


def in_place(rows: Indices, groups: Indices) -> Indices:
    """Return the same choice of `rows`, with each chosen one in its own place and noise."""
    copies, order = np.bincount(rows, minlength=len(rows)), np.argsort(groups, kind="stable")
    arranged = np.arange(len(rows))
    arranged[order[copies[order] == 0]] = np.repeat(order, np.maximum(copies[order] - 1, 0))
    return arranged
