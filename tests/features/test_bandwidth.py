"""Audio whose sample rate is below the model's gets nearly the features of full-band audio."""

from functools import cache

import numpy as np
import pytest
import soundfile
import torch

import seqmodels
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.filter_bank import FilterBank
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.lpc import LPCCepstra
from seqmodels.features.mfcc import MFCC
from seqmodels.features.plp import PLP
from tests.runs import ROOT

AUDIO, RATE = ROOT / "examples/raffle.opus", 16000
SPEECH = read_audio(AUDIO, RATE)[0]


@cache
def fitted(kind, normalise, rate=RATE):
    front_end = FrontEnd(kind(RATE), normalise, streams=("static",))
    moments = ClipSet.of([resample(SPEECH, RATE, rate)], rate).scan(front_end.analysis).moments
    front_end.fit(torch.from_numpy(np.stack(list(moments.values()))))
    return front_end


def features(front_end, samples, rate):
    return ClipSet.of([samples], rate).concatenated_frames([0], front_end).numpy()


@pytest.mark.parametrize("kind", [MFCC, FilterBank, PLP, LPCCepstra])
@pytest.mark.parametrize("rate", [8000, 11025])
def test_extension_brings_the_features_close_to_the_full_band_ones(kind, rate):
    front_end, speech = fitted(kind, "corpus"), SPEECH[RATE : 4 * RATE]
    narrow = resample(speech, RATE, rate)
    wide = features(front_end, speech, RATE)
    extended = features(front_end, narrow, rate)
    upsampled = features(front_end, resample(narrow, rate, RATE), RATE)
    assert np.mean((extended - wide) ** 2) < 0.5 * np.mean((upsampled - wide) ** 2)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_full_band_features_are_unchanged(rate):
    front_end, samples = fitted(MFCC, "none"), resample(SPEECH[: 2 * RATE], RATE, rate)
    expected = front_end.analysis(resample(samples, rate, RATE)).values
    np.testing.assert_array_equal(features(front_end, samples, rate), expected)


@pytest.mark.parametrize("kind", [MFCC, FilterBank, PLP, LPCCepstra])
def test_a_model_trained_on_upsampled_audio_gets_unchanged_features(kind):
    front_end, narrow = fitted(kind, "none", 8000), resample(SPEECH[: 2 * RATE], RATE, 8000)
    expected = front_end.analysis(resample(narrow, 8000, RATE)).values
    np.testing.assert_array_equal(features(front_end, narrow, 8000), expected)


def test_a_front_end_without_statistics_does_not_extend():
    front_end = FrontEnd(MFCC(RATE), "none", streams=("static",))
    narrow = resample(SPEECH[: 2 * RATE], RATE, 8000)
    expected = front_end.analysis(resample(narrow, 8000, RATE)).values
    np.testing.assert_array_equal(features(front_end, narrow, 8000), expected)


def test_a_speaker_with_mixed_rates_is_normalised_after_extension(tmp_path):
    paths = {rate: tmp_path / f"{rate}.wav" for rate in (8000, 11025, RATE)}
    for rate, path in paths.items():
        soundfile.write(path, resample(SPEECH[: 3 * RATE], RATE, rate), rate)
    front_end = fitted(MFCC, "speaker").with_settings(prior_frames=0)
    speech = ClipSet.of([paths[8000].read_bytes(), paths[11025], paths[RATE]], None, "aaa")
    frames = speech.concatenated_frames(range(3), front_end)
    np.testing.assert_allclose(frames.mean(0), 0, atol=1e-4)
    assert frames.unflatten(0, (3, -1)).mean(1).abs().max() < 0.5
    alone = speech.part(slice(1, 2)).concatenated_frames([0], front_end)
    torch.testing.assert_close(alone, frames.chunk(3)[1])


def test_english_recognises_single_words_at_8_khz():
    english = seqmodels.load("english")
    aligned = english.align(AUDIO, AUDIO.with_suffix(".txt").read_text())
    words = [word for word in aligned.words if word.end - word.start > 0.25]
    clips = [resample(SPEECH[int(w.start * RATE) : int(w.end * RATE)], RATE, 8000) for w in words]
    recogniser = english.with_grammar(phrases=sorted({word.text for word in words}))
    results = recogniser.transcribe_all(clips, 8000)
    assert np.mean([a.text == b.text for a, b in zip(results, words, strict=True)]) >= 0.9
    scores = [
        english.align(x, word.text, 8000).score for x, word in zip(clips[:4], words, strict=False)
    ]
    assert min(scores) > -10
