"""The one recursion: graphs and frame scores in; totals, posteriors or best paths out.

Every call takes a graph for each sequence (or one for all), scores [B,T,U], lengths [B] in any
order, and the learned log weights [K] that arcs name. Padding is never read into a result.
What is float64 here is float32 on a device that has no float64.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from seqmodels.base.devices import Device, full_precision, to_device
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.tensor import dense, smooth
from seqmodels.ops.triton import trial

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


def backend_for(
    device: Device, dtype: torch.dtype = torch.float32, asked: str | None = None
) -> str:
    """On a GPU, the fused kernels must have passed their trial."""
    device, name = torch.device(device), _known(asked) if asked else _chosen.get()
    if name in (None, "triton") and device.type == "cuda" and torch.cuda.is_available():
        dtype = torch.promote_types(dtype, torch.float32)
        if device.index is None:
            device = torch.device("cuda", torch.cuda.current_device())
        if name and (fault := trial.kernel_fault(device, dtype)):
            raise SeqmodelsError(
                f'the fused kernels fail on {device}: {fault}; use the "tensor" back end'
            )
        return "triton" if trial.kernels_work(device, dtype) else "tensor"
    return name or ("cpu" if device.type == "cpu" else "tensor")


def is_compiled(values: Tensor) -> bool:
    """Whether the compiled CPU kernels are to take this tensor."""
    in_use = values.is_cpu and _chosen.get() in (None, "cpu")
    return in_use and values.dtype in (torch.float32, torch.float64)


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
    total, columns, arcs, visits = call.run("posteriors", states=states)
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
        check_sizes(graphs, scores, lengths, transitions)
        weights = _arc_weights(graphs, None if transitions is None else transitions.detach())
        dtype = torch.promote_types(scores.dtype, torch.float32)
        name = backend_for(scores.device, dtype, backend)
        as_matrix = name == "tensor" and dense.pays(graphs, scores)
        module = "tensor.dense" if as_matrix else f"{name}.backend"
        return cls(
            import_module(f"seqmodels.ops.{module}"),
            graphs,
            weights,
            scores.detach().to(dtype).contiguous(),
            to_device(lengths, scores.device).long().clamp(0, scores.shape[1]),
            0 if transitions is None else len(transitions),
        )

    def run(self, question: str, **wanted: bool) -> Any:
        answer = getattr(self.backend, question)
        with full_precision(self.scores.device):
            return answer(self.graphs, self.weights, self.scores, self.lengths, **wanted)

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
        counts = call.graphs.dense or (context.needs_input_grad[1] and call.graphs.n_transitions)
        if counts or not hasattr(call.backend, "column_posteriors"):
            total, columns, arcs, _ = call.run("posteriors", states=False)
        else:
            (total, columns), arcs = call.run("column_posteriors"), None
        context.call = call._replace(scores=None)  # type: ignore[arg-type]
        context.save_for_backward(total, columns, arcs, scores, transitions)
        return total

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        total, columns, arcs, scores, transitions = context.saved_tensors
        # What arrives for a sequence with no path is often NaN: infinity minus infinity.
        gradient = gradient.masked_fill(total == -torch.inf, 0)
        to_scores = to_transitions = None
        if torch.is_grad_enabled():  # the gradient is itself to be differentiated
            graphs, lengths = context.call.graphs, context.call.lengths
            # Views, or a gradient would also follow a way from one input to the other.
            inputs: list[Any] = [x if x is None else x.view_as(x) for x in (scores, transitions)]
            again = smooth.total(graphs, _arc_weights(graphs, inputs[1]), inputs[0], lengths)
            to_scores, to_transitions = gradients_with_graph(again, inputs, gradient)
            return to_scores, to_transitions, None
        if context.needs_input_grad[0]:
            to_scores = columns * gradient[:, None, None]
        if context.needs_input_grad[1] and arcs is None:
            to_transitions = torch.zeros_like(transitions)
        elif context.needs_input_grad[1]:
            counts = context.call.transition_counts(arcs * gradient[:, None])
            to_transitions = counts.to(transitions.device)
        return to_scores, to_transitions, None


def gradients_with_graph(result: Tensor, inputs: list[Any], gradient: Tensor) -> list[Any]:
    """A backward pass that can be differentiated again; None for inputs that need no gradient."""
    needed = [isinstance(x, Tensor) and x.requires_grad for x in inputs]
    wanted = [x for x, is_needed in zip(inputs, needed, strict=True) if is_needed]
    found = iter(
        torch.autograd.grad(
            result, wanted, gradient.to(result), create_graph=True, allow_unused=True
        )
    )
    return [next(found) if is_needed else None for is_needed in needed]


def _arc_weights(graphs: GraphBatch, transitions: Tensor | None) -> Tensor:
    """Fixed plus learned: [all arcs] float64."""
    if transitions is None:
        return graphs.weight
    learned = torch.cat([graphs.weight.new_zeros(1), transitions.to(graphs.weight)])
    return graphs.weight + learned.index_select(0, graphs.transition + 1)


def _known(backend: str) -> str:
    if backend not in BACKENDS:
        raise SeqmodelsError(f'unknown back end "{backend}"; choose from {", ".join(BACKENDS)}')
    return backend


def check_sizes(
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
