"""Text normalisation for alignment: a written transcript to tokens with their spoken forms.

Speaker labels, time stamps (`turns.py`) and bracketed annotations are recognised. Numbers,
abbreviations and compounds are expanded only if the lexicon lacks them. A reading is one spoken
form of a token, as a tuple of words.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import regex

from seqmodels.aligner.numerals import Numerals, Reading, combine
from seqmodels.aligner.orthography import Orthography
from seqmodels.aligner.turns import split_turns
from seqmodels.data.text.words import (
    IPA,
    LINE_END_HYPHEN,
    SILENT_MARKERS,
    fold_word,
    normalise_word,
    space_words,
    split_words,
)
from seqmodels.decoding.pronunciation import BRACKETS, Vocabulary
from seqmodels.graphs.lexicon_expansion import UNKNOWN

MAX_ANNOTATION_WORDS, MAX_ACRONYM_LETTERS = 8, 5
MAX_NOTE_WORDS = 2  # in square brackets; more may be overlapping speech

_ANNOTATION = r"\(\([^()\n]{0,200}\)\)|\([^()\n]{1,200}\)|\[[^\[\]]{1,200}\]|\{[^{}\n]{1,200}\}"
_PIECE = re.compile(rf"(?<!\w)(?P<aside>{_ANNOTATION}|<[^<>\n]{{1,200}}>)(?!\w)|\S[^\s\[{{(]*")
_HYPHEN = re.compile(r"(?<=[^\W\d])-|-(?=[^\W\d])")  # beside a letter, so no minus sign
_COMPOUND_SEPARATOR = re.compile(r"[-/_.()\[\]{}]+")
_SIGN = regex.compile(r"[%&‰\p{N}\p{Sc}\p{Sm}\p{So}]")
_INNER_BRACKET = re.compile(r"[()\[\]]")
_INNER_COLON = re.compile(r"(?<=\D):")
_SQUARE_BRACKETS = re.compile(r"\[[^\[\]]*\]")
_BROKEN_WORD = regex.compile(rf"(?<![\w'’])([\w'’]*\p{{L}}){LINE_END_HYPHEN}(\p{{L}}[\w'’]*)")


class Token(NamedTuple):
    """One unit of a written transcript, usually a word, with the ways in which it may be spoken.

    Attributes:
        typed: The text as written.
        readings: The alternative word sequences, the most likely first. An empty one means that
            the token may be unspoken.
        speaker: The name in the most recent speaker label, if any.
    """

    typed: str
    readings: tuple[Reading, ...]
    speaker: str | None = None

    @property
    def is_speech(self) -> bool:
        """Whether the token must be spoken as words, unlike `{cough}` or any optional token."""
        return all(self.readings) and not is_marker(self.readings[0][0])


def is_marker(word: str) -> bool:
    """Return whether a word is a bracketed annotation, such as `[noise]` or `<unk>`."""
    return word[0] in BRACKETS


class TextNormaliser:
    """A converter of written transcripts to tokens with their possible spoken forms.

    Args:
        vocabulary: The source of pronunciations, which is extended with the transcripts' words.
        spellings: The lexicon's words that contain punctuation, from `lexicon_spellings`.
        orthography: The conventions of the spelling. By default, those of the lexicon's words.
        numerals: Returns the reader of numbers for a vocabulary, or None if there is none. By
            default its language is that of the lexicon's number words.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        spellings: Mapping[str, str],
        orthography: Orthography | None = None,
        numerals: Callable[[Vocabulary], Numerals | None] = Numerals.for_lexicon,
    ) -> None:
        self._known, self._spellings, self._numerals_for = vocabulary, spellings, numerals
        self._orthography = orthography or Orthography(vocabulary.lexicon)

    def read(self, texts: Iterable[str]) -> list[list[Token]]:
        """Split each transcript into written words with their possible spoken forms.

        The pronunciations of all the words are looked up, or guessed, in one batch.
        """
        found = list(map(self.tokenise, texts))
        readings = (reading for text in found for token in text for reading in token.readings)
        self._known.look_up(word for reading in readings for word in reading)
        return [list(map(self._keep_pronounceable, tokens)) for tokens in found]

    def _keep_pronounceable(self, token: Token) -> Token:
        """Drop a token's spoken forms that lack pronunciations. If none is left, use its text."""
        variants = self._known.variants
        kept = [r for r in token.readings if all(w in variants or is_marker(w) for w in r)]
        if not any(kept):
            kept = [self._words(token.typed), *kept]
        return token._replace(readings=tuple(kept))

    def tokenise(self, text: str) -> list[Token]:
        """Split one transcript into tokens as `read` does, but look up no pronunciations."""
        text, tokens = space_words(text), list[Token]()
        has_case = not text.isupper()
        for speaker, doubtful_label, turn in split_turns(text, self._ends_with_colon):
            forms = combine([self._readings(part, has_case) for part in doubtful_label.split()])
            if forms and forms[0]:
                tokens.append(Token(doubtful_label, (*forms, ()), speaker))
            turn = self._without_phonetic_brackets(_BROKEN_WORD.sub(self._rejoin, turn))
            items = self._split_turn(self._orthography.spaced(turn), has_case, bool(speaker))
            tokens += (Token(*item, speaker) for item in items)
        return tokens

    def _ends_with_colon(self, name: str) -> bool:
        """Return whether the colon after a possible speaker's name is part of a word."""
        if self._orthography.inner_marks:
            return name.islower() and self._words(f"{name}:")[-1].endswith(":")
        return fold_word(f"{name}:") in self._spellings

    def _rejoin(self, broken: regex.Match[str]) -> str:
        """Join a word that is hyphenated across a line end, unless its parts are separate words."""
        head, tail = broken.groups()
        if fold_word(head + tail) in self._known:
            return head + tail
        if fold_word(f"{head}-{tail}") in self._known:
            return f"{head}-{tail}"
        are_words = all(fold_word(part) in self._known for part in (head, tail))
        is_new_word = tail[0].isupper() and not (head + tail).isupper()
        if is_new_word or (are_words and not self._orthography.is_graphemic):
            return f"{head}- {tail}"
        return head + tail

    def _without_phonetic_brackets(self, text: str) -> str:
        """Remove square brackets that enclose IPA, or all of the text for a model of letters."""
        is_enclosed = "[" in text and not split_words(_SQUARE_BRACKETS.sub(" ", text))
        is_phonetic = is_enclosed and self._orthography.is_graphemic
        return _SQUARE_BRACKETS.sub(
            lambda found: found[0][1:-1] if is_phonetic or IPA.search(found[0]) else found[0], text
        )

    def _split_turn(
        self, text: str, has_case: bool, is_dialogue: bool
    ) -> Iterator[tuple[str, tuple[Reading, ...]]]:
        """Yield the written text and the spoken forms of each token in one speaker's turn.

        `has_case` is False for a transcript in all capitals, where case does not mark acronyms.
        """
        pieces: list[tuple[str, bool]] = []
        for match in _PIECE.finditer(text):
            is_note, is_attached = bool(match["aside"]), text[match.start() - 1 : match.start()]
            if is_note and match[0][0] == "(" and len(match[0].split()) > MAX_ANNOTATION_WORDS:
                pieces += [(piece, False) for piece in match[0].split()]
            elif is_attached.strip() and not (is_note or pieces[-1][1]):
                pieces[-1] = pieces[-1][0] + match[0], False
            else:
                pieces.append((" ".join(match[0].split()), is_note))
        pieces.reverse()
        while pieces:
            typed, is_note = pieces.pop()
            if is_note:
                readings = self._note_readings(typed, has_case, is_dialogue)
            else:
                readings = self._readings(typed, has_case)
            if pieces and (with_magnitude := self._amount_with_magnitude(typed, pieces[-1][0])):
                typed, readings = f"{typed} {pieces.pop()[0]}", with_magnitude
            if any(readings):
                yield typed, tuple(readings)

    def _note_readings(self, typed: str, has_case: bool, is_dialogue: bool) -> list[Reading]:
        """Return the word sequences that a bracketed annotation like `{cough}` may be aligned as.

        It may match any sound or none. Text in round brackets may also be spoken as words, and so
        may text in square brackets that is long or in a dialogue, where they mark overlaps. `<unk>`
        and lexicon entries are not optional, and silence markers such as `<sil>` give [].
        """
        marker = " ".join(fold_word(typed).split())
        if marker in SILENT_MARKERS:
            return []
        if marker == UNKNOWN or marker in self._known.lexicon:
            return [(marker,)]
        inside = typed.strip("()[]").replace("_", " ").split()
        may_overlap = marker[0] == "[" and (is_dialogue or len(inside) > MAX_NOTE_WORDS)
        inside = inside if marker[0] == "(" or may_overlap else []
        forms = combine([self._readings(piece, has_case) for piece in inside])
        return [(marker,), *filter(None, forms), ()]

    def _amount_with_magnitude(self, amount: str, following: str) -> list[Reading]:
        """Return the spoken forms of a pair like "$5 million" ("five million dollars"), or []."""
        if not any(unicodedata.category(character) == "Sc" for character in amount):
            return []
        words, after, numerals = self._words(amount), self._words(following), self._numerals
        if not numerals or len(words) != 1 or len(after) != 1 or words[0] in self._known:
            return []
        return numerals.money(words[0], after) if after[0] in numerals.magnitudes else []

    def _words(self, piece: str) -> Reading:
        return self._orthography.split(piece, self._spellings)

    def _readings(self, piece: str, has_case: bool) -> list[Reading]:
        """Return the spoken forms of one whitespace-delimited piece of text."""
        is_capitals = has_case and piece.isupper()
        return combine([self._expand(word, is_capitals) for word in self._words(piece)])

    def _expand(self, word: str, is_capitals: bool) -> list[Reading]:
        """Return a word's spoken forms: itself if it is in the lexicon, and else its expansions.

        Compounds are split, and numbers and abbreviations are spelled out. A short word that was
        written in capitals may also be spoken letter by letter.
        """
        if word in self._known or is_marker(word):
            return [(word,)]
        for respelled in (
            word.replace("ʼ", "'"),
            word.replace("'", "ʼ"),
            _INNER_BRACKET.sub("", word),
        ):
            if respelled != word and respelled in self._known:
                return [(respelled,)]
        if self._orthography.is_spelled(word):
            return [(word,)]
        if len(parts := _INNER_COLON.split(word)) > 1:
            words = filter(None, map(normalise_word, parts))
            return combine([self._expand(part, is_capitals) for part in words])
        if len(parts := [part for part in _HYPHEN.split(word) if part]) > 1:
            if "".join(parts) in self._known and not all(part in self._known for part in parts):
                return [("".join(parts),)]  # the hyphens are between morphemes
            return combine([self._expand(part, is_capitals) for part in parts])
        has_signs = bool(_SIGN.search(word))
        numerals = self._numerals if has_signs or len(word) <= MAX_ACRONYM_LETTERS else None
        if numerals and (readings := numerals.abbreviated(word)):
            return [*readings, (word,)] if word.isalpha() else readings
        if numerals and has_signs and (readings := numerals.readings(word)):
            return readings
        if len(parts := [part for part in _COMPOUND_SEPARATOR.split(word) if part]) > 1:
            return combine([self._expand(part, is_capitals) for part in parts])
        is_initials = is_capitals and len(word) <= MAX_ACRONYM_LETTERS
        if is_initials and len(word) > 1 and all(letter in self._known for letter in word):
            return [tuple(word), (word,)]
        return [(word,)]

    @cached_property
    def _numerals(self) -> Numerals | None:
        return self._numerals_for(self._known)
