import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import rds
from examples import Duffing, agrees, sde
from rds.models import AdditivePitchfork, GeometricBrownianMotion, ShearedCycle
from rds.systems.schemes.discretization import _one_step

GENERAL = ["rk4", "gauss", "adaptive", "euler", "heun", "tamed", "implicit"]
COMMUTATIVE = [*GENERAL, "milstein"]


class Hyperbolic(rds.ItoSDE):
    """Nonlinear noise. The solution is sinh(asinh x − t/2 + W)."""

    space = rds.Space("x")

    def drift(self, x):
        return (x - np.sqrt(1 + x**2)) / 2

    def diffusion(self, x):
        return [np.sqrt(1 + x**2)]


class Fading(rds.ItoSDE):
    """Additive noise that depends on time. The solution is (x + sin t + W)/(1 + t)."""

    space = rds.Space("x")

    def drift(self, x, t):
        return (np.cos(t) - x) / (1 + t)

    def diffusion(self, x, t):
        return [[1 / (1 + t)]]


TWO_NOISES = sde(lambda x: -x, lambda x: np.outer(x, [0.6, 0.8]), "xy", rds.StratonovichSDE)
LEVY_AREA = sde(lambda x: [0, -x[1]], lambda x: [[1, 0], [0, x[0]]], "xy")
SINE = sde(lambda x: -2 * np.sin(x), lambda x: [[1]])


def fine(model, scheme):
    return lambda omega: model.discretize(1e-5, scheme)(1, omega, [0.5] * model.space.dim)


# Each case has a model, its solution at t = 1 from 0.5, and the schemes that are measured on it.
CASES = {
    "linear": (GeometricBrownianMotion(-0.5, 1), lambda w: 0.5 * np.exp(w(1) - 0.5), COMMUTATIVE),
    "nonlinear": (Hyperbolic(), lambda w: np.sinh(np.arcsinh(0.5) - 0.5 + w(1)), COMMUTATIVE),
    "commutative": (TWO_NOISES, lambda w: 0.5 * np.exp(w(1) @ [[0.6], [0.8]] - 1), COMMUTATIVE),
    "forced": (Fading(), lambda w: (0.5 + np.sin(1) + w(1)) / 2, ["tamed", "milstein", "euler"]),
    "additive": (SINE, fine(SINE, "heun"), [*COMMUTATIVE, "taylor"]),
    "general": (LEVY_AREA, fine(LEVY_AREA, "euler"), GENERAL),
    "none": (sde(lambda x: -(x**2)), lambda w: 1 / 3, [*COMMUTATIVE[3:], "taylor"]),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_each_scheme_has_the_strong_order_that_it_declares(case):
    model, solution, schemes = CASES[case]
    omega, steps = model.discretize(1).base.samples(1000, seed=1), [0.01, 0.0025, 0.0004]
    exact = solution(omega)
    for scheme in schemes:
        cocycles = [model.discretize(dt, scheme) for dt in steps]
        errors = [np.abs(phi(1, omega, [0.5] * phi.space.dim) - exact).mean() for phi in cocycles]
        order = np.polyfit(np.log(steps), np.log(errors), 1)[0]
        # Where the drift commutes with the noise too, some do better than they promise.
        is_lucky = scheme in ("rk4", "gauss", "adaptive") and schemes is COMMUTATIVE
        expected = 2 if is_lucky else cocycles[0].describe()["order"]
        assert order == pytest.approx(expected, abs=0.15), scheme
        assert scheme in repr(cocycles[0])


@pytest.mark.parametrize(
    ("scheme", "order", "steps"),
    [
        ("rk4", 4, [0.02, 0.01, 0.005]),
        ("gauss", 4, [0.02, 0.01, 0.005]),
        ("rk8", 8, [0.1, 0.0625, 0.05]),
    ],
)
def test_the_high_orders_without_noise(scheme, order, steps):
    class Forced(rds.ItoSDE):
        """The solution from 1 is 1/(1 + sin t)."""

        space = rds.Space("x")

        def drift(self, x, t):
            return -np.cos(t) * x**2

    omega = rds.WienerShift(0).sample()
    cocycles = [Forced().discretize(dt, scheme) for dt in steps]
    times = np.arange(1, 7) / 2
    exact = 1 / (1 + np.sin(times))
    errors = [np.abs(phi.orbit(times, omega, 1).values[:, 0] - exact).max() for phi in cocycles]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, rel=0.0375)
    assert cocycles[0].describe()["order"] == cocycles[0].describe()["weak_order"] == order


