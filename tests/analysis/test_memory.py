"""What the memory check expects of each analysis, against what the analysis allocates."""

import tracemalloc

import numpy as np
import pytest

import rds
from examples import sde
from rds._support import checks, machine

pytestmark = pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")

BOX = rds.Box(-1, 1)
FIRING = rds.models.IntegrateAndFire(drive=2, sigma=0).discretize(0.1)


def decay(dim):
    """Return a cocycle without noise, whose buffers have a fixed size anyway."""
    space = [rds.Angle("a"), *(f"x{axis}" for axis in range(1, dim))]
    return sde(lambda x: -x * np.arange(1, dim + 1), space=space).discretize(0.1)


def averaged(analysis, *args, **options):
    return lambda phi, n: analysis(phi, BOX, *args, paths=n, **{"time": 3.2, **options})


def of_cloud(analysis, *args):
    def run(phi, n):
        return analysis(rds.PullbackAttractor(phi, BOX, n, time=0.2), phi.base.sample(), *args)

    return run


def under_omega(analysis):
    return lambda phi, n: analysis(phi, phi.base.sample(), n)


def line(phi):
    return rds.Box(np.zeros(phi.space.dim), np.eye(phi.space.dim)[0])


#: For each analysis, a size at which fixed costs are small, and a call of any size.
CASES = {
    "lyapunov_spectrum": (1000, averaged(rds.lyapunov_spectrum)),
    "lyapunov_spectrum, top": (1000, averaged(rds.lyapunov_spectrum, count=1, whole_error=False)),
    "lyapunov_spectrum, extrapolated": (
        1000,
        averaged(rds.lyapunov_spectrum, extrapolate=True, whole_error=False),
    ),
    "exponent_bias": (1000, averaged(rds.exponent_bias, [0.1], -1)),
    "stationary_mean": (1000, averaged(rds.stationary_mean, "a")),
    "rotation_number": (1000, averaged(rds.rotation_number, "a")),
    "finite_time_exponents": (8000, averaged(rds.finite_time_exponents)),
    "first_passage": (8000, averaged(rds.first_passage, lambda x: abs(x[0]) < 0.01)),
    "escape_rate": (8000, averaged(rds.escape_rate, inside=lambda x: x[1] < 1.5)),
    "event_rate": (1000, lambda _, n: rds.event_rate(FIRING, 0, "spike", paths=n, time=3.2)),
    "event_times": (
        2000,
        lambda _, n: rds.event_times(FIRING, FIRING.base.samples(n), 0, "spike", time=40),
    ),
    "moment_exponent": (4000, lambda phi, n: rds.moment_exponent(phi, BOX, 1, paths=n, time=0.8)),
    "stationary_density": (
        8000,
        lambda phi, n: rds.stationary_density(phi, BOX, "a", paths=n, bins=4, time=0.8),
    ),
    "stationary_density, bins": (
        12_000,
        lambda phi, n: rds.stationary_density(phi, BOX, "a", bins=n, time=0.8),
    ),
    "power_spectrum": (400, averaged(rds.power_spectrum, "x1", time=8)),
    "autocorrelation": (400, averaged(rds.autocorrelation, "x1", time=8)),
    "second_moments": (20_000, lambda phi, n: rds.second_moments(phi, BOX, [0.1, 0.2], paths=n)),
    "strong_error": (
        8000,
        lambda phi, n: rds.strong_error(phi, BOX, [0.2, 0.4], time=0.4, paths=n, reference=phi),
    ),
    "finite_time_field": (
        8000,
        under_omega(
            lambda phi, w, n: rds.finite_time_field(phi, w, line(phi), time=0.2, resolution=n)
        ),
    ),
    "oseledets_vectors": (
        100,
        under_omega(
            lambda phi, w, n: rds.oseledets_vectors(
                phi, w, line(phi).high, 0.1 * np.arange(n), transient=0.2
            )
        ),
    ),
    "synchronization": (
        20_000,
        under_omega(lambda phi, w, n: rds.synchronization(phi, w, line(phi), [0.1], points=n)),
    ),
    "absorption": (
        8000,
        under_omega(lambda phi, w, n: rds.absorption(phi, w, [1, 2], [0.1, 0.2], points=n)),
    ),
    "PullbackAttractor": (50_000, of_cloud(lambda attractor, w: attractor(w))),
    "film": (20_000, of_cloud(rds.film, [0.1, 0.2])),
    "film, frames": (4000, of_cloud(rds.film, 0.1 * np.arange(40))),
    "invariance_defect": (6000, of_cloud(rds.invariance_defect, [0.1])),
    "pullback_convergence": (6000, of_cloud(rds.pullback_convergence, [0.1])),
    "step_convergence": (6000, of_cloud(rds.step_convergence, [0.1])),
    "sample_measure": (
        40_000,
        under_omega(
            lambda phi, w, n: rds.sample_measure(
                rds.PullbackAttractor(phi, BOX, 100, time=0.2), w, "a", bins=n
            )
        ),
    ),
    "Cocycle": (50_000, lambda phi, n: phi(0.1, phi.base.samples(n), line(phi).high)),
    "Cocycle.orbit": (
        4000,
        lambda phi, n: phi.orbit(0.1 * np.arange(50), phi.base.samples(n), line(phi).high),
    ),
}
#: These work on a bounded number of points, or on a spectrum. The last two have their own tests.
OTHERS = {"correlation_dimension", "kaplan_yorke_dimension", "BoxAttractor", "ensemble"}
#: These have a bounded grid, or else the paths of `first_passage`.
OTHERS |= {"resonances", "mean_exit_time", "exit_probability"}


