"""The benchmark of gaps leaves out nothing that is public."""

import importlib
from pathlib import Path

import pytest

import rds


@pytest.fixture
def gaps(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent / "benchmarks")
    return importlib.import_module("gaps")


def test_every_public_function_and_command_has_a_case(gaps):
    assert gaps.without_a_case() == []


def test_a_new_function_and_a_new_command_need_cases(gaps, monkeypatch):
    monkeypatch.setattr(rds, "novelty", lambda: None, raising=False)
    monkeypatch.setattr(rds, "__all__", [*rds.__all__, "novelty"])
    monkeypatch.setitem(gaps.cli.main.commands, "novelty", None)
    assert {"novelty", "rds novelty"} <= {*gaps.without_a_case()}
