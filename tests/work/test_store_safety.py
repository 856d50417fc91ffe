import contextlib
import re
import shutil
import sqlite3
import unicodedata
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import rds
from examples import Duffing
from rds.models import ShearedCycle

FORMATS = Path(__file__).parents[1] / "formats"
SHORT = {"time": 1, "paths": 4}
GRID = {"sigma": [1, 2, 3]}


@pytest.fixture(autouse=True)
def serial():
    with rds.use_threads(1):
        yield


def exponents(model):
    return rds.lyapunov_spectrum(model.discretize(0.05), [0, 0], **SHORT)


def ramp(model):
    return np.arange(200) * model.sigma / 7


def execute(store, statement):
    with contextlib.closing(sqlite3.connect(store / "cells.sqlite")) as db, db:
        return db.execute(statement).fetchall()


def test_format_1_resumes_once_trusted_and_is_upgraded(tmp_path):
    store = shutil.copytree(FORMATS / "1/store", tmp_path / "store")
    old = rds.load(store)
    with pytest.raises(ValueError, match=r"format 1.*trust_store=True"):
        rds.sweep(exponents, ShearedCycle(), {"b": [1, 2]}, store=store)
    assert (store / "cells.sqlite").read_bytes() == (FORMATS / "1/store/cells.sqlite").read_bytes()
    same = rds.sweep(exponents, ShearedCycle(), {"b": [1, 2]}, store=store, trust_store=True)
    assert execute(store, "PRAGMA user_version") == [(2,)]
    xarray.testing.assert_identical(same.drop_vars("error"), old)
    xarray.testing.assert_identical(same, rds.load(store))
    assert same["error"].dims == same["stderr"].dims
    assert same["error"].isnull().all()
    larger = rds.sweep(exponents, ShearedCycle(), {"b": [1, 2, 3]}, store=store)
    assert larger["error"].isnull().all("exponent").values.tolist() == [True, True, False]


def test_format_2_opens_for_good():
    """This store must never be written again."""
    study, old = rds.load(FORMATS / "2/store"), rds.load(FORMATS / "2/Dataset.nc")
    xarray.testing.assert_equal(study, old)
    assert np.isfinite(study["error"]).all()


def test_the_cells_of_other_methods_resume_once_trusted(tmp_path):
    store = shutil.copytree(FORMATS / "2/store", tmp_path / "store")
    old = rds.load(store)
    with pytest.raises(ValueError, match=r"another release.*trust_store=True"):
        rds.sweep(exponents, ShearedCycle(), {"b": [1, 2]}, store=store)
    assert (store / "cells.sqlite").read_bytes() == (FORMATS / "2/store/cells.sqlite").read_bytes()
    for trust in True, False:
        same = rds.sweep(exponents, ShearedCycle(), {"b": [1, 2]}, store=store, trust_store=trust)
        xarray.testing.assert_identical(same, old)


def test_a_trusted_store_keeps_its_cells_and_takes_the_new_code(tmp_path):
    rds.sweep(lambda m: 1, Duffing(), {"sigma": [1]}, store=tmp_path)
    with pytest.raises(ValueError, match="trust_store=True"):
        rds.sweep(lambda m: 2, Duffing(), GRID, store=tmp_path)
    for trust in (True, False):
        study = rds.sweep(lambda m: 2, Duffing(), GRID, store=tmp_path, trust_store=trust)
        assert study["value"].values.tolist() == [1, 2, 2]


def test_a_sweep_warns_of_what_its_store_cannot_describe(tmp_path):
    numbers = (number for number in range(9))
    with pytest.warns(UserWarning, match=r"numbers in the analysis \(a generator\)") as caught:
        rds.sweep(lambda m: next(numbers), Duffing(), GRID, store=tmp_path)
    assert caught[0].filename == __file__


def test_two_sweeps_cannot_mix(tmp_path):
    def overtaken(model):
        rds.sweep(lambda m: 2, Duffing(), {"sigma": [2, 3]}, store=tmp_path)
        return 1

    with pytest.raises(ValueError, match="Another call"):
        rds.sweep(overtaken, Duffing(), GRID, store=tmp_path)
    assert (rds.sweep(lambda m: 2, Duffing(), GRID, store=tmp_path)["value"] == 2).all()


def test_two_sweeps_of_one_analysis_share_a_store(tmp_path):
    def analysis(model):
        if model.sigma == 1:
            rds.sweep(analysis, Duffing(), {"sigma": [2, 4]}, store=tmp_path)
        return model.sigma

    assert rds.sweep(analysis, Duffing(), GRID, store=tmp_path)["value"].sum() == 6


