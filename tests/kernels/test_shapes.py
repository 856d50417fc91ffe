"""Models that differ only in the values of their parameters share their programs."""

import attrs
import numpy as np
import pytest

import rds
from rds.compiler.kernels.vector import iterated

POWER = 3


@attrs.frozen
class Bent(rds.RandomMap):
    a: float = 0.5
    b: float = 0.25
    space = rds.Space("x")
    noise = rds.Normal()

    def step(self, x, draw):
        return self.a * x**POWER + (self.b if self.b > 0 else 0) * np.sin(x) + 0.1234 * draw


def slope(model):
    phi = model.cocycle()
    return phi.jacobian(1, phi.base.sample(), [2.0]).item()


def test_the_derivative_is_taken_once_for_a_class(monkeypatch):
    slope(Bent())
    monkeypatch.setattr(iterated, "differentiate", None)
    for a, b in [(1.0, 1.0), (0.0, 3.0), (-2.0, 0.5)]:
        assert slope(Bent(a, b)) == pytest.approx(12 * a + b * np.cos(2), rel=1e-14)


def test_another_branch_or_another_global_is_another_program(monkeypatch):
    slope(Bent())
    assert slope(Bent(b=-1.0)) == 6
    monkeypatch.setitem(globals(), "POWER", 4)
    assert slope(Bent(b=-1.0)) == 16
