"""A mean that the kernel adds up is that of the Python function along the orbit."""

import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import rds
from rds.analysis.statistics.summing import Summing

OU = rds.models.OrnsteinUhlenbeck().discretize(0.02)
SAMPLING = {"transient": 0, "whole_error": False}
CENTRE = np.array([1.0, 2])

pytestmark = pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")


class Pendulum(rds.ItoSDE):
    space = rds.Space(rds.Angle("theta"), "v")

    def drift(self, x):
        return [x[1], 1.5 - np.sin(x[0]) - x[1]]

    def diffusion(self, x):
        return [[0], [0.5]]


class Sheared(rds.TracedConjugacy):
    domain = codomain = Pendulum.space

    def transform(self, x):
        return [x[0] + x[1], x[1]]

    def untransform(self, y):
        return [y[0] - y[1], y[1]]


PENDULUM = Pendulum().discretize(0.02)


@pytest.fixture
def sums():
    with mock.patch.object(Summing, "until", autospec=True, side_effect=Summing.until) as spy:
        yield spy


def along_the_orbit(phi, omega, x0, function, steps):
    times = phi.step * np.arange(1, steps + 1)
    orbit = phi.start_run(omega, x0).record(times)
    return np.mean(function(np.moveaxis(orbit, -1, 0), times[:, None]))


@pytest.mark.parametrize(
    "phi",
    [PENDULUM, Pendulum().flow(step=0.02), Sheared().conjugate(PENDULUM)],
    ids=["discrete", "flow", "conjugated"],
)
def test_it_is_the_mean_along_the_orbit(phi, sums):
    omega = phi.base.samples(1024, 3)
    observables = ["theta", lambda x: x[0] * x[1] ** 4, lambda x, t: x[1] * t if x[0] > 0 else 0]
    found = rds.stationary_mean(phi, [0, 1], observables, omega=omega, time=12.8, **SAMPLING)
    assert sums.call_count == 32
    for mean, function in zip(
        found,
        [lambda x, t: x[0], lambda x, t: x[0] * x[1] ** 4, lambda x, t: x[1] * t * (x[0] > 0)],
        strict=True,
    ):
        expected = along_the_orbit(phi, omega, [0, 1], function, 640)
        assert mean.value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("paths", "is_compiled"), [(2, False), (32, True)])
def test_every_step_counts_for_any_number_of_paths(paths, is_compiled, sums):
    omega = OU.base.samples(paths)
    found = rds.stationary_mean(OU, 0, lambda x: x[0] ** 4, omega=omega, time=640, **SAMPLING)
    assert sums.called == is_compiled
    expected = along_the_orbit(OU, omega, 0, lambda x, t: x[0] ** 4, 32_000)
    assert found.value == pytest.approx(expected, rel=1e-12)


def test_a_trace_that_means_something_else_is_not_used():
    def distance(x):
        # For one state this has two values.
        return np.linalg.norm(x - CENTRE[:, None], axis=0)

    omega = PENDULUM.base.samples(1024)
    found = rds.stationary_mean(PENDULUM, [0, 1], distance, omega=omega, time=12.8, **SAMPLING)
    expected = along_the_orbit(
        PENDULUM, omega, [0, 1], lambda x, t: np.hypot(*(x.T - CENTRE).T), 640
    )
    assert found.value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.log(x[0] + 2), "must be finite"),
        (lambda x: math.sqrt(x[0] + 2), "domain error|expected a nonnegative"),
        (lambda x: x[0] - x[0].mean(), "depends on the others"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(ValueError, match=message):
        rds.stationary_mean(OU, 0, function, paths=1024, time=12.8, **SAMPLING)


def test_no_bit_depends_on_workers_or_a_store(tmp_path):
    def mean(**options):
        return rds.stationary_mean(OU, 0, lambda x: x[0] ** 4, paths=512, time=200, **options)

    with ThreadPoolExecutor(2) as executor:
        shared = mean(executor=executor, store=tmp_path)
    plain = mean()
    assert (shared.value, shared.error) == (plain.value, plain.error)
