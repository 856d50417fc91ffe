"""What a user's model can be."""

import dataclasses
import math
import pickle
import subprocess
import sys

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special

import rds
from examples import Duffing, agrees, has_mean, sde
from rds.models import KickedRotor, Lorenz96, MultiplicativePitchfork
from rds.testing import check_cocycle

OMEGA = rds.WienerShift().sample(1)
RATE = 1.0


@attrs.frozen
class Linear(rds.ItoSDE):
    matrix: np.ndarray

    @property
    def space(self):
        return rds.Space(*(f"x{i}" for i in range(len(self.matrix))))

    def field(self, x):
        return self.matrix @ x

    def drift(self, x):
        return self.field(x)


def test_array_parameters_set_the_dimension_and_compile_once():
    first, second = np.random.default_rng(0).normal(size=(2, 3, 3))
    result = Linear(first).flow()(1, OMEGA, [1, 2, 3])
    assert_allclose(result, linalg.expm(first) @ [1, 2, 3], atol=1e-6)
    assert Linear(first).flow().source() == Linear(second).flow().source()
    with pytest.raises(ValueError, match="matrix must be finite"):
        Linear(first * np.nan)
    with pytest.raises(TypeError, match="real and imaginary"):
        Linear(first * 1j)


@pytest.mark.parametrize("decorate", [attrs.frozen, attrs.define, dataclasses.dataclass])
@pytest.mark.parametrize("rate", [np.sqrt, math.sqrt, special.gamma, lambda a: a if a > 2 else -a])
def test_any_python_may_be_applied_to_parameters(decorate, rate):
    @decorate
    class Decay(rds.ItoSDE):
        a: float
        space = rds.Space("x")

        def drift(self, x):
            return -rate(self.a) * x

    for a in (1.5, 3):
        assert Decay(a).flow()(1, OMEGA, 1) == pytest.approx(np.exp(-rate(a)), rel=1e-7)


def test_a_kernel_is_never_stale(monkeypatch):
    model = sde(lambda x: -RATE * x)
    assert model.flow()(1, OMEGA, 1) == pytest.approx(np.exp(-1))
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert model.flow()(1, OMEGA, 1) == pytest.approx(np.exp(-2))
    assert sde(lambda x: x).flow()(1, OMEGA, 1) == pytest.approx(np.exp(1))


def test_components_do_not_share_a_noise():
    phi = sde(lambda x: -x, lambda x: np.diag([1, 0.5]), "xy").discretize(0.01)
    x = phi(10, phi.base.samples(20_000), [0, 0])
    has_mean(x[:, :, None] * x[:, None, :], [[0.5, 0], [0, 0.125]], within=0.012)
    with pytest.raises(TypeError, match=r"ambiguous.*\[\[a\], \[b\]\].*np\.diag"):
        sde(lambda x: -x, lambda x: [1, 0.5], "xy").discretize(0.01)
    with pytest.raises(TypeError, match="2 rows"):
        sde(lambda x: -x, lambda x: [[1, 0.5]], "xy").discretize(0.01)


def test_the_clock_is_carried_by_omega():
    class Forced(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x, t):
            return np.cos(t) - x

    for phi in (Forced().discretize(1e-3), Forced().flow()):
        check_cocycle(phi, tolerance=0)
        for omega in (OMEGA, phi.base.samples(5)):
            settled = phi.pullback(30, phi.base.shift(2, omega), 0)
            assert_allclose(settled, (np.cos(2) + np.sin(2)) / 2, atol=1e-6)


@pytest.mark.parametrize("scheme", ["euler", "heun", "milstein"])
def test_leaving_the_domain_is_an_error_with_a_remedy_that_works(scheme):
    paths = rds.WienerShift().samples(100)
    with pytest.raises(rds.DivergenceError, match=r"at t=\d.*rds\.Interval\('x', low=0\)"):
        sde(lambda x: 0.1 - x, lambda x: [np.sqrt(x)]).discretize(0.01, scheme)(5, paths, 0.1)
    walled = sde(lambda x: 1 - x, lambda x: [np.sqrt(x)], [rds.Interval("x", low=0)])
    x = walled.discretize(0.01, scheme)(5, rds.WienerShift().samples(2000), 1)
    has_mean(np.hstack([x, (x - 1) ** 2]), [1, 0.5], within=0.06)
    guarded = sde(lambda x: 0.1 - x, lambda x: [np.sqrt(np.maximum(x, 0))]).discretize(0.01, scheme)
    assert np.isfinite(guarded.jacobian(5, paths, 0.1)).all()
    x = guarded(5, guarded.base.samples(20_000), 0.1)
    has_mean(np.hstack([x, (x - 0.1) ** 2]), [0.1, 0.05], within=0.006)


@pytest.mark.slow
def test_too_many_coordinates_are_refused_before_tracing():
    with pytest.raises(ValueError, match="at most 1,048,576"):
        sde(lambda x: 1 / 0, space=[rds.Block("x", 2**20 + 1)]).discretize(0.01)


def test_a_flow_takes_any_time_and_knows_its_error():
    flow = sde(lambda x: [0], lambda x: [[1]]).flow(step=0.3)
    for omega in (OMEGA, flow.base.shift(-np.e, OMEGA)):
        times = [0.01, 0.02, 0.3, 1, np.pi]
        assert_allclose([flow(t, omega, 0) for t in times], omega(times), atol=1e-14)
        assert_allclose(flow.orbit(times, omega, 0), omega(times), atol=1e-14)
    growth = sde(lambda x: -x, lambda x: [x], kind=rds.StratonovichSDE).flow(1e-3)
    paths = growth.base.samples(200)
    errors = np.abs(growth(np.pi, paths, 1) - np.exp(paths(np.pi) - np.pi))
    assert growth.error(np.pi, paths, 1).mean() == pytest.approx(errors.mean(), rel=0.2)


