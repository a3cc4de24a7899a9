import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.core.model import SequenceModel
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.denominator import WordDenominator
from seqmodels.graphs.grammar import LanguageModel, Phrases
from seqmodels.graphs.minimisation import minimise
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.topology import LeftToRight
from seqmodels.graphs.transitions import Transitions
from seqmodels.graphs.unit_ngram import UnitDenominator
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.objectives.base import Batch
from seqmodels.objectives.mmi import MMI
from seqmodels.ops.batch import GraphBatch

TOPOLOGY = LeftToRight((*FILLERS, "a", "b"), 1)
VARIANTS = {"x": ((3,), (3, 4)), "y": ((4,),), "z": ((4, 3),)}
SENTENCES = [("x", "y"), ("z",), ("y", "x", "x"), ("x",)]
DENOMINATORS = [
    WordDenominator(Phrases(tuple(SENTENCES)), VARIANTS, True),
    WordDenominator(LanguageModel(NGram.estimate(SENTENCES, 2)), VARIANTS, True),
    UnitDenominator(SENTENCES, VARIANTS, True),
]


def random_problem(denominator, words, n_frames, seed):
    generator = torch.Generator().manual_seed(seed)
    model = SequenceModel(
        emission=Autoregressive(5, 2).double(),
        transitions=Transitions(TOPOLOGY.transition_groups).double(),
    )
    for parameter in model.parameters():
        parameter.data.normal_(generator=generator)
    graphs = (
        TOPOLOGY.compile(denominator.numerator(words)),
        TOPOLOGY.compile(denominator.denominator),
    )
    features = 3 * torch.randn(1, n_frames, 2, generator=generator).double()
    batches = GraphBatch.of(graphs[:1]), GraphBatch.of([minimise(graphs[1])])
    return model, Batch(features, torch.tensor([n_frames]), *batches), graphs


def enumerated(graph, scores, transitions):
    paths = [(state, weight) for state, weight in enumerate(graph.start) if weight > -torch.inf]
    for frame in scores:
        paths = [
            (
                graph.destination[a],
                total + frame[graph.column[a]] + transitions[graph.transition[a]] + graph.weight[a],
            )
            for (state, total), a in itertools.product(paths, range(graph.n_arcs))
            if graph.source[a] == state
        ]
    return torch.stack(
        [t + graph.final[s] for s, t in paths if graph.final[s] > -torch.inf]
    ).logsumexp(0)


@given(
    st.sampled_from(DENOMINATORS),
    st.sampled_from(SENTENCES),
    st.integers(3, 12),
    st.integers(0, 999),
)
def test_the_objective_is_never_above_zero(denominator, words, n_frames, seed):
    model, batch, _ = random_problem(denominator, words, n_frames, seed)
    loss = MMI(acoustic_scale=5.0).loss(model, batch)
    assert not loss.failed.any() and loss.total >= -1e-9


@pytest.mark.parametrize("denominator", DENOMINATORS)
def test_the_gradient_matches_enumeration(denominator):
    model, batch, graphs = random_problem(denominator, ("x", "y"), 3, 0)
    parameters = [model.emission.means, model.emission.coefficients, model.transitions.logits]
    loss = MMI(acoustic_scale=0.3, smoothing=0.1).step(model, batch).total
    scores = 0.3 * model.emission(batch.features, batch.lengths)[0]
    numerator, denominator = (enumerated(g, scores, 0.3 * model.transitions()) for g in graphs)
    expected = denominator - 1.1 * numerator
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(
        torch.autograd.grad(loss, parameters), torch.autograd.grad(expected, parameters)
    )


def test_a_clip_too_short_for_its_words_adds_nothing():
    model, batch, _ = random_problem(DENOMINATORS[0], ("y", "x", "x"), 2, 0)
    loss = MMI().step(model, batch)
    loss.total.backward()
    assert loss.failed.all() and loss.frames == 0 and not model.emission.means.grad.any()
