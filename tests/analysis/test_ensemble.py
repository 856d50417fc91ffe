"""Means, spreads and quantiles over time, against exact laws and against the orbits themselves."""

import concurrent.futures
import pickle
import tracemalloc

import attrs
import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import stats

import rds
from examples import ExactGrowth, agrees, sde
from rds import models
from rds.analysis.ensembles import estimator
from rds.work.moves import pieces

OU = models.OrnsteinUhlenbeck()
TIMES = np.array([0.2, 1, 3])
MEAN, STD = 2 * np.exp(-TIMES), np.sqrt((1 - np.exp(-2 * TIMES)) / 2)


@attrs.frozen
class Warming(rds.ItoSDE):
    """Its mean from 0 in 1850 is F (s − 1 + exp(−s)) after s years. It has no earlier past."""

    F: float = 1.0
    sigma: float = 0.5

    space = rds.Space("x")

    def drift(self, x, t):
        return [self.F * np.sqrt(t - 1849) ** 2 - self.F - x[0]]

    def diffusion(self, x):
        return [[self.sigma]]


def has_law(found, law, within):
    agrees(found, law.mean(), within=within)
    agrees((found.std, found.std_error), law.std(), within=within)
    quantiles = law.ppf(found.levels[:, None])
    agrees((found.quantiles, found.quantiles_error), quantiles, within=4 * within)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(estimator, "_LARGEST_BLOCK", 1024)


def test_a_model_gets_its_step_at_any_times():
    times = np.geomspace(0.003, np.pi, 7)
    law = stats.norm(2 * np.exp(-times), np.sqrt((1 - np.exp(-2 * times)) / 2))
    has_law(found := rds.ensemble(OU, 2, times, "x"), law, within=0.012)
    assert "Chosen" in str(found)


def test_one_block_gives_the_statistics_of_the_orbits():
    phi, levels = OU.discretize(0.1), [0.9, 0.05, 0.5]
    x = phi.orbit(TIMES, phi.base.samples(300, seed=4), [2]).values[..., 0]
    found = rds.ensemble(phi, 2, TIMES, "x", paths=300, seed=4, quantiles=levels)
    assert_allclose(found.value, x.mean(axis=1))
    assert_allclose(found.stderr, stats.sem(x, axis=1))
    assert_allclose(found.std, x.std(axis=1, ddof=1))
    assert_allclose(found.quantiles, np.quantile(x, levels, axis=1))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.filterwarnings("ignore:.*tail is heavy")
@pytest.mark.parametrize(
    "observable",
    [
        lambda x: 1e9 + x[0],
        lambda x: np.floor(3 * x[0]),
        lambda x: np.maximum(x[0], 0),
        lambda x: x[0] + 100 * (x[0] > 0),
        lambda x: 1 / x[0],
    ],
    ids=["offset", "counts", "atom", "gap", "heavy"],
)
def test_many_blocks_give_the_samples_quantiles_well_within_their_error(observable, monkeypatch):
    monkeypatch.setattr(estimator, "_RECORDED", 2048)
    phi, levels, count = OU.discretize(0.2), [0.05, 0.5, 0.95], 20_011
    y = observable(phi.orbit(TIMES, phi.base.samples(count), [0]).values.T).T
    options = {"paths": count, "quantiles": levels, "whole_error": False}
    found = rds.ensemble(phi, 0, TIMES, observable, **options)
    assert_allclose(found.value, y.mean(axis=1))
    assert_allclose(found.std, y.std(axis=1, ddof=1))
    assert (
        abs(found.quantiles - np.quantile(y, levels, axis=1)) <= found.quantiles_error / 2
    ).all()
    near = [np.quantile(y, np.add(levels, side), axis=1) for side in (-0.015, 0.015)]
    assert (found.quantiles_error <= near[1] - near[0]).all()


@pytest.mark.filterwarnings("ignore:.*tail is heavy")
@pytest.mark.parametrize(("recorded", "within"), [(2**21, 0.2), (2**14, 20)])
def test_an_extreme_quantile_gets_a_large_block_or_else_a_large_error(
    recorded, within, monkeypatch
):
    monkeypatch.setattr(estimator, "_RECORDED", recorded)
    phi, options = OU.discretize(0.1), {"paths": 100_000, "quantiles": [0.999]}
    found = rds.ensemble(phi, rds.Box(0, 1), [0], lambda x: 1 / x[0], **options)
    agrees((found.quantiles, found.quantiles_error), 1000, within=1000 * within, errors=2)


