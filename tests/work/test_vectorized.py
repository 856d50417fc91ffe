"""Analyses of families and vectorized sweeps, against the same for each cell alone."""

import concurrent.futures
import math
import pickle
import warnings

import attrs
import numpy as np
import pytest
import xarray

import examples
import rds
from rds import models
from rds.estimation import cohorts
from rds.work.sweeps import vectorized


@attrs.frozen
class Duffing(rds.ItoSDE):
    damping: float = 0.25
    sigma: float = 0.5
    stiffness: float = 1.0
    space = rds.Space("q", "p")

    def drift(self, x):
        q, p = x
        return [p, q - self.stiffness * q**3 - self.damping * p]

    def diffusion(self, x):
        return [[0], [self.sigma]]


@attrs.frozen
class Pendulum(rds.ItoSDE):
    friction: float = 0.1
    width: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))
    heat: float = 0.2
    space = rds.Space(rds.Angle("q"), "p")

    def drift(self, x):
        q, p = x
        return [p, -np.sin(q) - p / 2 - self.friction * np.tanh(p / self.width)]

    def diffusion(self, x):
        return [[0], [math.sqrt(2 * self.heat)]]


@attrs.frozen
class Logistic(rds.RandomMap):
    r: float = 3.7
    spread: float = 0.0
    space = rds.Space("x")
    noise = rds.Uniform(-1, 1)

    def step(self, x, draw):
        return (self.r + self.spread * draw) * x * (1 - x)


@attrs.frozen
class Shots(rds.ItoSDE):
    a: float = 1.0
    rate: float = 5.0
    space = rds.Space("x")

    @property
    def base(self):
        return rds.PoissonShift(self.rate)

    def drift(self, x):
        return -self.a * x

    def diffusion(self, x):
        return [[1]]


@attrs.frozen
class Parametric(rds.ItoSDE):
    a: float = -0.5
    b: float = 1.0
    space = rds.Space("x", "y")

    def drift(self, x):
        return [-x[0], (self.a + self.b * x[0] ** 2) * x[1] - x[1] ** 3]

    def diffusion(self, x):
        return [[1], [0]]


def exponents(dt=0.02, scheme=None, x0=(1, 0), **options):
    options = {"time": 40, "paths": 8} | options
    return lambda model: rds.lyapunov_spectrum(model.discretize(dt, scheme), x0, **options)


def means(observable, x0=(1, 0), **options):
    options = {"time": 40, "paths": 8} | options
    return lambda model: rds.stationary_mean(model.discretize(0.02), x0, observable, **options)


def swept(analysis, model, grid, **options):
    with warnings.catch_warnings(record=True) as caught, rds.use_threads(1):
        warnings.simplefilter("always")
        study = rds.sweep(analysis, model, grid, **options)
    return study, [str(each.message) for each in caught]


def assert_same(study, plain):
    assert [*study.variables] == [*plain.variables]
    assert study.attrs == plain.attrs
    notes = ["status", "reason", "warning"]
    xarray.testing.assert_identical(study[notes], plain[notes])
    xarray.testing.assert_allclose(
        study.drop_vars(notes), plain.drop_vars(notes), rtol=1e-7, atol=1e-12
    )


def compared(analysis, model, grid, **options):
    """Return a vectorized sweep, once it is seen to be the plain one, with the same warnings."""
    study, said = swept(analysis, model, grid, vectorized=True, **options)
    plain, plainly_said = swept(analysis, model, grid)
    assert said == plainly_said
    assert_same(study, plain)
    return study


GRID = {"damping": [0.1, 0.4, 1.0], "sigma": [0.0, 0.15, 0.5, 2.0]}
SMALL = {"damping": [0.2, 1.0], "sigma": [0.5, 1.0, 2.0]}


