"""A few seeds of each row of ``python tests/calibration``, whose table takes many."""

import attrs
import pytest
from calibration import fresh
from calibration.problem import Problem, Score, attempt
from calibration.table import PROBLEMS

import rds

SEEDS = 2


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_the_error_is_small_and_holds_the_truth_or_the_warning_is_the_right_one(problem):
    trials = [attempt(problem, seed) for seed in range(SEEDS)]
    assert Score(trials).is_narrow, trials
    for trial in trials:
        assert trial.passes(errors=4).all(), trial


@pytest.mark.parametrize(
    "number", [0, 2, 4, 5, 6, 7, *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 18))]
)
@pytest.mark.slow
def test_a_fresh_problem_needs_only_its_model(number):
    for problem in fresh.problems(number):
        trial = attempt(problem, number)
        assert Score([trial]).is_narrow and trial.passes(errors=3.5).all(), trial


def scored(found, cause=None, **options):
    def run(seed):
        if cause is not None:
            rds.AccuracyWarning.issue("Beware.")
        return attrs.evolve(found, provenance={"doubts": [cause]})

    problem = Problem("one", 1, run, within=0.3, hard=True, **options)
    return Score([attempt(problem, 0)]).passes()


def test_neither_a_wide_error_nor_the_wrong_warning_passes():
    near, far, wide = rds.Estimate(1.1, 0.1), rds.Estimate(2, 0.1), rds.Estimate(2, 1)
    assert scored(near) and not scored(far) and not scored(wide)
    assert scored(far, "heavy tails", doubt="heavy tails")
    assert not scored(far, "the sign", doubt="heavy tails")
    assert not scored(near, "the sign")
    assert not scored(wide, "heavy tails", doubt="heavy tails")
