"""Exponents, means, densities and what follows from them.

The known values are closed forms, or come from quadrature or the spectral method, as the gallery
states them. Those with an error of their own are from an independent Monte Carlo program.
"""

import itertools

import numpy as np
from calibration.problem import Problem, Reading, hard
from scipy import integrate, stats

import rds
from examples import increments, random_map, sde
from rds import models

PAPER = models.Autoparametric
PITCHFORK = -1.6803949087
CRITICAL_SIGMA = 0.3979531
PENDULUM = ["u1", "u2"]


def exponents(model, step, x0, scheme=None, **options):
    def run(seed):
        return rds.lyapunov_spectrum(model.discretize(step, scheme), x0, seed=seed, **options)

    return run


def mean(model, step, x0, observable, scheme=None, **options):
    def run(seed):
        phi = model.discretize(step, scheme)
        return rds.stationary_mean(phi, x0, observable, seed=seed, **options)

    return run


def square(x):
    return x[0] ** 2


def equal_growth(dim):
    names = [f"x{index}" for index in range(dim)]
    return sde(lambda x: 0 * x, lambda x: rds.diagonal(0.3 * x), names, rds.StratonovichSDE)


def heavy_tailed(s_squared):
    return sde(lambda x: -x, lambda x: [[1, s_squared**0.5 * x[0]]])


def pitchfork_density(edges):
    def weight(x):
        return np.exp(x**2 - x**4 / 2)

    cells = [integrate.quad(weight, *ends)[0] for ends in itertools.pairwise(edges)]
    return np.array(cells) / integrate.quad(weight, -9, 9)[0] / np.diff(edges)


def density(model, step, scheme, bins, limits):
    def run(seed):
        phi = model.discretize(step, scheme)
        return rds.stationary_density(phi, 0, "x", bins=bins, limits=limits, time=300, seed=seed)

    return run


def washboard_rate(tilt):
    """Return Stratonovich's formula for the mean speed of dθ = (tilt + sin θ) dt + dW."""

    def weight(y, x):
        return np.exp(2 * (-tilt * y + np.cos(x + y) - np.cos(x)))

    return np.pi * -np.expm1(-4 * np.pi * tilt) / integrate.dblquad(weight, *[0, 2 * np.pi] * 2)[0]


def rotation(step, scheme):
    washboard = sde(lambda x: 0.8 + np.sin(x), lambda x: [[1]], [rds.Angle("theta")])

    def run(seed):
        return rds.rotation_number(washboard.discretize(step, scheme), 0, "theta", seed=seed)

    return run


def moment(model, step, x0, p, **options):
    def run(seed):
        phi = model.discretize(step)
        return rds.moment_exponent(phi, x0, p, time=100, paths=800, seed=seed, **options)

    return run


def critical_sigma(seed):
    def single_mode(model):
        phi = model.discretize(0.02)
        return rds.lyapunov_spectrum(phi, [0] * 4, across=PENDULUM, count=1, seed=seed)

    return rds.threshold(single_mode, PAPER(), "sigma", (0.2, 0.6))


def onset_of_chaos(seed):
    def top(model):
        return rds.lyapunov_spectrum(model.discretize(0.02), [0, 0], time=300, count=1, seed=seed)

    return rds.threshold(top, models.ShearedCycle(), "b", (1, 3))


def strong_order(seed):
    phi = models.GeometricBrownianMotion(sigma=2).discretize(0.01)
    study = rds.strong_error(phi, 1, [0.02, 0.01, 0.005], seed=seed, reference=phi.with_step(2e-4))
    return Reading(study.order, study.provenance, study.order_stderr, study.order_stderr)


def sign_of_the_oscillator(seed):
    found = exponents(OSCILLATOR, 0.01, [0, 0], time=300)(seed)
    return Reading(np.sign(found.value[0]), found.provenance)


def promised_accuracy(seed):
    found = mean(OU, 0.01, 0, square, time=50, tolerance=1e-9)(seed)
    return Reading(found.value, found.provenance, error=1e-9)


class FixedStep(rds.Cocycle):
    """Euler's scheme for the Ornstein–Uhlenbeck process, written by hand for one step."""

    base, space, dt, step = rds.WienerShift(), rds.Space("x"), 0.5, 0.5

    def evolve(self, t, omega, x):
        for rise in increments(omega, 0.5, round(2 * t)):
            x = x / 2 + rise
        return x

    def with_step(self, step):
        raise ValueError("The step is fixed.")


