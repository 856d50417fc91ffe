"""The formulas of the gallery are refused for a subclass that has other equations."""

import attrs
import numpy as np
import pytest

import rds
from rds.models import Autoparametric, MultiplicativePitchfork


@attrs.frozen
class Damped(Autoparametric):
    def drift(self, x):
        return np.add(super().drift(x), [0, -1e-7 * x[1], 0, 0])


class RarelyPushed(Autoparametric):
    def drift(self, x):
        return np.add(super().drift(x), [0, -1 if x[0] > 50 else 0, 0, 0])


class Renamed(Autoparametric):
    space = rds.Space("l", "speed", rds.Angle("theta"), "spin")

    def drift(self, x):
        return super().drift(x)


@pytest.mark.parametrize("kind", [Damped, RarelyPushed])
def test_the_pendulum(kind):
    model, x = kind(), np.zeros(4)
    for call in (
        model.plane,
        model.small_noise_exponent,
        lambda: model.energy(x),
        lambda: model.discrete_energy(x),
        lambda: model.discretize(0.01),
        lambda: model.discretize(0.01, backend="python"),
    ):
        with pytest.raises(ValueError, match=f"{kind.__name__}.*scheme='heun'"):
            call()


def test_other_names_and_an_override_that_changes_nothing_keep_the_formulas():
    assert Renamed(sigma=1, zeta1=0.25).plane().velocity_variance == 1


@pytest.mark.parametrize(
    "members",
    [
        {"drift": lambda self, x: self.a * x - 2 * x**3},
        {"diffusion": lambda self, x: [[self.sigma]]},
        {"base": rds.PoissonShift(1)},
        {"space": rds.Space(rds.Interval("x", high=0.5))},
        {"cull": rds.event(lambda self, x: (x[0] - 1, x / 2))},
    ],
)
def test_the_pitchfork(members):
    model = type("Other", (MultiplicativePitchfork,), members)()
    for call in model.attractor, model.ou_conjugacy, model.random_ode:
        with pytest.raises(ValueError, match="formulas do not apply"):
            call()
