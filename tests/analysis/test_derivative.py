"""A wrong tangent map is refused with its cause, the remedy works, and health earns no doubt."""

import numpy as np
import pytest

import rds
from examples import ExactGrowth, Shear, agrees, plain_map, random_map, sde
from rds import errors
from rds.diagnostics.derivative import flaws
from rds.diagnostics.derivative.quotients import Fault

GUARD, CANCELLATION, JUMP = Fault.GUARD, Fault.CANCELLATION, Fault.JUMP
#: The flaws that have been found in a test.
FOUND = []


@pytest.fixture(autouse=True)
def recorded_flaws(monkeypatch):
    inner = flaws._verdict
    FOUND.clear()

    def recording(found):
        FOUND.extend(found)
        return inner(found)

    monkeypatch.setattr(flaws, "_verdict", recording)


def line(drift, noise=lambda x: [], dt=0.01, scheme=None):
    return sde(drift, noise).discretize(dt, scheme)


def plane(drift, noise=lambda x: [], dt=0.01):
    return sde(drift, noise, "qp").discretize(dt)


def causes(analysis, *arguments, **options):
    """Return the causes of the flaws, and check that a wrong result is refused."""
    FOUND.clear()
    try:
        with errors.collected():
            doubts = analysis(*arguments, **options).provenance.get("doubts", [])
        assert all(not is_wrong and doubt.cause in doubts for doubt, is_wrong in FOUND)
    except ValueError as refusal:
        assert any(is_wrong and doubt.message in str(refusal) for doubt, is_wrong in FOUND)
    return [flaw.doubt.cause for flaw in FOUND]


def guarded(term):
    return line(lambda x: -x / 2 + term(x), lambda x: 0.1 * x)


def versine(x):
    return 2 * (1 - np.cos(x)) / x


def oscillator(sign, dt=0.01):
    return plane(lambda x: [x[1], -x[0] - 0.2 * x[1] + sign(x[1])], dt=dt)


def unit(x):
    return [1]


TINY = 1e-9
FAULTY = {
    "guard": (lambda: guarded(lambda x: np.where(x != 0, versine(x), 0)), 0, GUARD),
    "band": (lambda: guarded(lambda x: np.where(abs(x) > 1e-12, versine(x), 0)), 0, GUARD),
    "half band": (lambda: guarded(lambda x: np.where(x > 1e-8, np.sin(x) ** 2 / x, 0)), 0, GUARD),
    "epsilon": (lambda: guarded(lambda x: 2 * (1 - np.cos(x)) / (x + 1e-100)), 0, GUARD),
    "mask": (lambda: guarded(lambda x: np.sin(x) ** 2 / (x + (x == 0))), 0, GUARD),
    "cancellation": (lambda: line(lambda x: x / np.expm1(x) - 1 - x), 0.3, CANCELLATION),
    "lost term": (lambda: line(lambda x: versine(x) - 3 * x), 0.3, CANCELLATION),
    "coarse step": (lambda: line(lambda x: -np.sign(x), unit, 0.2), 0, JUMP),
    "at rest on it": (lambda: line(lambda x: -np.sign(x), scheme="euler"), 0, JUMP),
    "stalled beside it": (lambda: line(lambda x: -np.sign(x)), 1.003, JUMP),
    "noise": (lambda: line(lambda x: -x, lambda x: 1 + (x > 0)), 0, JUMP),
    "map": (lambda: random_map(lambda x, w: x - 0.01 * np.sign(x) + 0.1 * w), 0, JUMP),
    "plain jump": (
        lambda: plain_map(lambda x, w: 0.9 * x - 0.005 * np.sign(x) + 0.1 * w, lambda x: 0.9),
        0,
        JUMP,
    ),
    "linearize": (lambda: plain_map(lambda x, w: np.sin(x) + w, np.sin), 0, Fault.LINEARIZE),
    "differences": (
        lambda: plain_map(lambda x, w: x / 2 + TINY * (np.tanh(x / TINY) / 3 + w)),
        0,
        Fault.DIFFERENCES,
    ),
}


