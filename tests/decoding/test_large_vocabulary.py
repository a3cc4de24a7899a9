"""The lexicon tree with look-ahead, its lattices, and MMI against them."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.decoding.search.beam import beam_search, lattice_of
from seqmodels.decoding.search.widening import beam_problem
from seqmodels.features.clip_set import ClipSet
from seqmodels.graphs import grammar
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.objectives.mmi import MMI
from seqmodels.ops.backends import use_backend
from seqmodels.recogniser.evaluation import tune_weights
from seqmodels.stages import lattices
from seqmodels.stages.denominators import mmi_supervision
from seqmodels.stages.pronunciation_probs import estimate_pronunciation_probs
from tests import pretend_gpu
from tests.runs import stage_of

RATE = 8000
DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
WORDS = [*DIGITS, "seventy", "sixty", "sixteen", "for", "forty", "oh", "nineteen", "too", "fine"]


def trigram(seed, n_sentences=30):
    return NGram.estimate(np.random.default_rng(seed).choice(WORDS, (n_sentences, 4)), 3, WORDS)


def said(text, seed=0, snr=12):
    return speak(text, Voice(snr=snr), RATE, seed).samples


@pytest.fixture
def large(by_phones, monkeypatch):
    monkeypatch.setattr(grammar, "MAX_COMPILED_WORD_ARCS", 0)
    return by_phones.with_grammar(language_model=trigram(0), beam=60)


def problem_of(recogniser, text):
    found = recogniser._search(recogniser.model, recogniser.weights)
    problem = beam_problem(recogniser.model, found.graph, found.arc_words)
    scores = recogniser.frame_scores(said(text), RATE).detach().numpy()
    return problem._replace(
        lm=found.lm,
        lm_lookahead=found.lm_lookahead,
        acoustic_lookahead=found.acoustic_lookahead,
        scale=0.05,
    ), [scores]


def words_of(problem, hypothesis):
    return tuple(word for word in problem.arc_words[hypothesis.arcs].tolist() if word >= 0)


def test_look_ahead_changes_no_score(large):
    problem, scores = problem_of(large, "seven six four nine")
    assert problem.lm_lookahead.span_of_arc.any()
    steered, plain = (
        beam_search(own, scores, 50, 10**6, n_best=5)
        for own in (problem, problem._replace(lm_lookahead=None, acoustic_lookahead=None))
    )
    assert [h.score for h in steered] == pytest.approx([h.score for h in plain], abs=1e-4)
    assert len(plain) == 5 and words_of(problem, steered[0]) == words_of(problem, plain[0])


def test_acoustic_look_ahead_keeps_the_best_path_with_few_tokens_and_across_chunks(large):
    problem, (scores,) = problem_of(large, "seven six four nine two")
    (exact,) = beam_search(problem._replace(acoustic_lookahead=None), [scores], 50, 10**6)
    (chunked,) = beam_search(problem, np.array_split(scores, 7), 50, 10**6)
    assert chunked.score == pytest.approx(exact.score, abs=1e-3)
    # On the best path, look-ahead scores stay near the best cluster's. Most others do not.
    futures = problem.acoustic_lookahead.futures(
        scores, np.append(problem.transitions * 0.05, 0), 0.05
    )
    clusters = problem.acoustic_lookahead.cluster_of[problem.graph.destination[exact.arcs]]
    assert futures.max() <= 0 and not futures[-1].any()
    assert futures[np.arange(len(scores)), clusters].mean() > 0.3 * np.median(futures)


def test_acoustic_look_ahead_matches_a_plain_backward_pass(large):
    problem, (scores,) = problem_of(large, "six")
    reduced, transitions = problem.acoustic_lookahead, np.append(problem.transitions * 0.05, 0)
    (clusters, columns, learned), (exits, sources) = reduced.entries.T, reduced.exits.T
    later = np.zeros(len(reduced.costs))
    for row, found in zip(
        scores[::-1], reduced.futures(scores, transitions, 0.05)[::-1], strict=True
    ):
        np.testing.assert_allclose(found, later, atol=1e-3)
        by_column = np.full(len(row), -np.inf)
        np.maximum.at(by_column, columns, later[clusters] + transitions[learned])
        by_column += 0.05 * row
        later = np.full(len(later), -np.inf)
        np.maximum.at(later, sources, by_column[exits] - by_column.max())
        later -= reduced.costs


def test_a_lone_token_leaves_a_word_whose_successors_cost_more_than_the_beam(large):
    problem, scores = problem_of(large, "six nine")
    (wide,), (narrow,) = (beam_search(problem._replace(penalty=5), scores, b) for b in (50, 6))
    assert words_of(problem, narrow) == words_of(problem, wide) != ()


def test_a_lattice_holds_the_best_sentences_with_their_scores(large):
    problem, scores = problem_of(large, "four two six")
    small = lattice_of(problem, scores, 40, width=12)
    whole, kept = (beam_search(own, scores, 40, n_best=3) for own in (problem, small))
    assert whole[0].score - whole[2].score < 12 and small.graph.n_arcs < 40 * len(scores[0])
    assert [words_of(small, h) for h in kept] == [words_of(problem, h) for h in whole]
    assert [h.score for h in kept] == pytest.approx([h.score for h in whole], abs=1e-4)
    assert small.frames[kept[0].arcs].tolist() == list(range(len(scores[0])))


def test_other_weights_from_a_lattice_give_what_decoding_again_does(large):
    speech = ClipSet.of([said("four two six", 1), said("nine one", 2)], RATE)
    other = replace(large.weights, lm_weight=large.weights.lm_weight * 1.15, penalty=1.0)
    _, from_lattices = large.recognise_with(speech, [large.weights, other])
    (afresh,) = large.recognise_with(speech, [other])
    assert [r.text for r in from_lattices] == [r.text for r in afresh]
    assert [r.score for r in from_lattices] == pytest.approx([r.score for r in afresh], rel=1e-2)


def test_rescoring_chooses_by_the_second_model_and_is_saved(large, tmp_path):
    clip, texts = said("one two four", snr=35), ("one too for", "one two four")
    for text in texts:
        second = NGram.estimate([text.split()] * 50, 3, WORDS[::-1])
        large.with_rescoring(second).save(tmp_path / "model.ckpt")
        assert seqmodels.load(tmp_path / "model.ckpt").transcribe(clip, RATE).text == text


def test_a_small_grammar_is_not_rescored(by_phones):
    with pytest.raises(SeqmodelsError, match="with_grammar"):
        by_phones.with_rescoring(trigram(1))


def test_pronunciation_probabilities_follow_the_counts():
    habits = PronunciationProbs(
        {("the", (1,)): 8, ("the", (2,)): 2, ("end", (3,)): 10}, {"end": 10}
    )
    common, rare, unheard = habits.pronunciations("the", 0, ((1,), (2,), (4,)))
    weights = [common.weight, rare.weight, unheard.weight]
    assert weights == pytest.approx([0, math.log(3 / 9), math.log(1 / 9)])
    assert common.pause < 0.15 and habits.pronunciations("end", 1, ((3,),))[0].pause > 0.85
    assert habits.pronunciations("new", 2, ((5,),))[0].pause == pytest.approx(habits.pause_rate)


def test_pronunciation_counts_omit_a_clips_last_word_and_are_saved(large, tmp_path):
    stage = stage_of(copy.copy(large), max_words=3)
    estimate_pronunciation_probs(stage)
    stage.recogniser.save(tmp_path / "model.ckpt")
    opened = seqmodels.load(tmp_path / "model.ckpt")
    assert sum(opened.habits.said.values()) == sum(len(s) - 1 for s in stage.data.sentences)
    assert all(units in large.variants([word])[word] for word, units in opened.habits.said)
    assert opened.transcribe(said("six nine", snr=35), RATE).text == "six nine"


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_lattice_mmi_has_the_exact_recursions_loss_and_gradient(by_phones, backend, monkeypatch):
    monkeypatch.setattr(lattices, "SCALE", 0.004)  # or clean digits have no rivals
    stage = stage_of(copy.deepcopy(by_phones), max_words=3)
    batch, objective = mmi_supervision(stage, "lattices", boost=0.5)("train", [0, 1, 2]), MMI(0.004)
    assert batch.denominators.max_arcs > 2 * batch.graphs.max_arcs
    found = []
    for sparse in True, False:
        with use_backend(backend):
            loss = objective.loss(stage.model, batch._replace(lattices=sparse))
        found.append((loss.total, *torch.autograd.grad(loss.total, stage.model.emission.means)))
    assert found[0][0] > 0 and found[0][1].abs().max() > 0 and not loss.failed.any()
    torch.testing.assert_close(found[0], found[1], rtol=1e-2, atol=1e-3)


def test_lattice_mmi_on_a_gpu_has_the_cpus_loss_and_does_not_wait(by_phones, monkeypatch):
    monkeypatch.setattr(lattices, "SCALE", 0.004)
    stage, objective = stage_of(copy.deepcopy(by_phones), max_words=3), MMI(0.004)
    batch = mmi_supervision(stage, "lattices")("train", [0, 1])
    for graphs in batch.graphs, batch.denominators:
        first = graphs.first_state[:-1].repeat_interleave(graphs.first_arc.diff())
        before, after = (graphs.times[first + x] for x in (graphs.source, graphs.destination))
        assert (after == before + 1).all() and not graphs.times[graphs.start.isfinite()].any()
    expected = objective.loss(stage.model, batch).total.item()
    with pretend_gpu.installed() as counts:
        model, batch = stage.model.to("cuda"), batch.to(pretend_gpu.GPU)
        counts.clear()
        (loss := objective.loss(model, batch).total).backward()
        assert not counts.waits and loss.item() == pytest.approx(expected, abs=1e-3)


def test_tuning_on_lattices_returns_the_transcripts_of_a_fresh_search(large):
    texts = ["seven two", "nine", "six one"]
    clips = ClipSet.of(map(said, texts), RATE).clips
    pairs = zip(clips, texts, strict=True)
    speech = ClipSet(
        replace(c, utterance=replace(c.utterance, words=tuple(text.split()))) for c, text in pairs
    )
    narrow = large.with_weights(penalty=0.0, beam=20)
    weights, results = tune_weights(narrow, speech)
    assert results == narrow.recognise_with(speech, [weights])[0]
