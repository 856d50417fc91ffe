import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info

import rds
from examples import Duffing
from rds._support.threads import thread_count
from rds.compiler.kernels.vector import native
from rds.models import Autoparametric, GeometricBrownianMotion

GRID = {"sigma": [0.5, 1, 2], "seed": [0, 2**63]}


@pytest.fixture
def serial():
    with rds.use_threads(1):
        yield


@pytest.mark.slow
def test_the_numbers_are_the_same_wherever_cells_run(client):
    @attrs.frozen
    class Local(Duffing):
        def diffusion(self, x):
            return [[0], [self.sigma * np.cos(x[0])]]

    def analysis(model, seed):
        phi, matrix = model.discretize(0.01), np.random.default_rng(0).normal(size=(300, 300))
        threads = max(thread_count(), *(pool["num_threads"] for pool in threadpool_info()))
        top = rds.lyapunov_spectrum(phi, [1, 0], time=200, seed=seed)
        return {"top": top, "blas": np.linalg.inv(matrix).sum(), "threads": threads}

    with rds.use_threads(1):
        expected = rds.sweep(analysis, Local(), GRID)
    assert_array_equal(
        expected["top"].sel(sigma=2, seed=0), analysis(Local(sigma=2), 0)["top"].value
    )
    assert expected["top_stderr"].dims == ("sigma", "seed", "top_exponent")
    assert (expected["threads"] == 1).all()
    spawned = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    with spawned, ThreadPoolExecutor(2) as threads, rds.use_threads(2):
        for executor in (None, threads, spawned, client):
            xarray.testing.assert_identical(rds.sweep(analysis, Local(), GRID, executor), expected)


@pytest.mark.slow
def test_a_dask_worker_may_be_killed_in_mid_run(client, tmp_path):
    def analysis(model):
        if model.sigma == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return model.sigma**2

    study = rds.sweep(analysis, Duffing(), {"sigma": range(12)}, client)
    assert (tmp_path / "killed").exists()
    assert_array_equal(study["value"], np.arange(12) ** 2)


@pytest.mark.slow
def test_a_cell_that_kills_its_local_worker_fails_alone():
    with rds.use_threads(2), pytest.warns(UserWarning, match="1 of 6 cells.*worker died"):
        study = rds.sweep(
            lambda m: os._exit(1) if m.sigma == 2 else m.sigma, Duffing(), {"sigma": range(6)}
        )
    assert_array_equal(study["value"], [0, 1, np.nan, 3, 4, 5])


@pytest.mark.slow
def test_workers_compile_once_between_them(tmp_path, monkeypatch):
    def analysis(model):
        phi = model.discretize(0.01)
        phi(1, phi.base.sample(), [1, 0])
        time.sleep(0.3)
        return [os.getpid(), len(native.compiled)]

    monkeypatch.setenv("RDS_CACHE_DIR", str(tmp_path))
    with rds.use_threads(2):
        compiled = dict(rds.sweep(analysis, Duffing(), {"sigma": range(6)})["value"].values)
    assert sum(compiled.values()) == len(list(tmp_path.rglob("*.o")))


def test_cells_share_their_noise(serial):
    study = rds.sweep(
        lambda m: rds.lyapunov_spectrum(m.discretize(0.001), 0, time=10, paths=2),
        GeometricBrownianMotion(),
        {"a": [0, 0.1, 0.2]},
    )
    assert_allclose(study["value"].diff("a"), 0.1, atol=1e-4)
    assert study["stderr"].min() > 0.01
    assert (study.attrs["model"], study.attrs["step"]) == ("GeometricBrownianMotion", 0.001)


def test_a_blow_up_or_an_error_does_not_stall_the_rest(serial):
    @attrs.frozen
    class Cubic(rds.ItoSDE):
        c: float = attrs.field(default=0.0, validator=attrs.validators.lt(5))
        space = rds.Space("x")

        def drift(self, x):
            return self.c * x**3

    with pytest.warns(UserWarning, match="2 of 3 cells have no result"):
        study = rds.sweep(
            lambda m: m.flow()(2, m.flow().base.sample(), 1)[0], Cubic(), {"c": [1, 9, -1]}
        )
    assert study["status"].values.tolist() == ["diverged", "failed", "ok"]
    assert_allclose(study["value"], [np.nan, np.nan, 0.44721], atol=1e-5)
    assert "t=0.500" in study["reason"].values[0]
    assert "'c' must be < 5" in study["reason"].values[1]


def test_a_cells_warning_reaches_the_caller(serial):
    def analysis(model):
        return rds.lyapunov_spectrum(model.discretize(0.01), [1, 0], time=1, tolerance=1e-9)

    with pytest.warns(rds.AccuracyWarning, match="1 of 1 cells may be inaccurate"):
        study = rds.sweep(analysis, Duffing(), {"sigma": [1]})
    assert "tolerance=1e-09" in study["warning"].item()


