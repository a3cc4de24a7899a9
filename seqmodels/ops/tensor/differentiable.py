"""The forward algorithm in operations that autograd can differentiate any number of times."""

import torch
from torch import Tensor

from seqmodels.base.devices import to_widest_float
from seqmodels.ops.batch import GraphBatch

NO_PATH = -1e30  # stands in for minus infinity, whose derivatives would be NaN


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    """Return the log of the summed weight of all paths `[B]`, with derivatives of any order.

    The result is float64 if the device has it. This is slow: several operations per frame.
    """
    graph_of = graphs.graph_of
    indices = graphs.source, graphs.destination, graphs.column
    source, destination, column = (graphs.arc_table(x, 0).long()[graph_of] for x in indices)
    weight = graphs.arc_table(weights, NO_PATH).clamp_min(NO_PATH)[graph_of]
    alpha = graphs.state_table(graphs.start, NO_PATH).clamp_min(NO_PATH)[graph_of]
    final = graphs.state_table(graphs.final, NO_PATH).clamp_min(NO_PATH)[graph_of]
    for t, frame in enumerate(to_widest_float(scores).unbind(1)):
        inside = (t < lengths)[:, None]
        emitted = frame.gather(1, column).where(inside, 0).clamp_min(NO_PATH)
        arcs = alpha.gather(1, source) + weight + emitted
        lowest = torch.full_like(alpha, NO_PATH)
        peaks = lowest.scatter_reduce(1, destination, arcs.detach(), "amax")
        ratios = (arcs - peaks.gather(1, destination)).exp()
        sums = torch.zeros_like(alpha).scatter_add(1, destination, ratios)
        alpha = (peaks + sums.clamp_min(0.5).log()).where(inside, alpha)
    return (alpha + final).logsumexp(1)