@pytest.fixture(scope="module")
def phi():
    return decay(3)


def expected_over_used(monkeypatch, call, small, size):
    expected = []
    monkeypatch.setattr(checks, "fits_in_memory", lambda _, floats, __: expected.append(8 * floats))
    with rds.use_threads(1):
        # Imports, kernels and buffers are made once.
        call(small)
        expected.clear()
        tracemalloc.start()
        try:
            call(size)
            return max(expected) / tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("name", CASES)
def test_the_check_is_within_a_factor_of_two(name, phi, monkeypatch):
    size, analysis = CASES[name]
    ratio = expected_over_used(monkeypatch, lambda n: analysis(phi, n), min(size // 20, 256), size)
    assert 0.5 < ratio < 2


@pytest.mark.parametrize("time", [0.2, 1])
def test_the_check_of_a_cover_is_within_a_factor_of_two(time, monkeypatch):
    circles = sde(lambda x: [1, 1], space=[rds.Angle("a"), rds.Angle("b")]).discretize(0.1)

    def cover(resolution):
        return rds.BoxAttractor(circles, rds.Box(-np.pi, np.pi), resolution, time)(
            circles.base.sample()
        )

    ratio = expected_over_used(monkeypatch, cover, 4, 100)
    assert 0.5 < ratio < 2


def test_every_analysis_is_measured():
    modules = {name: getattr(getattr(rds, name), "__module__", "") for name in rds.__all__}
    analyses = {name for name, module in modules.items() if module.startswith("rds.analysis")}
    assert analyses - set(CASES) == OTHERS


def test_too_many_paths_are_refused_before_they_move(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: machine.Allowance(10**8, "the mock allows"))
    with pytest.raises(ValueError, match=r"100,000 paths.*0\.2 GB.*allows 0\.1 GB.*fewer paths"):
        rds.stationary_mean(decay(1), 0, lambda x: pytest.fail("ran"), paths=10**5)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_cover_of_an_expanding_system_is_refused_within_the_memory(dim, monkeypatch):
    phi = sde(lambda x: 50 * x, space="xy"[:dim]).discretize(0.01)
    phi(0.01, phi.base.sample(), np.zeros((99, dim)))
    monkeypatch.setattr(machine, "memory", lambda: machine.Allowance(10**8, "the mock allows"))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unless the system expands"):
            rds.BoxAttractor(phi, BOX, 16, 20)(phi.base.sample())
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
