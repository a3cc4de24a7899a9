import numpy as np
import pytest

from seqmodels.decoding import letter_to_sound as module
from seqmodels.decoding.letter_to_sound import LetterToSound, letter_to_sound
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.graphs.acceptor import FILLERS

SPELLINGS = {"k": "k", "t": "t", "m": "m", "sch": "ʃ", "x": "k s", "s": "s", "hr": "r"}


def invented(n_words, seed):
    """A language with a trigraph, a letter of two phones, silent letters, and a soft `c`."""
    rng, lexicon = np.random.default_rng(seed), {}
    while len(lexicon) < n_words:
        word, phones = "", []
        for _ in range(rng.integers(2, 5)):
            onset, vowel = rng.choice([*SPELLINGS, "c"]), str(rng.choice(list("aiou")))
            word += onset + vowel
            phones += [*SPELLINGS.get(onset, "tʃ" if vowel == "i" else "k").split(), vowel]
        lexicon[word + "e" * rng.integers(2)] = (tuple(phones),)
    return lexicon


@pytest.fixture(scope="module")
def lexicon():
    return invented(600, 0)


@pytest.fixture(scope="module")
def model(lexicon):
    return LetterToSound.learn(lexicon)


def test_the_rules_of_a_language_are_learned_from_its_lexicon(model, lexicon):
    new = {word: own for word, own in invented(150, 1).items() if word not in lexicon}
    assert len(new) > 100
    assert np.mean([model.guesses(word)[0] == own[0] for word, own in new.items()]) > 0.97


def test_unknown_accents_are_ignored_but_unknown_letters_give_no_guess(model):
    assert model.guesses("táxi")[0] == ("t", "a", "k", "s", "i")
    assert model.guesses("taщi") == model.guesses("'") == ()


def test_a_cached_model_is_not_retrained_and_gives_the_same_guesses(model, lexicon, monkeypatch):
    monkeypatch.setattr(module, "MIN_CACHED_SIZE", 0)
    monkeypatch.setattr(LetterToSound, "learn", lambda _: model)
    letter_to_sound("invented", lambda: lexicon)
    kept = letter_to_sound("invented", lambda: pytest.fail("the lexicon was read again"))
    assert kept is not model and kept.guesses("schicixe") == model.guesses("schicixe")


def test_a_vocabulary_guesses_only_what_its_lexicon_lacks(lexicon):
    units = (*FILLERS, *sorted({phone for own in lexicon.values() for phone in own[0]}))
    vocabulary = Vocabulary({**lexicon, "xa": (("m",),)}, units)
    vocabulary.look_up(["xa", "xaxaxaxaxa", "щ", "(ta)"])
    assert vocabulary.guessed == {"xaxaxaxaxa"} and vocabulary.variants.keys() == {
        "xa",
        "xaxaxaxaxa",
    }
    assert vocabulary.entries["xaxaxaxaxa"][0] == ("k", "s", "a") * 5


def test_a_vowel_keeps_a_stress_that_the_model_lacks():
    vocabulary = Vocabulary({"toy": (("T", "OY0"),)}, (*FILLERS, "OY1", "T"))
    vocabulary.look_up(["toy"])
    assert vocabulary.variants["toy"] == ((4, 3),)
    assert vocabulary.as_written("toy", ("T", "OY1")) == ("T", "OY0")
