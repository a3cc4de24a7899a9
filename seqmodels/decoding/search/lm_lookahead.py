"""Language-model look-ahead: the n-gram score of the best word that a tree state can still reach.

Pronunciations are numbered (ranked) in the order of the lexicon tree, so those that a state leads
to form one contiguous span of ranks. The best score in the span guides pruning until the word is
known. A history with no explicit n-gram for any word in the span backs off immediately, which lets
its tokens recombine with others.
"""

from typing import NamedTuple

import numpy as np

from seqmodels.graphs.ngram import NGram
from seqmodels.ops.cpu.compiled import kernel, noalloc_kernel
from seqmodels.ops.graph import NONE, Graph

ANY_WORD = 0  # the span of a state that can lead to a large share of the words, or to the end
WIDEST_SHARE = 0.25  # of all ranks; a wider span is too uninformative to be worth a lookup
CACHE_SIZE = 1 << 17  # entries; a power of two

CACHE_ENTRY = np.dtype([("key", "i8"), ("applied", "f8"), ("history", "i4"), ("ahead", "f4")])


class LookAhead(NamedTuple):
    """Tables of the best n-gram score in each span of pronunciations in a lexicon tree.

    Attributes:
        span_of_arc: The span to look up after each arc `[A]`, or ANY_WORD if none is needed.
        low: The first pronunciation rank of each span.
        high: One past the last rank of each span.
        best_unigram: The best unigram log probability in each span.
        first: Where each n-gram history's entries begin in `ranks` and `weights`,
            `[histories + 1]`.
        ranks: The pronunciations that have an explicit n-gram, in increasing order for each
            history.
        weights: The log weight of each entry of `ranks`.
        cache: A hash table of recent lookups of spans and of single words. An entry has a `key`,
            the next `history`, the log weight `applied` to the path, and the look-ahead score
            `ahead`.
    """

    span_of_arc: np.ndarray
    low: np.ndarray  # [spans]
    high: np.ndarray
    best_unigram: np.ndarray  # [spans]
    first: np.ndarray
    ranks: np.ndarray
    weights: np.ndarray
    cache: np.ndarray

    @classmethod
    def none(cls) -> "LookAhead":
        """Return empty language-model look-ahead arrays, of the dtypes that Numba expects."""
        numbers, weights = np.zeros(0, np.int32), np.zeros(0, np.float32)
        return cls(numbers, numbers, numbers, weights, numbers, numbers, weights, empty_cache(1))

    @classmethod
    def of(cls, graph: Graph, arc_ranks: np.ndarray, words: np.ndarray, lm: NGram) -> "LookAhead":
        """Precompute language-model look-ahead for a lexicon prefix tree `graph` and an n-gram.

        A pronunciation's rank is its index in sorted order. `arc_ranks` `[A]` has it on one of the
        pronunciation's arcs, and NONE elsewhere. `words` has the n-gram's word id for each rank.
        """
        low, high = _spans(graph.source, graph.destination, arc_ranks, graph.final, len(words))
        is_wide = (high - low > WIDEST_SHARE * len(words)) | (high <= low) | (graph.final > -np.inf)
        keys = np.append(0, np.where(is_wide, 0, low * (len(words) + 1) + high))
        keys, spans = np.unique(keys, return_inverse=True)
        before, after = spans[1:][graph.source], spans[1:][graph.destination]
        needs_lookup = (
            (before != after) | (arc_ranks != NONE) | (graph.start[graph.source] > -np.inf)
        )
        low, high = np.divmod(keys, len(words) + 1)
        unigrams = np.append(lm.arc_weight[words], -np.inf).astype(np.float32)
        best = np.maximum.reduceat(unigrams, np.stack([low, high], 1).ravel())[::2]
        numbers = (values.astype(np.int32) for values in (after * needs_lookup, low, high))
        cache = empty_cache(CACHE_SIZE)
        return cls(*numbers, best.copy(), *_listed_by_rank(lm, words), cache)  # type: ignore[call-arg]


def empty_cache(size: int) -> np.ndarray:
    """Return a cache of `size` look-ahead scores, with no entry filled."""
    cache = np.zeros(size, CACHE_ENTRY)
    cache["key"] = NONE
    return cache


def _listed_by_rank(lm: NGram, words: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the pronunciations that have an explicit n-gram after each history, in sorted order.

    `words` has the word id of each pronunciation in the lexicon tree. Returns each history's start
    offset, the pronunciations' indices, and their n-gram log weights.
    """
    by_word = np.argsort(words, kind="stable")
    first_rank = np.searchsorted(words[by_word], np.arange(len(lm.words) + 3))
    counts = np.diff(first_rank)[lm.arc_token]
    arcs = np.arange(len(counts), dtype=np.int32).repeat(counts)
    offsets = first_rank[lm.arc_token] - counts.cumsum() + counts
    ranks = by_word[np.arange(len(arcs)) + offsets[arcs]]
    first = np.append(0, counts.cumsum())[lm.first_arc]
    order = np.argsort(np.arange(lm.n_states).repeat(np.diff(first)) * len(words) + ranks)
    return first.astype(np.int32), ranks[order].astype(np.int32), lm.arc_weight[arcs[order]]


@kernel
def _spans(
    source: np.ndarray, destination: np.ndarray, ranks: np.ndarray, final: np.ndarray, n_ranks: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the range `[low, high)` of pronunciations that each lexicon-tree state can lead to.

    `ranks` has each arc's pronunciation index, or NONE. A state from which the utterance can end
    without another word gets the whole range.
    """
    low, high = np.empty(len(final), np.int64), np.empty(len(final), np.int64)
    for state in range(len(final)):
        low[state], high[state] = (0, n_ranks) if final[state] > -np.inf else (n_ranks, 0)
    changed = True
    while changed:
        changed = False
        for arc in range(len(source)):
            state, first, end = source[arc], ranks[arc], ranks[arc] + 1
            if first == NONE:
                first, end = low[destination[arc]], high[destination[arc]]
            if first < low[state] or end > high[state]:
                low[state], high[state] = min(first, low[state]), max(end, high[state])
                changed = True
    return low, high


@noalloc_kernel
def best_in_span(
    table: LookAhead, backoff_weight: np.ndarray, backoff_state: np.ndarray, history: int, span: int
) -> tuple[int, float, float]:
    """Return the LM look-ahead score: the best n-gram score of a tree node's words after a history.

    `span` identifies the node's range of pronunciations. The history first backs off until it has
    an explicit n-gram in that range. Returns that history, the back-off log weight that leads to
    it, and the range's best log score from there.
    """
    low, high = table.low[span], table.high[span]
    kept, applied, backoff, ahead = NONE, 0.0, 0.0, -np.inf
    while history != 0:
        at, end = table.first[history], table.first[history + 1]
        last = end
        while at < last:
            middle = (at + last) // 2
            at, last = (middle + 1, last) if table.ranks[middle] < low else (at, middle)
        if kept == NONE and at < end and table.ranks[at] < high:
            kept, applied, backoff = history, backoff, 0.0
        while at < end and table.ranks[at] < high:
            ahead = max(ahead, backoff + table.weights[at])
            at += 1
        backoff += backoff_weight[history]
        history = backoff_state[history]
    if kept == NONE:
        kept, applied, backoff = 0, backoff, 0.0
    return kept, applied, max(ahead, backoff + table.best_unigram[span])
