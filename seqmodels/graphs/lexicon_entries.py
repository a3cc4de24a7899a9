"""The entries of a lexicon, and checks for fields among their phones that are not phones."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from seqmodels.base.serialisation import Serialisable

Phones = tuple[str, ...]

ARPABET_VOWEL = r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])"
ARPABET = re.compile(rf"{ARPABET_VOWEL}[012]?|[CDHJSTZ]H|NG|DX|[BDFGKLMNPRSTVWYZ]", re.IGNORECASE)
# The phones for silence and noise in Kaldi's, MFA's, HTK's and Sphinx's dictionaries.
NON_SPEECH = re.compile(r"sil|sp|spn|nsn|lau|<.+>|\[.+\]|\+.+\+", re.IGNORECASE)

_NOT_A_PHONE = re.compile(
    r"NaN|inf|n/a|#[A-Z/0]{3,}[!?]?|-?\d+[.,]\d+|-\d+|(?![1-5]{2,3}$)\d{2,}"  # but 214 is a tone
    r"|(?i:\(?(noun|verb|adj|adjective|adv|adverb|pron|pronoun|prep|conj|propn)\.?\)?)"
)
_NOT_A_FIRST_PHONE = re.compile(r"[-=:]+>?|[→⇒]|\d{2,}")
_LIKE_ARPABET = re.compile(r"(?!(NN[SP]?|VB[DGNPZ]?|JJ[RS]?|RB)$)[A-Z]{1,3}\d?|AX-H|H#|[BDGKPT]CL")
_JOINED = re.compile(r".+(=|[=:][A-Z]{1,2}[012]?)")  # a word, a mark and perhaps the first phone


class Entry(NamedTuple):
    """One pronunciation of a word, with its probability and line number if those are known."""

    word: str
    phones: Phones
    probability: float | None = None
    line: int | None = None


class WeightedPronunciations(tuple[Phones, ...], Serialisable):
    """A word's pronunciations in a lexicon, as a tuple that also has their probabilities.

    Attributes:
        probabilities: One for each pronunciation, or None where the lexicon gives none.
    """

    probabilities: tuple[float | None, ...]

    def __new__(
        cls, pronunciations: Iterable[Phones], probabilities: Iterable[float | None] = ()
    ) -> Self:
        self = super().__new__(cls, pronunciations)
        self.probabilities = tuple(probabilities)
        return self

    @property
    def pronunciations(self) -> tuple[Phones, ...]:
        return tuple(self)


def probabilities_of(pronunciations: Sequence[object]) -> tuple[float | None, ...]:
    """Return the probability that a lexicon gives each of a word's pronunciations, or None."""
    return getattr(pronunciations, "probabilities", None) or (None,) * len(pronunciations)


def with_probabilities(pairs: Iterable[tuple[Phones, float | None]]) -> tuple[Phones, ...]:
    """Return a word's distinct pronunciations, each with the highest probability given for it."""
    found: dict[Phones, float | None] = {}
    for phones, probability in pairs:
        earlier = found.setdefault(phones, probability)
        if probability is not None:
            found[phones] = max(probability, earlier or 0.0)
    if all(probability is None for probability in found.values()):
        return tuple(found)
    return WeightedPronunciations(found, found.values())


def is_arpabet(phones: Iterable[str]) -> bool:
    """Return whether most of the phones that may be vowels are ARPAbet's, in either case."""
    vowels = [phone for phone in phones if phone[0] in "AEIOUaeiou" or not phone.isascii()]
    return 2 * sum(bool(ARPABET.fullmatch(phone)) for phone in vowels) > len(vowels)


def stray_field(entry: Entry, arpabet: bool) -> str | None:
    """Return a field of an entry that cannot be a phone, such as `=`, `noun` or `120`, or None.

    More can be told in a lexicon whose phones are `arpabet`.
    """
    word, phones = entry.word, entry.phones
    if phones == (word,):  # a whole-word unit
        return None
    if _NOT_A_FIRST_PHONE.fullmatch(phones[0]) and len(phones) > 1:
        return phones[0]
    if arpabet and _JOINED.fullmatch(word):
        return "=" if "=" in word else ":"
    has_capitals = any(map(str.isupper, phones))
    for phone in phones:
        if _NOT_A_PHONE.fullmatch(phone):
            return phone
        is_like_arpabet = _LIKE_ARPABET.fullmatch(phone if has_capitals else phone.upper())
        is_noise = NON_SPEECH.fullmatch(phone) or (len(phones) == 1 and not word[0].isalnum())
        if arpabet and not (is_like_arpabet or is_noise):
            return phone
    return None
