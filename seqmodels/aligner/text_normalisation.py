"""Text normalisation for alignment: a written transcript to tokens with their spoken forms.

Speaker labels, time stamps and bracketed annotations are recognised. Numbers, abbreviations and
compounds are expanded only if the lexicon lacks them. A reading is one spoken form of a token, as
a tuple of words.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from seqmodels.aligner.numerals import Numerals, Reading, combine
from seqmodels.data.text.words import SILENT_MARKERS, fold_word, split_words
from seqmodels.decoding.pronunciation import BRACKETS, Vocabulary
from seqmodels.graphs.lexicon_expansion import UNKNOWN

MAX_ANNOTATION_WORDS, MAX_ACRONYM_LETTERS = 8, 5

_CLOCK = r"\d{1,2}:\d\d(?::\d\d)?(?:[.,]\d+)?"
_TIME_STAMP = re.compile(rf"[\[(]{_CLOCK}[\])]|^[ \t]*\d{{1,2}}:\d\d:\d\d(?:[.,]\d+)?\b", re.M)
_NAME = r"[^\W\d_][\w.'’-]{0,30}"
_LABEL = re.compile(
    rf"(?:^[ \t]*(?:- |>> )?({_NAME}(?: [\w.'’-]{{1,30}}){{0,2}})|(?<=[.?!] )({_NAME}))"
    r" {0,3}:(?=\s|$)",
    re.M,
)
_ANNOTATION = r"\(\([^()\n]{0,200}\)\)|\([^()\n]{1,200}\)|\[[^\[\]\n]{1,200}\]|\{[^{}\n]{1,200}\}"
_PIECE = re.compile(rf"(?<!\w)(?P<aside>{_ANNOTATION}|<[^<>\n]{{1,200}}>)(?!\w)|\S[^\s\[{{(]*")
_HYPHEN = re.compile(r"(?<=[^\W\d])-|-(?=[^\W\d])")  # beside a letter, so no minus sign
_COMPOUND_SEPARATOR = re.compile(r"[-/_.()\[\]{}]+")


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
    """

    def __init__(self, vocabulary: Vocabulary, spellings: Mapping[str, str]) -> None:
        self._known, self._spellings = vocabulary, spellings

    def read(self, texts: Iterable[str]) -> list[list[Token]]:
        """Split each transcript into written words with their possible spoken forms.

        The pronunciations of all the words are looked up, or guessed, in one batch.
        """
        found = list(map(self._tokens, texts))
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

    def _tokens(self, text: str) -> list[Token]:
        text, tokens = _TIME_STAMP.sub(" ", text), list[Token]()
        has_case = not text.isupper()
        for speaker, doubtful_label, turn in self._turns(text):
            forms = combine([self._readings(part, has_case) for part in doubtful_label.split()])
            if forms and forms[0]:
                tokens.append(Token(doubtful_label, (*forms, ()), speaker))
            tokens += (Token(*item, speaker) for item in self._split_turn(turn, has_case))
        return tokens

    def _turns(self, text: str) -> Iterator[tuple[str | None, str, str]]:
        """Split a transcript at speaker labels, and yield (speaker, possible label, text).

        A name before a colon is a label if it recurs, or if names start most lines. Any other that
        starts a line, as in "Warning: ...", may have been spoken. It is yielded as the possible
        label, which is otherwise "".
        """
        found = list(filter(self._may_be_label, _LABEL.finditer(text)))
        names = [(m[1] or m[2]).strip() for m in found]
        counts, n_opening = Counter(map(fold_word, names)), sum(bool(m[1]) for m in found)
        is_dialogue = 2 * n_opening > max(2, sum(bool(line.strip()) for line in text.splitlines()))
        opening = {fold_word(m[1]) for m in found if m[1]}
        spellings: dict[str, str] = {}
        speaker, doubtful, position = None, "", 0
        for match, name in zip(found, names, strict=True):
            key = fold_word(name)
            comes_again = counts[key] > 1 and (key in opening or name.isupper())
            is_label = comes_again or (match[1] and is_dialogue)
            if is_label or match[1]:
                yield speaker, doubtful, text[position : match.start()]
                position, doubtful = match.end(), "" if is_label else f"{name}:"
                speaker = spellings.setdefault(key, name) if is_label else speaker
        yield speaker, doubtful, text[position:]

    def _may_be_label(self, match: re.Match[str]) -> bool:
        """Return whether text before a colon could be a speaker's name.

        A phrase such as "He said:" cannot, nor can a word that the lexicon spells with the colon.
        """
        words = (match[1] or match[2]).split()
        is_phrase = len(words) > 1 and words[-1].islower() and len(words[-1]) > 1
        return not is_phrase and fold_word(match[0].split()[-1]) not in self._spellings

    def _split_turn(self, text: str, has_case: bool) -> Iterator[tuple[str, tuple[Reading, ...]]]:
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
                pieces.append((match[0], is_note))
        pieces.reverse()
        while pieces:
            typed, is_note = pieces.pop()
            expand = self._note_readings if is_note else self._readings
            readings = expand(typed, has_case)
            if pieces and (with_magnitude := self._amount_with_magnitude(typed, pieces[-1][0])):
                typed, readings = f"{typed} {pieces.pop()[0]}", with_magnitude
            if any(readings):
                yield typed, tuple(readings)

    def _note_readings(self, typed: str, has_case: bool) -> list[Reading]:
        """Return the word sequences that a bracketed annotation like `{cough}` may be aligned as.

        It may match any sound or none. Text in round brackets may also be spoken as words. `<unk>`
        and lexicon entries are not optional, and silence markers such as `<sil>` give [].
        """
        marker = " ".join(fold_word(typed).split())
        if marker in SILENT_MARKERS:
            return []
        if marker == UNKNOWN or marker in self._known.lexicon:
            return [(marker,)]
        inside = typed.strip("()").split() if marker[0] == "(" else []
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
        return split_words(piece, self._spellings)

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
        if len(parts := _HYPHEN.split(word)) > 1:
            return combine([self._expand(part, is_capitals) for part in parts if part])
        has_signs = any(c in "%&‰" or unicodedata.category(c)[0] in "NS" for c in word)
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
        return Numerals.for_lexicon(self._known)
