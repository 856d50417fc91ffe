"""Models under jumps, switches and users' own noise, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rds
from examples import Rotation, agrees, has_mean
from rds import models, testing

FLIP = rds.MarkovShift([[-2, 2], [2, -2]])


def model(base, drift, diffusion=lambda self, x: [], kind=rds.ItoSDE, space=("x",)):
    members = {"base": base, "space": rds.Space(*space), "drift": drift, "diffusion": diffusion}
    return type("Example", (kind,), members)()


def decay(self, x):
    return -x


def unit(self, x):
    return [[1]]


@pytest.mark.parametrize(
    ("kind", "exact"), [(rds.ItoSDE, 0.310930), (rds.StratonovichSDE, 0.5)], ids=["ito", "marcus"]
)
@pytest.mark.slow
def test_proportional_jumps(kind, exact):
    growth = model(rds.PoissonShift(2), lambda self, x: -x / 2, lambda self, x: [x / 2], kind)
    agrees(
        rds.lyapunov_spectrum(growth.discretize(0.002), 0, time=300),
        exact,
        within=0.012,
        by="stderr",
        bias=0.001,
    )


@pytest.mark.parametrize("backend", ["vector", "numba", "python"])
@pytest.mark.slow
def test_marcus_rule_keeps_the_chain_rule_through_large_jumps(backend):
    base = rds.PoissonShift(1, rds.Normal(0, 3))
    turning = model(
        base, lambda self, x: 0 * x, lambda self, x: [[-x[1]], [x[0]]], rds.StratonovichSDE, "ab"
    )
    phi = turning.discretize(0.1, backend=backend)
    omega = phi.base.samples(3)
    (angle,), x = omega(4.0).T, np.array([1.0, 0])
    assert_allclose(phi(4, omega, x), np.c_[np.cos(angle), np.sin(angle)], atol=1e-5)
    assert_allclose(
        phi.tangent(4, omega, x, [0, 1]), np.c_[-np.sin(angle), np.cos(angle)], atol=1e-5
    )


def test_shot_noise_beside_white_noise():
    base = rds.WienerShift() * rds.PoissonShift(5, rds.Normal(0.2, 0.1))
    phi = model(base, decay, lambda self, x: [[0.1, 1]]).discretize(0.01)
    found = rds.stationary_mean(phi, 1, lambda x: (x[0] - 1) ** 2)
    agrees(found, (0.1**2 + 5 * 0.05) / 2, within=0.005)
    testing.check_cocycle(phi, examples=2)


def test_a_superlinear_drift_survives_cauchy_noise():
    phi = model(rds.StableShift(1), lambda self, x: -(x**3), unit).discretize(0.01)
    assert phi.describe()["scheme"] == "adaptive"
    has_mean(abs(phi(5, phi.base.samples(2000), 0)) < 1, 0.742026, within=0.025)


def test_a_linear_drift_under_stable_noise():
    phi = model(rds.StableShift(1.5, 0.01), decay, unit).discretize(0.01)
    assert phi.describe()["scheme"] == "rk4"
    has_mean(np.cos(phi(6, phi.base.samples(4000), 0)), np.exp(-1 / 1.5), within=0.02)


@pytest.mark.slow
def test_telegraph_noise():
    def drift(self, x, z):
        return 2 * z - 1 - x

    found = rds.stationary_mean(model(FLIP, drift).discretize(0.01), 0, lambda x: x[0] ** 2)
    agrees(found, 1 / 5, within=0.0025)


@pytest.mark.parametrize("backend", ["vector", "python"])
def test_arguments_go_by_name(backend):
    drifts = (lambda self, x, z, t: z * t - x, lambda self, x, t, z: z * t - x)
    ends = []
    for drift in drifts:
        phi = model(rds.WienerShift() * FLIP, drift, lambda self, x, t: [[t]])
        phi = phi.discretize(0.1, "euler", backend=backend)
        ends.append(phi(2, omega := phi.base.sample(), 0))
    t, x = np.arange(21) / 10, 0
    for now, (_, z), rise in zip(t, omega(t), np.diff(omega(t)[:, 0]), strict=False):
        x += 0.1 * (z * now - x) + now * rise
    assert_allclose(ends, x)


class Turning(Rotation):
    def value(self, omega, times):
        return np.cos(2 * np.pi * self.translate(times, omega))


class Climbing(Rotation):
    def path(self, omega, times):
        return np.sin(2 * np.pi * self.translate(times, omega))[:, None]


def test_a_users_own_noise():
    base = Turning() * Climbing()
    phi = model(base, lambda self, x, z: z, unit).discretize(0.01)
    omega, t = phi.base.samples(3), np.arange(300) / 100
    assert_allclose(phi(3, omega, 0)[:, 0], omega(t)[:, :, 0].sum(axis=0) / 100 + omega(3.0)[:, 1])
    testing.check_cocycle(phi, examples=2)
    with pytest.raises(ValueError, match=r"rds\.WienerShift\(0\)"):
        model(Turning(), lambda self, x, z, t: z * t).discretize(0.1)
    clocked = model(Turning() * rds.WienerShift(0), lambda self, x, z, t: z * t).discretize(0.1)
    testing.check_cocycle(clocked, examples=2)


@pytest.mark.parametrize("backend", ["vector", "python"])
def test_a_map_on_a_markov_base(backend):
    class Switching(rds.RandomMap):
        space, base, noise = rds.Space("x"), FLIP, rds.Uniform()

        def step(self, x, draw, z):
            return x + draw * z

    phi = Switching().cocycle(backend=backend)
    omega = phi.base.sample()
    assert_allclose(phi(9, omega, 0), omega(np.arange(9)).prod(axis=1).sum())


@pytest.mark.parametrize("scheme", ["heun", "euler", "implicit"])
@pytest.mark.parametrize(
    "base", [rds.PoissonShift(3) * FLIP, rds.StableShift(1.7) * FLIP], ids=repr
)
def test_the_declared_strong_order(base, scheme):
    forced = model(base, lambda self, x, z: z - x - np.sin(x), unit)
    phi = forced.discretize(0.001, scheme)
    omega = phi.base.samples(500)
    exact = phi(2, omega, 0)
    errors = [np.median(abs(phi.with_step(dt)(2, omega, 0) - exact)) for dt in (0.1, 0.02)]
    assert np.log(errors[0] / errors[1]) / np.log(5) == pytest.approx(
        phi.describe()["order"], abs=0.15
    )


def test_a_large_network_with_its_own_spikes():
    base = rds.PoissonShift(20, dim=600) * rds.WienerShift(0)
    cells = model(
        base,
        lambda self, x: 0 * x,
        lambda self, x: rds.diagonal(1 + x),
        space=[rds.Block("x", 600)],
    )
    phi = cells.discretize(0.1)
    omega = phi.base.sample()
    assert_allclose(phi(0.1, omega, np.ones(600)), 2 * 2 ** omega(0.1) - 1)


def test_the_name_base_may_mean_something_else():
    phi = model(10, decay, unit).discretize(0.1)
    assert isinstance(phi.base, rds.WienerShift)


def test_a_notebook_shows_each_kind_of_noise():
    base = rds.WienerShift() * rds.PoissonShift() * FLIP
    shown = model(base, lambda self, x, z: z, lambda self, x: [[1, 2]])._repr_latex_()
    assert all(part in shown for part in ("dW", "dN", "z_{0}"))


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: model(rds.PoissonShift(), decay).discretize(0.1), "0 columns"),
        (lambda: model(FLIP, decay).discretize(0.1), "neither method takes"),
        (lambda: model(rds.PoissonShift(), lambda s, x, z: x, unit).discretize(0.1), "only paths"),
        (lambda: model(rds.PoissonShift(), decay, unit).discretize(0.1, "taylor"), "jump noise"),
        (lambda: model(rds.StableShift(1), decay, unit).discretize(0.0015), "no multiple"),
        (lambda: model(rds.PoissonShift, decay, unit).discretize(0.1), "an instance"),
        (lambda: model(rds.PoissonShift(), decay, unit).ou_conjugacy(), "Wiener noise only"),
        (
            lambda: model(rds.PoissonShift(), decay, unit).discretize(0.1)(
                1, rds.PoissonShift(2).sample(), 0
            ),
            "this system's noise",
        ),
    ],
)
def test_bad_input_is_refused_before_any_work(run, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run()


def test_two_stable_systems_become_unstable_by_switching():
    found = rds.lyapunov_spectrum(models.SwitchedLinear().discretize(0.005), [0, 0], time=400)
    agrees(found, [0.7774, -3.7774], within=0.012, by="stderr", truth_error=3e-4, bias=1e-3)


def test_the_levy_double_well_without_its_barrier():
    phi = models.LevyDoubleWell(a=0, alpha=1, sigma=1).discretize(0.002)
    found = rds.stationary_mean(phi, 0, lambda x: abs(x[0]) < 1, time=200)
    agrees(found, 0.742026, within=0.006)


def test_the_neuron_under_shot_noise_has_its_mean():
    cell = models.ShotNoiseNeuron()
    found = rds.stationary_mean(cell.discretize(0.002), 0, "v", time=300)
    up, down = cell.excitation * cell.weight, cell.inhibition * cell.weight
    agrees(found, (up - cell.reversal * down) / (1 + up + down), within=0.0015)


@pytest.mark.parametrize(("hurst", "variance"), [(0.25, 0.443113), (0.75, 0.664670)])
def test_the_fractional_ornstein_uhlenbeck_process(hurst, variance):
    phi = model(rds.FractionalShift(hurst), decay, unit).discretize(0.01)
    has_mean(phi(6, phi.base.samples(3000), 0) ** 2, variance, within=0.04)


def test_youngs_integral_obeys_the_chain_rule_and_a_rough_one_is_refused():
    def growth(hurst):
        return model(rds.FractionalShift(hurst), decay, lambda self, x: [x]).discretize(0.01)

    phi = growth(0.7)
    omega = phi.base.samples(4)
    assert_allclose(phi(2, omega, 1), np.exp(omega(2.0) - 2), rtol=1e-4)
    with pytest.raises(ValueError, match="H ≤ ½"):
        growth(0.5)


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_the_order_under_fractional_noise_is_at_least_the_declared_one(hurst):
    phi = model(rds.FractionalShift(hurst), lambda self, x: -np.sin(x), unit).discretize(0.001)
    omega = phi.base.samples(200)
    exact = phi(1, omega, 0)
    errors = [np.std(phi.with_step(dt)(1, omega, 0) - exact) for dt in (0.1, 0.02)]
    assert np.log(errors[0] / errors[1]) / np.log(5) > phi.describe()["order"]


def test_coloured_noise_and_a_phase():
    base = rds.OUShift(2) * rds.PhaseShift(frequency=2)
    phi = model(base, lambda self, x, z: z[0] + np.cos(z[1]) - x).discretize(0.01)
    found = rds.stationary_mean(phi, 0, lambda x: x[0] ** 2, time=300)
    agrees(found, 1 / (2 * 2 * 3) + 1 / (2 * 5), within=0.004)


def test_the_parameters_of_a_base_can_be_swept_and_stored(tmp_path):
    def mean(cell):
        return rds.stationary_mean(cell.discretize(0.01), 0, "v", time=20, whole_error=False)

    grid = {"excitation": [5.0, 5.01]}
    with rds.use_threads(1):
        study = rds.sweep(mean, models.ShotNoiseNeuron(), grid, store=tmp_path)
    first, second = study["value"].values
    assert 0 < second - first < study["stderr"].values[0]
