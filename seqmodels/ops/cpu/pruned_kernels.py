"""The Numba kernel for beam-pruned forward-backward and Viterbi, by token passing.

As in Kaldi's lattice decoder, a token is an active state at one frame, and a link is an arc taken
between two tokens. Scores are requested only for arcs that leave a token. The forward pass records
each link's share of its destination's alpha, so that the backward pass only multiplies.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel, subroutine
from seqmodels.ops.graph import NONE

TILE = 16  # frames for which a column is scored at once, one per SIMD lane
NEGLIGIBLE_LINK = -12.0  # nats below the best link into the same token; weaker links are dropped
NEGLIGIBLE_POSTERIOR = 1e-4  # smaller column posteriors are left out of the result
OVERFLOW = -1  # returned in place of a count when a buffer is too small
NOALLOC_OPTIONS: Any = {
    "_nrt": False
}  # Numba options for overloads called by non-allocating kernels

TOKEN = np.dtype(
    [("alpha", "f8"), ("mass", "f4"), ("posterior", "f4"), ("state", "i4"), ("link", "i4")]
)
LINK = np.dtype(
    [("score", "f8"), ("source", "i4"), ("destination", "i4"), ("arc", "i4"), ("share", "f4")]
)
ENTRY = np.dtype([("frame", "i4"), ("column", "i4"), ("posterior", "f4")])


class Arcs(NamedTuple):
    """One graph as NumPy arrays. The arc weights include the learned transition weights."""

    source: Array
    destination: Array
    column: Array
    weight: Array
    start: Array
    final: Array


class Workspace(NamedTuple):
    """One thread's working memory for beam-pruned forward-backward."""

    first_out: Array  # [S+2], where each state's arcs begin in `by_source`
    by_source: Array  # [A]
    token_of: Array  # [S], each state's latest token
    tokens: Array
    links: Array
    first_link: Array  # [T+1]
    tile: Array  # [U,TILE] scores
    tile_of: Array  # [U] the first row of the frames for which each column was last scored
    sums: Array  # [U] one frame's column posteriors; all 0 between frames


class TableScorer(NamedTuple):
    """Precomputed emission scores `[B * T, U]`, for beam-pruned forward-backward to look up."""

    scores: Array  # [B*T,U]


def open_tile(scorer: Any, row: int, count: int) -> None:
    """Prepare `scorer` to compute emission scores for a tile of `count` consecutive frames.

    They start at `row` of the flattened batch `[B * T]`. This is a stub for Numba: each type of
    scorer overloads it, and also `score_tile`.
    """


def score_tile(scorer: Any, row: int, count: int, column: Any, scores: Array) -> None:
    """Write one pdf-id's emission scores for `count` frames from `row` on, into `scores` `[TILE]`.

    This is a stub that each type of scorer overloads for Numba. `open_tile` is called first.
    """


@overload(open_tile, jit_options=NOALLOC_OPTIONS)
def _open_table(scorer, row, count):  # type: ignore[no-untyped-def]
    return (lambda scorer, row, count: None) if scorer.instance_class is TableScorer else None


