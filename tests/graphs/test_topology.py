import itertools
import math

import numpy as np
import pytest
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.transcript import Alignment, path_to_transcript
from seqmodels.graphs.acceptor import FILLERS, SILENCE
from seqmodels.graphs.builder import GraphBuilder
from seqmodels.graphs.grammar import Phrases, WordLoop
from seqmodels.graphs.lexicon_expansion import (
    Pronunciation,
    build_lexicon_tree,
    expand_words,
    transcript_acceptor,
)
from seqmodels.graphs.minimisation import merge_prefixes, minimise
from seqmodels.graphs.topology import LeftToRight, Topology
from seqmodels.graphs.tree import cluster_units, grow_tree
from seqmodels.models.hmm.tying import frame_contexts
from seqmodels.ops.recursion import best_path, log_likelihood

UNITS = (*FILLERS, "a", "b", "c")
VARIANTS = [((3,),), ((3, 4), (5, 4)), ((4, 5, 3, 5),)]


def moments(means, frames=100.0):
    means = np.asarray(means, float).reshape(len(means), -1)
    return frames * np.concatenate([np.ones((len(means), 1)), means, means**2 + 1], 1)


@pytest.fixture(scope="module")
def triphones():
    """One state a unit, and a leaf for nearly every context."""
    contexts = np.array(list(itertools.product((3, 4, 5), (0, 3, 4, 5), (0, 3, 4, 5), range(4))))
    rows = moments(np.random.default_rng(0).normal(0, 3, (len(contexts), 2)))
    tree = grow_tree(contexts, rows, np.eye(6, dtype=bool), 6, 120, 1, np.full(2, 0.01))
    return LeftToRight(UNITS, 1, tree=tree)


def random_scores(n_frames, topology, batch=1):
    generator = torch.Generator().manual_seed(n_frames)
    scores = torch.randn(batch, n_frames, topology.n_columns, generator=generator).double()
    transitions = -torch.rand(2 * topology.n_columns, generator=generator).double()
    return scores, torch.full((batch,), n_frames), transitions


def test_a_transcript_sums_over_variants_and_durations_with_context_across_words(triphones):
    scores, lengths, transitions = random_scores(6, triphones)
    totals = []
    for variant in VARIANTS[1]:
        units, positions = (SILENCE, *variant, 3, SILENCE), (1, 2, 3)
        columns = [triphones.columns(*units[i : i + 3], positions[i])[0] for i in range(3)]
        for cuts in itertools.combinations(range(1, 6), 2):
            spans = zip(columns, (0, *cuts), (*cuts, 6), strict=True)
            totals.append(
                sum(
                    scores[0, a:b, c].sum()
                    + (b - a - 1) * transitions[2 * c]
                    + transitions[2 * c + 1]
                    for c, a, b in spans
                )
            )
    graph = triphones.compile(transcript_acceptor([VARIANTS[1], VARIANTS[0]], silence=False))
    assert log_likelihood(graph, scores, lengths, transitions).item() == pytest.approx(
        torch.stack(totals).logsumexp(0).item()
    )


def test_the_contexts_read_from_a_path_give_its_columns(triphones):
    graph = triphones.compile(transcript_acceptor([*VARIANTS, VARIANTS[0]]))
    for arcs in best_path(graph, *random_scores(25, triphones, 20)).arcs.numpy():
        path = Alignment.along(graph, arcs, 0.0)
        contexts = frame_contexts(path, triphones)
        speech = contexts[:, 0] >= 3
        columns = triphones.tree.leaves(contexts[speech, 0], contexts[speech, 1:])
        assert columns.tolist() == path.columns[speech].tolist()


def test_minimising_and_the_lexicon_tree_keep_every_total(triphones):
    problem = random_scores(12, triphones, 4)
    loop = WordLoop(("x", "y", "z")).acceptor()
    loop.arcs = [arc._replace(weight=0.0) for arc in loop.arcs]
    graph = triphones.compile(expand_words(loop, VARIANTS))
    small, tree = (
        minimise(graph),
        triphones.compile(
            build_lexicon_tree(
                [Pronunciation(units, word) for word, own in enumerate(VARIANTS) for units in own]
            )
        ),
    )
    assert small.n_states < graph.n_states
    for other in (small, tree, merge_prefixes(tree, 3)):
        torch.testing.assert_close(log_likelihood(other, *problem), log_likelihood(graph, *problem))
        torch.testing.assert_close(
            best_path(other, *problem).score, best_path(graph, *problem).score
        )


