"""Rotation numbers: the mean rate at which an angle turns."""

import math
from collections.abc import Iterator, Sequence
from typing import Self, Unpack, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.analysis.averages import ErgodicAverage
from rds.analysis.exponents.lifts import Phase, lifted
from rds.analysis.exponents.tangents import Directions
from rds.estimation.counting import counted
from rds.estimation.doubts import Doubt
from rds.estimation.driver import Call
from rds.estimation.estimator import Average, Measurement
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.paths import Paths
from rds.estimation.series import Series, Stream
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.noise import Samples, refined_step
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.space import Space, axes
from rds.theory.time import SMALLEST_STEP, Intervals
from rds.theory.traits import TURNS
from rds.work.moves.blocks import Output, Piece, Span

#: The largest move between two looks at an angle, in periods. Beyond it they come closer.
_LARGEST_MOVE = 0.3
#: A move of more periods than this may have gone the other way round.
_AMBIGUOUS_MOVE = 0.4
#: How many numbers the looks of one interval hold, and the fewest looks in the measured time.
_LOOKED_AT_ONCE, _FEWEST_LOOKS = 2**16, 200
#: An interval holds fewer if each look is a call, so that they soon draw apart.
_UNCOMPILED_LOOKS = 16
#: So it does for a tangent vector, which the kernel must normalise at each.
_LOOKS_AT_A_TANGENT = 32
#: The closest that looks come in a cocycle with no step, as a share of the measured time.
_CLOSEST_LOOKS = 1e-7