@pytest.mark.parametrize(
    ("analysis", "grid"),
    [
        (exponents(count=1), GRID),
        pytest.param(exponents(0.2, "heun", paths=20, time=100), GRID, marks=pytest.mark.slow),
        (exponents(paths=1, whole_error=False), SMALL),
        (exponents(0.05, "euler", extrapolate=True, x0=rds.Box(-1, 1), seed=4), SMALL),
        pytest.param(exponents(0.1, "implicit"), SMALL, marks=pytest.mark.slow),
        (exponents(1 / 30, paths=None, omega=rds.WienerShift().sample(2)), SMALL),
        pytest.param(means(lambda x: x[0] ** 2), GRID, marks=pytest.mark.slow),
        (means({"q": "q", "far": lambda x: x[0] > 2.5}), SMALL),
        pytest.param(
            means(["p", lambda x, t: x[0] * np.cos(t)], time=400, paths=64),
            SMALL,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_each_cell_has_the_values_errors_and_warnings_that_it_has_alone(analysis, grid):
    compared(analysis, Duffing(), grid)


def test_the_cells_do_move_in_one_run(monkeypatch):
    sizes, extend = [], cohorts.Cohort.extend

    def counting(cohort, *args, **options):
        sizes.append(cohort.paths.members)
        extend(cohort, *args, **options)

    monkeypatch.setattr(cohorts.Cohort, "extend", counting)
    grid = {"a": np.linspace(1, 2, 150), "sigma": [0.5, 1]}
    analysis = exponents(x0=0, time=1, paths=2, whole_error=False)
    study, said = swept(analysis, models.OrnsteinUhlenbeck(), grid, vectorized=True)
    assert max(sizes) > 10
    assert sum(sizes) > 280
    assert not said
    assert np.allclose(study["value"][:, :, 0], -grid["a"][:, None], rtol=1e-6)


def test_one_path_a_cell_of_a_map_with_cells_that_diverge():
    def analysis(model):
        return rds.lyapunov_spectrum(model.cocycle(), 0.3, time=300, paths=1)

    grid = {"r": [2.0, 2.5, 3.2, 3.57, 3.83, 3.95, 4.2], "spread": [0, 0.001, 0.1]}
    study = compared(analysis, Logistic(), grid)
    assert study["value"].sel(r=2.5, spread=0).item() == pytest.approx(-math.log(2))
    assert (study["status"].sel(r=4.2) == "diverged").all()


def test_very_many_cells_that_diverge_share_one_reason():
    def analysis(model):
        return rds.lyapunov_spectrum(model.cocycle(), 0.3, time=64, paths=1)

    rates = np.linspace(3.5, 5.5, 201)
    study, _ = swept(analysis, Logistic(), {"r": rates}, vectorized=True)
    assert np.array_equal(study["status"] == "diverged", rates > 4)
    assert np.array_equal(np.isnan(study["value"][:, 0]), rates > 4)
    assert study["reason"].str.contains("infinite or NaN")[rates > 4].all()


def test_cells_that_diverge_at_the_step_or_only_at_twice_the_step():
    study = compared(exponents(0.1, time=20), Duffing(), {"stiffness": [1, 3, 30, 100, 300, 1e4]})
    assert {*study["status"].values} >= {"ok", "diverged"}


def test_a_cell_that_its_constructor_or_a_check_refuses_fails_alone():
    grid = {"friction": [0.05, 2.0], "width": [-1.0, 1e-7, 0.5, 1]}
    study = compared(exponents(count=1), Pendulum(), grid)
    assert (study["status"].sel(width=-1) == "failed").all()
    assert "Growth rates cannot" in study["reason"].sel(friction=2, width=1e-7).item()
    assert (study["status"].sel(width=1) == "ok").all()


def test_a_parameter_inside_math_or_of_the_noise():
    compared(means("p"), Pendulum(), {"heat": [0.1, 0.2, 0.3, 0.4]})
    study = compared(means("x", x0=0), Shots(), {"a": [1, 2, 4], "rate": [4, 8]})
    assert (abs(study["value"] - study["rate"] / study["a"]) < 4 * study["error"]).all()
    assert study["error"].max() < 0.3


def test_exponents_across_a_plane():
    grid = {"a": [-1, -0.5, 0], "b": [0, 1]}
    study = compared(exponents(x0=(0, 0), across="y"), Parametric(), grid)
    exact = study["a"] + study["b"] / 2
    assert (abs(study["value"][:, :, 0] - exact) < 4 * study["error"][:, :, 0] + 1e-6).all()
    assert study["error"].max() < 0.1


def test_a_model_with_a_scheme_in_other_coordinates():
    analysis = exponents(0.005, x0=models.Autoparametric().box, time=10, count=1)
    compared(analysis, models.Autoparametric(), {"sigma": [0.2, 1, 2], "gamma": [0.1, 0.2]})


def test_seeds_dicts_and_analyses_that_go_member_by_member():
    def analysis(model, seed):
        phi = model.discretize(0.05)
        return {
            "top": rds.lyapunov_spectrum(phi, [1, 0], time=10, paths=4, count=1, seed=seed),
            "exit": rds.first_passage(phi, [1, 0], lambda x: x[0] < 0, time=200, paths=20),
            "twice": 2 * model.sigma,
            "end": phi(1, phi.base.sample(seed), [1, 0]),
            "orbit": phi.orbit([1, 2], phi.base.sample(seed), [1, 0]),
            "fixed": model.stiffness,
        }

    compared(analysis, Duffing(), {"sigma": [1, 1.5, 2], "seed": [0, 1]})


def test_an_analysis_may_be_written_for_families_alone():
    study, said = swept(lambda m: exponents()(m).value[:, 0], Duffing(), GRID, vectorized=True)
    plain, plainly_said = swept(lambda m: exponents()(m).value[0], Duffing(), GRID)
    assert_same(study, plain)
    assert said == plainly_said
    assert (study["warning"] != "").any()


@pytest.mark.parametrize(
    "analysis",
    [
        lambda model: exponents(time=2)(model).value[0],
        lambda model: 1.0 if model.sigma > 0.7 else 0.0,
        lambda model: model.sigma - np.mean(model.sigma),
        lambda model: np.max(model.sigma * model.damping),
        lambda model: means(lambda x: x[0] * model.sigma, time=2)(model),
        lambda model: means("q", x0=(model.sigma, 0), time=2)(model),
    ],
)
def test_an_analysis_that_would_mix_the_members_up_runs_cell_by_cell(analysis):
    study, said = swept(analysis, Duffing(), SMALL, vectorized=True)
    assert said[0].startswith("The sweep runs cell by cell")
    assert_same(study, swept(analysis, Duffing(), SMALL)[0])


def top(model):
    return rds.lyapunov_spectrum(model.discretize(0.05), [1, 0], time=10, paths=4, count=1)


def test_both_kinds_of_sweep_resume_from_one_store(tmp_path, monkeypatch):
    plain, _ = swept(top, Duffing(), GRID)
    swept(top, Duffing(), GRID | {"damping": [0.4]}, store=tmp_path)
    assert_same(swept(top, Duffing(), GRID, store=tmp_path, vectorized=True)[0], plain)
    assert_same(rds.load(tmp_path), plain)
    monkeypatch.setattr(Duffing, "discretize", None)
    assert_same(swept(top, Duffing(), GRID, store=tmp_path, trust_store=True)[0], plain)


def test_families_go_to_workers(monkeypatch):
    monkeypatch.setattr(vectorized, "_MOST_CELLS", 4)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        compared(top, Duffing(), GRID, executor=pool)


@pytest.mark.slow
def test_families_go_to_other_processes(monkeypatch):
    # Other processes cannot import this file.
    def analysis(model):
        return rds.lyapunov_spectrum(model.discretize(0.05), [1, 0], time=10, paths=4, count=1)

    monkeypatch.setattr(vectorized, "_SECONDS", 1e-9)
    monkeypatch.setattr(vectorized, "_MOST_CELLS", 4)
    with warnings.catch_warnings(action="ignore"), rds.use_threads(2):
        study = rds.sweep(analysis, examples.Duffing(), GRID, vectorized=True)
    assert_same(study, swept(analysis, examples.Duffing(), GRID)[0])


def test_the_results_of_a_family_are_a_sequence_and_arrays():
    family = rds.Family(Logistic(), r=[2.5, 4.5, 3.9])
    with pytest.warns(rds.AccuracyWarning, match=r"1 of 3 members have no result.*\(r=4.5\)"):
        found = rds.lyapunov_spectrum(family.cocycle(), 0.3, time=500, paths=1)
    found = pickle.loads(pickle.dumps(found))
    alone = rds.lyapunov_spectrum(Logistic(3.9).cocycle(), 0.3, time=500, paths=1)
    assert repr(found[-1]) == repr(alone)
    assert found[2].provenance == alone.provenance
    assert np.allclose(found.value, [[-math.log(2)], [np.nan], alone.value], equal_nan=True)
    assert np.array_equal(found, found.value, equal_nan=True)
    assert "member 2 (r=3.9): λ₁" in repr(found)
    with pytest.raises(rds.DivergenceError):
        found[1]


def test_an_error_of_all_the_members_is_raised():
    phi = rds.Family(Duffing(), sigma=[1, 2]).discretize(0.1)
    with pytest.raises(ValueError, match="x0 has shape"):
        rds.lyapunov_spectrum(phi, [1, 2, 3], time=1)


def test_a_family_of_models_and_its_stores(tmp_path):
    family = rds.Family(models.OrnsteinUhlenbeck(), a=[1, 2])
    found = rds.lyapunov_spectrum(family, 0, tolerance=1e-3, store=tmp_path)
    assert np.allclose(found.value, [[-1], [-2]], atol=2e-3)
    assert rds.load(tmp_path / "member-1").value == found[1].value


def test_estimates_of_a_family_are_subtracted_and_scaled_member_by_member():
    family = rds.Family(models.OrnsteinUhlenbeck(), sigma=[1.0, 2.0])
    first, second = (
        rds.stationary_mean(family.discretize(0.05), 0, square, time=200)
        for square in (lambda x: x[0] ** 2, lambda x: x[0] ** 2 + 1)
    )
    assert np.allclose((second - first).value, 1)
    assert ((second - first).error < 1e-6 * first.error).all()
    scaled = np.array([2, 0.5]) * first
    assert np.allclose(scaled.value, scaled.value[0])
    assert repr((1 - first / 2)[1]) == repr(1 - first[1] / 2)
    with pytest.raises(ValueError, match="2 members, but there are 3"):
        first + np.ones(3)


class Doubling(rds.Conjugacy):
    def forward(self, omega, x):
        return 2 * x

    def inverse(self, omega, x):
        return x / 2


def cloud(phi):
    return rds.PullbackAttractor(phi, rds.Box(-2, 2), 50, 2)


@pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
@pytest.mark.parametrize(
    "analysis",
    [
        lambda phi, omega: cloud(phi)(omega).points,
        lambda phi, omega: rds.film(cloud(phi), omega, [0, 1]).points,
        lambda phi, omega: rds.BoxAttractor(phi, rds.Box(-2, 2), 8, 1)(omega).volume,
        lambda phi, omega: rds.oseledets_vectors(phi, omega, [1, 0], [0, 1]).vectors,
        lambda phi, omega: (
            rds.stationary_mean(Doubling().conjugate(phi), [1, 0], "q", time=4, paths=2).value
        ),
        lambda phi, omega: (
            rds.kaplan_yorke_dimension(rds.lyapunov_spectrum(phi, [1, 0], time=10)).value
        ),
    ],
)
def test_any_analysis_gives_each_member_its_own_result(analysis):
    family, omega = rds.Family(Duffing(), damping=[0.2, 0.6]), rds.WienerShift().sample(1)
    found = analysis(family.discretize(0.1), omega)
    for own, member in zip(found, family, strict=True):
        assert np.allclose(own, analysis(member.discretize(0.1), omega), rtol=1e-9)


def test_the_laws_are_checked_for_a_member():
    with pytest.raises(TypeError, match=r"family\[0\]"):
        rds.testing.check_cocycle(rds.Family(Duffing(), damping=[0.2, 0.6]).discretize(0.1))


@pytest.mark.parametrize(
    ("analysis", "grid"),
    [
        (
            lambda model: means(lambda x: x[0] ** 2 / model.sigma**2, x0=0, time=2)(model),
            {"sigma": np.linspace(-2, 2, 5)},
        ),
        (
            lambda model: means("x", x0=0, time=2 if np.max(model.a) > 1 else 4)(model),
            {"a": [0.5, 1.5, 2, 2.5, 3]},
        ),
        (lambda model: model.a / np.max(model.a), {"a": [-2.0, -1.0, 0.0, 1.0, 2.0]}),
    ],
)
def test_a_cell_in_the_middle_does_not_vouch_for_the_others(analysis, grid):
    study, said = swept(analysis, models.OrnsteinUhlenbeck(), grid, vectorized=True)
    assert said[0].startswith("The sweep runs cell by cell")
    assert_same(study, swept(analysis, models.OrnsteinUhlenbeck(), grid)[0])


def test_a_call_that_diverges_has_the_reason_that_it_has_alone():
    def analysis(model):
        phi = model.cocycle()
        return phi(100, phi.base.sample(), [0.3])

    study = compared(analysis, Logistic(), {"r": [2.0, 2.5, 4.5, 3.0, 3.2]})
    assert (study["status"] == "diverged").sum() == 1


def test_a_parameter_of_a_family_is_never_ignored():
    family = rds.Family(models.OrnsteinUhlenbeck(), a=[1.0, 2.0])
    with pytest.raises(AttributeError, match="cannot be changed"):
        family.sigma = 0.0
    with pytest.raises(ValueError, match="cannot draw it too"):
        rds.ensemble(family, 1, [1], "x", parameters={"a": [1.0, 2.0, 3.0]})
    with pytest.raises(TypeError, match="Pass the model itself"):
        rds.sweep(top, family, {"sigma": [1, 2]})
    with pytest.raises(ValueError, match="GB of memory"):
        rds.Family(family[0], a=np.broadcast_to(1.0, 10**12))


def test_the_results_of_a_family_draw_themselves():
    phi = rds.Family(models.OrnsteinUhlenbeck(), a=[1.0, 2.0]).discretize(0.1)
    found = rds.stationary_mean(phi, 0, "x", time=20, whole_error=False)
    assert np.array_equal(found.plot().lines[0].get_xydata().T, [[1, 2], found.value])
    legend = rds.ensemble(phi, 1, [0, 1], "x", paths=50).plot().get_legend()
    assert [text.get_text() for text in legend.texts] == ["member 0 (a=1.0)", "member 1 (a=2.0)"]
