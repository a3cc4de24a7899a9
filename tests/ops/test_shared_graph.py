"""The kernel for a large graph that a batch shares, against the tensor back end in float64."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import sparse
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import log_likelihood, posteriors

N_STATES, N_COLUMNS = 300, 21


@pytest.fixture(scope="module")
def graph():
    random = np.random.default_rng(0)
    source, destination = random.integers(0, N_STATES - 3, (2, 2500))
    column, none = (destination + random.integers(0, 2, 2500)) % N_COLUMNS, np.full(2500, NONE)
    ends = np.where(random.random((2, N_STATES)) < 0.3, random.normal(size=(2, N_STATES)), -np.inf)
    return Graph(source, destination, column, random.normal(size=2500), none, none, *ends)


@pytest.fixture
def redone(monkeypatch):
    """A list of the sequences that are passed on to the general sparse kernel."""
    sequences, fill = [], sparse.fill
    monkeypatch.setattr(sparse, "fill", lambda *a: sequences.extend(a[5].tolist()) or fill(*a))
    return sequences


def check(graph, scores, lengths):
    def answers(own, backend):
        own = own.requires_grad_()
        total = log_likelihood(GraphBatch.of([graph] * len(own)), own, lengths, backend=backend)
        return total.double(), torch.autograd.grad(total.sum(), own)[0].double()

    padding = torch.arange(scores.shape[1]) >= lengths[:, None]
    found = answers(scores.masked_fill(padding[..., None], torch.nan), "cpu")
    torch.testing.assert_close(found, answers(scores.double(), "tensor"), atol=1e-4, rtol=1e-5)


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("lengths", [[40], [1, 40, 17], [40, 3, 9, 40, 2, 31, 8, 1, 22, 39, 5]])
def test_totals_and_gradients_match_the_reference(graph, lengths, redone):
    check(graph, 4 * normal(len(lengths), 40, N_COLUMNS) + 30, torch.tensor(lengths))
    assert not redone


@pytest.mark.parametrize("spread", [1, 6])  # the larger makes most states improbable
def test_arc_counts_and_totals_alone_match_the_reference(graph, spread, redone):
    lengths = torch.tensor([30, 3, 9, 30, 2, 21, 8, 1, 22, 29])
    scores = spread * normal(len(lengths), 30, N_COLUMNS)
    exact = posteriors(graph, scores.double(), lengths, backend="tensor")
    found = *posteriors(graph, scores, lengths)[:4], log_likelihood(graph, scores, lengths)
    torch.testing.assert_close(
        found, (*exact[:4], exact.total), atol=1e-4, rtol=1e-5, check_dtype=False
    )
    assert not redone


def test_sequences_that_underflow_in_float32_go_to_the_sparse_kernel(graph, redone):
    scores = normal(4, 30, N_COLUMNS)
    scores[1] *= 500
    scores[2, 7] = -torch.inf
    check(graph, scores, torch.tensor([30, 30, 30, 0]))
    assert sorted(redone) == [1, 2, 3]


def test_a_graph_with_no_final_state_has_no_path(graph):
    check(replace(graph, final=graph.final - np.inf), normal(2, 5, N_COLUMNS), torch.tensor([5, 4]))


def test_a_nan_score_affects_only_its_own_sequences_total(graph):
    scores = normal(3, 9, N_COLUMNS)
    scores[1, 4, 2] = torch.nan
    total = log_likelihood(graph, scores.requires_grad_(), torch.full((3,), 9))
    assert total.isnan().tolist() == [False, True, False]