def test_a_flow_obeys_the_cocycle_law_off_its_grid_to_its_error():
    flow, (s, t) = Duffing().flow(), (0.123456789, 0.87654)
    parts = flow(t, flow.base.shift(s, OMEGA), flow(s, OMEGA, [1, 0]))
    assert flow.space.distance(parts, flow(t + s, OMEGA, [1, 0])) < 1e-6
    assert_array_equal(flow.orbit([0.5, 1], OMEGA, [1, 0])[1], flow(1, OMEGA, [1, 0]))


def test_random_fibonacci_numbers_grow_at_viswanaths_rate():
    @attrs.frozen
    class Product(rds.RandomMap):
        matrices: np.ndarray
        space, noise = rds.Space("x", "y"), rds.Categorical([0.5, 0.5])

        def step(self, x, k):
            return self.matrices[k] @ x

    phi = Product(np.array([[[0.0, 1], [1, 1]], [[0, 1], [1, -1]]])).cocycle()
    assert phi.dt == 1
    agrees(
        rds.lyapunov_spectrum(phi, [0, 0], time=50_000),
        np.log(1.13198824) * np.array([1, -1]),
        within=0.0006,
        by="stderr",
    )


def test_a_map_reads_the_draws_and_the_time_that_omega_shows():
    class Mixed(rds.RandomMap):
        space = rds.Space("x")
        noise = rds.Normal(1, 2), rds.Uniform(-1, 0), rds.Categorical([0.2, 0.8])

        def step(self, x, draws, t):
            return draws[1] * x + np.choose(draws[2], [draws[0], t])

    phi, x = Mixed().cocycle(), 0.5
    omega = phi.base.shift(-7, phi.base.sample(3))
    for t, (normal, uniform, k) in enumerate(omega(np.arange(20)), start=-7):
        x = uniform * x + (t if k else normal)
    assert phi(20, omega, 0.5) == pytest.approx(x, rel=1e-13)


def test_a_map_cannot_hide_an_infinite_state():
    class Reciprocal(rds.RandomMap):
        space, noise = rds.Space("x"), ()

        def step(self, x, draws):
            return 1 / x

    phi = Reciprocal().cocycle()
    with pytest.raises(rds.DivergenceError, match="t=1,"):
        phi(2, phi.base.sample(), 0)


@pytest.mark.slow
def test_a_model_from_a_script_runs_in_another_process(tmp_path):
    (tmp_path / "script.py").write_text(
        "import attrs, pickle, sys, rds\n"
        "@attrs.frozen\n"
        "class Own(rds.ItoSDE):\n"
        "    a: float\n"
        "    space = rds.Space('x')\n"
        "    def drift(self, x): return -self.a * x**3\n"
        "    def diffusion(self, x): return [x]\n"
        "phi = (model := Own(2.0)).discretize(0.01)\n"
        "sys.stdout.buffer.write(pickle.dumps((phi(1, phi.base.sample(1), 1), model, phi)))\n"
    )
    result, model, phi = pickle.loads(
        subprocess.check_output([sys.executable, tmp_path / "script.py"])
    )
    assert_array_equal(phi(1, OMEGA, 1), result)
    assert_array_equal(model.discretize(0.01)(1, OMEGA, 1), result)


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (Duffing(), r"dp &= \left(- damping p - q^{3} + q\right)\,dt + \left(\sigma\right)\, dW"),
        (MultiplicativePitchfork(), r"\circ dW"),
        (MultiplicativePitchfork().random_ode(), r"\frac{dy}{dt}"),
        (KickedRotor(), r"\theta &\mapsto"),
        (Lorenz96(), r"\vdots"),
    ],
)
def test_a_notebook_shows_the_equations(model, text):
    assert text in model._repr_latex_()


def test_the_vector_back_end_takes_a_large_matrix_only_if_it_is_sparse():
    ring = np.roll(np.eye(256), 1, axis=1) - 2 * np.eye(256)
    x = np.cos(np.arange(256))
    assert_allclose(
        Linear(ring).discretize(0.1, "euler", backend="vector")(0.1, OMEGA, x),
        x + 0.1 * ring @ x,
        atol=1e-15,
    )
    with pytest.raises(rds.TraceError, match="65,536 entries"):
        Linear(ring + 0.5).discretize(0.1, backend="vector")


def test_a_plain_model_may_keep_its_parameters_in_slots():
    class Slotted(rds.ItoSDE):
        __slots__ = ("sigma",)
        space = rds.Space("x")

        def __init__(self, sigma):
            self.sigma = sigma

        def drift(self, x):
            return -x

        def diffusion(self, x):
            return [[self.sigma]]

    moved = Slotted(2.0).ou_conjugacy().forward(OMEGA, [1])
    assert_allclose(moved, 1 - 2 * rds.StationaryOU()(OMEGA))


def test_a_random_ode_may_have_a_heun_step_of_its_own():
    class Decay(rds.RandomODE):
        space = rds.Space("x")

        def field(self, x, z):
            return -x

        def _heun_step(self, dt):
            return 1 - dt + dt**2 / 2

    assert_allclose(Decay().flow(0.1)(1, OMEGA, [1]), Decay()._heun_step(0.1) ** 10)
