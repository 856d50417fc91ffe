import csv
import functools
from pathlib import Path

import attrs
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import rds
from rds import storage
from rds.models import OrnsteinUhlenbeck, ShearedCycle
from rds.plot.page import page

FORMATS = Path(__file__).parent / "formats"
PHI, LINE = ShearedCycle().discretize(0.05), OrnsteinUhlenbeck().discretize(0.1)
OMEGA, BOX = PHI.base.sample(2**64 - 1), rds.Box([-np.pi, -4], [np.pi, 4])
CLOUD, SHORT = rds.PullbackAttractor(PHI, BOX, 8, 1), {"time": 1, "paths": 4}


def exponents(model):
    return rds.lyapunov_spectrum(model.discretize(0.05), [0, 0], **SHORT)


MAKERS = {
    "Absorption": lambda: rds.absorption(PHI, OMEGA, [1, 9], [0, 1], points=4),
    "Bias": lambda: rds.exponent_bias(LINE, 0, [0.1, 0.05], -1, **SHORT),
    "BoxCover": lambda: rds.BoxAttractor(LINE, rds.Box(-9, 9), 8, 5)(OMEGA),
    "Cloud": lambda: CLOUD(OMEGA),
    "Convergence": lambda: rds.strong_error(PHI, BOX, [0.1, 0.05], **SHORT),
    "Curve": lambda: rds.moment_exponent(LINE, 0, [1, 2], time=1, paths=16),
    "DataArray": lambda: PHI.orbit([0, 1], OMEGA, [0, 0]),
    "Dataset": lambda: rds.sweep(exponents, ShearedCycle(), {"b": [1, 2]}),
    "Distances": lambda: rds.pullback_convergence(CLOUD, OMEGA, [0.5, 1]),
    "Distribution": lambda: rds.finite_time_exponents(PHI, BOX, **SHORT),
    "Estimate": lambda: rds.stationary_mean(LINE, 0, "x", **SHORT),
    "Field": lambda: rds.finite_time_field(PHI, OMEGA, BOX, time=1, resolution=3),
    "Film": lambda: rds.film(CLOUD, OMEGA, [0, 1]),
    "Histogram": lambda: rds.stationary_density(LINE, 0, "x", bins=4, **SHORT),
    "Moments": lambda: rds.second_moments(PHI, BOX, [0, 1], paths=4),
    "OseledetsVectors": lambda: rds.oseledets_vectors(PHI, OMEGA, [0, 0], [0, 1], transient=10),
    "Scaling": lambda: rds.correlation_dimension(np.linspace(0, 1, 500)[:, None]),
    "Spectrum": lambda: rds.lyapunov_spectrum(PHI, BOX, extrapolate=True, **SHORT),
    "Synchronization": lambda: rds.synchronization(PHI, OMEGA, BOX, [0, 1], points=4),
    "Threshold": lambda: rds.threshold(lambda m: m.b - 2, ShearedCycle(), "b", (0, 5)),
}


@functools.cache
def made(kind):
    with rds.use_threads(1):
        return MAKERS[kind]()


def assert_same(found, expected):
    assert type(found) is type(expected)
    if not attrs.has(type(expected)):
        xarray.testing.assert_identical(found, expected)
        return
    for field in attrs.fields(type(expected)):
        np.testing.assert_equal(getattr(found, field.name), getattr(expected, field.name))
    assert repr(found) == repr(expected)


def test_every_kind_of_result_is_tried():
    assert set(storage._KINDS) - {"Grid"} == set(MAKERS) - {"DataArray", "Dataset"}


