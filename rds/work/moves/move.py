"""Move a run, with the checkpoints and the workers of the analysis in progress.

A move is cut into pieces of time and blocks of paths. Its checkpoint is kept under a digest of its
start. So an analysis resumes by starting again, and its finished moves return at once.
"""

import collections
import contextlib
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from time import perf_counter
from typing import cast

import attrs
import numpy as np

from rds import errors
from rds._support import progress
from rds._support.checks import Array
from rds._support.threads import thread_count
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.runs.plain import PlainRun
from rds.work import dispatch, resources
from rds.work.fingerprint.describe import fingerprint
from rds.work.moves import pieces
from rds.work.moves.blocks import (
    Action,
    BlockJob,
    BlockTask,
    Done,
    Output,
    Piece,
    SharedRun,
    Span,
    perform,
)
from rds.work.moves.progress import Progress

_KEY_LENGTH = 32
#: The name of the moves of a `SharedRun`, whose checkpoints last only until their piece is saved.
_INTERVAL = "interval"
#: A round trip to a worker costs some 20 ms, so a task has several pieces: for up to so many
#: seconds, while the states that they return are at most so many numbers.
_LONGEST_TASK, _MOST_NUMBERS = 2, 2**23


def advance(run: Run, end: float) -> None:
    """Do ``run.advance(end)``."""
    move(run, pieces.stops_until(run, end), _advance, "advance")


def stretch(run: Run, end: float) -> Array:
    """Return ``run.stretch(end)``."""
    stops = pieces.stops_until(run, end)
    return move(run, stops, _stretch, "stretch", coupled=not run.stretches_rows_apart)


def pull_back(phi: Cocycle, time: float, omega: Sample, x: Array) -> Array:
    """Return ``phi.pullback(time, omega, x)``."""
    run = phi.start_run(phi.base.shift(-time, omega), x)
    advance_cloud(run, time)
    return run.states


def advance_cloud(run: Run, end: float) -> None:
    """Do ``run.advance(end)``, with stops on the way only for checkpoints, and if they are free."""
    # A cocycle's own `evolve` may feel the stops in its last bits, so it always gets them.
    wants_stops = resources.current().checkpoints is not None or not run.stretches_rows_apart
    if wants_stops and run.stops_freely:
        advance(run, end)
    else:
        move(run, [np.array([end])], _advance, "advance")


def _advance(run: Run, times: Array) -> Array:
    run.advance(float(times[0]))
    return np.zeros((len(run.state.states), 0))


def _stretch(run: Run, times: Array) -> Array:
    return run.stretch(float(times[0]))


def move(
    run: Run,
    times: Sequence[Array],
    action: Callable[[Run, Array], Array],
    name: str,
    *,
    coupled: bool = False,
) -> Array:
    """Take `run` through each piece of `times` by `action`, and add up the rows that it returns.

    The other arguments are those of `through`.
    """
    span = Span(run.time, float(times[-1][-1]))
    moves = [[Piece(span, each) for each in times]]
    (output,) = through(run, moves, functools.partial(_as_output, action), name, coupled=coupled)
    return output.rows["rows"]


def _as_output(action: Callable[[Run, Array], Array], run: Run, piece: Piece, first: int) -> Output:
    return Output({"rows": action(run, piece.times)})


def through(
    run: Run,
    moves: Sequence[Sequence[Piece]],
    action: Action,
    name: str,
    *,
    coupled: bool = False,
    together: int = 1,
) -> Iterator[Output]:
    """Make `moves` in turn by `action`, and yield the output of each while `run` is at its end.

    `name` tells this action from the others of the analysis. A block holds whole groups of so many
    paths `together`. If the paths are `coupled`, the last bits of each depend on which others move
    with it, so the blocks have a fixed size.
    """
    place, paths, size = resources.current(), len(run.state.states), None
    if coupled:
        size = together * math.ceil(pieces.fixed_block(paths) / together)
    if place.is_plain and (size or paths) >= paths:
        return (_at_once(run, each, action) for each in moves)
    return map(_Mover(run, moves, action, name, size, together, place).make, range(len(moves)))


def _at_once(run: Run, move: Sequence[Piece], action: Action) -> Output:
    return functools.reduce(Output.plus, (action(run, piece, 0) for piece in move))


