import dataclasses
import functools
import importlib
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import attrs
import cloudpickle
import pytest

import rds


@pytest.fixture(autouse=True)
def serial():
    with rds.use_threads(1):
        yield


class Bare:
    a, k, _k = 1.0, 1, 1

    @functools.cached_property
    def double(self):
        return 2 * self.a


class Plain(Bare):
    def __init__(self, a=1.0):
        self.a, self._square, self._lazy = a, a * a, None

    def triple(self):
        if self._lazy is None:
            self._lazy = 3 * self.a
        return self._lazy


@attrs.define
class WithAttrs(Bare):
    a: float = 1.0


@dataclasses.dataclass
class Data(Bare):
    a: float = 1.0


class Sending:
    """An executor that unpickles the job, as a worker does, after calling `before`."""

    def __init__(self, before=lambda: None):
        self.before = before

    def submit(self, function, *arguments):
        self.before()
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *pickle.loads(cloudpickle.dumps(arguments)))


@pytest.mark.parametrize("executor", [None, Sending()])
@pytest.mark.parametrize("kind", [Bare, Plain, WithAttrs, Data])
def test_cells_see_what_was_set_on_the_instance_and_no_stale_cache(kind, executor, tmp_path):
    def study():
        return rds.sweep(lambda m: [m.k, m._k, m.double], model, {"a": [2, 3]}, executor, tmp_path)

    model = kind()
    model.a, model.k, model._k = 1.0, 10, 20
    assert model.double == 2
    assert study()["value"].values.tolist() == [[10, 20, 4], [10, 20, 6]]
    model._k = 21
    with pytest.raises(ValueError, match="_k: 20 then, 21 now"):
        study()


def test_a_derived_value_never_stays_behind_in_silence():
    model = Plain()
    model.triple()
    with pytest.warns(UserWarning, match="without the present value of _lazy"):
        study = rds.sweep(lambda m: [m.triple(), m._square], model, {"a": [2]})
    assert study["value"].values.tolist() == [[6, 4]]
    model = Plain()
    model._square = 7
    assert rds.sweep(lambda m, seed: m._square, model, {"seed": [0]})["value"].item() == 7
    with pytest.warns(rds.AccuracyWarning, match="_square is not what its constructor gave"):
        assert rds.sweep(lambda m: m._square, model, {"a": [2]})["value"].item() == 4


def test_a_worker_that_imports_other_values_is_named_and_not_stored(tmp_path, monkeypatch):
    (tmp_path / "springs.py").write_text("class Spring:\n    k = 1")
    monkeypatch.syspath_prepend(tmp_path)
    springs = importlib.import_module("springs")
    springs.Spring.k = 10
    worker = Sending(before=lambda: sys.modules.pop("springs"))
    with pytest.warns(rds.AccuracyWarning, match=r"Spring\.k: 1, not 10"):
        rds.sweep(lambda m, seed: m.k, springs.Spring(), {"seed": [0]}, worker, tmp_path / "store")
    del sys.modules["springs"]
    assert rds.load(tmp_path / "store")["status"].item() == "missing"


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_an_annotation_may_name_what_only_type_checkers_import():
    class Annotated:
        def __init__(self, a: ArrayLike = 1):  # noqa: F821
            self.a = a

    def analysis(model: Model, seed: Seed):  # noqa: F821
        return model.a + seed

    assert rds.sweep(analysis, Annotated(), {"a": [2], "seed": [3]})["value"].item() == 5
