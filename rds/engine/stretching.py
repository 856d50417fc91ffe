"""Stretch tangent vectors by QR in the kernel, and again with care where that lost accuracy."""

from collections.abc import Callable

import attrs
import numpy as np

from rds._support.blas import factorize
from rds._support.checks import Array, Indices
from rds.engine.system import CompiledSystem
from rds.engine.tiles import EqualSteps, TiledMove
from rds.theory import qr
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.time import Intervals

#: The time between QR factorisations in the kernel, as long as that is at most so many steps.
_QR_INTERVAL, _MAX_STEPS_BETWEEN_QR = 0.25, 64
#: A state that lost accuracy moves again with so many times more factorisations.
_QR_REFINEMENT = 8
#: If that fails too, a long segment is cut into so many parts.
_PARTS = 8
#: Rounding leaves at most this share of a frame's size of a vector that a wall annihilates.
_ANNIHILATED = 10.0**-qr.EXACT_DIGITS


@attrs.frozen(eq=False)
class KernelStretch:
    """Takes the kernel's coordinates x of a `system`, and their frames, through time segments."""

    system: CompiledSystem
    #: ``move(omega, segment, x, frames)`` prepares a move of the kernel.
    move: Callable[[Sample, EqualSteps, Array, Array], TiledMove]
    #: With the same arguments, this returns a run that has the start of the segment as its time 0.
    restart: Callable[[Sample, EqualSteps, Array, Array], Run]

    def through(
        self, omega: Sample, segment: EqualSteps, x: Array, frames: Array
    ) -> tuple[Array, Array, Array]:
        """Return the states, the frames and their growth after `segment`.

        The kernel factorises at fixed intervals, and only the states that lost accuracy move
        again, with shorter ones. So a state's result does not depend on the others.
        """
        steps_between_qr = 1
        if self.system.approximation is not None:
            steps_between_qr = int(np.clip(_QR_INTERVAL / segment.dt, 1, _MAX_STEPS_BETWEEN_QR))
        move = self.move(omega, segment, x, frames)
        growth = move.stretch(steps_between_qr)
        while len(lost := self._lost_accuracy(growth, move.states)) and steps_between_qr > 1:
            steps_between_qr = max(steps_between_qr // _QR_REFINEMENT, 1)
            again = self.move(_rows_of(omega, lost), segment, x[lost], frames[lost])
            growth[lost] = again.stretch(steps_between_qr)
            move.frames[lost] = again.frames
        if len(lost):
            has_walls = self.system.space.walls is not None
            slowly = self._stretch_at_walls if has_walls else self._stretch_singular
            move.frames[lost], growth[lost] = slowly(omega, segment, lost, x, frames)
        return move.states, move.frames, growth

    @staticmethod
    def _lost_accuracy(growth: Array, states: Array) -> Indices:
        """Return the rows whose growth is unknown although their states have not diverged."""
        return np.flatnonzero(np.isnan(growth).any(axis=1) & np.isfinite(states).all(axis=1))

    def _stretch_singular(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Take steps that are singular, or nearly so, for which Gram–Schmidt will not do."""
        if segment.steps > _PARTS * _MAX_STEPS_BETWEEN_QR:
            return self._stretch_in_parts(_rows_of(omega, rows), segment, x[rows], frames[rows])
        run, each_step = self._step_by_step(omega, segment, rows, x, frames)
        digits = qr.EXACT_DIGITS if run.exact_derivative else qr.DIFFERENCE_DIGITS
        growth = qr.stretch(run, segment.steps * segment.dt, each_step, digits)
        return run.frames, growth

    def _stretch_in_parts(
        self, omega: Sample, segment: EqualSteps, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Stretch a long `segment` part by part, so that one singular step slows only its own."""
        total, length = np.zeros(frames.shape[:2]), -(-segment.steps // _PARTS)
        for done in range(0, segment.steps, length):
            start, steps = segment.start + done * segment.ticks, min(length, segment.steps - done)
            part = segment._replace(start=start, steps=steps)
            x, frames, growth = self.through(omega, part, x, frames)
            total += growth
        return frames, total

    def _step_by_step(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Run, Intervals]:
        """Return a run of some `rows` from the start of `segment`, and intervals of one step."""
        run = self.restart(_rows_of(omega, rows), segment, x[rows], frames[rows])
        return run, Intervals(segment.dt, segment.dt, longest=segment.dt)

    def _stretch_at_walls(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Take single steps, but only until a wall has annihilated each frame's last vector."""
        run, each_step = self._step_by_step(omega, segment, rows, x, frames)
        growth, is_killed = np.zeros(run.frames.shape[:2]), np.zeros(len(rows), dtype=bool)
        for _, r in qr.factorizations(run, segment.steps * segment.dt, each_step):
            growth += qr.log_diagonal(r)
            is_killed |= r[:, -1, -1] <= _ANNIHILATED * np.abs(r).max(axis=(1, 2))
            if is_killed.all():
                break
        moved = run.frames.copy()
        if len(killed := rows[is_killed]):
            moved[is_killed], growth[is_killed] = self._stretch_rest(
                omega, segment, killed, x, frames
            )
        return moved, growth

    def _stretch_rest(
        self, omega: Sample, segment: EqualSteps, rows: Indices, x: Array, frames: Array
    ) -> tuple[Array, Array]:
        """Move frames whose last vector is annihilated. The others do not depend on it."""
        leading, last = frames[rows, :-1], frames[rows, -1:]
        growth = np.full(frames[rows].shape[:2], -np.inf)
        if leading.size:
            some = _rows_of(omega, rows)
            _, leading, growth[:, :-1] = self.through(some, segment, x[rows], leading)
        return factorize(np.concatenate([leading, last], axis=1))[0], growth


def _rows_of(omega: Sample, rows: Indices) -> Sample:
    return omega[rows] if isinstance(omega, Samples) else omega
