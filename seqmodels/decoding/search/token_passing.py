"""The compiled inner loop of the beam search: token passing (Young and others, 1989).

A token is the best path so far into one pair of a graph `state` and an n-gram state (its
`history`). Its `score` includes two temporary terms, which are replaced as it advances: `ahead`
from language-model look-ahead, and `future` from acoustic look-ahead. Its `link` is its best
incoming link, and `words` is a hash of its word sequence.
"""

from typing import Any, NamedTuple

import numpy as np

from seqmodels.decoding.search.lm_lookahead import ANY_WORD, LookAhead, best_in_span
from seqmodels.decoding.search.pruning import Limits, creation_beam, threshold_of
from seqmodels.ops.cpu.compiled import inlined, kernel, noalloc_kernel
from seqmodels.ops.cpu.prefetch import prefetch
from seqmodels.ops.graph import NONE

BLOCK = 32  # tokens whose arcs are followed together, so that their memory accesses overlap
CACHE_LINE = 16  # float32 values

TOKEN = np.dtype(
    [("score", "f8"), ("state", "i4"), ("history", "i4"), ("link", "i4")]
    + [("ahead", "f4"), ("future", "f4"), ("words", "i4")]
)
ARC = np.dtype(
    [("weight", "f8")]
    + [(name, "i4") for name in ("destination", "column", "transition", "word", "span", "cluster")]
)

# An NGram's first_arc, arc_token, arc_weight, arc_state, backoff_weight and backoff_state.
Automaton = tuple[np.ndarray, ...]


class Network(NamedTuple):
    """A decoding graph, n-gram and weights, as plain arrays for the Numba beam search.

    Attributes:
        first_arc: The offset of each state's outgoing arcs, `[S + 1]`.
        arcs: ARC records `[A]`, sorted by source state. `cluster` is the destination's state in the
            `LookaheadGraph`, and `span` is its range of pronunciations in `lookahead`.
        ids: Each sorted arc's index in the original graph, `[A]`.
        transitions: Scaled log transition weights `[K + 1]`, with a 0 at index NONE.
        lm: The n-gram's arrays, which are empty if there is none.
        lookahead: The language-model look-ahead tables.
        scale: The acoustic scale.
        penalty: The word insertion penalty.
    """

    first_arc: np.ndarray
    arcs: np.ndarray
    ids: np.ndarray
    transitions: np.ndarray
    lm: Automaton
    lookahead: LookAhead
    scale: float
    penalty: float


@kernel
def advance(
    network: Network,
    scores: np.ndarray,
    futures: np.ndarray,
    tokens: np.ndarray,
    links: np.ndarray,
    first_frame: int,
    n_nodes: int,
    limits: Limits,
) -> tuple[np.ndarray, int, int, int, int]:
    """Advance the beam search through `scores` `[t, U]` while the buffer `links` has room.

    `tokens` are the active tokens, which are the newest of the lattice's `n_nodes` nodes. `futures`
    `[t, clusters]` has the acoustic look-ahead scores after each frame. `first_frame` is the index
    in the clip of the first row of `scores`.

    Returns the new active tokens; the numbers of frames, links and nodes that were added; and the
    number of free links that the next frame needs, which is 0 if all frames were consumed.
    """
    beam, min_active, max_active, width, other_words_only = limits
    n_links, first_node = 0, n_nodes
    for frame in range(len(scores)):
        n_arcs = _count_and_prefetch(network, scores[frame], futures[frame], tokens)
        if n_links + n_arcs > len(links):
            return tokens, frame, n_links, n_nodes - first_node, n_arcs
        tried = links[n_links : n_links + n_arcs]
        reach = creation_beam(tokens, limits)
        size = 2
        while size <= n_arcs:
            size *= 2
        reached, table = np.empty(n_arcs, TOKEN), np.full(size, NONE, np.int32)
        n_reached, n_tried = _expand(
            network, scores[frame], futures[frame], tokens, reach, reached, tried, table
        )
        reached = reached[:n_reached]

        # Keep the surviving tokens as new nodes, and the links that lead to them.
        threshold = threshold_of(reached, beam, max_active)
        if reach > beam:
            threshold = min(threshold, threshold_of(reached, reach, min_active))
        node = np.empty(len(reached), np.int32)
        survivors, n_active = np.empty(len(reached), TOKEN), 0
        for index in range(len(reached)):
            if reached[index]["score"] >= threshold:
                survivors[n_active], node[index] = reached[index], n_nodes + n_active
                n_active += 1
        for index in range(n_tried):
            link = tried[index]
            token = reached[np.uint64(link["destination"])]
            slack = token["score"] - link["slack"]
            is_rival = slack < width and not (other_words_only and link["frame"] == token["words"])
            if token["score"] >= threshold and (is_rival or token["link"] == index):
                link["source"] += n_nodes - len(tokens)
                link["destination"] = node[np.uint64(link["destination"])]
                link["frame"], link["slack"] = first_frame + frame, slack
                link["arc"] = network.ids[np.uint64(link["arc"])]
                links[n_links] = link
                n_links += 1
        tokens = survivors[:n_active]
        n_nodes += n_active
    return tokens, len(scores), n_links, n_nodes - first_node, 0


