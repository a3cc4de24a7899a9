"""Words that a language model lacks, for a model whose units are letters.

    P(word | history) = P(<unk> | history) * P(its letters)

The second factor is a bigram of the letters in the language model's own words.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, Acceptor, Arc
from seqmodels.graphs.ngram import EMPTY_HISTORY, UNKNOWN, NGram
from seqmodels.ops.graph import NONE

MAX_LETTERS = 150  # the commonest; the loop has arcs for every pair of them
PRIOR_COUNT = 0.1  # of each pair


def with_unknown(ngram: NGram, rate: float) -> NGram:
    """The model with `<unk>` as a word whose unigram probability is `rate`.

    An ARPA file's own value is often only what smoothing left over, whatever the real rate.
    """
    own, word = ngram.settings(), len(ngram.words)
    if UNKNOWN in ngram.words:
        word = ngram.words.index(UNKNOWN)
        own |= {name: own[name].copy() for name in ("unigrams", "arc_weight")}
    else:  # it takes the number of the sentence's end, and so its place among the arcs
        own["words"], own["unigrams"] = (*ngram.words, UNKNOWN), np.append(ngram.unigrams, 0.0)
        own["first_arc"] = np.append(0, ngram.first_arc[1:] + 1)
        own["arc_token"] = ngram.arc_token + (ngram.arc_token >= word)
        for name, value in (("arc_token", word), ("arc_weight", 0), ("arc_state", EMPTY_HISTORY)):
            own[name] = np.insert(own[name], word, value)
    old = own["unigrams"][word]
    backoff = own["arc_weight"][word] - old if np.isfinite(old) else 0.0
    own["unigrams"][word], own["arc_weight"][word] = math.log(rate), math.log(rate) + backoff
    return NGram(**own)


def add_letter_loop(
    tree: Acceptor, units: Sequence[str], spellings: Iterable[tuple[int, ...]], word: int
) -> None:
    """Let a lexicon tree say any letters as `word`, weighted as they are in these `spellings`."""
    (root,) = tree.final
    text = np.array([0, *(unit for own in spellings for unit in (*own, 0))])  # 0 is a word's edge
    counts = np.bincount(text, minlength=len(units))
    letters = [unit for unit in range(len(FILLERS), len(units)) if len(units[unit]) == 1]
    letters = sorted(letters, key=lambda unit: -counts[unit])[:MAX_LETTERS]
    places = np.zeros(len(units), np.int64)
    places[letters] = np.arange(1, len(letters) + 1)
    pairs = np.full((len(letters) + 1,) * 2, PRIOR_COUNT)
    np.add.at(pairs, (places[text[:-1]], places[text[1:]]), 1)
    pairs[0, 0] = np.finfo(float).tiny  # no word is empty
    weights = np.log(pairs / pairs.sum(1, keepdims=True)).tolist()
    for before, row in enumerate(weights):
        source, name, begins = (("spelled", before), NONE, 0) if before else (root, word, BEGINS)
        for place, unit in enumerate(letters, 1):
            tree.arcs += [
                Arc(source, ("spelled", place), unit, row[place], name, begins),
                Arc(source, root, unit, row[place] + weights[place][0], name, begins + ENDS),
            ]
