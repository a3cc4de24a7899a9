from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.corpora.splits import assign_splits
from seqmodels.data.utterance import Corpus, Utterance


def corpus(rows):
    return Corpus(
        "mine",
        [
            Utterance(f"u{n}", Path(), tuple(text.split()), *rest)
            for n, (text, *rest) in enumerate(rows)
        ],
    )


def digits(n_speakers, repeats):
    return [(f"w{w}", f"s{s}") for s in range(n_speakers) for w in range(10)] * repeats


def speakers(corpus, split):
    return {utterance.speaker for utterance in corpus.split(split)}


def vocabulary(utterances):
    return {word for utterance in utterances for word in utterance.words}


def test_with_enough_speakers_whole_ones_are_held_out_and_named(caplog):
    caplog.set_level("INFO")
    result = assign_splits(corpus(digits(30, 1)))
    train, valid, test = (speakers(result, split) for split in ("train", "valid", "test"))
    assert (len(train), len(valid), len(test), len(train | valid | test)) == (24, 3, 3, 30)
    assert ", ".join(sorted(valid)) in caplog.text and ", ".join(sorted(test)) in caplog.text


@pytest.mark.parametrize("n_sentences", [4, 50])
def test_readers_of_a_large_vocabulary_are_held_out_whole(n_sentences):
    ranks = np.random.default_rng(0).zipf(1.25, (28, n_sentences, 20))
    rows = [
        (" ".join([*map(str, sentence), f"hero{s}"]), f"s{s}")
        for s, sentences in enumerate(ranks)
        for sentence in sentences
    ]
    result = assign_splits(corpus(rows))
    train, valid, test = (speakers(result, split) for split in ("train", "valid", "test"))
    assert (len(train), len(valid), len(test), len(train | valid | test)) == (23, 2, 3, 28)


def test_speakers_who_each_repeat_words_of_their_own_stay_in_training():
    result = assign_splits(corpus([(f"call name{s}", f"s{s}") for s in range(28)] * 10))
    assert vocabulary(result.split("train")) == vocabulary(result.utterances)


@pytest.mark.parametrize("repeats", [5, 25])
def test_with_few_speakers_a_tenth_is_taken_evenly(repeats):
    held = assign_splits(corpus(digits(4, repeats))).split("test")
    assert set(Counter(u.words for u in held).values()) == {4 * repeats // 10}
    counts = Counter(utterance.speaker for utterance in held).values()
    assert len(counts) == 4 and max(counts) <= 1.2 * repeats


@pytest.mark.parametrize("n_speakers", [3, 20])
def test_the_order_of_rows_does_not_matter(n_speakers):
    forward = corpus(digits(n_speakers, 3))
    backward = replace(forward, utterances=forward.utterances[::-1])
    assert assign_splits(forward).utterances == assign_splits(backward).utterances[::-1]


@pytest.mark.parametrize("n_speakers", [2, 20])
def test_no_word_loses_its_last_example(n_speakers):
    rare = [(f"w0 rare{n}", f"s{n % (n_speakers - 4 if n_speakers > 4 else 2)}") for n in range(16)]
    result = assign_splits(corpus(digits(n_speakers, 3) + rare))
    assert result.split("valid") and result.split("test")
    assert vocabulary(result.split("train")) == vocabulary(result.utterances)


def test_one_example_of_each_word_all_stays_in_training(caplog):
    assert len(assign_splits(corpus(digits(1, 1))).split("train")) == 10
    assert "Nothing is held out" in caplog.text


def test_sentences_that_each_have_a_word_of_their_own_are_still_split():
    result = assign_splits(corpus((f"say the word w{n}",) for n in range(60)))
    assert result.split("valid") and result.split("test")


def test_existing_splits_are_kept_unless_speakers_are_named():
    given = corpus(
        [("a", s, split) for s in ("Ann", "bo", "7") for split in ("train", "valid", "test")]
    )
    assert assign_splits(given).utterances == given.utterances
    named = assign_splits(given, test_speaker="ann", valid_speaker=[7])
    assert [u.split for u in named.utterances] == ["test"] * 3 + ["train"] * 3 + ["valid"] * 3


@pytest.mark.parametrize(
    "test, valid, cause",
    [
        ("s9", None, 'no speaker "s9". It has: s0, s1'),
        ("s0", "s0", "both"),
        ("s0", "s1", "to train on"),
    ],
)
def test_impossible_choices_of_speakers_are_explained(test, valid, cause):
    with pytest.raises(SeqmodelsError, match=cause):
        assign_splits(corpus(digits(2, 1)), test, valid)
