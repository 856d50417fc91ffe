"""The command for first passages, and the comparisons that it reads."""

import json

import numpy as np
import pytest

import rds
from examples import agrees
from rds.cli.options import comparisons

SPACE = rds.Space("x", rds.Block("u", (1, 2)))
WELL = "exit additive-pitchfork --set sigma=0.5 --dt 0.01 --paths 500"


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("x > 0", False),
        ("x<=-1/2", True),
        ("-1 < x < -0.6", False),
        ("abs(x) >= 0.5 and u[0, 1] > u[0,0]", True),
        ("1e-3 ≥ |x|", False),
    ],
)
def test_comparisons_are_read(text, holds):
    assert comparisons(text, SPACE)(np.array([-0.5, 1, 2])) == holds


@pytest.mark.parametrize("text", ["x", "x == 0", "y > 0", "u > 0", "1 > 0", "x + 1 > 0", "x >", ""])
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="Compare a coordinate"):
        comparisons(text, SPACE)


def test_the_mean_time_is_printed_and_saved(command):
    line = f'{WELL} --start -1 --until "x > 0" --until "x < -3" --json --output tip.nc'
    printed = json.loads(command(line).stdout)
    agrees((printed["value"], printed["error"]), 18.42616, within=2)
    assert (printed["targets"], printed["probabilities"]) == (["x > 0", "x < -3"], [1, 0])
    assert rds.load("tip.nc").value == printed["value"]


@pytest.mark.filterwarnings("always::rds.AccuracyWarning")
def test_starts_that_lie_in_a_target_are_pointed_out(command):
    assert "--start" in command(f'{WELL} --until "x > 0"').stderr
