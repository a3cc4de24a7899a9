import numpy as np
import pytest

from seqmodels.aligner.pauses import Quiet, ShortenedAudio
from tests.aligner.sounds import RATE, assert_in_place, random_text, talk, times

EVERY = list(range(12))


@pytest.fixture(scope="module")
def long():
    """Some 45 seconds, so that it is cut into pieces."""
    return talk([random_text(8, seed) for seed in EVERY])


def kinds(result):
    return [flag.kind for flag in result.flags]


def test_a_right_transcript_has_no_flags(by_phones, long):
    result = by_phones.align(long.samples, long.text(), RATE)
    assert (result.status, result.flags) == ("ok", ())
    assert_in_place(result.words, long.words())


def test_untranscribed_speech_is_flagged_and_moves_no_word(by_phones, long):
    # The inserted speech ends unlike the transcribed speech, so only one position is right.
    typed = [0, 1, 2, 3, 6, 7, 8, 9, 10]
    result = by_phones.align(long.samples, long.text(typed), RATE)
    assert_in_place(result.words, long.words(typed))
    assert (result.status, kinds(result)) == ("mismatch", ["not_typed"] * 2)
    truth = [(own[0].start, own[-1].end) for own in (long.words([4, 5]), long.words([11]))]
    assert np.abs(times(result.flags) - truth).max() < 0.2


@pytest.mark.parametrize(("place", "n_words"), [(0, 20), (4, 6), (7, 700), (12, 300)])
def test_unspoken_words_are_flagged_and_move_no_word(by_phones, long, place, n_words):
    extra = ["zero", "eight"] * (n_words // 2)
    text = "\n".join([long.text(EVERY[:place]), " ".join(extra), long.text(EVERY[place:])])
    result = by_phones.align(long.samples, text, RATE)
    assert_in_place(result.words, long.words())
    [flag] = result.flags
    assert flag.kind == "not_spoken" and len(flag.text.split()) == n_words
    assert abs(flag.start - sum(map(len, long.parts[:place])) / RATE) < 1


def test_a_passage_that_is_said_twice_keeps_the_texts_order(by_phones, long):
    """The fourth sentence from the end is first said near the start, where nobody typed it."""
    order = [0, 8, *EVERY[1:]]
    result = by_phones.align(np.concatenate([long.parts[n] for n in order]), long.text(), RATE)
    shift = len(long.parts[8]) / RATE * (np.arange(len(long.words())) >= 8)[:, None]
    assert np.abs(times(result.words) - times(long.words()) - shift).max() < 0.07
    assert kinds(result) == ["not_typed"]


def test_a_wrong_word_stays_in_its_place_and_is_doubtful(by_phones):
    said = talk(["three nine six one seven four"])
    result = by_phones.align(said.samples, "three nine zero one seven four", RATE)
    assert [(flag.kind, flag.text) for flag in result.flags] == [("doubtful", "zero")]
    assert np.abs(times(result.words) - times(said.words())).max() < 0.1
    assert result.status == "mismatch"


def test_one_doubtful_word_in_a_hundred_is_flagged_but_no_mismatch(by_phones, long):
    said = talk(["three nine six one seven four"])
    samples, text = np.concatenate([long.samples, said.samples]), "three nine zero one seven four"
    result = by_phones.align(samples, f"{long.text()} {text}", RATE)
    assert (result.status, [flag.text for flag in result.flags]) == ("ok", ["zero"])


def test_a_faint_word_that_fits_badly_is_kept_and_doubtful(by_phones):
    said = talk(["three nine six", "one", "seven four two"])
    far = said.parts[1] * 10 ** (-28 / 20)
    samples, text = np.concatenate([said.parts[0], far, said.parts[2]]), said.text()
    result = by_phones.align(samples, text.replace("one", "six"), RATE)
    assert [(flag.kind, flag.text) for flag in result.flags] == [("doubtful", "six")]
    assert_in_place(result.words[:3] + result.words[4:], said.words([0, 2]))


@pytest.mark.parametrize("level", [0.0, 1e-4, 3e-3])
def test_long_pauses_of_any_kind_are_skipped(by_phones, level):
    said, rng = (
        talk([random_text(1, seed) for seed in range(10)], pause=0),
        np.random.default_rng(0),
    )
    pauses = rng.normal(0, level * np.abs(said.samples).max(), (10, 3 * RATE))
    samples = np.concatenate([x for pair in zip(said.parts, pauses, strict=True) for x in pair])
    result = by_phones.align(samples, said.text(), RATE)
    assert result.status == "ok"
    assert (
        np.abs(times(result.words) - 3 * np.arange(10)[:, None] - times(said.words())).max() < 0.08
    )


def test_shortening_pauses_keeps_the_speech_and_its_original_times():
    rng = np.random.default_rng(0)
    loud = np.repeat([0, 1, 0, 1, 0, 1], [160_000, 8000, 4000, 8000, 480_000, 8000])
    samples = (rng.normal(size=len(loud)) * np.where(loud, 1, 0.01)).astype(np.float32)
    short = ShortenedAudio(samples, RATE)
    assert len(short.samples) < 5.5 * RATE
    places = np.flatnonzero(np.abs(short.samples) > 3)
    back = [round(short.original(place / RATE) * RATE) for place in places]
    assert back == np.flatnonzero(np.abs(samples) > 3).tolist()
    assert set(short.quiet_at(places / RATE)) == {Quiet.NOT}


def test_a_steady_noise_is_flagged_whatever_its_score(by_phones, monkeypatch):
    monkeypatch.setattr(by_phones, "min_fit", -np.inf)
    noise = np.random.default_rng(0).integers(-1, 2, 5 * RATE) / 2**15
    result = by_phones.align(noise, "one two three", RATE)
    assert result.status == "mismatch" and "no speech" in result.problem


def test_the_audio_selects_among_a_tokens_spoken_forms(by_phones):
    said = talk(["four two nine", "six", "seven zero one"])
    result = by_phones.align(said.samples, "Ann: 429 (inaudible), 7-0-1!", RATE)
    words = said.words()
    assert result.status == "ok"
    assert [word.text for word in result.words] == [
        "(inaudible)" if word.text == "six" else word.text for word in words
    ]
    assert [word.text for word in result.typed] == ["429", "(inaudible)", "7-0-1!"]
    truth = [(own[0].start, own[-1].end) for own in said.sentences]
    assert np.abs(times(result.typed) - truth).max() < 0.08


def test_a_steady_sound_well_above_the_background_is_no_pause():
    """It is as soft and level as a murmured "are only"."""
    decibels = np.repeat([0, -50, -22, -50, 0], [8000, 4000, 6400, 4000, 8000])
    samples = np.random.default_rng(0).normal(size=len(decibels)) * 10 ** (decibels / 20)
    assert ShortenedAudio(samples, RATE).quiet_at(np.array([1.9])) == Quiet.NOT


def test_a_soft_voice_under_hiss_is_no_pause():
    seconds, rng = np.arange(4 * RATE) / RATE, np.random.default_rng(0)
    syllables = np.sin(2 * np.pi * 400 * seconds) * (seconds % 0.3 < 0.15)
    samples = np.append(rng.normal(0, 30, RATE), 3 * syllables + rng.normal(size=len(seconds)))
    assert len(ShortenedAudio(samples, RATE).samples) == len(samples)
