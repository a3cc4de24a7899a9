"""Forward-backward and Viterbi on batches of weighted graphs: the recursion that all models use.

These functions call the custom operators in `ops/operators.py`, and so work under `torch.compile`,
`torch.func` and autocast. `ops/tensor/backend.py` is the reference implementation. Padding never
affects a result. Results described as float64 are float32 on a device that lacks float64.
"""

from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops import operators
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph


class Posteriors(NamedTuple):
    """The result of forward-backward. A sequence with no path has a total of -inf and zero counts.

    Attributes:
        total: The log of the summed weight of all paths, `[B]`.
        columns: The posterior of each score column (pdf-id) at each frame, `[B, T, U]`; 0 on
            padding.
        transitions: The expected count of each learned transition in the batch, float64 `[K]`.
        arcs: The expected count of each arc in each sequence, float64 `[B, A]`.
        states: The posterior `[B, T, S]` of the state entered at each frame, if requested.
    """

    total: Tensor
    columns: Tensor
    transitions: Tensor
    arcs: Tensor
    states: Tensor | None


class BestPath(NamedTuple):
    """The result of the Viterbi algorithm. Indices are -1 on padding and where there is no path.

    Attributes:
        score: The log weight of the best path, `[B]`.
        arcs: The arc taken at each frame, `[B, T]`, as an index into that sequence's `Graph`.
        columns: The score column of each of those arcs (its pdf-id), `[B, T]`.
        transitions: The learned transition of each of those arcs, `[B, T]`, or -1 for none.
    """

    score: Tensor
    arcs: Tensor
    columns: Tensor
    transitions: Tensor

    @classmethod
    def of(cls, graphs: GraphBatch, score: Tensor, arcs: Tensor) -> "BestPath":
        """Complete paths of `arcs` `[B, T]` by looking up each arc's column and transition."""
        columns, transitions = (graphs.along(arcs, x) for x in (graphs.column, graphs.transition))
        return cls(score, arcs, columns, transitions)


def log_likelihood(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    backend: str | None = None,
) -> Tensor:
    """Return the log of the summed weight of all paths through each sequence's graph.

    This is the forward algorithm. It is differentiable in `scores` and `transitions`, to any order,
    and its gradient is the posteriors.

    Args:
        graphs: A `GraphBatch` with a graph for each of the B sequences, or one `Graph` for all.
        scores: Emission log scores `[B, T, U]` for T frames and U columns (Kaldi's pdf-ids).
            Half-precision scores are summed in float32, also under autocast.
        lengths: The number of frames in each sequence, `[B]`, from 0 to T and in any order. Scores
            beyond a sequence's length are ignored.
        transitions: The learned log weights `[K]` that `Graph.transition` indexes. With the
            default, None, only the arcs' fixed weights are used.
        backend: "cpu" (Numba kernels), "tensor" (PyTorch operations) or "triton" (fused GPU
            kernels). By default it is "cpu" on a CPU, "triton" on CUDA if those kernels pass their
            self-test, and "tensor" otherwise.

    Returns:
        The log totals `[B]`. A sequence with no path has a total of -inf and a gradient of zero.

    Raises:
        SeqmodelsError: If the sizes do not agree, or the back end is unknown or unusable.

    Examples:
        >>> import numpy as np, torch, seqmodels
        >>> zeros, none = np.zeros(2, int), np.full(2, -1)  # one state, and a loop for each column
        >>> graph = seqmodels.Graph(zeros, zeros, np.arange(2), zeros, none, none, [0.0], [0.0])
        >>> scores = torch.tensor([[[0.1, 0.4], [0.3, 0.1]]]).log()
        >>> seqmodels.log_likelihood(graph, scores, torch.tensor([2])).exp()
        tensor([0.2000])
    """
    graphs, batched, shared = operator_arguments(graphs, scores, lengths, transitions, backend)
    level, learned = operators.TOTAL, transitions is not None and transitions.requires_grad
    if torch.is_grad_enabled():
        level = operators.needed_level(scores.requires_grad, learned, graphs)
    return operators.forward_backward(*batched, level, *shared)[0]


