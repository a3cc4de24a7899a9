"""The spelling conventions of a language, as far as the words of its lexicon show them."""

import unicodedata
from collections.abc import Collection, Mapping
from functools import cached_property
from itertools import islice

import regex

from seqmodels.data.text.words import fold_word, split_words
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.letter_lexicon import VOWELS, is_spelled_out, split_letters
from seqmodels.graphs.lexicon import Lexicon

SAMPLE_SIZE = 2000  # words of the lexicon that are inspected
# Fractions of the distinct words:
ENGLISH_SHARE = 0.7  # that CMUdict has, in English
GRAPHEMIC_SHARE = 0.9  # that are pronounced as their letters, in a graphemic lexicon
CONVENTION_SHARE = 0.03  # that have a character such as `ı`, if the orthography uses it
TONE_SHARE = 0.2  # that have a digit after a letter, if digits mark tone

_TONE_DIGIT = regex.compile(r"[\p{L}\p{M}]\d")
_QUOTATION = regex.compile(r"(?<!\w)‘(.{1,500}?)’(?!\w)", regex.DOTALL)
_FINAL_LENGTH = regex.compile(rf"[{VOWELS}]\p{{M}}*:")


def is_english(words: Collection[str]) -> bool:
    """Return whether CMUdict has most of the distinct words."""
    return len(english_lexicon(words)) >= ENGLISH_SHARE * max(1, len(words))


class Orthography:
    """The conventions by which text is split into the words of a lexicon's language.

    They depend on the lexicon as a whole, so a word is read in the same way whether or not it was
    seen in training.

    Args:
        lexicon: The model's lexicon.
    """

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._sample = dict(islice(lexicon.items(), 0, None, 1 + len(lexicon) // SAMPLE_SIZE))

    @cached_property
    def is_graphemic(self) -> bool:
        """Whether words are pronounced as their letters, in a language other than English."""
        n_spelled = sum(is_spelled_out(*entry) for entry in self._sample.items())
        return n_spelled >= GRAPHEMIC_SHARE * len(self._sample) and not is_english(self._sample)

    @cached_property
    def is_turkic(self) -> bool:
        """Whether the small form of `I` is `ı`."""
        return self._is_common(sum("ı" in word for word in self._sample))

    @cached_property
    def has_tone_digits(self) -> bool:
        """Whether digits mark tone, as in "ma3"."""
        return self._is_common(sum(bool(_TONE_DIGIT.search(w)) for w in self._sample), TONE_SHARE)

    @cached_property
    def inner_marks(self) -> str:
        """Those of `:` and `'` that are letters inside words, and so also at their edges."""
        if not self.is_graphemic:
            return ""
        spelled = ["".join(split_letters(word))[1:-1] for word in self._sample]
        marks = ":" if self.is_turkic else ":'"
        return "".join(m for m in marks if self._is_common(sum(m in word for word in spelled)))

    def _is_common(self, count: int, share: float = CONVENTION_SHARE) -> bool:
        return count >= max(1, share * len(self._sample))

    def is_spelled(self, word: str) -> bool:
        """Return whether a word is pronounced as its letters, and is not a number or a list."""
        if not self.is_graphemic or "/" in word or not any(map(str.isalpha, word)):
            return False
        return self.has_tone_digits or not any(map(str.isdecimal, word))

    def spaced(self, text: str) -> str:
        """Return a text that can be split at its spaces.

        The quotation marks in ‘such text’ are doubled, if they could be mistaken for letters.
        """
        return _QUOTATION.sub(r"“\1”", text) if "'" in self.inner_marks else text

    def split(self, piece: str, spellings: Mapping[str, str]) -> tuple[str, ...]:
        """Convert one whitespace-delimited piece of text to normalised words.

        `spellings` are the lexicon's words that contain punctuation, from `lexicon_spellings`.
        """
        if "I" not in (piece := unicodedata.normalize("NFC", piece)):
            return self._split(piece, spellings)
        dotted, dotless = (self._split(piece.replace("I", i), spellings) for i in "iı")
        usual, other = (dotless, dotted) if self.is_turkic else (dotted, dotless)
        is_exception = self._has_all(other) and not (self._has_all(usual) or self.is_graphemic)
        return other if is_exception else usual

    def _has_all(self, words: tuple[str, ...]) -> bool:
        return all(self._lexicon.get(word, ((word,),)) != ((word,),) for word in words)

    def _split(self, piece: str, spellings: Mapping[str, str]) -> tuple[str, ...]:
        if not self.inner_marks:
            return split_words(piece, spellings)
        if len(words := split_words(piece)) != 1 or not words[0][-1].isalpha():
            return words
        before, word, after = fold_word(piece).partition(words[0])
        if "'" in self.inner_marks:
            word = "'" * before.endswith("'") + word + "'" * after.startswith("'")
        ending = unicodedata.normalize("NFD", word[-1] + after[:1])
        if ":" in self.inner_marks and _FINAL_LENGTH.fullmatch(ending):
            word += ":"
        return (word,) if word else words
