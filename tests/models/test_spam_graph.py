from itertools import product

import numpy as np
import pytest
import torch

from seqmodels.base.serialisation import build, describe
from seqmodels.graphs.acceptor import FILLERS, GARBAGE, SILENCE
from seqmodels.graphs.grammar import WordLoop
from seqmodels.graphs.lexicon_expansion import GARBAGE_WORD, expand_words, transcript_acceptor
from seqmodels.graphs.minimisation import minimise
from seqmodels.graphs.unit_ngram import UnitDenominator
from seqmodels.models.spam.graph import ANY, NO_AVENT, Avents
from seqmodels.ops.graph import NONE
from seqmodels.ops.recursion import best_path, log_likelihood

A, B, C = 3, 4, 5
UNITS = (*FILLERS, "a", "b", "c")
PAIRS = ((SILENCE, A), (A, B), (B, SILENCE), (B, A))
CLASSES = (2, 0, 1, 0, 1, 1, 0, 1, 0)


def walks(graph, avents, n_avents):
    """Every complete path whose frames have these avents, as its arcs."""
    paths = [(state, []) for state in np.flatnonzero(graph.start > -np.inf)]
    for avent in avents:
        fits = graph.column % n_avents == avent
        paths = [
            (graph.destination[arc], [*arcs, arc])
            for state, arcs in paths
            for arc in np.flatnonzero(fits & (graph.source == state))
        ]
    return [arcs for state, arcs in paths if graph.final[state] > -np.inf]


def spaced(avents, durations, lead=0):
    frames = [NO_AVENT] * lead
    for avent, duration in zip(avents, durations, strict=True):
        frames += [avent] + [NO_AVENT] * (duration - 1)
    return frames


@pytest.mark.parametrize("boundaries", [(), (2,), (4, 7), (2, 3, 5, 8)])
@pytest.mark.parametrize("classes", [None, CLASSES])
def test_every_duration_has_one_path_with_the_training_columns(boundaries, classes):
    topology = Avents(UNITS, PAIRS, boundaries, classes)
    graph = topology.compile(transcript_acceptor([((A, B),)]))
    for first, second, lead in product(range(1, 11), range(1, 11), (0, 1, 9)):
        frames = spaced([1, 2, 3], [first, second, 2], lead)
        (arcs,) = walks(graph, frames, len(topology.avents))
        assert graph.column[arcs].tolist() == topology.columns_along(frames)


def test_the_papers_boundaries_give_three_short_three_medium_and_then_long_frames():
    topology = Avents(UNITS, PAIRS, (4, 7), CLASSES)
    conditions = np.array(topology.columns_along(spaced([1, 2], [10, 2]))) // 9
    assert (conditions % 3).tolist() == [2, 0, 0, 0, 1, 1, 1, 2, 2, 2, 2, 0]
    assert (conditions // 3).tolist() == [2] + [0] * 10 + [1]


def test_the_arcs_out_of_a_state_share_one_condition():
    topology = Avents(UNITS, PAIRS, (4, 7), CLASSES)
    graph = topology.compile(
        expand_words(WordLoop(("x", "y")).acceptor(), [((A, B),), ((C,),)], True)
    )
    conditions = graph.column // len(topology.avents)
    assert len(set(zip(graph.source, conditions, strict=True))) == len(set(graph.source))


def test_context_crosses_words_unless_there_is_silence_between():
    topology = Avents(UNITS, PAIRS, (3,))
    graph = topology.compile(transcript_acceptor([((A, B),), ((A, B),)]))
    for avents, n_paths in [([1, 2, 4, 2], 1), ([1, 2, 3, 1, 2], 1), ([1, 2, 1, 2], 0)]:
        assert len(walks(graph, spaced(avents, [2] * len(avents)), 9)) == n_paths


def test_an_unseen_pair_backs_off_to_the_onset_of_its_phone():
    topology = Avents(UNITS, PAIRS)
    graph = topology.compile(transcript_acceptor([((A, C, B),)], silence=False))
    names = {topology.names[column] for column in graph.column}
    assert names == {"none", "<sil>>a", "*>c", "*>b"}
    assert topology.back_offs[topology.avent(A, B)] == topology.avent(ANY, B)


def test_labels_mark_the_frames_at_which_units_begin():
    topology = Avents(UNITS, PAIRS, (4, 7))
    graph = topology.compile(transcript_acceptor([((A, B),)]))
    (arcs,) = walks(graph, spaced([1, 2, 3], [3, 1, 2], lead=2), 9)
    units, words, _ = topology.read_labels(graph.label[arcs])
    assert units.tolist() == [SILENCE, NONE, A, NONE, NONE, B, SILENCE, NONE]
    assert np.flatnonzero(words != NONE).tolist() == [2]


@pytest.mark.parametrize("classes", [None, CLASSES])
def test_garbage_accepts_any_onsets_beside_those_of_a_known_word(classes):
    topology = Avents(UNITS, PAIRS, (4, 7), classes)
    graph = topology.compile(transcript_acceptor([GARBAGE_WORD, ((A, B),)]))
    heard = [topology.avent(ANY, unit) for unit in (C, B, C)]
    frames = spaced([*heard, 1, 2], [3, 9, 1, 4, 4])
    scores = torch.full((1, len(frames), topology.n_columns), -50.0)
    scores[0, range(len(frames)), topology.columns_along(frames)] = 0
    best = best_path(graph, scores, torch.tensor([len(frames)]))
    units = topology.read_labels(graph.label[best.arcs[0]])[0]
    assert best.score > -10
    assert {t: units[t] for t in np.flatnonzero(units != NONE)} == {0: GARBAGE, 13: A, 17: B}


def test_the_numerator_never_exceeds_the_unit_bigram_denominator():
    topology, variants = Avents(UNITS, PAIRS, (2, 4), CLASSES), {"x": ((A, B),), "y": ((C,),)}
    graphs = UnitDenominator([("x", "y"), ("y", "x", "x")], variants, True)
    scores = torch.randn(20, 12, topology.n_columns, generator=torch.Generator().manual_seed(0))
    lengths = torch.full((20,), 12)
    numerator = log_likelihood(topology.compile(graphs.numerator(("x", "y"))), scores, lengths)
    denominator = log_likelihood(minimise(topology.compile(graphs.denominator)), scores, lengths)
    assert numerator.isfinite().all() and (numerator < denominator).all()


def test_the_topology_is_rebuilt_from_its_description():
    topology = Avents(UNITS, PAIRS, (4, 7), CLASSES, silence=False)
    assert build(describe(topology)).settings() == topology.settings()
