"""A stated language: how its text is split into words, and where their pronunciations come from.

Without one, the aligner infers all this from the model's lexicon (see `orthography.py`).
"""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import regex

from seqmodels.aligner.g2p import G2P, IPA
from seqmodels.aligner.numerals import Numerals
from seqmodels.aligner.orthography import Orthography, is_english
from seqmodels.aligner.text_normalisation import TextNormaliser, Token, is_marker
from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.data.text.words import fold_word, lexicon_spellings, split_words
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.decoding.user_lexicon import ipa_pronunciations
from seqmodels.graphs.ipa_topology import IpaTopology
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import pronounce

Model = TypeVar("Model", bound=Decoder)

MAX_UNPRONOUNCED = 1 / 3  # of the words; with more, an alignment would be worthless
TURKIC = {"tr", "az", "crh", "gag", "tt", "kk"}  # where the small form of a Latin `I` is `ı`
PRIVATE_USE = 0xF0000  # the first of the code points that hide the user's letters from splitting

_UNSPACED = regex.compile(
    r"[[\p{Han}\p{Hiragana}\p{Katakana}ー\p{Line_Break=SA}]&&[\p{L}\p{M}]]+", regex.V1
)
_HAN, _MARK = regex.compile(r"\p{Han}"), regex.compile(r"\p{M}")
_IPA_WORD = regex.compile(
    r"(?=\S*[\p{L}\d])[\p{L}\p{M}\p{N}\p{Sk}'’↗↘](?:[^,;|‖/…]*[\p{L}\p{M}\p{N}\p{Sk}'’:])?"
)


class Language:
    """The language of transcripts that are aligned with `multilingual`.

    A word's pronunciation comes from `lexicon`, then from Epitran's rules for the language or, in
    English, from CMUdict, and then from its romanisation. Numerals are read in the language.

    Args:
        code: An ISO 639 code such as "de" or "hin"; "ipa" for transcripts in IPA; or "und" to read
            any spelling by the usual values of its letters.
        lexicon: Pronunciations in IPA, with spaces between the phones: a lexicon file, or a mapping
            such as `{"Goethe": "ɡ øː t ə"}`. In a script without spaces, its words divide the text.
        letters: Characters that belong to words, although they are punctuation or digits.
        separators: Characters that separate words, as a space does.

    Raises:
        SeqmodelsError: If the code is unknown, the lexicon is not in IPA, or a character is both a
            letter and a separator.

    Examples:
        >>> import seqmodels
        >>> seqmodels.Language("und", {"ka": "k ɐ"}, separators="=").pronounce("Šima=ka!")
        {'šima': (('ʃ', 'i', 'm', 'a'),), 'ka': (('k', 'ɐ'),)}
    """

    def __init__(
        self,
        code: str,
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        letters: str = "",
        separators: str = "",
    ) -> None:
        self.code, self.g2p = code, G2P(code)
        self.lexicon = {} if lexicon is None else ipa_pronunciations(lexicon)
        self.letters, self.separators = fold_word("".join(letters.split())), separators
        if both := sorted(set(self.letters) & set(separators)):
            raise SeqmodelsError(f"{format_list(both)} cannot be both a letter and a separator")

    def pronounce(self, text: str) -> Lexicon:
        """Return the pronunciations of the words that may be spoken for a text, in their order.

        Args:
            text: A transcript as written.

        Returns:
            Each word's pronunciations as tuples of phones. A word that has none maps to ().
        """
        vocabulary = LanguageVocabulary(self)
        return vocabulary.lexicon_of(vocabulary.normaliser().read([text]))

    def words(self, text: str) -> tuple[str, ...]:
        """Split a text into normalised words, without reading its numerals or annotations."""
        orthography = _StatedOrthography(self, self.lexicon)
        pieces = orthography.spaced(text).split()
        return tuple(word for piece in pieces for word in orthography.split(piece, {}))


