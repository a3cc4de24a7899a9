import numpy as np
import pytest
import torch

from seqmodels.core.model import SequenceModel
from seqmodels.models.hmm.arrays import HMM
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.ops.batch import GraphBatch

X = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 30, 1)))


def model():
    return HMM(2).set(means=[-1, 1], variances=[1, 2], transition_matrix=[[0.7, 0.3], [0.4, 0.6]])


def trained(objective, *parts):
    hmm = model()
    callable_model = SequenceModel(hmm.emission, hmm.transitions)
    for x, lengths in parts:
        graphs = GraphBatch.of([hmm.transitions.graph] * len(x))
        batch = Batch(x, torch.tensor(lengths), graphs)
        measured, loss = (
            objective.loss(callable_model, batch),
            objective.step(callable_model, batch),
        )
        torch.testing.assert_close(measured.total, loss.total)
    objective.close_epoch(callable_model)
    return hmm, loss


def test_an_epoch_of_batches_is_one_iteration_of_fit():
    hmm, _ = trained(EM(), (X[:1], [30]), (X[1:], [5, 30, 1]))
    fitted = model().fit(X, [30, 5, 30, 1], max_iter=1)
    torch.testing.assert_close(hmm.tables(), fitted.tables())


def test_viterbi_training_counts_along_the_best_path():
    hmm, _ = trained(EM(viterbi=True), (X, [30] * 4))
    states = model().viterbi(X)
    torch.testing.assert_close(hmm.means[1], X[states == 1].mean(0))
    after_one = states[:, 1:][states[:, :-1] == 1].double()
    torch.testing.assert_close(hmm.transition_matrix[1, 1], after_one.mean())


@pytest.mark.parametrize("viterbi", [False, True])
def test_a_sequence_with_no_path_is_reported_and_adds_nothing(viterbi):
    hmm, loss = trained(EM(viterbi), (X[:3], [30, 0, 20]))
    alone, loss_alone = trained(EM(viterbi), (X[:3:2], [30, 20]))
    assert loss.failed.tolist() == [False, True, False] and loss.frames == 50
    torch.testing.assert_close(loss.total, loss_alone.total)
    torch.testing.assert_close(hmm.tables(), alone.tables())


def test_an_epoch_without_batches_changes_nothing():
    hmm = model()
    EM().close_epoch(SequenceModel(hmm.emission, hmm.transitions))
    torch.testing.assert_close(hmm.tables(), model().tables())
