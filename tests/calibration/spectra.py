"""Power spectra and autocorrelations, with closed forms."""

import numpy as np
from calibration.problem import Problem, hard, part

import rds
from examples import sde
from rds import models

OU = models.OrnsteinUhlenbeck()
RESONATOR = sde(lambda x: [x[1], -x[0] - 0.04 * x[1]], lambda x: [[0], [1]], "qv")
LAGS = np.array([0, 0.5, 1, 2, 4])


class Forced(rds.ItoSDE):
    space = rds.Space("x")

    def drift(self, x, t):
        return -x + np.cos(3.03 * t)

    def diffusion(self, x):
        return [[1]]


def spectrum(model, step, **options):
    def run(seed):
        phi, first = model.discretize(step), model.space.names[0]
        return rds.power_spectrum(phi, np.zeros(phi.space.dim), first, seed=seed, **options)

    return run


def at(frequency, run):
    def one_value(seed):
        found = run(seed)
        return part(found, np.argmin(np.abs(found.x - frequency)))

    return one_value


def fractional(hurst):
    members = {"kind": rds.StratonovichSDE, "base": rds.FractionalShift(hurst)}
    return sde(lambda x: -x, lambda x: [[1]], **members)


def narrow_on_broad(seed):
    phi = sde(lambda x: [-5, -0.1] * x, lambda x: np.diag([5, 0.14]), "xy").discretize(0.02)
    found = rds.power_spectrum(
        phi, [0, 0], lambda x: x[0] + x[1], resolution=1, time=500, seed=seed
    )
    return part(found, 0)


def correlation(seed):
    return rds.autocorrelation(OU.discretize(0.05), 0, "x", lags=LAGS, time=300, seed=seed)


PROBLEMS = [
    Problem(
        "power spectrum, Ornstein–Uhlenbeck",
        lambda found: 1 / (1 + found.x**2),
        spectrum(OU, 0.05, time=400, highest=4),
        within=0.15,
    ),
    Problem("autocorrelation, Ornstein–Uhlenbeck", np.exp(-LAGS) / 2, correlation, within=0.015),
]
PROBLEMS += hard(
    Problem(
        "a peak at frequency 0 that is not resolved",
        1,
        at(0, spectrum(OU, 0.05, resolution=3, time=200)),
        within=1.2,
        doubt="a peak is not resolved",
    ),
    Problem(
        "a resonance that is not resolved",
        lambda found: 1 / ((1 - found.x**2) ** 2 + (0.04 * found.x) ** 2),
        spectrum(RESONATOR, 0.05, resolution=0.1, highest=2, time=400),
        within=800,
        doubt="a peak is not resolved",
    ),
    Problem(
        "the height of a line",
        None,
        at(3.03, spectrum(Forced(), 0.05, time=400, paths=16)),
        doubt="a peak is not resolved",
    ),
    Problem(
        "a cusp at frequency 0", 0, at(0, spectrum(fractional(0.3), 0.1, time=400)), within=0.6
    ),
    Problem(
        "a cusp that hardly shows", 0, at(0, spectrum(fractional(0.45), 0.1, time=400)), within=1.2
    ),
    Problem("a narrow peak at frequency 0 on a broad one", 1 + 1.4**2, narrow_on_broad),
    Problem(
        "the flank of a resonance",
        lambda found: 1 / ((1 - found.x**2) ** 2 + (0.04 * found.x) ** 2),
        spectrum(RESONATOR, 0.05, resolution=0.2, highest=0.6, time=2000),
        within=80,
    ),
)
