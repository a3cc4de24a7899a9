"""Pronunciation lookup in a lexicon, with CMUdict, letter-to-sound and spelling as fallbacks."""

import unicodedata
from collections.abc import Iterable
from functools import cache, cached_property
from itertools import islice

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.letter_to_sound import LetterToSound, Phones, letter_to_sound
from seqmodels.graphs.cmudict.dictionary import dictionary_text, english_lexicon
from seqmodels.graphs.letter_lexicon import is_spelled_out
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import Variants, pronounce, unstressed

SAMPLE_SIZE = 1000  # words that are inspected to decide what kind of lexicon it is
MIN_CMUDICT_SHARE = 0.7  # of the sample that must match CMUdict for it to serve as a fallback
BRACKETS = "<[{("


class Vocabulary:
    """The pronunciations of words in a model's units, which are looked up or guessed on demand.

    If the lexicon's entries mostly agree with CMUdict, all of CMUdict counts as known too.

    Attributes:
        lexicon: The model's lexicon.
        units: The names of the model's units.
        entries: The pronunciations, as unit names, of the words that have been looked up.
        variants: The pronunciations, as unit ids, of the words that have been looked up.
        guessed: The words whose pronunciations came from letter-to-sound.
    """

    def __init__(self, lexicon: Lexicon, units: tuple[str, ...]) -> None:
        self.lexicon, self.units = lexicon, units
        self.entries: Lexicon = {}
        self.variants: dict[str, Variants] = {}
        self.guessed: set[str] = set()

    def __contains__(self, word: object) -> bool:
        return word in self.lexicon or (self._follows_cmudict and word in _cmudict_words())

    def look_up(self, words: Iterable[str]) -> None:
        """Find pronunciations for the words, and add them to `entries` and `variants`.

        The sources are, in order: the lexicon, CMUdict, letter-to-sound and the word's own letters.
        A word that starts with a bracket is found only in the lexicon. Words that the model's units
        cannot pronounce are skipped.
        """
        wanted = sorted(set(words) - self.variants.keys())
        wanted = self._add_from(wanted, self.lexicon)
        wanted = [word for word in wanted if word[0] not in BRACKETS]
        if wanted and self._follows_cmudict:
            wanted = self._add_from(wanted, english_lexicon(wanted, stress=True))
        spelled = [word for word in wanted if word not in self and self._has_known_letters(word)]
        if spelled and self._g2p:
            wanted = self._add_from(wanted, {word: self._g2p.guesses(word) for word in spelled})
            self.guessed |= set(spelled) - set(wanted)
        for word, variants in pronounce(wanted, {}, self.units).items():
            self.entries[word] = tuple(tuple(self.units[u] for u in units) for units in variants)
            self.variants[word] = variants

    def as_written(self, word: str, phones: Phones) -> Phones:
        """Return the dictionary pronunciation of `word` that the aligned `phones` stand for.

        The two differ when the model lacks a vowel with a certain stress, and aligned the same
        vowel with another stress instead.
        """
        entries = self.entries.get(word, ())
        if phones in entries or (plain := tuple(map(unstressed, phones))) == phones:
            return phones
        alike = (entry for entry in entries if tuple(map(unstressed, entry)) == plain != entry)
        return next(alike, phones)

    def _add_from(self, words: list[str], lexicon: Lexicon) -> list[str]:
        """Record the words' pronunciations from `lexicon`, and return the words still missing."""
        found = pronounce(words, lexicon, self.units, guess=False)
        self.variants |= found
        self.entries |= {word: lexicon[word] for word in found}
        return [word for word in words if word not in found]

    def _has_known_letters(self, word: str) -> bool:
        """Return whether any letter of the word occurs in the lexicon's words.

        If none does, as in a number or another script, a G2P model cannot guess its pronunciation.
        """
        plain = unicodedata.normalize("NFD", word)
        return any(c.isalpha() and c in self._letters for c in plain)

    @cached_property
    def _letters(self) -> set[str]:
        return set(unicodedata.normalize("NFD", "".join(self.lexicon)))

    @cached_property
    def _sample(self) -> Lexicon:
        return dict(islice(self.lexicon.items(), 0, None, 1 + len(self.lexicon) // SAMPLE_SIZE))

    @cached_property
    def _follows_cmudict(self) -> bool:
        """Whether most of a sample of the lexicon's words are pronounced as in CMUdict."""
        n_same = sum(
            any(tuple(map(unstressed, entry)) in variants for entry in self._sample[word])
            for word, variants in english_lexicon(self._sample).items()
        )
        return n_same >= MIN_CMUDICT_SHARE * len(self._sample)

    @cached_property
    def _g2p(self) -> LetterToSound | None:
        """The letter-to-sound model for this lexicon, or None if its units are words or letters."""
        if self._follows_cmudict:
            return cmudict_g2p()
        if all(entry == ((w,),) or is_spelled_out(w, entry) for w, entry in self._sample.items()):
            return None
        words = {w: entry for w, entry in self.lexicon.items() if w[0] not in BRACKETS}
        try:
            return letter_to_sound(ascii(words), lambda: words)
        except SeqmodelsError:  # a syllabic or logographic script, which it cannot model
            return None


@cache
def _cmudict_words() -> frozenset[str]:
    heads = {line.partition(" ")[0].partition("(")[0] for line in dictionary_text().splitlines()}
    return frozenset(heads | {head.strip("'.") for head in heads})


def whole_cmudict() -> Lexicon:
    """Return all of CMUdict as a lexicon, with stress marks."""
    return english_lexicon(_cmudict_words(), stress=True)


@cache
def cmudict_g2p() -> LetterToSound:
    """Return the letter-to-sound model of all of CMUdict."""
    return letter_to_sound(dictionary_text(), whole_cmudict)
