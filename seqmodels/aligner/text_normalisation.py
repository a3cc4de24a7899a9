"""A transcript as people type it, to tokens that each have one or more readings.

Only what the lexicon lacks is expanded.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from seqmodels.aligner.numerals import Numerals, Reading, joined
from seqmodels.data.text.words import SILENT_MARKERS, fold_word, split_words
from seqmodels.decoding.pronunciation import BRACKETS, Vocabulary
from seqmodels.graphs.lexicon_expansion import UNKNOWN

LONGEST_ASIDE, LONGEST_INITIALS = 8, 5  # in words, and in letters

_CLOCK = r"\d{1,2}:\d\d(?::\d\d)?(?:[.,]\d+)?"
_TIME_STAMP = re.compile(rf"[\[(]{_CLOCK}[\])]|^[ \t]*\d{{1,2}}:\d\d:\d\d(?:[.,]\d+)?\b", re.M)
_NAME = r"[^\W\d_][\w.'’-]{0,30}"
_LABEL = re.compile(
    rf"(?:^[ \t]*(?:- |>> )?({_NAME}(?: [\w.'’-]{{1,30}}){{0,2}})|(?<=[.?!] )({_NAME}))"
    r" {0,3}:(?=\s|$)",
    re.M,
)
_ASIDE = r"\(\([^()\n]{0,200}\)\)|\([^()\n]{1,200}\)|\[[^\[\]\n]{1,200}\]|\{[^{}\n]{1,200}\}"
_PIECE = re.compile(rf"(?<!\w)(?P<aside>{_ASIDE}|<[^<>\n]{{1,200}}>)(?!\w)|\S[^\s\[{{(]*")
_HYPHEN = re.compile(r"(?<=[^\W\d])-|-(?=[^\W\d])")  # beside a letter, so no minus sign
_JOINT = re.compile(r"[-/_.()\[\]{}]+")


class Token(NamedTuple):
    """What was typed between two spaces. An empty reading means that it may not have been said."""

    typed: str
    readings: tuple[Reading, ...]
    speaker: str | None = None

    @property
    def is_speech(self) -> bool:
        """False for a note such as `{cough}`, and for whatever else may be left unsaid."""
        return all(self.readings) and not is_marker(self.readings[0][0])


def is_marker(word: str) -> bool:
    return word[0] in BRACKETS


class TextReader:
    """`spellings` are the lexicon's own, as `own_spellings` gives them."""

    def __init__(self, vocabulary: Vocabulary, spellings: Mapping[str, str]) -> None:
        self._known, self._spellings = vocabulary, spellings

    def read(self, texts: Iterable[str]) -> list[list[Token]]:
        """Each text's tokens, whose words are all looked up together."""
        found = list(map(self._tokens, texts))
        readings = (reading for own in found for token in own for reading in token.readings)
        self._known.look_up(word for reading in readings for word in reading)
        return [list(map(self._sayable, tokens)) for tokens in found]

    def _sayable(self, token: Token) -> Token:
        """With the readings that the model can say. If there are none, its words stay whole."""
        variants = self._known.variants
        kept = [r for r in token.readings if all(w in variants or is_marker(w) for w in r)]
        if not any(kept):
            kept = [self._words(token.typed), *kept]
        return token._replace(readings=tuple(kept))

    def _tokens(self, text: str) -> list[Token]:
        text, tokens = _TIME_STAMP.sub(" ", text), list[Token]()
        has_case = not text.isupper()
        for speaker, doubtful_label, turn in self._turns(text):
            said = joined([self._readings(part, has_case) for part in doubtful_label.split()])
            if said and said[0]:
                tokens.append(Token(doubtful_label, (*said, ()), speaker))
            tokens += (Token(*own, speaker) for own in self._pieces(turn, has_case))
        return tokens

    def _turns(self, text: str) -> Iterator[tuple[str | None, str, str]]:
        """(speaker, a doubtful label, text). A name before a colon is a label if it comes again,
        or if names begin most lines. Otherwise it may be a word, as in "Warning: ...".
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
        """Not a phrase such as "and so:" or "He said:", nor a word that the lexicon spells so."""
        words = (match[1] or match[2]).split()
        is_phrase = len(words) > 1 and words[-1].islower() and len(words[-1]) > 1
        return not is_phrase and fold_word(match[0].split()[-1]) not in self._spellings

    def _pieces(self, text: str, has_case: bool) -> Iterator[tuple[str, tuple[Reading, ...]]]:
        pieces: list[tuple[str, bool]] = []
        for match in _PIECE.finditer(text):
            is_aside, is_attached = bool(match["aside"]), text[match.start() - 1 : match.start()]
            if is_aside and match[0][0] == "(" and len(match[0].split()) > LONGEST_ASIDE:
                pieces += [(piece, False) for piece in match[0].split()]
            elif is_attached.strip() and not (is_aside or pieces[-1][1]):
                pieces[-1] = pieces[-1][0] + match[0], False
            else:
                pieces.append((match[0], is_aside))
        pieces.reverse()
        while pieces:
            typed, is_aside = pieces.pop()
            readings = self._aside(typed, has_case) if is_aside else self._readings(typed, has_case)
            if pieces and (with_magnitude := self._large_sum(typed, pieces[-1][0])):
                typed, readings = f"{typed} {pieces.pop()[0]}", with_magnitude
            if any(readings):
                yield typed, tuple(readings)

    def _aside(self, typed: str, has_case: bool) -> list[Reading]:
        """Any sound or none; in round brackets, also the words themselves."""
        marker = " ".join(fold_word(typed).split())
        if marker in SILENT_MARKERS:
            return []
        if marker == UNKNOWN or marker in self._known.lexicon:
            return [(marker,)]
        inside = typed.strip("()").split() if marker[0] == "(" else []
        said = joined([self._readings(piece, has_case) for piece in inside])
        return [(marker,), *filter(None, said), ()]

    def _large_sum(self, amount: str, following: str) -> list[Reading]:
        """Such as "$5 million", which is read as "five million dollars"."""
        if not any(unicodedata.category(character) == "Sc" for character in amount):
            return []
        words, after, numerals = self._words(amount), self._words(following), self._numerals
        if not numerals or len(words) != 1 or len(after) != 1 or words[0] in self._known:
            return []
        is_sum = after[0] in numerals.magnitudes and numerals.is_money(words[0])
        return numerals.readings(words[0], after) if is_sum else []

    def _words(self, piece: str) -> Reading:
        return split_words(piece, self._spellings)

    def _readings(self, piece: str, has_case: bool) -> list[Reading]:
        is_capitals = has_case and piece.isupper()
        return joined([self._expanded(word, is_capitals) for word in self._words(piece)])

    def _expanded(self, word: str, is_capitals: bool) -> list[Reading]:
        if word in self._known or is_marker(word):
            return [(word,)]
        if len(parts := _HYPHEN.split(word)) > 1:
            return joined([self._expanded(part, is_capitals) for part in parts if part])
        has_signs = any(c in "%&‰" or unicodedata.category(c)[0] in "NS" for c in word)
        numerals = self._numerals if has_signs or len(word) <= LONGEST_INITIALS else None
        if numerals and (readings := numerals.abbreviated(word)):
            return [*readings, (word,)] if word.isalpha() else readings
        if numerals and has_signs and (readings := numerals.readings(word)):
            return readings
        if len(parts := [part for part in _JOINT.split(word) if part]) > 1:
            return joined([self._expanded(part, is_capitals) for part in parts])
        is_initials = is_capitals and len(word) <= LONGEST_INITIALS
        if is_initials and len(word) > 1 and all(letter in self._known for letter in word):
            return [tuple(word), (word,)]
        return [(word,)]

    @cached_property
    def _numerals(self) -> Numerals | None:
        return Numerals.known_to(self._known)
