"""The custom operators for forward-backward, Viterbi and the second-order recursion on graphs.

Each chooses its back end when it runs, and has a derivative that is valid for all back ends. The
gradient of the total is the posteriors. The gradient of a function of the posteriors comes from the
second-order recursion, with that function's own gradient as the costs.

An operator accepts only tensors and numbers, so a `GraphBatch` is passed as `graph_of` and
`graph_fields`. Scores must be float32 or float64, and on the device of the graphs.
"""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, to_device, widest_float
from seqmodels.ops.backends import backend_for, backend_module
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.ops.registration import Outputs, Saved, register
from seqmodels.ops.tensor import dense, expectation
from seqmodels.ops.tensor.expectation import Costs, Expectations

# How much forward-backward computes. Each level includes those before it.
TOTAL, COLUMNS, ARCS, STATES = range(4)

_BATCHED = "Tensor scores, Tensor lengths, Tensor graph_of"
_SHARED = (
    "Tensor? transitions, str? backend, Tensor source, Tensor destination, Tensor column, "
    "Tensor transition, Tensor weight, Tensor start, Tensor final, Tensor first_arc, "
    "Tensor first_state, SymInt max_arcs, SymInt max_states, SymInt n_columns, "
    "SymInt n_transitions, bool dense"
)


def graph_fields(g: GraphBatch) -> tuple[Any, ...]:
    """Return all of a batch's fields but `graph_of`, as the last arguments of an operator."""
    arcs = g.source, g.destination, g.column, g.transition, g.weight
    sizes = g.max_arcs, g.max_states, g.n_columns, g.n_transitions
    return *arcs, g.start, g.final, g.first_arc, g.first_state, *sizes, g.dense


def _batch(graph_of: Tensor, graph: Any) -> GraphBatch:
    fields: list[Any] = [*graph[:9], graph_of, *graph[9:]]
    return GraphBatch(*fields)


def _problem(
    scores: Tensor, lengths: Tensor, graph_of: Tensor, transitions: Tensor | None, graph: Any
) -> tuple[GraphBatch, Tensor, Tensor, Tensor]:
    """Check an operator's arguments, and return a back end's: graphs, weights, scores, lengths."""
    graphs = _batch(graph_of, graph).measured()
    graphs.check_sizes(scores, lengths, transitions)
    lengths = to_device(lengths, scores.device).long().clamp(0, scores.shape[1])
    return graphs, graphs.arc_weights(transitions).detach(), scores.detach().contiguous(), lengths


def _backend(graphs: GraphBatch, scores: Tensor, requested: str | None) -> ModuleType:
    name = backend_for(scores.device, scores.dtype, requested)
    as_matrix = name == "tensor" and dense.is_preferred(graphs, scores)
    return dense if as_matrix else backend_module(name, "backend")


def _weighted(values: Tensor, gradient: Tensor, total: Tensor) -> Tensor:
    """Multiply each sequence's `values` by its `gradient` `[B]`, or by 0 if it has no path.

    The incoming gradient of a sequence with no path is often NaN (infinity minus infinity).
    """
    return values * gradient.masked_fill(total == -torch.inf, 0).view(-1, *[1] * (values.ndim - 1))


def _add(gradients: dict[int, Tensor], position: int, term: Tensor) -> None:
    gradients[position] = gradients[position] + term if position in gradients else term


# Forward-backward


def _forward_backward(
    scores: Tensor, lengths: Tensor, graph_of: Tensor, level: int,
    transitions: Tensor | None, backend: str | None, *graph: Any,
) -> Outputs:  # fmt: skip
    """Return totals, and posteriors of columns, arcs and states, which are empty above `level`."""
    problem = _problem(scores, lengths, graph_of, transitions, graph)
    module = _backend(problem[0], scores, backend)
    with full_precision(scores.device):
        if level == TOTAL:
            found = [module.total(*problem)]
        elif level == COLUMNS and not problem[0].dense and hasattr(module, "column_posteriors"):
            found = module.column_posteriors(*problem)
        else:
            found = module.posteriors(*problem, states=level == STATES)[: level + 1]
    unwanted = [scores.new_empty(len(scores), 0) for _ in range(level, STATES)]
    return *(x.contiguous() for x in found), *unwanted


