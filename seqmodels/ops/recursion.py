"""Forward-backward and Viterbi on batches of weighted graphs: the recursion that all models use.

This module checks the arguments, calls a back end, and connects it to autograd.
`ops/tensor/backend.py` is the reference implementation. Padding never affects a result. Results
described as float64 are float32 on a device that lacks float64.
"""

from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, to_device
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.backends import backend_for, backend_module
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.tensor import dense, differentiable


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
        # Indices are shifted by one, so that NONE selects the NONE that is prepended below.
        positions = (arcs + graphs.first_arc[graphs.graph_of, None] + 1) * (arcs != NONE)
        none, fields = positions.new_full((1,), NONE), (graphs.column, graphs.transition)
        return cls(score, arcs, *(torch.cat([none, values]).take(positions) for values in fields))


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
    call = _Call(graphs, scores, lengths, transitions, backend)
    learned = transitions is not None and transitions.requires_grad
    if torch.is_grad_enabled() and (scores.requires_grad or learned):
        return _LogLikelihood.apply(scores, transitions, call)
    return call.run("total")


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

    The results are not differentiable.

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
    call = _Call(graphs, scores, lengths, transitions, backend)
    total, columns, arcs, state_posteriors = call.run("posteriors", states=states)
    counts = call.graphs.transition_counts(arcs, transitions)
    return Posteriors(total, columns, counts, arcs, state_posteriors)


def best_path(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    backend: str | None = None,
) -> BestPath:
    """Run the Viterbi algorithm, and return the path of highest weight through each graph.

    The results are not differentiable.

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
    call = _Call(graphs, scores, lengths, transitions, backend)
    return BestPath.of(call.graphs, *call.run("best_path"))


class _Call:
    """The validated arguments of forward-backward or Viterbi, and the back end to run them on."""

    def __init__(
        self,
        graphs: GraphBatch | Graph,
        scores: Tensor,
        lengths: Tensor,
        transitions: Tensor | None,
        backend: str | None,
    ) -> None:
        if scores.ndim != 3:
            raise SeqmodelsError(f"expected scores of shape [B,T,U], got {list(scores.shape)}")
        if isinstance(graphs, Graph):
            graphs = GraphBatch.of([graphs] * len(scores))
        self.graphs, lengths = graphs.to(scores.device), torch.as_tensor(lengths)
        check_sizes(graphs, scores, lengths, transitions)
        dtype = torch.promote_types(scores.dtype, torch.float32)
        self.scores = scores.detach().to(dtype).contiguous()
        self.lengths = to_device(lengths, scores.device).long().clamp(0, scores.shape[1])
        self.weights = self.graphs.arc_weights(transitions).detach()
        name = backend_for(scores.device, dtype, backend)
        as_matrix = name == "tensor" and dense.is_preferred(graphs, scores)
        self.backend = dense if as_matrix else backend_module(name, "backend")

    def run(self, function_name: str, **options: bool) -> Any:
        """Call the back end's function of this name on the stored arguments, with autocast off."""
        function = getattr(self.backend, function_name)
        with full_precision(self.scores.device):
            return function(self.graphs, self.weights, self.scores, self.lengths, **options)


class _LogLikelihood(torch.autograd.Function):
    """The autograd function for a graph's log-likelihood, whose gradient is the posteriors."""

    @staticmethod
    def forward(context: Any, scores: Tensor, transitions: Tensor | None, call: _Call) -> Tensor:
        needs_counts = context.needs_input_grad[1] and call.graphs.n_transitions
        if call.graphs.dense or needs_counts or not hasattr(call.backend, "column_posteriors"):
            total, columns, arcs, _ = call.run("posteriors", states=False)
        else:
            (total, columns), arcs = call.run("column_posteriors"), None
        context.graphs, context.lengths = call.graphs, call.lengths
        context.save_for_backward(total, columns, arcs, scores, transitions)
        return total

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        total, columns, arcs, scores, transitions = context.saved_tensors
        # The incoming gradient of a sequence with no path is often NaN (infinity minus infinity).
        gradient = gradient.masked_fill(total == -torch.inf, 0)
        if torch.is_grad_enabled():  # the gradient is itself to be differentiated
            # Fresh views keep out the gradient of any dependence of one input on the other.
            inputs: list[Any] = [x if x is None else x.view_as(x) for x in (scores, transitions)]
            weights = context.graphs.arc_weights(inputs[1])
            recomputed = differentiable.total(context.graphs, weights, inputs[0], context.lengths)
            return *gradients_with_graph(recomputed, inputs, gradient), None
        score_gradient = columns * gradient[:, None, None] if context.needs_input_grad[0] else None
        transition_gradient = None
        if context.needs_input_grad[1] and arcs is None:
            transition_gradient = torch.zeros_like(transitions)
        elif context.needs_input_grad[1]:
            counts = context.graphs.transition_counts(arcs * gradient[:, None], transitions)
            transition_gradient = counts.to(transitions.device)
        return score_gradient, transition_gradient, None


def gradients_with_graph(result: Tensor, inputs: list[Any], gradient: Tensor) -> list[Any]:
    """Backpropagate `gradient` from `result` to `inputs`, keeping the graph for higher derivatives.

    Returns one gradient per input, or None for an input that is unused or requires none.
    """
    needed = [isinstance(x, Tensor) and x.requires_grad for x in inputs]
    wanted, gradient = list(compress(inputs, needed)), gradient.to(result)
    grads = torch.autograd.grad(result, wanted, gradient, create_graph=True, allow_unused=True)
    remaining = iter(grads)
    return [next(remaining) if is_needed else None for is_needed in needed]


def check_sizes(
    graphs: GraphBatch, scores: Tensor, lengths: Tensor, transitions: Tensor | None
) -> None:
    """Raise a `SeqmodelsError` if graphs, scores, lengths and transitions do not agree in size."""
    n_sequences, n_frames, n_columns = scores.shape
    if lengths.shape != (n_sequences,):
        raise SeqmodelsError(f"expected {n_sequences} lengths, got shape {list(lengths.shape)}")
    if len(graphs) != n_sequences:
        raise SeqmodelsError(f"expected {n_sequences} graphs, got {len(graphs)}")
    if graphs.n_columns > n_columns:
        raise SeqmodelsError(f"the graphs read {graphs.n_columns} score columns, got {n_columns}")
    if transitions is not None:
        needed, shape = graphs.n_transitions, list(transitions.shape)
        if len(shape) != 1 or shape[0] < needed:
            raise SeqmodelsError(f"the graphs name {needed} transitions, got shape {shape}")
    # Lengths on a GPU are clamped instead, since reading them would make the host wait.
    if lengths.device.type == "cpu" and n_sequences:
        for length in map(int, lengths.aminmax()):
            if not 0 <= length <= n_frames:
                raise SeqmodelsError(f"expected lengths from 0 to {n_frames}, got {length}")