#: The exponents of a map are those of its slopes, and the error at the coarse step holds the truth.
NOT_WRONG = {"map", "plain jump", "coarse step"}


@pytest.mark.parametrize("name", FAULTY)
def test_a_wrong_tangent_map_is_named(name):
    make, x0, fault = FAULTY[name]
    assert causes(rds.lyapunov_spectrum, make(), x0, time=100, paths=8) == [fault.value]
    assert FOUND[0].is_wrong == (name not in NOT_WRONG)


HEALTHY = {
    "kinks": (lambda: line(lambda x: -x + abs(x) / 2 - np.maximum(x, 1), unit), 0),
    "at rest on a kink": (lambda: line(lambda x: -x + abs(x) / 2), 0),
    "nearing a kink": (lambda: line(lambda x: np.where(x > 0, -x, -2 * x)), -1),
    "nearing two kinks": (lambda: plane(lambda x: 1 - x + abs(x - 1) / 2), [0, 2]),
    "dead zone": (lambda: line(lambda x: -x - np.where(x > 1e-7, x - 1e-7, 0)), 0),
    "sign": (lambda: line(lambda x: -np.sign(x), unit), 0),
    "fine step": (lambda: line(lambda x: -np.sign(x), unit, 1e-4), 0),
    "implicit": (lambda: line(lambda x: np.sign(x) - x, unit, scheme="implicit"), 0),
    "rare": (lambda: line(lambda x: -x - 2 * (x > 1.8), unit), 0),
    "where": (lambda: line(lambda x: -(x**3) + np.where(x > 1, -0.5, 0), unit), 0),
    "floor": (lambda: line(lambda x: -np.floor(x), unit), 0),
    "remainder": (lambda: line(lambda x: x % 1 - x, unit), 0),
    "tiny jump": (lambda: line(lambda x: -TINY * np.sign(x), lambda x: [TINY]), 0),
    "relay": (lambda: oscillator(np.sign, 0.001), [1, 0]),
    "flow": (lambda: sde(lambda x: -np.sign(x), unit).flow(0.003), 0),
    "continuous where": (lambda: line(lambda x: np.where(x > 0, -x, -3 * x), unit), 0),
    "cusp": (lambda: line(lambda x: -x - np.sign(x) * abs(x) ** 0.5, unit), 1),
    "distant jump": (lambda: line(lambda x: -x + (x > 20), unit), 0),
    "jump inside a cycle": (
        lambda: plane(lambda x: x * (1 - x @ x + (x @ x < 0.5)) + 30 * x[::-1] * [1, -1], dt=0.001),
        [1, 0],
    ),
    "at rest near a jump": (lambda: line(lambda x: -x + (x > 0.2)), 0),
    "negligible jump": (lambda: line(lambda x: x - x**3 + 1e-6 * np.sign(x), unit), 0),
    "stiff": (lambda: line(lambda x: -1e6 * x, unit, scheme="implicit"), 0),
    "tiny": (lambda: line(lambda x: -TINY * np.tanh(x / TINY), lambda x: [TINY]), 0),
    "tiny, at rest": (lambda: line(lambda x: -1e-15 * np.tanh(x / 1e-15)), 0),
    "large": (lambda: line(lambda x: -np.sin(x - 1e9), unit), 1e9),
    "swallowed": (lambda: line(lambda x: 1 - np.exp(x) - x), 1),
    "conjugated": (lambda: Shear().conjugate(plane(lambda x: -x, lambda x: [[0], [x[1]]])), [1, 1]),
    "doubling": (lambda: random_map(lambda x, w: 2 * x % 1), 0.3),
    "noisy doubling": (lambda: random_map(lambda x, w: (2 * x + w) % 1), 0.3),
    "contracting map": (lambda: random_map(lambda x, w: x / 2 - np.sign(x) + w / 2), 0.3),
    "plain": (ExactGrowth, [0, 0]),
    "plain, decaying": (lambda: plain_map(lambda x, w: x / 4 + (np.exp(x) - 1) / 4), 0.1),
}


