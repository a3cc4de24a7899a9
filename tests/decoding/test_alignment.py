import numpy as np
import pytest
import soundfile

from seqmodels.base.errors import AudioError
from seqmodels.core import acoustic
from seqmodels.data.audio.resampling import resample
from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.decoding import alignment
from seqmodels.decoding.alignment import worst_window_gap
from seqmodels.features.clip_set import ClipSet
from tests.aligner.sounds import times

RATE = 8000
TEXT = "three nine six one seven four"


@pytest.fixture(scope="module")
def speech():
    return speak(TEXT, Voice(pitch=140, formant_scale=1.03), RATE, seed=1)


def test_word_and_phone_times_are_the_synthesisers(by_phones, speech):
    result = by_phones.align(speech.samples, TEXT.title() + ".", RATE)
    assert (result.status, result.text) == ("ok", TEXT)
    assert [phone.text for phone in result.phones] == [phone.text for phone in speech.phones]
    assert np.abs(times(result.words) - times(speech.words)).max() < 0.06
    assert np.median(np.abs(times(result.phones) - times(speech.phones))) < 0.02


@pytest.mark.parametrize("text", ["five two zero eight five two", TEXT.replace("six", "zero")])
def test_a_wrong_transcript_is_flagged(by_phones, speech, text):
    result = by_phones.align(speech.samples, text, RATE)
    assert (result.status, result.text) == ("mismatch", text)


def test_a_word_without_a_pronunciation_keeps_its_place(by_phones, speech):
    result = by_phones.align(speech.samples, TEXT.replace("six", "щщ"), RATE)
    assert result.words[2].text == "щщ"
    assert np.abs(times(result.words) - times(speech.words)).max() < 0.08


def test_a_clip_too_short_for_its_transcript_gets_a_status(by_phones, speech):
    with pytest.raises(AudioError, match="too short") as caught:
        by_phones.align(speech.samples, " ".join([TEXT] * 10), RATE)
    assert caught.value.status == "too_short"


def test_a_text_far_too_long_for_its_clip_is_refused_without_a_search(
    by_phones, speech, monkeypatch
):
    monkeypatch.delattr("seqmodels.aligner.filler_scores.ClipScores.best_path")
    with pytest.raises(AudioError, match="too short for its transcript"):
        by_phones.align(speech.samples[: 4 * RATE], "one two " * 600, RATE)


def test_the_beam_search_on_chunks_gives_the_exact_alignment(by_phones, speech, monkeypatch):
    def forced():
        return by_phones.align_words(ClipSet.of([speech.samples], RATE), [TEXT.split()])[0]

    exact = forced()
    monkeypatch.setattr(alignment, "MAX_EXACT_FRAMES", 0)
    monkeypatch.setattr(acoustic, "CHUNK", 37)
    chunked = forced()
    assert (chunked.words, chunked.phones) == (exact.words, exact.phones)
    assert chunked.score == pytest.approx(exact.score, abs=1e-2)


@pytest.mark.parametrize(("rate", "minutes"), [(22_050, 10), (44_100, 2)])
def test_times_do_not_drift(by_phones, speech, rate, minutes, tmp_path):
    # The same sound repeats after a whole number of seconds.
    noise = np.random.default_rng(0).normal(0, speech.samples[:200].std(), RATE)
    period = np.append(speech.samples, noise[: -len(speech.samples) % RATE]).astype(np.float32)
    seconds = len(period) // RATE
    repeats = 60 * minutes // seconds
    soundfile.write(tmp_path / "long.wav", np.tile(resample(period, RATE, rate), repeats), rate)
    result = by_phones.align(tmp_path / "long.wav", " ".join([TEXT] * repeats))
    assert result.status == "ok"
    within = (
        times(result.words).reshape(repeats, -1, 2) - seconds * np.arange(repeats)[:, None, None]
    )
    assert np.abs(within - within[0]).max() <= 0.0101
    assert np.abs(within[-1] - times(speech.words)).max() < 0.06


def test_one_bad_window_sets_the_fit_of_a_short_clip_but_not_of_a_long_one():
    gaps = np.ones(360_000)
    gaps[100:150] = 20
    assert worst_window_gap(gaps[:500]) == pytest.approx(20)
    assert worst_window_gap(gaps) == pytest.approx(1)
    gaps[200_000:] = 20
    assert worst_window_gap(gaps) == pytest.approx(20)
    assert worst_window_gap(np.array([1.0, 3.0])) == 2
