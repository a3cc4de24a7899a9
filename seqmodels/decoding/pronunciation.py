"""The words that a recogniser knows, and pronunciations for those that it does not."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from itertools import islice

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.letter_to_sound import LetterToSound, Phones, letter_to_sound
from seqmodels.graphs.cmudict.dictionary import dictionary_text, english_lexicon
from seqmodels.graphs.lexicon import Lexicon, letter_lexicon
from seqmodels.graphs.lexicon_expansion import Variants, pronounce, unstressed

SAMPLE = 1000  # of a lexicon's words, from which its kind is judged
MOST = 0.7  # of those, whose entries must be CMUdict's
FOR_GRAMMARS = 3  # guesses at a word; more would take its rivals' speech
BRACKETS = "<[{("


class Vocabulary:
    """A lexicon whose entries are mostly CMUdict's knows the rest of CMUdict too."""

    def __init__(self, lexicon: Lexicon, units: tuple[str, ...]) -> None:
        self.lexicon, self.units = lexicon, units
        self.entries: Lexicon = {}  # of the words that have been looked up
        self.variants: dict[str, Variants] = {}
        self.guessed: set[str] = set()  # by letter-to-sound

    def __contains__(self, word: object) -> bool:
        return word in self.lexicon or (self._follows_cmudict and word in _cmudict_words())

    def look_up(self, words: Iterable[str]) -> None:
        """Add to `variants` those of the words that the model's units can say."""
        wanted = sorted(set(words) - self.variants.keys())
        wanted = self._take(wanted, self.lexicon)
        wanted = [word for word in wanted if word[0] not in BRACKETS]
        if wanted and self._follows_cmudict:
            wanted = self._take(wanted, english_lexicon(wanted, stress=True))
        spelled = [word for word in wanted if word not in self and self._has_known_letters(word)]
        if spelled and self._sounds:
            wanted = self._take(wanted, {word: self._sounds.guesses(word) for word in spelled})
            self.guessed |= set(spelled) - set(wanted)
        for word, variants in pronounce(wanted, {}, self.units).items():
            self.entries[word] = tuple(tuple(self.units[u] for u in units) for units in variants)
            self.variants[word] = variants

    def as_written(self, word: str, phones: Phones) -> Phones:
        """The entry behind these phones. It differs where the model lacks one of a vowel's
        stresses, and aligned another in its place."""
        entries = self.entries.get(word, ())
        if phones in entries or (plain := tuple(map(unstressed, phones))) == phones:
            return phones
        alike = (entry for entry in entries if tuple(map(unstressed, entry)) == plain != entry)
        return next(alike, phones)

    def _take(self, words: list[str], lexicon: Lexicon) -> list[str]:
        """Returns the words that are still without a pronunciation."""
        found = pronounce(words, lexicon, self.units, guess=False)
        self.variants |= found
        self.entries |= {word: lexicon[word] for word in found}
        return [word for word in words if word not in found]

    def _has_known_letters(self, word: str) -> bool:
        """A number, or a word in another script, is not worth learning the letters' sounds for."""
        plain = unicodedata.normalize("NFD", word)
        return any(c.isalpha() and c in self._letters for c in plain)

    @cached_property
    def _letters(self) -> set[str]:
        return set(unicodedata.normalize("NFD", "".join(self.lexicon)))

    @cached_property
    def _sample(self) -> Lexicon:
        return dict(islice(self.lexicon.items(), 0, None, 1 + len(self.lexicon) // SAMPLE))

    @cached_property
    def _follows_cmudict(self) -> bool:
        theirs = english_lexicon(self._sample)
        same = [
            word
            for word, variants in theirs.items()
            if any(tuple(map(unstressed, own)) in variants for own in self._sample[word])
        ]
        return len(same) >= MOST * len(self._sample)

    @cached_property
    def _sounds(self) -> LetterToSound | None:
        """None where the units are whole words or letters."""
        if self._follows_cmudict:
            return _cmudict_sounds()
        letters = letter_lexicon(self._sample)
        plain = [w for w, own in self._sample.items() if own in (((w,),), letters.get(w))]
        if len(plain) == len(self._sample):
            return None
        words = {w: own for w, own in self.lexicon.items() if w[0] not in BRACKETS}
        try:
            return letter_to_sound(ascii(words), lambda: words)
        except SeqmodelsError:  # a script of syllables or words, which says nothing of new ones
            return None


def guessed_entries(words: Sequence[str], lexicon: Lexicon, units: Sequence[str]) -> Lexicon:
    """Letter-to-sound's likeliest pronunciations, for those of the words that nothing else has."""
    vocabulary = Vocabulary(lexicon, tuple(units))
    vocabulary.look_up(words)
    return {word: vocabulary.entries[word][:FOR_GRAMMARS] for word in sorted(vocabulary.guessed)}


@cache
def _cmudict_words() -> frozenset[str]:
    heads = {line.partition(" ")[0].partition("(")[0] for line in dictionary_text().splitlines()}
    return frozenset(heads | {head.strip("'.") for head in heads})


def whole_cmudict() -> Lexicon:
    return english_lexicon(_cmudict_words(), stress=True)


@cache
def _cmudict_sounds() -> LetterToSound:
    return letter_to_sound(dictionary_text(), whole_cmudict)
