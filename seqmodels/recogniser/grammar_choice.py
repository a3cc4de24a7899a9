"""The construction of a replacement grammar for a trained recogniser, with its lexicon."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.text.words import lexicon_spellings
from seqmodels.decoding.pronunciation import BRACKETS
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.graphs.acceptor import FILLERS, GARBAGE
from seqmodels.graphs.builder import MAX_ARCS
from seqmodels.graphs.grammar import Grammar, LanguageModel, Phrases, WordLoop
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import GARBAGE_WORD, UNKNOWN, expand_words, pronounce
from seqmodels.graphs.lm_cache import read_arpa_cached
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.topology import Topology
from seqmodels.recogniser.listed_text import ListReader

NEW_WORDS_SHARE = 0.05  # the most unigram probability that a lexicon's new words get together
N_BLOCKS, BLOCK_SIZE = 5, 100  # of neighbouring phrases, from which a graph's size is estimated


def swap_grammar(
    grammar: Grammar,
    lexicon: Lexicon,
    topology: Topology,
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
    if isinstance(language_model, NGram):
        grammar = LanguageModel(language_model)
    elif language_model is not None:
        grammar = LanguageModel(read_arpa_cached(Path(language_model), lexicon_spellings(lexicon)))
    elif (listed := phrases if words is None else words) is not None:
        reader, texts = ListReader(lexicon, topology.units), distinct_texts(listed)
        reader.check_size(texts)
        if words is None:
            _check_graph_size(texts, reader, lexicon, topology, garbage)
        grammar = (
            _phrases(texts, reader) if words is None else WordLoop(_phrases(texts, reader).words)
        )
        lexicon = {**lexicon, **reader.guesses(grammar.words)}
        garbage = garbage or UNKNOWN in grammar.words
    else:  # an unchanged grammar keeps its garbage model
        garbage = garbage or (UNKNOWN in lexicon and UNKNOWN in grammar.words)
    if garbage and UNKNOWN not in grammar.words:
        if isinstance(grammar, LanguageModel):
            raise SeqmodelsError(f"garbage needs the word {UNKNOWN} in the language model")
        grammar = with_garbage(grammar)
    lexicon = complete_lexicon(grammar.words, lexicon, topology.units)
    if grammar.words != (UNKNOWN,) and not lexicon.keys() & set(grammar.words):
        raise SeqmodelsError("the model can pronounce none of the grammar's words; give a lexicon")
    if garbage:
        lexicon[UNKNOWN] = ((FILLERS[GARBAGE],),)
    return grammar, lexicon


def with_new_words(ngram: NGram, words: Iterable[str]) -> NGram:
    """Return the n-gram with a unigram for each of the words that it lacks, except annotations.

    Each is as probable as the n-gram's average word, unless that gives them over 5% together.
    """
    if not (new := sorted(w for w in set(words) - set(ngram.words) if w[0] not in BRACKETS)):
        return ngram
    return ngram.with_words(new, min(1 / len(ngram.words), NEW_WORDS_SHARE / len(new)))


def distinct_texts(listed: Iterable[str]) -> list[str]:
    """Return a list's distinct entries in sorted order, after checking that they are strings."""
    texts = [listed] if isinstance(listed, str) else list(listed)
    if others := [text for text in texts if not isinstance(text, str)]:
        raise SeqmodelsError(f"expected each word or phrase as a string, got {others[0]!r:.80}")
    return sorted({" ".join(text.split()) for text in texts})


def _phrases(texts: Sequence[str], reader: ListReader) -> Phrases:
    if not (typed := dict(sorted(reader.readings(texts).items()))):
        raise SeqmodelsError("the list of words or phrases has no words in it")
    return Phrases(tuple(typed), tuple(typed.values()), reject=True)


def _check_graph_size(
    texts: Sequence[str], reader: ListReader, lexicon: Lexicon, topology: Topology, garbage: bool
) -> None:
    """Compile a sample of many sorted phrases, and raise if all would have too many arcs."""
    if len(texts) <= 2 * N_BLOCKS * BLOCK_SIZE:
        return
    firsts = range(0, len(texts) - BLOCK_SIZE, len(texts) // N_BLOCKS)
    sample = [text for first in firsts for text in texts[first : first + BLOCK_SIZE]]
    phrases = _phrases(sample, reader)
    grammar = with_garbage(phrases) if garbage else phrases
    known = pronounce(grammar.words, lexicon, topology.units) | {UNKNOWN: GARBAGE_WORD}
    variants = [known.get(word, ()) for word in grammar.words]
    graph = topology.compile(expand_words(grammar.acceptor(), variants, topology.silence))
    if (n_arcs := graph.n_arcs * len(texts) / len(sample)) > MAX_ARCS:
        raise SeqmodelsError(
            f"{len(texts):,} phrases need about {n_arcs / 1e6:.0f} million arcs, and a graph can "
            f"have {MAX_ARCS:,}; give fewer, or a language model from `NGram.estimate`"
        )


def with_garbage(grammar: Phrases | WordLoop) -> Grammar:
    """Allow `<unk>` as a word of a word loop, or before, after or instead of each phrase."""
    if isinstance(grammar, WordLoop):
        return WordLoop((*grammar.words, UNKNOWN))
    around = [(a, b) for a in ((), (UNKNOWN,)) for b in ((), (UNKNOWN,))]
    phrases = (a + phrase + b for phrase in grammar.phrases for a, b in around)
    typed = tuple(text for text in grammar.typed for _ in around)
    return Phrases((*phrases, (UNKNOWN,)), typed, grammar.reject)
