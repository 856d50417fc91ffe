"""Each pair of features either works, or is refused with the reason.

The model is dx = −x/2 dt + dW/2, which drives dy = 2(x − y) dt. Features act on y, or on how the
model is run, so all that is known of the Ornstein–Uhlenbeck process x must stay true.
"""

import concurrent.futures
import functools
import itertools
import operator

import numpy as np
import pytest

import rds
from examples import Rotation, agrees

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")]

STEP = 0.04
#: There are over a hundred estimates, in runs that are too short to measure every bias.
SLACK = {"errors": 4.5, "bias": 1e-3}
RECORD = np.linspace(-1000, 1000, 4001), np.random.default_rng(0).normal(size=4001)


class OwnNoise(Rotation):
    def value(self, omega, times):
        return np.sin(2 * np.pi * self.translate(times, omega))[:, None]


PATHS = {
    "poisson": rds.PoissonShift(2),
    "stable": rds.StableShift(1.7, resolution=STEP / 2),
    "fractional": rds.FractionalShift(0.7),
}
VALUES = {
    "markov": rds.MarkovShift([[-2, 2], [2, -2]]),
    "coloured": rds.OUShift(2),
    "phase": rds.PhaseShift(1, 0.1),
    "own noise": OwnNoise(),
}
#: These change y.
TERMS = ["wall", "reset", "relay", "record", *PATHS, *VALUES]
SCHEMES = "adaptive", "gauss", "implicit", "taylor"
OPTIONS = {
    **{name: {"scheme": name} for name in SCHEMES},
    "numba": {"backend": "numba"},
    "python": {"backend": "python"},
    "float32": {"dtype": np.float32},
}
FEATURES = [*TERMS, "unit", *OPTIONS]
EXCLUSIVE = [*itertools.combinations(SCHEMES, 2), ("numba", "python")]


def model_of(features):
    paths, values = ([each[name] for name in features if name in each] for each in (PATHS, VALUES))
    wiener = rds.WienerShift(unit=4 if "unit" in features else 1)

    def drift(x, z=(), t=0):
        push = sum(np.cos(2 * z[index]) for index in range(len(values))) / 2
        push += np.sign(x[0]) / 2 if "relay" in features else 0
        push += np.interp(t, *RECORD) / 2 if "record" in features else 0
        return [-x[0] / 2, 2 * (x[0] - x[1]) + push]

    members = {
        "space": rds.Space("x", rds.Interval("y", low=-0.125) if "wall" in features else "y"),
        "base": functools.reduce(operator.mul, [wiener, *paths, *values]),
        "drift": (lambda _, x, z, t: drift(x, z, t)) if values else lambda _, x, t: drift(x, t=t),
        "diffusion": lambda _, x: [[0.5, *[0] * len(paths)], [0, *[0.1] * len(paths)]],
    }
    if "reset" in features:
        members["fire"] = rds.event(lambda _, x: (x[1] - 0.25, [x[0], 0]))
    return type("Pair", (rds.ItoSDE,), members)()


def cocycle_of(*features):
    options = functools.reduce(operator.or_, (OPTIONS.get(name, {}) for name in features), {})
    return model_of(features).discretize(STEP, **options)


@functools.cache
def ends(*features):
    phi = cocycle_of(*features)
    return phi(2, phi.base.samples(24), [0, 0])


def check_two_features(*features):
    phi, found = cocycle_of(*features), ends(*features)
    times = np.linspace(0, 2, 51)
    rises = np.diff(phi.base.samples(24)(times)[..., 0], axis=0)
    assert np.abs(found[:, 0] - np.exp((times[1:] - STEP / 2 - 2) / 2) @ rises / 2).max() < STEP
    for name, other in features, features[::-1]:
        gap = np.abs(found - ends(other)).max()
        if name in TERMS:
            assert gap > 0.05, f"{name} is ignored"
        elif name in ("numba", "python", "float32"):
            assert gap < 1e-4
    rds.testing.check_cocycle(phi, box=rds.Box(-0.1, 0.2), examples=1, time=0.5)