def test_a_path_decodes_to_timed_words_and_units_without_silence():
    topology = LeftToRight(UNITS, 1)
    columns = [0, 1, 2, 3, 3, 1, 5, 4, 4, 0, 1, 2]  # silence, a, pause, c b, silence
    scores = 50 * torch.nn.functional.one_hot(torch.tensor([columns])).double()
    graph = topology.compile(expand_words(Phrases((("x", "y"), ("y",))).acceptor(), VARIANTS[:2]))
    arcs = best_path(graph, scores, torch.tensor([12]), torch.zeros(12)).arcs[0].numpy()
    result = path_to_transcript(Alignment.along(graph, arcs, 0.0), topology, "xy", 0.5, 10.0, 99.0)
    assert [(w.text, w.start, w.end) for w in result.words] == [("x", 11.5, 12.5), ("y", 13, 14.5)]
    assert [(p.text, p.start) for p in result.phones] == [("a", 11.5), ("c", 13), ("b", 13.5)]


def test_optional_silence_probabilities_sum_to_one():
    topology = LeftToRight(UNITS, 1)
    graph = topology.compile(transcript_acceptor([VARIANTS[0]] * 2))
    halves = torch.full((12,), math.log(0.5)).double()
    totals = log_likelihood(graph, torch.zeros(200, 200, 6).double(), torch.arange(1, 201), halves)
    assert totals.exp().sum().item() == pytest.approx(1)


def test_the_tree_finds_the_class_of_neighbours_that_matters():
    questions = cluster_units(moments([0, 0.1, 5, 5.1, 5.2, 0.2]), np.full(1, 0.01))
    assert [0, 0, 1, 1, 1, 0] in questions.astype(int).tolist()
    contexts = np.array([(0, left, right, 0) for left in range(6) for right in (0, 1, 2, 3)])
    rows = moments([4.0 * (right in (2, 3)) for _, _, right, _ in contexts])
    tree = grow_tree(
        contexts, rows, questions[[q.sum() > 2 for q in questions]], 1, 2, 1, np.full(1, 0.01)
    )
    leaves = tree.leaves(np.zeros(6, int), np.array([(0, right, 0) for right in range(6)]))
    assert leaves[2] == leaves[3] == leaves[4] != leaves[0] == leaves[1] == leaves[5]  # 4, 5 unseen


def test_a_graph_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("seqmodels.graphs.builder.MAX_ARCS", 50)
    with pytest.raises(SeqmodelsError, match="more than 50 arcs"):
        LeftToRight(UNITS, 3).compile(transcript_acceptor(VARIANTS))


class Skips(Topology):
    """Units of one to four states, some of which share columns."""

    units, n_columns = UNITS, 7
    unit_columns = ((0, 1), (1,), (), (2, 3, 4, 5), (6, 4, 5), (3,))

    def compile(self, graph, scale=1.0):
        return self.compile_left_to_right(graph, self.unit_columns, scale, max_step=2)


class SkipsArcByArc(Skips):
    """The same HMMs, built from the documented contract without any sharing of states."""

    def compile(self, graph, scale=1.0):
        builder = GraphBuilder()
        for number, arc in enumerate(graph.arcs):
            columns = self.unit_columns[arc.symbol]
            states = [builder.state(("inside", number, i)) for i in range(len(columns))]
            states.append(builder.state(arc.destination))
            for i, column in enumerate(columns):
                for step, target in enumerate(states[i : i + 3]):
                    move = target, column, 3 * column + step
                    builder.arc(states[i], *move)
                    if i == 0:
                        builder.arc(builder.state(arc.source), *move, arc.weight, self.label(arc))
        return builder.graph(graph.start, graph.final)


def test_left_to_right_units_with_skips_match_a_graph_built_arc_by_arc():
    units = expand_words(WordLoop(("x", "y", "z")).acceptor(), VARIANTS)
    scores, lengths, _ = random_scores(12, Skips(), 8)
    problem = scores, lengths, -torch.rand(21, generator=torch.Generator().manual_seed(0)).double()
    shared, plain = Skips().compile(units), SkipsArcByArc().compile(units)
    assert shared.n_states < plain.n_states
    torch.testing.assert_close(log_likelihood(shared, *problem), log_likelihood(plain, *problem))
    np.testing.assert_array_equal(
        *(graph.label[best_path(graph, *problem).arcs.numpy()] for graph in (shared, plain))
    )


def test_a_topology_without_compile_or_with_an_empty_unit_is_rejected():
    with pytest.raises(TypeError, match="abstract"):
        Topology()
    with pytest.raises(SeqmodelsError, match="one or more columns for each unit"):
        Skips().compile_left_to_right(transcript_acceptor(VARIANTS), [[0], [], [], [1], [2], [3]])
