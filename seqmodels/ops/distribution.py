"""The posterior distribution over a graph's paths: expected costs, entropy and sampling.

A path's probability is its weight divided by the summed weight of all paths of that length.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import to_device, to_widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.tracing import not_compiled
from seqmodels.ops import operators
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import log_likelihood, operator_arguments


class SampledPaths(NamedTuple):
    """N paths for each of B sequences. Indices are -1 on padding and where there is no path.

    Attributes:
        log_prob: The log posterior probability of each path, `[N, B]`, or -inf if there is none.
        arcs: The arc taken at each frame, `[N, B, T]`, as an index into that sequence's `Graph`.
        columns: The score column of each of those arcs (its pdf-id), `[N, B, T]`.
        transitions: The learned transition of each of those arcs, `[N, B, T]`, or -1 for none.
    """

    log_prob: Tensor
    arcs: Tensor
    columns: Tensor
    transitions: Tensor


def expected_cost(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None,
    costs: Tensor,
    *,
    backend: str | None = None,
) -> Tensor:
    """Return the expected sum `[B]` of finite `costs` `[B, T, U]` along a path, or inf with none.

    It equals `(posteriors(...).columns * costs).sum((1, 2))`. One recursion gives both the value
    and the gradient, and on a CPU it visits only reachable states, which suits lattices.
    """
    _, batched, shared = operator_arguments(graphs, scores, lengths, transitions, backend)
    if costs.shape != scores.shape:
        raise SeqmodelsError(
            f"expected costs of shape {list(scores.shape)}, got {list(costs.shape)}"
        )
    terms = costs.to(batched[0]), None, None, False
    total, cost, *_ = operators.second_order(*batched, *terms, *shared)
    return cost.masked_fill(total == -torch.inf, torch.inf)


def path_entropy(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    backend: str | None = None,
) -> Tensor:
    """Return the entropy of the posterior distribution over each graph's paths, in nats.

    It is the log total minus the expected log weight of a path, and is differentiable in `scores`
    and `transitions`.

    Args:
        graphs: A `GraphBatch` with a graph for each of the B sequences, or one `Graph` for all.
        scores: Emission log scores `[B, T, U]` for T frames and U columns (Kaldi's pdf-ids).
        lengths: The number of frames in each sequence, `[B]`.
        transitions: The learned log weights `[K]` that `Graph.transition` indexes. Default None.
        backend: "cpu", "tensor" or "triton". By default the device decides, as in `log_likelihood`.

    Returns:
        The entropies `[B]`. A sequence with no path has an entropy of 0.

    Raises:
        SeqmodelsError: If the sizes do not agree, or the back end is unknown or unusable.

    Examples:
        There are four equally likely paths of two frames:

        >>> import numpy as np, torch, seqmodels
        >>> zeros, none = np.zeros(2, int), np.full(2, -1)  # one state, and a loop for each column
        >>> graph = seqmodels.Graph(zeros, zeros, np.arange(2), zeros, none, none, [0.0], [0.0])
        >>> seqmodels.path_entropy(graph, torch.zeros(1, 2, 2), torch.tensor([2])).exp()
        tensor([4.])
    """
    wide = to_widest_float(scores)  # the result is a small difference of large sums
    graphs, batched, shared = operator_arguments(graphs, wide, lengths, transitions, backend)
    weights = graphs.arc_table(graphs.arc_weights(transitions), 0)[graphs.graph_of]
    costs = [x.masked_fill(x == -torch.inf, 0) for x in (wide, weights)]
    total, mean_weight, *_ = operators.second_order(*batched, *costs, None, True, *shared)
    entropy = (total - mean_weight).masked_fill(total == -torch.inf, 0)
    return entropy.to(torch.promote_types(scores.dtype, torch.float32))


@not_compiled
def sample_paths(
    graphs: GraphBatch | Graph,
    scores: Tensor,
    lengths: Tensor,
    transitions: Tensor | None = None,
    *,
    n_paths: int = 1,
    seed: int | None = None,
) -> SampledPaths:
    """Draw independent paths through each graph, with probabilities proportional to their weights.

    The method is forward filtering and backward sampling, which runs on the CPU.

    Args:
        graphs: A `GraphBatch` with a graph for each of the B sequences, or one `Graph` for all.
        scores: Emission log scores `[B, T, U]` for T frames and U columns (Kaldi's pdf-ids).
        lengths: The number of frames in each sequence, `[B]`.
        transitions: The learned log weights `[K]` that `Graph.transition` indexes. Default None.
        n_paths: The number of paths N for each sequence. Default 1.
        seed: The random seed. By default one is drawn from torch's global generator.

    Returns:
        A named tuple on the scores' device. `arcs`, `columns` and `transitions`, each `[N, B, T]`,
        give the arc taken at each frame, its score column and its learned transition. They are -1
        on padding and where there is no path. `log_prob` `[N, B]` is each path's log posterior
        probability. It is differentiable, as the score-function (REINFORCE) estimator needs.

    Raises:
        SeqmodelsError: If the sizes do not agree, or `n_paths` is not positive.

    Examples:
        >>> import numpy as np, torch, seqmodels
        >>> zeros, none = np.zeros(2, int), np.full(2, -1)  # one state, and a loop for each column
        >>> graph = seqmodels.Graph(zeros, zeros, np.arange(2), zeros, none, none, [0.0], [0.0])
        >>> scores = torch.tensor([[[0.1, 0.4], [0.3, 0.1]]]).log()
        >>> paths = seqmodels.sample_paths(graph, scores, torch.tensor([2]), n_paths=9000, seed=0)
        >>> round(paths.columns[:, 0, 0].float().mean().item(), 1)  # how often column 1 is first
        0.8
    """
    if n_paths < 1:
        raise SeqmodelsError(f"expected n_paths of 1 or more, got {n_paths}")
    graphs, (scores, lengths, _), _ = operator_arguments(graphs, scores, lengths, transitions, None)
    total = log_likelihood(graphs, scores, lengths, transitions)
    weights, has_path = graphs.arc_weights(transitions), total > -torch.inf
    rng = np.random.default_rng(int(torch.randint(2**62, ())) if seed is None else seed)
    sizes = (to_device(lengths, scores.device).long() * has_path).tolist()
    arcs = to_device(_draw(graphs, weights, scores, sizes, n_paths, rng), scores.device)
    columns, taken = graphs.along(arcs, graphs.column), arcs != NONE

    emitted = scores.gather(2, columns.clamp_min(0).permute(1, 2, 0)).permute(2, 0, 1)
    steps = emitted.where(taken, 0) + graphs.along(arcs, weights, 0)
    steps = steps + _end_weights(graphs, arcs)
    log_prob = (steps.sum(2) - total).where(taken.any(2), 0).masked_fill(~has_path, -torch.inf)
    return SampledPaths(log_prob.to(total), arcs, columns, graphs.along(arcs, graphs.transition))


def _draw(
    graphs: GraphBatch,
    weights: Tensor,
    scores: Tensor,
    sizes: list[int],
    n_paths: int,
    rng: np.random.Generator,
) -> Tensor:
    """Return the arcs `[N, B, T]` of sampled paths. Each sequence with frames must have a path."""
    from seqmodels.ops.filtering import ForwardFilter  # slow: it imports Numba

    graphs, paths = graphs.to("cpu"), np.full((n_paths, *scores.shape[:2]), NONE)
    by_arc = [x.numpy(force=True) for x in (graphs.source, graphs.destination, graphs.column)]
    by_arc += [to_widest_float(weights.cpu()).numpy(force=True), *[np.full(len(weights), NONE)] * 2]
    for b in np.flatnonzero(sizes):
        g = int(graphs.graph_of[b])
        arcs, states = (
            slice(*x[g : g + 2].tolist()) for x in (graphs.first_arc, graphs.first_state)
        )
        ends = (x[states].numpy() for x in (graphs.start, graphs.final))
        sampler = ForwardFilter(Graph(*(x[arcs] for x in by_arc), *ends), np.empty(0))
        frames = scores[b, : sizes[b]].numpy(force=True)
        paths[:, b, : sizes[b]] = sampler.draw_arcs(frames, n_paths, rng)
    return torch.from_numpy(paths)


def _end_weights(graphs: GraphBatch, arcs: Tensor) -> Tensor:
    """Return `[N, B, T]`: a path's start weight at its first frame, and final at its last."""
    taken, frames = arcs != NONE, torch.arange(arcs.shape[2], device=arcs.device)
    first_state = graphs.first_state[:-1].repeat_interleave(graphs.first_arc.diff())
    start = graphs.along(arcs, graphs.start[first_state + graphs.source], 0)
    final = graphs.along(arcs, graphs.final[first_state + graphs.destination], 0)
    return start.where(frames == 0, 0) + final.where(frames == taken.sum(2, keepdim=True) - 1, 0)