def test_results_of_every_shape(serial):
    def analysis(model, scheme):
        phi = model.discretize(0.1, scheme)
        cloud = rds.PullbackAttractor(phi, model.box, int(model.sigma), 1)(phi.base.sample())
        orbit = phi.orbit([0, model.sigma], phi.base.sample(), [0, 0])
        return {"sigma": model.sigma, "array": np.eye(2), "cloud": cloud, "orbit": orbit}

    study = rds.sweep(analysis, Duffing(), {"sigma": [1, 3], "scheme": ["euler", "heun"]})
    assert study["sigma_"].values.tolist() == [[1, 1], [3, 3]]
    assert study["array"].shape == (2, 2, 2, 2)
    assert study["cloud_points"].sel(cloud_coordinate="q").count("cloud_point").values[
        :, 0
    ].tolist() == [1, 3]
    assert study["orbit_time_values"].values[1, 0].tolist() == [0, 3]
    with pytest.warns(UserWarning, match="must return a real number"):
        rds.sweep(lambda m: 1j, Duffing(), {"sigma": [1]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Duffing(), {"Sigma": [1]}), "Did you mean 'sigma'"),
        ((Duffing(), {"seed": [1]}), "lambda model, seed"),
        ((Duffing(), {"sigma": 1}), "must be a list"),
        ((Duffing(), {"sigma": []}), "at least one"),
        ((Duffing(), {"sigma": [1, 1.0]}), "none twice"),
        ((Duffing(), {"sigma": [np.nan]}), "finite"),
        ((Duffing, {"sigma": [1]}), "an instance"),
        ((Duffing(), {"sigma": [1]}, 4), "use_threads"),
        ((Duffing(), {"sigma": range(10**7), "damping": range(10**7)}), "GB of memory"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rds.sweep(lambda model: pytest.fail("ran"), *arguments)


def test_requests_beyond_memory_are_refused_with_the_alternative():
    phi = Autoparametric().discretize(0.01)
    with pytest.raises(ValueError, match=r"96,000\.0 GB.*sample_measure"):
        rds.PullbackAttractor(phi, rds.Box(-1, 1), points=10**12, time=1)
    with pytest.raises(ValueError, match=r"100,000,000,000 saved states.*fewer times"):
        phi.orbit(np.arange(10**6), phi.base.samples(10**5), [0] * 4)
    with pytest.raises(ValueError, match="fewer times"):
        phi.orbit(range(10**12), phi.base.sample(), [0] * 4)
    with pytest.raises(ValueError, match="slices of the batch"):
        phi(1, phi.base.samples(10**12), [0] * 4)


def test_the_three_pictures(serial, ax):
    def exponent(model, seed=0):
        return rds.lyapunov_spectrum(model.discretize(0.01), 0, time=20, paths=8, seed=seed)

    model = GeometricBrownianMotion()
    study = rds.sweep(exponent, model, {"a": [1, -1, 0], "seed": [0, 1]})
    line = rds.plot.curve(study, ax=ax).lines[0]
    assert_allclose(line.get_ydata(), study["value"].mean("seed").sortby("a")[:, 0])
    assert ax.get_ylabel() == "Lyapunov exponent"
    plane = rds.sweep(exponent, model, {"a": [-1, 1], "sigma": [0, 0.1]})
    zero = rds.plot.stability_map(plane, ax=ax.figure.add_subplot()).collections[1]
    assert_allclose(zero.get_paths()[0].vertices[:, 0], 0, atol=0.04)
    clouds = rds.sweep(lambda m: rds.Cloud([[m.a], [-m.a]], m.space), model, {"a": [0, 1]})
    shares = rds.plot.bifurcation_diagram(clouds, "x", ax=ax.figure.add_subplot()).collections[0]
    assert sorted(shares.get_array().compressed()) == [0.5, 0.5, 1]
    with pytest.raises(ValueError, match=r"\.sel"):
        rds.plot.curve(plane, ax=ax)


def test_a_plain_class_is_built_anew_for_each_cell_or_refused(serial):
    class Faithful:
        def __init__(self, a=1.0, tau=2.0):
            self.a, self.tau, self.rate = a, tau, a / tau

    class Forgetful:
        def __init__(self, a=1.0, tau=2.0):
            self.a, self.rate = a, a / tau

    class Doubling:
        def __init__(self, a=1.0, rate=1.0):
            self.a, self.rate = a, 2 * rate

    assert rds.sweep(lambda m: m.rate, Faithful(), {"a": [1, 2]})["value"].values.tolist() == [
        0.5,
        1,
    ]
    for kind in (Forgetful, Doubling):
        with pytest.raises(TypeError, match="cannot be copied"):
            rds.sweep(lambda m: m.rate, kind(), {"a": [1, 2]})
