import itertools
import math

import numpy as np
import pytest
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import build, describe
from seqmodels.graphs.ngram import MAX_ORDER, NGram, Table


def sentence_score(lm, words):
    total, state = 0.0, lm.start_state
    for word in words:
        weight, state = lm.step(state, word)
        total += weight
    return total + lm.end(state)


def by_definition(entries, history, token):
    if (*history, token) in entries:
        return entries[(*history, token)][0]
    return entries.get(history, (0, 0))[1] + by_definition(entries, history[1:], token)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(4))
def test_sentences_score_as_defined_even_where_prefixes_and_suffixes_are_missing(order, seed):
    random, end, start = np.random.default_rng(seed), 3, 4
    entries, tables = {}, []
    for n in range(1, order + 1):
        grams = np.array(list(itertools.product(range(5), repeat=n)))
        grams = grams[random.random(len(grams)) < (1 if n == 1 else 0.08 * (seed + 1))]
        weights = -random.random((len(grams), 2))
        entries.update(zip(map(tuple, grams.tolist()), weights.tolist(), strict=True))
        tables.append(Table(grams, *weights.T))
    lm = NGram.from_tables("abc", tables)
    for length in range(6):
        for words in itertools.product(range(3), repeat=length):
            tokens = (start, *words, end)
            expected = sum(
                by_definition(entries, tokens[max(0, i - order + 1) : i], tokens[i])
                for i in range(1, len(tokens))
            )
            assert sentence_score(lm, words) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, MAX_ORDER])
@pytest.mark.parametrize("n_sentences", [0, 1, 40])
def test_estimated_probabilities_sum_to_one_in_every_state(order, n_sentences):
    random = np.random.default_rng(0)
    text = [random.choice(list("abcd"), random.integers(6)).tolist() for _ in range(n_sentences)]
    lm = NGram.estimate(text, order, vocabulary="abcde")
    for state in range(lm.n_states):
        weights = [lm.step(state, word)[0] for word in range(5)] + [lm.end(state)]
        assert np.isfinite(weights).all()
        assert np.exp(weights).sum() == pytest.approx(1, abs=1e-5)


def test_a_bigram_has_the_kneser_ney_values_worked_by_hand():
    lm = NGram.estimate([("a", "b"), ("a",)], 2)
    # Bigram counts are 2, 1, 1, 1, so their discount is 3/5. The continuation counts of a, b and
    # the end are 1, 1, 2, so their discount is 1/2.
    unigram = (1 - 0.5) / 4 + (3 * 0.5 / 4) / 3
    assert np.exp(lm.unigrams) == pytest.approx([unigram, unigram])
    assert math.exp(lm.step(lm.start_state, 0)[0]) == pytest.approx(1.4 / 2 + 0.3 * unigram)


def test_a_trigram_remembers_two_words():
    lm = NGram.estimate([tuple("axb"), tuple("cxd")] * 5, 3)
    seen, crossed = ([lm.words.index(word) for word in text] for text in ("axb", "axd"))
    assert sentence_score(lm, seen) > sentence_score(lm, crossed) + 2


def test_words_are_normalised_and_unknown_ones_count_as_unk():
    assert NGram.estimate([("<s>", "One", "two,", "ONE", "</s>")], 2).words == ("one", "two")
    lm = NGram.estimate([("x", "y", "a")], 1, vocabulary=["A", "<UNK>"])
    assert lm.words == ("<unk>", "a")
    assert lm.unigrams[0] > lm.unigrams[1]


def test_a_model_survives_a_checkpoint(tmp_path):
    lm = NGram.estimate([tuple("abcab"), tuple("ba")], 3)
    torch.save(describe(lm), tmp_path / "lm.pt")
    loaded = build(torch.load(tmp_path / "lm.pt", weights_only=True))
    assert loaded.words == lm.words
    assert sentence_score(loaded, [0, 1, 1, 2]) == sentence_score(lm, [0, 1, 1, 2])


@pytest.mark.parametrize(
    ("text", "order", "message"),
    [([("a",)], 0, "order"), ([("a",)], 11, "order"), ([()], 2, "no words"), (["a"], 2, "string")],
)
def test_invalid_arguments_raise_a_clear_error(text, order, message):
    with pytest.raises(SeqmodelsError, match=message):
        NGram.estimate(text, order)
