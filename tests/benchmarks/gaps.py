"""Time every public function and command against a baseline, and print the worst gaps first.

``python tests/benchmarks/gaps.py [--model pendulum] [WORD ...]`` runs the cases whose names hold
one of the words, or else all. Times are of the processor, on one thread, with all code compiled.
The sorted table comes at the end, and meanwhile each row goes to the standard error.
"""

import argparse
import inspect
import os
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("MPLBACKEND", "Agg")

from gap_cases import CASES, Setting
from oscillators import OSCILLATORS
from timing import figure, header, row

import rds
from rds import cli

#: The seconds that the smallest call of an analysis may take.
SMALLEST_CALL = 3e-3
#: A call is repeated up to so many times, until it has taken so many seconds.
_ROUNDS, _ENOUGH = 7, 0.25
#: The classes that compute when they are called. The others describe a system or hold a result.
_COMPUTING_CLASSES = {"BoxAttractor", "Cocycle", "Family", "PullbackAttractor"}


class Gap(NamedTuple):
    """How many times its target a case has taken, and its row of the table."""

    gap: float
    cells: tuple[str, ...]


def public_names():
    """Return all that must have a case."""
    return {
        *(name for name in rds.__all__ if inspect.isfunction(getattr(rds, name))),
        *_COMPUTING_CLASSES & {*rds.__all__},
        *(f"plot.{name}" for name in rds.plot.__all__),
        *(f"rds {name}" for name in cli.main.commands),
    }


def without_a_case():
    return sorted(public_names() - {name for case in CASES.values() for name in case.names})


def seconds(run):
    """Return the least time of a few calls, after one that compiles."""
    run()
    times = []
    while len(times) < _ROUNDS and sum(times) < _ENOUGH:
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times)


def peak(run):
    tracemalloc.start()
    run()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def measure(name, setting):
    race = CASES[name].make(setting)
    ours, work = seconds(race.run), race.work
    if race.weighs:
        work += f", in {peak(race.run) / 1e6:,.0f} MB"
    if CASES[name].is_analysis and not setting.is_large:
        baseline, theirs, target = "the smallest call", SMALLEST_CALL, 1
    else:
        baseline, theirs, target = race.baseline.name, seconds(race.baseline.run), race.target
    ratio = ours / theirs
    goal = f"{target:g} ×" + ("" if ratio <= target else " **missed**")
    cells = name, work, figure(1e3 * ours), baseline, figure(1e3 * theirs), f"{figure(ratio)} ×"
    return Gap(ratio / target, (*cells, goal))


def gaps(model="duffing", words=(), sizes=("small", "large")):
    """Print the table of the cases that have one of the `words` in their names."""
    found = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, case in CASES.items():
            if words and not any(word in name for word in words):
                continue
            for size in sizes:
                if size in case.sizes:
                    setting = Setting(OSCILLATORS[model], size == "large", Path(folder))
                    found.append(measure(name, setting))
                    print(*found[-1].cells, sep="; ", file=sys.stderr)
    header("case", "input", "rds, ms", "baseline", "its ms", "ratio", "target")
    for _, cells in sorted(found, reverse=True):
        row(*cells)
    if missing := without_a_case():
        sys.exit(f"There is no case for {', '.join(missing)}. Add one to gap_cases/.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--model", choices=OSCILLATORS, default="duffing")
    parser.add_argument("--size", choices=["small", "large"], help="only this input")
    given = parser.parse_args()
    with rds.use_threads(1):
        gaps(given.model, given.words, [given.size] if given.size else ["small", "large"])
