import dataclasses

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy.cluster.vq import kmeans2, vq
from scipy.signal import welch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.synthetic.articulation import DIGITS, TRACK_NAMES
from seqmodels.data.synthetic.corpus import control_tracks, synthetic_corpus
from seqmodels.data.synthetic.synthesiser import Voice, render, speak
from seqmodels.features.mfcc import MFCC
from seqmodels.graphs.cmudict.dictionary import dictionary_text


@pytest.fixture(scope="module")
def corpus():
    return synthetic_corpus(n_speakers=8, repeats=3)


@pytest.fixture(scope="module")
def split(corpus):
    """(utterance, MFCCs normalised per speaker) of six speakers, and of the other two."""
    analysis, pairs = MFCC(8000), []
    for speaker in sorted({u.speaker for u in corpus.utterances}):
        own = [u for u in corpus.utterances if u.speaker == speaker]
        values = [analysis(read_audio(u.audio)[0]).values for u in own]
        mean, deviation = np.concatenate(values).mean(0), np.concatenate(values).std(0)
        pairs += [(u, (x - mean) / deviation) for u, x in zip(own, values, strict=True)]
    return pairs[:180], pairs[180:]


def test_the_phones_are_cmudicts():
    entries = "\n" + dictionary_text()
    for word, phones in DIGITS.items():
        line = entries.partition(f"\n{word} ")[2].partition("\n")[0]
        assert [phone.rstrip("012") for phone in line.split()] == phones.split()


@pytest.mark.parametrize("rate", [8000, 22050])
def test_the_times_tile_the_words_and_match_the_sound(rate):
    speech = speak("six one one eight", sample_rate=rate, seed=3)
    assert [word.text for word in speech.words] == ["six", "one", "one", "eight"]
    assert speech.sample_rate == rate
    assert speech.tracks.shape[1] == len(TRACK_NAMES)
    assert len(speech.samples) == round(len(speech.tracks) / 100 * rate)
    for word in speech.words:
        phones = [p for p in speech.phones if word.start <= p.start < word.end]
        assert " ".join(p.text for p in phones) == DIGITS[word.text]
        assert [word.start] + [p.end for p in phones] == [p.start for p in phones] + [word.end]
    pause = speech.samples[-round(0.03 * rate) :].std()
    for vowel in (p for p in speech.phones if p.text in ("IH", "AH", "EY")):
        assert (
            speech.samples[round(vowel.start * rate) : round(vowel.end * rate)].std() > 20 * pause
        )


def test_the_spectrum_peaks_at_the_formant_tracks():
    tracks = np.tile([600.0, 1400.0, 2400.0, 1.0, 0.0], (200, 1))
    samples = render(tracks, Voice(pitch=90, formant_scale=1.1), 8000, np.random.default_rng(0))
    hertz, power = welch(samples, 8000, nperseg=128, nfft=1024)
    for formant in 1.1 * tracks[0, :3]:
        near = np.abs(hertz - formant) < 300
        assert hertz[near][power[near].argmax()] == pytest.approx(formant, abs=40)


def test_a_seed_fixes_the_rendition():
    np.testing.assert_array_equal(speak("two", seed=1).samples, speak(["two"], seed=1).samples)
    assert speak("two", seed=1).phones != speak("two", seed=2).phones


def test_the_corpus_is_written_once_and_a_lost_file_comes_back_the_same(corpus):
    kept, lost = corpus.utterances[0].audio, corpus.utterances[1].audio
    written, content = kept.stat().st_mtime_ns, lost.read_bytes()
    lost.unlink()
    assert synthetic_corpus(n_speakers=1, repeats=1).utterances == corpus.utterances[:10]
    assert kept.stat().st_mtime_ns == written and lost.read_bytes() == content


def test_strings_have_up_to_max_words():
    utterances = synthetic_corpus(n_speakers=1, repeats=2, max_words=3).utterances
    assert {len(u.words) for u in utterances} == {1, 2, 3}


def test_an_hmm_recognises_unseen_voices(split):
    train, test = split
    models = {}
    for word in DIGITS:
        clips = [x for u, x in train if u.words == (word,)]
        parts = [
            np.concatenate(p) for p in zip(*(np.array_split(x, 8) for x in clips), strict=True)
        ]
        models[word] = model = GaussianHMM(8, n_iter=2, init_params="")
        model.startprob_, model.transmat_ = np.eye(8)[0], 0.8 * np.eye(8) + 0.2 * np.eye(8, k=1)
        model.transmat_[-1, -1] = 1
        model.means_ = np.array([part.mean(0) for part in parts])
        model.covars_ = np.array([part.var(0) for part in parts])
        model.fit(np.concatenate(clips), [len(x) for x in clips])
    errors = sum((max(models, key=lambda w: models[w].score(x)),) != u.words for u, x in test)
    assert errors <= 0.05 * len(test)


def test_every_track_is_predictable_from_vector_quantised_features(split):
    (frames, tracks), (new_frames, new_tracks) = (
        (np.concatenate([x for _, x in part]), np.concatenate([control_tracks(u) for u, _ in part]))
        for part in split
    )
    codebook, codes = kmeans2(frames, 128, minit="points", seed=0)
    means = np.array([tracks[codes == code].mean(0) for code in range(128)])
    guesses = means[vq(new_frames, codebook)[0]]
    for guess, track in zip(guesses.T, new_tracks.T, strict=True):
        assert np.corrcoef(guess, track)[0, 1] > 0.9


def test_invalid_arguments_raise_clear_errors(corpus, tmp_path):
    with pytest.raises(SeqmodelsError, match='cannot say "ten"'):
        speak("one ten")
    with pytest.raises(SeqmodelsError, match="at least 1"):
        synthetic_corpus(n_speakers=0)
    with pytest.raises(SeqmodelsError, match="no control tracks"):
        control_tracks(dataclasses.replace(corpus.utterances[0], audio=tmp_path / "real.wav"))
