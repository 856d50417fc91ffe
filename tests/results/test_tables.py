import csv

import numpy as np
import pytest
import xarray

import rds


@pytest.fixture
def rows(tmp_path):
    def written(result):
        rds.save(result, tmp_path / "table.csv")
        with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.reader(file))

    return written


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@x", "\t=x"])
def test_text_is_no_formula_and_numbers_stay_numbers(rows, text):
    safe = f"'{text}"
    assert rows(rds.Cloud([[-1.5]], rds.Space(text))) == [["point", safe], ["0", "-1.5"]]
    variables = {f"{text}2": (text, [-1, 2]), "note": (text, ["a", text])}
    assert rows(xarray.Dataset(variables, {text: [text, "b"]})) == [
        [safe, f"{safe}2", "note"],
        [safe, "-1", "a"],
        ["b", "2", safe],
    ]


def test_a_coordinate_keeps_its_name_and_other_headings_give_way(rows):
    cloud = rds.Cloud([[1.0, 2.0, 3.0]], rds.Space("point", "point_", "coordinate"))
    assert rows(cloud) == [["point__", "point", "point_", "coordinate"], ["0", "1.0", "2.0", "3.0"]]
    dims = ("time", "coordinate")
    variables = {"a": (dims, [[1, 2]]), "b": (dims, [[3, 4]])}
    labels = {"time": [9], "coordinate": ["time", "b_time"]}
    assert rows(xarray.Dataset(variables, labels)) == [
        ["time_", "time", "b_time", "b_time_", "b_b_time"],
        ["9", "1", "2", "3", "4"],
    ]


def test_only_a_lone_row_has_no_index(rows):
    assert rows(rds.Estimate(1.5, 0.5)) == [["value", "stderr", "error"], ["1.5", "0.5", "0.5"]]
    study = xarray.Dataset({"a": ("row", np.array([7]))}, {"row": [3], "fixed": 2})
    assert rows(study) == [["row", "fixed", "a"], ["3", "2", "7"]]


@pytest.mark.parametrize("text", ["a\rb", "a\nb", 'a,"b"', "(a)"], ids=ascii)
def test_text_stays_in_its_cell(rows, text):
    assert rows(xarray.Dataset({text: ("k", [1])}, {"k": ["c"]})) == [["k", text], ["c", "1"]]
    assert rows(xarray.Dataset({"v": ("k", [1])}, {"k": [text]})) == [["k", "v"], [text, "1"]]