def mean_at_a_fixed_step(seed):
    return rds.stationary_mean(FixedStep(), 0, square, time=1000, paths=1, seed=seed)


def fast_rotation(seed):
    def turn(x, w):
        cos, sin = np.cos(3 + w / 2), np.sin(3 + w / 2)
        return [cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]]

    return rds.rotation_number(random_map(turn, "xy"), [1, 0], ["x", "y"], time=200, seed=seed)


def high_moment(seed):
    return rds.moment_exponent(GBM.discretize(0.02), 0, 28, time=4, paths=256, seed=seed)


class Draws(rds.MetricDynamicalSystem):
    """A normal draw for each unit of time. As a base of the user's own, it is not cloned."""

    def draw(self, seed, index):
        return seed, index, 0.0

    def translate(self, t, omega):
        return *omega[:2], omega[2] + t

    def value(self, omega, times):
        draws = np.random.default_rng(omega[:2]).normal(size=(1000, 1))
        return draws[np.floor(omega[2] + times).astype(int)]


class Modulated(rds.ItoSDE):
    base, space = Draws(), rds.Space("x")

    def drift(self, x, z):
        return z * x


def moment_without_cloning(seed):
    phi = Modulated().discretize(0.25)
    return rds.moment_exponent(phi, 0, 1, time=8, transient=0, paths=256, seed=seed)


class Recorded(rds.ItoSDE):
    space = rds.Space("x")

    def drift(self, x, t):
        return np.interp(t, np.arange(1000) / 100, np.cos(np.arange(1000) / 100)) - x

    def diffusion(self, x):
        return [[1]]


def far_out_in_float32(seed):
    phi = sde(lambda x: [1e-3]).discretize(0.01, dtype=np.float32)
    cloud = rds.PullbackAttractor(phi, rds.Box(1000, 1000), 10, 1)(phi.base.sample(seed))
    return Reading(cloud.points.mean(), {}, error=1e-4)


def dimension(model, step):
    return lambda seed: rds.kaplan_yorke_dimension(exponents(model, step, model.box)(seed))


def to_tolerance(seed):
    return rds.lyapunov_spectrum(PAPER(), PAPER().box, count=1, tolerance=0.003, seed=seed)


def mean_to_tolerance(seed):
    return rds.stationary_mean(
        models.AdditivePitchfork(), 0, square, tolerance=0.003, seed=seed, method="simulation"
    )


OU, WELL = models.OrnsteinUhlenbeck(), models.AdditivePitchfork()
GBM, HOPF = models.GeometricBrownianMotion(), models.ShearedHopf
OSCILLATOR = sde(lambda x: [x[1], -0.02 * x[1] - 400 * x[0]], lambda x: [[0], [1]], "qp")
STIFF = sde(lambda x: [-x[0], -120 * x[1]], lambda x: [[1], [0]], "xy")
EDGES = np.linspace(-2, 2, 17)
HOPF_SUM = -3.1503998838

