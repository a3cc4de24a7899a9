"""The reading of a list of hot words, and their addition to each kind of grammar."""

import math
from collections.abc import Iterable, Sequence

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.graphs.boosting import boost_phrases
from seqmodels.graphs.grammar import Grammar, LanguageModel, Phrases, WordLoop
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.ngram import UNKNOWN, NGram
from seqmodels.recogniser.grammar_choice import distinct_texts, with_garbage
from seqmodels.recogniser.listed_text import ListReader


def check_boost(boost: float) -> None:
    if not (isinstance(boost, int | float) and 0 <= boost < math.inf):
        raise SeqmodelsError(f"expected a boost of 0 or more for the hot words, got {boost!r}")


def read_hotwords(
    hotwords: Iterable[str], lexicon: Lexicon, units: Sequence[str]
) -> tuple[Phrases, Lexicon]:
    """Return the spoken forms of the hot words, and the lexicon with their pronunciations added."""
    reader, texts = ListReader(lexicon, units), distinct_texts(hotwords)
    reader.check_size(texts)
    typed = dict(sorted(reader.readings(texts).items()))
    spoken = Phrases(tuple(typed), tuple(typed.values()))
    if UNKNOWN in spoken.words:
        raise SeqmodelsError(f"{UNKNOWN} cannot be a hot word; use garbage to skip other speech")
    known = {word: lexicon[word] for word in spoken.words if word in lexicon}
    return spoken, lexicon | complete_lexicon(
        spoken.words, known | reader.guesses(spoken.words), units
    )


def add_hotwords(grammar: Grammar, hotwords: Phrases, boost: float) -> Grammar:
    """Boost the hot words in an n-gram or a word loop, or add them to a list of phrases."""
    if isinstance(grammar, Phrases):
        added = with_garbage(hotwords) if UNKNOWN in grammar.words else hotwords
        assert isinstance(added, Phrases)
        typed = added.typed_by_words | dict.fromkeys(grammar.phrases, "") | grammar.typed_by_words
        return Phrases(tuple(typed), tuple(typed.values()), grammar.reject)
    ngram = NGram.uniform(grammar.words) if isinstance(grammar, WordLoop) else grammar.ngram
    return LanguageModel(boost_phrases(ngram, hotwords.phrases, boost))
