import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.search import beam, lattice
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import best_path

WIDE = {"beam": np.inf, "max_active": 10**9}
NO_TRANSITIONS = np.zeros(0)
TRIGRAM = NGram.estimate([["a", "b", "c", "a"], ["b", "b", "a"], ["c"], ["a", "b", "a"]], 3)


@pytest.fixture(autouse=True)
def small_buffer(monkeypatch):
    """Shrink the lattice's buffer, so that even short searches prune and grow it."""
    monkeypatch.setattr(lattice, "FIRST_CAPACITY", 4)


def beam_search(graph, arc_words, scores, transitions, lm=None, **options):
    return beam.beam_search(beam.Problem(graph, arc_words, transitions, lm), scores, **options)


def random_problem(seed, n_states=4, n_arcs=11, n_frames=6):
    random = np.random.default_rng(seed)
    source, destination = random.integers(n_states, size=(2, n_arcs), dtype=np.int32)
    column, transition = random.integers([[0], [NONE]], 3, (2, n_arcs), dtype=np.int32)
    words = np.where(random.random(n_arcs) < 0.5, random.integers(3, size=n_arcs), NONE)
    weight, start, final = (
        np.where(random.random(n) < share, -random.random(n), -np.inf)
        for n, share in [(n_arcs, 0.9), (n_states, 0.6), (n_states, 0.6)]
    )
    graph = Graph(source, destination, column, weight, transition, words, start, final)
    return graph, words, random.normal(size=(n_frames, 3)), -random.random(3)


def plain_graph(source, destination, column, n_states, final):
    start, ends = np.full((2, n_states), -np.inf)
    start[0] = ends[final] = 0
    none = np.full(len(source), NONE)
    return Graph(*map(np.int32, (source, destination, column)), none * 0.0, none, none, start, ends)


def chain(n_states, n_columns):
    """States in a row, each of which may repeat."""
    states = np.arange(1, n_states)
    destination = np.tile(states, 2)
    source = np.append(states - 1, states)
    return plain_graph(source, destination, destination % n_columns, n_states, n_states - 1)


def all_paths(graph, words, scores, transitions, lm):
    """{arcs: score} of every complete path."""
    weights = graph.weight + np.append(transitions, 0)[graph.transition]
    paths = [((), state, graph.start[state]) for state in range(graph.n_states)]
    for frame in scores:
        paths = [
            ((*arcs, arc), graph.destination[arc], score + weights[arc] + frame[graph.column[arc]])
            for arcs, state, score in paths
            for arc in np.flatnonzero(graph.source == state).tolist()
        ]
    totals = {}
    for arcs, state, score in paths:
        score += graph.final[state]
        if score > -np.inf and lm:
            history = lm.start_state
            for word in spoken(words, arcs):
                weight, history = lm.step(history, word)
                score += weight
            score += lm.end(history)
        if score > -np.inf:
            totals[arcs] = score
    return totals


def spoken(words, arcs):
    return tuple(int(words[arc]) for arc in arcs if words[arc] != NONE)


@pytest.mark.parametrize("lm", [None, TRIGRAM])
@pytest.mark.parametrize("n_best", [1, 5, 10_000])
def test_a_wide_beam_gives_the_best_word_sequences_of_brute_force(lm, n_best):
    for seed in range(12):
        graph, words, scores, transitions = random_problem(seed)
        paths, sequences = all_paths(graph, words, scores, transitions, lm), {}
        for arcs in sorted(paths, key=paths.get, reverse=True):
            sequences.setdefault(spoken(words, arcs), paths[arcs])
        found = beam_search(graph, words, [scores], transitions, lm, n_best=n_best, **WIDE)
        assert [h.score for h in found] == pytest.approx(list(sequences.values())[:n_best])
        assert [h.score for h in found] == pytest.approx([paths[tuple(h.arcs)] for h in found])
        assert len({spoken(words, h.arcs) for h in found}) == len(found)


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_beam_on_chunks_gives_the_best_path_of_the_recursion(seed):
    graph, words, scores, transitions = random_problem(seed, 60, 400, 300)
    chunks = np.split(scores, [1, 1, 50, 299])
    (found,) = beam_search(graph, words, iter(chunks), transitions, **WIDE)
    inputs = torch.tensor(scores[None]), torch.tensor([300]), torch.tensor(transitions)
    exact = best_path(graph, *inputs)
    assert found.score == pytest.approx(exact.score.item())
    assert sorted(found.arcs) == sorted(exact.arcs[0].tolist())  # repeated loops can tie
    assert found.confidences is None


