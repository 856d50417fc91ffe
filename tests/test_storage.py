import csv
import errno
import functools
import hashlib
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import rds
from rds import storage
from rds.cli.output import page
from rds.models import IntegrateAndFire, OrnsteinUhlenbeck, ShearedCycle

FORMATS = Path(__file__).parent / "formats"
PHI, LINE = ShearedCycle().discretize(0.05), OrnsteinUhlenbeck().discretize(0.1)
OMEGA, BOX = PHI.base.sample(2**64 - 1), rds.Box([-np.pi, -4], [np.pi, 4])
CLOUD, SHORT = rds.PullbackAttractor(PHI, BOX, 8, 1), {"time": 1, "paths": 4}


def exponents(model):
    return rds.lyapunov_spectrum(model.discretize(0.05), [0, 0], **SHORT)


def passage(x0, **options):
    sides = {"left": lambda x: x[0] < -0.5, "right": lambda x: x[0] > 0.5}
    return rds.first_passage(LINE, x0, sides, **options)


def spikes():
    phi = IntegrateAndFire().discretize(0.05)
    return rds.event_times(phi, phi.base.samples(2), 0, "spike", time=10)


ADDED_IN_FORMAT_2 = {
    "Autocorrelation": lambda: rds.autocorrelation(LINE, 0, "x", lags=[0, 1], time=200),
    "Basins": lambda: passage(rds.Box(-0.5, 0.5), resolution=4, omega=OMEGA),
    "Events": spikes,
    "Passage": lambda: passage(0, paths=100),
    "PassageMap": lambda: passage(rds.Box(-0.5, 0.5), resolution=3, paths=100),
    "PowerSpectrum": lambda: rds.power_spectrum(LINE, 0, "x", time=200),
}
#: Kinds of which no release has written a file yet.
UNRELEASED = {
    "Ensemble": lambda: rds.ensemble(LINE, 0, [0.5, 1], "x", paths=64, quantiles=[0.5]),
    "ExitMap": lambda: rds.mean_exit_time(
        LINE, rds.Box(-1, 0), lambda x: x[0] > 0, resolution=3, paths=100
    ),
    "MomentExponents": lambda: rds.moment_exponent(LINE, 0, [1, 2], time=1, paths=16),
    "Resonances": lambda: rds.resonances(OrnsteinUhlenbeck(), 0, 2),
}
MAKERS = {
    **ADDED_IN_FORMAT_2,
    **UNRELEASED,
    "Absorption": lambda: rds.absorption(PHI, OMEGA, [1, 9], [0, 1], points=4),
    "Bias": lambda: rds.exponent_bias(LINE, 0, [0.1, 0.05], -1, **SHORT),
    "BoxCover": lambda: rds.BoxAttractor(LINE, rds.Box(-9, 9), 8, 5)(OMEGA),
    "Cloud": lambda: CLOUD(OMEGA),
    "Convergence": lambda: rds.strong_error(PHI, BOX, [0.1, 0.05], **SHORT),
    "Curve": lambda: passage(0, paths=100).survival([0.1, 0.2]),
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


@pytest.mark.parametrize(
    ("kind", "version"),
    [(kind, "1") for kind in MAKERS if kind not in ADDED_IN_FORMAT_2 | UNRELEASED]
    + [(kind, "2") for kind in MAKERS if kind not in UNRELEASED],
)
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
    expected = {"model": "ShearedCycle", "scheme": "rk4", "step": 0.05, "seed": 2**64 - 1}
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


def damaged_copies(whole, count):
    """Yield `whole` with a changed byte, a block of zeros or a missing piece."""
    rng, end = np.random.default_rng(0), len(whole) - 77
    digest = range(len(whole) - 65, len(whole))
    for place in [*range(4, 60), *digest, *rng.integers(4, end, count)]:
        changed = bytearray(whole)
        changed[place] ^= int(rng.integers(1, 256))
        yield changed
    for place in rng.integers(4, end - 200, count // 10):
        yield whole[:place] + whole[place + 1 :]
        if any(whole[place:end]):
            yield whole[:place] + bytes(end - place) + whole[end:]


def test_damage_under_the_seal_is_refused_before_hdf5_reads_the_file(tmp_path, monkeypatch):
    path, parsed = tmp_path / "file.nc", []
    rds.save(made("Cloud"), path)
    monkeypatch.setattr(xarray, "load_dataset", lambda *args, **more: parsed.append(args))
    for content in damaged_copies(path.read_bytes(), 500):
        path.unlink()
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            rds.load(path)
    assert not parsed


def test_a_file_that_is_cut_anywhere_in_its_data_is_refused(tmp_path):
    rds.save(made("Cloud"), path := tmp_path / "file.nc")
    whole = path.read_bytes()
    for end in [4, len(whole) - 78, *np.random.default_rng(0).integers(4, len(whole) - 77, 30)]:
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError, match="truncated or damaged"):
            rds.load(path)


@pytest.mark.parametrize("kind", sorted(MAKERS.keys() - UNRELEASED.keys()))
def test_the_files_of_format_2_end_in_their_checksum(kind):
    content = (FORMATS / "2" / f"{kind}.nc").read_bytes()
    digest = hashlib.sha256(content[:-77]).hexdigest()
    assert content[-77:] == f"\nrds sha256 {digest}\n".encode()


@pytest.mark.parametrize("edit", ["copy", "pad", "append", "in place"])
def test_a_file_that_another_program_edited_opens_as_it_now_is(edit, tmp_path):
    path = tmp_path / "file.nc"
    rds.save(made("Cloud"), path)
    plain = xarray.load_dataset(path)
    points = 2 * plain["points"]
    if edit == "in place":
        with h5py.File(path, "r+") as file:
            file["points"][...] = points
    else:
        mode = "a" if edit == "append" else "w"
        plain.assign(points=points, more=points).to_netcdf(path, mode, engine="h5netcdf")
    if edit == "pad":
        path.write_bytes(path.read_bytes() + bytes(4096))
    assert_array_equal(rds.load(path).points, points)


@pytest.mark.parametrize("name", ["file.nc", "file.csv"])
def test_a_full_disk_raises_and_leaves_the_old_file(name, tmp_path):
    resource = pytest.importorskip("resource")
    path, cloud = tmp_path / name, rds.Cloud(np.ones((20_000, 1)), rds.Space("x"))
    path.write_bytes(b"old")
    rds.save(cloud, tmp_path / "whole.nc")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"{name}.*disk is full") as caught:
            rds.save(cloud, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == b"old"
    assert {each.name for each in tmp_path.iterdir()} == {name, "whole.nc"}


@pytest.mark.parametrize("refused", [["replace"], ["replace", "rename"]])
def test_a_file_that_cannot_replace_the_old_one_is_kept(refused, tmp_path, monkeypatch):
    def refuse(*paths):
        raise OSError(errno.EACCES, "Access is denied")

    path = tmp_path / "file.nc"
    path.write_bytes(b"old")
    for method in refused:
        monkeypatch.setattr(Path, method, refuse)
    with pytest.raises(PermissionError) as caught:
        rds.save(made("Cloud"), path)
    (kept,) = set(tmp_path.iterdir()) - {path}
    assert f"kept as {kept}" in str(caught.value)
    assert_same(rds.load(kept), made("Cloud"))
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize(
    "names",
    [
        ("a/b", "a_b"),
        ("value", "value_"),
        (".", "a\0b"),
        ("\udcff", " θ "),
        ("row", "x_coordinate"),
    ],
)
def test_coordinates_may_have_any_names(names, tmp_path):
    space = rds.Space(*names)
    field = attrs.evolve(made("Field"), space=space)
    for result in (rds.Cloud(np.eye(2), space), field):
        rds.save(result, tmp_path / "file.nc")
        assert_same(rds.load(tmp_path / "file.nc"), result)
    field.to_csv(tmp_path / "file.csv")
    with (tmp_path / "file.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert len(set(header)) == len(header)
    assert [float(row[2]) for row in rows] == field.value.ravel().tolist()


def test_a_dataset_gets_back_names_that_netcdf_cannot_hold(tmp_path):
    variables = {"dx/dt": (("m/s", "a/b"), np.eye(2)), "dx_dt": ("m/s", [3, 4]), "": ((), 5)}
    study = xarray.Dataset(variables, {"m/s": [0.5, 1.5]})
    before = study.copy(deep=True)
    rds.save(study, tmp_path / "file.nc")
    assert_same(rds.load(tmp_path / "file.nc"), before)
    assert_same(study, before)
    assert list(rds.load(tmp_path / "file.nc").data_vars) == list(variables)


def test_text_that_netcdf_cannot_hold_is_escaped_in_the_file_alone(tmp_path):
    note = {"note": "a\0b"}
    study = xarray.Dataset({"reason": ("x", ["\udcff"], note)}, attrs=note)
    rds.save(study, tmp_path / "file.nc")
    found = rds.load(tmp_path / "file.nc")
    assert found["reason"].item() == r"\udcff"
    assert found.attrs == found["reason"].attrs == {"note": r"a\x00b"}
    assert study.attrs == study["reason"].attrs == {"note": "a\0b"}


@pytest.mark.parametrize("where", ["dimension", "coordinate", "variable", "attribute"])
def test_the_name_coordinates_comes_back(where, tmp_path):
    dataset = xarray.Dataset({"a": ("n", [1.0, 2.0])}, {"label": ("n", [3, 4])})
    if where == "attribute":
        dataset.attrs["coordinates"] = dataset["a"].attrs["coordinates"] = "polar"
    else:
        old = {"dimension": "n", "coordinate": "label", "variable": "a"}[where]
        dataset = dataset.rename({old: "coordinates"})
    rds.save(dataset, tmp_path / "named.nc")
    xarray.testing.assert_identical(rds.load(tmp_path / "named.nc"), dataset)
