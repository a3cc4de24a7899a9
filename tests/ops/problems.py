"""Small problems for forward-backward and Viterbi, solved by enumerating every path."""

import os

import numpy as np
import torch

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph

N_COLUMNS, N_TRANSITIONS = 4, 5
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


def graph_of(arcs, start, final, weight=0.0, transition=NONE):
    """Build a graph from rows of (source, destination, column)."""
    source, destination, column = np.array(arcs, np.int32).reshape(-1, 3).T
    weight, transition, label = (
        np.broadcast_to(x, len(source)) for x in (weight, transition, NONE)
    )
    ends = np.array(start, float), np.array(final, float)
    return Graph(source, destination, column, weight, transition, label, *ends)


def some_impossible(random, size):
    return np.where(random.random(size) < 0.8, random.normal(size=size), -np.inf)


def random_graph(random, n_states=None, n_arcs=None):
    """Return a graph with parallel arcs, impossible arcs, dead ends and sometimes no arcs."""
    n_states, n_arcs = n_states or random.integers(1, 5), n_arcs or random.integers(0, 9)
    return graph_of(
        random.integers(0, (n_states, n_states, N_COLUMNS), (n_arcs, 3)),
        some_impossible(random, n_states),
        some_impossible(random, n_states),
        some_impossible(random, n_arcs),
        random.integers(NONE, N_TRANSITIONS, n_arcs),
    )


def dense_graph(random, n_states=3, n_columns=N_COLUMNS):
    """Return a graph of one start state and fully connected others, with the arcs shuffled."""
    columns = np.arange(n_states) if n_states == n_columns else random.integers(2, 4, n_states)
    arcs = [(i, j + 1, columns[j]) for i in range(n_states + 1) for j in range(n_states)]
    return graph_of(
        random.permutation(arcs),
        [0, *some_impossible(random, n_states)],
        some_impossible(random, n_states + 1),
        some_impossible(random, len(arcs)),
        random.integers(NONE, N_TRANSITIONS, len(arcs)),
    )


def chain(n_states):
    """Return a left-to-right graph in which each state has a self-loop and its own column."""
    arcs = [(s, s + step, s) for s in range(n_states) for step in (0, 1)]
    closed = [-np.inf] * n_states
    return graph_of(arcs, [0, *closed], [*closed, 0], np.log(0.5), np.arange(len(arcs)) % 2)


def normal(random, *shape):
    return torch.from_numpy(random.normal(size=shape))


def random_problem(random, kind):
    if kind == "dense":
        graphs = [dense_graph(random)] * 4
    else:
        graphs = [random_graph(random) for _ in range(4)]
    assert GraphBatch.of(graphs).dense == (kind == "dense")
    return graphs, normal(random, 4, 5, N_COLUMNS), [4, 0, 5, 1], normal(random, N_TRANSITIONS)


def every_path(graph, scores, transitions):
    """Return the arcs and log weight of each possible path, for scores [T,U]."""
    weights = graph.weight + np.append(transitions, 0)[graph.transition]
    paths = [((), state, weight) for state, weight in enumerate(graph.start)]
    for frame in np.asarray(scores, float):
        paths = [
            ((*arcs, a), graph.destination[a], weight + weights[a] + frame[graph.column[a]])
            for arcs, state, weight in paths
            for a in np.flatnonzero(graph.source == state)
        ]
    ended = [(arcs, weight + graph.final[state]) for arcs, state, weight in paths]
    return [(np.array(arcs, int), weight) for arcs, weight in ended if weight > -np.inf]


def check_by_enumeration(graphs, scores, lengths, transitions, found, best, total, tolerance):
    def same(actual, expected):
        np.testing.assert_allclose(actual.cpu(), expected, rtol=tolerance, atol=tolerance)

    counts = np.zeros(len(transitions) + 1)
    for b, (graph, length) in enumerate(zip(graphs, lengths.tolist(), strict=True)):
        paths = every_path(graph, scores[b, :length], transitions.numpy())
        whole = np.logaddexp.reduce([weight for _, weight in paths])
        columns, arcs, states = (np.zeros(x.shape[1:]) for x in (scores, found.arcs, found.states))
        for path, weight in paths:
            share = np.exp(weight - whole)
            columns[np.arange(length), graph.column[path]] += share
            states[np.arange(length), graph.destination[path]] += share
            np.add.at(arcs, path, share)
            np.add.at(counts, graph.transition[path], share)
        same(total[b], whole)
        same(found.total[b], whole)
        same(found.columns[b], columns)
        same(found.states[b], states)
        same(found.arcs[b], arcs)

        top = max((weight for _, weight in paths), default=-np.inf)
        same(best.score[b], top)
        taken = best.arcs[b, : length if paths else 0].tolist()
        if paths:  # several may be equally good
            same(best.score[b], max(weight for path, weight in paths if path.tolist() == taken))
        padding = [NONE] * (scores.shape[1] - len(taken))
        assert best.arcs[b].tolist() == taken + padding
        assert best.columns[b].tolist() == graph.column[taken].tolist() + padding
        assert best.transitions[b].tolist() == graph.transition[taken].tolist() + padding
    same(found.transitions, counts[:-1])
