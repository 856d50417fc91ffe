"""The attractor as a cloud of points that were released long ago."""

from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.files import PathLike
from rds._support.parameters import Record, recorded
from rds._support.sizes import fewer
from rds.diagnostics.contraction import LOOKED_AT, measure_contraction
from rds.diagnostics.metastability import collapsed_radius, find_clusters
from rds.diagnostics.settling import Settled, settling_time
from rds.errors import DivergenceError
from rds.estimation.doubts import announce
from rds.estimation.paths import noise_record
from rds.results.sets import Cloud
from rds.theory.attractor import RandomAttractor
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.noise import Sample
from rds.theory.runs.diverged import has_diverged
from rds.theory.runs.provenance import provenance
from rds.theory.sets import Box, ByName, corners, sample_box
from rds.theory.time import duration
from rds.work import resources
from rds.work.families.analyses import for_each_member
from rds.work.moves import move
from rds.work.resources import using

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

#: The size of the pilot cloud that finds the time.
_FEWEST_PILOT_POINTS, _MOST_PILOT_POINTS = 1000, 4000
#: That of a large system is smaller, down to this.
_SMALLEST_PILOT = 64
#: A smaller cloud has no dimension to measure, so it records no evidence.
_FEWEST_FOR_EVIDENCE = 200

#: What to do about a point of a cloud that becomes infinite or NaN.
Omitted: TypeAlias = Literal["raise", "omit"]