@inlined
def _count_and_prefetch(
    network: Network, scores: np.ndarray, futures: np.ndarray, tokens: np.ndarray
) -> int:
    """Return the number of arcs that leave the tokens, and start loading what they will need."""
    first_arc, n_arcs = network.first_arc, 0
    for token in tokens:
        state = np.uint64(token["state"])
        n_arcs += first_arc[state + np.uint64(1)] - first_arc[state]
        prefetch(network.arcs, first_arc[state])
        prefetch(network.arcs, first_arc[state] + 2)
    if n_arcs > 4 * len(futures) // CACHE_LINE:  # most of both rows will be read
        for index in range(0, len(scores), CACHE_LINE):
            prefetch(scores, index)
        for index in range(0, len(futures), CACHE_LINE):
            prefetch(futures, index)
    return n_arcs


@noalloc_kernel
def _expand(
    network: Network,
    scores: np.ndarray,
    futures: np.ndarray,
    tokens: np.ndarray,
    beam: float,
    reached: np.ndarray,
    tried: np.ndarray,
    table: np.ndarray,
) -> tuple[int, int]:
    """Expand the tokens by one frame, along each arc that stays within the beam of the best so far.

    New tokens are written to `reached` and links to `tried`, and their two counts are returned. The
    links are provisional: `source` and `destination` index the old and new tokens, `slack` contains
    the path's score, and `frame` contains the hash of its words. `table` is an empty
    open-addressing hash table of indices into `reached`, which is used to recombine tokens.
    """
    # Expanding the best token first makes the cutoff tight from the start.
    best, cutoff, n_reached, n_tried = 0, -np.inf, 0, 0
    for index in range(len(tokens)):
        if tokens[index]["score"] > tokens[best]["score"]:
            best = index
    first, n_left = best, len(tokens)
    while n_left:
        last = min(first + (1 if first == best else min(BLOCK, n_left)), len(tokens))
        candidates = tried[n_tried:]
        count = _follow_arcs(network, scores, futures, tokens, first, last, cutoff, candidates)
        for link in candidates[:count]:
            _prefetch_lookup(network, tokens[np.uint64(link["source"])], link)
        for link in candidates[:count]:
            token, arc = tokens[np.uint64(link["source"])], network.arcs[np.uint64(link["arc"])]
            score, history, ahead, words = _apply_lm(network, token, arc, link["slack"], cutoff)
            if score > cutoff:
                cutoff = max(cutoff, score - beam)
                place, n_reached = _find_token(table, reached, n_reached, arc, history)
                target, kept = reached[np.uint64(place)], tried[np.uint64(n_tried)]
                if score > target["score"]:
                    target["score"], target["link"], target["words"] = score, n_tried, words
                    target["ahead"], target["future"] = ahead, futures[np.uint64(arc["cluster"])]
                kept["source"], kept["arc"] = link["source"], link["arc"]
                kept["destination"], kept["slack"], kept["frame"] = place, score, words
                n_tried += 1
        first, n_left = last % len(tokens), n_left - (last - first)
    return n_reached, n_tried


@inlined
def _follow_arcs(
    network: Network,
    scores: np.ndarray,
    futures: np.ndarray,
    tokens: np.ndarray,
    first: int,
    last: int,
    cutoff: float,
    links: np.ndarray,
) -> np.int64:
    """List the arcs from tokens `first` to `last` that beat `cutoff` before any n-gram lookup.

    Their `source`, `arc` and score (in `slack`) are written to `links`, and their count returned.
    Most arcs fail, unpredictably, so the loop has no branch for that.
    """
    first_arc, arcs, _, transitions, _, _, scale, penalty = network
    count = np.uint64(0)
    for source in range(first, last):
        token = tokens[np.uint64(source)]
        so_far, state = token["score"] - token["future"], np.uint64(token["state"])
        for index in range(first_arc[state], first_arc[state + np.uint64(1)]):
            arc, link = arcs[np.uint64(index)], links[count]
            score = so_far + arc["weight"] + transitions[np.uint64(arc["transition"])]
            score += scale * scores[np.uint64(arc["column"])] + futures[np.uint64(arc["cluster"])]
            score -= penalty * (arc["word"] != NONE)
            link["source"], link["arc"], link["slack"] = source, index, score
            count += np.uint64(score > cutoff)
    return np.int64(count)


