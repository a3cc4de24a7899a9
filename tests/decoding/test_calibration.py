"""The calibration of word confidences, and its expected error."""

import numpy as np
import pytest
from scipy.special import expit, logit

import seqmodels
from seqmodels.data.utterance import Segment
from seqmodels.decoding.calibration import Calibration, are_right, expected_calibration_error
from seqmodels.decoding.transcript import Transcript


def heard(texts, confidences):
    pairs = enumerate(zip(texts, confidences, strict=True))
    return Transcript(tuple(Segment(text, n, n + 1, share) for n, (text, share) in pairs))


def overconfident(seed, n_sentences=300):
    """Return results whose words are right with probability sigmoid(logit(posterior) / 2 - 1)."""
    rng, words = np.random.default_rng(seed), list("abcdefghij")
    posteriors = expit(rng.normal(3, 2.5, (n_sentences, 10)))
    right = rng.random(posteriors.shape) < expit(logit(posteriors) / 2 - 1)
    return [heard(words, row) for row in posteriors], np.where(right, words, "x").tolist()


def test_fitting_recovers_the_true_map_and_calibrates_new_words():
    calibration = Calibration.fit(*overconfident(0))
    assert calibration.weights[1] == pytest.approx(0.5, abs=0.06)
    results, references = overconfident(1)
    assert expected_calibration_error(results, references) > 0.2
    assert expected_calibration_error(list(map(calibration, results)), references) < 0.03


def test_a_few_right_words_leave_the_order_and_the_doubt():
    calibration = Calibration.fit([heard("a", [0.999])] * 30, ["a"] * 30)
    low, high = (calibration(heard("a", [p])).words[0].confidence for p in (0.5, 0.99))
    assert 0.45 < low < 0.6 and high > 0.98
    assert Calibration.fit([Transcript()], [["a"]]) == Calibration()
    assert calibration(plain := heard("a", [None])) is plain


def test_the_expected_error_of_a_worked_example():
    result = heard("abcd", [0.95, 0.95, 0.55, 0.25])
    assert are_right(result, "axc").tolist() == [True, False, True, False]
    expected = (abs(1.9 - 1) + abs(0.55 - 1) + 0.25) / 4
    assert expected_calibration_error([result], ["axc"]) == pytest.approx(expected)


def test_training_fits_a_calibration_that_a_new_task_drops(digit_run, digits):
    recogniser, clip = seqmodels.load(digit_run / "model.ckpt"), digits.utterances[0].audio
    assert recogniser.calibration not in (None, Calibration())
    assert recogniser.with_grammar(beam=20).calibration == recogniser.calibration
    assert recogniser.with_grammar(words=["one", "two"]).calibration is None
    recogniser.calibration = Calibration((-1.0, 0.0, 0.0, 0.0, 0.0))
    assert recogniser.transcribe(clip).words[0].confidence == pytest.approx(expit(-1))