def exponents(phi, size, within, **options):
    found = rds.lyapunov_spectrum(phi, [0, 0], time=10 * size, paths=4 * size, **options)
    index = np.argmin(np.abs(found.value + 0.5))
    agrees((found.value[index], found.error[index]), -0.5, within=within, **SLACK)


def mean(phi, size, **options):
    sizes = {"time": 20 * size, "paths": 4 * size}
    found = rds.stationary_mean(phi, [0, 0], lambda x: x[0] ** 2, **sizes, **options)
    agrees(found, 0.25, within=0.1 / size, **SLACK)


def cloud(phi, size):
    found = rds.PullbackAttractor(phi, rds.Box(-0.1, 0.2), 4 * size, 20)(phi.base.sample())
    times = np.linspace(-20, 0, 501)
    exact = np.exp((times[1:] - STEP / 2) / 2) @ np.diff(phi.base.sample()(times)[:, 0]) / 2
    assert np.abs(found.points[:, 0] - exact).max() < STEP


def exit_time(phi, size):
    # The mean time from 0 to one standard deviation on either side, by quadrature.
    found = rds.first_passage(phi, [0, 0], lambda x: abs(x[0]) > 0.5, paths=100 * size)
    agrees(found, 1.19150, within=0.25 / size**0.5, **SLACK)


def conditioned(phi, size):
    # x² − ¼ is an eigenfunction that vanishes on the boundary.
    options = {"inside": lambda x: abs(x[0]) < 0.5, "time": size, "paths": 256 * size // 2}
    agrees(rds.escape_rate(phi, [0, 0], **options), 1, within=0.9 / size**0.5, **SLACK)


def correlation(phi, size):
    found = rds.autocorrelation(phi, [0, 0], "x", lags=[0, 2], time=40 * size, paths=2 * size)
    agrees((found.value[1], found.error[1]), 0.25 / np.e, within=0.035, **SLACK)


def stored_on_workers(phi, size, store):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        mean(phi, size, store=store, executor=pool)


ANALYSES = {
    "exponents": exponents,
    "extrapolate": functools.partial(exponents, extrapolate=True),
    "mean": mean,
    "cloud": cloud,
    "exit": exit_time,
    "inside": conditioned,
    "correlation": correlation,
    "store": stored_on_workers,
}
#: The bounds on the exponent's error, where a feature makes it larger than Heun's step does.
EXPONENT_ERRORS = {"wall": 0.005, "reset": 0.12, "relay": 0.08, "implicit": 0.012, "python": 0.15}
#: The pairs that are refused, each with a part of its message. docs/limits.md lists them too.
REFUSED = {
    ("reset", "float32"): "float32 does not go with resets",
    **{(name, "float32"): "needs the vector back end" for name in ("numba", "python")},
    **{(name, "taylor"): "is not for the" for name in (*PATHS, *VALUES)},
    **{(name, "inside"): "coordinate" for name in ("fractional", "coloured", "phase")},
    ("own noise", "inside"): "needs noise without memory",
}
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair not in EXCLUSIVE]
PAIRS += itertools.product(FEATURES, ANALYSES)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_a_pair_works_or_is_refused_with_the_reason(first, second, tmp_path):
    def attempt():
        if second not in ANALYSES:
            return check_two_features(first, second)
        bound = [EXPONENT_ERRORS.get(first, 1e-4)]
        more = {"store": [tmp_path], "exponents": bound, "extrapolate": bound}.get(second, [])
        return ANALYSES[second](cocycle_of(first), 1 if first == "python" else 4, *more)

    if (first, second) in REFUSED:
        with pytest.raises((ValueError, TypeError), match=REFUSED[first, second]):
            attempt()
    else:
        attempt()
