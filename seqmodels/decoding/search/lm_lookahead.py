"""Language-model look-ahead: what the best word that a state can still lead to will cost.

Pronunciations are ranked in the order of the lexicon tree, so those that a state leads to lie in
one span of ranks. The best score in a span steers pruning until the word is known. A history that
lists no word of the span must back off, and does so at once, which lets its tokens merge.
"""

from typing import NamedTuple

import numpy as np

from seqmodels.graphs.ngram import NGram
from seqmodels.ops.cpu.compiled import kernel, lean_kernel
from seqmodels.ops.graph import NONE, Graph

ANY_WORD = 0  # the span of a state that may lead to most words, or to the end
WIDEST_SHARE = 0.25  # of the ranks; a wider span says too little to be worth a question
REMEMBERED = 1 << 17  # answers

ANSWER = np.dtype([("question", "i8"), ("paid", "f8"), ("history", "i4"), ("ahead", "f4")])


class LookAhead(NamedTuple):
    span_of_arc: np.ndarray  # [A], the span to ask about after each arc; ANY_WORD for none
    low: np.ndarray  # [spans]
    high: np.ndarray  # [spans], one past the last rank
    best_unigram: np.ndarray  # [spans]
    first: np.ndarray  # [histories + 1], where each one's listed words begin
    ranks: np.ndarray  # [listed], rising within a history
    weights: np.ndarray  # [listed]
    answers: np.ndarray  # the latest, of spans and of single words, by a hash of the question

    @classmethod
    def none(cls) -> "LookAhead":
        """No spans, and room for one answer: the same types, so that one kernel serves."""
        numbers, weights = np.zeros(0, np.int32), np.zeros(0, np.float32)
        return cls(numbers, numbers, numbers, weights, numbers, numbers, weights, _no_answers(1))

    @classmethod
    def of(cls, graph: Graph, arc_ranks: np.ndarray, words: np.ndarray, lm: NGram) -> "LookAhead":
        """`arc_ranks` [A] is NONE but on each word's one arc, and `words` has each rank's word."""
        low, high = _spans(graph.source, graph.destination, arc_ranks, graph.final, len(words))
        is_wide = (high - low > WIDEST_SHARE * len(words)) | (high <= low) | (graph.final > -np.inf)
        keys = np.append(0, np.where(is_wide, 0, low * (len(words) + 1) + high))
        keys, spans = np.unique(keys, return_inverse=True)
        before, after = spans[1:][graph.source], spans[1:][graph.destination]
        asks = (before != after) | (arc_ranks != NONE) | (graph.start[graph.source] > -np.inf)
        low, high = np.divmod(keys, len(words) + 1)
        unigrams = np.append(lm.arc_weight[words], -np.inf).astype(np.float32)
        best = np.maximum.reduceat(unigrams, np.stack([low, high], 1).ravel())[::2]
        numbers = (values.astype(np.int32) for values in (after * asks, low, high))
        answers = _no_answers(REMEMBERED)
        return cls(*numbers, best.copy(), *_listed_by_rank(lm, words), answers)  # type: ignore[call-arg]


def _no_answers(size: int) -> np.ndarray:
    answers = np.zeros(size, ANSWER)
    answers["question"] = NONE
    return answers


def _listed_by_rank(lm: NGram, words: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    by_word = np.argsort(words, kind="stable")
    first_rank = np.searchsorted(words[by_word], np.arange(len(lm.words) + 3))
    counts = np.diff(first_rank)[lm.arc_token]
    arcs = np.arange(len(counts), dtype=np.int32).repeat(counts)
    ranks = by_word[
        np.arange(len(arcs)) + (first_rank[lm.arc_token] - counts.cumsum() + counts)[arcs]
    ]
    first = np.append(0, counts.cumsum())[lm.first_arc]
    order = np.argsort(np.arange(lm.n_states).repeat(np.diff(first)) * len(words) + ranks)
    return first.astype(np.int32), ranks[order].astype(np.int32), lm.arc_weight[arcs[order]]


@kernel
def _spans(
    source: np.ndarray, destination: np.ndarray, ranks: np.ndarray, final: np.ndarray, n_ranks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and past the highest rank [S] of the next word. All, where there may be none."""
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
                low[state], high[state], changed = (
                    min(first, low[state]),
                    max(end, high[state]),
                    True,
                )
    return low, high


@lean_kernel
def answer(
    look: LookAhead, backoff_weight: np.ndarray, backoff_state: np.ndarray, history: int, span: int
) -> tuple[int, float, float]:
    """The history that is left, what backing off to it costs, and the span's best score there."""
    low, high = look.low[span], look.high[span]
    kept, paid, owed, ahead = NONE, 0.0, 0.0, -np.inf
    while history != 0:
        place, end = look.first[history], look.first[history + 1]
        last = end
        while place < last:
            middle = (place + last) // 2
            place, last = (middle + 1, last) if look.ranks[middle] < low else (place, middle)
        if kept == NONE and place < end and look.ranks[place] < high:
            kept, paid, owed = history, owed, 0.0
        while place < end and look.ranks[place] < high:
            ahead = max(ahead, owed + look.weights[place])
            place += 1
        owed += backoff_weight[history]
        history = backoff_state[history]
    if kept == NONE:
        kept, paid, owed = 0, owed, 0.0
    return kept, paid, max(ahead, owed + look.best_unigram[span])
