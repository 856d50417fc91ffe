"""The zeros of a sweep, against those that are known."""

import attrs
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import rds
from rds.models import GeometricBrownianMotion


@pytest.fixture(autouse=True)
def serial():
    with rds.use_threads(1):
        yield


@attrs.frozen
class Point:
    a: float = 0.0
    b: float = 0.0


def study_of(function, **grid):
    return rds.sweep(lambda model: function(model.a, model.b), Point(), grid)


def holds(boundary, truth, within):
    value, error = boundary["value"].values, boundary["error"].values
    assert np.all(np.abs(value - truth) <= 2 * error + 1e-12), boundary
    assert np.all(error <= within), boundary


def measured(values, error, grid):
    errors = "a", np.full(len(grid), error)
    return xarray.Dataset({"value": ("a", values), "stderr": errors, "error": errors}, {"a": grid})


def test_several_crossings_with_their_directions():
    found = rds.stability_boundary(study_of(lambda a, _: np.cos(a), a=np.linspace(9, 0, 20)))
    holds(found, np.pi * np.array([0.5, 1.5, 2.5]), within=0.05)
    assert found["direction"].values.tolist() == [-1, 1, -1]


def test_a_circle_along_either_parameter(tmp_path):
    study = study_of(lambda a, b: a * a + b * b - 1, a=np.linspace(-2, 2, 22), b=[0, 0.6, 0.8, 2])
    found = rds.stability_boundary(study)
    assert found["value"].dims == ("b", "crossing")
    holds(found.sel(b=[0, 0.6, 0.8]), np.outer([1, 0.8, 0.6], [-1, 1]), within=0.02)
    assert found.sel(b=2).to_array().isnull().all()
    other = rds.stability_boundary(study, along="b").dropna("a")
    holds(other, np.sqrt(1 - other["a"].values[:, None] ** 2), within=0.7)
    rds.save(found, tmp_path / "boundary.nc")
    xarray.testing.assert_identical(rds.load(tmp_path / "boundary.nc"), found)


@pytest.mark.parametrize(
    "shape", [np.expm1, np.sign, np.cbrt, lambda x: x**3, lambda x: np.maximum(x, 9 * x)]
)
def test_the_interpolation_error_holds_wherever_the_zero_is(shape):
    grid = np.linspace(-1, 1, 9)
    for zero in np.linspace(-0.97, 0.97, 40):
        holds(rds.stability_boundary(measured(shape(grid - zero), 0.0, grid)), zero, within=0.15)


def test_a_geometric_grid_is_interpolated_in_the_logarithm():
    study = study_of(lambda a, _: np.log(a / 0.03), a=np.geomspace(1e-4, 10, 6))
    holds(rds.stability_boundary(study), 0.03, within=1e-12)


@pytest.mark.parametrize("cells", [5, 101])
def test_noisy_cells_give_one_crossing_with_an_honest_error(cells):
    grid, random = np.linspace(-1, 1, cells), np.random.default_rng(0)
    found = [
        rds.stability_boundary(measured(grid - 0.1 + random.normal(0, 0.05, cells), 0.05, grid))
        for _ in range(60)
    ]
    assert np.mean([each.sizes["crossing"] == 1 for each in found]) > 0.9
    values, errors = (np.array([each[key][0] for each in found]) for key in ("value", "error"))
    assert np.mean(np.abs(values - 0.1) < 2 * errors) > 0.9
    assert np.median(errors) < 0.1


def test_across_failed_or_infinite_cells_the_crossing_may_be_anywhere():
    def analysis(a, _):
        return 1 / 0 if a == 2 else a**4 - 2

    with pytest.warns(UserWarning, match="no result"):
        study = study_of(analysis, a=[0, 1, 2, 3, 4])
    found = rds.stability_boundary(study)
    holds(found, 2**0.25, within=1.2)
    assert found["value"] + 2 * found["error"] > 3
    holds(rds.stability_boundary(study_of(lambda a, _: a or -np.inf, a=[0, 1, 2])), 0, within=0.5)


def test_no_crossing_a_touch_and_no_clear_sign():
    grid = np.arange(3.0)
    for values in ([1, 2, 3], [1, 0, 1], [1, -0.1, 1], [np.nan] * 3):
        assert rds.stability_boundary(measured(values, 0.1, grid))["value"].isnull().all()
    assert rds.stability_boundary(measured([-1, 1, 1], 1, grid))["error"] == np.inf


@pytest.mark.filterwarnings("ignore::rds.AccuracyWarning")
def test_the_exponent_of_a_model_over_several_seeds():
    def exponent(model, seed):
        return rds.lyapunov_spectrum(model.discretize(0.05), 0, time=20, paths=16, seed=seed)

    study = rds.sweep(exponent, GeometricBrownianMotion(), {"a": [-1, -0.3, 1], "seed": [0, 1]})
    holds(rds.stability_boundary(study), 0, within=0.08)


def test_the_map_draws_these_numbers(ax):
    study = study_of(lambda a, b: a - b, a=np.geomspace(0.01, 10, 7), b=[0.2, 0.5, 2.0])
    found = rds.stability_boundary(study)["value"].values[:, 0]
    assert rds.plot.stability_map(study, ax=ax) is ax
    assert_allclose(ax.containers[0][0].get_xdata().astype(float), found)
    line = ax.collections[1].get_paths()[0].vertices
    assert_allclose(sorted(line[np.isin(line[:, 1], study["b"]), 0]), found)


def test_bad_input():
    study = study_of(lambda a, _: a, a=[-1, 1], b=["low", "high"])
    with pytest.raises(ValueError, match="Unknown varied parameter 'c'"):
        rds.stability_boundary(study, along="c")
    with pytest.raises(ValueError, match="not numbers"):
        rds.stability_boundary(study, along="b")
    with pytest.raises(ValueError, match="Unknown variable"):
        rds.stability_boundary(study, "top")
    with pytest.raises(ValueError, match="no parameter"):
        rds.stability_boundary(study.isel(a=0, b=0))
    with pytest.raises(TypeError, match=r"rds\.sweep"):
        rds.stability_boundary([1, -1])
