"""A request that cannot end, and an argument of the wrong kind, are refused at once."""

import pytest

import rds

CYCLE, CELL = rds.models.ShearedCycle(), rds.models.IntegrateAndFire().discretize(0.01)
PHI, MAP = CYCLE.discretize(0.01), rds.models.KickedRotor().cocycle()
OMEGA, BOX, X = PHI.base.sample(0), rds.Box(-1, 1), [0, 0]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda t: rds.lyapunov_spectrum(MAP, X, time=t),
        lambda t: rds.lyapunov_spectrum(PHI, X, transient=t),
        lambda t: rds.stationary_density(CYCLE.flow(), X, "y", time=t),
        lambda t: rds.escape_rate(PHI, X, inside=lambda x: abs(x[1]) < 2, time=t),
        lambda t: rds.power_spectrum(PHI, X, "y", time=t),
        lambda t: rds.autocorrelation(PHI, X, "y", transient=t),
        lambda t: rds.stationary_mean(CYCLE, X, "y", tolerance=0.1, time=t),
        lambda t: rds.event_rate(CELL, 0, "spike", time=t),
        lambda t: rds.rotation_number(PHI, X, "theta", time=t),
        lambda t: rds.moment_exponent(PHI, X, 2, time=t),
        lambda t: rds.finite_time_exponents(PHI, X, time=t),
        lambda t: rds.finite_time_exponents(PHI, X, time=1, transient=t),
        lambda t: rds.finite_time_field(PHI, OMEGA, BOX, time=t),
        lambda t: rds.film(rds.PullbackAttractor(PHI, BOX), OMEGA, [0, t]),
    ],
)
def test_a_time_of_too_many_steps(analysis):
    with pytest.raises(ValueError, match="is too long to run"):
        analysis(1e14)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rds.film(PHI, OMEGA, [0]),
        lambda: rds.models.Autoparametric().T.carry(PHI),
        lambda: rds.invariance_defect(PHI, OMEGA, [1]),
        lambda: BOX.sample(PHI, 3),
        lambda: rds.testing.check_attractor(PHI),
        lambda: rds.testing.check_conjugacy(PHI, PHI),
        lambda: rds.testing.check_shift(PHI),
        lambda: rds.testing.samples(PHI),
        lambda: rds.testing.states(PHI),
        lambda: rds.testing.times(CYCLE),
    ],
)
def test_an_argument_of_another_kind(call):
    with pytest.raises(TypeError, match="Expected a"):
        call()
