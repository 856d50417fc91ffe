"""Wiener noise in another unit of time, and the notice of costly steps."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rds
from examples import sde
from rds.theory.time import to_ticks

TURN = 2 * np.pi
BASE, STEP = rds.WienerShift(unit=TURN), TURN / 1000


def under(base, drift=lambda x: [0], columns=1):
    model = sde(drift, lambda x: [[1] * columns])
    type(model).base = base
    return model


def test_the_path_is_the_plain_one_rescaled():
    turns = np.array([-3, -0.25, 0.001, 0.5, 1234.567])
    plain = rds.WienerShift().sample(3)(turns)
    assert_array_equal(BASE.sample(3)(TURN * turns), TURN**0.5 * plain)
    assert rds.WienerShift(unit=1) == rds.WienerShift()
    assert repr(BASE) == f"WienerShift(dim=1, dt=None, unit={TURN})"


@pytest.mark.parametrize("paths", [3, 40, 9000])
@pytest.mark.parametrize("step", [STEP, TURN / 500, 0.01, 1 / 3])
def test_steps_read_the_same_path_whether_they_are_cheap_or_not(step, paths):
    phi = under(BASE).discretize(step)
    omega = phi.base.shift(-7 * step, phi.base.samples(paths))
    assert_allclose(phi(20 * step, omega, 0), omega(20 * step), atol=1e-13)


@pytest.mark.parametrize("step", [STEP, 0.013])
def test_increments_have_the_variance_of_their_step(step):
    rises = np.diff(BASE.sample(1)(step * np.arange(20_000))[:, 0]) / step**0.5
    assert stats.kstest(rises, "norm").pvalue > 1e-4


@pytest.mark.parametrize("base", [BASE, rds.PoissonShift(3) * BASE])
def test_the_laws_hold_alone_and_in_a_product(base):
    model = under(base, lambda x: x - x**3, len(base.noise_components()))
    for phi in model.discretize(STEP), model.flow(STEP):
        rds.testing.check_cocycle(phi, examples=3)
    rds.testing.check_shift(model.discretize(STEP).base)


@pytest.mark.parametrize(("step", "parts"), [(TURN / 100, 10), (0.05, 20)])
def test_areas_are_rescaled_too(step, parts):
    # x″ = W′, so x is the integral of W, which the scheme takes from the areas.
    model = sde(lambda x: [x[1], 0], lambda x: [[0], [1]], "xv")
    type(model).base = BASE
    omega, times = BASE.sample(2), np.linspace(0, 10 * step, 10 * parts + 1)
    end = model.discretize(step, "taylor")(10 * step, omega, [0, 0])
    assert end[0] == pytest.approx(np.trapezoid(omega(times)[:, 0], times), abs=1e-4)


def test_the_random_ode_has_the_same_noise():
    model, omega = under(BASE, lambda x: x - x**3), BASE.sample(1)
    through_ode = model.ou_conjugacy().inverted().conjugate(model.random_ode().flow())
    found = through_ode.with_step(STEP)(500 * STEP, omega, 0.5)
    assert_allclose(found, model.flow(STEP)(500 * STEP, omega, 0.5), atol=5 * STEP)


def test_a_component_can_be_shared():
    rises = rds.WienerShift(2, unit=TURN).samples(3, shared=[0])(1.0)
    assert np.ptp(rises[:, 0]) == 0 < np.ptp(rises[:, 1])
    assert rises[0, 0] == BASE.sample()(1.0)[0]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="unit must be positive"):
        rds.WienerShift(unit=0)
    with pytest.raises(ValueError, match=r"millionth.*unit=0\.001"):
        under(BASE).discretize(1e-6)
    with pytest.raises(ValueError, match=r"path with unit=1\.0.*phi\.base\.sample"):
        under(BASE).discretize(STEP)(STEP, rds.WienerShift().sample(), 0)


def test_a_subclass_may_have_a_unit_of_its_own():
    class Own(rds.WienerShift):
        unit = "seconds"

    assert Own().sample(1) == rds.WienerShift().sample(1)


@pytest.mark.parametrize("fraction", [1e-6, 1e-3, 2e-3, 5e-3, 0.1])
@pytest.mark.parametrize("unit", [TURN, 1 / 3, 365.25, 1000 / 1024])
def test_decimal_fractions_of_a_unit_are_cheap_far_from_zero(unit, fraction):
    step = to_ticks(unit * fraction)
    assert rds.WienerShift(unit=unit).cheaper_step(10**8 * step, step, 1000) is None


@pytest.mark.parametrize(
    ("base", "step", "shift", "advice"),
    [
        (rds.WienerShift(), STEP, 0, r"step 0\.005, or .*WienerShift\(1, unit=6\.28318530717959\)"),
        (rds.WienerShift(), 2**-10, 0, r"step 0\.001, or .*unit=9\.765625"),
        (BASE, 0.01, 0, r"step 0\.00628318530717959, or .*unit=1\)"),
        (rds.WienerShift(), 0.01, np.pi, "Shift ω by whole steps"),
        (rds.FractionalShift(0.7), 1 / 30, 0, r"Use the step 0\.05\."),
        (rds.StableShift(1.9), 0.05, 0, r"resolution=0\.05"),
        (rds.WienerShift(), 0.005, 0, None),
        (BASE, STEP, 0, None),
        (rds.PoissonShift(1), STEP, 0, None),
    ],
)
def test_a_long_run_at_a_costly_step_says_so_once(base, step, shift, advice, monkeypatch):
    monkeypatch.setattr("rds.engine.run._LONG_RUN", 1000)
    phi = under(base).discretize(step)
    batch = phi.base.shift(shift, phi.base.samples(40))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        phi(2000 * step, batch[0], 0)
        phi(20 * step, batch, 0)
        if advice is not None:
            with pytest.warns(UserWarning, match=advice):
                phi(20 * step, batch, 0)
        phi(50 * step, batch, 0)


def test_a_step_that_only_measures_the_error_gets_no_notice(monkeypatch):
    monkeypatch.setattr("rds.engine.run._LONG_RUN", 1000)
    phi = under(rds.StableShift(1.7), lambda x: -x).discretize(0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rds.first_passage(phi, 0, lambda x: x[0] > 1, time=1000, paths=200).step_error > 0