@pytest.mark.usefixtures("small_blocks")
def test_memory_does_not_grow_with_the_paths():
    def peak(paths):
        tracemalloc.start()
        rds.ensemble(phi, rds.Box(0, 1), [1, 2, 3], "y", paths=paths)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    # Wiener noise would fill a cache, up to its limit.
    phi = models.KickedRotor().cocycle()
    peak(2000)
    assert peak(100_000) < peak(10_000) + 90_000 * 4


@pytest.mark.parametrize(
    "phi", [OU.discretize(0.1, "euler"), OU.discretize(0.2, "euler"), OU.flow(0.5, "euler")]
)
def test_the_error_is_the_steps_bias_where_that_dominates(phi):
    found = rds.ensemble(phi, 2, TIMES, "x", paths=20_000)
    assert_allclose(found.error[:2], abs(found.value - MEAN)[:2], rtol=0.35)
    has_law(found, stats.norm(MEAN, STD), within=0.25)


def test_extrapolation_removes_the_bias():
    found = rds.ensemble(OU.discretize(0.1, "euler"), 2, TIMES, "x", paths=30_000, extrapolate=True)
    has_law(found, stats.norm(MEAN, STD), within=0.007)


@pytest.mark.parametrize("system", [OU, OU.discretize(0.05)])
def test_a_tolerance_draws_more_paths(system):
    found = rds.ensemble(system, 2, TIMES, "x", tolerance=0.004)
    has_law(found, stats.norm(MEAN, STD), within=0.004)
    assert 25_000 < found.provenance["paths"] < 100_000


@pytest.mark.slow
def test_two_errors_hold_the_truth_as_often_as_they_should():
    phi, law = OU.discretize(0.1), stats.norm(MEAN, STD)
    scores = []
    for seed in range(150):
        each = rds.ensemble(phi, 2, TIMES, "x", paths=1000 if seed % 3 else 40_000, seed=seed)
        quantiles = (each.quantiles - law.ppf(each.levels[:, None])) / each.quantiles_error
        scores += [
            [(each.value - MEAN) / each.error, (each.std - STD) / each.std_error, *quantiles]
        ]
    assert (np.mean(np.abs(scores) < 2, axis=(0, 2)) > 0.93).all()
    assert (np.std(scores, axis=(0, 2)) > 0.7).all()


@pytest.mark.parametrize("make", [lambda m: m, lambda m: m.discretize(0.1), lambda m: m.flow(0.1)])
def test_sorted_draws_in_calendar_time(make, small_blocks):
    draws, dates = stats.norm(1, 0.2).ppf(np.arange(0.5, 3000) / 3000), np.arange(1850.1, 1860, 0.7)
    found = rds.ensemble(make(Warming()), 0, dates, "x", parameters={"F": draws}, start=1850)
    years = dates - 1850
    response = years - 1 + np.exp(-years)
    std = np.sqrt((0.2 * response) ** 2 + (1 - np.exp(-2 * years)) / 8)
    has_law(found, stats.norm(response, std), within=0.05)
    assert_array_equal(found.times, dates)


def test_each_draw_goes_with_its_own_start_and_noise():
    a, x0 = np.linspace(0.5, 2, 40), np.linspace(3, 1, 40)[:, None]
    phi = rds.Family(OU, a=a).discretize(0.1, "heun")
    x = phi.orbit(TIMES, phi.base.samples(40), x0).values[..., 0]
    found = rds.ensemble(OU.discretize(0.1, "heun"), x0, TIMES, "x", parameters={"a": a})
    assert_allclose(found.quantiles, np.quantile(x, [0.05, 0.95], axis=1))


@attrs.frozen
class Counter(rds.ItoSDE):
    rate: float = 1.0
    floor: float = 0.0

    @property
    def space(self):
        return rds.Space(rds.Interval("x", low=self.floor))

    @property
    def base(self):
        return rds.PoissonShift(self.rate)

    def drift(self, x):
        return [0]

    def diffusion(self, x):
        return [[1]]