@attrs.frozen(eq=False)
class _Rotation(ErgodicAverage[Estimate]):
    """How far an angle turns: that of the `chosen` coordinates, or else of a tangent vector.

    The `lift` counts the turns, if there is one. All else goes the short way between two looks,
    whose spacing is the part "spacing" of the state.
    """

    chosen: list[int]
    period: float
    lift: Cocycle | None = None
    #: The time that was first asked for.
    time: float = 0.0

    name = "rotation number"

    @property
    def bounded_part(self) -> float:
        return 3 * self.period

    def on(self, paths: Paths) -> Self:
        if not (chosen := self.chosen):
            return self
        phase = Phase(lambda x: _angle_of(x[:, chosen]) / self.period, chosen)
        trials = paths.omega
        if not isinstance(trials, Samples):
            trials = paths.phi.base.samples(len(paths), paths.seed)
        return attrs.evolve(self, lift=lifted(paths.phi, phase, trials, paths.starts))

    def start(self, paths: Paths) -> Run:
        if self.chosen:
            return paths.start_run()
        return Directions.of(paths.phi.space).start(
            paths.phi, paths.omega, paths.starts, 1, paths.seed
        )

    @property
    def has_tangents(self) -> bool:
        return not self.chosen

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> float:
        return self.period / (2 * math.pi * measurement.scales.slow)

    def couples(self, run: Run) -> bool:
        # The path that turns fastest sets the spacing for its block.
        return True

    def planned(
        self, paths: Paths, time: float, transient: float | None, *, is_given: bool
    ) -> tuple[Self, float]:
        return attrs.evolve(self, time=time), time

    def burn_in(self, stream: Stream, spans: Sequence[Span]) -> Iterator[None]:
        return stream.skip(spans)

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        phi, count = cast("Cocycle", run.cocycle), len(run.state.states)
        unit = phi.dt or phi.step or self.time * _CLOSEST_LOOKS
        looks = max(_LOOKED_AT_ONCE // run.state.states.size, 1)
        if not self.chosen:
            looks = min(looks, _LOOKS_AT_A_TANGENT if run.exact_derivative else 1)
        elif not run.exact_derivative:
            looks = min(looks, _UNCOMPILED_LOOKS)
        # The looks draw apart gradually, so a whole turn cannot slip between two of them.
        spacing = max(run.state.parts.get("spacing", np.zeros(1)).min(), unit)
        longest = looks * self.time / _FEWEST_LOOKS
        intervals = Intervals(looks * spacing, phi.dt, looks * unit, longest)
        if self.lift is None:
            output = self._follow(run, piece.end, intervals, looks, unit)
        else:
            with counted(self.lift, run) as lift:
                output = self._follow(lift, piece.end, intervals, looks, unit)
        run.state = run.state.with_parts(spacing=np.full(count, intervals.length / looks))
        return output

    def _follow(
        self, run: Run, end: float, intervals: Intervals, looks: int, unit: float
    ) -> Output:
        """Move on in `intervals` of so many `looks`, and return the turns and ambiguous moves."""
        turned, forward, backward = np.zeros((3, len(run.state.states)))
        for trial in intervals.between(run.time, end):
            before = run.state
            spacing = unit * max(round(intervals.length / looks / unit), 1)
            count = max(math.ceil(trial.length / spacing - 1e-6), 1)
            stops = np.append(trial.start + spacing * np.arange(1, count), trial.end)
            is_lifted = self.lift is not None
            turns, moves = _moves(run, stops, self.chosen, self.period, is_lifted=is_lifted)
            # A short remainder may still have its looks far apart.
            trial.can_shorten = spacing > unit
            if trial.fails((largest := np.abs(moves).max()) / _LARGEST_MOVE):
                run.state = before
                continue
            if largest > _AMBIGUOUS_MOVE:
                forward += (moves > _AMBIGUOUS_MOVE).sum(axis=0)
                backward += (moves < -_AMBIGUOUS_MOVE).sum(axis=0)
            turned += self.period * (turns + moves.sum(axis=0))
        return Output({"value": turned[:, None], "ambiguous": np.column_stack([forward, backward])})

    def doubts(self, found: Average, series: Series[object]) -> list[Doubt]:
        phi = cast("Cocycle", series.run.cocycle)
        if self.chosen and self.lift is None and _laps(phi, series.run, self.chosen, self.period):
            angle = [phi.space.names[axis] for axis in self.chosen]
            raise ValueError(
                f"The angle {angle!r} turns by over half its period in a step of {phi.step}, so "
                "its turns cannot be counted. Use a smaller step, or make it an rds.Angle of the "
                "model."
            )
        # Moves that were miscounted either way cancel, so only their excess one way counts in full.
        forward, backward = series.notes("ambiguous").sum(axis=(0, 1))
        ambiguous = math.hypot(forward - backward, math.sqrt(forward + backward))
        if ambiguous / len(series.paths) * self.period / series.size <= found.error[0] + 1e-12:
            return []
        message = (
            "The angle often turns by nearly half its period or more in one step, "
            "so turns may be miscounted. Use a smaller step, or an rds.Angle that the step adds to."
        )
        return [Doubt("turns may be miscounted", message)]

    def conclude(self, found: Average, series: Series[object]) -> Estimate:
        return found.estimate(self.name, found.announced())


@with_options
def rotation_number(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    angle: str | Sequence[str] | None = None,
    **options: Unpack[Keywords],
) -> Estimate:
    r"""Estimate the mean rate at which an angle turns.

    With the angle α followed continuously, so that whole turns count, the rotation number is

    .. math:: \rho = \lim_{t \to \infty} \frac{\alpha(t) - \alpha(0)}{t}.

    It is in the angle's own units, usually radians, for each unit of time. Divide it by the angle's
    period to get turns.

    Parameters
    ----------
    angle : str or pair of str, optional
        Which angle to follow. One name picks a periodic coordinate. Two names (x, y) pick the angle
        of the point (x, y) about the origin, counterclockwise. By default it is the angle of a
        tangent vector, which needs a two-dimensional space.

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

    With `inside`, this is the rate along the paths that never leave, under the quasi-ergodic
    measure.

    Examples
    --------
    On the sheared cycle dθ = (1 + by) dt, and y has the mean 0, so θ turns at the rate 1.

    >>> import rds
    >>> phi = rds.models.ShearedCycle(b=1).discretize(0.02)
    >>> print(f"{rds.rotation_number(phi, [0, 0], 'theta', time=100).value:.1f}")
    1.0
    """
    call = Call("rotation_number", phi, x0, Options(**options))
    return call.estimate(_Rotation(*_choose(phi.space, angle)), angle=angle)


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
    turns = np.zeros((1, len(run.state.states)))
    if is_lifted:
        start, first = run.states, run.state.parts[TURNS]
        orbit, parts = run.record_parts(stops, [TURNS])
        turns = np.concatenate([first[None], parts[TURNS]])[:, :, 0]
    elif chosen:
        start, orbit = run.states, run.record(stops)
    else:
        start, orbit = run.frames[:, 0], _directions(run, stops)
    points = [
        np.concatenate([start[None, :, axis], orbit[:, :, axis]]) for axis in chosen or (0, 1)
    ]
    angles = points[0] / period if len(points) == 1 else _rough_turns(*points)
    moves = np.diff(angles - turns if is_lifted else angles, axis=0)
    moves -= np.rint(moves)
    if len(points) == 2:
        # The roughness cancels in a sum of moves, but for that at the two ends.
        x, y = (each[[0, -1]] for each in points)
        first, last = np.arctan2(y, x) / period - angles[[0, -1]]
        moves[-1] += last - first
    return turns[-1] - turns[0], moves


def _directions(run: Run, stops: Array) -> Array:
    """Move through `stops`, and return the tangent vector of each path at each."""
    before, found = run.state, []
    if len(stops) > 1:
        _, frames, lengths = run.record_factors(stops)
        if (lengths > 0).all() and np.isfinite(lengths).all():
            return frames[:, :, 0]
        # A vector has left the range of the floats, or a wall has annihilated it.
        run.state = before
    for stop in stops.tolist():
        run.stretch(stop)
        found.append(run.frames[:, 0])
    return np.array(found)


def _rough_turns(x: Array, y: Array) -> Array:
    """Return the angle of (x, y) to within 0.012 turns, several times faster than `np.arctan2`.

    It rises with the true angle, and opposite points are half a turn apart. So the short way round
    is the same in both.
    """
    if not (size := np.abs(x) + np.abs(y)).all():
        raise ValueError("An orbit sits at the origin, where it has no angle. Pass angle=None.")
    return np.asarray(np.copysign(0.25 - 0.25 * (x / size), y))


def _angle_of(points: Array) -> Array:
    """Return the angle that one coordinate is, or that two have about the origin."""
    if points.shape[-1] == 1:
        return points[..., 0]
    return np.asarray(np.arctan2(points[..., 1], points[..., 0]))
