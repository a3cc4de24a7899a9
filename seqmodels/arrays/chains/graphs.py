"""The graphs of a fully connected chain, on which forward-backward and Viterbi run.

Graph state 0 is the start. The chain's N states follow, each repeated for every remaining duration
or every history of previous states.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from seqmodels.ops.graph import NONE, Graph


@lru_cache(maxsize=8)
def countdown_graph(n_states: int, span: int, first_weight: int) -> Graph:
    """Build the graph in which each state is a countdown of up to `span` remaining frames.

    The highest count has a self-loop. From `first_weight` on, the arcs' weights are the entries
    `[1 + N, N, span]` into each count from the start and from each state, then the steps
    `[N, span]`: down from each count but the lowest, and the self-loop.
    """
    states = 1 + np.arange(n_states * span).reshape(n_states, span)
    leaving, entered = np.meshgrid(np.append(0, states[:, 0]), states.ravel(), indexing="ij")
    source = np.append(leaving, np.column_stack([states[:, 1:], states[:, -1]]))
    destination = np.append(entered, states)
    transition = first_weight + np.arange(len(source))
    return _graph_from_arcs(source, destination, (destination - 1) // span, transition)


@lru_cache(maxsize=8)
def with_column_per_arc(graph: Graph) -> Graph:
    """Give each arc its own score column, so that its weight can vary from frame to frame."""
    return replace(graph, column=np.arange(graph.n_arcs, dtype=np.int32))


@lru_cache(maxsize=8)
def history_graph(n_states: int, memory: int) -> Graph:
    """Build the graph whose states are histories of the current and `memory` previous states.

    States before the start of a sequence are taken to equal its first state.
    """
    span, states = n_states**memory, np.arange(n_states)
    old, entered = np.divmod(np.arange(n_states * span * n_states), n_states)
    repeated = states * sum(n_states**k for k in range(memory + 1))
    column = np.append(repeated, entered * span + old // n_states)
    transition = np.append(states, (1 + old // span) * n_states + entered)
    return _graph_from_arcs(np.append(0 * states, 1 + old), 1 + column, column, transition)


@lru_cache(maxsize=8)
def union_graph(graph: Graph, n_copies: int, n_weights: int, n_columns: int) -> Graph:
    """Join copies of a chain's graph at their start state. The copies of a state are consecutive.

    Each copy's weights and score columns follow the `n_weights` and `n_columns` of the one before.
    """
    copies = np.arange(n_copies)[:, None]
    source, destination = (
        np.where(states > 0, 1 + (states - 1) * n_copies + copies, 0).ravel()
        for states in (graph.source, graph.destination)
    )
    column, transition = graph.column + n_columns * copies, graph.transition + n_weights * copies
    return _graph_from_arcs(source, destination, column.ravel(), transition.ravel())


def _graph_from_arcs(
    source: np.ndarray, destination: np.ndarray, column: np.ndarray, transition: np.ndarray
) -> Graph:
    """Build a graph from its arcs, with state 0 as the start and every other state final."""
    is_start = np.arange(destination.max() + 1) == 0
    return Graph(
        source=source.astype(np.int32),
        destination=destination.astype(np.int32),
        column=column.astype(np.int32),
        weight=np.zeros(len(source)),
        transition=transition.astype(np.int32),
        label=np.full(len(source), NONE),
        start=np.where(is_start, 0, -np.inf),
        final=np.where(is_start, -np.inf, 0),
    )
