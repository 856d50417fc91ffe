"""One progress bar for long work: shown in a terminal or a notebook, silent in a pipe.

Work that looks like taking very long says so once, even in a pipe.

The outermost `Task` owns the bar. Runs report to it in points × model time, so an analysis
states its total once and need not pass anything down.
"""

import contextlib
import contextvars
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Protocol

#: Work that ends within this many seconds shows no bar.
_DELAY = 0.5
#: Without a bar, work is looked at every so many seconds, and says if it has so many more to go.
_LOOK_EVERY, _LONG_WAIT = 10.0, 600.0
_lock = threading.Lock()
_active: contextvars.ContextVar["Task | None"] = contextvars.ContextVar("task", default=None)


class _Bar(Protocol):
    """The part of tqdm's bar that is used. `n` is the amount that it shows as done."""

    n: float
    total: float | None

    def update(self, n: float, /) -> object: ...

    def close(self) -> None: ...


class Task:
    """A ``with`` block of `total` units of work, or of an unknown amount if `total` is None.

    With ``manual=True`` it counts only its own calls of `add`, not the runs inside it.
    """

    def __init__(self, label: str, total: float | None, *, manual: bool = False) -> None:
        self.label = label
        self.total = total
        self.manual = manual
        self._done = 0.0
        self._bar: _Bar | None = None
        self._started = time.monotonic()
        self._due = self._started + _DELAY
        #: The time and the amount done at the last look, and the pace since the look before.
        self._last_look: tuple[float, float] | None = None
        self._pace: float | None = None
        self._token: contextvars.Token[Task | None] | None = None

    def __enter__(self) -> "Task":
        if _active.get() is None:
            self._token = _active.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        if self._token is not None:
            _active.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def expect(self, amount: float) -> None:
        """Raise the total, if need be, as that `amount` is still to come."""
        with _lock:
            self.total = max(self.total or 0, self._done + amount)
            if self._bar is not None:
                self._bar.total = self.total

    def add(self, amount: float) -> None:
        """Count `amount` as done."""
        if self._token is None:
            return
        with _lock:
            self._done += amount
            if time.monotonic() < self._due:
                return
            if self._bar is None:
                if not _has_audience():
                    self._give_notice()
                    return
                self._bar = _open_bar(self.label, self.total, self._shown())
            self._bar.update(self._shown() - self._bar.n)

    def _give_notice(self) -> None:
        """Say once that the work is very long, if it is, and set when to look again.

        Compiling stalls the work, at its start or later. So the pace is measured between looks,
        and the faster of the last two counts.
        """
        now, look, before = time.monotonic(), self._last_look, self._pace
        spent, self._due = now - self._started, now + _LOOK_EVERY
        self._last_look = now, self._done
        self._pace = None if look is None else (self._done - look[1]) / (now - look[0])
        if before is None or not self._pace or _is_turned_off() or sys.stderr is None:
            return
        left = ((self.total or 0) - self._done) / max(before, self._pace)
        if left > _LONG_WAIT:
            news = f"about {_duration(left)} left"
        elif not self.total and spent > _LONG_WAIT:
            news = f"still going after {_duration(spent)}"
        else:
            return
        self._due = float("inf")
        # A closed pipe must not cost the work.
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.write(f"rds: {self.label}: {news}.\n")

    def _shown(self) -> float:
        return min(self._done, self.total) if self.total else self._done


def expect(amount: float) -> None:
    """Raise the total of the task in progress, if need be, as that `amount` is still to come."""
    task = _active.get()
    if task is not None and not task.manual:
        task.expect(amount)


def report(amount: float) -> None:
    """Count `amount` of points × model time towards the task in progress, if there is one."""
    task = _active.get()
    if task is not None and not task.manual:
        task.add(amount)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Show no bar for the work inside."""
    token = _active.set(Task("", None, manual=True))
    try:
        yield
    finally:
        _active.reset(token)


def _duration(seconds: float) -> str:
    minutes = seconds / 60
    return f"{minutes / 60:.1f} hours" if minutes > 120 else f"{minutes:.0f} minutes"


def _is_turned_off() -> bool:
    return os.environ.get("RDS_PROGRESS") == "0"


def _has_audience() -> bool:
    if _is_turned_off():
        return False
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _open_bar(label: str, total: float | None, done: float) -> _Bar:
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and then falls back to a text bar, which serves.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}, {remaining} left" if total else "{desc}: {elapsed}"
    bar: _Bar = tqdm(desc=label, total=total, initial=done, bar_format=layout, leave=False)
    return bar