def posteriors(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    backend: str | None = None,
    states: bool = False,
) -> Posteriors:
    """Run forward-backward, and return the posteriors of score columns, arcs and transitions.

    All results are differentiable in `scores` and `transitions`. The backward pass is the
    second-order (expectation semiring) recursion, whose cost is linear in the number of frames.

    Args:
        graphs: A `GraphBatch` with a graph for each of the B sequences, or one `Graph` for all.
        scores: Emission log scores `[B, T, U]` for T frames and U columns (Kaldi's pdf-ids).
            Half-precision scores are summed in float32, also under autocast.
        lengths: The number of frames in each sequence, `[B]`, from 0 to T and in any order. Scores
            beyond a sequence's length are ignored.
        transitions: The learned log weights `[K]` that `Graph.transition` indexes. With the
            default, None, only the arcs' fixed weights are used.
        backend: "cpu" (Numba kernels), "tensor" (PyTorch operations) or "triton" (fused GPU
            kernels). By default it is "cpu" on a CPU, "triton" on CUDA if those kernels pass their
            self-test, and "tensor" otherwise.
        states: Whether also to return the posteriors of the graph's states; False by default.

    Returns:
        A named tuple. `total` `[B]` is the log-likelihood. `columns` `[B, T, U]` is the posterior
        of each column at each frame, and 0 on padding. `transitions` `[K]` is the expected count of
        each learned transition in the whole batch, and `arcs` `[B, A]` that of each arc in each
        sequence. `states` `[B, T, S]` is the posterior of the state entered at each frame, or None.
        A and S are those of the largest graph. A sequence with no path has a total of -inf, and
        zeros elsewhere.

    Raises:
        SeqmodelsError: If the sizes do not agree, or the back end is unknown or unusable.

    Examples:
        >>> import numpy as np, torch, seqmodels
        >>> zeros, none = np.zeros(2, int), np.full(2, -1)  # one state, and a loop for each column
        >>> graph = seqmodels.Graph(zeros, zeros, np.arange(2), zeros, none, none, [0.0], [0.0])
        >>> scores = torch.tensor([[[0.1, 0.4], [0.3, 0.1]]]).log()
        >>> seqmodels.posteriors(graph, scores, torch.tensor([2])).columns[0]
        tensor([[0.2000, 0.8000],
                [0.7500, 0.2500]])
    """
    graphs, batched, shared = operator_arguments(graphs, scores, lengths, transitions, backend)
    level = operators.STATES if states else operators.ARCS
    total, columns, arcs, by_state = operators.forward_backward(*batched, level, *shared)
    counts = graphs.transition_counts(arcs, transitions)
    return Posteriors(total, columns, counts, arcs, by_state if states else None)


def best_path(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    backend: str | None = None,
) -> BestPath:
    """Run the Viterbi algorithm, and return the path of highest weight through each graph.

    The path's `score` is differentiable in the scores and transitions along it.

    Args:
        graphs: A `GraphBatch` with a graph for each of the B sequences, or one `Graph` for all.
        scores: Emission log scores `[B, T, U]` for T frames and U columns (Kaldi's pdf-ids).
            Half-precision scores are summed in float32, also under autocast.
        lengths: The number of frames in each sequence, `[B]`, from 0 to T and in any order. Scores
            beyond a sequence's length are ignored.
        transitions: The learned log weights `[K]` that `Graph.transition` indexes. With the
            default, None, only the arcs' fixed weights are used.
        backend: "cpu" (Numba kernels), "tensor" (PyTorch operations) or "triton" (fused GPU
            kernels). By default it is "cpu" on a CPU, "triton" on CUDA if those kernels pass their
            self-test, and "tensor" otherwise.

    Returns:
        A named tuple. `score` `[B]` is the path's log weight, or -inf if there is no path. `arcs`,
        `columns` and `transitions`, each `[B, T]`, give the arc taken at each frame, its score
        column and its learned transition. They are -1 on padding and where there is no path.

    Raises:
        SeqmodelsError: If the sizes do not agree, or the back end is unknown or unusable.

    Examples:
        >>> import numpy as np, torch, seqmodels
        >>> zeros, none = np.zeros(2, int), np.full(2, -1)  # one state, and a loop for each column
        >>> graph = seqmodels.Graph(zeros, zeros, np.arange(2), zeros, none, none, [0.0], [0.0])
        >>> scores = torch.tensor([[[0.1, 0.4], [0.3, 0.1]]]).log()
        >>> seqmodels.best_path(graph, scores, torch.tensor([2])).columns
        tensor([[1, 0]])
    """
    graphs, batched, shared = operator_arguments(graphs, scores, lengths, transitions, backend)
    return BestPath.of(graphs, *operators.viterbi(*batched, *shared))


def operator_arguments(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None,
    backend: str | None,
) -> tuple[GraphBatch, tuple[Tensor, Tensor, Tensor], tuple[Any, ...]]:
    """Return the graphs on the scores' device, and the first and last arguments of an operator."""
    if scores.ndim != 3:
        raise SeqmodelsError(f"expected scores of shape [B,T,U], got {list(scores.shape)}")
    if isinstance(graphs, Graph):
        graphs = GraphBatch.of_shared(graphs, scores.shape[0])
    graphs = graphs.to(scores.device)
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    batched = scores, torch.as_tensor(lengths), graphs.graph_of
    return graphs, batched, (transitions, backend, *operators.graph_fields(graphs))


def gradients_with_graph(result: Tensor, inputs: list[Any], gradient: Tensor) -> list[Any]:
    """Backpropagate `gradient` from `result` to `inputs`, keeping the graph for higher derivatives.

    Returns one gradient per input, or None for an input that is unused or requires none.
    """
    needed = [isinstance(x, Tensor) and x.requires_grad for x in inputs]
    wanted, gradient = list(compress(inputs, needed)), gradient.to(result)
    grads = torch.autograd.grad(result, wanted, gradient, create_graph=True, allow_unused=True)
    remaining = iter(grads)
    return [next(remaining) if is_needed else None for is_needed in needed]
