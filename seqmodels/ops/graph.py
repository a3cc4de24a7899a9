"""The weighted graph (a finite-state acceptor) that defines the allowed state sequences."""

from dataclasses import dataclass

import numpy as np

NONE = -1  # marks an absent index or label


@dataclass(frozen=True, eq=False)
class Graph:
    """A weighted graph of S states and A arcs, in which every arc consumes one frame.

    Arcs may be in any order, and there are no epsilon arcs. Each arc selects one column of the
    frame scores; a column is what Kaldi calls a pdf-id. Taking arc `a` at frame `t` adds

        scores[t, column[a]] + weight[a] + transitions[transition[a]]

    to a path's log weight, which also includes the start weight of its first state and the final
    weight of its last. The arguments are NumPy arrays, available as attributes of the same names.

    Args:
        source: The state that each arc leaves, int32 `[A]`.
        destination: The state that each arc enters, int32 `[A]`.
        column: The score column of each arc, int32 `[A]`.
        weight: The fixed log weight of each arc, float64 `[A]`.
        transition: The index of each arc's learned log weight, or -1 for none, int32 `[A]`.
        label: The output label of each arc, or -1 for none, int64 `[A]`. Labels do not affect
            the weight of a path.
        start: The initial log weight of each state, float64 `[S]`; -inf where no path starts.
        final: The final log weight of each state, float64 `[S]`; -inf where no path ends.

    Examples:
        A two-state left-to-right graph has two paths of three frames:

        >>> import numpy as np, torch
        >>> from seqmodels import Graph, best_path, log_likelihood
        >>> graph = Graph(
        ...     source=np.array([0, 0, 1]),
        ...     destination=np.array([0, 1, 1]),
        ...     column=np.array([0, 1, 1]),
        ...     weight=np.zeros(3),
        ...     transition=np.full(3, -1),
        ...     label=np.full(3, -1),
        ...     start=np.array([0, -np.inf]),
        ...     final=np.array([-np.inf, 0]),
        ... )
        >>> scores = torch.tensor([[[0.0, -np.inf], [-1.0, 0.0], [0.0, 0.0]]])
        >>> best_path(graph, scores, torch.tensor([3])).columns
        tensor([[0, 1, 1]])
        >>> log_likelihood(graph, scores, torch.tensor([3]))  # log(1 + exp(-1))
        tensor([0.3133])
    """

    source: np.ndarray
    destination: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    transition: np.ndarray
    label: np.ndarray
    start: np.ndarray
    final: np.ndarray

    @property
    def n_states(self) -> int:
        return len(self.start)

    @property
    def n_arcs(self) -> int:
        return len(self.source)
