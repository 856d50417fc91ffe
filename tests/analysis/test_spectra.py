"""Power spectra and autocorrelations, against closed forms."""

import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure

import rds
from examples import agrees, sde
from rds import errors
from rds.diagnostics.leakage import cusp_bias
from rds.models import OrnsteinUhlenbeck
from rds.work.moves import pieces

OU = OrnsteinUhlenbeck().discretize(0.05)
#: q″ + 2ζq′ + κ(q − 5) = Ẇ with ζ = 0.2 and κ = 1. Its mean, 5, is far from zero.
OSCILLATOR = sde(lambda x: [x[1], 5 - x[0] - 0.4 * x[1]], lambda x: [[0], [1]], space=("q", "v"))


class Telegraph(rds.ItoSDE):
    """x′ = −x ± 1, where the sign flips at rate 2."""

    space = rds.Space("x")
    base = rds.MarkovShift([[-2, 2], [2, -2]])

    def drift(self, x, z):
        return -x + 2 * z[0] - 1


class Alternating(rds.RandomMap):
    space = rds.Space("x")
    base = rds.BernoulliShift(rds.Normal(0, 1))

    def step(self, x, z):
        return 1 - 0.7 * x + z[0]


def forced(amplitude, frequency):
    """Return OU with a periodic force, and the variance that this adds."""

    class Forced(rds.ItoSDE):
        space = rds.Space("x")

        def drift(self, x, t):
            return -x + amplitude * np.cos(frequency * t)

        def diffusion(self, x):
            return [[1]]

    return Forced(), amplitude**2 / (1 + frequency**2) / 2


def lorentzian(w):
    return 1 / (1 + w**2)


def ringing(t):
    w = np.sqrt(0.96)
    return np.exp(-0.2 * t) * (np.cos(w * t) + 0.2 / w * np.sin(w * t)) / 0.8


#: A cocycle, its spectrum and its autocorrelation.
KNOWN = {
    "ou": (lambda: OU, lorentzian, lambda t: np.exp(-t) / 2),
    "slow": (
        lambda: OrnsteinUhlenbeck(a=0.01).discretize(2),
        lambda w: 1 / (1e-4 + w**2),
        lambda t: 50 * np.exp(-t / 100),
    ),
    "oscillator": (
        lambda: OSCILLATOR.discretize(0.05),
        lambda w: 1 / ((1 - w**2) ** 2 + 0.16 * w**2),
        ringing,
    ),
    "telegraph": (
        lambda: Telegraph().discretize(0.05),
        lambda w: 8 / (16 + w**2) / (1 + w**2),
        lambda t: (4 * np.exp(-t) - np.exp(-4 * t)) / 15,
    ),
    "map": (
        lambda: Alternating().cocycle(),
        lambda w: 1 / (1.49 + 1.4 * np.cos(w)),
        lambda t: (-0.7) ** t / 0.51,
    ),
}
#: How many errors a value may be off, among hundreds.
MANY = 4.5


@pytest.mark.parametrize("name", KNOWN)
def test_the_defaults_resolve_known_spectra_and_correlations(name):
    make, spectrum, correlation = KNOWN[name]
    phi = make()
    arguments = phi, np.zeros(phi.space.dim), phi.space.names[0]
    found, variance = rds.power_spectrum(*arguments, paths=32), correlation(0.0)
    agrees(
        found,
        spectrum(found.x),
        within=(0.6 if name == "map" else 0.2) * spectrum(found.x).max(),
        errors=MANY,
    )
    assert np.median(np.hypot(found.stderr, found.window_error) / found.value) < 0.06
    # The errors are not too wide either. The step's is a bound, so look where it is the lesser.
    is_sampled = found.stderr > (0 if found.step_error is None else found.step_error)
    assert is_sampled.sum() > 20
    assert np.std(((found.value - spectrum(found.x)) / found.error)[is_sampled]) > 0.6
    assert np.trapezoid(found.value, found.x) / np.pi == pytest.approx(variance, rel=0.08)
    assert found.variance == pytest.approx(variance, rel=0.06)
    found = rds.autocorrelation(*arguments, paths=32)
    agrees(found, correlation(found.x), within=0.1 * correlation(0), errors=MANY)
    assert np.median(found.error) < 0.02 * variance
    assert abs(correlation(found.x[1])) > 0.6 * variance > 60 * abs(correlation(found.x[-1]))


def test_aliasing_at_the_step_is_within_the_error():
    found = rds.power_spectrum(OU, 0, "x", highest=np.pi / 0.05, time=300)
    assert found.value[-1] > 2 * lorentzian(found.x[-1])
    agrees(found, lorentzian(found.x), within=0.15, errors=MANY)


