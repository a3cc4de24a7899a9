"""The English model on real speech whose text or times are not quite right."""

import pytest
import soundfile

import seqmodels
from seqmodels.aligner.pipeline import Aligner
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.features.clips import Clip
from tests.aligner.sounds import assert_in_place
from tests.aligner.test_english import AUDIO, TEXT

SAMPLES, RATE = read_audio(AUDIO, 16000)
RUSSIAN = "Было десять билетов по тридцать долларов, и все они были быстро раскуплены."
GERMAN = "Es gab zehn Lose zu je dreißig Dollar, und sie waren alle schnell vergeben."
FRENCH = "Il y avait dix billets à trente dollars, et ils ont tous été vite vendus."
ENDING = TEXT[TEXT.index("There") :]


@pytest.fixture(scope="module")
def english():
    return seqmodels.load("english")


@pytest.fixture(scope="module")
def aligned(english):
    return english.align(SAMPLES, TEXT, RATE)


@pytest.fixture(scope="module")
def ending(aligned):
    [first] = [word for word in aligned.typed if word.text == "There"]
    return SAMPLES[round((first.start - 0.2) * RATE) :]


def align_cues(english, audio, cues):
    """Return the results, and their written words timed from the start of the recording."""
    aligner = Aligner(english)
    utterances = [
        Utterance(str(n), audio, split_words(cue.text), start=cue.start, end=cue.end, text=cue.text)
        for n, cue in enumerate(cues)
    ]
    results = aligner.align(list(map(Clip, utterances)), aligner.tokens(utterances))
    pairs = zip(cues, results, strict=True)
    return results, [
        Segment(w.text, w.start + cue.start, w.end + cue.start) for cue, r in pairs for w in r.typed
    ]


def cues_of(words, retime=float):
    groups = [words[n : n + 6] for n in range(0, len(words), 6)]
    return [
        Segment(" ".join(w.text for w in g), max(0, retime(g[0].start)), max(0, retime(g[-1].end)))
        for g in groups
    ]


@pytest.mark.parametrize(
    ("speed", "delay"),
    [(1, 0.3), (1, -1)]
    + [pytest.param(*p, marks=pytest.mark.slow) for p in [(1, -0.3), (1, 1), (1.1, 0), (1, 6)]],
)
def test_mistimed_subtitles_give_every_word_in_place(english, aligned, tmp_path, speed, delay):
    soundfile.write(tmp_path / "a.wav", SAMPLES, RATE)
    cues = cues_of(aligned.typed, lambda time: speed * time + delay)
    results, words = align_cues(english, tmp_path / "a.wav", cues)
    assert {(result.status, result.flags) for result in results} == {("ok", ())}
    assert_in_place(words, aligned.typed, 0.05)


def test_a_segment_that_cuts_its_words_keeps_them_among_untranscribed_speech(english, aligned):
    [cue] = cues_of(truth := aligned.typed[13:19])
    [result], words = align_cues(
        english, AUDIO, [Segment(cue.text, cue.start + 0.3, cue.end - 0.3)]
    )
    assert result.status == "ok"
    assert_in_place(words, truth)


def test_unspoken_words_are_flagged_in_their_own_mistimed_cue(english, aligned):
    cues = cues_of(aligned.typed, lambda time: time + 0.3)
    cues[1] = Segment(f"{cues[1].text} purple kangaroos jumping", cues[1].start, cues[1].end)
    results, words = align_cues(english, AUDIO, cues)
    flags = [[(flag.kind, flag.text) for flag in result.flags] for result in results]
    assert flags == [[], [("not_spoken", "purple kangaroos jumping")], *[[]] * 8]
    assert_in_place(words, aligned.typed)


@pytest.mark.parametrize(
    "text",
    [RUSSIAN, "有 十 张 票 每张 三十 美元"]
    + [pytest.param(t, marks=pytest.mark.slow) for t in (GERMAN, FRENCH)],
)
def test_a_transcript_in_another_language_is_a_mismatch(english, ending, text):
    assert english.align(ending, text, RATE).status == "mismatch"


@pytest.mark.parametrize(("right", "wrong"), [("$30", "$90"), ("$30", "$13"), ("10", "seven")])
def test_a_wrong_number_is_flagged_and_kept_as_typed(english, ending, right, wrong):
    result = english.align(ending, text := ENDING.replace(right, wrong), RATE)
    assert [(flag.kind, flag.text) for flag in result.flags] == [("doubtful", wrong)]
    assert [word.text for word in result.typed] == text.split()


@pytest.mark.parametrize("wrong", ["20", "12"])
def test_one_wrong_number_among_many_words_is_a_mismatch(english, wrong):
    result = english.align(SAMPLES, TEXT.replace("10", wrong), RATE)
    assert (result.status, [flag.text for flag in result.flags]) == ("mismatch", [wrong])