def test_order_8_takes_no_noise():
    with pytest.raises(ValueError, match=r"is for no noise.*Use one of: rk4"):
        Duffing().discretize(0.01, "rk8")


#: Itô equations with a drift and a diffusion that do not commute, in SymPy's functions or NumPy's.
WEAK_CASES = {
    "additive": (lambda x, m: [x[1] ** 2 - x[0], m.sin(x[0] + x[1])], lambda x, m: [[1], [0.5]]),
    "one noise": (lambda x, m: [x[1], -(x[0] ** 3)], lambda x, m: [[x[0] * x[1]], [m.cos(x[0])]]),
    "diagonal": (
        lambda x, m: [x[0] * x[1], -m.sin(x[0])],
        lambda x, m: [[m.cos(x[0]), 0], [0, x[1]]],
    ),
}


@pytest.mark.parametrize("case", WEAK_CASES)
@pytest.mark.slow
def test_each_scheme_has_the_weak_order_that_it_declares(case):
    """The mean of one step, by quadrature over ΔW, against the series of the generator L."""
    import sympy

    (drift, diffusion), y, start = WEAK_CASES[case], sympy.symbols("a b"), np.array([0.4, 0.7])
    f, g = sympy.Matrix(drift(y, sympy)), sympy.Matrix(diffusion(y, sympy))
    term, series = sympy.exp(y[0] / 2 + y[1] / 3), []
    for _ in range(3):
        series.append(float(term.subs(dict(zip(y, start, strict=True)))))
        term = (
            sympy.Matrix([term]).jacobian(y).dot(f) + (g.T * sympy.hessian(term, y) * g).trace() / 2
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    normals = np.array([*itertools.product(nodes, repeat=g.shape[1])])
    weights = np.prod([*itertools.product(weights / weights.sum(), repeat=g.shape[1])], axis=1)
    model, steps = sde(lambda x: drift(x, np), lambda x: diffusion(x, np), "ab"), [4e-3, 1e-3]
    for scheme in "rk4", "gauss", rds.Adaptive(1e-11, 1e-13), "heun":
        phi, errors = model.discretize(1, scheme), []
        for dt in steps:
            ends = _one_step(phi.system, np.arange(g.shape[1]), start, 0, normals * dt**0.5, dt)
            exact = series[0] + series[1] * dt + series[2] * dt**2 / 2
            errors.append(abs(weights @ np.exp(ends @ [1 / 2, 1 / 3]) - exact))
        order = np.log(errors[0] / errors[1]) / np.log(4) - 1
        assert order == pytest.approx(phi.describe()["weak_order"], abs=0.15), scheme
        assert scheme == "heun" or phi.describe()["weak_order"] == 2


def turning(m):
    return np.cross(m, np.eye(3)).T


SPIN = sde(lambda m: -np.cross(m, np.cross(m, [0, 0, 1])), turning, "xyz", rds.StratonovichSDE)


def test_a_spin_keeps_its_length_and_has_its_law():
    phi = SPIN.discretize(0.05)
    ends = phi(200, phi.base.samples(8), [0.6, 0, 0.8])
    assert_allclose(np.linalg.norm(ends, axis=1), 1, atol=1e-11)
    # Langevin's function at 2.
    agrees(rds.stationary_mean(phi, [1, 0, 0], "z", time=200), 0.53731, within=0.01, errors=3)


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (Duffing(), "rk4"),
        (SPIN, "gauss"),
        # An ellipse about (0, 3), in Itô's form.
        (
            sde(
                lambda x: [-x[0] / 2, (3 - x[1]) / 2],
                lambda x: [[1e3 * (x[1] - 3)], [-x[0] / 1e3]],
                "xy",
            ),
            "gauss",
        ),
        (sde(lambda x: -x, lambda x: [[x[1]], [-x[0]]], "xy"), "rk4"),
        # Every scheme keeps a sum, and so its square.
        (sde(lambda x: [-x[0], x[0]], lambda x: [[x[0] * x[1]], [-x[0] * x[1]]], "xy"), "rk4"),
        (sde(lambda x: [x[1], -x[0]], space="xy"), "rk4"),
        (sde(lambda x: -np.sign(x), lambda x: [[1]]), "heun"),
        (sde(lambda x: -np.abs(x) * x, lambda x: [[1]]), "rk4"),
        (rds.models.LevyDoubleWell(), "adaptive"),
    ],
)
@pytest.mark.parametrize("backend", [None, "python"])
def test_the_default_suits_the_model(model, scheme, backend):
    assert model.discretize(0.01, backend=backend).describe()["scheme"] == scheme