class PullbackAttractor(RandomAttractor):
    r"""A random attractor, approximated by a cloud of points that were released long ago.

    Points are drawn uniformly from a box B at time −T, and all move under the same noise path ω
    until time 0:

    .. math:: A(\omega) \approx \varphi(T, \theta_{-T} \omega, B).

    Making the attractor computes nothing. Call it with a noise path to get the `Cloud` at that ω.

    The cloud settles where typical points go, on the support of the sample measure μ_ω. The whole
    attractor may be larger, since it also holds unstable orbits and what joins them. For that, see
    `BoxAttractor`.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    initial : Box
        The box B from which the points start.
    points : int, optional
        How many points to draw from it.
    time : float, optional
        The pullback time T: how long ago the points are released, in whole steps. By default each
        call searches for a time that is long enough, as the notes describe.
    seed : int, optional
        The seed of the starting points. The noise is the ω that the attractor is called with.

    Raises
    ------
    ValueError
        If the box does not fit the space, or the cloud would not fit in memory. When it is called
        with no `time`: if the cloud settles too slowly to wait for.

    Warns
    -----
    AccuracyWarning
        When it is called, and only if it has no `time`: if the search for one gives up, if the
        points form clusters that may yet merge, or if B misses a part of the attractor.

    See Also
    --------
    rds.BoxAttractor : The whole attractor, in up to three dimensions.
    rds.pullback_convergence : Check that the time is long enough.
    rds.sample_measure : The density of any number of points, in constant memory.
    rds.film : The motion of the cloud.

    Notes
    -----
    With no `time`, T is doubled on a small pilot cloud until the cloud changes by no more than two
    samples of it would differ. If the top exponent is negative, the cloud must also have become one
    point, or several that cannot merge. An exponent near 0 asks for a time of several times its
    inverse. The search gives up after 8 doublings, unless the exponents justify more.

    The cloud's ``provenance`` holds its ``time``, and whether the search for that ``converged``.
    From 200 points on it also holds the number of ``clusters`` among its first points and a rough
    top exponent, under ``contraction``, by which `correlation_dimension` judges the cloud.

    References
    ----------
    Arnold, *Random Dynamical Systems*.

    Examples
    --------
    With multiplicative noise, the pitchfork's attractor is an interval [−d(ω), d(ω)]. Typical
    points go to its two ends.

    >>> import numpy as np
    >>> import rds
    >>> model = rds.models.MultiplicativePitchfork()
    >>> phi = model.discretize(0.01)
    >>> attractor = rds.PullbackAttractor(phi, rds.Box(-3, 3), points=100, time=30)
    >>> cloud = attractor(phi.base.sample(0))
    >>> np.unique(cloud.points.round(2))
    array([-1.05,  1.05])

    The model knows that interval exactly.

    >>> print(f"{model.attractor()(phi.base.sample(0)).points.max():.2f}")
    1.05
    """

    def __init__(
        self,
        phi: Cocycle,
        initial: Box,
        points: int = 10_000,
        time: float | None = None,
        seed: int = 0,
    ) -> None:
        check_cocycle_type(phi)
        corners(initial, phi.space)
        self._phi, self.initial = phi, initial
        self.points, self.seed = checks.whole("points", points), checks.seed(seed)
        self.time = None if time is None else duration(time, phi.dt)
        checks.fits_in_memory(
            f"A cloud of {self.points:,} points",
            3 * self.points * phi.space.dim,
            "Use fewer, or rds.sample_measure, which counts any number of points in batches.",
        )

    @property
    def cocycle(self) -> Cocycle:
        """The cocycle whose attractor this is."""
        return self._phi

    @for_each_member
    def __call__(
        self,
        omega: Sample,
        *,
        store: PathLike | None = None,
        trust_store: bool = False,
        executor: "Executor | None" = None,
        diverged: Omitted = "raise",
    ) -> Cloud:
        """Pull the points back under one noise path, and return the cloud at time 0.

        Parameters
        ----------
        omega : sample
            One noise path ω, such as ``attractor.cocycle.base.sample(seed)``.
        store : str or path, optional
            A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives
            the same result, which `rds.load` reads from there too. By default nothing is written.
        trust_store : bool, optional
            Whether to resume a `store` in spite of a change in the code that you know not to
            affect it.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Workers to share the points among. The result is the same to the last bit. By default
            the work is done by threads of this process.
        diverged : {"raise", "omit"}, optional
            What to do if points become infinite or NaN. With "omit" they are left out, and
            ``provenance["diverged"]`` counts them. That needs an attractor with a `time`.

        Returns
        -------
        Cloud
            ``points`` holds the states, shape (points, d), and ``provenance["time"]`` the pullback
            time. ``plot()`` draws their density.

        Raises
        ------
        DivergenceError
            If a point becomes infinite or NaN, unless such points are omitted.
        ValueError
            If the attractor has no `time`, and the cloud settles too slowly to wait for.

        Warns
        -----
        AccuracyWarning
            Only if the attractor has no `time`: if the search for one gives up, if the points form
            clusters that may yet merge, or if the box misses a part of the attractor.

        Examples
        --------
        Additive noise draws all the points of a double well together.

        >>> import rds
        >>> phi = rds.models.AdditivePitchfork().discretize(0.01)
        >>> cloud = rds.PullbackAttractor(phi, rds.Box(-2, 2), points=100)(phi.base.sample(0))
        >>> cloud.provenance["converged"], rds.diameter(cloud) < 1e-3
        (True, True)
        """
        omit = wants_omission(diverged, self.time)
        call = call_of(self, omega)
        with using(store, executor, "a pullback", call, trust=trust_store) as place:
            return place.keep(pulled_back(self, omega, omit=omit))

    def __repr__(self) -> str:
        settings = f"points={self.points}, time={self.time}, seed={self.seed}"
        return f"PullbackAttractor({self._phi!r}, {self.initial!r}, {settings})"


def call_of(attractor: RandomAttractor, omega: Sample) -> dict[str, object]:
    """Return what must stay the same for a store to resume, with the plainest things first."""
    call: dict[str, object] = {"phi": attractor.cocycle}
    if isinstance(attractor, PullbackAttractor):
        call |= {"the attractor's points": attractor.points, "time": attractor.time}
        call |= {"seed": attractor.seed, "initial": attractor.initial}
    return call | {"omega": omega, "the attractor": attractor}


def pulled_back(attractor: PullbackAttractor, omega: Sample, *, omit: bool = False) -> Cloud:
    """Return the cloud at ω, with the store and the workers of the analysis in progress."""
    record, phi = noise_record(omega), attractor.cocycle
    time, converged, doubts = settle(attractor, omega)
    record |= announce(doubts)
    with progress.Task("Pulling back", attractor.points * time):
        points = finite_pullback(phi, time, omega, starting_points(attractor), omit=omit)[1]
    record |= {"time": time, "converged": converged, **starts_record(attractor, attractor.points)}
    if omit:
        record = with_count(record, attractor.points - len(points), attractor.points)
    if len(points) >= _FEWEST_FOR_EVIDENCE:
        radius = collapsed_radius(attractor.initial, phi.space)
        clusters = find_clusters(points[:LOOKED_AT], phi.space, radius)
        contraction = measure_contraction(phi, omega, points, radius, time)
        record["clusters"] = None if clusters is None else len(clusters.rows)
        record["contraction"] = None if contraction is None else contraction._asdict()
    return Cloud(points, phi.space, provenance=provenance(phi, **record))