def _fake_forward_backward(
    scores: Tensor, lengths: Tensor, graph_of: Tensor, level: int,
    transitions: Tensor | None, backend: str | None, *graph: Any,
) -> Outputs:  # fmt: skip
    graphs, (n_sequences, n_frames, _) = _batch(graph_of, graph), scores.shape
    arcs = scores.new_empty(n_sequences, graphs.max_arcs, dtype=widest_float(scores.device))
    states = scores.new_empty(n_sequences, n_frames, graphs.max_states)
    found = scores.new_empty(n_sequences), scores.new_empty(scores.shape), arcs, states
    return *found[: level + 1], *(scores.new_empty(n_sequences, 0) for _ in range(level, STATES))


def needed_level(of_scores: bool, of_transitions: bool, graphs: GraphBatch) -> int:
    """Return how much forward-backward must compute for the wanted gradients of the total."""
    if of_transitions and graphs.n_transitions:
        return ARCS
    return COLUMNS if of_scores else TOTAL


def _forward_backward_derivative(
    saved: Saved, to_total: Tensor | None, *to_posteriors: Tensor | None
) -> dict[int, Tensor]:
    scores, lengths, graph_of, level, *shared = saved.inputs
    graphs, gradients = _batch(graph_of, shared[2:]), dict[int, Tensor]()
    of_scores, of_transitions = saved.needs_gradient[0], saved.needs_gradient[4]
    (total, *posteriors), needed = saved.outputs, needed_level(of_scores, of_transitions, graphs)
    # An infinite gradient, as that of `p * log(p)`, is harmless where the posterior is 0.
    costs = [
        None if gradient is None or k >= level else gradient.masked_fill(values == 0, 0)
        for k, (gradient, values) in enumerate(zip(to_posteriors, posteriors, strict=True))
    ]
    if any(cost is not None for cost in costs):
        found = Expectations(*second_order(scores, lengths, graph_of, *costs, False, *shared))
        gradients = {0: found.column_covariances, 4: found.arc_covariances}
    if to_total is not None:
        if level < needed:  # under `vmap`, a tensor does not show that it requires gradients
            posteriors = list(forward_backward(scores, lengths, graph_of, needed, *shared)[1:])
        if of_scores:
            _add(gradients, 0, _weighted(posteriors[0], to_total, total))
        if needed == ARCS:
            _add(gradients, 4, _weighted(posteriors[1], to_total, total))
    return _by_transition(gradients, 4, saved, graphs)


def _by_transition(
    gradients: dict[int, Tensor], position: int, saved: Saved, graphs: GraphBatch
) -> dict[int, Tensor]:
    """Sum the arcs' gradient `[B, A]` at `position` into that of the learned transitions `[K]`."""
    by_arc, transitions = gradients.pop(position, None), saved.inputs[position]
    if saved.needs_gradient[position] and by_arc is None:
        gradients[position] = torch.zeros_like(transitions)
    elif saved.needs_gradient[position] and by_arc is not None:
        gradients[position] = graphs.transition_counts(by_arc, transitions).to(transitions)
    return gradients


forward_backward = register(
    f"forward_backward({_BATCHED}, int level, {_SHARED}) -> (Tensor, Tensor, Tensor, Tensor)",
    _forward_backward,
    _fake_forward_backward,
    _forward_backward_derivative,
    n_batched=3,
)


# Viterbi


def _viterbi(
    scores: Tensor, lengths: Tensor, graph_of: Tensor,
    transitions: Tensor | None, backend: str | None, *graph: Any,
) -> Outputs:  # fmt: skip
    """Return the best paths' log weights `[B]` and arcs `[B, T]`."""
    problem = _problem(scores, lengths, graph_of, transitions, graph)
    with full_precision(scores.device):
        found = _backend(problem[0], scores, backend).best_path(*problem)
    return tuple(x.contiguous() for x in found)


def _fake_viterbi(scores: Tensor, *_: Any) -> Outputs:
    return scores.new_empty(scores.shape[0]), scores.new_empty(scores.shape[:2], dtype=torch.int64)