def test_exponents_through_a_noisy_jump_are_refused_to_four_stages():
    phi = sde(lambda x: -np.sign(x), lambda x: [[1]]).discretize(0.002, "rk4")
    with pytest.raises(ValueError, match="Use scheme='heun'"):
        rds.lyapunov_spectrum(phi, 0.1, time=20)


def test_taylor_has_the_terms_for_time_dependence():
    class Pulsing(rds.ItoSDE):
        """The solution is (x + sin t + W) exp(sin 2t)."""

        space = rds.Space("x")

        def drift(self, x, t):
            return 2 * np.cos(2 * t) * x + np.cos(t) * np.exp(np.sin(2 * t))

        def diffusion(self, x, t):
            return [[np.exp(np.sin(2 * t))]]

    omega, steps = rds.WienerShift().samples(300), [0.01, 0.0025, 0.0004]
    exact = (0.5 + np.sin(1) + omega(1)) * np.exp(np.sin(2))
    errors = [
        np.abs(Pulsing().discretize(dt, "taylor")(1, omega, 0.5) - exact).mean() for dt in steps
    ]
    # The terms in ∫W dt cancel for this equation, which leaves an error of order 2.
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", COMMUTATIVE)
@pytest.mark.parametrize(("kind", "exponent"), [(rds.ItoSDE, -0.25), (rds.StratonovichSDE, 0.25)])
def test_no_scheme_changes_the_calculus(scheme, kind, exponent):
    phi = sde(lambda x: 0.25 * x, lambda x: [x], kind=kind).discretize(0.005, scheme)
    agrees(rds.lyapunov_spectrum(phi, 0, time=400), exponent, within=0.015, by="stderr", bias=0.005)


@pytest.mark.parametrize(
    ("diffusion", "kind"),
    [
        (lambda x: [], "none"),
        (lambda x: np.zeros((2, 3)), "none"),
        (lambda x: [[1, 2], [0, 3]], "additive"),
        (lambda x: np.diag(np.sin(x)), "diagonal"),
        (lambda x: [[x[1]], [x[0] ** 2]], "commutative"),
        (lambda x: [[x[0], -0.3 * x[1]], [x[1], 0.3 * x[0]]], "commutative"),
        (lambda x: np.diag(x[::-1]), "general"),
        (lambda x: [[1, 0], [0, np.maximum(x[0] - 5, 0)]], "general"),
    ],
)
def test_the_kind_of_noise_is_detected(diffusion, kind):
    assert sde(lambda x: -x, diffusion, "xy").discretize(0.1).describe()["noise"] == kind


