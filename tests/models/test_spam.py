from itertools import combinations

import numpy as np
import pytest
import torch

from seqmodels.core.model import SequenceModel
from seqmodels.graphs.acceptor import FILLERS, SILENCE, Acceptor, Arc
from seqmodels.graphs.lexicon_expansion import transcript_acceptor
from seqmodels.graphs.transitions import Transitions
from seqmodels.models.spam.emission import SPAM
from seqmodels.models.spam.graph import NO_AVENT, Avents
from seqmodels.models.spam.objective import AventMMI, TranscriptProbability
from seqmodels.models.spam.shared_layer import SharedLayer
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch

NETWORK = {"_target_": "seqmodels.emissions.network.MLP", "hidden": [5]}
BACK_OFFS = np.array([0, 4, 4, 5, 4, 5])  # avents 1 and 2 begin one phone, and 3 another


def spam(n_bins=3, n_classes=2, **settings):
    torch.manual_seed(0)
    return SPAM(BACK_OFFS, 2, NETWORK, n_bins, n_classes, context=1, **settings).double()


@pytest.mark.parametrize("sizes", [(1, 1), (3, 1), (1, 4), (5, 2)])
def test_local_probabilities_sum_to_one_in_every_condition(sizes):
    probabilities = spam(*sizes).log_posteriors(10 * torch.randn(7, 6).double()).exp()
    assert probabilities.shape == (7, sizes[0] * sizes[1], 6)
    torch.testing.assert_close(probabilities.sum(2), torch.ones_like(probabilities[..., 0]))


def test_an_avents_probability_is_the_detectors_times_the_classifiers():
    model, window = spam(), torch.randn(1, 6).double()
    second_class_and_long = torch.tensor([[0, 1, 0, 0, 1.0]])
    inputs = torch.cat([window, second_class_and_long], 1)
    any_avent = model.network["detector"](inputs).sigmoid()
    expected = torch.cat(
        [1 - any_avent, any_avent * model.network["classifier"](inputs).softmax(1)], 1
    )
    torch.testing.assert_close(model.log_posteriors(window)[:, 1 * 3 + 2].exp(), expected)


def test_the_classic_form_sees_only_the_window():
    assert spam(1, 1).network["detector"].n_inputs == 6


def test_training_and_recognition_compute_the_same_posteriors():
    model, windows = spam(), torch.randn(30, 6).double()
    columns = torch.randint(model.n_columns, (30, 4))
    expected = model.log_posteriors(windows).flatten(1).gather(1, columns)
    torch.testing.assert_close(model.log_posteriors_at(windows, columns), expected)
    torch.testing.assert_close(model._each_column(windows, columns), expected)


def test_a_back_off_scores_its_phones_onset_over_the_prior_of_that_onset():
    model, windows = spam(1, 1, prior_scale=0.5), torch.randn(4, 6).double()
    model.set_priors(torch.tensor([69.0, 9, 4, 9, 1, 2]).double())
    p = model.log_posteriors(windows)[:, 0].exp()
    pooled = torch.cat([p[:, :4], p[:, [1, 2, 4]].sum(1, True), p[:, [3, 5]].sum(1, True)], 1)
    priors = torch.tensor([0.7, 0.1, 0.05, 0.1, 0.17, 0.13]).double()
    torch.testing.assert_close(model.score_windows(windows), (pooled / priors.sqrt()).log())


def test_scores_and_gradients_stay_finite_when_no_avent_is_possible():
    model = spam().float()
    model.network["detector"][-1].bias.data.fill_(-500)
    scores = model(torch.randn(2, 5, 2), torch.tensor([5, 3]))
    scores.sum().backward()
    assert scores.isfinite().all() and all(p.grad.isfinite().all() for p in model.parameters())


def test_scores_pass_gradcheck():
    model, x = spam(2, 1), torch.randn(1, 3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model(x, torch.tensor([3])), x)


def test_a_transcripts_probability_sums_over_the_alignments_of_its_avents():
    first, second = len(FILLERS), len(FILLERS) + 1
    topology = Avents((*FILLERS, "T", "UW"), [(SILENCE, first), (first, second)], [2], None, False)
    emission = SPAM(topology.back_offs, 2, NETWORK, topology.n_bins, context=0).double()
    emission.set_priors(torch.arange(len(topology.avents)).double())
    x, graph = torch.randn(5, 2).double(), transcript_acceptor([((first, second),)], silence=False)
    local, total = emission.log_posteriors(x).flatten(1).exp(), 0
    for frames in combinations(range(5), 2):
        if frames[0] == 0:  # without silence, the first unit begins at once
            avents = [1 + frames.index(t) if t in frames else NO_AVENT for t in range(5)]
            total += local[range(5), topology.columns_along(avents)].prod()
    model = SequenceModel(emission, Transitions(np.zeros(0, np.int64)).double())
    batch = Batch(x[None], torch.tensor([5]), GraphBatch.of([topology.compile(graph)]))
    torch.testing.assert_close(TranscriptProbability().loss(model, batch).total, -total.log())


@pytest.mark.parametrize("step", [1, 2, 3])
def test_the_shared_layers_window_is_centred_on_each_step(step):
    layer, x = SharedLayer(2, 4, step, context=1, spacing=2), torch.randn(1, 10, 2)
    y, lengths = layer(x, torch.tensor([10]))
    assert y.shape[1] == lengths == len(range(0, 10, step))
    middle = 2 * step + (step - 1) // 2
    window = x[0, [middle - 2, middle, middle + 2]].flatten()
    torch.testing.assert_close(y[0, 2], layer.linear(window).relu())


def test_the_encoders_tdnn_layers_ignore_padding():
    torch.manual_seed(0)
    encoder, x = SharedLayer(2, 6, 3, 1, 1, layers=2, bottleneck=3).eval(), torch.randn(1, 10, 2)
    alone = encoder(x, torch.tensor([10]))[0]
    padded = encoder(torch.nn.functional.pad(x, (0, 0, 0, 9)), torch.tensor([10]))[0]
    torch.testing.assert_close(padded[:, :4], alone)


def test_mmi_is_the_transcripts_share_of_the_denominator_and_smooths_only_in_training():
    topology = Avents((*FILLERS, "a", "b"), [], silence=False)
    a, b = (topology.avent(SILENCE, unit) for unit in (3, 4))
    torch.manual_seed(0)
    emission = SPAM(topology.back_offs, 2, NETWORK).double()
    model = SequenceModel(emission, Transitions(topology.transition_groups)).double()
    x, lengths = torch.randn(1, 4, 2).double(), torch.tensor([4])
    arcs = [Arc(0, 1, 3), Arc(0, 1, 4)]
    graphs = [topology.compile(Acceptor(some, {0: 0.0}, {1: 0.0})) for some in (arcs[:1], arcs)]
    batch = Batch(x, lengths, *(GraphBatch.of([graph]) for graph in graphs))
    scores = model(x, lengths).values[0]
    own, rival = (scores[0, avent] + scores[1:, NO_AVENT].sum() for avent in (a, b))
    objective, expected = AventMMI(smoothing=0.25), torch.logaddexp(own, rival) - own
    torch.testing.assert_close(objective.loss(model, batch).total, expected)
    torch.testing.assert_close(objective.step(model, batch).total, expected - 0.25 * own)
