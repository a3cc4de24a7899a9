"""The forward half of the recursion on its own, for one sequence on the CPU.

It answers what whole-sequence posteriors cannot: where the path is given only the frames so far,
and which paths to draw. Everything is in log space and float64, normalised at every frame.
"""

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import kernel
from seqmodels.ops.graph import Graph


class Filter:
    """A graph and its learned log weights [K], and a belief over its S states that frames move."""

    def __init__(self, graph: Graph, transitions: Array) -> None:
        order = np.argsort(graph.destination, kind="stable")
        self.final, self.destination = graph.final, graph.destination[order]
        self.first = np.searchsorted(self.destination, np.arange(graph.n_states + 1))
        self.source, self.column = graph.source[order], graph.column[order]
        self.weight = (graph.weight + np.append(transitions, 0.0)[graph.transition])[order]
        self.belief = graph.start  # [S], log
        self.total = 0.0  # the log probability of the frames so far

    def advance(self, scores: Array) -> Array:
        """Take scores [T,U]. Returns the log beliefs [T,S] after each; -inf with no path."""
        return self._advance(scores)[1:]

    def draw(self, scores: Array, n_paths: int, rng: np.random.Generator) -> Array:
        """Take the last scores [T,U], and draw paths' columns [n_paths,T], if there is any."""
        beliefs = self._advance(scores)
        ends = np.argmax(self.belief + self.final + rng.gumbel(size=(n_paths, len(self.final))), 1)
        chances = rng.random((n_paths, len(scores)))
        columns = np.empty(chances.shape, np.int64)
        _walk_back(*self._arguments(scores), beliefs, ends, chances, columns)
        return columns

    def predict(self, scores: Array, move_scores: Array) -> Array:
        """Take scores [T,U]. Returns each column's probability [T,U] given the frames before it.

        `move_scores` [T,U] are the part of the scores that does not depend on the frame.
        """
        chances = np.zeros(scores.shape)
        _predict(*self._arguments(move_scores), self._advance(scores), chances)
        with np.errstate(invalid="ignore"):
            return chances / chances.sum(1, keepdims=True)

    def step_matrix(self, move_scores: Array) -> Array:
        """The probability [S,S] of each move under such scores [U], with no frame in view."""
        matrix = np.zeros((len(self.final),) * 2)
        weights = np.exp(self.weight + move_scores[self.column])
        np.add.at(matrix, (self.source, self.destination), weights)
        return matrix

    def _advance(self, scores: Array) -> Array:
        beliefs = np.empty((len(scores) + 1, len(self.belief)))
        beliefs[0] = self.belief
        self.total += _forward(*self._arguments(scores), beliefs)
        self.belief = beliefs[-1].copy()
        return beliefs

    def _arguments(self, scores: Array) -> tuple[Array, ...]:
        return (
            self.first,
            self.source,
            self.column,
            self.weight,
            np.ascontiguousarray(scores, float),
        )


@kernel
def _forward(
    first: Array, source: Array, column: Array, weight: Array, scores: Array, beliefs: Array
) -> float:
    total = 0.0
    for t in range(len(scores)):
        norm = -np.inf
        for s in range(len(first) - 1):
            mass = -np.inf
            for a in range(first[s], first[s + 1]):
                mass = np.logaddexp(mass, beliefs[t, source[a]] + weight[a] + scores[t, column[a]])
            beliefs[t + 1, s] = mass
            norm = np.logaddexp(norm, mass)
        for s in range(len(first) - 1 if norm > -np.inf else 0):
            beliefs[t + 1, s] -= norm
        total += norm
    return total


@kernel
def _predict(
    first: Array, source: Array, column: Array, weight: Array, scores: Array,
    beliefs: Array, chances: Array,
) -> None:  # fmt: skip
    for t in range(len(scores)):
        for a in range(first[-1]):
            chances[t, column[a]] += np.exp(
                beliefs[t, source[a]] + weight[a] + scores[t, column[a]]
            )


@kernel
def _walk_back(
    first: Array, source: Array, column: Array, weight: Array, scores: Array,
    beliefs: Array, ends: Array, chances: Array, columns: Array,
) -> None:  # fmt: skip
    for path in range(len(ends)):
        s = ends[path]
        for t in range(len(scores) - 1, -1, -1):
            # One pass and one random number: each arc replaces the choice by its share so far.
            mass, chosen, chance = -np.inf, first[s], chances[path, t]
            for a in range(first[s], first[s + 1]):
                value = beliefs[t, source[a]] + weight[a] + scores[t, column[a]]
                if value > -np.inf:
                    mass = np.logaddexp(mass, value)
                    share = np.exp(value - mass)
                    if chance < share or share == 1:
                        chosen, chance = a, chance / share
                    else:
                        chance = (chance - share) / (1 - share)
            columns[path, t], s = column[chosen], source[chosen]
