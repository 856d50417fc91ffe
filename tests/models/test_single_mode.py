import attrs
import numpy as np
import pytest

import rds
from examples import agrees, increments
from rds.models import Autoparametric
from rds.models.autoparametric.single_mode import Linearised, Swing, swing_exponents

# An independent spectral computation, with the change between its basis sizes.
REFERENCE = [
    ({"sigma": 0.1}, -0.0904933456, 1e-10),
    ({"sigma": 0.25}, -0.050845875, 1e-9),
    ({"sigma": 0.5}, 0.0361730, 3e-7),
    ({"sigma": 1}, 0.191699, 2e-6),
    ({"sigma": 1.5}, 0.304689, 2e-6),
    ({"sigma": 2}, 0.394909, 2e-6),
    ({"sigma": 3}, 0.560025, 1e-6),
    ({"sigma": 1, "kappa1": 1, "kappa2": 1, "zeta1": 0.5}, 0.0160374135, 1e-10),
    ({"sigma": 0}, -0.1, 0),
]


@pytest.mark.parametrize(("parameters", "value", "error"), REFERENCE)
@pytest.mark.slow
def test_the_spectral_exponent_meets_its_tolerance(parameters, value, error):
    found = Autoparametric(**parameters).single_mode_exponent()
    assert abs(found.value - value) <= found.stderr + error <= 1e-5 + error
    assert float(found) == found.value


@pytest.mark.slow
def test_hard_cases_are_within_their_stated_error():
    resonant = Autoparametric(sigma=0.5, kappa1=4, kappa2=1, zeta1=0.2, zeta2=0.05)
    assert resonant.single_mode_exponent(1e-4).value == pytest.approx(0.189605, abs=1e-4)
    inverted = Autoparametric().single_mode_exponent(1e-4, inverted=True)
    assert inverted.value == pytest.approx(0.59034, abs=1e-4)
    with pytest.warns(rds.AccuracyWarning, match="has not converged"):
        overdamped = Autoparametric(sigma=1, zeta2=1).single_mode_exponent()
    assert not overdamped.provenance["converged"]
    assert abs(overdamped.value + 0.5646) < overdamped.stderr + 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("zeta2", "sigma"), [(0.1, 0.3979531), (0.2, 0.675599), (0.3, 0.97673), (0, 0)]
)
def test_critical_sigma(zeta2, sigma):
    found = Autoparametric(zeta2=zeta2).critical_sigma()
    assert type(found) is float
    assert found == pytest.approx(sigma, abs=3e-5)
    assert Autoparametric(zeta2=zeta2).critical_sigma(1e-3) == pytest.approx(sigma, abs=1e-3)


def test_the_small_noise_formulas_are_right_to_fourth_order():
    for size in (0.02, 0.01):
        weak, both = Autoparametric(sigma=size), Autoparametric(sigma=size, zeta2=size**2)
        assert (weak.small_noise_exponent() + 0.1) / size**2 == pytest.approx(0.99837001)
        assert weak.small_noise_exponent() == pytest.approx(
            weak.single_mode_exponent(1e-9).value, abs=9 * size**4
        )
        exact = both.single_mode_exponent(1e-9).value
        assert both.small_noise_exponent(small_damping=True) == pytest.approx(
            exact, abs=9 * size**4
        )
    with pytest.raises(ValueError, match="single_mode_exponent"):
        Autoparametric(zeta2=1).small_noise_exponent()


def test_the_linearised_scheme_is_the_papers():
    model, tau = Linearised(), 0.05
    phi, state = model.discretize(tau), np.array([0.0, 0, 1, 0])
    for (dW,) in increments(phi.base.sample(), tau, 400):
        block = [[1, -tau], [tau * model.kappa1, 1 + 2 * tau * model.zeta1]]
        eta, speed = np.linalg.solve(block, [state[0], state[1] + model.sigma * dW])
        kick = model.sigma * dW - tau * (
            model.kappa2 + 2 * model.zeta1 * speed + model.kappa1 * eta
        )
        swing = [[1, -tau], [0, 1 + 2 * tau * model.zeta2]]
        state = [eta, speed, *np.linalg.solve(swing, [state[2], state[3] + kick * state[2]])]
    result = phi(20, phi.base.sample(), [0] * 5)
    assert result[:4] == pytest.approx(
        [eta, speed, np.arctan(state[3] / state[2]), np.log(np.hypot(*state[2:]))]
    )