@pytest.mark.parametrize(("make", "x0"), HEALTHY.values(), ids=HEALTHY)
def test_a_healthy_system_raises_no_doubt(make, x0):
    assert not causes(rds.lyapunov_spectrum, make(), x0, time=100, paths=8)


@pytest.mark.parametrize("name", rds.models.__all__)
@pytest.mark.slow
def test_the_gallery_raises_no_doubt(name):
    model = getattr(rds.models, name)()
    phi = model.cocycle() if isinstance(model, rds.RandomMap) else model.discretize(0.005)
    if phi.step_traits.why_no_derivative() is None:
        assert not causes(rds.lyapunov_spectrum, phi, model.box, time=10, count=1)


def test_a_series_mends_a_guard_and_cancellation():
    phi = guarded(lambda x: np.where(abs(x) < 1e-4, x, versine(x)))
    agrees(rds.lyapunov_spectrum(phi, 0, time=100), 0.495, within=0.003, by="stderr", bias=1e-3)
    phi = line(lambda x: np.where(abs(x) < 1e-4, 1 - x / 2, x / np.expm1(x)) - 1 - x)
    agrees(
        rds.lyapunov_spectrum(phi, 0.3, time=100, transient=20),
        -1.5,
        within=1e-12,
        by="stderr",
        bias=1e-3,
    )


@pytest.mark.slow
def test_smoothing_mends_a_jump():
    # The width itself costs about 2w of the exponent.
    phi = line(lambda x: -np.tanh(x / 0.03), unit, 1e-4)
    agrees(
        rds.lyapunov_spectrum(phi, 0, time=40, paths=32), -2, within=0.12, by="stderr", bias=0.12
    )
    # An autonomous cycle has the exponent 0, which the slopes alone put at −0.1.
    phi = oscillator(lambda p: np.tanh(p / 0.05), 0.001)
    assert abs(rds.lyapunov_spectrum(phi, [6, 0], time=300, paths=2).value[0]) < 0.01


def test_linearize_or_other_units_mend_a_plain_cocycle():
    def exponent(scale, slope=None):
        phi = plain_map(lambda x, w: x / 2 + scale * np.tanh(x / scale) / 4, slope)
        return causes(rds.lyapunov_spectrum, phi, 0, time=40, paths=2) or pytest.approx(
            rds.lyapunov_spectrum(phi, 0, time=40, paths=2).value[0]
        )

    assert exponent(TINY) == [Fault.DIFFERENCES.value]
    assert exponent(1, lambda x: 0.5) == [Fault.LINEARIZE.value]
    for scale in TINY, TINY / 100:
        assert exponent(scale, lambda x, s=scale: 0.5 + np.cosh(x / s) ** -2 / 4) == np.log(0.75)
    assert exponent(1) == np.log(0.75)


def test_every_analysis_of_tangent_vectors_checks_their_derivative():
    phi = plane(lambda x: -x, lambda x: [[1 + (x[0] > 0)], [0]])
    omega, box = phi.base.sample(), rds.Box(-1, 1)
    for analysis, arguments, options in [
        (rds.lyapunov_spectrum, [[0, 0]], {"time": 20, "along": ["q"]}),
        (rds.moment_exponent, [[0, 0], 1], {"time": 10, "paths": 64}),
        (rds.rotation_number, [[0, 0]], {"time": 20}),
        (rds.finite_time_exponents, [[0, 0]], {"time": 2, "paths": 64}),
        (rds.finite_time_field, [omega, box], {"time": 2, "resolution": 8}),
        (rds.oseledets_vectors, [omega, [0, 0]], {"transient": 20}),
    ]:
        assert causes(analysis, phi, *arguments, **options) == [JUMP.value], analysis
    with pytest.raises(ValueError, match=r"cross a jump.*np\.tanh"):
        rds.finite_time_exponents(phi, [0, 0], time=2, paths=64)


def linear_map(matrix, **options):
    members = {"space": rds.Space("x", "y"), "noise": rds.Normal()}
    members["step"] = lambda _, x, w: np.array(matrix) @ x + np.array([1, 0]) * w
    return type("Linear", (rds.RandomMap,), members)().cocycle(**options)


