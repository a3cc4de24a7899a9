import copy

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

import seqmodels
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.data.audio.reader import read_audio
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.lpc import LPCCepstra
from seqmodels.features.mfcc import MFCC
from seqmodels.features.plp import PLP
from seqmodels.objectives.mmi import MMI

ANALYSES = [MFCC(8000), PLP(8000), PLP(8000, "log"), PLP(8000, "j"), LPCCepstra(8000)]


def spoken(*texts):
    clips = [torch.from_numpy(seqmodels.speak(text).samples) for text in texts]
    return pad_sequence(clips, batch_first=True), [len(clip) for clip in clips], list(texts)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_analysis_gives_the_same_frames_with_exact_gradients(analysis):
    samples = seqmodels.speak("six").samples[1000:2600].copy()
    samples[:120] = samples[700:900] = 0
    frames = analysis.differentiable(torch.from_numpy(samples))
    np.testing.assert_allclose(frames.values, analysis(samples).values, atol=1e-4)
    assert frames.offset == analysis(samples).offset > 0
    weights = torch.randn(frames.values.shape, generator=torch.Generator().manual_seed(0)).double()
    assert torch.autograd.gradcheck(
        lambda x: (analysis.differentiable(x).values * weights).sum(),
        torch.from_numpy(samples).double().requires_grad_(),
        eps=1e-8,
        fast_mode=True,
    )


def test_the_gradient_at_the_samples_is_exact(by_phones):
    waveforms, lengths, texts = spoken("two", "eight one")
    recogniser = copy.deepcopy(by_phones).double()
    assert torch.autograd.gradcheck(
        lambda x: recogniser.log_prob(x, lengths, texts),
        waveforms.double().requires_grad_(),
        eps=1e-8,
        fast_mode=True,
    )


def test_named_speakers_get_the_features_that_recognition_uses(by_phones, digits):
    utterances = digits.split("train")[::12]
    speech = by_phones.adapt(ClipSet(map(Clip, utterances)))
    expected, lengths = speech.features(range(len(speech)), by_phones.model.front_end)
    clips = [torch.from_numpy(read_audio(u.audio)[0]) for u in utterances]
    batch = pad_sequence(clips, batch_first=True), list(map(len, clips))
    found, _ = by_phones.features(*batch, speakers=[u.speaker for u in utterances])
    inside = torch.arange(found.shape[1]) < lengths[:, None]
    assert speech.adaptations[0].by_speaker and not torch.allclose(
        by_phones.features(*batch)[0], found, atol=0.1
    )
    torch.testing.assert_close(found[inside], expected[inside], atol=1e-3, rtol=1e-3)


def test_posteriors_and_the_best_path_are_those_of_the_total(by_phones):
    problem = spoken("nine", "five four")
    values, lengths, hop = scores = by_phones(*problem[:2])
    graphs = seqmodels.GraphBatch.of([by_phones.transcript_graph(text) for text in problem[2]])
    (expected,) = torch.autograd.grad(by_phones.model.log_prob(scores, graphs).sum(), values)
    torch.testing.assert_close(by_phones.posteriors(*problem).columns, expected)
    path = by_phones.model.best_path(scores, graphs)
    (taken,) = torch.autograd.grad(path.score.sum(), values)
    assert taken.sum((1, 2)).tolist() == lengths.tolist() and hop == 0.01
    assert torch.equal(taken.argmax(2)[1], by_phones.best_path(*problem).columns[1].long())


def test_the_losses_are_what_the_totals_give(by_phones):
    waveforms, lengths, _ = spoken("two")
    recogniser = by_phones.with_grammar(phrases=["two", "eight"])
    totals = torch.cat([recogniser.log_prob(waveforms, lengths, [w]) for w in ("eight", "two")])
    n_frames = recogniser(waveforms).lengths[0]
    for objective, expected in (("em", totals[0]), (MMI(1.0), totals.log_softmax(0)[0])):
        found = recogniser.loss(waveforms, lengths, ["eight"], objective)
        assert found.item() == pytest.approx((-expected / n_frames).item(), rel=1e-4)


def test_a_text_outside_the_grammar_competes_with_any_units(by_phones):
    waveforms, lengths, _ = spoken("two six")
    recogniser = by_phones.with_grammar(phrases=["one"])
    right, wrong = (recogniser.loss(waveforms, lengths, [t]) for t in ("two six", "five nine"))
    assert 0 < right < wrong


def test_invalid_input_gets_an_error_that_says_what_was_expected(by_phones):
    waveforms, lengths, texts = spoken("one", "two")
    for call, message in (
        (lambda: by_phones(waveforms[0]), r"waveforms \[B,N\] or features \[B,T,40\]"),
        (lambda: by_phones(waveforms, [5, 10**6]), "lengths from 1 to"),
        (lambda: by_phones(waveforms, [0.5, 1.0]), "whole lengths"),
        (lambda: by_phones.log_prob(waveforms, lengths, "on"), "a list of 2 texts"),
        (lambda: by_phones.loss(waveforms, lengths, texts, "mpe"), "one of em, mmi"),
        (lambda: by_phones.loss(waveforms, lengths, ["one", "ж"]), "pronunciation of: ж"),
    ):
        with pytest.raises(SeqmodelsError, match=message):
            call()
    with pytest.raises(AudioError, match="waveform 1: contains only digital silence"):
        by_phones(waveforms * torch.tensor([[1], [0]]))
