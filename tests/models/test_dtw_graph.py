import itertools

import numpy as np
import pytest
import torch

from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.grammar import WordLoop
from seqmodels.graphs.lexicon_expansion import expand_words, transcript_acceptor
from seqmodels.models.dtw.emission import TemplateDistances
from seqmodels.models.dtw.graph import Templates
from seqmodels.ops.dtw import DISTANCES, Warping, frame_distances, warp_cost
from seqmodels.ops.graph import NONE
from seqmodels.ops.recursion import best_path

OWNERS, LENGTHS, VARIANTS = [3, 3, 4, 4], [3, 1, 4, 2], [((3,),), ((4,),)]
PENALTY = 0.4


def parts(distance="euclidean", silence=False):
    torch.manual_seed(0)
    topology = Templates((*FILLERS, "a", "b"), OWNERS, LENGTHS, silence)
    emission = TemplateDistances(topology.n_columns, 2, 3, distance).double()
    emission.start_from(torch.randn(3, 2) + 9, torch.randn(sum(LENGTHS), 2))
    emission.spread.fill_(1)
    return topology, emission.requires_grad_(False)


def decode(graph, emission, x):
    lengths = torch.tensor([len(x)])
    return best_path(graph, emission(x[None], lengths), lengths, torch.tensor([-PENALTY]).double())


@pytest.mark.parametrize("distance", DISTANCES)
def test_one_pass_dtw_equals_the_best_dtw_over_all_segmentations(distance):
    topology, emission = parts(distance)
    x, templates = torch.randn(7, 2).double(), emission.frames.split(LENGTHS)
    warping = Warping(distance, "asymmetric", PENALTY)

    def cost(piece):
        return warp_cost([piece] * 4, templates, warping).min() + np.log(2)

    costs = {(a, b): cost(x[a:b]) for a, b in itertools.combinations(range(8), 2)}
    best = min(
        sum(costs[span] for span in itertools.pairwise((0, *cuts, 7)))
        for count in range(7)
        for cuts in itertools.combinations(range(1, 7), count)
    )
    graph = topology.compile(expand_words(WordLoop(("a", "b")).acceptor(), VARIANTS, False))
    assert decode(graph, emission, x).score.item() == pytest.approx(-best.item())


def test_pauses_align_to_silence_and_labels_mark_the_words():
    topology, emission = parts(silence=True)
    a, _, b, _ = emission.frames.split(LENGTHS)
    x = torch.cat([emission.silent, b, emission.silent[:1], a])
    graph = topology.compile(transcript_acceptor(VARIANTS[::-1]))
    path = decode(graph, emission, x)
    units = topology.read_labels(graph.label[path.arcs[0]])[0]
    assert path.columns[0].tolist() == [0, 0, 0, 5, 6, 7, 8, 0, 1, 2, 3]
    assert {t: units[t] for t in np.flatnonzero(units != NONE)} == {0: 0, 3: 4, 7: 0, 8: 3}


def test_active_columns_have_the_same_scores_and_the_m_step_averages():
    _, emission = parts()
    x, lengths, active = (
        torch.randn(2, 4, 2).double(),
        torch.tensor([4, 4]),
        torch.rand(2, 11) < 0.5,
    )
    expected = -frame_distances(x, emission.frames, "euclidean") * active[:, None, 1:]
    torch.testing.assert_close(emission(x, lengths, active)[..., 1:], expected)
    before, posteriors = emission.frames.clone(), torch.zeros(2, 4, 11).double()
    posteriors[0, :, 2] = 1
    emission.update(emission.statistics(x, lengths, posteriors))
    before[1] = x[0].mean(0)
    torch.testing.assert_close(emission.frames.data, before)