def language_for(recogniser: Decoder, language: "Language | str | None") -> Language | None:
    """Return the language to align in: the given one, or the model's own. None is its lexicon's.

    Raises:
        SeqmodelsError: If the model needs a language and has none, or cannot take this one.
    """
    topology = recogniser.model.topology
    language = Language(language) if isinstance(language, str) else language
    if not isinstance(topology, IpaTopology):
        if language is None:
            return None
        is_plain = not (language.lexicon or language.letters or language.separators)
        if is_plain and language.g2p.language == "en" and is_english(recogniser.lexicon):
            return None
        raise SeqmodelsError(
            "this model has its own phones and spelling, so it takes no language, letters or "
            "separators. Leave them out, or use the model multilingual"
        )
    if language is None and topology.language is None:
        raise SeqmodelsError(
            "this model needs the transcripts' language: give --language (in Python, language=) "
            "an ISO 639 code such as de or hin, or ipa"
        )
    return language or Language(str(topology.language))


def with_topology(recogniser: Model, topology: IpaTopology) -> Model:
    """Return a copy of a recogniser that shares its parameters, and has further IPA phones."""
    other = shallow_copy(recogniser)
    if recogniser.adaptation:
        other.adaptation = shallow_copy(recogniser.adaptation)
    owners: list[Any] = [other, other.adaptation]
    for owner in filter(None, owners):
        owner.model = shallow_copy(owner.model)
        owner.model.topology = topology
    return other


class LanguageVocabulary(Vocabulary):
    """The pronunciations of a language's words in IPA, which are looked up or guessed on demand.

    Args:
        language: The language.
        topology: The model's topology, if the words are to be aligned. The attribute of this name
            gains each new phone, and the earlier units keep their indices.
        lexicon: The model's own pronunciations, which come after those of the language's lexicon.
    """

    def __init__(
        self,
        language: Language,
        topology: IpaTopology | None = None,
        lexicon: Lexicon | None = None,
    ) -> None:
        is_same = (
            topology and G2P(topology.language or language.code).language == language.g2p.language
        )
        own = {w: entry for w, entry in (lexicon or {}).items() if is_same and entry != ((w,),)}
        super().__init__(own | language.lexicon, topology.units if topology else ())
        self.language, self.topology = language, topology
        extra = regex.escape(language.letters, special_only=False)
        self._word = regex.compile(rf"(?=.*\p{{L}})[\p{{L}}\p{{M}}\p{{Sk}}\p{{Cf}}'·:=\-{extra}]+")

    def normaliser(self) -> TextNormaliser:
        """Return a converter of this language's text to tokens, which looks its words up here."""
        orthography = _StatedOrthography(self.language, self.lexicon)
        numerals = partial(Numerals.for_language, self.language.g2p.language)
        return TextNormaliser(self, lexicon_spellings(self.lexicon), orthography, numerals)

    def __contains__(self, word: object) -> bool:
        """Return whether a word is pronounced whole, unlike a number or a lexicon's compound."""
        if not isinstance(word, str) or fold_word(word) in self.lexicon:
            return isinstance(word, str)
        if self.language.g2p.language == IPA:
            return not is_marker(word)
        has_listed_part = any(part in self.lexicon for part in word.split("-"))
        return bool(self._word.fullmatch(word)) and not has_listed_part

    def look_up(self, words: Iterable[str]) -> None:
        wanted = sorted(set(words) - self.variants.keys())
        found = {
            word: self.lexicon[key] for word in wanted if (key := fold_word(word)) in self.lexicon
        }
        guessed = self.language.g2p(word for word in wanted if word not in found and word in self)
        if self.language.g2p.language != IPA:
            self.guessed |= guessed.keys()
        found |= guessed
        phones = dict.fromkeys(p for entry in found.values() for variant in entry for p in variant)
        if self.topology:
            self.topology = self.topology.with_phones(phones)
        self.units = (
            self.topology.units if self.topology else tuple(dict.fromkeys((*self.units, *phones)))
        )
        self.entries |= found
        self.variants |= pronounce(list(found), found, self.units, guess=False)

    def lexicon_of(self, texts: Iterable[list[Token]]) -> Lexicon:
        """Return the pronunciations of the words of normalised texts, or () if there are none."""
        readings = (reading for text in texts for token in text for reading in token.readings)
        words = (word for reading in readings for word in reading if not is_marker(word))
        return {word: self.entries.get(word, ()) for word in words}

    def check_coverage(self, texts: Iterable[list[Token]]) -> None:
        """Raise a `SeqmodelsError` if too many words of the texts have no pronunciation."""
        spoken = (token.readings[0] for text in texts for token in text if token.is_speech)
        counts = Counter(w for words in spoken for w in words if any(map(str.isalpha, w)))
        missing = [word for word, _ in counts.most_common() if word not in self.variants]
        if sum(map(counts.__getitem__, missing)) <= MAX_UNPRONOUNCED * counts.total():
            return
        if self.language.g2p.language == IPA:
            cause, cure = "are not IPA", "Give the code of their language instead"
        else:
            cause = f'cannot be pronounced as "{self.language.code}"'
            cure = (
                "Supply a lexicon in IPA, for which `seqmodels pronounce` lists the words, or "
                "transcripts in a phonetic script such as kana, a romanisation or IPA"
            )
        raise SeqmodelsError(f"too many words {cause}: {format_list(missing)}. {cure}")