@inlined
def _prefetch_lookup(network: Network, token: Any, link: Any) -> None:
    """Start loading the cache entry that `_apply_lm` will read first for a link."""
    arc, lookahead = network.arcs[np.uint64(link["arc"])], network.lookahead
    target = arc["span"] if arc["word"] == NONE else len(lookahead.low) + arc["word"]
    slot = _slot(token["history"], target, len(lookahead.cache))
    prefetch(lookahead.cache, np.int64(slot) * (target != ANY_WORD))


@inlined
def _apply_lm(network: Network, token: Any, arc: Any, score: float, cutoff: float) -> Any:
    """Add the n-gram's score and look-ahead to the `score` of a token that has followed an arc.

    Returns the new score, history, look-ahead and hash of the words. Nothing more is looked up
    once the score is down to `cutoff`.
    """
    lm, lookahead = network.lm, network.lookahead
    history, ahead, words = np.int64(token["history"]), token["ahead"], np.int64(token["words"])
    if arc["word"] != NONE:
        words = (words * 1_000_003 + arc["word"] + 1) & 0x7FFFFFFF
        if score > cutoff and len(lm[0]):
            target = len(lookahead.low) + arc["word"]
            cached = lookahead.cache[_slot(history, target, len(lookahead.cache))]
            if cached["key"] != history << 32 | target:
                cached["applied"], cached["history"] = _ngram_step(lm, history, arc["word"])
                cached["key"] = history << 32 | target
            score += cached["applied"] - ahead
            history, ahead = np.int64(cached["history"]), np.float32(0)
    if arc["span"] != ANY_WORD and score > cutoff:
        cached = lookahead.cache[_slot(history, arc["span"], len(lookahead.cache))]
        if cached["key"] != history << 32 | arc["span"]:
            found = best_in_span(lookahead, lm[4], lm[5], history, arc["span"])
            cached["history"], cached["applied"], cached["ahead"] = found
            cached["key"] = history << 32 | arc["span"]
        score += cached["applied"] + cached["ahead"] - ahead
        history, ahead = np.int64(cached["history"]), cached["ahead"]
    return score, history, ahead, words


@inlined
def _find_token(
    table: np.ndarray, tokens: np.ndarray, n_tokens: int, arc: Any, history: int
) -> Any:
    """Return the index of the token with an arc's destination and a history, and the new count.

    If there is none among the first `n_tokens`, it is added with a score of minus infinity.
    """
    state, slot = arc["destination"], _slot(history, arc["destination"], len(table))
    while table[slot] != NONE:
        token = tokens[np.uint64(table[slot])]
        if token["state"] == state and token["history"] == history:
            return np.int64(table[slot]), n_tokens
        slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
    table[slot], token = n_tokens, tokens[np.uint64(n_tokens)]
    token["state"], token["history"], token["score"] = state, history, -np.inf
    return n_tokens, n_tokens + 1


@noalloc_kernel
def _slot(history: Any, other: int, size: int) -> Any:
    """Hash two integers to an index in a table whose size is a power of two."""
    return np.uint64((other * 0x9E3779B1 + history * 0x85EBCA77) >> 8 & size - 1)


@noalloc_kernel
def _ngram_step(lm: Automaton, state: Any, word: int) -> tuple[float, Any]:
    """Return a word's log weight in an n-gram state, backing off as needed, and the next state."""
    first_arc, arc_token, arc_weight, arc_state, backoff_weight, backoff_state = lm
    weight = 0.0
    while state != 0:
        low, high = first_arc[state], first_arc[state + 1]
        while low < high:
            middle = (low + high) // 2
            if arc_token[middle] == word:
                return weight + arc_weight[middle], arc_state[middle]
            if arc_token[middle] < word:
                low = middle + 1
            else:
                high = middle
        weight += backoff_weight[state]
        state = backoff_state[state]
    return weight + arc_weight[word], arc_state[word]