def test_changed_bytes_never_load_as_other_data(tmp_path):
    expected = rds.sweep(ramp, Duffing(), GRID, store=tmp_path)
    file = tmp_path / "cells.sqlite"
    whole = np.frombuffer(file.read_bytes(), np.uint8)
    rng, seen = np.random.default_rng(0), set()
    for place in rng.choice(np.flatnonzero(whole), 100):
        damaged = whole.copy()
        damaged[place] ^= 1 << rng.integers(8)
        file.write_bytes(damaged.tobytes())
        try:
            with warnings.catch_warnings(action="ignore"):
                found = rds.load(tmp_path)
        except ValueError as error:
            assert "The store" in str(error)
            seen.add("refused")
            continue
        good = (found["status"] == "ok").values
        seen |= set(found["status"].values)
        assert found["value"][good].values.tolist() == expected["value"][good].values.tolist()
        assert found.attrs == expected.attrs
        assert_array_equal(found["sigma"], GRID["sigma"])
    assert seen == {"ok", "missing", "refused"}


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE pieces SET data = zeroblob(length(data)) WHERE rowid = 1",
        "UPDATE pieces SET data = NULL WHERE rowid = 1",
        "DELETE FROM pieces WHERE rowid = 1",
        "UPDATE outcomes SET status = 'diverged' WHERE rowid = 1",
        "UPDATE outcomes SET checksum = 7 WHERE rowid = 1",
    ],
)
def test_a_damaged_cell_is_made_again(damage, tmp_path):
    expected = rds.sweep(ramp, Duffing(), GRID, store=tmp_path)
    execute(tmp_path, damage)
    with pytest.warns(UserWarning, match="1 of the records.*damaged"):
        xarray.testing.assert_identical(rds.sweep(ramp, Duffing(), GRID, store=tmp_path), expected)
    xarray.testing.assert_identical(rds.load(tmp_path), expected)


def test_a_cell_may_be_larger_than_a_row_of_sqlite(tmp_path, monkeypatch):
    def limited(*arguments, connect=sqlite3.connect, **options):
        db = connect(*arguments, **options)
        db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 10_000)
        return db

    def analysis(model):
        return {"flag": True, "none": [], "table": np.arange(9000).reshape(3, -1).T}

    monkeypatch.setattr(sqlite3, "connect", limited)
    monkeypatch.setattr("rds.work.store.PIECE_BYTES", 4000)
    study = rds.sweep(analysis, Duffing(), GRID, store=tmp_path)
    xarray.testing.assert_identical(rds.load(tmp_path), study)


FORBIDDEN = ["dx/dt", ".", "a\0b", "\ud800", "(a)", "-a", " a", "a ", "a\nb", "e\u0301", "σ" * 200]
#: The grammar of names in netCDF's specification.
NETCDF_NAME = re.compile(rb"[A-Za-z0-9_\x80-\xff][ -.0-~\x80-\xff]{0,255}(?<! )")


@pytest.mark.parametrize("name", [*FORBIDDEN, "_nc4_non_coord_a"], ids=lambda name: ascii(name[:9]))
def test_a_name_that_netcdf_forbids_is_kept_all_the_same(name, tmp_path):
    grid, keys = {name: [1, 2]}, {f"{name}2": 1, f"_{name}2": [2, 3]}
    study = rds.sweep(lambda model, **_: keys, Duffing(), grid, store=tmp_path / "cells")
    xarray.testing.assert_identical(rds.load(tmp_path / "cells"), study)
    study = study.assign_coords({f"{name} 3": (name, [5, 6], {name: 7})}).assign_attrs({name: 8})
    rds.save(study, tmp_path / "study.nc")
    xarray.testing.assert_identical(rds.load(tmp_path / "study.nc"), study)
    with h5py.File(tmp_path / "study.nc") as file:
        for stored in (*file, *file.attrs, *(key for each in file.values() for key in each.attrs)):
            assert NETCDF_NAME.fullmatch(stored.encode())
            assert unicodedata.is_normalized("NFC", stored)


def test_other_odd_names_are_saved(tmp_path):
    grid = {"σ (1)": ["a/b"]}
    study = rds.sweep(lambda m, **varied: {" x.y": 1, 2: 3}, Duffing(), grid)
    rds.save(study, tmp_path / "odd.nc")
    xarray.testing.assert_equal(rds.load(tmp_path / "odd.nc"), study)