class _StatedOrthography(Orthography):
    """The conventions of a stated language, with the user's own letters and separators."""

    is_graphemic = True  # so square brackets around a whole transcript are not an annotation

    def __init__(self, language: Language, lexicon: Lexicon) -> None:
        super().__init__(lexicon)
        self._is_ipa = language.g2p.language == IPA
        self.is_turkic = language.g2p.language in TURKIC
        self.inner_marks = "".join(m for m in ":'" if self._is_ipa or m in language.letters)
        self._spaces = dict.fromkeys(map(ord, language.separators), " ")
        letters = [c for c in language.letters if not c.isalpha()]
        self._hide = {ord(c): chr(PRIVATE_USE + n) for n, c in enumerate(letters)}
        self._show = {PRIVATE_USE + n: c for n, c in enumerate(letters)}
        self._longest = max((len(word) for word in lexicon if _UNSPACED.match(word)), default=0)

    def is_spelled(self, word: str) -> bool:
        return False  # the vocabulary decides

    def spaced(self, text: str) -> str:
        def with_spaces(run: regex.Match) -> str:
            before, after = (
                run.string[run.start() - 1 : run.start()],
                run.string[run.end() : run.end() + 1],
            )
            return " " * before.isalnum() + " ".join(self._divide(run[0])) + " " * after.isalnum()

        return _UNSPACED.sub(with_spaces, super().spaced(text).translate(self._spaces))

    def _divide(self, run: str) -> Iterator[str]:
        """Divide text without spaces into words, each the longest that the lexicon has.

        Elsewhere a Chinese character is a word, and so is a whole stretch of other letters.
        """
        start = place = 0
        while place < len(run):
            ends = range(min(place + self._longest, len(run)), place, -1)
            listed = (e for e in ends if run[place:e] in self._lexicon and not _MARK.match(run, e))
            if end := next(listed, place + 1 if _HAN.match(run, place) else 0):
                yield from filter(None, (run[start:place], run[place:end]))
                start = end
            place = end or place + 1
        yield from filter(None, [run[start:]])

    def split(self, piece: str, spellings: Mapping[str, str]) -> tuple[str, ...]:
        if self._is_ipa:  # capitals and the normal form are the user's own
            return tuple(_IPA_WORD.findall(piece))
        piece = fold_word(piece.replace("I", "ı") if self.is_turkic else piece)
        words = split_words(piece.translate(self._hide), spellings)
        return tuple(word.translate(self._show) for word in words)
