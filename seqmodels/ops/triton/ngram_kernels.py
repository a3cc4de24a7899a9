"""Triton functions that look up many histories of a back-off n-gram at once.

They compute what `_ngram_step` of `decoding/search/token_passing.py` and `best_in_span` of
`decoding/search/lm_lookahead.py` do, for the lanes that are `active`. They only read memory.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from seqmodels.ops.triton.kernels import NO_WEIGHT


@triton.jit
def _any(mask):
    return tl.max(mask.to(tl.int32), 0) > 0


@triton.jit
def lower_bound(values, low, high, target):
    """Return the first index from `low` to `high` at which sorted `values` reach `target`."""
    longest = tl.max(high - low, 0)
    while longest > 0:
        middle = (low + high) >> 1
        is_below = tl.load(values + middle, low < high, 0) < target
        low, high = (
            tl.where(is_below & (low < high), middle + 1, low),
            tl.where(is_below, high, middle),
        )
        longest >>= 1
    return low


@triton.jit
def ngram_step(
    first_arc, arc_token, arc_weight, arc_state, backoff_weight, backoff_state,
    history, word, active,
):  # fmt: skip
    """Return each word's log weight after its history, which backs off, and the next history."""
    total = tl.zeros(history.shape, tl.float32)
    while _any(active):
        is_listed = active & (history != 0)  # the empty history has an arc for every word
        end = tl.load(first_arc + history + 1, is_listed, 0)
        arc = lower_bound(arc_token, tl.load(first_arc + history, is_listed, 0), end, word)
        backs_off = is_listed & (tl.load(arc_token + arc, arc < end, -1) != word)
        arc, is_found = tl.where(is_listed, arc, word), active & ~backs_off
        total += tl.load(arc_weight + arc, is_found, 0)
        total += tl.load(backoff_weight + history, backs_off, 0)
        shorter = tl.where(backs_off, tl.load(backoff_state + history, backs_off, 0), history)
        history = tl.where(is_found, tl.load(arc_state + arc, is_found, 0), shorter)
        active = backs_off
    return total, history


@triton.jit
def best_in_span(
    spans, best_unigram, first_rank, ranks, tree, n_leaves, backoff_weight, backoff_state,
    history, span, active,
):  # fmt: skip
    """Back off until a history has an n-gram in its span of pronunciations, and find the best one.

    Returns that history, the back-off log weight that leads to it, and the best log score from it.
    """
    low, high = tl.load(spans + 2 * span, active, 0), tl.load(spans + 2 * span + 1, active, 0)
    kept, applied = tl.zeros_like(history), tl.zeros(history.shape, tl.float32)
    backoff, ahead = tl.zeros_like(applied), tl.full(history.shape, NO_WEIGHT, tl.float32)
    is_listed = active & (history != 0)
    while _any(is_listed):
        end = tl.load(first_rank + history + 1, is_listed, 0)
        begin = lower_bound(ranks, tl.load(first_rank + history, is_listed, 0), end, low)
        end = lower_bound(ranks, begin, end, high)
        kept = tl.where((kept == 0) & (begin < end), history, kept)
        ahead = tl.maximum(ahead, backoff + _range_max(tree, n_leaves + begin, n_leaves + end))
        weight = tl.load(backoff_weight + history, is_listed, 0)
        applied += tl.where(kept == 0, weight, 0)
        backoff += tl.where(kept == 0, 0, weight)
        history = tl.load(backoff_state + history, is_listed, 0)
        is_listed = history != 0
    return kept, applied, tl.maximum(ahead, backoff + tl.load(best_unigram + span, active, 0))


@triton.jit
def _range_max(tree, low, high):
    """Return the maximum of the leaves `low` to `high` of a segment tree, in logarithmic time."""
    best = tl.full(low.shape, NO_WEIGHT, tl.float32)
    while _any(low < high):
        best = tl.maximum(best, tl.load(tree + low, (low < high) & (low % 2 == 1), NO_WEIGHT))
        best = tl.maximum(best, tl.load(tree + high - 1, (low < high) & (high % 2 == 1), NO_WEIGHT))
        low, high = (low + 1) >> 1, high >> 1
    return best
