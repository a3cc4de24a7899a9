import numpy as np
import torch

from seqmodels.graphs.transitions import Transitions

GROUPS = np.array([7, 2, 7, 2, 7])


def test_probabilities_are_a_softmax_within_each_group():
    transitions = Transitions(GROUPS)
    transitions.logits.data = logits = torch.tensor([500.0, -1, 501, 2, -torch.inf])
    torch.testing.assert_close(transitions()[::2], logits[::2].log_softmax(0))
    torch.testing.assert_close(transitions()[1::2], logits[1::2].log_softmax(0))
    transitions().exp()[0].backward()
    assert transitions.logits.grad.isfinite().all()


def test_the_update_floors_rare_arcs_and_keeps_forbidden_and_unseen_ones():
    transitions = Transitions(GROUPS, floor=0.25)
    transitions.logits.data = torch.tensor([1, 0.2, 1, 0.8, 0]).log()
    transitions.update(torch.tensor([9.0, 0, 0, 0, 3]))
    torch.testing.assert_close(transitions().exp(), torch.tensor([0.8, 0.2, 0.2, 0.8, 0]))