def test_confidences_are_posteriors_among_the_words_that_could_come_next():
    checked = []
    for seed in range(12):
        graph, words, scores, transitions = random_problem(seed)
        paths = all_paths(graph, words, scores, transitions, TRIGRAM)
        options = {"n_best": 3, "confidences": True, **WIDE}
        for found in beam_search(graph, words, [scores], transitions, TRIGRAM, **options):
            frames = np.flatnonzero(words[found.arcs] != NONE)
            assert len(found.confidences) == len(frames)
            for previous, frame, confidence in zip(
                [-1, *frames], frames, found.confidences, strict=False
            ):
                rivals = {}
                for arcs, score in paths.items():
                    word = spoken(words, arcs[(previous + frame + 1) // 2 :])[:1]
                    rivals[word] = max(rivals.get(word, 0), np.exp(score))
                share = rivals[(words[found.arcs[frame]],)] / sum(rivals.values())
                assert confidence == pytest.approx(share)
                checked.append(confidence)
    assert min(checked) < 0.3 and max(checked) > 0.9


def test_confidences_stay_local_in_a_long_utterance():
    # Either of two words, each of two frames, 2,000 times over.
    graph = plain_graph([0, 0, 1, 2], [1, 2, 0, 0], [0, 1, 0, 1], 3, 0)
    scores = np.random.default_rng(0).normal(size=(4000, 2))
    words = np.array([NONE, NONE, 70, 1 << 30])
    (found,) = beam_search(graph, words, [scores], NO_TRANSITIONS, confidences=True)
    margins = np.abs((scores[:, 0] - scores[:, 1]).reshape(-1, 2).sum(1))
    assert found.confidences == pytest.approx(1 / (1 + np.exp(-margins)), abs=1e-3)


def test_tied_paths_do_not_make_the_n_best_search_explode():
    graph = plain_graph([0] * 3, [0] * 3, [0] * 3, 1, 0)
    found = beam_search(graph, np.arange(3), [np.zeros((200, 1))], NO_TRANSITIONS, n_best=4)
    assert len({tuple(h.arcs) for h in found}) == 4


@pytest.mark.parametrize("narrow", [{"beam": 2}, {"max_active": 1}])
def test_pruning_loses_a_path_that_starts_badly(narrow):
    graph = plain_graph([0, 0, 1, 2], [1, 2, 3, 3], [0, 1, 0, 1], 4, 3)
    problem = (graph, graph.label, [np.array([[0.0, -3], [-9, 0]])], NO_TRANSITIONS)
    assert beam_search(*problem, **narrow)[0].score == -9
    assert beam_search(*problem, beam=4, max_active=2)[0].score == -3


def test_a_path_that_does_not_end_in_a_final_state_is_never_returned():
    graph, scores = chain(4, 4), np.tile([0.0, 0, 0, -50], (10, 1))
    assert beam_search(graph, graph.label, [scores], NO_TRANSITIONS, beam=10) == []
    assert beam_search(graph, graph.label, [scores], NO_TRANSITIONS, beam=60)[0].score == -50
    for hopeless in ([], [scores[:2]], [scores - np.inf], [scores * np.nan]):
        assert beam_search(graph, graph.label, hopeless, NO_TRANSITIONS, **WIDE) == []


def test_a_long_alignment_keeps_only_the_paths_that_are_alive():
    graph, states = chain(20_001, 500), np.repeat(np.arange(1, 20_001), 2)
    chunks = (np.eye(500)[part % 500] for part in np.split(states, 200))
    beam_search(graph, graph.label, [np.zeros((1, 500))], NO_TRANSITIONS)
    beam_search(chain(2, 1), np.full(2, NONE), [np.zeros((9, 1))], NO_TRANSITIONS)  # compile
    tracemalloc.start()
    (found,) = beam_search(graph, graph.label, chunks, NO_TRANSITIONS, beam=100)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.array_equal(graph.destination[found.arcs], states)
    assert peak < 20e6  # all 100 tokens of all frames would take 96 MB


def test_the_search_does_not_keep_a_graph_alive():
    graph = chain(3, 1)
    beam_search(graph, graph.label, [np.zeros((4, 1))], NO_TRANSITIONS)
    reference = weakref.ref(graph)
    del graph
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scores": [np.zeros((5, 2))]}, "chunks of scores"),
        ({"scores": np.zeros((5, 3))}, "chunks of scores"),
        ({"transitions": np.zeros(1)}, "3 transitions"),
        ({"arc_words": np.zeros(4, int)}, "11 arc words"),
        ({"arc_words": np.full(11, 3)}, "has 3 words"),
        ({"beam": 0}, "must be positive"),
    ],
)
def test_inputs_that_do_not_fit_the_graph_are_refused(change, message):
    graph, words, scores, transitions = random_problem(0)
    inputs = {"arc_words": words, "scores": [scores], "transitions": transitions, "lm": TRIGRAM}
    with pytest.raises(SeqmodelsError, match=message):
        beam_search(graph, **inputs | change)