@pytest.mark.parametrize("kind", MAKERS)
def test_a_result_comes_back_whole_and_converts_and_plots(kind, tmp_path):
    result = made(kind)
    rds.save(result, tmp_path / "result.nc")
    assert_same(rds.load(tmp_path / "result.nc"), result)
    with xarray.open_dataset(tmp_path / "result.nc") as plain:
        assert (plain.attrs["rds_format"], plain.attrs["rds_version"]) == (2, rds.__version__)
        main = next(iter(plain.data_vars.values())).values
    if kind != "Dataset":
        assert_array_equal(result.to_numpy(), main)
    rds.save(result, tmp_path / "result.csv")
    with (tmp_path / "result.csv").open() as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {str(value) for value in main.flat} <= cells
    assert page(result).axes[0].has_data()


@pytest.mark.parametrize("version", ["1", "2"])
@pytest.mark.parametrize("kind", MAKERS)
def test_files_of_each_format_open_for_good(kind, version):
    """These files must never be written again. Each field is checked against plain xarray."""
    path = FORMATS / version / f"{kind}.nc"
    found = rds.load(path)
    assert type(found).__name__ == kind
    now = (
        found
        if kind == "Dataset"
        else found.to_dataset()
        if kind == "DataArray"
        else found.to_xarray()
    )
    for name, variable in xarray.load_dataset(path).variables.items():
        assert_array_equal(now[name], variable)


def test_the_values_in_format_1_and_its_store():
    spectrum, study = rds.load(FORMATS / "1/Spectrum.nc"), rds.load(FORMATS / "1/store")
    assert spectrum.value.tolist() == [-0.2757767021366983, -0.7305381695795662]
    assert spectrum.provenance["parameters"] == {"b": 5, "sigma": 1}
    xarray.testing.assert_equal(study, rds.load(FORMATS / "1/Dataset.nc"))


@pytest.mark.parametrize("kind", ["Estimate", "Spectrum", "Histogram", "Scaling", "Threshold"])
def test_format_1_has_no_whole_error_and_none_is_made_up(kind, tmp_path):
    old = rds.load(FORMATS / "1" / f"{kind}.nc")
    assert np.isnan(old.error).all()
    assert "nan" not in str(old)
    assert page(old).axes[0].has_data()
    rds.save(old, tmp_path / "again.nc")
    assert_same(rds.load(tmp_path / "again.nc"), old)
    assert np.isfinite(rds.load(FORMATS / "2" / f"{kind}.nc").error).all()


def test_a_file_says_what_made_it(tmp_path):
    rds.save(made("Cloud"), tmp_path / "cloud.nc")
    described = xarray.load_dataset(tmp_path / "cloud.nc").attrs
    expected = {"model": "ShearedCycle", "scheme": "heun", "step": 0.05, "seed": 2**64 - 1}
    assert expected.items() <= described.items()
    assert described["parameters"] == '{"b": 5.0, "sigma": 1.0}'
    made("Cloud").to_csv(tmp_path / "cloud.csv")
    assert (tmp_path / "cloud.csv").read_text().startswith("point,theta,y\n0,")


def test_a_truncated_damaged_foreign_or_newer_file_is_named(tmp_path):
    path, cloud = tmp_path / "file.nc", made("Cloud")
    rds.save(cloud, path)
    whole, plain = path.read_bytes(), xarray.load_dataset(path)
    value = cloud.points[3, 1].tobytes()
    for content, message in [
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole.replace(value, value[::-1]), "truncated or damaged"),
        (b"", "is empty"),
        (b"x,y\n1,2\n", "not a netCDF"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            rds.load(path)
    for dataset, message in [
        (plain.drop_attrs(), "not written by rds"),
        (plain.assign_attrs(rds_format=3), "upgrade"),
        (plain.assign_attrs(rds_kind="Popen"), "upgrade"),
        (plain.drop_vars("points"), "not a whole Cloud"),
    ]:
        dataset.to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            rds.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    rds.save(made("Cloud"), tmp_path / "file.nc")
    with pytest.raises((TypeError, ValueError)):
        rds.save(xarray.Dataset({"a": ("x", [object()])}), tmp_path / "file.nc")
    assert_same(rds.load(tmp_path / "file.nc"), made("Cloud"))
    assert [path.name for path in tmp_path.iterdir()] == ["file.nc"]