def check_pullback(attractor: object) -> PullbackAttractor:
    """Return `attractor`, if it has starting points that can be pulled back again."""
    if not isinstance(attractor, PullbackAttractor):
        raise TypeError(f"Expected an rds.PullbackAttractor, not {attractor!r:.80}.")
    return attractor


def starting_points(attractor: PullbackAttractor, sample: int = 0) -> Array:
    """Return the `sample`-th of the attractor's independent sets of starting points."""
    count, space = attractor.points, attractor.cocycle.space
    return sample_box(attractor.initial, space, sample * count, count, attractor.seed)


def starts_record(attractor: PullbackAttractor, points: int) -> Record:
    """Return what a result records of its starting points."""
    given: tuple[object, object] = attractor.initial.low, attractor.initial.high
    if any(isinstance(corner, ByName) for corner in given):
        given = corners(attractor.initial, attractor.cocycle.space)
    box = [recorded(np.array(corner)) for corner in given]
    return {"points": points, "points_seed": attractor.seed, "initial": box}


def pullback_time(attractor: PullbackAttractor, omega: Sample) -> tuple[float, Record]:
    """Return the time to pull back for, and the record of any doubts about it, after warning."""
    settled = settle(attractor, omega)
    return settled.time, announce(settled.doubts)


def settle(attractor: PullbackAttractor, omega: Sample) -> Settled:
    """Return the attractor's own time, or else search for one."""
    if attractor.time is not None:
        return Settled(attractor.time, None)
    points = int(np.clip(attractor.points, _FEWEST_PILOT_POINTS, _MOST_PILOT_POINTS))
    points = fewer(points, attractor.cocycle.space.dim, _SMALLEST_PILOT)
    return settling_time(attractor.cocycle, omega, attractor.initial, points, attractor.seed)


def wants_omission(diverged: object, time: float | None) -> bool:
    """Return whether the argument `diverged` asks for it, of an attractor with that `time`."""
    if not isinstance(diverged, str) or diverged not in ("raise", "omit"):
        raise ValueError(
            f'diverged must be "raise" or "omit", not {diverged!r:.80}. A cloud holds no NaN.'
        )
    if diverged == "omit" and time is None:
        raise ValueError(
            'diverged="omit" needs an attractor with a `time`. The longer the pullback, the more '
            "points diverge, so the cloud may never settle."
        )
    return diverged == "omit"


def finite_pullback(
    phi: Cocycle, time: float, omega: Sample, starts: Array, *, omit: bool
) -> tuple[Array, Array]:
    """Pull back `starts`. Return those that stay finite, and where they arrive.

    One that does not raises a `DivergenceError`, unless it is to be left out by `omit`.
    """
    if not omit:
        return starts, move.pull_back(phi, time, omega, starts)
    run = phi.start_run(phi.base.shift(-time, omega), starts)
    if resources.current().is_plain or not run.exact_derivative:
        states = phi.pullback(time, omega, starts, diverged="nan")
        kept = ~has_diverged(states)
    else:
        with np.errstate(all="ignore"):
            move.advance_cloud(run.allow_divergence(), time)
            states = run.states
        kept = ~(has_diverged(states) | has_diverged(run.state.states))
    if not kept.any():
        raise DivergenceError(
            f"All {len(starts):,} points diverged in a pullback of time={time:g}. Use a shorter "
            "time, a smaller box or a smaller step."
        )
    return starts[kept], states[kept]


def with_count(record: Record, diverged: int, points: int) -> Record:
    """Return `record` with the number of `points` that `diverged`, in a form that also prints."""
    if not diverged:
        return record | {"diverged": 0}
    cause = f"{diverged:,} of {points:,} points diverged, and are left out"
    earlier = record.get("doubts")
    doubts = [*earlier, cause] if isinstance(earlier, list) else [cause]
    return record | {"diverged": diverged, "doubts": doubts}
