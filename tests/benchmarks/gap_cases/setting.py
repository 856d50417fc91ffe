"""What a case is: it takes a `Setting`, and returns the `Race` for its small or large input."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
import plain_loops

import rds

DT, START = 0.01, (1.0, 0.0)
SAMPLING = {"transient": 0, "whole_error": False}
#: An analysis may take so many times as long as its baseline.
TARGET = 2
SMALL, LARGE = ("small",), ("large",)


class Baseline(NamedTuple):
    name: str
    run: Callable[[], object]


class Race(NamedTuple):
    """Our call on some `work`, which may take `target` times as long as the `baseline`."""

    work: str
    run: Callable[[], object]
    baseline: Baseline | None = None
    target: float = TARGET
    #: Whether to report the peak of memory too.
    weighs: bool = False


class Case(NamedTuple):
    """What makes a race, and the public names that it times.

    On its small input an analysis is held to a fixed time, and anything else to its baseline.
    """

    make: Callable[["Setting"], Race]
    names: tuple[str, ...]
    is_analysis: bool
    sizes: tuple[str, ...]


CASES: dict[str, Case] = {}


def case(*names, is_analysis=True, sizes=(*SMALL, *LARGE)):
    """Register a case for some public `names`, or else for the one that it is called after."""

    def register(make):
        CASES[make.__name__] = Case(make, names or (make.__name__,), is_analysis, sizes)
        return make

    return register


@attrs.frozen
class Setting:
    """A `model`, the size of the input, and a `folder` for files."""

    model: object
    is_large: bool
    folder: Path
    phi: rds.Cocycle = attrs.field(
        default=attrs.Factory(lambda self: self.model.discretize(DT), takes_self=True)
    )

    def __call__(self, small, large):
        return large if self.is_large else small

    @property
    def omega(self):
        return self.phi.base.sample(0)

    @property
    def loops(self):
        return plain_loops.loops_of(self.model, DT, START)

    def points(self, count):
        return self.model.box.sample(self.model.space, count)

    def attractor(self, points, time=10):
        return rds.PullbackAttractor(self.phi, self.model.box, points, time)

    def paths(self, count, time, vectors=0, phi=None):
        """Return the bare kernel on independent paths, with so many tangent `vectors`."""
        phi, frames = phi or self.phi, np.eye(2)[:vectors] if vectors else None
        omega, move = phi.base.samples(count), "stretch" if vectors else "advance"
        return Baseline(
            "bare kernel", lambda: getattr(phi.start_run(omega, START, frames), move)(time)
        )

    def cloud(self, count, time, phi=None):
        """Return the bare kernel on points under one path."""
        phi = phi or self.phi
        return Baseline("bare kernel", partial(phi, time, self.omega, self.points(count)))

    def average(self, analysis, *args, large, vectors=0, baseline=None, phi=None, **options):
        """Return the race of an average on the `large` number of paths and time, or on few."""
        is_of_populations = "inside" in options or analysis is rds.moment_exponent
        paths, time = self((64 if is_of_populations else 8, 1), large)
        options = SAMPLING | {"paths": paths, "time": time} | options
        return Race(
            f"{paths:,} paths, T = {time:,}",
            partial(analysis, phi or self.phi, START, *args, **options),
            baseline(paths, round(time / DT)) if baseline else self.paths(paths, time, vectors),
        )


def plain(loop, *args):
    return Baseline("numba loop", partial(loop, *args))


def in_turn(name, *runs):
    return Baseline(name, lambda: [run() for run in runs])
