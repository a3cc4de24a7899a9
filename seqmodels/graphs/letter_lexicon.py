"""A graphemic lexicon, for languages that have no pronunciation dictionary."""

import unicodedata
from collections.abc import Iterable

from seqmodels.graphs.lexicon import Lexicon


def letter_lexicon(words: Iterable[str]) -> Lexicon:
    """Return a graphemic lexicon, whose units are each word's letters, marks and digits."""
    return {
        word: (tuple(c for c in word if unicodedata.category(c)[0] in "LMN") or tuple(word),)
        for word in sorted(set(words))
        if word
    }
