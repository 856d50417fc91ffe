"""The store of a single run: what it keeps, what it refuses, and what a failure costs."""

import contextlib
import sqlite3

import attrs
import numpy as np
import pytest

import rds
from examples import Duffing
from rds import errors
from rds.work import store
from rds.work.resources import using

PHI = Duffing().discretize(0.01)
OMEGA, CLOUD = PHI.base.sample(3), rds.PullbackAttractor(PHI, rds.Box(-2, 2), 700, 4)
ONE, TWO = rds.Estimate(0.25, 0.03, "rate"), rds.Estimate(2.0, 0.5, "mean")
ARRAYS = {"x": np.arange(6.0).reshape(2, 3).T, "n": np.array(3), "text": np.array("σ")}


@pytest.fixture(autouse=True)
def save_everything(monkeypatch):
    monkeypatch.setattr("rds.work.moves.pieces._SLIGHT", 0)
    with errors.collected():
        yield


def opened(folder, seed=0, analysis="an analysis", trust=False):
    return using(folder, None, analysis, {"seed": seed}, trust=trust)


def execute(folder, statement):
    with contextlib.closing(sqlite3.connect(folder / store.FILE)) as db, db:
        return db.execute(statement).fetchall()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(found, expected):
    assert type(found) is type(expected)
    for field in attrs.fields(type(expected)):
        np.testing.assert_equal(getattr(found, field.name), getattr(expected, field.name))


def test_any_text_is_a_key(tmp_path):
    keys = ["result", "note", "", "a/b *%_", "\0\ud800", "a%-1", "ab-1", "a%"]
    with opened(tmp_path) as place:
        for key in keys:
            place.checkpoints.save(key, ARRAYS)
        place.checkpoints.discard("a%")
    with opened(tmp_path) as place:
        found = {key: place.checkpoints.load(key) for key in keys}
        assert place.checkpoints.note is None
    assert found.pop("a%-1") is None
    for arrays in found.values():
        np.testing.assert_equal(arrays, ARRAYS)
        assert arrays["x"].flags.aligned and arrays["x"].flags.writeable
    assert execute(tmp_path, "SELECT count(*) FROM pieces") == [(len(found),)]


def test_a_note_is_no_work(tmp_path):
    for seed in 0, 0, 1:
        with opened(tmp_path, seed) as place:
            assert place.checkpoints.note is None
            place.checkpoints.write_note({"times": (1, None)})
    with opened(tmp_path, 1) as place:
        place.checkpoints.save("a", ARRAYS)
    with opened(tmp_path, 1) as place:
        assert place.checkpoints.note is None
        place.checkpoints.write_note([2.5])
    with opened(tmp_path, 1) as place:
        assert place.checkpoints.note == [2.5]


def test_other_settings_are_refused_until_trusted_once(tmp_path):
    with opened(tmp_path) as place:
        place.checkpoints.write_note(7)
        place.checkpoints.save("a", ARRAYS)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"seed: 0 then, 1 now.*trust_store"), opened(tmp_path, 1):
        pass
    assert contents(tmp_path) == before
    for trust in True, False:
        with opened(tmp_path, 1, trust=trust) as place:
            assert place.checkpoints.note == 7
            np.testing.assert_equal(place.checkpoints.load("a"), ARRAYS)


def test_a_trusted_measure_does_not_take_the_counts_of_other_noise(tmp_path):
    def measure(omega, **where):
        return rds.sample_measure(CLOUD, omega, points=22_000, bins=9, whole_error=False, **where)

    measure(OMEGA, store=tmp_path)
    other = PHI.base.sample(4)
    assert_same(measure(other, store=tmp_path, trust_store=True), measure(other))


def test_no_trust_gives_a_store_to_another_analysis(tmp_path):
    def study(folder):
        with rds.use_threads(1):
            rds.sweep(lambda model: 1, Duffing(), {"sigma": [1]}, store=folder, trust_store=True)

    CLOUD(OMEGA, store=tmp_path / "run")
    study(tmp_path / "cells")
    with pytest.raises(ValueError, match="of a pullback, and not of a sweep"):
        study(tmp_path / "run")
    for folder in "run", "cells":
        with pytest.raises(ValueError, match="and not of film"):
            rds.film(CLOUD, OMEGA, [0], store=tmp_path / folder, trust_store=True)


