"""The compiled inner loop of the beam search: tokens pass along arcs, frame by frame.

A token is the best path so far into one pair of a graph state and an n-gram state.
"""

import numpy as np

from seqmodels.ops.cpu.compiled import kernel
from seqmodels.ops.graph import NONE

NEARLY_FULL, MARGIN = 0.95, 0.5

TOKEN = np.dtype([("score", "f8"), ("state", "i4"), ("history", "i4"), ("link", "i8")])
ARC = np.dtype(
    [("weight", "f8"), ("destination", "i4"), ("column", "i4"), ("transition", "i4"), ("id", "i4")]
)

# first_arc [S+1], the ARC records sorted by source [A], the words to ask the n-gram about [A], and
# the transitions' log weights with a 0 at index NONE [K+1].
Network = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# An NGram's first_arc, arc_token, arc_weight, arc_state, backoff_weight and backoff_state.
Automaton = tuple[np.ndarray, ...]


@kernel
def advance(
    network: Network,
    lm: Automaton,
    scores: np.ndarray,
    tokens: np.ndarray,
    links: np.ndarray,
    first_frame: int,
    n_nodes: int,
    beam: float,
    max_active: int,
    width: float,
) -> tuple[np.ndarray, int, int, int, int]:
    """Pass `tokens`, the newest of `n_nodes` nodes, through `scores` [t,U] while `links` has room.

    Returns the new tokens, the numbers of frames, links and nodes added, and how many more links
    the next frame needs room for (0 if there is no next frame).
    """
    first_arc = network[0]
    n_links, first_node = 0, n_nodes
    for frame in range(len(scores)):
        n_arcs = 0
        for token in tokens:
            n_arcs += first_arc[token["state"] + 1] - first_arc[token["state"]]
        if n_links + n_arcs > len(links):
            return tokens, frame, n_links, n_nodes - first_node, n_arcs
        tried = links[n_links : n_links + n_arcs]
        reach = beam
        if len(tokens) > NEARLY_FULL * max_active:
            # The limit will bind again, so do not make tokens far below where it cut this time.
            high, low = _score_range(tokens)
            reach = min(beam, high - low + MARGIN)
        reached, n_tried = _expand(network, lm, scores[frame], tokens, tried, reach)

        # Keep the good tokens as new nodes, and the links that lead to them.
        threshold = _threshold(reached, beam, max_active)
        node = np.empty(len(reached), np.int32)
        survivors, n_active = np.empty(len(reached), TOKEN), 0
        for index in range(len(reached)):
            if reached[index]["score"] >= threshold:
                survivors[n_active], node[index] = reached[index], n_nodes + n_active
                n_active += 1
        for index in range(n_tried):
            link = tried[index]
            token = reached[link["destination"]]
            slack = token["score"] - link["slack"]
            if token["score"] >= threshold and (slack < width or token["link"] == index):
                link["source"] += n_nodes - len(tokens)
                link["destination"] = node[link["destination"]]
                link["frame"], link["slack"] = first_frame + frame, slack
                links[n_links] = link
                n_links += 1
        tokens = survivors[:n_active]
        n_nodes += n_active
    return tokens, len(scores), n_links, n_nodes - first_node, 0


@kernel
def _expand(
    network: Network,
    lm: Automaton,
    scores: np.ndarray,
    tokens: np.ndarray,
    tried: np.ndarray,
    beam: float,
) -> tuple[np.ndarray, int]:
    """Take every arc out of `tokens` that stays within the beam of the best so far.

    Returns the tokens reached and the number of links written to `tried`. For now a link's ends
    are indices of old and new tokens, and its slack holds its path's score.
    """
    first_arc, arcs, words, transitions = network
    reached, n_reached, n_tried = np.empty(len(tried), TOKEN), 0, 0
    size = 2
    while size <= 2 * len(tried):
        size *= 2
    table = np.empty(size, np.int32)  # an open hash table of indices into `reached`
    table[:] = NONE

    # Starting with the best token makes the cutoff tight from the first.
    best, cutoff = 0, -np.inf
    for index in range(len(tokens)):
        if tokens[index]["score"] > tokens[best]["score"]:
            best = index
    for turn in range(best - len(tokens), best):
        source = turn + len(tokens) if turn < 0 else turn
        token = tokens[source]
        asked, answer = NONE, (0.0, 0)  # a word's arcs are neighbours, and share one question
        for index in range(first_arc[token["state"]], first_arc[token["state"] + 1]):
            arc, history = arcs[index], token["history"]
            score = token["score"] + arc["weight"] + transitions[arc["transition"]]
            score += scores[arc["column"]]
            if score > cutoff and words[index] != NONE:
                if words[index] != asked:
                    asked, answer = words[index], _ngram_step(lm, history, words[index])
                score, history = score + answer[0], answer[1]
            if not score > cutoff:
                continue
            cutoff = max(cutoff, score - beam)

            state = arc["destination"]
            slot = ((state * 0x9E3779B1 + history * 0x85EBCA77) >> 8) & (size - 1)
            while table[slot] != NONE and (
                reached[table[slot]]["state"] != state or reached[table[slot]]["history"] != history
            ):
                slot = (slot + 1) & (size - 1)
            if table[slot] == NONE:
                table[slot], new = n_reached, reached[n_reached]
                new["state"], new["history"], new["score"] = state, history, -np.inf
                n_reached += 1
            target, link = reached[table[slot]], tried[n_tried]
            if score > target["score"]:
                target["score"], target["link"] = score, n_tried
            link["source"], link["destination"] = source, table[slot]
            link["arc"], link["slack"] = arc["id"], score
            n_tried += 1
    return reached[:n_reached], n_tried


@kernel
def _ngram_step(lm: Automaton, state: int, word: int) -> tuple[float, int]:
    """`NGram.step`, compiled."""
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


@kernel
def _score_range(tokens: np.ndarray) -> tuple[float, float]:
    high, low = -np.inf, np.inf
    for token in tokens:
        high, low = max(high, token["score"]), min(low, token["score"])
    return high, low


@kernel
def _threshold(tokens: np.ndarray, beam: float, max_active: int) -> float:
    """The lowest score that survives. Only tokens that tie for the best can exceed `max_active`."""
    high, low = _score_range(tokens)
    low = max(low, high - beam)
    if len(tokens) <= max_active:
        return low
    # Bisect until nearly `max_active` tokens are left, which is cheaper than sorting them.
    guess = low
    for _ in range(50):
        count = 0
        for token in tokens:
            count += token["score"] >= guess
        if count > max_active:
            low = guess
        elif guess == low or count > NEARLY_FULL * max_active:
            return guess
        else:
            high = guess
        guess = (low + high) / 2
    return high
