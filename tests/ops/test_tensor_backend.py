import numpy as np
import pytest
import torch

from seqmodels.ops import recursion
from seqmodels.ops.backends import use_backend
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.tensor import dense as tensor_dense
from tests.ops.problems import N_COLUMNS, N_TRANSITIONS, chain, dense_graph, normal


@pytest.mark.parametrize("kind", ["sparse", "shared", "dense"])
def test_nothing_is_read_back_from_the_device_or_left_on_the_host(kind):
    """A meta tensor has no values to read, and does not mix with the host's tensors."""
    graph = dense_graph(np.random.default_rng(0)) if kind == "dense" else chain(3)
    graphs = GraphBatch.of([graph, chain(2) if kind == "sparse" else graph])
    scores = torch.zeros(2, 4, N_COLUMNS, device="meta", requires_grad=True)
    transitions = torch.zeros(N_TRANSITIONS, device="meta", requires_grad=True)
    problem = graphs, scores, torch.zeros(2, dtype=torch.int64, device="meta"), transitions
    recursion.log_likelihood(*problem).sum().backward()
    answers = *recursion.posteriors(*problem, states=True), *recursion.best_path(*problem)
    active = graphs.to("meta").active_columns(N_COLUMNS)
    assert all(x.is_meta for x in (*answers, active, scores.grad, transitions.grad))


def test_time_chunks_give_the_same_results_as_one_pass(monkeypatch):
    random = np.random.default_rng(0)
    problem = dense_graph(random, 4, 4), normal(random, 3, 90, 4) * 3, torch.tensor([90, 31, 40])

    def answers():
        with use_backend("tensor"):
            return recursion.posteriors(*problem, states=True), recursion.best_path(*problem)

    chunked = answers()
    monkeypatch.setitem(tensor_dense.CHUNK_BELOW, "cpu", 0)
    torch.testing.assert_close(chunked, answers())
