"""Contextual biasing of a back-off n-gram towards listed words and phrases.

After Aleksic and others, "Bringing contextual information to Google speech recognition" (2015).
Each word of a listed phrase gets the log weight

    max(log P(word | history) + boost * [it ends the phrase], floor)

where the floors are the lowest that give the whole phrase the probability of one boosted word. A
boost raises no probability above 1, and a first word's floor applies before any back-off weight.
The other words are not renormalised. The result is an ordinary `NGram`, whose added states pair one
of the original states with the start of a phrase.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from seqmodels.graphs.ngram import EMPTY_HISTORY, NGram

MAX_SHARE = 0.01  # the most probability that the phrases are given together, before the boost

Prefix = tuple[int, ...]  # the ids of a phrase's first words


class _Bias(NamedTuple):
    """The `boost` and the `floor` for the log weight of the last word of a phrase's prefix."""

    boost: float = 0.0
    floor: float = -math.inf

    def apply(self, weight: np.ndarray | float) -> np.ndarray:
        boosted = np.maximum(weight, np.minimum(weight + self.boost, 0.0))
        return np.maximum(boosted, self.floor)


def boost_phrases(ngram: NGram, phrases: Sequence[Sequence[str]], boost: float) -> NGram:
    """Return a copy of an n-gram in which the phrases are more probable, by `boost` nats.

    Missing words are appended to the vocabulary, and a new or rare phrase is first made as probable
    as the average word. The weights of a zerogram are not probabilities, and may exceed 1.
    """
    average = min(1 / len(ngram.words), MAX_SHARE / len(phrases)) if ngram.order else 1.0
    target = min(math.log(average) + boost, 0.0) if ngram.order else boost
    new = sorted({word for phrase in phrases for word in phrase} - set(ngram.words))
    ngram = ngram.with_words(new, average)
    ids = {word: number for number, word in enumerate(ngram.words)}
    biases: dict[Prefix, _Bias] = defaultdict(_Bias)
    for phrase in phrases:
        words, state, total = tuple(ids[word] for word in phrase), EMPTY_HISTORY, 0.0
        for length, word in enumerate(words, 1):
            weight, state = ngram.step(state, word)
            own = _Bias(boost * (length == len(words)), target - total)
            biases[words[:length]] = _Bias(*map(max, own, biases[words[:length]]))
            total = max(total + weight, target)
    return _compose(ngram, dict(biases))


def _compose(ngram: NGram, biases: dict[Prefix, _Bias]) -> NGram:
    """Compose an n-gram with the prefix tree of some phrases, which may overlap.

    An added state has arcs only for the words that continue a phrase, and backs off at no cost.
    """
    following: dict[Prefix, set[int]] = defaultdict(set)
    for prefix in biases:
        following[prefix[:-1]].add(prefix[-1])
    pairs: list[tuple[int, Prefix]] = []
    numbers: dict[tuple[int, Prefix], int] = {}

    def state_after(state: int, words: Prefix) -> int:
        """Return the state that pairs `state` with the longest unfinished phrase in `words`."""
        if not (prefix := next((end for end in _suffixes(words) if end in following), ())):
            return state
        if (state, prefix) not in numbers:
            numbers[state, prefix] = ngram.n_states + len(pairs)
            pairs.append((state, prefix))
        return numbers[state, prefix]

    weights, states, unigrams = (
        a.copy() for a in (ngram.arc_weight, ngram.arc_state, ngram.unigrams)
    )
    listed = np.flatnonzero(np.isin(ngram.arc_token, list(following[()])))
    for word in following[()]:
        arcs, bias = listed[ngram.arc_token[listed] == word], biases[(word,)]
        weights[arcs], unigrams[word] = bias.apply(weights[arcs]), bias.apply(unigrams[word])
        reached, inverse = np.unique(states[arcs], return_inverse=True)
        states[arcs] = np.array([state_after(s, (word,)) for s in reached.tolist()])[inverse]
    fields: dict[str, Any] = {**ngram.settings(), "arc_weight": weights}
    first_words = NGram(**fields)

    added, ends = [], []  # each new arc's (token, weight, destination); where each state's arcs end
    for state, prefix in pairs:  # the list grows as further states are reached
        for word in sorted({w for end in _suffixes(prefix) for w in following.get(end, ())}):
            weight, destination = ngram.step(state, word)
            matches = (biases[end] for end in _suffixes((*prefix, word))[:-1] if end in biases)
            best = max(first_words.step(state, word)[0], *(b.apply(weight) for b in matches))
            added.append((word, best, state_after(destination, (*prefix, word))))
        ends.append(len(weights) + len(added))
    new_tokens, new_weights, new_states = np.array(added, float).reshape(-1, 3).T
    changes: dict[str, Any] = {
        "unigrams": unigrams,
        "first_arc": np.append(ngram.first_arc, ends),
        "arc_token": np.append(ngram.arc_token, new_tokens),
        "arc_weight": np.append(weights, new_weights),
        "arc_state": np.append(states, new_states),
        "backoff_weight": np.append(ngram.backoff_weight, np.zeros(len(pairs))),
        "backoff_state": np.append(ngram.backoff_state, [state for state, _ in pairs]),
    }
    return NGram(**fields | changes)


def _suffixes(words: Prefix) -> list[Prefix]:
    """Return the non-empty suffixes, longest first."""
    return [words[first:] for first in range(len(words))]