def test_a_line_beyond_the_highest_frequency_does_not_fold_back():
    # Looks at every second step, or at every fourth, would show this line at ω = 10.
    model, _ = forced(200, np.pi / 0.001 - 10)
    found = rds.power_spectrum(model.discretize(0.001), 0, "x", highest=20, time=100, paths=16)
    agrees(found, lorentzian(found.x), within=0.3, errors=MANY)


def test_a_line_has_the_right_area_and_its_leakage_is_within_the_error():
    model, power = forced(30, 3.03)
    with pytest.warns(rds.AccuracyWarning, match=r"narrower than the resolution.*ω = 3\.0"):
        found = rds.power_spectrum(model.discretize(0.02), 0, "x", paths=16)
    agrees(found, lorentzian(found.x), within=1.5e4, errors=MANY)
    near = np.abs(found.x - 3.03) < 3 * found.x[1]
    area = (found.value - lorentzian(found.x))[near].sum() * found.x[1] / np.pi
    assert area == pytest.approx(power, rel=0.01)


def test_lags_of_whole_periods_do_not_keep_time_with_the_forcing():
    model, power = forced(4, 2 * np.pi)
    found = rds.autocorrelation(model.discretize(0.02), 0, "x", lags=[0, 1, 2], time=300)
    agrees(found, np.exp(-found.x) / 2 + power, within=0.015, errors=MANY)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
def test_subtracting_the_mean_leaves_no_bias():
    # Steps of 1 make white noise. Left in, the bias would be 1/60 at each lag, and a fifth of S(0).
    runs = 150
    white = OrnsteinUhlenbeck(a=1).discretize(1, scheme="euler")
    options = {"paths": 2, "whole_error": False}
    for analysis, settings, exact in [
        (rds.autocorrelation, {"lags": [0, 5], "time": 40}, [1, 0]),
        (rds.power_spectrum, {"resolution": np.pi / 10, "time": 40}, [1, 1]),
    ]:
        found = np.array(
            [analysis(white, 0, "x", seed=s, **settings, **options).value[:2] for s in range(runs)]
        )
        agrees((found.mean(axis=0), found.std(axis=0) / runs**0.5), exact, within=0.12)


def test_an_angle_may_lie_on_the_seam_but_not_go_round():
    def pendulum(noise):
        return sde(np.sin, lambda x: [[noise]], space=[rds.Angle("a")]).discretize(0.05)

    found = rds.power_spectrum(pendulum(0.05), 3, "a", time=300, paths=16)
    agrees(found, 0.05**2 * lorentzian(found.x), within=0.0005, errors=MANY)
    with pytest.raises(ValueError, match="goes round its circle"):
        rds.autocorrelation(pendulum(2), 3, "a")


@pytest.mark.slow
def test_a_cocycle_with_no_step():
    class Phase(rds.Cocycle):
        base, space = rds.WienerShift(), rds.Space(rds.Angle("a"))

        def evolve(self, t, omega, x):
            return x + 2 * t + np.ravel(omega(t))[0]

    found = rds.power_spectrum(Phase(), 0, lambda x: np.cos(x[0]), paths=1)
    exact = 1 / (1 + 4 * (found.x - 2) ** 2) + 1 / (1 + 4 * (found.x + 2) ** 2)
    agrees(found, exact, within=0.8, errors=MANY)


def test_heavy_tails_and_an_unvisited_well_are_warned_of():
    with pytest.warns(rds.AccuracyWarning, match="tail is heavy"):
        rds.power_spectrum(OU, 0, lambda x: np.exp(2 * x[0] ** 2), time=400, whole_error=False)
    wells = sde(lambda x: x - x**3, lambda x: [[0.1]]).discretize(0.05)
    with pytest.warns(rds.AccuracyWarning, match="no path has visited"):
        rds.autocorrelation(wells, 1, "x", time=200, paths=16)


def test_a_constant_has_no_power():
    found = rds.power_spectrum(OU, 0, lambda x: 0 * x[0] + 3, time=50, paths=2)
    assert not found.value.any() and not found.error.any()
    found.plot(Figure().add_subplot())


