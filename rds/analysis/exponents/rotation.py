"""Rotation numbers: the mean rate at which an angle turns."""

import functools
import math
from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds._support.files import PathLike
from rds.analysis.exponents.lifts import Phase, lifted
from rds.analysis.exponents.tangents import Directions
from rds.diagnostics.witness import witness
from rds.estimation.accumulator import Accumulator
from rds.estimation.doubts import Doubt
from rds.estimation.loop import Settings, average, first_time
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums, Visit
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.noise import refined_step
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.space import Space, axes
from rds.theory.time import SMALLEST_STEP, DefaultTime, Intervals, duration, elapsed
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Output
from rds.work.workplace import working

#: The largest move between two looks at an angle, in periods. Beyond it they come closer.
_LARGEST_MOVE = 0.3
#: A move of more periods than this may have gone the other way round.
_AMBIGUOUS_MOVE = 0.4
#: How many numbers the looks of one interval hold, and the fewest looks in the measured time.
_LOOKED_AT_ONCE, _FEWEST_LOOKS = 2**16, 200
#: The closest that looks come in a cocycle with no step, as a share of the measured time.
_CLOSEST_LOOKS = 1e-7


class _Turning(Accumulator):
    """How far an angle turns: that of the `chosen` coordinates, or else of a tangent vector.

    The `lift` counts the turns, if there is one. All else goes the short way between two looks.
    """

    name = "rotation number"

    def __init__(self, chosen: list[int], period: float, time: float, paths: Paths) -> None:
        phi, omega, starts = paths.phi, paths.omega, paths.starts
        self._chosen, self._period = chosen, period
        self.bounded_part = 3 * period
        #: How many moves were ambiguous, and how many more of them went forward than back.
        self.ambiguous_moves = self.ambiguous_excess = 0
        self.lift: Cocycle | None = None
        if chosen:
            self.run = phi.start_run(omega, starts)
            phase = Phase(lambda x: _angle_of(x[:, chosen]) / period, chosen)
            self.lift = lifted(phi, phase, omega, starts)
            self._looks = max(_LOOKED_AT_ONCE // starts.size, 1)
        else:
            self.run = Directions.of(phi.space).start(phi, omega, starts, 1, paths.seed)
            self._looks = 1
        self._unit = phi.dt or phi.step or time * _CLOSEST_LOOKS
        # The looks draw apart gradually, so a whole turn cannot slip between two of them.
        shortest, longest = self._looks * self._unit, self._looks * time / _FEWEST_LOOKS
        self._intervals = Intervals(shortest, phi.dt, shortest, longest)

    def settle(self, end: float) -> None:
        if self._chosen:
            move.advance(self.run, end)
        else:
            move.stretch(self.run, end)

    def integrate(self, end: float) -> Sums:
        length = elapsed(self.run.time, end, self.run.cocycle.dt)
        stops = pieces.stops_until(self.run, end)
        return Sums(move.move(self.run, stops, self._turn, "turn", memory=self).rows, length)

    def remembered(self) -> object:
        return [self._intervals.length, self.ambiguous_moves, self.ambiguous_excess]

    def recall(self, remembered: object) -> None:
        kept = cast("tuple[float, int, int]", remembered)
        self._intervals.length, self.ambiguous_moves, self.ambiguous_excess = kept

    def _turn(self, run: Run, times: Array, first: int) -> Output:
        if self.lift is None:
            return self._follow(run, float(times[0]))
        state, zeros = run.state, np.zeros((len(run.state.states), 1))
        longer = self.lift.start_run(run.omega, np.hstack([run.states, zeros]))
        longer.state = attrs.evolve(
            state, states=np.hstack([state.states, zeros]), frames=longer.state.frames
        )
        turned = self._follow(longer, float(times[0]))
        states = longer.state.states[:, :-1].copy()
        run.state = attrs.evolve(longer.state, states=states, frames=state.frames)
        return turned

    def _follow(self, run: Run, end: float) -> Output:
        turned = np.zeros(len(run.state.states))
        for trial in self._intervals.between(run.time, end):
            before = run.state
            spacing = self._unit * max(round(self._intervals.length / self._looks / self._unit), 1)
            looks = max(math.ceil(trial.length / spacing - 1e-6), 1)
            stops = np.append(trial.start + spacing * np.arange(1, looks), trial.end)
            is_lifted = self.lift is not None
            counted, moves = _moves(run, stops, self._chosen, self._period, is_lifted=is_lifted)
            # A short remainder may still have its looks far apart.
            trial.can_shorten = spacing > self._unit
            if trial.fails(np.abs(moves).max() / _LARGEST_MOVE):
                run.state = before
                continue
            ambiguous = moves[np.abs(moves) > _AMBIGUOUS_MOVE]
            self.ambiguous_moves += len(ambiguous)
            self.ambiguous_excess += int(np.sign(ambiguous).sum())
            turned += self._period * (counted + moves.sum(axis=0))
        return Output(turned[:, None])

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        return [] if self._chosen else witness(self.run, visits, error)


def rotation_number(
    phi: Cocycle,
    x0: ArrayLike | Box,
    angle: str | Sequence[str] | None = None,
    *,
    time: float = DefaultTime(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
) -> Estimate:
    r"""Estimate the mean rate at which an angle turns.

    With the angle α followed continuously, so that whole turns count, the rotation number is

    .. math:: \rho = \lim_{t \to \infty} \frac{\alpha(t) - \alpha(0)}{t}.

    It is in the angle's own units, usually radians, for each unit of time. Divide it by the angle's
    period to get turns.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    angle : str or pair of str, optional
        Which angle to follow. One name picks a periodic coordinate. Two names (x, y) pick the angle
        of the point (x, y) about the origin, counterclockwise. By default it is the angle of a
        tangent vector, which needs a two-dimensional space.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. If given,
        it must be a whole number of steps.
    paths : int, optional
        The number of independent noise paths. The standard error comes from their spread.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    transient : float, optional
        The burn-in: how long each path runs before the measurement begins. By default a tenth of
        `time`.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. A call with a longer `time` extends the run. By default nothing is written.

    Returns
    -------
    Estimate
        ``value`` is the rotation number. ``error`` is the whole error, whose parts are ``stderr``
        from sampling, ``time_error`` from the finite time and ``step_error`` from the scheme.

    Raises
    ------
    ValueError
        If `angle` names no angle, or if the point (x, y) is at the origin or laps it in one step.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If moves that go the short way round are often nearly half a turn. Also if the paths have
        not mixed, a well was not visited, the tails are heavy, or the derivative that moves a
        tangent vector is wrong on the orbit.

    See Also
    --------
    rds.power_spectrum : All the frequencies of an observable.
    rds.event_rate : How often an event fires.

    Notes
    -----
    An `Angle` moves as far as the equations say, however far that is: a jump of 4 counts as 4, and
    the circle map ``x + 0.7``, with or without ``% 1``, has the rotation number 0.7. That holds
    through a conjugacy too.

    A move that is known only by its two ends goes the short way round. That is so for a step of the
    point (x, y) or of a tangent vector, for a reset that does more than add to the angle, and for a
    map or an `evolve` that reduces its angle in code that cannot be traced.

    Examples
    --------
    On the sheared cycle dθ = (1 + by) dt, and y has the mean 0, so θ turns at the rate 1.

    >>> import rds
    >>> phi = rds.models.ShearedCycle(b=1).discretize(0.02)
    >>> print(f"{rds.rotation_number(phi, [0, 0], 'theta', time=100).value:.1f}")
    1.0
    """
    launched = Paths.of(phi, x0, paths, seed)
    phi = launched.phi
    chosen, period = _choose(phi.space, angle)
    time = duration(time, phi.dt)
    settings = Settings(time=time, transient=transient, whole_error=whole_error)
    with working(store, None, "rotation_number", settings.call(phi, x0, paths, seed, angle=angle)):
        start = functools.partial(_Turning, chosen, period, first_time(time))
        found = average(start, launched, settings, "Rotation")
    turning, doubts = cast("_Turning", found.accumulator), []
    if chosen and turning.lift is None and _laps(phi, turning.run, chosen, period):
        raise ValueError(
            f"The angle {angle!r} turns by over half its period in a step of {phi.step}, so its "
            "turns cannot be counted. Use a smaller step, or make it an rds.Angle of the model."
        )
    # Moves that were miscounted either way cancel, so only their excess one way counts in full.
    ambiguous = math.hypot(turning.ambiguous_excess, math.sqrt(turning.ambiguous_moves))
    may_be_off = ambiguous / len(launched) * period / time
    if may_be_off > found.error[0] + 1e-12:
        message = (
            "The angle often turns by nearly half its period or more in one step, "
            "so turns may be miscounted. Use a smaller step, or an rds.Angle that the step adds to."
        )
        doubts.append(Doubt("turns may be miscounted", message))
    value, stderr, record = found.value[0], found.stderr[0], found.conclude(*doubts)
    return Estimate(value, stderr, "rotation number", **found.errors_of_one(), provenance=record)


def _laps(phi: Cocycle, run: Run, chosen: list[int], period: float) -> bool:
    """Return whether a finer step shows most paths going over half way round within one step."""
    parts = 100
    # A flow's step is fine already, and refining its functions of ω would be slow.
    if phi.step is None or phi.dt is None or phi.step / parts < SMALLEST_STEP:
        return False
    step = refined_step(phi.base, phi.step, parts)
    finer, parts = phi.with_step(step), round(phi.step / step)
    within_step = finer.start_run(phi.base.shift(run.time, run.omega), run.states)
    stops = np.linspace(0, phi.step, parts + 1)[1:]
    # All the stops at once would take more memory than the average itself.
    groups = np.array_split(stops, min(parts, 10))
    turns = [_moves(within_step, some, chosen, period)[1].sum(axis=0) for some in groups]
    return bool(np.median(np.abs(np.sum(turns, axis=0))) > 0.5)


def _choose(space: Space, angle: str | Sequence[str] | None) -> tuple[list[int], float]:
    chosen = [] if angle is None else axes(space, angle)
    if len(chosen) == 1 and space.periods[chosen[0]]:
        return chosen, space.periods[chosen[0]]
    if len(chosen) == 2 or (not chosen and space.dim == 2):
        return chosen, 2 * math.pi
    raise ValueError(
        f"angle={angle!r} names no angle in {space!r:.80}. Give a periodic coordinate, or two "
        "coordinates to wind in. None, for tangent vectors, needs two dimensions."
    )


def _moves(
    run: Run, stops: Array, chosen: list[int], period: float, *, is_lifted: bool = False
) -> tuple[Array, Array]:
    """Move through `stops`. Return the turns that a lift counted, and each further move, in turns.

    The further moves go the short way round.
    """
    if chosen:
        orbit = np.concatenate([run.states[None], run.record(stops)])
        points = orbit[:, :, chosen]
    else:
        before = run.frames[:, 0]
        run.stretch(float(stops[0]))
        points = orbit = np.stack([before, run.frames[:, 0]])
    if len(chosen) != 1 and not points.any(axis=2).all():
        raise ValueError("An orbit sits at the origin, where it has no angle. Pass angle=None.")
    counted = orbit[:, :, -1] if is_lifted else np.zeros((1, orbit.shape[1]))
    moves = np.diff(_angle_of(points) / period - counted, axis=0)
    return counted[-1] - counted[0], moves - np.rint(moves)


def _angle_of(points: Array) -> Array:
    """Return the angle that one coordinate is, or that two have about the origin."""
    if points.shape[-1] == 1:
        return points[..., 0]
    return np.asarray(np.arctan2(points[..., 1], points[..., 0]))
