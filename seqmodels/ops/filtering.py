"""Forward filtering, one-step prediction and backward sampling, for one sequence on the CPU.

These need the state distribution given only the frames so far, which forward-backward does not
return. The computation is in log space and float64, and is normalised at every frame.
"""

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import kernel
from seqmodels.ops.graph import Graph


class ForwardFilter:
    """The forward algorithm on a graph, run incrementally as frames arrive.

    Args:
        graph: A graph of S states.
        transitions: The learned log weights `[K]` that its arcs index.

    Attributes:
        belief: The log distribution `[S]` of the current state, given the frames so far.
        total: The log-likelihood of the frames so far.
    """

    def __init__(self, graph: Graph, transitions: Array) -> None:
        order = np.argsort(graph.destination, kind="stable")
        self.order, self.final, self.destination = order, graph.final, graph.destination[order]
        self.first = np.searchsorted(self.destination, np.arange(graph.n_states + 1))
        self.source, self.column = graph.source[order], graph.column[order]
        self.weight = (graph.weight + np.append(transitions, 0.0)[graph.transition])[order]
        self.belief = graph.start
        self.total = 0.0

    def advance(self, scores: Array) -> Array:
        """Filter emission scores `[T, U]`; return the log state distribution after each, `[T, S]`.

        A row is all -inf if no path reaches that frame.
        """
        return self._advance(scores)[1:]

    def draw(self, scores: Array, n_paths: int, rng: np.random.Generator) -> Array:
        """Sample paths from the posterior by forward filtering and backward sampling.

        `scores` `[T, U]` are the emission scores up to the end of the sequence. Returns each
        path's score column (pdf-id) at each frame, `[n_paths, T]`. A path must exist.
        """
        return self.column[self._draw(scores, n_paths, rng)].astype(np.int64)

    def draw_arcs(self, scores: Array, n_paths: int, rng: np.random.Generator) -> Array:
        """Sample paths as `draw` does, and return their arcs in the graph, `[n_paths, T]`."""
        return self.order[self._draw(scores, n_paths, rng)]

    def _draw(self, scores: Array, n_paths: int, rng: np.random.Generator) -> Array:
        beliefs = self._advance(scores)
        ends = np.argmax(self.belief + self.final + rng.gumbel(size=(n_paths, len(self.final))), 1)
        uniforms = rng.random((n_paths, len(scores)))
        arcs = np.empty(uniforms.shape, np.int64)
        _sample_backward(*self._kernel_arguments(scores), beliefs, ends, uniforms, arcs)
        return arcs

    def predict(self, scores: Array, move_scores: Array) -> Array:
        """Filter emission scores `[T, U]`, and return one-step-ahead pdf probabilities `[T, U]`.

        Row `t` is conditioned on the frames before `t`. `move_scores` `[T, U]` is the part of the
        scores that does not depend on the observations, such as time-varying transition weights.
        """
        probs = np.zeros(scores.shape)
        _predict(*self._kernel_arguments(move_scores), self._advance(scores), probs)
        with np.errstate(invalid="ignore"):
            return probs / probs.sum(1, keepdims=True)

    def step_matrix(self, move_scores: Array) -> Array:
        """Return the graph's state transition matrix `[S, S]`, as probabilities.

        `move_scores` `[U]` is an extra log weight for the arcs with each score column (pdf-id),
        such as a time-varying transition weight. No observation is used.
        """
        matrix = np.zeros((len(self.final),) * 2)
        weights = np.exp(self.weight + move_scores[self.column])
        np.add.at(matrix, (self.source, self.destination), weights)
        return matrix

    def _advance(self, scores: Array) -> Array:
        """Filter scores `[T, U]`; return log state distributions `[T + 1, S]`, the prior first."""
        beliefs = np.empty((len(scores) + 1, len(self.belief)))
        beliefs[0] = self.belief
        self.total += _forward(*self._kernel_arguments(scores), beliefs)
        self.belief = beliefs[-1].copy()
        return beliefs

    def _kernel_arguments(self, scores: Array) -> tuple[Array, ...]:
        scores = np.ascontiguousarray(scores, float)
        return self.first, self.source, self.column, self.weight, scores


@kernel
def _forward(
    first: Array, source: Array, column: Array, weight: Array, scores: Array, beliefs: Array
) -> float:
    """Fill the log state distributions `beliefs[1:]` from row 0, and return the log-likelihood.

    Arcs are sorted by destination, and `first` `[S + 1]` gives each state's offset.
    """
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
    beliefs: Array, probs: Array,
) -> None:  # fmt: skip
    """Add each pdf-id's unnormalised probability, given the earlier frames, to `probs` `[T, U]`."""
    for t in range(len(scores)):
        for a in range(first[-1]):
            probs[t, column[a]] += np.exp(beliefs[t, source[a]] + weight[a] + scores[t, column[a]])


@kernel
def _sample_backward(
    first: Array, source: Array, column: Array, weight: Array, scores: Array,
    beliefs: Array, ends: Array, uniforms: Array, arcs: Array,
) -> None:  # fmt: skip
    """Sample paths backward from the states `ends` `[N]`, and write them to `arcs` `[N, T]`.

    `beliefs` `[T + 1, S]` are the normalised log alphas. Each arc is chosen by weighted reservoir
    sampling, which rescales and reuses one random number from `uniforms` `[N, T]`.
    """
    for path in range(len(ends)):
        s = ends[path]
        for t in range(len(scores) - 1, -1, -1):
            mass, chosen, uniform = -np.inf, first[s], uniforms[path, t]
            for a in range(first[s], first[s + 1]):
                value = beliefs[t, source[a]] + weight[a] + scores[t, column[a]]
                if value > -np.inf:
                    mass = np.logaddexp(mass, value)
                    share = np.exp(value - mass)
                    if uniform < share or share == 1:
                        chosen, uniform = a, uniform / share
                    else:
                        uniform = (uniform - share) / (1 - share)
            arcs[path, t], s = chosen, source[chosen]
