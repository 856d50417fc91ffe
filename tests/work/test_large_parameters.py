"""Models with a large or a sparse matrix among their parameters."""

import json

import attrs
import numpy as np
import pytest
from scipy import sparse

import rds
import rds.work.sweeps.storing  # Else it would first be imported under a patch, and keep that.
from rds._support.parameters import detached_copy, parameters, same_instance


@attrs.frozen(eq=False)
class Network:
    weights: object
    gain: float = 1.0


def total(model):
    return model.gain * model.weights.sum()


def test_only_large_arrays_are_recorded_by_digest():
    dense = np.arange(40_000.0).reshape(200, 200)
    assert parameters(Network(dense[:2, :2]))["weights"] == [[0, 1], [200, 201]]
    for kind in np.asfortranarray, sparse.csc_array:
        record = parameters(Network(kind(dense)))
        assert record["weights"]["shape"] == [200, 200]
        assert len(json.dumps(record)) < 200
        assert record != parameters(Network(kind(dense.T)))
    assert parameters(Network(sparse.csr_array(dense))) == record


def test_sparse_matrices_are_compared_and_copied():
    model = Network(sparse.csr_array(np.eye(3)))
    copy = detached_copy(model)
    assert same_instance(model, copy)
    model.weights.data[1] = 2
    assert not same_instance(model, copy)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_a_store_with_the_whole_matrix_resumes_and_refuses_another(kind, tmp_path, monkeypatch):
    model = Network(kind(np.eye(101)))
    with monkeypatch.context() as patch:
        patch.setattr("rds._support.parameters.MOST_RECORDED", 10**9)
        patch.setattr("rds._support.parameters.is_sparse", lambda value: False)
        rds.sweep(total, model, {"gain": [1]}, store=tmp_path)
    assert rds.sweep(total, model, {"gain": [2]}, store=tmp_path)["value"].item() == 202
    monkeypatch.setattr("rds.work.sweeps.cells.Job.outcome", None)
    assert rds.sweep(total, model, {"gain": [1]}, store=tmp_path)["value"].item() == 101
    with pytest.raises(ValueError, match="weights"):
        rds.sweep(total, Network(2 * model.weights), {"gain": [1]}, store=tmp_path)
