import numpy as np
import pytest

import rds
from examples import agrees, has_mean
from rds.models import Autoparametric, GeometricBrownianMotion, ShearedCycle


@pytest.mark.slow
def test_the_interval_covers_the_truth_as_often_as_it_says():
    def found(seed):
        def analysis(model):
            return rds.finite_time_exponents(
                model.discretize(0.05), 0, time=10, paths=200, seed=seed
            )

        return rds.threshold(
            analysis, GeometricBrownianMotion(sigma=0.2), "a", (-1, 0.7), confidence=0.6
        )

    intervals = np.array([found(seed).interval for seed in range(40)])
    has_mean((intervals[:, 0] < 0) & (intervals[:, 1] > 0), 0.6, within=0.2)
    has_mean(np.diff(intervals)[:, 0] / 2, 0.8416 * 0.2 / np.sqrt(2000), within=8e-5)


@pytest.mark.slow
def test_shear_induced_chaos_sets_in_where_quadrature_says(ax):
    def analysis(model):
        return rds.lyapunov_spectrum(model.discretize(0.01), [0, 0], count=1)

    found = rds.threshold(analysis, ShearedCycle(), "b", (5, 1))
    agrees(found, 1.88205, within=0.05, by="stderr")
    assert found.stderr < 0.03
    assert found.plot(ax).get_xlabel() == "$b$"


def test_an_exact_analysis_gives_a_sharp_root_and_a_wrong_bracket_an_error():
    found = rds.threshold(lambda m: m.small_noise_exponent(), Autoparametric(), "sigma", (0, 1))
    assert found.interval == pytest.approx(np.sqrt(0.1 / 0.99837001), abs=2e-7)
    with pytest.raises(ValueError, match="Widen the bracket"):
        rds.threshold(lambda m: m.small_noise_exponent(), Autoparametric(), "sigma", (1, 2))
