"""Keep made-up states on the sphere, or other quadric, that a system's own states lie on."""

import numpy as np

from rds._support.checks import Array

#: States lie on a quadric if they miss it by less than this share of its terms.
_ON = 1e-7
#: So many states for each coefficient must show that.
_STATES_FOR_A_TERM = 2


def onto_quadrics(states: Array, visited: Array) -> Array:
    """Return `states` moved onto the quadrics that hold all the `visited` states, if there are any.

    Each goes along its line through a visited state. If that misses one, it becomes that state.
    """
    origin, sizes = visited[0], np.ptp(visited, axis=0)
    varies = sizes > 0
    if _STATES_FOR_A_TERM * (varies.sum() + 2) ** 2 / 2 > len(visited):
        return states
    first, second = np.triu_indices(varies.sum())

    def terms(x: Array) -> tuple[Array, Array]:
        y = (x - origin)[:, varies] / sizes[varies]
        return y, y[:, first] * y[:, second]

    _, strengths, axes = np.linalg.svd(np.hstack(terms(visited)), full_matrices=False)
    quadrics = axes[strengths < _ON * strengths[0]].T
    linear, squares = terms(states)
    slopes, bends = linear @ quadrics[: linear.shape[1]], squares @ quadrics[linear.shape[1] :]
    # Within a plane that holds the visited states, the plane's own equation is 0 already.
    is_curved = np.abs(bends) > _ON * np.abs(squares).max(axis=1, keepdims=True)
    if not is_curved.any():
        return states
    strongest = np.abs(bends).argmax(axis=1, keepdims=True)
    shares = -np.take_along_axis(slopes / bends, strongest, axis=1)
    misses = np.abs(slopes + shares * bends) > _ON**0.5 * np.abs(slopes).max(axis=1, keepdims=True)
    return np.asarray(
        origin + np.where(misses.any(axis=1, keepdims=True), 0, shares) * (states - origin)
    )