@pytest.mark.parametrize(("factor", "backend"), [(1e-20, "vector"), (1e-13, "python")])
def test_an_exponent_that_rounding_makes_is_refused(factor, backend):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    phi = linear_map(turn @ np.diag([0.5, factor]) @ turn.T, backend=backend)
    with pytest.raises(ValueError, match="Ask for fewer"):
        rds.lyapunov_spectrum(phi, [1, 1], time=64, paths=2)
    top = rds.lyapunov_spectrum(phi, [1, 1], time=64, paths=2, count=1)
    assert top.value[0] == pytest.approx(np.log(0.5))


@pytest.mark.parametrize(
    ("matrix", "lowest"), [([[0.5, 1], [0, 1e-20]], np.log(1e-20)), ([[0.5, 0], [0.7, 0]], -np.inf)]
)
def test_a_very_low_exponent_is_given_if_rounding_has_no_part_in_it(matrix, lowest):
    found = rds.lyapunov_spectrum(linear_map(matrix), [1, 1], time=64, paths=2)
    assert found.value == pytest.approx([np.log(0.5), lowest])


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: -x / np.linalg.norm(x),
        lambda x: -np.clip(1e6 * x, -1, 1),
        lambda x: [x[1], -x[0] - 0.5 * np.tanh(x[1] / 1e-4)],
    ],
    ids=["puck", "clip", "friction"],
)
def test_sliding_along_a_layer_that_the_step_leaps_over_is_refused(drift):
    with pytest.raises(ValueError, match="turns round within one step"):
        rds.lyapunov_spectrum(sde(drift, space="xy").discretize(0.01), [1.003, 0.5], time=100)


def test_a_layer_that_the_step_resolves_has_its_slope():
    phi = sde(lambda x: -np.tanh(x / 0.1)).discretize(0.001)
    assert rds.lyapunov_spectrum(phi, 1.003, time=50).value[0] == pytest.approx(-10, rel=1e-4)


@pytest.mark.parametrize("width", [1e-7, 1e-4])
def test_a_layer_that_noise_takes_the_orbits_through_in_one_step_is_refused(width):
    phi = sde(lambda x: -np.tanh(x / width), lambda x: [[1]]).discretize(0.01)
    with pytest.raises(ValueError, match="too steep for the step"):
        rds.lyapunov_spectrum(phi, 1, time=100)


def test_a_smooth_relay_that_switches_within_a_step_is_refused():
    model = sde(lambda x: [x[1], -np.tanh(x[0] / 1e-4) - x[1]], lambda x: [[0], [1]], "qp")
    with pytest.raises(ValueError, match="too steep for the step"):
        rds.lyapunov_spectrum(model.discretize(0.01), [1, 0], time=100)


@pytest.mark.parametrize(("force", "width"), [(1, 1e-3), (10, 1e-3), (10, 3e-4)])
def test_a_layer_that_only_a_finer_step_resolves_is_refused(force, width):
    # With a force of 1 this step gives 0.13 ± 0.02 for −0.19, and twice the step much the same.
    model = sde(lambda x: [x[1], -force * np.tanh(x[0] / width) - x[1]], lambda x: [[0], [1]], "qp")
    phi = model.discretize(0.01, "heun")
    with pytest.raises(ValueError, match="too steep for the step"):
        rds.lyapunov_spectrum(phi, [1, 0], time=300, count=1)


@pytest.mark.parametrize(
    ("force", "dt"),
    [
        (lambda q: -10 * np.cbrt(q), 0.01),
        (lambda q: 1e4 * np.maximum(-q, 0) - q, 0.002),
        (lambda q: -np.tanh(q / 0.01), 0.01),
    ],
    ids=["root", "stiff spring", "resolved layer"],
)
def test_a_steep_force_that_the_step_can_follow_raises_no_doubt(force, dt):
    phi = plane(lambda x: [x[1], force(x[0]) - x[1]], lambda x: [[0], [1]], dt)
    assert not causes(rds.lyapunov_spectrum, phi, [1, 0], time=100, paths=16, count=1)
