"""The population that can die out, against quadratures of its scale and speed densities."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from examples import has_mean
from rds.models import LogisticPopulation


def scale_density(model, n):
    return np.exp(-model.growth * (2 * n - n**2 / model.capacity) / model.sigma**2)


def test_it_dies_out_before_it_is_established_as_often_as_the_scale_function_says():
    model = LogisticPopulation(capacity=30)
    n = np.linspace(0, 30, 3001)
    scale = cumulative_trapezoid(scale_density(model, n), n, initial=0)
    phi = model.discretize(0.005)
    ends = phi(12, phi.base.samples(8000), 0.5)[:, 0]
    assert ends.min() == 0
    has_mean(ends == 0, 1 - np.interp(0.5, n, scale) / scale[-1], within=0.015)


def test_it_has_the_mean_lifetime_of_its_docstring():
    model = LogisticPopulation(capacity=1)
    n = np.geomspace(1e-9, 12, 20_000)
    scale = scale_density(model, n)
    speed_above = -cumulative_trapezoid((2 / (n * scale))[::-1], n[::-1], initial=0)[::-1]
    lifetime = np.interp(1, n, cumulative_trapezoid(scale * speed_above, n, initial=0))
    phi, times = model.discretize(0.002), np.arange(0.05, 70, 0.1)
    alive = phi.orbit(times, phi.base.samples(2000), 1).values[:, :, 0] > 0
    assert not alive[-1].any()
    has_mean(0.1 * alive.sum(axis=0), lifetime, within=0.2)