def test_a_family_of_swings_grows_as_each_does_in_polar_form():
    values = {"sigma": [0, 0.5, 2], "zeta2": [0.1, 0.5, 0.02]}
    found = swing_exponents(rds.Family(Swing(), **values), 0.02, 50, 3)
    for row, model in enumerate(rds.Family(Autoparametric(), **values)):
        alone = model.discrete_exponent(0.02, time=50, paths=3)
        for name, column in found.items():
            assert column[row] == pytest.approx(getattr(alone, name), abs=1e-9)


def test_the_swings_equation_has_the_exact_exponent():
    phi, across = Swing(sigma=0.5).discretize(0.05, "heun"), ["beta", "beta_dot"]
    found = rds.lyapunov_spectrum(phi, [0, 0, 0, 0], across=across, count=1, time=2000)
    agrees(found, 0.0361730, within=0.002)


@pytest.mark.slow
def test_growth_average_and_transverse_exponent_agree():
    model, expected = Autoparametric(sigma=0.5), 0.0361730 - 0.0044
    agrees(
        model.discrete_exponent(0.01, time=4000),
        expected,
        within=0.0015,
        by="stderr",
        truth_error=2e-4,
    )
    agrees(
        model.discrete_exponent(0.001, method="average"),
        0.0361730,
        within=0.003,
        by="stderr",
        bias=0.001,
    )
    across = rds.lyapunov_spectrum(
        model.discretize(0.01), model.plane().mean, time=4000, across=["u1", "u2"]
    )
    agrees(
        across,
        [expected, -np.log(1.002) / 0.01 - expected],
        within=0.0015,
        by="stderr",
        truth_error=2e-4,
    )


def test_the_unstable_plane_at_pi_is_held():
    model = Autoparametric()
    phi, x0 = model.discretize(0.005, "heun"), model.plane(inverted=True).mean
    agrees(
        rds.lyapunov_spectrum(phi, x0, time=300, across=["u1", "u2"], count=1),
        0.59034,
        within=0.012,
        by="stderr",
        bias=0.002,
    )
    agrees(
        rds.lyapunov_spectrum(phi, x0, time=300, along=["v1", "v2"]),
        -(8**-0.5),
        within=0.00025,
        by="stderr",
        bias=1e-4,
    )


def test_a_subclass_with_other_equations_does_not_get_the_papers_numbers():
    @attrs.frozen
    class Quiet(Autoparametric):
        def diffusion(self, x):
            return [[0]] * 4

    for call in (Quiet().single_mode_exponent, Quiet().flow, Quiet().critical_sigma):
        with pytest.raises(ValueError, match="changes the equations"):
            call()


class Stopped(Autoparametric):
    @rds.event
    def stop(self, x):
        return x[0] - 0.3, [x[0], -0.7 * x[1], x[2], x[3]]


class Kicked(Autoparametric):
    base = rds.PoissonShift(rate=1)


class Walled(Autoparametric):
    space = rds.Space("v1", rds.Interval("v2", low=-1, high=1), rds.Angle("u1"), "u2")


@pytest.mark.parametrize("kind", [Stopped, Kicked, Walled])
def test_nor_does_one_with_events_walls_or_other_noise(kind):
    model = kind()
    for call in (
        model.single_mode_exponent,
        model.small_noise_exponent,
        model.critical_sigma,
        model.additive,
        model.flow,
        lambda: model.discrete_exponent(0.01),
    ):
        with pytest.raises(ValueError, match="paper's formulas do not apply"):
            call()
    model.flow(0.01, "heun")


def test_a_subclass_that_only_has_other_defaults_gets_the_papers_numbers():
    @attrs.frozen
    class Gentle(Autoparametric):
        sigma: float = 0.1

    assert Gentle().small_noise_exponent() == pytest.approx(-0.1 + 0.99837 * 0.01, abs=1e-6)
    assert Gentle().additive() == Autoparametric(sigma=0.1).additive()