def test_the_noise_and_the_walls_follow_their_draws():
    phi, draws = Counter().discretize(0.5), {"rate": np.repeat([1.0, 5.0], 1000)}
    found = rds.ensemble(phi, 0, [1], "x", parameters=draws)
    agrees(found, 3, within=0.1)
    agrees((found.std, found.std_error), 7**0.5, within=0.1)
    with pytest.raises(ValueError, match="different noises"):
        rds.ensemble(phi, 0, [1], "x", parameters=draws, omega=phi.base.samples(2000))
    draws = {"floor": np.repeat([0.0, 0.5], 1000)}
    agrees(rds.ensemble(phi, rds.Box(0, 1), [0], "x", parameters=draws), 0.625, within=0.01)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("paths", [1000, 8000])
def test_an_angle_has_the_statistics_of_the_circle(paths):
    phi = sde(lambda x: [1], lambda x: [[0.4]], [rds.Angle("a")]).discretize(0.1)
    times = np.array([1, 3, 3.3, 5])
    found = rds.ensemble(phi, 0, times, "a", paths=paths)
    law = stats.norm(times - 2 * np.pi * (times > np.pi), 0.4 * np.sqrt(times))
    has_law(found, law, within=1.5 / paths**0.5)


def test_several_observables_of_a_map_from_a_box():
    class Halving(rds.RandomMap):
        space = rds.Space("x")

        def step(self, x):
            return x / 2

    observables = {"x": "x", "date": lambda x, t: t + x[0]}
    found = rds.ensemble(Halving(), rds.Box(0, 1), [7, 9], observables, start=7)
    has_law(found["x"], stats.uniform(0, [1, 0.25]), within=0.005)
    has_law(found["date"], stats.uniform([7, 9], [1, 0.25]), within=0.005)
    assert found["x"].step_error is None


def test_a_wall_and_a_reset():
    walk = sde(lambda x: [0], lambda x: [[1]], [rds.Interval("x", low=0)])
    has_law(rds.ensemble(walk, 0, TIMES, "x"), stats.halfnorm(0, TIMES**0.5), within=0.025)
    reset = rds.event(lambda _, x: (x[0] - 1, [0]))
    sawtooth = sde(lambda x: [1], reset=reset)
    found = rds.ensemble(sawtooth, rds.Box(0, 0.5), [0.25, 1.25], "x")
    has_law(found, stats.uniform([0.25, 0.25], 0.5), within=0.005)


def test_a_cocycle_written_by_hand():
    found = rds.ensemble(ExactGrowth(), [1, 1], [0.5], ["x", "y"], paths=200)
    for each, rate in zip(found, ExactGrowth.rates, strict=True):
        has_law(each, stats.lognorm(0.5**1.5, scale=np.exp([rate / 2])), within=0.07)


def test_the_pilot_stops_short_of_a_later_blow_up():
    found = rds.ensemble(sde(lambda x: x**2), 1, [0.5, 0.9], "x", paths=2)
    agrees(found, [2, 10], within=0.01)
    assert found.provenance["step"] > 1e-4


def test_what_no_path_did_still_has_an_error():
    phi = OU.discretize(0.1)
    found = rds.ensemble(phi, 0, [0, 1], lambda x: x[0] > 2.4, paths=300, quantiles=[])
    assert found.value.tolist() == [0, 0]
    agrees(found, [0, stats.norm(0, STD[1]).sf(2.4)], within=[0, 0.01])
    errors = rds.ensemble(phi, 0, [1], "x", paths=100, quantiles=[0.001, 0.5]).quantiles_error
    assert np.isinf(errors).ravel().tolist() == [True, False]
    with pytest.raises(ValueError, match="at least 10,000 paths"):
        rds.ensemble(Counter(rate=0.001).discretize(0.5), 0, [1], "x", paths=100)
    with pytest.warns(rds.AccuracyWarning, match="tail is heavy"):
        rds.ensemble(phi, 0, [1], lambda x: 1 / x[0])


