import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import ctc_loss

import seqmodels
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.lexicon_expansion import transcript_acceptor


def on_the_topology(log_probs, lengths, targets):
    topology = CTC((*FILLERS, "a", "b", "c"))
    words = ([((token + len(FILLERS) - 1,),) for token in own] for own in targets)
    graphs = [topology.compile(transcript_acceptor([(*w,) for w in own], False)) for own in words]
    return -seqmodels.log_likelihood(seqmodels.GraphBatch.of(graphs), log_probs, lengths)


@pytest.mark.parametrize("loss", [seqmodels.ctc_loss, on_the_topology])
@given(st.lists(st.tuples(st.lists(st.integers(1, 3), max_size=6), st.integers(1, 12)), min_size=1))
def test_the_loss_and_its_gradient_equal_torchs(loss, clips):
    targets, lengths = zip(*clips, strict=True)
    random = torch.Generator().manual_seed(len(clips))
    logits = 3 * torch.randn(len(clips), 12, 4, dtype=torch.float64, generator=random)
    log_probs = logits.requires_grad_().log_softmax(2)
    flat = torch.tensor([token for own in targets for token in own], dtype=torch.int64)
    problem = log_probs.transpose(0, 1), flat, lengths, tuple(map(len, targets))
    found = loss(log_probs, torch.tensor(lengths), targets)
    torch.testing.assert_close(found, ctc_loss(*problem, reduction="none"))
    theirs = ctc_loss(*problem, reduction="sum", zero_infinity=True)
    gradients = (torch.autograd.grad(x, logits, retain_graph=True) for x in (found.sum(), theirs))
    torch.testing.assert_close(*gradients)


def test_the_blank_may_be_any_column():
    log_probs = torch.randn(1, 9, 4, generator=torch.Generator().manual_seed(0)).log_softmax(2)
    targets = torch.tensor([[0, 0, 2]])
    expected = ctc_loss(log_probs.transpose(0, 1), targets, [9], [3], 3, "none")
    torch.testing.assert_close(seqmodels.ctc_loss(log_probs, [9], targets, blank=3), expected)


@pytest.mark.parametrize("targets", [[[1, 2, 0]], [[1.5]], [3], [[9]], [[-1]]])
def test_targets_that_are_not_token_ids_are_refused(targets):
    with pytest.raises(seqmodels.SeqmodelsError):
        seqmodels.ctc_loss(torch.zeros(1, 9, 4), [9], targets)
