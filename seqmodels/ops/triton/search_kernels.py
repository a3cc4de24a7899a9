"""Triton kernels for beam search by token passing, with one program for each clip.

A token is the best path into a pair of a graph state and an n-gram history. A candidate is a token
followed by one arc. The tables are those of `ops/triton/search.py`.

Synchronisation: a program touches only its own clip's buffers. Its work is a series of passes with
a barrier after each, and no pass reads what the same pass writes, except through atomic operations.
Their results are read in a later pass, bypassing the L1 cache. The order in which threads run
decides which slot of the hash table a token gets, and nothing else.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from seqmodels.ops.triton.kernels import LOWEST, NO_WEIGHT
from seqmodels.ops.triton.launch import kernel
from seqmodels.ops.triton.ngram_kernels import best_in_span, lower_bound, ngram_step

# The fields of an arc, of a link, and of a clip's summary.
DESTINATION, COLUMN, WORD, SPAN, CLUSTER, N_ARC_FIELDS = map(tl.constexpr, range(6))
LINK_SOURCE, LINK_DESTINATION, LINK_ARC, LINK_FRAME, N_LINK_FIELDS = map(tl.constexpr, range(5))
N_TOKENS, N_NODES, N_SUMMARY_FIELDS = map(tl.constexpr, range(3))
# The rows of a clip's integer workspace: three of the tokens, and the others of the candidates.
STATE, HISTORY, WORDS, FIRST_CANDIDATE = map(tl.constexpr, range(4))
SOURCE, ARC, NEW_HISTORY, NEW_WORDS, SLOT, WINNER, NODE, N_INTEGERS = map(
    tl.constexpr, range(4, 12)
)
# The rows of its float workspace. AHEAD is the language-model look-ahead that SCORE includes.
# OUTLOOK adds the acoustic look-ahead, and REACHED is the OUTLOOK of the winners only.
SCORE, AHEAD, NEW_SCORE, NEW_AHEAD, OUTLOOK, REACHED, N_FLOATS = map(tl.constexpr, range(7))

EMPTY = tl.constexpr(-1)  # in the hash table
NEARLY_FULL, BISECTIONS = tl.constexpr(0.95), tl.constexpr(24)


@kernel
def pass_tokens(
    first, arcs, weight,
    first_arc, arc_token, arc_weight, arc_state, backoff_weight, backoff_state, has_lm,
    spans, best_unigram, first_rank, ranks, tree, n_leaves,
    scores, futures, lengths, settings, min_active, max_active, other_words_only,
    integers, floats, table, links, slacks, first_link, summary, shifts,
    n_starts, size, max_links, n_frames, n_columns, n_clusters, BLOCK: tl.constexpr,
):  # fmt: skip
    """Search one clip from the `n_starts` tokens in its workspace, and record the lattice's links.

    `settings` has the acoustic scale, the beam and the lattice's width. The workspace has `size`
    columns, and `table` `[B, 2, 2 * size]` is an empty hash table of keys and of best candidates.
    The last frame's tokens stay in the workspace, less the normaliser in `shifts`. A clip that
    overflows a buffer ends with no token.
    """
    b = tl.program_id(0).to(tl.int64)
    scale, beam, width = tl.load(settings), tl.load(settings + 1), tl.load(settings + 2)
    integers, floats = integers + b * N_INTEGERS * size, floats + b * N_FLOATS * size
    table, first_link = table + b * 4 * size, first_link + b * (n_frames + 1)
    links, slacks = links + b * max_links * N_LINK_FIELDS, slacks + b * max_links
    length, shift = tl.load(lengths + b), tl.zeros((), tl.float64)
    n_tokens, n_nodes, n_links, t = n_starts, n_starts, 0, 0
    while (t < length) & (n_tokens > 0):
        n = _count_candidates(first, integers, size, n_tokens, BLOCK)
        n = tl.where(n <= size, n, 0)
        tl.debug_barrier()
        best = _expand(
            first, arcs, weight,
            first_arc, arc_token, arc_weight, arc_state, backoff_weight, backoff_state, has_lm,
            spans, best_unigram, first_rank, ranks, tree, n_leaves,
            scores + (b * n_frames + t) * n_columns, futures + (b * n_frames + t) * n_clusters,
            scale, integers, floats, size, n_tokens, n, BLOCK,
        )  # fmt: skip
        tl.debug_barrier()
        reach = tl.where(n_tokens <= min_active, 2 * beam, beam)
        _recombine(arcs, integers, floats, table, size, n, best - reach, BLOCK)
        tl.debug_barrier()
        worst = _find_winners(integers, floats, table, size, n, BLOCK)
        tl.debug_barrier()
        reached = floats + REACHED * size
        threshold = _threshold(reached, n, tl.maximum(worst, best - beam), best, max_active, BLOCK)
        if reach > beam:
            threshold = tl.minimum(
                threshold, _threshold(reached, n, worst, best, min_active, BLOCK)
            )
        n_new = _keep_tokens(arcs, integers, floats, table, size, n, threshold, best, BLOCK)
        tl.debug_barrier()
        n_links = _add_links(
            integers, floats, size, n, threshold, width, other_words_only,
            links, slacks, n_links, max_links, n_nodes - n_tokens, n_nodes, t, BLOCK,
        )  # fmt: skip
        n_tokens = tl.where(n_links <= max_links, n_new, 0)
        n_nodes += n_new
        shift += best.to(tl.float64)
        t += 1
        tl.store(first_link + t, n_links)
        tl.debug_barrier()
    tl.store(summary + b * N_SUMMARY_FIELDS + N_TOKENS, n_tokens)
    tl.store(summary + b * N_SUMMARY_FIELDS + N_NODES, n_nodes)
    tl.store(shifts + b, shift)


@triton.jit
def _count_candidates(first, integers, size, n_tokens, BLOCK: tl.constexpr):
    """Number the arcs that leave the tokens, and return how many there are."""
    n, low = 0, 0
    while low < n_tokens:
        i = low + tl.arange(0, BLOCK)
        state = tl.load(integers + STATE * size + i, i < n_tokens, 0)
        degree = tl.load(first + state + 1, i < n_tokens, 0) - tl.load(
            first + state, i < n_tokens, 0
        )
        offset = n + tl.cumsum(degree, 0) - degree
        tl.store(integers + FIRST_CANDIDATE * size + i, offset, i < n_tokens)
        n += tl.sum(degree, 0)
        low += BLOCK
    return n


@triton.jit
def _expand(
    first, arcs, weight,
    first_arc, arc_token, arc_weight, arc_state, backoff_weight, backoff_state, has_lm,
    spans, best_unigram, first_rank, ranks, tree, n_leaves,
    frame, future, scale, integers, floats, size, n_tokens, n, BLOCK: tl.constexpr,
):  # fmt: skip
    """Score the `n` candidates, a lane each, and return the best outlook."""
    best, low, offsets = tl.full((), LOWEST, tl.float32), 0, integers + FIRST_CANDIDATE * size
    while low < n:
        c = low + tl.arange(0, BLOCK)
        valid = c < n
        i = lower_bound(offsets, tl.zeros_like(c), tl.where(valid, n_tokens, 0), c + 1) - 1
        arc = tl.load(first + tl.load(integers + STATE * size + i, valid, 0), valid, 0)
        arc += c - tl.load(offsets + i, valid, 0)
        fields = arcs + arc * N_ARC_FIELDS
        word, span = tl.load(fields + WORD, valid, -1), tl.load(fields + SPAN, valid, 0)
        history = tl.load(integers + HISTORY * size + i, valid, 0)
        ahead = tl.load(floats + AHEAD * size + i, valid, 0)
        score = tl.load(floats + SCORE * size + i, valid, 0) + tl.load(weight + arc, valid, 0)
        score += scale * tl.load(frame + tl.load(fields + COLUMN, valid, 0), valid, 0)

        ends_word = (word >= 0) & (has_lm != 0)
        applied, history = ngram_step(
            first_arc, arc_token, arc_weight, arc_state, backoff_weight, backoff_state,
            history, word, ends_word,
        )  # fmt: skip
        score += tl.where(ends_word, applied - ahead, 0)
        ahead = tl.where(ends_word, 0, ahead)
        kept, applied, new_ahead = best_in_span(
            spans, best_unigram, first_rank, ranks, tree, n_leaves, backoff_weight, backoff_state,
            history, span, span != 0,
        )  # fmt: skip
        score += tl.where(span != 0, applied + new_ahead - ahead, 0)
        outlook = score + tl.load(future + tl.load(fields + CLUSTER, valid, 0), valid, 0)
        outlook = tl.where(valid & (outlook > LOWEST), outlook, NO_WEIGHT)  # which drops NaN

        words = tl.load(integers + WORDS * size + i, valid, 0).to(tl.int64)
        words = tl.where(word >= 0, (words * 1_000_003 + word + 1) & 0x7FFFFFFF, words)
        tl.store(integers + SOURCE * size + c, i, valid)
        tl.store(integers + ARC * size + c, arc, valid)
        tl.store(integers + NEW_HISTORY * size + c, tl.where(span != 0, kept, history), valid)
        tl.store(integers + NEW_WORDS * size + c, words.to(tl.int32), valid)
        tl.store(floats + NEW_SCORE * size + c, score, valid)
        tl.store(floats + NEW_AHEAD * size + c, tl.where(span != 0, new_ahead, ahead), valid)
        tl.store(floats + OUTLOOK * size + c, outlook, valid)
        best = tl.maximum(best, tl.max(outlook, 0))
        low += BLOCK
    return best


@triton.jit
def _recombine(arcs, integers, floats, table, size, n, cutoff, BLOCK: tl.constexpr):
    """Give candidates with the same state and history one slot, and record the best in each slot.

    A key claims its slot by compare-and-swap, with linear probing. At most half the slots are used.
    """
    low = 0
    while low < n:
        c = low + tl.arange(0, BLOCK)
        outlook = tl.load(floats + OUTLOOK * size + c, c < n, NO_WEIGHT)
        live = outlook > cutoff
        arc = tl.load(integers + ARC * size + c, live, 0)
        state = tl.load(arcs + arc * N_ARC_FIELDS + DESTINATION, live, 0).to(tl.int64)
        history = tl.load(integers + NEW_HISTORY * size + c, live, 0).to(tl.int64)
        key, hashed = history << 32 | state, (state * 0x4F1BBCDD + history * 0x42F5E53B) >> 8
        slot, pending = tl.where(live, hashed, c) & (2 * size - 1), live
        while tl.max(pending.to(tl.int32), 0) > 0:
            # A compare-and-swap has no mask, so idle lanes expect a value that no slot can have.
            expected = tl.where(pending, EMPTY, EMPTY - 1).to(tl.int64)
            found = tl.atomic_cas(table + slot, expected, key, sem="relaxed")
            pending = pending & (found != EMPTY) & (found != key)
            slot = tl.where(pending, (slot + 1) & (2 * size - 1), slot)
        # An integer that sorts by the outlook, and then prefers the first candidate.
        bits = outlook.to(tl.int32, bitcast=True).to(tl.int64)
        rank = (tl.where(bits < 0, ~bits, bits + 0x7FFFFFFF + 1) << 31) | (size - 1 - c)
        tl.atomic_max(table + 2 * size + slot, rank, live, sem="relaxed")
        tl.store(integers + SLOT * size + c, tl.where(live, slot, EMPTY).to(tl.int32), c < n)
        low += BLOCK


@triton.jit
def _find_winners(integers, floats, table, size, n, BLOCK: tl.constexpr):
    """Tell each candidate the best one in its slot, and return the worst outlook of a winner."""
    worst, low = tl.full((), -LOWEST, tl.float32), 0
    while low < n:
        c = low + tl.arange(0, BLOCK)
        slot = tl.load(integers + SLOT * size + c, c < n, EMPTY)
        rank = tl.load(table + 2 * size + slot, slot != EMPTY, 0, cache_modifier=".cg")
        winner = tl.where(slot != EMPTY, size - 1 - (rank & (size - 1)).to(tl.int32), EMPTY)
        reached = tl.load(floats + OUTLOOK * size + c, winner == c, NO_WEIGHT)
        tl.store(integers + WINNER * size + c, winner, c < n)
        tl.store(floats + REACHED * size + c, reached, c < n)
        worst = tl.minimum(worst, tl.min(tl.where(winner == c, reached, worst), 0))
        low += BLOCK
    return worst


@triton.jit
def _threshold(reached, n, low, high, limit, BLOCK: tl.constexpr):
    """Return `low`, or if over `limit` winners reach that, a threshold which nearly `limit` do."""
    guess, step = low, tl.where(n > limit, 0, BISECTIONS)
    high = tl.where(n > limit, high, low)
    while step < BISECTIONS:
        count, begin = 0, 0
        while begin < n:
            c = begin + tl.arange(0, BLOCK)
            count += tl.sum((tl.load(reached + c, c < n, NO_WEIGHT) >= guess).to(tl.int32), 0)
            begin += BLOCK
        is_done = (count <= limit) & ((step == 0) | (count > limit * NEARLY_FULL))
        low, high = tl.where(count > limit, guess, low), tl.where(count > limit, high, guess)
        guess, step = (low + high) / 2, tl.where(is_done, BISECTIONS, step + 1)
    return high


@triton.jit
def _keep_tokens(arcs, integers, floats, table, size, n, threshold, best, BLOCK: tl.constexpr):
    """Replace the tokens by the winners that reach `threshold`, and return how many there are.

    Each winner also empties its slot of the hash table.
    """
    n_tokens, low = 0, 0
    while low < n:
        c = low + tl.arange(0, BLOCK)
        reached = tl.load(floats + REACHED * size + c, c < n, NO_WEIGHT)
        slot, kept = tl.load(integers + SLOT * size + c, c < n, 0), reached >= threshold
        tl.store(table + slot, EMPTY, reached > NO_WEIGHT)
        tl.store(table + 2 * size + slot, EMPTY, reached > NO_WEIGHT)
        i = n_tokens + tl.cumsum(kept.to(tl.int32), 0) - 1
        fields = arcs + tl.load(integers + ARC * size + c, kept, 0) * N_ARC_FIELDS
        tl.store(integers + NODE * size + c, i, kept)
        tl.store(integers + STATE * size + i, tl.load(fields + DESTINATION, kept), kept)
        tl.store(
            integers + HISTORY * size + i, tl.load(integers + NEW_HISTORY * size + c, kept), kept
        )
        tl.store(integers + WORDS * size + i, tl.load(integers + NEW_WORDS * size + c, kept), kept)
        tl.store(
            floats + SCORE * size + i, tl.load(floats + NEW_SCORE * size + c, kept) - best, kept
        )
        tl.store(floats + AHEAD * size + i, tl.load(floats + NEW_AHEAD * size + c, kept), kept)
        n_tokens += tl.sum(kept.to(tl.int32), 0)
        low += BLOCK
    return n_tokens


@triton.jit
def _add_links(
    integers, floats, size, n, threshold, width, other_words_only,
    links, slacks, n_links, max_links, old_nodes, new_nodes, t, BLOCK: tl.constexpr,
):  # fmt: skip
    """Append the candidates within `width` of a kept winner to `links`, and return the new count.

    `old_nodes` and `new_nodes` are the numbers of the first lattice nodes before and after frame t.
    """
    low = 0
    while low < n:
        c = low + tl.arange(0, BLOCK)
        winner = tl.load(integers + WINNER * size + c, c < n, EMPTY)
        top = tl.load(floats + OUTLOOK * size + winner, winner != EMPTY, NO_WEIGHT)
        live, words = top >= threshold, integers + NEW_WORDS * size
        slack = top - tl.load(floats + OUTLOOK * size + c, live, 0)
        differs = tl.load(words + c, live, 0) != tl.load(words + winner, live, 0)
        kept = live & ((winner == c) | ((slack < width) & (differs | (other_words_only == 0))))
        place = n_links + tl.cumsum(kept.to(tl.int32), 0) - 1
        n_links += tl.sum(kept.to(tl.int32), 0)
        kept, link = kept & (place < max_links), links + place.to(tl.int64) * N_LINK_FIELDS
        source = tl.load(integers + SOURCE * size + c, kept, 0)
        destination = tl.load(integers + NODE * size + winner, kept, 0)
        tl.store(link + LINK_SOURCE, old_nodes + source, kept)
        tl.store(link + LINK_DESTINATION, new_nodes + destination, kept)
        tl.store(link + LINK_ARC, tl.load(integers + ARC * size + c, kept), kept)
        tl.store(link + LINK_FRAME, t, kept)
        tl.store(slacks + place, slack, kept)
        low += BLOCK
    return n_links


@kernel
def prune_links(
    links, slacks, first_link, summary, lengths, settings, extra_cost, is_kept,
    max_links, max_nodes, n_frames, BLOCK: tl.constexpr,
):  # fmt: skip
    """Mark the links on a path within the lattice's width of the best one into a last token.

    `extra_cost` `[B, max_nodes]` is infinite at first. Each frame reads it for the nodes after the
    frame and lowers it for those before, so one barrier for each frame is enough.
    """
    b, width = tl.program_id(0).to(tl.int64), tl.load(settings + 2)
    n_tokens = tl.load(summary + b * N_SUMMARY_FIELDS + N_TOKENS)
    first_last = tl.load(summary + b * N_SUMMARY_FIELDS + N_NODES) - n_tokens
    extra_cost, first_link = extra_cost + b * max_nodes, first_link + b * (n_frames + 1)
    t = tl.where(n_tokens > 0, tl.load(lengths + b), 0)
    while t > 0:
        low, end = tl.load(first_link + t - 1), tl.load(first_link + t)
        while low < end:
            k = low + tl.arange(0, BLOCK)
            link = links + (b * max_links + k) * N_LINK_FIELDS
            node = tl.load(link + LINK_DESTINATION, k < end, 0)
            after = tl.load(extra_cost + node, node < first_last, 0, cache_modifier=".cg")
            through = tl.load(slacks + b * max_links + k, k < end, 0) + after
            kept = (k < end) & (through <= width) & (through < -LOWEST)
            source = tl.load(link + LINK_SOURCE, kept, 0)
            tl.atomic_min(extra_cost + source, through, kept, sem="relaxed")
            tl.store(is_kept + b * max_links + k, 1, kept)
            low += BLOCK
        t -= 1
        tl.debug_barrier()


@kernel
def look_ahead(
    exits, entries, weight, costs, scores, lengths, settings, by_column, futures,
    n_exits, n_entries, n_frames, n_columns, n_clusters, BLOCK: tl.constexpr,
):  # fmt: skip
    """Fill `futures` `[B, T, clusters]` with acoustic look-ahead scores, each row shifted.

    See `decoding/search/acoustic_lookahead.py`. `futures` and the scratch space `by_column`
    `[B, T, U]` are -inf at first, except that each clip's last row of `futures` is 0.
    """
    b, scale = tl.program_id(0).to(tl.int64), tl.load(settings)
    t, top = tl.load(lengths + b) - 1, tl.zeros((), tl.float32)
    while t > 0:
        row, low = b * n_frames + t, 0
        while low < n_entries:
            e = low + tl.arange(0, BLOCK)
            valid = e < n_entries
            cell = futures + row * n_clusters + tl.load(entries + 3 * e, valid, 0)
            value = tl.load(cell, cache_modifier=".cg") - top + tl.load(weight + e, valid, 0)
            column = tl.load(entries + 3 * e + 1, valid, 0)
            tl.atomic_max(by_column + row * n_columns + column, value, valid, sem="relaxed")
            low += BLOCK
        tl.debug_barrier()
        top, low = tl.full((), LOWEST, tl.float32), 0
        while low < n_exits:
            e = low + tl.arange(0, BLOCK)
            valid = e < n_exits
            place = row * n_columns + tl.load(exits + 2 * e, valid, 0)
            cluster = tl.load(exits + 2 * e + 1, valid, 0)
            value = tl.load(by_column + place, valid, NO_WEIGHT, cache_modifier=".cg")
            value += scale * tl.load(scores + place, valid, 0) - tl.load(costs + cluster)
            tl.atomic_max(futures + (row - 1) * n_clusters + cluster, value, valid, sem="relaxed")
            top = tl.maximum(top, tl.max(value, 0))
            low += BLOCK
        t -= 1
        tl.debug_barrier()