def test_a_divergence_names_its_draw():
    draws = np.where(np.arange(300) == 217, 1e4, 1)
    with pytest.raises(rds.DivergenceError, match="Path 217") as error:
        rds.ensemble(OU.discretize(0.1), 1, [20], "x", parameters={"a": draws})
    assert error.value.point == 217


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"a": [1, 2], "sigma": [1, 2, 3]}}, "a has 2, sigma has 3"),
        ({"parameters": {"sigmas": [1, 2]}}, "Did you mean 'sigma'"),
        ({"parameters": {"a": [1, np.nan]}}, "a must be finite"),
        ({"parameters": {"a": [1, 2]}, "paths": 5}, "2 draws of the parameters but 5 paths"),
        ({"parameters": [1, 2]}, "must be a dict"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"start": 1850}, "before start=1850"),
        ({"start": np.nan}, "start must be finite"),
        ({"start": 0.05}, "date 0.2 is not a whole number of steps"),
        ({"paths": 1}, "2 paths or more"),
        ({"paths": 10**13}, "too many to run"),
        ({"time": 5}, "no `time`"),
        ({"inside": lambda x: x[0] > 0}, "survival"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rds.ensemble(OU.discretize(0.1), 0, TIMES, "x", **options)


def test_a_cocycle_without_a_model_has_no_parameters_to_draw():
    with pytest.raises(TypeError, match="Pass the model"):
        rds.ensemble(ExactGrowth(), [1, 1], [1], "x", parameters={"strength": [1, 2]})


@pytest.mark.usefixtures("small_blocks")
def test_the_result_survives_workers_a_store_files_and_a_sweep(tmp_path, monkeypatch):
    def call(model=OU, **options):
        draws = {"a": np.linspace(1, 2, 1500)}
        return rds.ensemble(model.discretize(0.1), 2, TIMES, "x", parameters=draws, **options)

    monkeypatch.setattr(pieces, "_SLIGHT", 0)
    plain, store = call(), tmp_path / "store"
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        shared = call(executor=pool, store=store)
    for found in shared, call(store=store), rds.load(store), pickle.loads(pickle.dumps(plain)):
        assert_equal(attrs.asdict(found), attrs.asdict(plain))
    assert_array_equal(rds.sweep(call, OU, {"sigma": [1, 2]})["quantiles"][0], plain.quantiles)
    plain.to_csv(tmp_path / "fan.csv")
    assert_allclose(pandas.read_csv(tmp_path / "fan.csv")["quantile_0.95"], plain.quantiles[1])


def test_the_fan_pairs_the_quantiles_from_outside():
    found = rds.ensemble(OU.discretize(0.1), 2, TIMES, "x", quantiles=[0.95, 0.5, 0.05])
    ax = found.plot(Figure().add_subplot(), label="cost in $", color="C3")
    heights = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert set(heights) == set(found.quantiles[[0, 2]].flat)
    assert_array_equal([line.get_ydata() for line in ax.lines], [found.value, found.quantiles[1]])
    assert [text.get_text() for text in ax.get_legend().texts] == [r"cost in \$"]


def test_one_time_is_drawn_as_marks():
    found = rds.ensemble(OU.discretize(0.1), 0, [1], "x", paths=100, quantiles=[0.1, 0.9])
    mean, *_, quantiles = found.plot(Figure().subplots()).lines
    assert mean.get_marker() == "o"
    assert_allclose(quantiles.get_ydata(), found.quantiles.ravel())


def test_mean_angles_are_subtracted_and_averaged_across_the_cut():
    phi = sde(lambda x: [1], lambda x: [[0.1]], [rds.Angle("a")]).discretize(0.1)
    before, after = rds.ensemble(phi, 0, [3, 3.4], "a", paths=256)
    assert after.value < 0 < before.value
    agrees(after - before, 0.4, within=0.01)
    agrees(sum([before, after]) / 2, 3.2, within=0.02)


def test_a_block_of_angles_has_no_plain_mean():
    model = sde(lambda x: 0 * x, space=[rds.Block("theta", 3, period=2 * np.pi)])
    with pytest.raises(ValueError, match="no plain mean"):
        rds.ensemble(model.discretize(0.1), [3.1] * 3, [1], "theta", paths=10)
