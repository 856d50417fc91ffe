"""Steps in float32: the same noise, states to rounding, and everything measured in float64."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rds
from examples import agrees, sde
from rds import models
from rds.compiler.tracing.operations import OPERATIONS
from rds.theory.numerics.neighbours import nearest_distances

EPSILON = np.finfo(np.float32).eps
PAPER = models.Autoparametric()


def both(model, *args):
    return model.discretize(*args, dtype=np.float32), model.discretize(*args)


def map_of(function, coordinate="x"):
    methods = {"space": rds.Space(coordinate, "y"), "noise": rds.Normal()}
    methods["step"] = lambda _, x, draw: [x[0], function(x[0])]
    return type("Map", (rds.RandomMap,), methods)().cocycle(dtype="float32")


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (PAPER, None),
        (models.Lorenz63(), None),
        (models.Lorenz63(), "implicit"),
        (models.ShearedCycle(), "milstein"),
        (models.AdditivePitchfork(), "taylor"),
        (models.AdditivePitchfork(), "tamed"),
        (models.LevyDoubleWell(), None),
        (models.ShotNoiseNeuron(), None),
        (models.SwitchedLinear(), None),
        (models.LogisticPopulation(), None),
    ],
)
def test_states_agree_to_rounding_and_not_on_the_batch(model, scheme):
    single, double = both(model, 0.01, scheme)
    x, batch = rds.Box(0.5, 1.5).sample(model.space, 70), single.base.samples(70)
    for omega in batch[3], batch:
        found, exact = single(0.2, omega, x), double(0.2, omega, x)
        assert found.dtype == np.float64
        assert 0 < model.space.distance(found, exact).max() < 100 * EPSILON * np.abs(exact).max()
        assert_array_equal(single(0.2, batch[3], x[3]), found[3])
    assert_array_equal(single.orbit([0.1, 0.2], batch, x)[1], found)
    assert_array_equal(pickle.loads(pickle.dumps(single))(0.2, batch, x), found)


@pytest.mark.parametrize(("coordinate", "reach"), [("x", 1e4), ("x", 7), (rds.Angle("x"), 3.1415)])
@pytest.mark.parametrize("function", [np.sin, np.cos])
def test_sines_and_cosines(function, coordinate, reach):
    x = np.linspace(-reach, reach, 200_001).astype(np.float32).astype(float)
    phi = map_of(function, coordinate)
    found = phi(1, phi.base.sample(), np.c_[x, x])[:, 1]
    assert np.abs(found - function(x)).max() < 3e-7
    assert np.abs(found).max() <= 1
    assert abs(phi(1, phi.base.sample(), [1e30, 0])[1]) <= 1


@pytest.mark.parametrize(
    "name", [n for n, op in OPERATIONS.items() if isinstance(op.value, np.ufunc)]
)
def test_every_function_is_right_to_rounding(name):
    ufunc = OPERATIONS[name].value
    x = np.linspace(0.1, 0.9, 33).astype(np.float32).astype(float) + (name == "arccosh")

    def function(a):
        a = a > 0.5 if name.startswith("logical") else a
        return 1.0 * ufunc(*[a, True if name.startswith("logical") else 0.375][: ufunc.nin])

    phi = map_of(function)
    assert_allclose(phi(1, phi.base.sample(), np.c_[x, x])[:, 1], function(x), 3e-7, 2e-7)


def test_the_papers_cloud_is_at_the_sampling_floor():
    single, double = both(PAPER, 0.002)
    omega = double.base.sample(0)
    clouds = [
        rds.PullbackAttractor(phi, PAPER.box, 4000, 50, seed=seed)(omega)
        for phi, seed in [(double, 0), (single, 1), (double, 1)]
    ]
    reference, *others = (cloud.points for cloud in clouds)
    gaps, floor = (nearest_distances(each, reference, PAPER.space, 4000) for each in others)
    agrees((gaps.mean(), np.hypot(gaps.std(), floor.std()) / 4000**0.5), floor.mean(), within=0.003)
    assert clouds[1].provenance["dtype"] == "float32"
    elsewhere = rds.PullbackAttractor(single, PAPER.box, 500, 50)(double.base.sample(1)).points
    assert nearest_distances(elsewhere, reference, PAPER.space).mean() > 3 * floor.mean()


def test_a_cloud_converges_and_has_a_measure_and_a_film():
    single, double = both(models.AdditivePitchfork(), 0.01)
    omega, box = single.base.sample(0), rds.Box(-2, 2)
    attractor, exact = (rds.PullbackAttractor(phi, box, 200) for phi in (single, double))
    assert_allclose(attractor(omega).points, exact(omega).points, atol=1e-4)
    films = (rds.film(each, omega, [0, 1]).to_numpy() for each in (attractor, exact))
    assert_allclose(*films, atol=1e-4)
    options = {"bins": 8, "limits": [-2, 2]}
    measures = (rds.sample_measure(each, omega, "x", **options) for each in (attractor, exact))
    assert_array_equal(*(each.to_numpy() for each in measures))


@pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
@pytest.mark.parametrize(
    "measure",
    [
        lambda phi: rds.lyapunov_spectrum(phi, PAPER.box, time=2, paths=4),
        lambda phi: rds.stationary_mean(phi, PAPER.box, "v1", time=2, paths=4),
        lambda phi: rds.rotation_number(phi, PAPER.box, "u1", time=2, paths=4),
        lambda phi: rds.finite_time_exponents(phi, PAPER.box, time=1, paths=4, transient=1),
        lambda phi: rds.second_moments(phi, PAPER.box, [1], paths=4),
        lambda phi: rds.first_passage(phi, PAPER.box, lambda x: x[0] > 0, time=1, paths=4),
    ],
)
def test_means_and_exponents_are_in_float64(measure):
    assert_array_equal(*(measure(phi).to_numpy() for phi in both(PAPER, 0.01)))


def test_the_error_of_a_state_includes_rounding():
    single, double = both(sde(lambda x: -x), 1e-3)
    omega = single.base.sample()
    exact = abs(single(0.01, omega, 1)[0] - np.exp(-0.01))
    assert single.error(0.01, omega, 1) == pytest.approx(exact, rel=0.01)
    assert exact > 3 * double.error(0.01, omega, 1)


@pytest.mark.parametrize(
    ("model", "step", "name"),
    [
        (PAPER, 1e-8, "v1"),
        (sde(lambda x: [-x[0], 1e-6], space="ab"), 0.01, "b"),
        (sde(lambda x: -x), 1e-7, "x"),
    ],
)
def test_a_step_that_rounding_swallows_is_named(model, step, name):
    phi = model.discretize(step, dtype=np.float32)
    with pytest.warns(rds.AccuracyWarning, match=f"rounding swallows.*'{name}"):
        phi(step, phi.base.sample(), rds.Box(1, 2).sample(phi.space, 50))


def test_a_state_at_rest_gets_no_warning():
    phi = sde(lambda x: 0.1 - x).discretize(0.001, dtype=np.float32)
    assert phi(1, phi.base.sample(), 0.1) == pytest.approx(0.1)


def test_flows_and_the_laws():
    single, omega = PAPER.flow(0.001, dtype=np.float32), rds.WienerShift().sample()
    assert_allclose(single(0.5005, omega, [1] * 4), PAPER.flow(0.001)(0.5005, omega, [1] * 4), 1e-4)
    rds.testing.check_cocycle(single, examples=2)
    assert "in float32" in repr(single.with_step(0.002))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (PAPER, {"dtype": np.float16}, "np.float64 or np.float32"),
        (PAPER, {"dtype": "single precision"}, "np.float64 or np.float32"),
        (PAPER, {"backend": "python"}, "vector back end"),
        (models.Lorenz63(), {"backend": "numba"}, "vector back end"),
        (models.IntegrateAndFire(), {}, "resets"),
        (sde(lambda x: -x, space=[rds.Interval("x", low=0.1)]), {}, "no number 0.1"),
    ],
)
def test_what_cannot_be_done_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.discretize(0.01, **{"dtype": np.float32} | options)


def test_twins_that_start_together_stay_together():
    """Their diagonal repels, so any difference in rounding would grow."""

    def drift(x):
        return [1.3 * a - 0.7 * b - a * a * a + 0.1 * a * b for a, b in (x, x[::-1])]

    twins = sde(drift, lambda x: 0.3 * x[:, None], "ab", rds.StratonovichSDE)
    phi = twins.discretize(0.01, dtype=np.float32)
    ends = phi(20, phi.base.sample(), np.linspace(0.1, 1, 50)[:, None] * [1, 1])
    assert_array_equal(ends[:, 0], ends[:, 1])
    assert ends.min() > 0.01
