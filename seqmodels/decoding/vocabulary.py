"""Building a replacement grammar for a trained recogniser, and the pronunciations that it needs."""

import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.data.text.words import lexicon_spellings, split_words
from seqmodels.graphs.acceptor import FILLERS, GARBAGE
from seqmodels.graphs.grammar import Grammar, LanguageModel, Phrases, WordLoop
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import UNKNOWN, pronounce
from seqmodels.graphs.lm_cache import read_arpa_cached
from seqmodels.graphs.ngram import NGram

log = logging.getLogger(__name__)

MAX_LISTED, MAX_GUESSED = 150_000, 5000  # words in a list; words for letter-to-sound to guess


def swap_grammar(
    grammar: Grammar,
    lexicon: Lexicon,
    units: Sequence[str],
    words: Iterable[str] | None,
    phrases: Iterable[str] | None,
    language_model: str | os.PathLike | NGram | None,
    garbage: bool,
) -> tuple[Grammar, Lexicon]:
    """Build a grammar from a word list, a phrase list or an n-gram, and return it with a lexicon.

    This implements `Recogniser.with_grammar`. At most one of `words`, `phrases` and
    `language_model` may be given. With none, `grammar` is kept. The lexicon is extended with
    pronunciations for the grammar's words. With `garbage`, the word `<unk>` is added, and is
    pronounced as the garbage model, which matches any speech.
    """
    if sum(choice is not None for choice in (words, phrases, language_model)) > 1:
        raise SeqmodelsError("give only one of words, phrases and language_model")
    if words is phrases is language_model is None:  # an unchanged grammar keeps its garbage model
        garbage = garbage or (UNKNOWN in lexicon and UNKNOWN in grammar.words)
    spellings = lexicon_spellings(lexicon)
    if isinstance(language_model, NGram):
        grammar = LanguageModel(language_model)
    elif language_model is not None:
        grammar = LanguageModel(read_arpa_cached(Path(language_model), spellings))
    elif phrases is not None:
        texts = [phrases] if isinstance(phrases, str) else list(phrases)
        _check_length(" ".join(texts))
        grammar = Phrases(tuple(sorted({split_words(text, spellings) for text in texts} - {()})))
    elif words is not None:
        text = words if isinstance(words, str) else " ".join(words)
        _check_length(text)
        grammar = WordLoop(tuple(sorted(set(split_words(text, spellings)))))
    if garbage and UNKNOWN not in grammar.words:
        if isinstance(grammar, LanguageModel):
            raise SeqmodelsError(f"garbage needs the word {UNKNOWN} in the language model")
        grammar = _with_garbage(grammar)
    if words is not None or phrases is not None:
        lexicon = {**lexicon, **_guess_pronunciations(grammar.words, lexicon, units)}
    lexicon = complete_lexicon(grammar.words, lexicon, units)
    if grammar.words != (UNKNOWN,) and not lexicon.keys() & set(grammar.words):
        raise SeqmodelsError("the model can pronounce none of the grammar's words; give a lexicon")
    if garbage:
        lexicon[UNKNOWN] = ((FILLERS[GARBAGE],),)
    return grammar, lexicon


def complete_lexicon(words: Sequence[str], lexicon: Lexicon, units: Sequence[str]) -> Lexicon:
    """Return the lexicon with pronunciations added for `words`, and without `<unk>`.

    Missing words are looked up in CMUdict or spelled out. A warning lists those that cannot be
    pronounced with `units`.
    """
    found = pronounce([word for word in words if word != UNKNOWN], lexicon, units)
    if missing := [word for word in words if word not in found and word != UNKNOWN]:
        shown = format_list(missing)
        log.warning("%d words have no pronunciation in the model's units: %s", len(missing), shown)
    added = {w: tuple(tuple(units[u] for u in v) for v in ways) for w, ways in found.items()}
    return {word: entry for word, entry in {**lexicon, **added}.items() if word != UNKNOWN}


def _check_length(text: str) -> None:
    if (count := len(set(text.split()))) > MAX_LISTED:
        cause = f"the list has {count:,} different words, over the limit of {MAX_LISTED:,}"
        raise SeqmodelsError(f"{cause}; give a language model instead")


def _guess_pronunciations(words: Sequence[str], lexicon: Lexicon, units: Sequence[str]) -> Lexicon:
    """Return letter-to-sound pronunciations for the words that have no other, and log a warning."""
    if not (new := sorted(set(words) - pronounce(words, lexicon, units).keys() - {UNKNOWN})):
        return {}
    if len(new) > MAX_GUESSED:
        log.warning("%d pronunciations are too many to guess; give a lexicon", len(new))
        return {}
    from seqmodels.decoding.pronunciation import guessed_entries  # loads the search kernels

    found = guessed_entries(new, lexicon, units)
    if found:
        shown = format_list([f"{word} ({' '.join(ways[0])})" for word, ways in found.items()])
        log.warning("%d words have guessed pronunciations: %s", len(found), shown)
    return found


def _with_garbage(grammar: Phrases | WordLoop) -> Grammar:
    """Allow `<unk>` as a word of a word loop, or before, after or instead of each phrase."""
    if isinstance(grammar, WordLoop):
        return WordLoop((*grammar.words, UNKNOWN))
    around = ((), (UNKNOWN,))
    phrases = (a + phrase + b for phrase in grammar.phrases for a in around for b in around)
    return Phrases((*phrases, (UNKNOWN,)))
