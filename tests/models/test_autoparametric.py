import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import agrees, increments
from rds.models import Autoparametric

MODEL = Autoparametric(sigma=1.3, gamma=0.6, kappa1=1.5, kappa2=0.7, zeta1=0.3, zeta2=0.2)


def solved_step(m, state, dW, tau):
    """The paper's implicit equation (I − τJ) x′ = x + τJ₁ + J₂ΔW, solved as it stands."""
    sin = np.sin(state[2])
    s = (1 - m.gamma * sin**2) ** -0.5
    matrix = [
        [0, 1, 0, m.gamma * s * sin],
        [-m.kappa1, -2 * m.zeta1, 0, -2 * m.zeta1 * m.gamma * s * sin],
        [0, 0, 0, s],
        [
            -m.kappa1 * s * sin,
            -2 * m.zeta1 * s * sin,
            0,
            -2 * s**2 * (m.zeta2 + m.zeta1 * m.gamma * sin**2),
        ],
    ]
    pushed = np.add(state, [0, m.sigma * dW, 0, (m.sigma * dW - tau * m.kappa2) * s * sin])
    return np.linalg.solve(np.eye(4) - tau * np.array(matrix), pushed)


def papers_j(m, x):
    s = (1 - m.gamma * np.sin(x[2]) ** 2) ** -0.5
    return [x[0], x[1] + m.gamma * x[3] * np.sin(x[2]) * s, x[2], x[3] * s]


@pytest.mark.parametrize("tau", [1e-3, 0.05, 1.0])
def test_the_closed_form_solves_the_papers_equations(tau):
    phi, barred = MODEL.discretize(tau), np.array([0.4, -1.0, 2.5, 1.5])
    omega = phi.base.sample(1)
    result = phi(60 * tau, omega, papers_j(MODEL, barred))
    for (dW,) in increments(omega, tau, 60):
        barred = solved_step(MODEL, barred, dW, tau)
    assert phi.space.distance(result, papers_j(MODEL, barred)) < 1e-11
    assert_allclose(MODEL.J.forward(omega, barred), papers_j(MODEL, barred))
    assert_allclose(MODEL.J.inverse(omega, papers_j(MODEL, barred)), barred)


# Spectral values of λ₀, with the scheme's bias at τ = 0.01 from 200 paths of length 20,000.
@pytest.mark.parametrize(
    ("sigma", "exponent", "bias"), [(0.5, 0.0361730, -0.0044), (2, 0.394909, -0.0060)]
)
def test_on_the_plane_the_top_exponent_is_the_single_modes(sigma, exponent, bias):
    phi = Autoparametric(sigma=sigma).discretize(0.01)
    top = rds.lyapunov_spectrum(phi, [0, 0, 0, 0], time=4000, count=1)
    agrees(top, exponent + bias, within=0.003, by="stderr", truth_error=3e-4)
    assert top.stderr < 0.003


# Monte Carlo with QR, by an independent program: the scheme at τ = 0.01, and Heun's method.
SPECTRA = [
    (1, None, [0.0955, -0.3513, -0.4859, -0.7540], [5e-4, 5e-4, 6e-4, 11e-4]),
    (2, None, [0.3071, -0.3302, -0.4804, -1.1752], [9e-4, 5e-4, 5e-4, 11e-4]),
    (0.5, "heun", [-0.0334, -0.2510, -0.3332, -0.3785], [4e-4, 3e-4, 3e-4, 5e-4]),
    (2, "heun", [0.3209, -0.3211, -0.4715, -1.1891], [5e-4, 3e-4, 3e-4, 6e-4]),
]


@pytest.mark.parametrize(("sigma", "scheme", "values", "errors"), SPECTRA)
def test_off_the_plane_the_spectrum_is_the_four_dimensional_one(sigma, scheme, values, errors):
    phi = Autoparametric(sigma=sigma).discretize(0.01, scheme)
    agrees(
        rds.lyapunov_spectrum(phi, [0, 0, 1, 0], time=3000),
        values,
        within=0.006,
        by="stderr",
        truth_error=errors,
    )


def test_a_point_near_the_plane_leaves_it():
    phi = Autoparametric(sigma=1).discretize(0.01)
    orbit = phi.orbit(np.arange(900, 1000), phi.base.sample(), [[0, 0, -1e-30, 0], [0, 0, 0, 0]])
    near, on = np.abs(orbit.sel(coordinate="u1")).max("time")
    assert near > 0.1
    assert on == 0


@pytest.mark.parametrize(
    "bad", [{"gamma": 0}, {"gamma": 1}, {"gamma": 1.5}, {"sigma": np.nan}, {"kappa1": np.inf}]
)
def test_impossible_parameters_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Autoparametric(**bad)


def test_the_papers_scheme_takes_wiener_noise_in_any_unit():
    class Periodic(Autoparametric):
        base = rds.WienerShift(unit=2 * np.pi)

    phi = Periodic().discretize(2 * np.pi / 10_000)
    heun, omega = Periodic().discretize(phi.dt, "heun"), phi.base.sample(1)
    ends = [each(1000 * phi.dt, omega, [0, 0, 1, 0]) for each in (phi, heun)]
    assert phi.describe()["scheme"] == "semi-implicit"
    assert ends[0] == pytest.approx(ends[1], abs=0.01)


def test_the_papers_scheme_is_refused_for_other_equations():
    @attrs.frozen
    class Pushed(Autoparametric):
        def drift(self, x):
            v, a, u, b = super().drift(x)
            return [v, a + 0.01, u, b]

    with pytest.raises(ValueError, match=r"does not solve the equation of Pushed.*heun"):
        Pushed().discretize(0.01)
