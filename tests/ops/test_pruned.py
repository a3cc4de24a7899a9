"""The pruned recursion against the exact one, through the callable model."""

import numpy as np
import pytest
import torch

from seqmodels.core.model import SequenceModel
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.lexicon_expansion import transcript_acceptor
from seqmodels.graphs.topology import LeftToRight
from seqmodels.graphs.transitions import Transitions
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.ops import pruned
from seqmodels.ops.batch import GraphBatch

TOPOLOGY = LeftToRight((*FILLERS, "a", "b", "c"), 2)
WORDS = [((3,), (3, 4)), ((5, 4),), ((4, 3, 5),)]
EMISSIONS = {
    "mixture": lambda: GaussianMixture(9, 5, 3),
    "ar": lambda: Autoregressive(9, 5, 2, lags=(1, 3)),
    "full": lambda: GaussianMixture(9, 5, covariance="full"),  # which cannot defer its scores
}


def problem(kind, spread=0.5):
    torch.manual_seed(0)
    model = SequenceModel(EMISSIONS[kind](), Transitions(TOPOLOGY.transition_groups))
    for parameter in model.parameters():
        parameter.data.normal_(std=spread)
    sentences = [WORDS, WORDS[:1], WORDS[::-1] * 2, WORDS]
    graphs = GraphBatch.of([TOPOLOGY.compile(transcript_acceptor(words)) for words in sentences])
    return model, torch.randn(4, 70, 5), torch.tensor([70, 16, 49, 3]), graphs


@pytest.mark.parametrize("kind", EMISSIONS)
@pytest.mark.parametrize("room", [128, 1])
def test_a_wide_beam_gives_the_exact_posteriors_and_paths(kind, room, monkeypatch):
    monkeypatch.setattr(pruned, "LINKS_PER_FRAME", room)
    model, x, lengths, graphs = problem(kind)
    dense, deferred = model(x, lengths), model(x, lengths, deferred=True)
    exact, found = (
        model.posteriors(dense, graphs, 0.7),
        model.posteriors(deferred, graphs, 0.7, 1e3),
    )
    assert found.columns.is_sparse and found.total[3] == -torch.inf
    torch.testing.assert_close(found.total, exact.total)
    torch.testing.assert_close(found.columns.to_dense(), exact.columns, atol=2e-4, rtol=0)
    torch.testing.assert_close(found.transitions, exact.transitions, atol=2e-3, rtol=0)
    best, path = model.best_path(dense, graphs, 0.7), model.best_path(deferred, graphs, 0.7, 1e3)
    torch.testing.assert_close(path.score, best.score)
    assert path.columns.tolist() == best.columns.tolist()


@pytest.mark.parametrize("kind", EMISSIONS)
def test_a_wide_beam_gives_the_exact_gradients(kind):
    model, x, lengths, graphs = problem(kind)
    inputs, gradients = [x.requires_grad_(), *model.parameters()], []
    for beam in (None, 1e3):
        totals = model.log_prob(model(x, lengths, deferred=bool(beam)), graphs, 0.3, beam)
        gradients.append(torch.autograd.grad(totals[:3] @ torch.tensor([1.0, -2, 0.5]), inputs))
    torch.testing.assert_close(*gradients, atol=2e-2, rtol=1e-3)


@pytest.mark.parametrize("kind", EMISSIONS)
@pytest.mark.parametrize("viterbi", [False, True])
def test_pruned_em_gathers_the_statistics_of_exact_em(kind, viterbi):
    model, *batch = problem(kind)
    objectives = EM(viterbi), EM(viterbi, beam=200)
    for objective in objectives:
        assert objective.step(model, Batch(*batch)).failed.tolist() == [False] * 3 + [True]
    exact, found = (objective.statistics for objective in objectives)
    torch.testing.assert_close(found, exact, atol=0.05, rtol=1e-3)


def test_a_sequence_with_no_surviving_path_is_retried_with_a_wider_beam():
    model, x, lengths, graphs = problem("mixture", spread=2.0)
    scores = model(x, lengths)
    exact, found = (model.log_prob(scores, graphs, 1.0, beam)[:3] for beam in (None, 1e-3))
    assert found.isfinite().all() and (found <= exact + 1e-2).all()
    narrow = model.posteriors(scores, graphs, 1.0, 3.0).columns.to_dense().sum(2)
    np.testing.assert_allclose(narrow[0], 1, atol=1e-3)