PROBLEMS = [
    Problem("exponent, geometric Brownian motion", -0.5, exponents(GBM, 0.01, 0), within=0.006),
    Problem("exponent, double well", PITCHFORK, exponents(WELL, 0.01, 0), within=0.02),
    Problem(
        "exponent, double well, from x = 12",
        PITCHFORK,
        exponents(WELL, 0.002, 12, time=300),
        within=0.04,
    ),
    Problem(
        "exponents, Hopf, b = 2",
        [-0.62918053, HOPF_SUM + 0.62918053],
        exponents(HOPF(b=2), 0.01, [1, 0]),
        within=[0.012, 0.03],
    ),
    Problem(
        "exponents, chaotic sheared cycle",
        [0.375135, -1.375135],
        exponents(models.ShearedCycle(), 0.01, [0, 0]),
        within=[0.01, 0.015],
    ),
    Problem(
        "exponents, block and pendulum, step 0.002",
        [0.3209, -0.3211, -0.4715, -1.1891],
        exponents(PAPER(), 0.002, PAPER().box, time=400),
        within=[0.015, 0.008, 0.01, 0.02],
        truth_error=5e-4,
    ),
    Problem(
        "top exponent, Lorenz without noise",
        0.9059,
        exponents(models.Lorenz63(sigma=0), 0.002, models.Lorenz63.box, time=300, count=1),
        within=0.01,
        truth_error=4e-4,
    ),
    Problem(
        "top exponent, block and pendulum, to 0.003",
        0.3209,
        to_tolerance,
        within=0.006,
        truth_error=5e-4,
    ),
    Problem("variance, Ornstein–Uhlenbeck", 0.5, mean(OU, 0.01, 0, square), within=0.008),
    Problem(
        "variance, Ornstein–Uhlenbeck, from x = 1000",
        0.5,
        mean(OU, 0.01, 1000, square),
        within=0.01,
    ),
    Problem(
        "mean of x², double well, to 0.003", (1 - PITCHFORK) / 3, mean_to_tolerance, within=0.006
    ),
    Problem(
        "density, double well",
        pitchfork_density(EDGES),
        density(WELL, 0.01, None, 16, (-2, 2)),
        within=0.025,
    ),
    Problem("rotation number, washboard", washboard_rate(0.8), rotation(0.02, None), within=0.012),
    Problem("Λ(2), geometric Brownian motion", -0.5, moment(GBM, 0.01, 0, 2), within=0.015),
    Problem(
        "Kaplan–Yorke dimension, sheared cycle",
        1.272799,
        dimension(models.ShearedCycle(), 0.01),
        within=0.008,
    ),
    Problem("threshold of shear-induced chaos", 1.88205, onset_of_chaos, within=0.12),
]
PROBLEMS += hard(
    Problem(
        "near a bifurcation: block and pendulum, σ = 0.39",
        -0.00282,
        exponents(PAPER(sigma=0.39), 0.002, PAPER().box, count=1),
        within=0.05,
        doubt="the sign",
    ),
    Problem(
        "at a bifurcation: pitchfork, a = 0",
        0,
        exponents(models.MultiplicativePitchfork(a=0), 0.01, 1),
        within=0.08,
        doubt="the sign",
    ),
    Problem(
        "two equal exponents",
        [0, 0],
        exponents(equal_growth(2), 0.01, [0, 0]),
        within=0.012,
        doubt="the sign",
    ),
    Problem(
        "the top one of two equal exponents",
        0,
        exponents(equal_growth(2), 0.01, [0, 0], count=1),
        within=0.01,
        doubt="the sign",
    ),
    Problem(
        "three equal exponents",
        [0, 0, 0],
        exponents(equal_growth(3), 0.01, [0, 0, 0]),
        within=[0.012, 0.01, 0.012],
        doubt="the sign",
    ),
    Problem(
        "the top one of 200 equal exponents, in a short run",
        0,
        exponents(equal_growth(200), 0.02, np.zeros(200), count=1, time=20, paths=16),
        within=0.2,
        doubt="the sign",
    ),
    Problem(
        "the step flips the sign: a fast oscillator",
        [-0.01] * 2,
        exponents(OSCILLATOR, 0.01, [0, 0]),
        within=[0.08, 0.03],
        doubt="the sign",
    ),
    Problem(
        "the step is the whole error: Ornstein–Uhlenbeck",
        -1,
        exponents(OU, 0.001, 0, time=100),
        within=5e-7,
    ),
    Problem(
        "twice the step is unstable for the tangent",
        [-1, -120],
        exponents(STIFF, 0.01, [0, 0]),
        within=[5e-5, 250],
    ),
    Problem(
        "twice the step diverges: Hopf, b = 8",
        [0.37467387, HOPF_SUM - 0.37467387],
        exponents(HOPF(), 0.01, [1, 0]),
        within=[0.08, 0.3],
    ),
    Problem(
        "a coarse step under chaos: block and pendulum, 0.02",
        [0.3209, -0.3211, -0.4715, -1.1891],
        exponents(PAPER(), 0.02, PAPER().box),
        within=[0.05, 0.04, 0.04, 0.06],
        truth_error=5e-4,
    ),
    Problem(
        "a bias of two standard errors under chaos",
        0.3209,
        exponents(PAPER(), 0.005, PAPER().box, count=1),
        within=0.02,
        truth_error=5e-4,
    ),
    Problem("two paths", PITCHFORK, exponents(WELL, 0.01, 0, paths=2, time=200), within=0.3),
    Problem(
        "two paths, to a tolerance",
        PITCHFORK,
        exponents(WELL, 0.01, 0, paths=2, time=50, tolerance=0.03),
        within=0.08,
    ),
    Problem(
        "a threshold at a coarse step: the single mode", CRITICAL_SIGMA, critical_sigma, within=0.06
    ),
    Problem(
        "an unvisited well",
        0,
        mean(models.AdditivePitchfork(sigma=0.2), 0.01, 1, "x"),
        doubt="no path has visited|not mixed",
    ),
    Problem(
        "rare switches between wells",
        0,
        mean(models.AdditivePitchfork(sigma=0.3), 0.01, 1, "x"),
        within=0.8,
        doubt="not mixed",
    ),
    Problem(
        "slow relaxation",
        50,
        mean(models.OrnsteinUhlenbeck(a=0.01), 0.1, 30, square),
        within=150,
        doubt="transient was too short",
    ),
    Problem(
        "heavy tails, a finite mean",
        10,
        mean(heavy_tailed(1.9), 0.01, 0, square),
        doubt="heavy tails",
    ),
    Problem(
        "heavy tails, an infinite mean",
        None,
        mean(heavy_tailed(2.5), 0.01, 0, square),
        doubt="heavy tails",
    ),
    Problem("heavy tails in a strong error", 1, strong_order, doubt="heavy tails"),
    Problem(
        "a mean by Euler's scheme at step 0.1", 0.5, mean(OU, 0.1, 0, square, "euler"), within=0.06
    ),
    Problem(
        "finite-time exponents by Euler's scheme at step 0.05",
        -0.5,
        lambda seed: rds.finite_time_exponents(
            models.GeometricBrownianMotion(-0.5, 1).discretize(0.05, "euler"), 1, time=4, seed=seed
        ),
        within=0.15,
    ),
    Problem(
        "a density by Euler's scheme at step 0.2",
        np.diff(stats.norm.cdf(EDGES, scale=0.5**0.5)) / np.diff(EDGES),
        density(OU, 0.2, "euler", 16, (-2, 2)),
        within=0.1,
    ),
    Problem(
        "a rotation number by Euler's scheme at step 0.5",
        washboard_rate(0.8),
        rotation(0.5, "euler"),
        within=0.08,
    ),
    Problem(
        "Λ(2) of the single mode at step 0.05",
        0.3137996885,
        moment(PAPER(sigma=0.5), 0.05, [0] * 4, 2, across=PENDULUM),
        within=0.15,
    ),
    Problem(
        "a Kaplan–Yorke dimension at step 0.01",
        1.999,
        dimension(PAPER(), 0.01),
        within=0.12,
        truth_error=0.001,
    ),
    Problem(
        "the sign of an exponent that the step has flipped",
        -1,
        sign_of_the_oscillator,
        within=0,
        doubt="the sign",
    ),
    Problem(
        "a start that is left late",
        -2,
        exponents(models.MultiplicativePitchfork(), 0.01, 1e-10, time=100, whole_error=False),
        within=0.04,
        doubt="transient was too short",
    ),
    Problem(
        "two stationary measures",
        None,
        mean(models.MultiplicativePitchfork(), 0.01, rds.Box(-1, 1), "x", time=100),
        doubt="not mixed",
    ),
    Problem(
        "a tolerance that is out of reach",
        0.5,
        promised_accuracy,
        within=2.5e-9,
        doubt="tolerance was not reached",
    ),
    Problem(
        "a coarse step that cannot be changed",
        0.5,
        mean_at_a_fixed_step,
        within=0.06,
        doubt="step's error is unknown",
    ),
    Problem(
        "turns of nearly half a period in a step",
        3,
        fast_rotation,
        within=0.06,
        doubt="turns may be miscounted",
    ),
    Problem(
        "Λ(28), geometric Brownian motion",
        84,
        high_moment,
        refusal="A few paths carry most of the weight",
    ),
    Problem("Λ(1) under noise that cannot be cloned", 0.5, moment_without_cloning, within=0.2),
    Problem(
        "a Kaplan–Yorke dimension at the onset of chaos",
        0,
        dimension(models.ShearedCycle(b=1.875), 0.02),
        within=0.008,
        doubt="the top exponent may be 0",
    ),
    Problem(
        "a run beyond the recorded data",
        None,
        mean(Recorded(), 0.01, 0, "x", time=20),
        warning="beyond the end of the recorded",
    ),
    Problem(
        "a slow drift in float32",
        1000.001,
        far_out_in_float32,
        within=0.00025,
        warning="rounding swallows",
    ),
)