@pytest.mark.parametrize("analysis", [rds.power_spectrum, rds.autocorrelation])
def test_stores_workers_files_and_pictures(analysis, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    options = {"paths": 40, "whole_error": False}
    plain = analysis(OU, 0, "x", time=300, **options)
    with ThreadPoolExecutor(2) as pool:
        shared = analysis(OU, 0, "x", time=300, store=tmp_path / "run", executor=pool, **options)
    assert np.array_equal(shared.value, plain.value)
    longer = analysis(OU, 0, "x", time=600, store=tmp_path / "run", **options)
    assert np.array_equal(longer.x, plain.x)
    assert longer.stderr.mean() < 0.8 * plain.stderr.mean()
    rds.save(plain, tmp_path / "found.nc")
    loaded = rds.load(tmp_path / "found.nc")
    assert type(loaded) is type(plain) and loaded.to_xarray().identical(plain.to_xarray())
    ax = loaded.plot(Figure().add_subplot())
    assert ax.collections and ("two-sided" in ax.get_ylabel() or ax.get_xlabel() == "lag")


def test_a_tolerance_extends_the_time():
    found = rds.autocorrelation(OU, 0, "x", lags=[0, 1], time=100, tolerance=0.004)
    assert found.stderr.max() <= 0.004 and found.provenance["time"] > 100


@pytest.mark.slow
def test_memory_does_not_grow_with_the_time():
    def peak(time):
        tracemalloc.start()
        try:
            rds.power_spectrum(OU, 0, "x", resolution=0.2, time=time, paths=4, whole_error=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The first call makes the kernels and buffers, and a second thread would add its own.
    with rds.use_threads(1):
        peak(10_000)
        assert peak(40_000) < 1.2 * peak(10_000)


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        (rds.power_spectrum, {"highest": 100}, "beyond π/0.05"),
        (rds.power_spectrum, {"resolution": 0}, "resolution"),
        (rds.power_spectrum, {"resolution": 0.01, "time": 100}, "too short for windows"),
        (rds.power_spectrum, {"observable": lambda x: [x[0], x[0]]}, "2 values"),
        (rds.autocorrelation, {"lags": [0.07]}, "whole number of steps"),
        (rds.autocorrelation, {"lags": [-1, 0]}, "even in the lag"),
        (rds.autocorrelation, {"lags": 5}, "list"),
    ],
)
def test_bad_input_is_refused(analysis, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        analysis(**{"phi": OU, "x0": 0, "observable": "x"} | options)


def fractional_ou(hurst, rate=1):
    members = {"space": rds.Space("x"), "base": rds.FractionalShift(hurst)}
    members |= {"drift": lambda _, x: -rate * x, "diffusion": lambda _, x: [[1]]}
    return type("Fractional", (rds.StratonovichSDE,), members)().discretize(0.1 / rate)


@pytest.mark.parametrize(("hurst", "rate"), [(0.3, 1), (0.45, 1), (0.1, 100), (0.55, 1), (0.7, 1)])
def test_the_error_holds_a_cusp_or_a_pole_at_zero(hurst, rate):
    with errors.collected():
        found = rds.power_spectrum(fractional_ou(hurst, rate), 0, "x", time=400 / rate, seed=1)
    if hurst > 0.5:
        assert found.error[0] == np.inf
    else:
        assert found.value[0] < 2 * found.error[0] < 2.1 * found.value[0]
    w, value, error = found.x[1:4], found.value[1:4], found.error[1:4]
    exact = math.gamma(2 * hurst + 1) * np.sin(np.pi * hurst) * w ** (1 - 2 * hurst)
    exact /= rate**2 + w**2
    agrees((value, error), exact, within=exact, errors=3)


@pytest.mark.parametrize(
    "spectrum", [lambda w: w**-0.5, lambda w: w**0.3, lambda w: 1 + w, lambda w: np.exp(-w / 9)]
)
def test_a_cusp_is_found_from_the_spectrum_alone(spectrum):
    offsets = np.arange(-20, 20, 0.001) + 0.0005
    kernel = (np.sinc(offsets) / (1 - offsets**2)) ** 2
    power = spectrum(np.abs(np.arange(12)[:, None] + offsets)) @ kernel / kernel.sum()
    with np.errstate(divide="ignore"):
        bias = abs(power[0] - spectrum(np.float64(0)))
    assert bias / 2 <= cusp_bias(power, 0.002 * power, [])[0] <= 3 * bias


@pytest.mark.parametrize("resolution", [1, 3])
def test_the_error_holds_a_peak_at_zero_that_is_not_resolved(resolution):
    phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    with errors.collected():
        found = rds.power_spectrum(phi, 0, "x", resolution=resolution, time=200)
    assert 1 - found.value[0] < 2 * found.error[0] < 4 * (1 - found.value[0])


@pytest.mark.slow
def test_the_error_holds_a_resonance_that_is_not_resolved():
    model = sde(lambda x: [x[1], -x[0] - 0.04 * x[1]], lambda x: [[0], [1]], "qv")
    with errors.collected():
        found = rds.power_spectrum(model.discretize(np.pi / 100), [0, 0], "q", resolution=0.1)
    exact = 1 / ((1 - found.x**2) ** 2 + (0.04 * found.x) ** 2)
    near = np.abs(found.x - 1) < 0.25
    agrees((found.value[near], found.error[near]), exact[near], within=1.2e3, errors=2)
    assert found.value.max() < exact.max() / 2