def _viterbi_derivative(saved: Saved, to_score: Tensor, _: Any) -> dict[int, Tensor]:
    (scores, _, graph_of, _, _, *graph), (score, arcs) = saved.inputs, saved.outputs
    graphs, taken = _batch(graph_of, graph), _weighted(arcs != NONE, to_score, score)
    columns = graphs.along(arcs, graphs.column).clamp_min(0).long()[..., None]
    by_arc = graphs.weight.new_zeros(arcs.shape[0], graphs.max_arcs)
    gradients = {
        0: torch.zeros_like(scores).scatter_add(2, columns, taken[..., None]),
        3: by_arc.scatter_add(1, arcs.clamp_min(0), taken.to(by_arc)),
    }
    return _by_transition(gradients, 3, saved, graphs)


viterbi = register(
    f"viterbi({_BATCHED}, {_SHARED}) -> (Tensor, Tensor)",
    _viterbi,
    _fake_viterbi,
    _viterbi_derivative,
    n_batched=3,
)


# The second-order recursion


def _second_order(
    scores: Tensor, lengths: Tensor, graph_of: Tensor,
    column_costs: Tensor | None, arc_costs: Tensor | None, state_costs: Tensor | None, ends: bool,
    transitions: Tensor | None, backend: str | None, *graph: Any,
) -> Outputs:  # fmt: skip
    """Return the fields of `Expectations`. The "triton" back end uses tensor operations."""
    problem = _problem(scores, lengths, graph_of, transitions, graph)
    on_cpu = backend_for(scores.device, scores.dtype, backend) == "cpu"
    module = backend_module("cpu", "expectation") if on_cpu else expectation
    return tuple(module.expectations(*problem, Costs(column_costs, arc_costs, state_costs, ends)))


def _fake_second_order(scores: Tensor, lengths: Tensor, graph_of: Tensor, *others: Any) -> Outputs:
    n_sequences, n_arcs = scores.shape[0], _batch(graph_of, others[6:]).max_arcs
    shapes = (n_sequences,), (n_sequences,), scores.shape, scores.shape
    wide = widest_float(scores.device)
    by_arc = [scores.new_empty(n_sequences, n_arcs, dtype=wide) for _ in range(2)]
    return *(scores.new_empty(shape) for shape in shapes), *by_arc


def _second_order_derivative(saved: Saved, *to_outputs: Tensor | None) -> dict[int, Tensor]:
    to_total, to_cost, *to_others = to_outputs
    if saved.needs_gradient[5] or any(gradient is not None for gradient in to_others):
        return _derivative_by_autograd(saved, to_outputs)
    found, gradients = Expectations(*saved.outputs), dict[int, Tensor]()
    for position, gradient, values in (
        (0, to_total, found.columns),
        (0, to_cost, found.column_covariances),
        (3, to_cost, found.columns),
        (4, to_cost, found.arcs),
        (7, to_total, found.arcs),
        (7, to_cost, found.arc_covariances),
    ):
        if gradient is not None and saved.needs_gradient[position]:
            _add(gradients, position, _weighted(values, gradient, found.total))
    return _by_transition(gradients, 7, saved, _batch(saved.inputs[2], saved.inputs[9:]))


def _derivative_by_autograd(saved: Saved, to_outputs: Any) -> dict[int, Tensor]:
    """Differentiate the tensor implementation, which is slow and records every frame."""

    def recomputed(variables: dict[int, Tensor]) -> list[Tensor]:
        inputs = [variables.get(position, x) for position, x in enumerate(saved.inputs)]
        scores, lengths, graphs = inputs[0], inputs[1], _batch(inputs[2], inputs[9:])
        problem = graphs, graphs.arc_weights(inputs[7]), scores, to_device(lengths, scores.device)
        found = expectation.expectations(*problem, Costs._make(inputs[3:7]))
        return [x for x, gradient in zip(found, to_outputs, strict=True) if gradient is not None]

    wanted = {k: x for k, x in enumerate(saved.inputs) if saved.needs_gradient[k]}
    backpropagate = torch.func.vjp(recomputed, wanted)[1]
    return backpropagate([gradient for gradient in to_outputs if gradient is not None])[0]


second_order = register(
    f"second_order({_BATCHED}, Tensor? column_costs, Tensor? arc_costs, Tensor? state_costs, "
    f"bool ends, {_SHARED}) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _second_order,
    _fake_second_order,
    _second_order_derivative,
    n_batched=6,
)
