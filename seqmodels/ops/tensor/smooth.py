"""The forward recursion in operations that autograd can differentiate any number of times."""

import torch
from torch import Tensor

from seqmodels.base.devices import to_widest_float
from seqmodels.ops.batch import GraphBatch

NO_PATH = -1e30  # stands in for minus infinity, whose derivatives would be NaN


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    """The log totals [B] in the widest type. This takes several operations for each frame."""
    own = graphs.graph_of
    source, destination, column = (
        graphs.arc_table(indices, 0).long()[own]
        for indices in (graphs.source, graphs.destination, graphs.column)
    )
    weight = graphs.arc_table(weights, NO_PATH).clamp_min(NO_PATH)[own]
    alpha, final = (
        graphs.state_table(ends, NO_PATH).clamp_min(NO_PATH)[own]
        for ends in (graphs.start, graphs.final)
    )
    for t, frame in enumerate(to_widest_float(scores).unbind(1)):
        inside = (t < lengths)[:, None]
        emitted = frame.gather(1, column).where(inside, 0).clamp_min(NO_PATH)
        arcs = alpha.gather(1, source) + weight + emitted
        peaks = torch.full_like(alpha, NO_PATH).scatter_reduce(
            1, destination, arcs.detach(), "amax"
        )
        ratios = (arcs - peaks.gather(1, destination)).exp()
        sums = torch.zeros_like(alpha).scatter_add(1, destination, ratios)
        alpha = (peaks + sums.clamp_min(0.5).log()).where(inside, alpha)
    return (alpha + final).logsumexp(1)
