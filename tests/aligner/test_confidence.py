import math

import numpy as np
import pytest

import seqmodels
from seqmodels.aligner.confidence import LOW, SLOPE, utterance_confidence, with_confidences
from seqmodels.data.utterance import Segment
from seqmodels.decoding.transcript import Flag, Transcript
from tests.aligner.sounds import RATE, talk
from tests.aligner.test_english import AUDIO, TEXT


def test_a_confidence_follows_the_mean_gap_of_its_own_frames():
    gaps, times = np.array([0.0, 2, 4, 10, 30, 0]), 0.005 + 0.01 * np.arange(6)
    phones = Segment("a", 0, 0.03), Segment("b", 0.03, 0.04), Segment("c", 0.041, 0.044)
    words = Segment("ab", 0, 0.04), Segment("d", 0.05, 0.06)
    result = Transcript(words, phones, flags=(Flag("doubtful", 0.05, 0.06, "d"),))
    found = with_confidences(result, gaps, times, filler_cost=10)

    def expected(gap):
        return pytest.approx(1 / (1 + math.exp(SLOPE * (gap / 10 - 1))))

    assert [phone.confidence for phone in found.phones] == [expected(2), 0.5, expected(30)]
    assert found.words[0].confidence == expected(4) and 0.49 < found.words[1].confidence < LOW


def test_missing_words_and_untranscribed_speech_lower_an_utterances_confidence():
    words = Segment("a", 0, 0.5, 1.0), Segment("b", 0.5, 1, 0.8)
    flags = Flag("not_spoken", 1, 1, "c d e"), Flag("not_typed", 1, 3)
    assert utterance_confidence(Transcript(words)) == pytest.approx(0.9)
    assert utterance_confidence(Transcript(words, flags=flags)) == pytest.approx(1.8 / (2 + 3 + 4))
    assert utterance_confidence(Transcript((Segment("a", 0, 1),))) is None


def test_only_the_wrong_word_and_its_phones_have_a_low_confidence(by_phones):
    said = talk(["four two nine six eight three"])
    result = by_phones.align(said.samples, "four two seven six eight three", RATE)
    assert [word.text for word in result.words if word.confidence < LOW] == ["seven"]
    worst, wrong = min(result.phones, key=lambda phone: phone.confidence), result.words[2]
    assert wrong.start <= worst.start < wrong.end and worst.confidence < LOW


@pytest.mark.slow
def test_a_word_with_one_wrong_phone_fits_worst_in_real_speech():
    result = seqmodels.load("english").align(AUDIO, TEXT.replace("steed", "stood"))
    assert min(result.typed, key=lambda word: word.confidence).text == "stood."