def test_a_store_of_other_methods_opens_and_resumes_once_trusted(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "METHODS", store.METHODS + 1)
        expected = CLOUD(OMEGA, store=tmp_path)
    assert_same(rds.load(tmp_path), expected)
    with pytest.raises(ValueError, match=r"another release.*trust_store=True"):
        CLOUD(OMEGA, store=tmp_path)
    assert_same(CLOUD(OMEGA, store=tmp_path, trust_store=True), expected)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda **where: rds.film(CLOUD, OMEGA, [0, 0.1], **where),
        lambda **where: rds.sample_measure(CLOUD, OMEGA, bins=9, **where),
    ],
)
def test_load_gives_what_an_analysis_returned(analysis, tmp_path):
    found = analysis(store=tmp_path)
    assert_same(rds.load(tmp_path), found)


def test_load_gives_the_latest_finished_results(tmp_path):
    with opened(tmp_path) as place:
        place.checkpoints.save("a", ARRAYS)
        with pytest.raises(ValueError, match="no finished result"):
            rds.load(tmp_path)
        assert place.keep(ONE) is ONE
        assert_same(rds.load(tmp_path), ONE)
        place.keep([TWO, ONE])
        assert [each.name for each in rds.load(tmp_path)] == ["mean", "rate"]
        place.keep({"z/": ONE, "": TWO})
    found = rds.load(tmp_path)
    assert list(found) == ["z/", ""]
    assert_same(found[""], TWO)


def test_damaged_records_are_made_again(tmp_path):
    expected = CLOUD(OMEGA, store=tmp_path)
    execute(tmp_path, "UPDATE pieces SET data = substr(data, 1, length(data) - 8) || zeroblob(8)")
    with pytest.warns(UserWarning, match="damaged"):
        with pytest.raises(ValueError, match="no finished result"):
            rds.load(tmp_path)
        assert_same(CLOUD(OMEGA, store=tmp_path), expected)
    assert_same(rds.load(tmp_path), expected)


def test_two_runs_that_found_a_store_empty_do_not_see_each_others_work(tmp_path):
    with opened(tmp_path, 0) as first, opened(tmp_path, 1) as second:
        second.checkpoints.save("a", ARRAYS)
        with pytest.warns(UserWarning, match="taken over"):
            assert first.checkpoints.load("a") is None
            first.checkpoints.discard("")
            assert first.keep(ONE) is ONE
        second.keep(TWO)
    assert_same(rds.load(tmp_path), TWO)


def test_a_full_disk_costs_the_checkpoints_but_not_the_result(tmp_path, monkeypatch):
    def small(*arguments, connect=sqlite3.connect, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA max_page_count = 1")
        return db

    expected = CLOUD(OMEGA, store=tmp_path)
    for statement in "DELETE FROM pieces", "DELETE FROM outcomes", "VACUUM":
        execute(tmp_path, statement)
    monkeypatch.setattr(sqlite3, "connect", small)
    with pytest.warns(UserWarning, match="could not be written.*full") as caught:
        assert_same(CLOUD(OMEGA, store=tmp_path), expected)
    assert [str(each.message)[:10] for each in caught] == ["A checkpoi", "The result"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("notes.txt", "other files"),
        ("checkpoints.json", "earlier release"),
        (store.FILE, "damaged or foreign"),
    ],
)
def test_a_foreign_or_older_folder_is_left_alone(name, message, tmp_path):
    (tmp_path / name).write_text("mine" * 100)
    with pytest.raises(ValueError, match=message):
        CLOUD(OMEGA, store=tmp_path, trust_store=True)
    with pytest.raises(ValueError, match="is a file"):
        CLOUD(OMEGA, store=tmp_path / name)
    with pytest.raises(ValueError, match=f"{message}|not the store"):
        rds.load(tmp_path)
    assert contents(tmp_path) == {name: b"mine" * 100}
