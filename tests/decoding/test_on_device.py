"""The GPU's beam search against the host's. `tests/ops/test_triton_backend.py` runs the tests that
need Triton's interpreter.
"""

from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from seqmodels.decoding.search import on_device
from seqmodels.decoding.search.beam import BeamSearch, Problem
from seqmodels.decoding.search.graph_search import Search
from seqmodels.decoding.search.lexicon_tree import LexiconTree
from seqmodels.decoding.search.on_device import DeviceSearch
from seqmodels.decoding.search.weights import Weights
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.grammar import LanguageModel
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import pronunciations_of
from seqmodels.graphs.topology import LeftToRight
from seqmodels.ops.backends import use_backend
from tests.decoding.test_beam import TRIGRAM, random_problem
from tests.ops.problems import INTERPRETED

pytestmark = pytest.mark.skipif(not INTERPRETED, reason="runs in the interpreter's process")


@pytest.fixture(autouse=True)
def kernels(monkeypatch):
    monkeypatch.setattr(on_device, "MIN_CLIPS", 1)
    monkeypatch.setattr("seqmodels.ops.triton.search.MAX_CANDIDATES", 2048)
    with use_backend("triton"):
        yield


def small_problem():
    graph, words, scores, transitions = random_problem(3, 6, 30, 4)
    return Problem(graph, words, transitions, TRIGRAM, scale=0.7, penalty=0.3), torch.tensor(scores)


def tree_problem(n_frames):
    """Return a lexicon tree of thirty words of up to three units, with both kinds of look-ahead."""
    random, words = np.random.default_rng(0), [f"w{n}" for n in range(30)]
    topology = LeftToRight((*FILLERS, *"abcd"), 1)
    lm = NGram.estimate(random.choice(words, (150, 4)), 3, words)
    units = [tuple((len(FILLERS) + random.integers(0, 4, 1 + n % 3)).tolist()) for n in range(30)]
    tree = LexiconTree.of(topology, lm, pronunciations_of(lm.words, [(u,) for u in units], None), 1)
    tree.graph.weight[:] -= 0.1 * random.random(tree.graph.n_arcs)  # or homophones would tie
    transitions = -random.random(tree.graph.transition.max() + 1)
    arc_words = topology.read_labels(tree.graph.label)[1]
    problem = Problem(tree.graph, arc_words, transitions, lm, tree.lm_lookahead, 0.7, 0.3)
    scores = 3 * random.normal(size=(n_frames, topology.n_columns))
    scores[:, list(topology.silence_columns)] -= 5
    return problem._replace(acoustic_lookahead=tree.acoustic_lookahead), torch.tensor(scores)


def assert_same_search(problem, scores, length, found, **limits):
    expected = BeamSearch(problem, **limits)
    assert expected.advance(scores[:length].numpy()) and expected.close()
    tokens = [np.sort(search._tokens, order=["state", "history"]) for search in (found, expected)]
    for field in "state", "history", "score":
        np.testing.assert_allclose(tokens[0][field], tokens[1][field], atol=1e-4)
    assert found.lattice.n_links == expected.lattice.n_links
    for one, other in zip(found.hypotheses(4, True), expected.hypotheses(4, True), strict=True):
        assert one.arcs.tolist() == other.arcs.tolist()
        assert [one.score, *one.confidences] == pytest.approx(
            [other.score, *other.confidences], 1e-4
        )


@pytest.mark.slow
def test_interpreted_search_of_a_lexicon_tree_has_the_hosts_tokens_and_lattice(monkeypatch):
    monkeypatch.setattr("seqmodels.ops.triton.search.BLOCK", 512)
    problem, scores = tree_problem(5)
    limits = {"beam": 5.0, "width": 5.0, "other_words_only": True}
    found = DeviceSearch.of_batch(problem, scores[None], torch.tensor([5]), **limits)
    assert problem.lm_lookahead.span_of_arc.any() and found[0].lattice.n_links > 20
    assert_same_search(problem, scores, 5, found[0], **limits)


@pytest.mark.slow
def test_interpreted_search_keeps_the_best_tokens_of_each_clip():
    (problem, scores), limits = small_problem(), {"beam": np.inf, "max_active": 5}
    batch, lengths = torch.stack([scores, -scores, scores]), torch.tensor([2, 3, 0])
    found = DeviceSearch.of_batch(problem, batch, lengths, **limits)
    assert list(found) == [0, 1]
    graph, learned = problem.graph, np.append(problem.transitions, 0)[problem.graph.transition]
    for row, search in found.items():
        tokens = [(weight, state, TRIGRAM.start_state) for state, weight in enumerate(graph.start)]
        for frame in batch[row, : lengths[row]].numpy():
            weights, best = graph.weight + 0.7 * (learned + frame[graph.column]), {}
            for score, state, history in tokens:
                for arc in np.flatnonzero(graph.source == state):
                    word = problem.arc_words[arc]
                    by_lm, after = TRIGRAM.step(history, word) if word >= 0 else (0.3, history)
                    key, total = (graph.destination[arc], after), score + weights[arc] + by_lm - 0.3
                    best[key] = max(best.get(key, -np.inf), total)
            tokens = sorted((score, *key) for key, score in best.items())[-5:]
        kept = np.sort(search._tokens, order="score")[["score", "state", "history"]]
        np.testing.assert_allclose(kept.tolist(), tokens, atol=1e-5)


@pytest.mark.parametrize("name, size", [("MAX_CANDIDATES", 8), ("LINKS_PER_FRAME", 2)])
def test_interpreted_search_leaves_a_clip_that_overflows_to_the_host(name, size, monkeypatch):
    monkeypatch.setattr(f"seqmodels.ops.triton.search.{name}", size)
    problem, scores = small_problem()
    assert not DeviceSearch.of_batch(problem, scores[None], torch.tensor([4]))


@pytest.mark.parametrize("settings", [[Weights(1.0)], [Weights(1.0), Weights(3.0, 2.0)]])
@pytest.mark.slow
def test_interpreted_decoding_gives_the_hosts_paths_without_its_search(settings, monkeypatch):
    topology, random = LeftToRight((*FILLERS, *"abc"), 1), np.random.default_rng(0)
    search = Search(topology, LanguageModel(TRIGRAM), {w: ((w,),) for w in "abc"}, None, 1, False)
    model, lengths = Mock(), torch.tensor([2])
    scores = torch.tensor(random.normal(size=(1, 2, topology.n_columns)))
    model.return_value = SimpleNamespace(values=scores, lengths=lengths)
    model.transitions.return_value = -torch.tensor(random.random(len(topology.transition_groups)))
    with use_backend("cpu"):
        expected = search.paths(model, scores, lengths, settings, n_best=3)
    monkeypatch.setattr("seqmodels.decoding.search.graph_search.widening_search", None)
    found = search.paths(model, scores, lengths, settings, n_best=3)
    for (paths,), (others,) in zip(found, expected, strict=True):
        assert [p.score for p in paths] == pytest.approx([p.score for p in others], 1e-5)
        assert len(paths) == 3 and paths[0].labels.tolist() == others[0].labels.tolist()
