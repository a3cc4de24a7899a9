"""Open-vocabulary decoding: out-of-vocabulary words, for a model whose units are letters.

    P(word | history) = P(<unk> | history) * P(the word's letters)

The second factor is a letter bigram, estimated from the language model's vocabulary.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, Acceptor, Arc
from seqmodels.graphs.ngram import UNKNOWN, NGram
from seqmodels.ops.graph import NONE

MAX_LETTERS = 150  # only the most frequent, since the loop has arcs for every pair
PRIOR_COUNT = 0.1  # added to each bigram count


def with_unknown(ngram: NGram, rate: float) -> NGram:
    """Return a copy of the n-gram in which `<unk>` is a word with the unigram probability `rate`.

    Any existing value is replaced, because in an ARPA file it is often only the mass left by
    smoothing, and not the real out-of-vocabulary rate.
    """
    if UNKNOWN not in ngram.words:
        return ngram.with_words([UNKNOWN], rate)
    fields, word = ngram.settings(), ngram.words.index(UNKNOWN)
    fields |= {name: fields[name].copy() for name in ("unigrams", "arc_weight")}
    old = fields["unigrams"][word]
    backoff = fields["arc_weight"][word] - old if np.isfinite(old) else 0.0
    fields["unigrams"][word], fields["arc_weight"][word] = math.log(rate), math.log(rate) + backoff
    return NGram(**fields)


def zerogram() -> NGram:
    """Return a language model that prefers nothing: any word is `<unk>`, spelled at no cost."""
    ngram = NGram.uniform([UNKNOWN])
    ngram.order = 0
    return ngram


def add_letter_loop(
    tree: Acceptor, units: Sequence[str], spellings: Iterable[tuple[int, ...]] | None, word: int
) -> None:
    """Add paths to a lexicon `tree`, in place, that accept any sequence of letters as word `word`.

    The paths are weighted by a letter bigram, estimated from the unit sequences `spellings`. With
    None, they have no weights.
    """
    (root,) = tree.final
    # Unit 0 marks a word boundary.
    text = np.array([0, *(unit for spelling in spellings or () for unit in (*spelling, 0))])
    counts = np.bincount(text, minlength=len(units))
    letters = [unit for unit in range(len(FILLERS), len(units)) if len(units[unit]) == 1]
    letters = sorted(letters, key=lambda unit: -counts[unit])[:MAX_LETTERS]
    places = np.zeros(len(units), np.int64)
    places[letters] = np.arange(1, len(letters) + 1)
    pairs = np.full((len(letters) + 1,) * 2, PRIOR_COUNT)
    np.add.at(pairs, (places[text[:-1]], places[text[1:]]), 1)
    pairs[0, 0] = np.finfo(float).tiny  # no word is empty
    weights = (np.log(pairs / pairs.sum(1, keepdims=True)) * (spellings is not None)).tolist()
    for before, row in enumerate(weights):
        source, name, begins = (("spelled", before), NONE, 0) if before else (root, word, BEGINS)
        for place, unit in enumerate(letters, 1):
            tree.arcs += [
                Arc(source, ("spelled", place), unit, row[place], name, begins),
                Arc(source, root, unit, row[place] + weights[place][0], name, begins + ENDS),
            ]
