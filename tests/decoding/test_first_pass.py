"""The rough first pass of speaker adaptation, and recognition on several threads."""

from itertools import combinations, groupby

import numpy as np
import pytest
import torch

from seqmodels.base.threads import kernel_threads
from seqmodels.core import acoustic
from seqmodels.decoding.adaptation import first_pass, fmllr
from seqmodels.decoding.search import beam
from seqmodels.features.clip_set import ClipSet
from seqmodels.graphs import grammar
from tests.decoding.test_large_vocabulary import RATE, said, trigram

TEXTS = ["seven six three nine one", "one zero eight three five", "five nine one six seven"] * 2
CLIPS = [said(text, seed) for seed, text in enumerate(TEXTS)]


@pytest.fixture
def large(by_phones, monkeypatch):
    monkeypatch.setattr(grammar, "MAX_COMPILED_WORD_ARCS", 0)
    return by_phones.with_grammar(language_model=trigram(0))


@pytest.mark.parametrize("n_frames", [30, 31, 32])
@torch.no_grad()
def test_the_rough_model_has_every_third_frames_scores_twice(by_phones, monkeypatch, n_frames):
    model, lengths = by_phones.adaptation.model, torch.tensor([n_frames])
    x = torch.randn(1, n_frames, model.n_features, generator=torch.Generator().manual_seed(0))
    rough = first_pass.RoughModel(model)
    scores = rough(x, lengths)
    steps = [step // 2 * 3 for step in range(int(scores.lengths))]
    assert len(steps) == {30: 20, 31: 21, 32: 22}[n_frames]
    torch.testing.assert_close(scores.values[0, : len(steps)], model(x, lengths).values[0, steps])
    monkeypatch.setattr(acoustic, "CHUNK", 8)
    monkeypatch.setattr(acoustic, "MARGIN", 2)
    chunked = torch.cat(list(rough.chunked_scores(x[0])))
    torch.testing.assert_close(chunked, scores.values[0, : len(steps)])


@torch.no_grad()
def test_realignment_finds_the_best_boundaries_in_each_piece(by_phones, monkeypatch):
    monkeypatch.setattr(first_pass, "PIECE", 9)
    monkeypatch.setattr(first_pass, "PIECE_BEAM", 1e4)
    model, speech = by_phones.adaptation.model, ClipSet.of(CLIPS[:2], RATE)
    random, lengths = np.random.default_rng(0), speech.scan(model.front_end.analysis).lengths
    rough = {
        i: random.integers(20, size=n).repeat(2)[: -(-2 * n // 3)] for i, n in enumerate(lengths)
    }
    found = first_pass.realigned(model, speech, rough)
    for item, length in enumerate(lengths):
        scores = model(*speech.features([item], model.front_end)).values[0].numpy()
        assert len(found[item]) == length
        for first in range(0, length - 9, 9):
            states = [state for state, _ in groupby(rough[item][first * 2 // 3 :][:6])]
            cuts = combinations(range(1, 9), len(states) - 1)
            paths = [np.repeat(states, np.diff([0, *cut, 9])) for cut in cuts]
            best = max(paths, key=lambda path: scores[np.arange(first, first + 9), path].sum())
            assert found[item][first : first + 9].tolist() == best.tolist()


def test_the_rough_pass_adapts_nearly_as_well_as_the_true_words(large):
    speech, words = ClipSet.of(CLIPS, RATE, ["a"] * 6), [text.split() for text in TEXTS]

    def fit(adapted):
        return sum(r.score for r in large.align_words(adapted, words, measure_fit=False))

    none, rough, known = map(fit, (speech, large.adapt(speech), large.adapt(speech, words)))
    assert rough - none > 0.8 * (known - none) > 0


def test_every_second_frame_gives_nearly_the_same_transform(large, monkeypatch):
    speech, words = ClipSet.of(CLIPS, RATE, ["a"] * 6), [text.split() for text in TEXTS]
    (whole,) = large.adapt(speech, words).adaptations[0].by_speaker.values()
    monkeypatch.setattr(fmllr, "STRIDED_FRAMES", 10)
    (strided,) = large.adapt(speech, words).adaptations[0].by_speaker.values()
    assert 0 < (strided - whole).norm() < 0.6 * (whole - torch.eye(*whole.shape)).norm()


@pytest.mark.parametrize("kind", ["large", "by_phones"])
def test_threads_change_no_result(request, kind):
    recogniser, clips = request.getfixturevalue(kind), [*CLIPS, np.zeros(RATE)]
    with kernel_threads(1):
        alone = recogniser.transcribe_all(clips, RATE, same_speaker=True)
    with kernel_threads(3):
        together = recogniser.transcribe_all(clips, RATE, same_speaker=True)
    assert [(r.words, r.status) for r in together] == [(r.words, r.status) for r in alone]
    assert [r.text for r in alone] == [*TEXTS, ""] and alone[-1].status == "silent"


def test_max_active_limits_the_tokens(large, monkeypatch):
    counts, advance = [], beam.advance
    speech = large.adapt(ClipSet.of(CLIPS[:1], RATE))

    def counting(*arguments):
        _, n_frames, _, n_nodes, _ = found = advance(*arguments)
        counts.append(n_nodes / n_frames)
        return found

    monkeypatch.setattr(beam, "advance", counting)
    for most in 7000, 20:
        assert large.with_weights(max_active=most).recognise(speech)[0].text == TEXTS[0]
    assert counts[0] > 20 >= counts[1]
