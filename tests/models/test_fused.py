from functools import partial

import numpy as np
import pytest
import torch

from seqmodels import HMM
from seqmodels.arrays import fused
from seqmodels.objectives.em import EM


def model_and_sequences(dtype, n_states=5):
    random = np.random.default_rng(0)
    matrix = random.dirichlet(np.ones(n_states), n_states) * (1 - np.eye(n_states, k=1))
    tables = {
        "start": np.full(n_states, 1 / n_states),
        "transition_matrix": matrix / matrix.sum(1, keepdims=True),
        "means": random.normal(size=(n_states, 6)),
        "variances": random.uniform(0.5, 2, (n_states, 6)),
    }
    tables["means"][-1] += 100  # no frame visits this state
    model = HMM(n_states).set(**{name: table.astype(dtype) for name, table in tables.items()})
    lengths = [1, 2, 127, 128, 129, 130, 2000, 2500]
    return model, [random.normal(size=(n, 6)).astype(dtype) for n in lengths]


@pytest.mark.parametrize("frozen", [(), ("means", "start"), ("variances", "transition_matrix")])
@pytest.mark.parametrize(
    "dtype, n_states, tolerance",
    [("float64", 3, 1e-9), ("float32", 5, 1e-4), ("float32", 19, 1e-3)],
)
def test_one_pass_gives_what_the_general_objective_does(
    dtype, n_states, tolerance, frozen, monkeypatch, request
):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)

    def results():
        model, x = model_and_sequences(dtype, n_states)
        model.freeze(*frozen)
        path = torch.cat(model.viterbi(x))
        model.fit(x, max_iter=3, tol=0)
        return path, model.report.history, model.tables(), model.emission.occupancy

    with monkeypatch.context() as patch:
        patch.delattr(EM, "step")
        found = results()
    monkeypatch.setattr(fused, "applies_to", lambda _: False)
    torch.testing.assert_close(found, results(), rtol=tolerance, atol=tolerance)
    assert not found[2]["transition_matrix"].diagonal(1).any()


def test_a_path_that_underflows_is_left_to_the_general_objective():
    tables = {"start": [1, 0], "transition_matrix": np.eye(2), "means": [[0], [50]]}
    model = HMM(2).set(**tables, variances=[[1], [1]])
    x = np.array([49.0, 51.0, 50.0])
    expected = float(model.log_prob(x))
    assert model.fit(x, max_iter=1).report.history == (pytest.approx(expected),)
    assert model.means[0].item() == pytest.approx(50)
