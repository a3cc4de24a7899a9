"""The one recursion: graphs and frame scores in; totals, posteriors or best paths out.

Every call takes a graph for each sequence (or one for all), scores [B,T,U], lengths [B] in any
order, and the learned log weights [K] that arcs name. Padding is never read into a result.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from seqmodels.errors import SeqmodelsError
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph

BACKENDS = ("cpu", "tensor", "triton")
_chosen: ContextVar[str | None] = ContextVar("backend", default=None)


class Posteriors(NamedTuple):
    """A sequence with no path has a total of minus infinity, and zeros elsewhere."""

    total: Tensor  # [B]
    columns: Tensor  # [B,T,U], 0 on padding
    transitions: Tensor  # [K] float64, summed over the batch and time
    arcs: Tensor  # [B,Amax] float64, summed over time
    states: Tensor | None  # [B,T,Smax], of the state that frame t's arc enters


class BestPath(NamedTuple):
    """Indices are NONE on padding and where there is no path."""

    score: Tensor  # [B]
    arcs: Tensor  # [B,T], into that sequence's own Graph
    columns: Tensor  # [B,T]
    transitions: Tensor  # [B,T]


@contextmanager
def use_backend(name: str | None) -> Iterator[None]:
    """Make `name` the default inside the block. None lets the device decide."""
    token = _chosen.set(name and _known(name))
    try:
        yield
    finally:
        _chosen.reset(token)


def backend_for(device: torch.device | str) -> str:
    return _chosen.get() or ("cpu" if torch.device(device).type == "cpu" else "tensor")


def log_likelihood(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    backend: str | None = None,
) -> Tensor:
    """The log of the summed weight of all paths [B], differentiable in scores and transitions."""
    call = _Call.checked(graphs, scores, lengths, transitions, backend)
    learned = transitions is not None and transitions.requires_grad
    if torch.is_grad_enabled() and (scores.requires_grad or learned):
        return _Total.apply(scores, transitions, call)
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
    """How often each column, transition and arc is used. Not differentiable."""
    call = _Call.checked(graphs, scores, lengths, transitions, backend)
    total, columns, arcs, visits = call.run("posteriors", states)
    return Posteriors(total, columns, call.transition_counts(arcs), arcs, visits)


def best_path(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    backend: str | None = None,
) -> BestPath:
    """The path of the highest weight. Not differentiable."""
    call = _Call.checked(graphs, scores, lengths, transitions, backend)
    score, arcs = call.run("best_path")
    batch = call.graphs
    # One place on, so that NONE reads the NONE that is put in front.
    places = (arcs + batch.first_arc[batch.graph_of, None] + 1) * (arcs != NONE)

    def along_path(values: Tensor) -> Tensor:
        return torch.cat([places.new_full((1,), NONE), values]).take(places)

    return BestPath(score, arcs, along_path(batch.column), along_path(batch.transition))


class _Call(NamedTuple):
    """Checked arguments, in the form that every back end takes."""

    backend: ModuleType
    graphs: GraphBatch
    weights: Tensor  # [all arcs] float64, fixed plus learned
    scores: Tensor  # float32 or float64, contiguous
    lengths: Tensor  # int64
    n_transitions: int

    @classmethod
    def checked(
        cls,
        graphs: GraphBatch | Graph,
        scores: Tensor,
        lengths: Tensor,
        transitions: Tensor | None,
        backend: str | None,
    ) -> "_Call":
        if scores.ndim != 3:
            raise SeqmodelsError(f"expected scores of shape [B,T,U], got {list(scores.shape)}")
        if isinstance(graphs, Graph):
            graphs = GraphBatch.of([graphs] * len(scores))
        graphs, lengths = graphs.to(scores.device), torch.as_tensor(lengths)
        _check_sizes(graphs, scores, lengths, transitions)
        weights = graphs.weight
        if transitions is not None:
            learned = torch.cat([weights.new_zeros(1), transitions.detach().to(weights)])
            weights = weights + learned.index_select(0, graphs.transition + 1)
        dtype = torch.promote_types(scores.dtype, torch.float32)
        name = _known(backend or backend_for(scores.device))
        module = "tensor.dense" if name == "tensor" and graphs.dense else f"{name}.backend"
        return cls(
            import_module(f"seqmodels.ops.{module}"),
            graphs,
            weights,
            scores.detach().to(dtype).contiguous(),
            lengths.to(scores.device, torch.int64).clamp(0, scores.shape[1]),
            0 if transitions is None else len(transitions),
        )

    def run(self, question: str, *options: Any) -> Any:
        answer = getattr(self.backend, question)
        device = self.scores.device.type
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            answer = torch.autocast(device, enabled=False)(answer)
        return answer(self.graphs, self.weights, self.scores, self.lengths, *options)

    def transition_counts(self, arcs: Tensor) -> Tensor:
        """Counts of arcs [B,Amax] to counts of the transitions that they name [K]."""
        graphs, counts = self.graphs, arcs.new_zeros(self.n_transitions + 1)
        if self.n_transitions and len(arcs):
            named = graphs.arc_table(graphs.transition, NONE).long() + 1
            if graphs.n_graphs == 1:
                counts.scatter_add_(0, named[0], arcs.sum(0))
            else:
                counts.scatter_add_(0, named[graphs.graph_of].flatten(), arcs.flatten())
        return counts[1:]


class _Total(torch.autograd.Function):
    """The gradient of a total is its posteriors."""

    @staticmethod
    def forward(context: Any, scores: Tensor, transitions: Tensor | None, call: _Call) -> Tensor:
        total, columns, arcs, _ = call.run("posteriors", False)
        context.call = call._replace(scores=None)  # type: ignore[arg-type]
        context.device = None if transitions is None else transitions.device
        context.save_for_backward(total, columns, arcs)
        return total

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        total, columns, arcs = context.saved_tensors
        # What arrives for a sequence with no path is often NaN: infinity minus infinity.
        gradient = gradient.masked_fill(total == -torch.inf, 0)
        to_scores = to_transitions = None
        if context.needs_input_grad[0]:
            to_scores = columns * gradient[:, None, None]
        if context.needs_input_grad[1]:
            counts = context.call.transition_counts(arcs * gradient[:, None])
            to_transitions = counts.to(context.device)
        return to_scores, to_transitions, None


def _known(backend: str) -> str:
    if backend not in BACKENDS:
        raise SeqmodelsError(f'unknown back end "{backend}"; choose from {", ".join(BACKENDS)}')
    return backend


def _check_sizes(
    graphs: GraphBatch, scores: Tensor, lengths: Tensor, transitions: Tensor | None
) -> None:
    n_sequences, n_frames, n_columns = scores.shape
    if lengths.shape != (n_sequences,):
        raise SeqmodelsError(f"expected {n_sequences} lengths, got shape {list(lengths.shape)}")
    if len(graphs) != n_sequences:
        raise SeqmodelsError(f"expected {n_sequences} graphs, got {len(graphs)}")
    if graphs.n_columns > n_columns:
        raise SeqmodelsError(f"the graphs read {graphs.n_columns} score columns, got {n_columns}")
    if transitions is not None and (
        transitions.ndim != 1 or len(transitions) < graphs.n_transitions
    ):
        raise SeqmodelsError(
            f"the graphs name {graphs.n_transitions} transitions, "
            f"got shape {list(transitions.shape)}"
        )
    # Lengths on a GPU are clamped instead, since reading them would make the host wait.
    if lengths.device.type == "cpu" and n_sequences:
        for length in map(int, lengths.aminmax()):
            if not 0 <= length <= n_frames:
                raise SeqmodelsError(f"expected lengths from 0 to {n_frames}, got {length}")
