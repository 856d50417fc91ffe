"""Levels that are met between two steps, by conditions and by guards."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rds
from examples import agrees, has_mean, sde
from rds.systems.transforms.bridge import Draws, crossing

BACKENDS = ["vector", pytest.param("numba", marks=pytest.mark.slow), "python"]
LINE = sde(lambda x: [0], lambda x: [[1]])
PLANE = sde(lambda x: [0, 0], lambda x: np.eye(2), "xy")


def beyond_one(x):
    return abs(x[0]) > 1


def test_the_draws_are_normal_and_independent_of_the_increments():
    increments = np.diff(rds.WienerShift().sample(3)(np.arange(200_001) / 100)[:, 0])
    columns = np.array([increments, *Draws(increments, 0.01).pair]) * 10
    assert min(stats.kstest(column, "norm").pvalue for column in columns) > 0.01
    assert abs(np.corrcoef(np.vstack([columns, columns**2])) - np.eye(6)).max() < 0.01


@pytest.mark.parametrize(("before", "after"), [(-1, -0.5), (-0.3, 2), (-2, 0.1)])
def test_a_crossing_has_the_chance_and_the_mean_time_of_a_brownian_bridge(before, after):
    slopes = np.random.default_rng(0).normal(size=(2, 200_000))
    found = crossing(before, after, list(slopes))
    # A first passage at t, and then any way to the end, over the chance of all the ways.
    t = (np.arange(100_000) + 0.5) / 100_000
    first = -before / t * stats.norm.pdf(before, scale=t**0.5)
    density = first * stats.norm.pdf(after, scale=(1 - t) ** 0.5) / stats.norm.pdf(after - before)
    assert found.happens.mean() == pytest.approx(density.mean(), abs=0.004)
    has_mean(found.share[found.happens], np.average(t, weights=density), within=0.0012)


def test_weak_noise_leaves_no_bias_in_a_time_or_a_rate():
    phi = sde(lambda x: [1], lambda x: [[0.1]]).discretize(0.04)
    agrees(rds.first_passage(phi, 0, lambda x: x[0] > 1, paths=100_000), 1, within=4e-4, errors=3)
    cell = rds.models.IntegrateAndFire(drive=1.5, sigma=0.05).discretize(0.01)
    agrees(rds.event_rate(cell, 0, "spike", time=3000), 0.91207, within=4e-4, errors=3)


THIN = {
    "abs": lambda x: abs(x[0] - 0.5) < 1e-6,
    "scaled": lambda x: 1 - abs(2 * x[0] - 1) / 1e-9 > 0,
    "square": lambda x: (x[0] - 0.5) ** 2 < 1e-12,
    "chain": lambda x: 0.499999 < x[0] < 0.500001,
    "equal": lambda x: x[0] == 0.5,
    "close": lambda x: np.isclose(x[0], 0.5),
    "product": lambda x: (x[0] - 0.5) * (x[0] - 0.500001) < 0,
    "bump": lambda x: np.exp(-((x[0] - 0.5) ** 2) / 1e-12) > 0.5,
    "branch": lambda x: (x[0] - 0.5 if x[0] > 0.5 else 0.5 - x[0]) < 1e-6,
    "remainder": lambda x: (x[0] + 1.5) % 2 < 1e-6,
    "no band at the wrap": lambda x: 0.7 < (x[0] + 0.2) % 2 < 0.8,
    "floor": lambda x: np.floor(x[0] * 1e6) == 500_000,
    "inverse": lambda x: 1 / abs(x[0] - 0.5) > 1e6,
    "round": lambda x: abs(x[0] / 2 - 0.25 - np.round(x[0] / 2 - 0.25)) < 1e-6,
}


@pytest.mark.parametrize("name", THIN)
def test_a_path_meets_a_thin_target_however_that_is_written(name):
    phi, options = LINE.discretize(0.01), {"paths": 4000, "whole_error": False}
    found = rds.first_passage(phi, 0, [THIN[name], beyond_one], **options)
    agrees(found.probability(0), 2 / 3, within=0.01, errors=3)
    assert_allclose(found.states[found.reached == 0], 0.5, atol=1e-5)
    wide = rds.first_passage(phi, 0, [lambda x: x[0] > 0.5, beyond_one], **options)
    assert np.mean(found.reached != wide.reached) < 0.001


EMPTY = {
    "apart": lambda x: x[0] > 0.5 and x[0] < 0.49,
    "open": lambda x: x[0] > 0.5 and x[0] < 0.5,
    "pole": lambda x: 1 / (x[0] - 0.5) == 0,
    "beside a pole": lambda x: abs(1 / (x[0] - 0.5)) < 0.1,
    "between floors": lambda x: np.floor(4 * x[0]) == 1.5,
    "within a jump": lambda x: abs(x[0] - 0.5 + 0.2 * np.sign(x[0] - 0.5)) - 0.1 < -0.11,
}


@pytest.mark.parametrize("name", EMPTY)
def test_a_path_never_meets_an_empty_set(name):
    targets = [EMPTY[name], beyond_one]
    found = rds.first_passage(LINE.discretize(0.01), 0, targets, paths=300, whole_error=False)
    assert found.reached.all()


def test_the_cut_of_a_polar_angle_is_no_part_of_a_sector():
    targets = [
        lambda x: abs(np.arctan2(x[1], x[0])) < 0.01,
        lambda x: x[0] > -0.5,
        lambda x, t: t > 1,
    ]
    found = rds.first_passage(PLANE.discretize(0.01), [-1, 0.1], targets, whole_error=False)
    assert found.reached.all()


def test_a_window_of_time_opens_once_a_period():
    def until(x, t):
        return t > 0.5 and t % 2 < 0.001

    assert_allclose(rds.first_passage(LINE.discretize(0.03), 0, until, paths=4).samples, 2)


def test_a_corner_is_met_as_often_as_its_harmonic_measure_says():
    # Outside a quadrant, the angle from one of its sides is a harmonic function.
    targets = [lambda x: x[0] > 0 and 0 < x[1] < 1e9, lambda x: x[1] < 0 and x[0] < 0]
    options = {"paths": 2000, "time": 300, "whole_error": False}
    found = rds.first_passage(PLANE.discretize(0.01), [-0.1, 0.1 * 3**0.5], targets, **options)
    has_mean(found.reached == 0, 2 / 3, within=0.025)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.slow
def test_the_back_ends_meet_a_thin_ring_alike(backend):
    targets = [lambda x: abs(np.linalg.norm(x) - 1) < 1e-7, lambda x: x @ x > 1.2]
    found, same = (
        rds.first_passage(
            PLANE.discretize(0.01, backend=each), [0, 0], targets, paths=8, whole_error=False
        )
        for each in (backend, None)
    )
    assert_allclose(found.samples, same.samples, rtol=1e-6)
    assert not found.reached.any()


@pytest.mark.slow
def test_a_cocycle_written_by_hand_meets_a_thin_target():
    class Walk(rds.Cocycle):
        base, space = rds.WienerShift(), rds.Space("x")

        def evolve(self, t, omega, x):
            return x + omega(t)

    found = rds.first_passage(Walk(), 0, [THIN["abs"], beyond_one], paths=200, whole_error=False)
    assert found.states.max() < 0.51
    assert found.probabilities[0] > 0.55


def test_an_orbit_without_noise_meets_a_disc_that_is_smaller_than_a_step():
    phi = sde(lambda x: [1, 0], space="xy").discretize(0.1)
    targets = [lambda x: np.hypot(x[0] - 0.57, x[1]) < 1e-3, lambda x: x[0] > 1]
    found = rds.first_passage(phi, [[0, 6e-4], [0, 11e-4]], targets)
    assert_array_equal(found.reached, [0, 1])
    assert_allclose(found.samples, [0.57 - 8e-4, 1])


@pytest.mark.parametrize(
    "tiny",
    [
        lambda x: x @ x < 1e-6,
        lambda x: np.all(abs(x) < 1e-3),
        lambda x: x[0] ** 2 - x[0] < -0.24999,
    ],
)
def test_a_target_that_the_step_cannot_resolve_is_refused(tiny):
    with pytest.raises(ValueError, match="'target 0' is finer than what the noise does"):
        rds.first_passage(PLANE.discretize(0.01), [0.9, 0], [tiny, lambda x: x @ x > 4], paths=2000)


@pytest.mark.parametrize(
    "until",
    [lambda x: np.any(x > 1), lambda x: np.max(x) > 1, lambda x: not np.all(x <= 1)],
    ids=["any", "max", "not all"],
)
@pytest.mark.parametrize("dim", [3, pytest.param(600, marks=pytest.mark.slow)])
def test_the_first_of_many_coordinates_to_reach_a_level(until, dim):
    walks = sde(lambda x: 0 * x, lambda x: rds.diagonal(np.ones_like(x)), [rds.Block("x", dim)])
    found = rds.first_passage(
        walks.discretize(0.02), np.zeros(dim), until, time=1e5, paths=1000, whole_error=False
    )
    time = 0.5 if dim == 3 else 0.08
    has_mean(found.samples > time, (2 * stats.norm.cdf(time**-0.5) - 1) ** dim, within=0.04)


def test_the_seam_of_an_angle_is_a_boundary_like_any_other():
    phi = sde(lambda x: [0], lambda x: [[1]], [rds.Angle("a")]).discretize(0.1)
    found = rds.first_passage(phi, 2, lambda x: x[0] < 0, paths=40_000, whole_error=False)
    agrees(found, 2 * (np.pi - 2), within=0.012, errors=3)


def test_a_condition_beyond_a_reset_is_never_met():
    cell = rds.models.IntegrateAndFire(drive=1.5, sigma=0.3).discretize(0.01)
    targets = [lambda x: x[0] > 1.001, lambda x, t: t > 5]
    assert rds.first_passage(cell, 0, targets, paths=500, whole_error=False).reached.all()


def counter(level):
    return rds.event(lambda _, x: (x[0] - level, [x[0], x[1] + 1]))


def reset(level, to=0):
    return rds.event(lambda _, x: (x[0] - level, [to, x[1]]))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("step", [1, -1])
def test_events_of_one_step_fire_in_the_order_of_time(backend, step):
    events = {"before": counter(1.001), "reset": reset(1.003, 0.5), "after": counter(1.008)}
    events = dict([*events.items()][::step])
    phi = sde(lambda x: [1, 0], space="xn", **events).discretize(0.01, backend=backend)
    assert_allclose(phi(2.1, phi.base.sample(), [0, 0]), [2.1 - 3 * 0.503, 3])


def test_a_section_is_crossed_on_the_path_that_a_reset_leaves():
    sections = {
        name: rds.event(lambda _, x, level=level: (x[0] - level, None))
        for name, level in {"early": 0.002, "never": 1.008}.items()
    }
    phi = sde(lambda x: [1, 0], space="xn", reset=reset(1.003), **sections).discretize(0.01)
    found = rds.event_times(phi, phi.base.sample(), [0.5, 0], "early", time=2)
    assert_allclose(found.times, [0.505, 1.508])
    assert_allclose(found.states[:, 0], 0.002)
    assert not len(rds.event_times(phi, phi.base.sample(), [0.5, 0], "never", time=2).times)


def test_noise_does_not_change_the_order_of_two_levels():
    model = sde(lambda x: [1, 0], lambda x: [[1], [0]], "xn", late=counter(1.001), reset=reset(1))
    with pytest.raises(ValueError, match=r"late changes the state each time.*rearm"):
        model.discretize(0.01)
    late = rds.event(lambda _, x: (x[0] - 1.001, [0, x[1] + 1]))
    phi = sde(lambda x: [1, 0], lambda x: [[1], [0]], "xn", late=late, reset=reset(1)).discretize(
        0.01
    )
    assert not phi(20, phi.base.samples(200), [0, 0])[:, 1].any()


@pytest.mark.slow
def test_the_cells_of_a_network_order_their_own_two_events():
    def guard(level):
        return rds.event(lambda _, v: (v - level, lambda fired: np.where(fired, level - 1, v)))

    space, start = [rds.Block("v", 40)], np.linspace(0, 0.9, 40)
    phi = sde(np.ones_like, space=space, late=guard(1.008), early=guard(1.003))
    phi = phi.discretize(0.01, backend="numba")
    assert_allclose(
        phi(3, phi.base.sample(), start), (start + 3 - 0.003) % 1 + 0.003 * (start + 3 >= 1.003)
    )


def spring(**more):
    stop = rds.event(lambda _, x: (-x[0], [x[0], -0.8 * x[1]]))
    return sde(lambda x: [x[1], -1 - x[0]], lambda x: [[0], [0.3]], "qv", **{"stop": stop, **more})


@pytest.mark.parametrize("backend", ["vector", "python"])
@pytest.mark.parametrize("start", [[-0.5, 0], [-1e-6, 2], [[1, 0], [-1, -1]]])
def test_a_start_beyond_a_stop_is_refused(backend, start):
    phi = spring().discretize(0.01, backend=backend)
    with pytest.raises(ValueError, match="beyond the stop 'stop'"):
        phi(0.01, phi.base.sample(), start)
    assert phi(0.1, phi.base.sample(), [0, 1])[0] > 0


def test_a_stop_that_moves_is_read_at_the_clock_of_the_noise():
    table = rds.event(lambda _, x, t: (np.sin(t) - x[0], [x[0], 1.5 * np.cos(t) - 0.5 * x[1]]))
    phi = spring(stop=table).discretize(0.01)
    assert phi(0.01, phi.base.sample(), [0.5, 0])[0] > 0.49
    with pytest.raises(ValueError, match="beyond the stop"):
        rds.first_passage(
            phi, [0.5, 0], lambda x: x[0] > 3, omega=phi.base.shift(1, phi.base.samples(5))
        )


def test_a_kick_or_a_switch_is_no_stop():
    kick = rds.event(lambda _, x: (x[0], [x[0], x[1] - 1]))
    phi = sde(lambda x: [x[1], -x[0]], space="qv", kick=kick).discretize(0.01)
    assert_allclose(phi(1, phi.base.sample(), [1, 0]), [np.cos(1), -np.sin(1)], atol=1e-4)
    off = rds.event(lambda _, x: (x[0] - 1, [x[0], 0]))
    phi = sde(lambda x: [3 * x[1] - 2, 0], space="hs", off=off).discretize(0.01)
    assert_allclose(phi(0.1, phi.base.sample(), [2, 0]), [1.8, 0])
    toggle = rds.event(lambda _, x: (x[0] - 1, [x[0], 1 - x[1]]))
    phi = sde(lambda x: [3 * x[1] - 2, 0], space="hs", toggle=toggle).discretize(0.01)
    assert_allclose(phi(0.1, phi.base.sample(), [2, 0]), [1.8, 0])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "guard",
    [
        lambda x, t: t % 6,
        lambda x, t: -np.fmod(abs(t), 6),
        lambda x, t: np.cos(t) - 1,
        lambda x, t: abs(x[0] - 1),
        lambda x, t: np.minimum(x[0] - 1, 0),
        lambda x, t: 2 * (x[0] - 1) ** 2,
    ],
)
def test_a_guard_that_cannot_rise_through_zero_is_refused(guard, backend):
    model = sde(lambda x: [1], tick=rds.event(lambda _, x, t: (guard(x, t), None)))
    with pytest.raises(ValueError, match=r"cannot rise through 0.*np\.sin"):
        model.discretize(0.01, backend=backend)


def test_a_guard_beyond_the_range_of_an_angle_is_refused():
    def model(level):
        return sde(
            lambda x: [1], space=[rds.Angle("a")], lap=rds.event(lambda _, x: (x[0] - level, None))
        )

    with pytest.raises(ValueError, match="range in which an angle is kept"):
        model(2 * np.pi).discretize(0.01)
    phi = model(np.pi).discretize(0.01)
    assert_allclose(
        rds.event_times(phi, phi.base.sample(), 0, "lap", time=10).times, [np.pi, 3 * np.pi]
    )


def well(rearm):
    up = rds.event(rearm=rearm)(lambda _, x: (x[0] - 0.5, None))
    return sde(lambda x: x - x**3, lambda x: [[0.8]], up=up)


def test_a_guard_that_rearms_counts_the_round_trips_between_its_two_levels():
    # A round trip takes 2 ∫ ds times the whole speed measure.
    x = np.linspace(-4, 4, 80_001)
    density = np.exp((x * x - x**4 / 2) / 0.64)
    between = abs(x) <= 0.5
    trip = 2 / 0.64 * np.trapezoid(1 / density[between], x[between]) * np.trapezoid(density, x)
    phi = well(rearm=1).discretize(0.02)
    agrees(rds.event_rate(phi, 0, "up"), 1 / trip, within=0.015 / trip, errors=3)
    found = rds.event_times(phi, phi.base.samples(8), 0, "up", time=100)
    assert_allclose(found.states, 0.5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_armed_guards_are_a_part_of_a_runs_state(backend):
    count = rds.event(rearm=0.3)(lambda _, x: (x[0], [x[0], x[1] + 1]))
    model = sde(lambda x: [-x[0], 0], lambda x: [[1], [0]], "xn", count=count)
    phi, plain = model.discretize(0.01, backend=backend), model.discretize(0.01)
    omega = phi.base.samples(6)
    run, flags = phi.start_run(omega, [-1, 0]), set()
    for time in np.arange(1, 51) / 10:
        run.advance(time)
        flags |= set(run.state.parts["armed"].ravel())
    assert flags == {0, 1}
    assert_allclose(run.states, plain(5, omega, [-1, 0]), atol=1e-9)
    assert 1 < run.states[:, 1].mean() < 6


def test_armed_guards_go_through_checkpoints_and_workers(tmp_path):
    phi, options = well(rearm=1).discretize(0.02), {"time": 100, "whole_error": False}
    plain = rds.event_rate(phi, 0, "up", **options)
    with ThreadPoolExecutor(2) as executor:
        rds.event_rate(phi, 0, "up", store=tmp_path, executor=executor, **options)
    assert rds.event_rate(phi, 0, "up", store=tmp_path, **options).value == plain.value
    inside = rds.escape_rate(phi, 0, inside=lambda x: abs(x[0]) < 1.2, time=4, paths=256)
    free = sde(lambda x: x - x**3, lambda x: [[0.8]]).discretize(0.02)
    assert (
        inside.value
        == rds.escape_rate(free, 0, inside=lambda x: abs(x[0]) < 1.2, time=4, paths=256).value
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_map_and_a_random_ode_rearm(backend):
    up = rds.event(rearm=0.5)(lambda _, x, t: (np.sin(t / 10) + 0.2 * np.sin(2 * t), x + 1))
    members = {"space": rds.Space("n"), "up": up}
    a_map = type("Map", (rds.RandomMap,), {**members, "step": lambda _, x: x})()
    an_ode = type("ODE", (rds.RandomODE,), {**members, "field": lambda _, x, z: 0 * x})()
    for phi in a_map.cocycle(backend=backend), an_ode.flow(0.25, backend=backend):
        assert_allclose(phi(150, phi.base.shift(40, phi.base.sample()), 0), 3)


def test_a_reset_that_goes_deep_enough_rearms_at_once():
    def rate(**options):
        spike = rds.event(**options)(lambda _, x: (x[0] - 1, [0]))
        phi = sde(lambda x: 2 - x, spike=spike).discretize(0.1)
        return rds.event_times(phi, phi.base.sample(), 0, "spike", time=10).times

    assert len(rate(rearm=0.99)) == 14
    assert_allclose(rate(rearm=0.99), rate(rearm=0.1))


@pytest.mark.parametrize("level", [0, 3, np.pi])
def test_a_lap_counts_once_wherever_the_seam_is(level):
    lap = rds.event(rearm=1)(lambda _, x: (x[0] - level, None))
    phi = sde(lambda x: [1], lambda x: [[0.3]], [rds.Angle("a")], lap=lap).discretize(0.01)
    agrees(
        rds.event_rate(phi, 1, "lap", time=100, whole_error=False),
        0.5 / np.pi,
        within=0.002,
        errors=3,
    )


def test_noise_along_a_section_needs_no_rearm():
    def drift(x):
        return np.array([x[1], -x[0]]) + x * (1 - x @ x)

    half = rds.event(lambda _, x: (x[0], None))
    phi = sde(drift, lambda x: 0.2 * x[:, None], "qp", half=half).discretize(0.01)
    found = rds.event_times(phi, phi.base.sample(), [1, 0], "half", time=20)
    assert_allclose(np.diff(found.times), [2 * np.pi] * 2, rtol=0.01)


def test_rearm_must_be_within_the_guards_reach():
    lap = rds.event(rearm=2)(lambda _, x: (np.sin(x[0]), None))
    with pytest.raises(ValueError, match="would fire only once"):
        sde(lambda x: [1], lap=lap).discretize(0.01)


def test_rearm_must_be_positive():
    with pytest.raises(ValueError, match="must be positive"):
        rds.event(rearm=-1)
    with pytest.raises(TypeError, match="rearm="):
        rds.event(0.5)
