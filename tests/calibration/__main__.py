"""Print the calibration table: ``python tests/calibration [--seeds N] [WORD ...]``.

Words choose the problems whose names contain one. The exit status is 1 if a problem fails.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from calibration.problem import Score, attempt
from calibration.table import PROBLEMS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=100)
parser.add_argument("--warnings", action="store_true", help="show a warning of each problem")
parser.add_argument("words", nargs="*")
arguments = parser.parse_args()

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
