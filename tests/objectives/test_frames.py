import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.models.hybrid.emission import Hybrid
from seqmodels.objectives.base import Batch, Targets
from seqmodels.objectives.frames import CrossEntropy, SubsampledCrossEntropy


def linear(n_columns, n_features):
    torch.manual_seed(0)
    emission = Hybrid(np.arange(n_columns), n_features, {"_target_": "torch.nn.Linear"}, context=0)
    return SequenceModel(emission, torch.nn.Identity())


def batch_of(x, lengths, shares):
    columns = torch.arange(shares.shape[2]).expand_as(shares)
    return Batch(x, torch.tensor(lengths), targets=Targets(columns, shares))


def test_the_loss_is_torchs_cross_entropy_over_the_frames_with_targets():
    model = linear(4, 3)
    x, shares = torch.randn(3, 6, 3), torch.randn(3, 6, 4).softmax(2)
    shares[1, 2:] = shares[2] = 0
    loss = CrossEntropy().loss(model, batch_of(x, [6, 2, 5], shares))
    logits = model.emission.network(x).flatten(0, 1)
    torch.testing.assert_close(
        loss.total, cross_entropy(logits, shares.flatten(0, 1), reduction="sum")
    )
    assert loss.frames == 8 and loss.failed.tolist() == [False, False, True]


def test_training_recovers_the_likelihood_ratio_of_two_unequal_classes():
    model, objective = linear(2, 1), CrossEntropy(learning_rate=0.1)
    is_second = torch.rand(1, 20_000) < 0.2
    x = (torch.randn(1, 20_000) + 2 * is_second - 1)[..., None]
    batch = batch_of(x, [20_000], torch.stack([~is_second, is_second], 2).float())
    optimizer = objective.optimizer(model)
    for _ in range(120):
        optimizer.zero_grad()
        objective.step(model, batch).total.backward()
        optimizer.step()
    objective.close_epoch(model)
    assert model.emission.log_priors.exp().tolist() == pytest.approx([0.8, 0.2], abs=0.01)
    scores = model.emission(torch.tensor([[[-1.0], [0.0], [1.0]]]), torch.tensor([3]))[0]
    assert (scores[:, 1] - scores[:, 0]).tolist() == pytest.approx([-2, 0, 2], abs=0.15)


def test_computing_the_loss_does_not_change_the_priors():
    model, objective = linear(2, 1), CrossEntropy()
    objective.loss(model, batch_of(torch.zeros(1, 3, 1), [3], torch.tensor([[[1.0, 0]] * 3])))
    objective.close_epoch(model)
    assert model.emission.log_priors.exp().tolist() == pytest.approx([0.5, 0.5])


def test_subsampling_gives_every_frame_an_equal_chance_and_is_fixed_in_validation():
    model, objective = linear(3, 2), SubsampledCrossEntropy(every=4)
    x, shares = torch.randn(2, 12, 2, requires_grad=True), torch.randn(2, 12, 3).softmax(2)
    shares[1, 2:] = 0
    batch = batch_of(x, [12, 2], shares)
    totals = (objective.loss(model, batch).total for _ in range(400))
    used = torch.stack([torch.autograd.grad(total, x)[0].any(2) for total in totals])
    assert (used.sum(2) == torch.tensor([3, 1])).all()
    chances = torch.tensor([[0.25] * 12, [0.5] * 2 + [0] * 10])
    torch.testing.assert_close(used.float().mean(0), chances, atol=0.08, rtol=0)
    logits, kept = model.emission.network(x[:, ::4]).flatten(0, 1), shares[:, ::4].flatten(0, 1)
    expected = cross_entropy(logits, kept, reduction="sum")
    torch.testing.assert_close(objective.loss(model.eval(), batch).total, expected)


def test_muon_updates_the_hidden_matrices_and_not_the_output_layer():
    network = {"_target_": "seqmodels.emissions.network.MLP", "hidden": [20]}
    model = SequenceModel(Hybrid(np.arange(30), 2, network), torch.nn.Identity())
    groups = SubsampledCrossEntropy().optimizer(model).param_groups
    assert [p.shape for g in groups if g["orthogonal"] for p in g["params"]] == [(20, 18)]


def test_a_stage_without_targets_or_without_a_network_is_refused():
    with pytest.raises(SeqmodelsError, match="supervision"):
        CrossEntropy().loss(linear(2, 1), Batch(torch.zeros(1, 3, 1), torch.tensor([3]), None))
    with pytest.raises(SeqmodelsError, match="needs a network"):
        CrossEntropy().optimizer(SequenceModel(GaussianMixture(2, 1), torch.nn.Identity()))
