"""Find orbits that slide along a layer of the drift which is thinner than a step.

A drift such as −v/|v| or −tanh(x/10⁻⁶) has no jump that its code shows, and a step leaps over the
layer in which it turns, so the tangent map never meets its slope. What gives it away is a velocity
that is steady at a state, and yet reversed one step ahead.
"""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds._support.sizes import fewer
from rds.diagnostics.crossings import replay
from rds.diagnostics.quotients import spaced
from rds.estimation.sampling import Visit
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Sample, Samples, refined_step
from rds.theory.run import Run
from rds.theory.walls import clipped

#: At how many visits paths are checked, and how many: fewer if each is a call of Python code.
_VISITS, _PATHS, _PLAIN_PATHS = 8, 16, 2
#: All those states are tried at so many times.
_TIMES = 3
#: Velocities come from so many steps that are so many times finer.
_LOOKS, _FINER = 4, 64
#: A steady velocity changes by under this share in those. Noise and a resolved layer do more.
_STEADY = 0.02
#: A reversed velocity has at least this share of its size.
_REVERSED = 0.02
#: A fine step that moves a coordinate by under this share of its size may be rounding.
_ROUNDING = 1e-12
#: A coordinate slides if it is reversed at this share of the states, and at so many visits.
_OFTEN, _FEWEST_VISITS = 0.1, 2


def find_layer(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Array | None:
    """Return a state at which the orbits of `run` slide along such a layer, if they often do."""
    assert phi.step is not None
    fine = phi.with_step(refined_step(phi.base, phi.step, _FINER))
    paths = fewer(_PATHS, phi.space.dim, 1) if run.exact_derivative else _PLAIN_PATHS
    rows = spaced(len(run.states), paths)
    states = np.array([visits[index].states[rows] for index in spaced(len(visits), _VISITS)])
    x = states.reshape(-1, phi.space.dim)
    # One noise path will do for all, but a forcing may hold the orbits at some times only.
    omega = run.omega[0] if isinstance(run.omega, Samples) else run.omega
    for index in spaced(len(visits), _TIMES):
        later = phi.base.shift(visits[index].time, omega)
        found = _is_reversed(fine, later, x, phi.step, run.exact_derivative).reshape(states.shape)
        slides = found.mean(axis=(0, 1)) >= _OFTEN
        slides &= found.any(axis=1).sum(axis=0) >= _FEWEST_VISITS
        if slides.any():
            return np.asarray(states[found[:, :, slides].any(axis=2)][-1])
    return None


def _is_reversed(fine: Cocycle, omega: Sample, x: Array, step: float, is_exact: bool) -> Truths:
    """Return which coordinates of the states `x` move steadily, but the other way a `step` on."""
    assert fine.step is not None
    times = np.multiply(np.arange(1, _LOOKS + 1), fine.step)

    def moves(start: Array) -> Array:
        orbit = replay(fine, omega, start, times, is_exact)
        return fine.space.difference(orbit[1:], orbit[:-1])

    here = moves(x)
    is_steady = np.ptp(here, axis=0) < _STEADY * abs(here[0])
    is_steady &= abs(here[0]) > _ROUNDING * abs(x)
    if not is_steady.any():
        return np.asarray(is_steady)
    ahead = moves(clipped(fine.space, x + np.where(is_steady, here[0], 0) * step / fine.step))
    return np.asarray(is_steady & (ahead[0] * np.sign(here[0]) < -_REVERSED * abs(here[0])))
