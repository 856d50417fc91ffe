"""A system may fail in any way in a check's own runs, but a bug in the check is raised."""

import numpy as np
import pytest

import rds
from examples import plain_map, sde

OMEGA = rds.WienerShift().sample()
BOX = rds.Box(-2, 2)


class OffLimitsError(Exception):
    pass


class Fenced(rds.Cocycle):
    """It contracts onto 0, and refuses states beyond `BOX`, and any derivative."""

    base, space = rds.WienerShift(), rds.Space("x")

    def evolve(self, t, omega, x):
        if np.abs(x).max() > 2.5:
            raise OffLimitsError
        return x * np.exp(-t)

    def linearize(self, t, omega, x):
        raise OffLimitsError


def test_a_cocycle_that_refuses_other_states_keeps_its_exponent():
    def step(x, w):
        if x.any():
            raise OffLimitsError
        return x

    found = rds.lyapunov_spectrum(plain_map(step, lambda x: 0.5), 0, time=40, paths=2)
    assert found.value == pytest.approx(np.log(0.5))


def test_a_cocycle_that_refuses_other_states_keeps_its_attractor():
    cloud = rds.PullbackAttractor(Fenced(), BOX, 200)(OMEGA)
    assert cloud.provenance["converged"] and cloud.provenance["contraction"] is None
    assert np.abs(cloud.points).max() < 1e-5
    assert rds.BoxAttractor(Fenced(), BOX, 32, time=10)(OMEGA).volume < 0.3


def test_an_observable_that_refuses_other_states_keeps_its_mean():
    def near(x):
        if np.max(x[0]) < 0:
            raise OffLimitsError
        return x[0]

    phi = rds.models.AdditivePitchfork(sigma=0.1).discretize(0.05)
    assert rds.stationary_mean(phi, 1, near, time=100).value == pytest.approx(1, abs=0.01)


def exponent(model):
    return lambda: rds.lyapunov_spectrum(model.discretize(0.01, "heun"), 1, time=10, paths=2)


def cloud(model, time=None):
    return lambda: rds.PullbackAttractor(model.discretize(0.05), BOX, 200, time)(OMEGA)


OU = rds.models.OrnsteinUhlenbeck()
#: The derivative of a polynomial needs no check.
BENT = sde(lambda x: -x - np.sin(x), lambda x: [1])
#: A step of each check that comes after its runs, and an analysis that gets there.
CHECKS = {
    "derivative.quotients._Slopes": exponent(BENT),
    "derivative.jumps._Zoom": exponent(sde(lambda x: -np.tanh(x / 0.01), lambda x: [1])),
    "derivative.jumps._is_reversed": exponent(BENT),
    "wells._remoteness": lambda: rds.stationary_mean(OU.discretize(0.05), 0, "x", time=100),
    "contraction._Stretching": cloud(OU, 5),
    "metastability._invariants": cloud(rds.models.MultiplicativePitchfork()),
}


@pytest.mark.parametrize("kind", [ValueError, TypeError, ZeroDivisionError])
@pytest.mark.parametrize("name", CHECKS)
def test_a_bug_in_a_check_is_raised(name, kind, monkeypatch):
    def bug(*arguments):
        raise kind("a bug")

    monkeypatch.setattr(f"rds.diagnostics.{name}", bug)
    with pytest.raises(kind, match="a bug"):
        CHECKS[name]()