def _by_intervals(
    place: resources.Resources, action: Action, run: Run, piece: Piece, first: int
) -> Output:
    """Do `action`, with each advance of `run` as a move at that `place`."""

    def advance(inner: Run, end: float) -> None:
        with resources.at(place):
            move(inner, [np.array([end])], _advance, _INTERVAL)

    return action(SharedRun(cast("PlainRun", run), advance), piece, first)


class _Mover:
    """Makes a series of moves block by block and piece by piece.

    The blocks have a `size` if that matters to the result. Otherwise they follow measured time.
    """

    def __init__(
        self,
        run: Run,
        moves: Sequence[Sequence[Piece]],
        action: Action,
        name: str,
        size: int | None,
        together: int,
        place: resources.Resources,
    ) -> None:
        self._run, self._moves, self._name = run, moves, name
        self._size, self._together = size, together
        self._place, self._timing = place, place.timings[name]
        self._job = BlockJob(run.run_starter(), action, run.may_diverge)
        self._paths = range(len(run.state.states))
        #: What workers have done beyond the piece in hand, by the numbers of the move and piece.
        self._ahead: dict[tuple[int, int], list[tuple[range, Done]]] = collections.defaultdict(list)

    def make(self, number: int) -> Output:
        """Do what the checkpoints lack of the move of that `number`."""
        run, move, checkpoints = self._run, self._moves[number], self._place.checkpoints
        work = self._work(len(self._paths), move[-1].end - run.time)
        if not pieces.is_worth_saving(work, self._timing):
            checkpoints = None
            if not (self._size or self._ahead or self._wants_workers()):
                start, output = perf_counter(), _at_once(run, move, self._job.action)
                self._timing.note(work, perf_counter() - start)
                return output
        key, so_far = "" if checkpoints is None else self._key(move), Progress.at(run.state)
        if checkpoints is not None and (saved := checkpoints.load(key)) is not None:
            so_far = Progress.from_arrays(saved)
            progress.report(so_far.time_since(run.time))
            self._ahead.clear()
        try:
            while so_far.pieces_done < len(move):
                by_intervals = self._is_too_long(move[so_far.pieces_done], so_far)
                with contextlib.closing(self._round(number, so_far, by_intervals)) as outcomes:
                    for paths, done in outcomes:
                        if isinstance(done.output, Exception):
                            raise done.output
                        so_far = so_far.after(paths, done, done.output)
                        self._timing.note(self._work(len(paths), done.length), done.seconds)
                        if checkpoints is not None and by_intervals:
                            checkpoints.save(key, so_far.to_arrays())
                            checkpoints.discard(_INTERVAL)
                        elif checkpoints is not None:
                            finished = so_far.pieces_done == len(move)
                            checkpoints.offer(key, so_far.to_arrays, finished=finished)
        except (KeyboardInterrupt, dispatch.WorkLostError):
            if checkpoints is not None:
                checkpoints.save(key, so_far.to_arrays())
            raise
        run.state = so_far.state_of(self._paths)
        for message in so_far.warnings:
            errors.warn(message)
        return so_far.output()

    def _work(self, rows: int, time: float) -> float:
        return pieces.work(self._run, rows, time)

    def _wants_workers(self) -> bool:
        left = self._work(len(self._paths), self._moves[-1][-1].end - self._run.time)
        return self._place.executor is not None and pieces.is_worth_sending(left, self._timing)

    def _is_too_long(self, piece: Piece, so_far: Progress) -> bool:
        """Return whether a block of fixed size may take over a second, and a `SharedRun` helps."""
        run, place = self._run, self._place
        if self._size is None or place.is_plain or self._together > 1 or self._ahead:
            return False
        if not (isinstance(run, PlainRun) and isinstance(run.omega, Samples)):
            return False
        timing, rows = place.timings[_INTERVAL], min(self._size, len(self._paths))
        work = self._work(rows, piece.end - so_far.earliest_time)
        return not timing.tasks or timing.latest * work > 1

    def _round(
        self, number: int, so_far: Progress, by_intervals: bool
    ) -> Generator[tuple[range, Done], None, None]:
        """Take some of the paths that lag most through their next piece."""
        executor, index = self._place.executor, so_far.pieces_done
        piece = self._moves[number][index]
        if not (ready := self._ahead.pop((number, index), [])) and (
            executor is None or by_intervals or not self._wants_workers()
        ):
            (paths,) = self._blocks(piece, so_far, thread_count(), workers=1, most=1)
            task, job = self._task(paths, so_far, [piece]), self._job
            if by_intervals:
                action = functools.partial(_by_intervals, self._place, job.action)
                job = attrs.evolve(job, action=action)
            (done,) = perform(self._run, job.action, task) if paths == self._paths else job(task)
            yield paths, done
            return
        with contextlib.closing(self._from_workers(number, so_far)) as sent:
            for paths, done in ready or sent:
                progress.report(len(paths) * done.length)
                yield paths, done

    def _from_workers(
        self, number: int, so_far: Progress
    ) -> Generator[tuple[range, Done], None, None]:
        executor, index = self._place.executor, so_far.pieces_done
        assert executor is not None
        workers = dispatch.worker_count(executor)
        # A round is at most as long as all before it, so that a poor first timing costs little.
        most = workers * max(self._timing.tasks // workers, 1)
        blocks = self._blocks(self._moves[number][index], so_far, 1, workers, most)
        places = self._within_a_task(number, index, len(blocks[0]), so_far)
        chain = [self._moves[move][piece] for move, piece in places]
        tasks = dict(enumerate(self._task(paths, so_far, chain) for paths in blocks))
        for block, (done, *later) in dispatch.each_outcome(self._job, tasks, executor):
            for place, each in zip(places[1:], later, strict=False):
                self._ahead[place].append((blocks[block], each))
            yield blocks[block], done

    def _within_a_task(
        self, number: int, index: int, rows: int, so_far: Progress
    ) -> list[tuple[int, int]]:
        """Return the numbers of the move and the piece, from these on, that make up one task."""
        state, timing, start = self._run.state, self._timing, so_far.earliest_time
        # Blocks of a fixed size agree on their interval of QR at the end of each move.
        last = len(self._moves) if self._size is None else number + 1
        following = (
            (move, piece)
            for move in range(number, last)
            for piece in range(index if move == number else 0, len(self._moves[move]))
        )
        places, most = [next(following)], _MOST_NUMBERS // (state.states.size + state.frames.size)
        for move, piece in itertools.islice(following, most if timing.tasks else 0):
            if (
                timing.latest * self._work(rows, self._moves[move][piece].end - start)
                > _LONGEST_TASK
            ):
                break
            places.append((move, piece))
        return places

    def _blocks(
        self, piece: Piece, so_far: Progress, threads: int, workers: int, most: int
    ) -> list[range]:
        """Return at `most` so many blocks of the paths that wait for this `piece`."""
        waiting, size = so_far.waiting(), self._size
        if size is None:
            size = pieces.smallest_block(self._run, threads, workers)
            size = self._together * math.ceil(size / self._together)
            if self._timing.tasks:
                rows = sum(map(len, waiting))
                seconds = self._timing.latest * self._work(rows, piece.end - so_far.earliest_time)
                size = pieces.balanced_block(rows, seconds, workers, size)
        blocks = (each[i : i + size] for each in waiting for i in range(0, len(each), size))
        return list(itertools.islice(blocks, most))

    def _task(self, paths: range, so_far: Progress, chain: Sequence[Piece]) -> BlockTask:
        omega = self._run.omega
        own_omega = omega[paths.start : paths.stop] if isinstance(omega, Samples) else omega
        return BlockTask(paths, own_omega, so_far.state_of(paths), chain)

    def _key(self, move: Sequence[Piece]) -> str:
        """Return a digest of all that tells a `move` from here from the others of its analysis."""
        run, state, phi = self._run, self._run.state, cast("Cocycle", self._run.cocycle)
        numbers = [phi.step, phi.dt, state.time, state.qr_interval, run.may_diverge, *move[0].span]
        facts = [self._name, *(float(number or 0) for number in numbers)]
        omega = run.omega[0] if isinstance(run.omega, Samples) else run.omega
        setting = resources.summary(phi), fingerprint({"omega": omega}).texts, self._place.arguments
        digest = hashlib.sha256(f"{facts}{setting}".encode())
        parts = (state.parts[name] for name in sorted(state.parts))
        times = (piece.times for piece in move)
        for array in (state.states, state.frames, state.carried_noise, *parts, *times):
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        key = digest.hexdigest()[:_KEY_LENGTH]
        return f"{_INTERVAL}-{key}" if self._name == _INTERVAL else key
