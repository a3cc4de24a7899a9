import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.data.text.words import split_words
from seqmodels.graphs.letter_lexicon import (
    is_spelled_out,
    letter_lexicon,
    spell_in_units,
    split_letters,
    without_prosody,
)


@pytest.mark.parametrize(
    "letters",
    [
        *("t͡ʃʰ aː ŋ˥˩", "k͜p a", "t̪͡s̪ a", "ˈk a ˌr i", "n̩ ã̰ː", "kʷʰ a", "ⁿd a ᵐb a", "ˈⁿd a"),
        *("t sʼ", "a kʼ", "kʼ a", "k' a", "a ' a", "á ' a", "ʻ a ʻ a", "ʔ a", "t͡sʼ a"),
        *("k a: r i", "k a t: a", "m a3", "m a⁵⁵", "m a ˈm a˥", "ǃ a"),
        *("न म स् त े", "க ொ", "ก้ า", "م ُ دّ َ", "한 국", "й о д"),
    ],
)
def test_marks_belong_to_their_letters(letters):
    [word] = split_words(letters.replace(" ", ""))
    assert split_letters(word) == tuple(letters.split())


@pytest.mark.parametrize(
    ("word", "letters"),
    [("don't", "dont"), ("qu'il", "quil"), ("be-merk", "bemerk"), ("ka.ri=ma", "karima")],
)
def test_elisions_and_punctuation_are_silent(word, letters):
    assert split_letters(word) == tuple(letters)


@given(st.text("akt'ʼʰː͡ˈ˥3-:ि्", min_size=1))
def test_every_word_is_spelled_in_its_own_units(word):
    [variants] = letter_lexicon([word]).values()
    assert all(variants[0]) and is_spelled_out(word, variants)
    assert word in spell_in_units([word], variants[0])


def test_a_model_with_a_unit_for_each_character_spells_new_words():
    found = spell_in_units(["t͡ʃʰaː˥", "k'a-ta", "kʼa", "xa"], list("t͡ʃʰaːk"))
    assert found == {"t͡ʃʰaː˥": (tuple("t͡ʃʰaː"),), "k'a-ta": (tuple("kata"),), "kʼa": (("k", "a"),)}
    assert spell_in_units(["don't"], list("dont'")) == {"don't": (tuple("don't"),)}


def test_an_unseen_letter_takes_the_nearest_unit():
    units = ["k", "kʼ", "'", "a˥", "t", "ʃ", "i"]
    found = spell_in_units(["k'i", "ˈkʰa˩", "t͡ʃiː"], units)
    assert [" ".join(entry[0]) for entry in found.values()] == ["k ' i", "k a˥", "t ʃ i"]
    assert [without_prosody(unit) for unit in ("ˈa˥˩", "a3", "aː", "3")] == ["a", "a", "aː", "3"]