@pytest.mark.parametrize(("strength", "kind"), [(lambda x: 1, "additive"), (np.sin, "diagonal")])
def test_jumps_count_in_the_kind_of_noise(strength, kind):
    class Shaken(type(sde(lambda x: -x, lambda x: [[strength(x[0])]]))):
        base = rds.StableShift(1.5)

    assert Shaken().discretize(0.1).describe()["noise"] == kind


def test_a_scheme_that_would_be_wrong_is_refused():
    with pytest.raises(ValueError, match=r"for commutative noise.*general.*rk4, .*heun, euler"):
        LEVY_AREA.discretize(0.1, "milstein")
    with pytest.raises(ValueError, match="for additive noise"):
        ShearedCycle().discretize(0.1, "taylor")


def test_taming_and_implicitness_survive_where_euler_explodes():
    omega = rds.WienerShift().sample(1)
    with pytest.raises(rds.DivergenceError, match="stiff"):
        AdditivePitchfork().discretize(0.1, "euler")(300, omega, 1e3)
    for scheme, start in [("tamed", 1e3), ("implicit", 1e9), ("adaptive", 1e9)]:
        phi = AdditivePitchfork().discretize(0.1, scheme)
        assert phi(300, omega, start) == pytest.approx(phi(300, omega, 0), abs=1e-9)


@pytest.mark.parametrize(
    "drift", [lambda x: -1e6 * x, lambda x: -1000 * np.tanh(x), lambda x: x - x**5]
)
def test_the_implicit_step_solves_its_equation_and_has_the_implicit_derivative(drift):
    phi, x = sde(drift).discretize(0.1, "implicit"), np.linspace(-30, 30, 41)[:, None]
    omega = phi.base.sample()
    roots = [brentq(lambda y, x=x: y - 0.1 * drift(y) - x, -99, 99, xtol=1e-20) for (x,) in x]
    assert_allclose(phi(0.1, omega, x)[:, 0], roots, rtol=1e-12, atol=1e-15)
    slopes = drift(np.array(roots) + 1e-20j).imag / 1e-20
    assert_allclose(phi.jacobian(0.1, omega, x)[:, 0, 0], 1 / (1 - 0.1 * slopes), rtol=1e-8)
    assert_array_equal(phi(0.1, omega, x)[3], phi(0.1, omega, x[3]))


def test_an_implicit_step_without_a_root_is_an_error():
    phi = sde(lambda x: x**2).discretize(1, "implicit")
    with pytest.raises(rds.DivergenceError, match="smaller dt"):
        phi(1, phi.base.sample(), 3)


def test_a_users_scheme_that_solves_another_equation_is_refused():
    class Naive(rds.Scheme):
        name, orders = "naive", {"general": 0.5}

        def step(self, sde, x, h):
            return x + sde.stratonovich_drift(x, h.t) * h.dt + sde.diffusion(x, h.t) @ h.dW

    phi, omega = Duffing().discretize(0.1, Naive()), rds.WienerShift().sample()
    assert_array_equal(phi(1, omega, [1, 0]), Duffing().discretize(0.1, "euler")(1, omega, [1, 0]))
    with pytest.raises(ValueError, match="does not solve the equation"):
        GeometricBrownianMotion().discretize(0.1, Naive())
    with pytest.raises(TypeError, match="instance"):
        Duffing().discretize(0.1, Naive)


def test_heun_at_a_kink_is_milstein_with_the_trapezoid_rule_for_the_drift():
    phi = sde(lambda x: -(x**3), lambda x: [abs(x) / 2]).discretize(0.1, "heun")
    omega, x, dt = phi.base.samples(5, seed=1), 1.5, 0.1
    dW = omega(dt)
    guess = x - x**3 * dt + x / 2 * dW
    expected = x - (x**3 + guess**3) * dt / 2 + x / 2 * dW + x / 8 * (dW**2 - dt)
    assert_allclose(phi(dt, omega, [x]), expected, rtol=1e-13)
