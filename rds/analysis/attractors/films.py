"""The motion of an attractor."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.files import PathLike
from rds._support.sizes import LARGE, fewer
from rds.analysis.attractors.pullback import PullbackAttractor, call_of, pulled_back
from rds.analysis.observables import (
    Observable,
    clock_for,
    in_groups,
    observe,
    observe_orbit,
    prepared,
)
from rds.estimation.paths import noise_record
from rds.plot.components import MANY_COORDINATES, Components, principal_components, usual_axes
from rds.results.sets import Film
from rds.theory.attractor import RandomAttractor, cocycle_of, points_at
from rds.theory.cocycle import Cocycle
from rds.theory.derived.cocycles import check_can_finish
from rds.theory.noise import Sample
from rds.theory.run import Run
from rds.theory.runs.provenance import provenance
from rds.theory.space import Space
from rds.theory.time import check_times
from rds.work import resources
from rds.work.families.analyses import for_each_member
from rds.work.moves import move, pieces
from rds.work.resources import using

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

#: A film has at least so many scenes, since each is held in memory once more as it is made.
_FEWEST_SCENES = 16
#: Principal components are those of so many points, fewer of a large system, at so many times.
_FITTED_POINTS, _FEWEST_FITTED_POINTS, _FITTED_TIMES = 128, 8, 16


@for_each_member
def film(
    attractor: RandomAttractor,
    omega: Sample,
    times: ArrayLike,
    observable: Observable | None = None,
    *,
    store: PathLike | None = None,
    trust_store: bool = False,
    executor: "Executor | None" = None,
) -> Film:
    r"""Follow an attractor as it moves in time, and keep a frame at each of some times.

    A random attractor moves with its noise, and at time t it is

    .. math:: A(\theta_t \omega) = \varphi(t, \omega, A(\omega)).

    So the attractor is computed once, at time 0, and the whole film costs one forward run of its
    points.

    Parameters
    ----------
    attractor : RandomAttractor
        Any attractor, such as a `PullbackAttractor`.
    omega : sample
        One noise path ω, such as ``attractor.cocycle.base.sample(seed)``.
    times : array_like
        The times of the frames: from 0 on, in rising order and in whole steps.
    observable : str, sequence of str or callable, optional
        What the frames keep: the names of one or two coordinates, or a function of the state, and
        perhaps of the time `t`, with one or two values. By default the first angle and the
        coordinate after it, or else the first two coordinates. For a space with blocks and over 16
        coordinates, and for any with over 512, the default is two principal components, fitted to
        some of the points over the whole film.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result, which `rds.load` reads from there too. By default nothing is written.
    trust_store : bool, optional
        Whether to resume a `store` in spite of a change in the code that you know not to affect it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the points among. The result is the same to the last bit. By default the
        work is done by threads of this process.

    Returns
    -------
    Film
        ``points`` holds the frames in single precision, shape (times, points, values), and
        ``times`` their times. ``plot(frame=...)`` draws one frame, and ``write("name.gif")`` writes
        them all as an animation.

    Raises
    ------
    ValueError
        If the observable has more than two values, or the frames would not fit in memory.
    DivergenceError
        If a state becomes infinite or NaN.

    See Also
    --------
    rds.PullbackAttractor : The cloud at one time.
    rds.synchronization : The distances within a moving set of points.

    Examples
    --------
    Three frames of 100 points on the strange attractor of the sheared cycle:

    >>> import rds
    >>> phi = rds.models.ShearedCycle().discretize(0.02)
    >>> attractor = rds.PullbackAttractor(phi, rds.Box([-3, -1], [3, 1]), points=100, time=10)
    >>> frames = rds.film(attractor, phi.base.sample(0), times=[0, 0.5, 1])
    >>> frames.points.shape, frames.space.names
    ((3, 100, 2), ('theta', 'y'))
    """
    phi, record = cocycle_of(attractor), noise_record(omega)
    times = check_times(times, phi.dt)
    check_can_finish(phi, times[-1], "times[-1]")
    call = call_of(attractor, omega) | {"times": times, "observable": observable}
    with using(store, executor, "film", call, trust=trust_store) as place:
        points = _points(attractor, omega)
        chosen, space = _view(phi, omega, points, times, observable)
        if space.dim > 2:
            raise ValueError(f"A film shows one or two values, not {space.dim}. Choose fewer.")
        what = f"A film of {len(times):,} frames of {len(points):,} points"
        # The frames are in single precision.
        floats = len(times) * len(points) * space.dim / 2 + 4 * points.size
        checks.fits_in_memory(what, floats, "Use fewer frames or points.")
        frames = np.empty((len(times), len(points), space.dim), dtype=np.float32)
        with progress.Task("Filming", len(points) * times[-1]):
            _shoot(phi.start_run(omega, points), times, chosen, frames)
        return place.keep(Film(times, frames, space, provenance=provenance(phi, **record)))


def _view(
    phi: Cocycle, omega: Sample, points: Array, times: Array, observable: Observable | None
) -> tuple[Observable, Space]:
    """Return what the film shows, and the space of those values."""
    if observable is None and phi.space.dim > (MANY_COORDINATES if phi.space.blocks else LARGE):
        components = _components(phi, omega, points, times)
        return prepared(components, phi.space), components.labelled
    chosen = usual_axes(phi.space) if observable is None else prepared(observable, phi.space)
    return chosen, observe(chosen, phi.space, points, clock_for(chosen, phi, omega) + times[0])[1]


def _components(phi: Cocycle, omega: Sample, points: Array, times: Array) -> Components:
    """Return one plane for the whole film. The first frame alone may be a single point."""
    dim = phi.space.dim
    some = points[:: math.ceil(len(points) / fewer(_FITTED_POINTS, dim, _FEWEST_FITTED_POINTS))]
    looks = times[:: math.ceil(len(times) / _FITTED_TIMES)]
    with progress.Task("Finding the view", len(some) * looks[-1]):
        orbit = phi.start_run(omega, some).record(looks)
    return principal_components(orbit.reshape(-1, dim), phi.space, 2)


def _points(attractor: RandomAttractor, omega: Sample) -> Array:
    if type(attractor) is PullbackAttractor:
        return pulled_back(attractor, omega).points
    # A checkpoint's key tells apart the moves of one cocycle, and a user's code may run any.
    with resources.at(resources.PLAIN):
        return points_at(attractor, omega)


def _shoot(run: Run, times: Array, observable: Observable, frames: NDArray[np.float32]) -> None:
    """Fill the `frames` scene by scene. A scene is a short time, and a small part of the film."""
    action, first = functools.partial(_frames, observable), 0
    longest = max(len(times) // _FEWEST_SCENES, 1)
    for piece in pieces.grouped(run, times):
        for scene in np.split(piece, range(longest, len(piece), longest)):
            if scene[0] - run.time > pieces.piece_length(run, scene[0] - run.time):
                move.advance_cloud(run, float(scene[0]))
            shot = move.move(run, [scene], action, "film")
            frames[first : first + len(scene)] = shot.swapaxes(0, 1)
            first += len(scene)


def _frames(observable: Observable, run: Run, times: Array) -> Array:
    groups = (observe_orbit([observable], run, some)[0] for some in in_groups(run, times))
    return np.concatenate([each.astype(np.float32) for each in groups]).swapaxes(0, 1)
