"""Print the calibration table: ``python tests/calibration [--seeds N] [WORD ...]``.

Words choose the problems whose names contain one. The exit status is 1 if a problem fails.
With ``--fresh N`` it scores N random systems instead, for which the analyses get the model alone.
"""

import argparse
import collections
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from calibration import fresh
from calibration.problem import Score, attempt
from calibration.table import PROBLEMS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=100)
parser.add_argument("--warnings", action="store_true", help="show a warning of each problem")
parser.add_argument("--fresh", type=int, default=0)
parser.add_argument("--first", type=int, default=0, help="the number of the first fresh system")
parser.add_argument("words", nargs="*")
arguments = parser.parse_args()


def score_fresh(numbers):
    """Print each run that misses or warns, then a row for each family. Return whether they pass."""
    rows = collections.defaultdict(list)
    for number in numbers:
        for problem in fresh.problems(number):
            if not any(word in problem.name for word in arguments.words or [""]):
                continue
            began = time.process_time()
            trial = attempt(problem, number)
            share = np.nan_to_num(trial.error / np.abs(problem.truth), nan=np.inf).max()
            row = trial.holds().mean(), bool(trial.messages), share, time.process_time() - began
            if row[0] < 1 or row[1]:
                print(problem.name, trial.deviation / trial.error, *trial.messages, flush=True)
            for name in problem.name.split()[0], "all":
                rows[name].append(row)
    print(f"\n| systems | runs | holds | warns | median error | slowest |\n|{'---|' * 6}")
    for name in sorted(rows, key=lambda name: name == "all"):
        holds, warns, shares, seconds = np.transpose(rows[name])
        cells = f"{holds.mean():.0%} | {warns.mean():.0%} | {np.median(shares):.2%}"
        print(f"| {name} | {len(holds)} | {cells} | {seconds.max():.1f} s |")
    return holds.mean() >= 0.93 and warns.mean() <= 0.03 and np.median(shares) <= 0.01


if arguments.fresh:
    sys.exit(not score_fresh(range(arguments.first, arguments.first + arguments.fresh)))
failures = 0
for hard, columns in [
    (False, ["easy problem", "seeds", "holds", "warns", "width"]),
    (
        True,
        ["hard problem", "seeds", "passes", "holds", "warns or refuses", "`stderr` alone holds"],
    ),
]:
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for problem in PROBLEMS:
        if problem.hard != hard or not any(w in problem.name for w in arguments.words or [""]):
            continue
        trials = [attempt(problem, seed) for seed in range(arguments.seeds)]
        score = Score(trials)
        if hard:
            shares = score.passed, score.held, score.warned, score.held_by_stderr
            cells = [f"{share:.0%}" for share in shares]
        else:
            cells = [f"{score.held:.0%}", f"{score.warned:.0%}", f"{score.width:.2f}"]
        failures += not score.passes()
        mark = "" if score.passes() else " **missed**"
        print(f"| {problem.name}{mark} | {len(trials)} | {' | '.join(cells)} |", flush=True)
        if arguments.warnings:
            print(*sorted({text[:60] for trial in trials for text in trial.messages})[:4], sep="\n")
sys.exit(1 if failures else 0)
