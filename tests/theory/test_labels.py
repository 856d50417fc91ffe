"""States that have labels are read by those, wherever states are passed."""

import collections

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rds


class Box(rds.ItoSDE):
    space = rds.Space("T", "S")

    def drift(self, x):
        return [-x[0] + x[1], -3 * x[1]]

    def diffusion(self, x):
        return [[0.1], [0]]


class Swap(rds.TracedConjugacy):
    domain, codomain = rds.Space("T", "S"), rds.Space("a", "b")

    def transform(self, x):
        return [2 * x[1], x[0]]

    def untransform(self, y):
        return [y[1], y[0] / 2]


PHI = Box().discretize(0.01)
OMEGA = PHI.base.sample(1)
Reversed = collections.namedtuple("Reversed", "S T")
ONE, MANY = [1.0, 5.0], [[1.0, 5.0], [2.0, 6.0]]
FORMS_OF_ONE = {
    "dict": {"S": 5, "T": 1},
    "Series": pd.Series({"S": 5, "T": 1}),
    "row of objects": pd.Series({"S": 5, "T": 1.0}, dtype=object),
    "DataArray": xr.DataArray([5, 1], {"name": ["S", "T"]}),
    "bytes": xr.DataArray([5, 1], {"name": ("i", [b"S", b"T"])}, "i"),
    "Dataset": xr.Dataset({"S": 5, "T": 1}),
    "namedtuple": Reversed(5, 1),
    "record": np.array([(5, 1)], dtype=[("S", float), ("T", int)])[0],
    "Series without labels": pd.Series([1, 5]),
    "DataArray without labels": xr.DataArray([1, 5]),
}
TABLE = pd.DataFrame({"S": [5, 6], "T": [1, 2]}, index=["first", "second"])
FORMS_OF_MANY = {
    "dict": {"S": [5, 6], "T": [1, 2]},
    "DataFrame": TABLE,
    "transposed": TABLE.T,
    "DataArray": xr.DataArray(TABLE),
    "DataArray transposed": xr.DataArray(TABLE).T,
    "Dataset": TABLE.to_xarray(),
    "structured": TABLE.to_records(index=False),
    "dicts": TABLE.to_dict("records"),
    "namedtuples": [Reversed(5, 1), Reversed(6, 2)],
    "mixed rows": [[1, 5], TABLE.iloc[1]],
    "Cloud": rds.Cloud(TABLE.to_numpy(), rds.Space("S", "T")),
    "only rows have labels": pd.DataFrame(MANY, index=["first", "second"]),
}
USES = {
    "call": lambda x: PHI(0.1, OMEGA, x),
    "nan": lambda x: PHI.pullback(0.1, OMEGA, x, diverged="nan"),
    "orbit": lambda x: PHI.orbit([0, 0.1], OMEGA, x),
    "vector": lambda x: PHI.tangent(0.1, OMEGA, np.zeros((2, 2)), x),
    "conjugacy": lambda x: Swap().forward(OMEGA, x),
    "inverted": lambda x: Swap().inverted().inverse(OMEGA, x),
    "distance": lambda x: PHI.space.distance(x, [0, 1]),
    "wrap": PHI.space.wrap,
    "split": PHI.space.split,
    "sets": lambda x: rds.hausdorff_distance(x, rds.Cloud([[0, 1]], PHI.space)),
    "Cloud": lambda x: rds.Cloud(x, PHI.space).points,
}


@pytest.mark.parametrize("use", USES)
def test_labelled_states_are_those_in_the_order_of_the_space(use):
    for plain, forms in (ONE, FORMS_OF_ONE), (MANY, FORMS_OF_MANY):
        for name, form in forms.items():
            assert np.array_equal(USES[use](form), USES[use](plain)), name


@pytest.mark.parametrize("form", FORMS_OF_ONE)
def test_corners_and_the_starts_of_analyses(form):
    x = FORMS_OF_ONE[form]
    assert rds.Box(x, x).sample(PHI.space, 1).tolist() == [ONE]
    mean = rds.stationary_mean(PHI, x, "S", time=0.01, transient=0, paths=2, whole_error=False)
    assert mean.value == pytest.approx(5 * np.exp(-0.03), abs=1e-4)


def test_frames_and_sets_without_a_space():
    assert PHI.start_run(OMEGA, ONE, TABLE).frames.tolist() == [MANY]
    assert rds.hausdorff_distance(TABLE, TABLE[["T", "S"]]) == 0
    assert Swap().inverse(OMEGA, {"b": 1, "a": 10}).tolist() == ONE


def test_blocks_are_named_whole_or_coordinate_by_coordinate():
    space, u = rds.Space("z", rds.Block("u", (2, 2))), np.array([[1.0, 2], [3, 4]])
    record = np.array([(u, 9)], dtype=[("u", float, (2, 2)), ("z", float)])
    for x in (
        {"u": u, "z": 9},
        {"u": u.ravel(), "z": 9},
        xr.Dataset({"u": (("i", "j"), u), "z": 9}),
        pd.Series([4, 3, 2, 1, 9], space.names[::-1]),
        record[0],
    ):
        assert space.wrap(x).tolist() == [9, 1, 2, 3, 4]
        assert np.array_equal(space.unpack(x)[1], u)
    assert space.wrap({"u": 0, "u[1,0]": 1, "z": [7, 8]}).tolist() == [
        [7, 0, 0, 1, 0],
        [8, 0, 0, 1, 0],
    ]
    assert space.wrap({"u": [u, -u], "z": 0})[:, 2].tolist() == [2, -2]
    with pytest.raises(ValueError, match="3 values for u, not 1 or 4"):
        space.wrap({"u": [1, 2, 3], "z": 0})


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"T": 1}, "no value for S"),
        (pd.Series({"T": 1, "salt": 5}), "Unknown coordinate 'salt'"),
        (pd.DataFrame({"a": [1], "b": [5]}), "Unknown coordinate 'a'"),
        (TABLE.assign(time=0), "Unknown coordinate 'time'"),
        (xr.DataArray([1, 5], {"coordinate": ["q", "p"]}), "Unknown coordinate 'q'"),
        (pd.Series([1, 5, 6], ["T", "S", "S"]), "'S' twice"),
        ({"T": [1, 2], "S": [1, 2, 3]}, "different numbers of states"),
        ({"T": np.nan, "S": 1}, "must be finite"),
    ],
)
def test_wrong_labels_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        PHI(1, OMEGA, x)


@pytest.mark.parametrize("vector", [{"S": 0, "T": 1}, [Reversed(0, 1)], TABLE[:1] * [0, 1]])
def test_the_vectors_of_a_plane(vector):
    found = rds.lyapunov_spectrum(PHI, [0, 0], along=vector, time=5, paths=2, whole_error=False)
    assert found.value == pytest.approx([-1], abs=1e-4)
