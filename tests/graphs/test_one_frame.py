"""The topologies of the neural models, checked against brute-force enumeration of paths."""

import itertools
import re

import numpy as np
import pytest
import torch

from seqmodels.decoding.transcript import word_spans
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.lexicon_expansion import GARBAGE_WORD, transcript_acceptor
from seqmodels.graphs.lf_mmi_topology import OneFrame
from seqmodels.graphs.tree import LEAF, ContextTree
from seqmodels.ops.recursion import best_path, log_likelihood

UNITS = (*FILLERS, "a", "b")
A, B = 3, 4


def allowed(graph, names, n_frames):
    """Return each column sequence that the graph accepts, with its total weight."""
    strings = list(itertools.product(range(len(names)), repeat=n_frames))
    scores = torch.nn.functional.one_hot(torch.tensor(strings), len(names)).double().log()
    totals = log_likelihood(graph, scores, torch.full((len(strings),), n_frames)).tolist()
    spelled = ("".join(names[column] for column in string) for string in strings)
    return {text: total for text, total in zip(spelled, totals, strict=True) if total > -np.inf}


def matching(pattern, names, n_frames):
    texts = map("".join, itertools.product(names, repeat=n_frames))
    return {text: 0.0 for text in texts if re.fullmatch(pattern, text)}


def test_a_unit_has_one_first_frame_and_any_later_ones():
    graph = OneFrame(UNITS, False).compile(transcript_acceptor([((A,),), ((A, B), (B,))], False))
    assert allowed(graph, "SsAaBb", 5) == pytest.approx(matching("Aa*(Aa*)?Bb*", "SsAaBb", 5))


def test_a_tree_gives_a_unit_other_columns_after_another_unit():
    """After `a`, even across words, the first frame of `b` uses column X."""
    nodes = [[LEAF, column, 0, 0] for column in range(6)] + [[LEAF, 6, 0, 0], [LEAF, 4, 0, 0]]
    nodes[4] = [0, 0, 6, 7]
    tree = ContextTree(np.arange(5)[None] == A, np.array(nodes))
    sentence = transcript_acceptor([((A,), (B,)), ((B,),)], False)
    found = allowed(OneFrame(UNITS, False, tree).compile(sentence), "SsAaBbX", 4)
    assert found == pytest.approx(matching("(Aa*X|Bb*B)b*", "SsAaBbX", 4))


@pytest.mark.parametrize(
    "options, pattern",
    [
        ({}, "-*a+-+a+-*b+-*"),
        ({"separator": 3}, r"-*a+-*\|+-*a+-*b+-*"),
        ({"separator": 3, "loose": True}, r"[-|]*a+-*\|[-|]*a+-*b+[-|]*"),
    ],
)
def test_ctc_allows_each_string_that_collapses_to_the_text_once(options, pattern):
    graph = CTC(UNITS, **options).compile(transcript_acceptor([((A,),), ((A, B),)], False))
    assert allowed(graph, "-ab|", 6) == pytest.approx(matching(pattern, "-ab|", 6))


@pytest.mark.parametrize("options", [{}, {"separator": 3}])
def test_a_word_of_ctc_ends_with_its_last_unit(options):
    topology, heard = CTC(UNITS, **options), [0, 1, 0, 2, 2, 0, 0, 3, 0, 2, 0]
    graph = topology.compile(transcript_acceptor([((A, B),), ((B,),)], False))
    scores = 9 * torch.eye(4)[heard][None] + torch.tensor([1, 0, 0, 0])
    arcs = best_path(graph, scores, [len(heard)]).arcs[0].numpy()
    assert word_spans(graph.label[arcs], topology) == [(0, 1, 5), (1, 9, 10)]


@pytest.mark.parametrize("topology", [OneFrame(UNITS, False), CTC(UNITS), CTC(UNITS, separator=3)])
def test_garbage_matches_any_frames_between_words(topology):
    graph = topology.compile(transcript_acceptor([((A,),), GARBAGE_WORD, ((B,),)], False))
    scores = torch.randn(1, 9, topology.n_columns, generator=torch.Generator().manual_seed(0))
    arcs = best_path(graph, scores, [9]).arcs[0].numpy()
    assert [word for word, _, _ in word_spans(graph.label[arcs], topology)] == [0, 1, 2]
