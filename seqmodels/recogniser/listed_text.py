"""The spoken forms and pronunciations of a list of words or phrases, as the aligner reads them."""

import heapq
import logging
import re
from collections.abc import Iterable, Sequence
from functools import cache

from seqmodels.aligner.numerals import Reading
from seqmodels.aligner.text_normalisation import TextNormaliser, Token, is_marker
from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.data.text.words import lexicon_spellings, split_words
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import UNKNOWN, pronounce

log = logging.getLogger(__name__)

MAX_LISTED, MAX_GUESSED = 150_000, 5000  # words in a list; words for letter-to-sound to guess
MAX_GUESSES = 3  # per word; more would match the speech of other words
MAX_READINGS = 256  # of one entry; the most usual are kept

_NOT_ONLY_WORDS = re.compile(r"[\d(\[{<]")


class ListReader:
    """A reader of the entries of a word or phrase list, for a model with this lexicon and units."""

    def __init__(self, lexicon: Lexicon, units: Sequence[str]) -> None:
        self._lexicon, self._units = lexicon, tuple(units)
        self._vocabulary, spellings = Vocabulary(lexicon, self._units), lexicon_spellings(lexicon)
        self._normaliser = TextNormaliser(self._vocabulary, spellings)
        self._split = cache(lambda piece: split_words(piece, spellings))

    def check_size(self, texts: Sequence[str]) -> None:
        """Raise a `SeqmodelsError` if the entries have too many words, or too many to guess."""
        if len(pieces := {piece for text in texts for piece in text.split()}) > MAX_LISTED:
            cause = (
                f"the list has {len(pieces):,} different words, over the limit of {MAX_LISTED:,}"
            )
            raise SeqmodelsError(f"{cause}; give a language model instead")
        if len(pieces) > MAX_GUESSED:
            words = {word for piece in pieces for word in self._split(piece)}
            parts = (
                part for word in self._unlisted(words) for part in re.findall(r"[^\W\d_]+", word)
            )
            if len(new := self._unlisted(parts)) > MAX_GUESSED:
                raise SeqmodelsError(
                    f"{len(new):,} words have no pronunciation, and at most {MAX_GUESSED:,} can be "
                    f"guessed; give a lexicon for {format_list(new)}"
                )

    def readings(self, texts: Sequence[str]) -> dict[Reading, str]:
        """Return every word sequence that an entry may be spoken as, with the text of that entry.

        A sequence that fits several entries goes to the one for which it is the most usual.
        """
        plain = {
            text: tuple(w for piece in text.split() for w in self._split(piece)) for text in texts
        }
        # Most entries consist of dictionary words, which are much faster to read.
        written = [
            text
            for text, words in plain.items()
            if _NOT_ONLY_WORDS.search(text) or any(word not in self._vocabulary for word in words)
        ]
        # After a first token, no entry is taken for a speaker's label or a time stamp.
        read = self._normaliser.read(f"{UNKNOWN} {text}" for text in written)
        forms = {text: [words] for text, words in plain.items()}
        forms |= {
            text: self._sentences(tokens[1:]) for text, tokens in zip(written, read, strict=True)
        }
        ranked = [
            (n, text, words) for text in forms for n, words in enumerate(forms[text]) if words
        ]
        return {words: text for _, text, words in sorted(ranked, reverse=True)}

    def guesses(self, words: Sequence[str]) -> Lexicon:
        """Return letter-to-sound pronunciations for those of the words that have no other.

        Raises:
            SeqmodelsError: If a word cannot be pronounced with the model's units.
        """
        new, vocabulary = self._unlisted(words), self._vocabulary
        vocabulary.look_up(new)
        if missing := [word for word in new if word not in vocabulary.entries]:
            shown = format_list(missing)
            cause = f"the model cannot pronounce {shown}; leave them out, or give a lexicon"
            if len(missing) == len(set(words) - {UNKNOWN}):
                cause = "the model can pronounce none of the grammar's words; give a lexicon"
            raise SeqmodelsError(cause)
        if found := {word: vocabulary.entries[word][:MAX_GUESSES] for word in new}:
            shown = format_list([f"{word} ({' '.join(ways[0])})" for word, ways in found.items()])
            log.warning("%d words have guessed pronunciations: %s", len(found), shown)
        return found

    def _unlisted(self, words: Iterable[str]) -> list[str]:
        """Return the words that are not in the lexicon or CMUdict, and cannot be spelled out."""
        distinct = sorted(set(words) - {UNKNOWN})
        found = pronounce(distinct, self._lexicon, self._units)
        return [word for word in distinct if word not in found]

    def _sentences(self, tokens: Sequence[Token]) -> list[Reading]:
        """Return the word sequences that take one reading of each token, the most usual first."""
        best: list[tuple[int, Reading]] = [(0, ())]
        for token in tokens:
            spoken = [r for r in token.readings if not any(map(self._is_annotation, r))] or [()]
            longer = ((rank + n, words + r) for rank, words in best for n, r in enumerate(spoken))
            best = heapq.nsmallest(MAX_READINGS, longer)
        return [words for _, words in best]

    def _is_annotation(self, word: str) -> bool:
        return is_marker(word) and word != UNKNOWN and word not in self._lexicon