@overload(score_tile, jit_options=NOALLOC_OPTIONS)
def _read_table(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
    def read(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
        for frame in range(count):
            scores[frame] = scorer.scores[row + frame, column]

    return read if scorer.instance_class is TableScorer else None


@noalloc_kernel
def forward_backward(
    graph: Arcs,
    scorer: Any,
    first_row: int,
    length: int,
    scale: float,
    beam: float,
    work: Workspace,
    path: Array,
    counts: Array,
    entries: Array,
) -> tuple[float, int]:
    """Run beam-pruned forward-backward on one sequence, whose frames start at `first_row`.

    If `path` `[T]` is not empty, Viterbi is run instead, and the best arcs are written there.
    Expected arc counts are added to `counts` `[A]`, and sparse column posteriors are written at the
    end of `entries`. Returns the log total and the number of entries written, which is OVERFLOW
    if a buffer was too small.
    """
    _sort_by_source(graph, work)
    tokens, viterbi = work.tokens, len(path) > 0
    low = high = 0
    for state in range(len(graph.start)):
        work.token_of[state] = NONE
        if graph.start[state] > -np.inf:
            tokens[high]["state"], tokens[high]["alpha"] = state, graph.start[state]
            tokens[high]["posterior"] = 0.0
            high += 1
    for column in range(len(work.tile_of)):
        work.tile_of[column] = NONE
    work.first_link[0] = 0
    for t in range(length):
        row, count = first_row + t - t % TILE, min(TILE, length - t + t % TILE)
        if t % TILE == 0:
            open_tile(scorer, row, count)
        end, floor = _expand_tokens(graph, scorer, row, count, t, low, high, scale, beam, work)
        if end == OVERFLOW or high + end - work.first_link[t] > len(tokens):
            return 0.0, OVERFLOW
        low, high = high, _merge_links(graph, t, end, floor, high, viterbi, work)

    best, peak, mass = NONE, -np.inf, 0.0
    for token in range(low, high):
        if tokens[token]["alpha"] + graph.final[tokens[token]["state"]] > peak:
            best, peak = token, tokens[token]["alpha"] + graph.final[tokens[token]["state"]]
    if best == NONE:
        return -np.inf, 0
    for token in range(low, high):
        weight = math.exp(tokens[token]["alpha"] + graph.final[tokens[token]["state"]] - peak)
        tokens[token]["posterior"] = 1.0 * (token == best) if viterbi else weight
        mass += tokens[token]["posterior"]
    for token in range(low, high):
        tokens[token]["posterior"] /= mass
    return peak + math.log(mass), _backward(graph, length, work, path, counts, entries)


@subroutine
def _sort_by_source(graph: Arcs, work: Workspace) -> None:
    """Sort the graph's arcs by source state, into `work.by_source` and `work.first_out`."""
    first = work.first_out
    for state in range(len(graph.start) + 2):
        first[state] = 0
    for source in graph.source:
        first[source + 2] += 1
    for state in range(len(graph.start)):
        first[state + 2] += first[state + 1]
    for arc in range(len(graph.source)):
        work.by_source[first[graph.source[arc] + 1]] = arc
        first[graph.source[arc] + 1] += 1


@inlined
def _expand_tokens(
    graph: Arcs,
    scorer: Any,
    row: int,
    count: int,
    t: int,
    low: int,
    high: int,
    scale: float,
    beam: float,
    work: Workspace,
) -> tuple[int, float]:
    """Record each arc within the beam that leaves the active states (tokens) `low` to `high`.

    The records (links) are for frame `t`. Returns the index after the last, or OVERFLOW if their
    buffer is full, and the frame's pruning threshold.
    """
    end, floor, lane = work.first_link[t], -np.inf, np.uint64(t % TILE)
    for token in range(low, high):
        state, alpha = np.uint64(work.tokens[token]["state"]), work.tokens[token]["alpha"]
        first, last = work.first_out[state], work.first_out[state + np.uint64(1)]
        if end + last - first > len(work.links):
            return OVERFLOW, floor
        for i in range(first, last):
            arc = np.uint64(work.by_source[np.uint64(i)])
            column = np.uint64(graph.column[arc])
            if work.tile_of[column] != row:
                work.tile_of[column] = row
                score_tile(scorer, row, count, np.int64(column), work.tile[column])
            score = alpha + graph.weight[arc] + scale * work.tile[column, lane]
            if score > floor:
                floor, link = max(floor, score - beam), work.links[np.uint64(end)]
                link["source"], link["arc"], link["score"] = token, arc, score
                end += 1
    return end, floor


@inlined
def _merge_links(
    graph: Arcs, t: int, end: int, floor: float, first_new: int, viterbi: bool, work: Workspace
) -> int:
    """Merge the arcs taken at frame `t` (links) into one token per state, with its forward score.

    Links scoring below `floor`, or negligible beside the best into the same token, are dropped. New
    tokens start at the index `first_new`. Returns the index after the last.
    """
    links, tokens, kept, high = work.links, work.tokens, work.first_link[t], first_new
    for i in range(work.first_link[t], end):
        link = links[np.uint64(i)]
        if link["score"] >= floor:
            state = np.uint64(graph.destination[np.uint64(link["arc"])])
            if work.token_of[state] < first_new:
                work.token_of[state], new = high, tokens[np.uint64(high)]
                new["state"], new["alpha"], new["mass"], new["posterior"] = state, -np.inf, 0, 0
                high += 1
            link["destination"] = work.token_of[state]
            token = tokens[np.uint64(link["destination"])]
            if link["score"] > token["alpha"]:
                token["alpha"], token["link"] = link["score"], i
    for i in range(work.first_link[t], end):
        link = links[np.uint64(i)]
        if link["score"] >= floor:
            token = tokens[np.uint64(link["destination"])]
            gap, is_best = link["score"] - token["alpha"], token["link"] == i
            if is_best or (gap > NEGLIGIBLE_LINK and not viterbi):
                link["share"] = 1.0 if is_best else math.exp(np.float32(gap))
                token["mass"] += link["share"]
                links[np.uint64(kept)] = link
                kept += 1
    work.first_link[t + 1] = kept
    for i in range(first_new, high):
        if tokens[i]["mass"] > 1:
            tokens[i]["alpha"] += math.log(tokens[i]["mass"])
    return high


@subroutine
def _backward(
    graph: Arcs, length: int, work: Workspace, path: Array, counts: Array, entries: Array
) -> int:
    """Propagate posteriors backward along the arcs that survived beam pruning.

    Writes arc `counts`, any Viterbi `path`, and (frame, pdf-id, posterior) records at the end of
    `entries`, in sorted order. Returns the number of records, or OVERFLOW if they do not fit.
    """
    first = len(entries)
    for t in range(length - 1, -1, -1):
        if first < min(len(work.sums), work.first_link[t + 1] - work.first_link[t]):
            return OVERFLOW
        frame_end = first
        for i in range(work.first_link[t], work.first_link[t + 1]):
            link = work.links[np.uint64(i)]
            token = work.tokens[np.uint64(link["destination"])]
            if token["posterior"] > 1e-3 * NEGLIGIBLE_POSTERIOR:
                posterior, arc = token["posterior"] * link["share"] / token["mass"], link["arc"]
                work.tokens[np.uint64(link["source"])]["posterior"] += posterior
                counts[arc] += posterior
                if work.sums[graph.column[arc]] == 0:
                    first -= 1
                    entries[first]["column"] = graph.column[arc]
                work.sums[graph.column[arc]] += posterior
                if len(path):
                    path[t] = arc
        touched, first = first, frame_end
        for i in range(frame_end - 1, touched - 1, -1):
            column = entries[i]["column"]
            posterior, work.sums[column] = work.sums[column], 0
            if posterior > NEGLIGIBLE_POSTERIOR:
                first -= 1
                at = first
                while at + 1 < frame_end and entries[at + 1]["column"] < column:
                    entries[at] = entries[at + 1]
                    at += 1
                entries[at]["frame"], entries[at]["column"] = t, column
                entries[at]["posterior"] = posterior
    return len(entries) - first
