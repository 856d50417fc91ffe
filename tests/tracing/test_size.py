"""Models beyond the limit on operations are refused early, and no others are."""

import numpy as np
import pytest

import rds
from examples import sde
from rds.compiler.tracing import graph
from rds.compiler.tracing.tracer import Tracer

SPACE = [f"x{axis}" for axis in range(10)]


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setattr(graph, "MAX_OPERATIONS", 200)


def test_an_oversized_method_is_refused_after_one_call():
    calls = []

    def drift(x):
        calls.append(x)
        return np.sin(x - x[:, None]).mean(axis=1)

    with pytest.raises(rds.TraceError, match=r"drift takes over 200 operations.*whole arrays"):
        Tracer(sde(drift, space=SPACE), len(SPACE)).vector("drift")
    assert sum(x.dtype == object for x in calls) == 1


def test_a_step_is_refused_if_its_scheme_makes_it_oversized():
    model = sde(lambda x: np.sin(x - x[:4, None]).sum(axis=0), space=SPACE)
    model.discretize(0.1, "euler")
    with pytest.raises(rds.TraceError, match="One step of Example by 'heun' takes over"):
        model.discretize(0.1, "heun", backend="vector")


def test_unused_and_repeated_operations_do_not_count():
    def drift(x):
        chain = (np.eye(10, k=1) * np.sin(x - x[:, None])).sum(axis=1)
        return chain + np.array([np.cos(x).sum() + np.tanh(x).sum() for _ in x])

    sde(drift, space=SPACE).discretize(0.1, "euler")
